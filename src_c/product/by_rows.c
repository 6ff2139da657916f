/* A run of the fused product, for contiguous rows and few vectors. */
#include "product.h"

enum {
    WIDTH = LANES == 8 ? 4 : 2, /* vectors in one sweep, as the registers allow */
    L1_BYTES = 8 << 10,       /* rows that are read twice in a row */
    PREFETCH_BYTES = 4 << 10, /* how much further ahead a single stream is fetched */
};

/* Four rows, `step` bytes apart. If fewer are `left` the last is repeated, to be given a zero
 * coefficient. */
#define FOUR_LINES(name, first, step, left)                                  \
    const char *name[4] = {(first), (first) + min64(1, (left) - 1) * (step), \
                           (first) + min64(2, (left) - 1) * (step),          \
                           (first) + min64(3, (left) - 1) * (step)}

/* A few rows that are swept again and again while they are in L1, four at a time. */
typedef struct {
    const char *first;
    int64_t offset, rows;        /* offset: within the run */
    int64_t next_row, next_four; /* in bytes: within a group of four, and between groups */
    /* Prefetches, spread evenly so that memory is never idle. */
    uintptr_t ahead, step, next_stream;
} batch;

/* Fetches for one stream after another, as the slot j moves on. */
INLINE void prefetch_share(uintptr_t ahead, uintptr_t step, uintptr_t next_stream, int64_t j)
{
    const uintptr_t turn = (uintptr_t)j / LANES;
    prefetch(ahead + turn % 4 * next_stream);
    if (LANES == 8)
        prefetch(ahead + step / 2 + (turn + 2) % 4 * next_stream);
}

/* Runs the statements for each SIMD vector of four rows, with x[r] loaded and its slot in j. */
#define FOR_EACH_VECTOR(...)                                        \
    _Pragma("GCC unroll 2")                                         \
    for (int64_t j = 0; j < padded - LANES; j += LANES)             \
        ONE_VECTOR(j, __VA_ARGS__)                                  \
    const int64_t j = padded - LANES;                               \
    ONE_VECTOR(last, __VA_ARGS__)

#define ONE_VECTOR(at, ...)                                              \
    {                                                                    \
        vec x[4];                                                        \
        prefetch_share(ahead, step, next_stream, j);                     \
        ahead += step;                                                   \
        UNROLL for (int r = 0; r < 4; r++)                               \
            x[r] = load_shifted(row[r], at, shift + j, single, shifted); \
        UNROLL for (int u = 0; u < width; u++) { __VA_ARGS__; }          \
    }

/* Clears the residuals t of the rows to leave out. Returns whether any was not finite. */
static int screen_batch(product *p, const batch *b, double *t)
{
    if (all_finite(t, b->rows))
        return 0;
    const spcg_matrix *x = &p->block->x;
    for (int64_t i = 0; i < b->rows; i++) {
        if (isfinite(t[i]))
            continue;
        const char *row = b->first + i / 4 * b->next_four + i % 4 * b->next_row;
        int64_t j = 0;
        while (j < x->cols && !isnan(value_at(row, j, x->single)))
            j++;
        if (drop_row(p, p->tile.weights + b->offset + i, j < x->cols))
            t[i] = 0.0;
    }
    return 1;
}

/* Dot products and then updates, for `width` vectors from number k. */
INLINE void sweep_batch(product *p, batch *b, int64_t k, int single, int shifted,
                        const int width)
{
    const int64_t padded = p->padded, last = p->block->x.cols - LANES;
    const int64_t rows = b->rows, next_row = b->next_row, next_four = b->next_four;
    const char *first = b->first;
    const double *shift = p->shift, *v = p->vectors + k * p->length;
    const double *w = p->tile.weights + b->offset;
    double *g = p->partial + k * p->length, *work = p->weighted;
    const uintptr_t step = b->step * (uintptr_t)width, next_stream = b->next_stream;
    uintptr_t ahead = b->ahead;

    for (int64_t i = 0; i < rows; i += 4) {
        FOUR_LINES(row, first + i / 4 * next_four, next_row, rows - i);
        vec sums[WIDTH][4];
        UNROLL for (int u = 0; u < width; u++)
            UNROLL for (int r = 0; r < 4; r++)
                sums[u][r] = (vec){0};
        FOR_EACH_VECTOR(
            const vec coefficients = load(v + u * padded + j);
            UNROLL for (int r = 0; r < 4; r++)
                sums[u][r] += x[r] * coefficients)
        UNROLL for (int u = 0; u < width; u++)
            sum_lanes_of_four(sums[u], work + u * TILE_PITCH + i);
    }
    int screened = 0;
    for (int u = 0; u < width; u++) {
        double *t = p->residuals + (k + u) * TILE_PITCH + b->offset;
        double *restrict weighted = work + u * TILE_PITCH;
        for (int64_t i = 0; i < rows; i++)
            t[i] -= weighted[i];
        if (drops_rows(p->block))
            screened |= screen_batch(p, b, t);
        for (int64_t i = 0; i < rows; i++)
            weighted[i] = w[i] * t[i];
        for (int64_t i = rows; i % 4; i++)
            weighted[i] = 0.0;
    }
    for (int64_t i = 0; p->read->gradients && i < rows; i += 4) {
        FOUR_LINES(row, first + i / 4 * next_four, next_row, rows - i);
        if (screened)
            UNROLL for (int r = 0; r < 4; r++)
                row[r] = w[min64(i + r, rows - 1)] == 0.0 ? (const char *)p->zeros : row[r];
        double t[WIDTH][4];
        UNROLL for (int u = 0; u < width; u++)
            UNROLL for (int r = 0; r < 4; r++)
                t[u][r] = work[u * TILE_PITCH + i + r];
        FOR_EACH_VECTOR(
            vec sum = load(g + u * padded + j);
            UNROLL for (int r = 0; r < 4; r++)
                sum += x[r] * t[u][r];
            store(g + u * padded + j, sum))
    }
    b->ahead = ahead;
}

INLINE void sweep_run(product *p, run rows, int single, int shifted)
{
    const spcg_matrix *x = &p->block->x;
    const int64_t most = max64(4, L1_BYTES / (x->cols * item_bytes(single)) / 4 * 4);
    const int64_t pitch = x->row_stride * item_bytes(single);
    batch b = {.next_row = rows.gap ? rows.gap * pitch : pitch,
               .next_four = rows.gap ? pitch : 4 * pitch};
    const int64_t direction = rows.gap ? 0 : pitch < 0 ? -1 : 1;
    const int64_t lookahead = most / 4 * b.next_four + direction * PREFETCH_BYTES;
    b.next_stream = (uintptr_t)(rows.gap * pitch);
    const int64_t sweeps = (p->read->gradients ? 2 : 1) * p->read->count;
    b.step = (uintptr_t)(b.next_four * LANES / (sweeps * p->padded));
    for (; b.offset < rows.count; b.offset += most) {
        b.rows = min64(most, rows.count - b.offset);
        b.first = address_of(x, rows.start, 0) + b.offset / 4 * b.next_four;
        b.ahead = (uintptr_t)b.first + (uintptr_t)lookahead;
        int64_t k = 0;
        for (; k + WIDTH <= p->read->count; k += WIDTH)
            sweep_batch(p, &b, k, single, shifted, WIDTH);
        for (; k < p->read->count; k++)
            sweep_batch(p, &b, k, single, shifted, 1);
    }
}

void KERNEL(product_by_rows)(product *p, run rows)
{
    SPECIALISE(sweep_run, p->block->x.single, p->block->x_shift, p, rows);
}
