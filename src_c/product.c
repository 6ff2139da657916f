/* The fused product t = b - A v, A' W t and t' W t, in one read of the block.
 *
 * Rows are taken a panel at a time. The sums over a panel join the totals by compensated
 * addition, so the rounding error of a gradient does not grow with the number of rows. */
#include "csr.h"
#include "kernels.h"

enum {
    PANEL_ROWS = 256,
    WIDTH = LANES == 8 ? 4 : 2, /* vectors in one sweep, as the registers allow */
    L1_BYTES = 8 << 10,       /* rows that are read twice in a row */
    PACKED_BYTES = 256 << 10, /* a packed panel stays in L2 */
    PREFETCH_BYTES = 4 << 10,
};

typedef struct {
    const spcg_block *block;
    int64_t count;   /* of vectors */
    int64_t padded;  /* columns of x, in whole SIMD vectors */
    int64_t height;  /* the most rows in a panel */
    int64_t overlap; /* see `slot` */
    double *vectors, *partial, *total, *carry; /* count x padded */
    double *shift;                             /* padded */
    double *residuals;                         /* count x height; b on entry to a panel */
    double *weights;                           /* height */
    double *work;                              /* WIDTH * PANEL_ROWS */
    double *packed;                            /* columns x packed_stride */
    int64_t packed_stride;
    csr_reader csr;
} workspace;

/* A row whose length is no multiple of LANES ends with a load that overlaps the one before.
 * The overlapping lanes get a zero coefficient, and the last columns move up past them. */
INLINE int64_t slot(const workspace *ws, int64_t col)
{
    return col < ws->padded - LANES ? col : col + ws->overlap;
}

INLINE vec load_shifted(const char *row, int64_t at, const double *shift, int single, int shifted)
{
    return shifted ? load_at(row, at, single) - load(shift) : load_at(row, at, single);
}

/* Rows i to i + 3. Past `rows` the last one is repeated, and gets a zero coefficient. */
#define FOUR_ROWS(name, first, i, rows, pitch)                                            \
    const char *name[4] = {(first) + (i) * (pitch),                                       \
                           (first) + min64((i) + 1, (rows) - 1) * (pitch),                \
                           (first) + min64((i) + 2, (rows) - 1) * (pitch),                \
                           (first) + min64((i) + 3, (rows) - 1) * (pitch)}

/* A few rows that are swept again and again while they are in L1. */
typedef struct {
    const char *first;
    int64_t offset, rows, pitch; /* offset: within the panel */
    uintptr_t ahead, step;       /* prefetches, spread evenly so that memory is never idle */
} batch;

INLINE void prefetch_share(uintptr_t *ahead, uintptr_t step, int single, const int width)
{
    prefetch(*ahead);
    if (LANES * item_bytes(single) > CACHE_LINE / 2)
        prefetch(*ahead + step * (uintptr_t)width);
    *ahead += 2 * step * (uintptr_t)width;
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
        prefetch_share(&ahead, step, single, width);                     \
        UNROLL for (int r = 0; r < 4; r++)                               \
            x[r] = load_shifted(row[r], at, shift + j, single, shifted); \
        UNROLL for (int u = 0; u < width; u++) { __VA_ARGS__; }          \
    }

/* Dot products and then updates, for `width` vectors from number k. */
INLINE void sweep_batch(workspace *ws, batch *b, int64_t k, int single, int shifted,
                        const int width)
{
    const int64_t padded = ws->padded, last = ws->block->x.cols - LANES;
    const int64_t rows = b->rows, pitch = b->pitch;
    const char *first = b->first;
    const double *shift = ws->shift, *v = ws->vectors + k * padded, *w = ws->weights + b->offset;
    double *g = ws->partial + k * padded, *work = ws->work;
    const uintptr_t step = b->step;
    uintptr_t ahead = b->ahead;

    for (int64_t i = 0; i < rows; i += 4) {
        FOUR_ROWS(row, first, i, rows, pitch);
        vec sums[WIDTH][4];
        UNROLL for (int u = 0; u < width; u++)
            UNROLL for (int r = 0; r < 4; r++)
                sums[u][r] = (vec){0};
        FOR_EACH_VECTOR(
            const vec coefficients = load(v + u * padded + j);
            UNROLL for (int r = 0; r < 4; r++)
                sums[u][r] += x[r] * coefficients)
        UNROLL for (int u = 0; u < width; u++)
            sum_lanes_of_four(sums[u], work + u * PANEL_ROWS + i);
    }
    for (int u = 0; u < width; u++) {
        double *restrict t = ws->residuals + (k + u) * ws->height + b->offset;
        double *restrict weighted = work + u * PANEL_ROWS;
        for (int64_t i = 0; i < rows; i++) {
            t[i] -= weighted[i];
            weighted[i] = w[i] * t[i];
        }
        for (int64_t i = rows; i % 4; i++)
            weighted[i] = 0.0;
    }
    for (int64_t i = 0; i < rows; i += 4) {
        FOUR_ROWS(row, first, i, rows, pitch);
        double t[WIDTH][4];
        UNROLL for (int u = 0; u < width; u++)
            UNROLL for (int r = 0; r < 4; r++)
                t[u][r] = work[u * PANEL_ROWS + i + r];
        FOR_EACH_VECTOR(
            vec sum = load(g + u * padded + j);
            UNROLL for (int r = 0; r < 4; r++)
                sum += x[r] * t[u][r];
            store(g + u * padded + j, sum))
    }
    b->ahead = ahead;
}

/* For contiguous rows. */
INLINE void panel_by_rows(workspace *ws, int64_t start, int64_t height, int single, int shifted)
{
    const spcg_matrix *x = &ws->block->x;
    const int64_t most = max64(4, L1_BYTES / (x->cols * item_bytes(single)) / 4 * 4);
    batch b = {.pitch = x->row_stride * item_bytes(single)};
    b.step = (uintptr_t)(b.pitch * LANES / (ws->padded * ws->count));
    for (; b.offset < height; b.offset += most) {
        b.rows = min64(most, height - b.offset);
        b.first = address_of(x, start + b.offset, 0);
        b.ahead = (uintptr_t)b.first +
                  (uintptr_t)(b.rows * b.pitch + (b.pitch < 0 ? -PREFETCH_BYTES : PREFETCH_BYTES));
        int64_t k = 0;
        for (; k + WIDTH <= ws->count; k += WIDTH)
            sweep_batch(ws, &b, k, single, shifted, WIDTH);
        for (; k < ws->count; k++)
            sweep_batch(ws, &b, k, single, shifted, 1);
    }
}

/* Packs four columns at once, as memory is fastest with several streams. */
INLINE void pack_four_columns(workspace *ws, int64_t start, int64_t col, int64_t height,
                              int single)
{
    const int64_t stride = ws->packed_stride;
    double *packed = ws->packed + col * stride;
    FOUR_COLUMNS(from, ahead, shift, ws->block, start, col, height);
    for (int64_t i = 0; i < height; i += LANES)
        UNROLL for (int c = 0; c < 4; c++) {
            prefetch(ahead[c] + (uintptr_t)(i * item_bytes(single)));
            store(packed + c * stride + i, load_at(from[c], i, single) - shift[c]);
        }
}

static void pack_columns(workspace *ws, int64_t start, int64_t col, int64_t height)
{
    const spcg_matrix *x = &ws->block->x;
    if (x->row_stride == 1 && col + 4 <= x->cols && height % LANES == 0) {
        if (x->single)
            pack_four_columns(ws, start, col, height, 1);
        else
            pack_four_columns(ws, start, col, height, 0);
        return;
    }
    for (int64_t j = col; j < min64(col + 4, x->cols); j++) {
        double *column = ws->packed + j * ws->packed_stride;
        read_column(x, start, j, height, ws->shift[j], column, column_ahead(x, start, j, height));
        for (int64_t i = height; i % LANES; i++)
            column[i] = 0.0;
    }
}

/* For any other layout. The panel is packed as it is first read: columns that lie a power of two
 * apart share cache sets, and would be gone before their second use. */
static void panel_by_columns(workspace *ws, int64_t start, int64_t height)
{
    const int64_t cols = ws->block->x.cols, stride = ws->packed_stride;
    for (int64_t k = 0; k < ws->count; k++) {
        const double *v = ws->vectors + k * ws->padded;
        double *t = ws->residuals + k * ws->height, *g = ws->partial + k * ws->padded;
        double *work = ws->work;
        for (int64_t j = 0; j < cols; j += 4) {
            if (k == 0)
                pack_columns(ws, start, j, height);
            FOUR_ROWS(column, (const char *)ws->packed, j, cols, 8 * stride);
            const double v0 = v[j], v1 = v[j + 1], v2 = v[j + 2], v3 = v[j + 3];
            for (int64_t i = 0; i < height; i += LANES) {
                const vec sum = load_at(column[0], i, 0) * v0 + load_at(column[1], i, 0) * v1 +
                                load_at(column[2], i, 0) * v2 + load_at(column[3], i, 0) * v3;
                store(t + i, load(t + i) - sum);
            }
        }
        for (int64_t i = 0; i < height; i += LANES)
            store(work + i, load(ws->weights + i) * load(t + i));
        for (int64_t j = 0; j < cols; j += 4) {
            FOUR_ROWS(column, (const char *)ws->packed, j, cols, 8 * stride);
            vec sums[4] = {{0}};
            double totals[4];
            for (int64_t i = 0; i < height; i += LANES)
                UNROLL for (int c = 0; c < 4; c++)
                    sums[c] += load_at(column[c], i, 0) * load(work + i);
            sum_lanes_of_four(sums, totals);
            for (int c = 0; c < 4; c++)
                g[j + c] += totals[c];
        }
    }
}

INLINE int panel_of_csr(workspace *ws, int64_t start, int64_t height, int single, int wide)
{
    csr_reader csr = ws->csr;
    for (int64_t i = 0; i < height; i++) {
        if (!csr_seek(&csr, start + i, single, wide))
            return 0;
        for (int64_t k = 0; k < ws->count; k++) {
            double *t = ws->residuals + k * ws->height + i;
            *t -= csr_dot(&csr, ws->vectors + k * ws->padded, single, wide);
            csr_add(&csr, ws->weights[i] * *t, ws->partial + k * ws->padded, 1, single, wide);
        }
    }
    return 1;
}

/* total += term, with the rounding error kept in carry (Knuth's two-sum). */
INLINE void add_compensated(double *total, double *carry, double term)
{
    const double sum = *total + term, virtual_term = sum - *total;
    *carry += (*total - (sum - virtual_term)) + (term - virtual_term);
    *total = sum;
}

static void flush(double *restrict partial, double *restrict total, double *restrict carry,
                  int64_t length)
{
    for (int64_t j = 0; j < length; j++) {
        add_compensated(total + j, carry + j, partial[j]);
        partial[j] = 0.0;
    }
}

/* Loads the weights, and b less the intercept. Both are zero in the padding. */
static void begin_panel(workspace *ws, const double *vectors, int64_t start, int64_t height)
{
    const spcg_block *block = ws->block;
    const int64_t length = round_up(height, LANES);
    if (block->w.data)
        read_weights(block, start, height, ws->weights);
    for (int64_t i = height; i < length; i++)
        ws->weights[i] = 0.0;
    for (int64_t k = 0; k < ws->count; k++) {
        double *t = ws->residuals + k * ws->height;
        const double intercept = block->intercept ? vectors[k * (block->x.cols + 1)] : 0.0;
        if (block->y.cols) {
            const double scale = block->y_scale[k];
            read_target(block, start, k, height, t);
            for (int64_t i = 0; i < height; i++)
                t[i] = t[i] * scale - intercept;
        } else {
            for (int64_t i = 0; i < height; i++)
                t[i] = -intercept;
        }
        for (int64_t i = height; i < length; i++)
            t[i] = 0.0;
    }
}

/* Adds the panel's share of the squares, and of the gradients for the intercept. */
static void end_panel(workspace *ws, int64_t height, double *squares, double *for_intercept)
{
    for (int64_t k = 0; k < ws->count; k++) {
        const double *t = ws->residuals + k * ws->height;
        vec sum = {0}, square = {0};
        for (int64_t i = 0; i < height; i += LANES) {
            const vec weighted = load(ws->weights + i) * load(t + i);
            sum += weighted;
            square += weighted * load(t + i);
        }
        squares[k] += sum_lanes(square);
        for_intercept[k] += sum_lanes(sum);
    }
}

spcg_status KERNEL(product)(const spcg_block *block, const double *vectors, int64_t count,
                            double *gradients, double *squares)
{
    const spcg_matrix *x = &block->x;
    const int64_t cols = x->cols, lead = block->intercept;
    const int sparse = block->indptr != NULL;
    const int by_rows = !sparse && x->col_stride == 1 && cols >= LANES;
    const int packs = !sparse && !by_rows;
    const int64_t padded = round_up(cols, by_rows ? LANES : 8);
    const int64_t height =
        packs ? min64(max64(PACKED_BYTES / (8 * cols) / 32 * 32, 128), 2 * PANEL_ROWS) : PANEL_ROWS;
    /* The gradients for x, then those for the intercept. */
    const int64_t sums = count * padded + round_up(count, LANES);
    const int64_t zeroed = 4 * sums + padded + (count + 1) * height + WIDTH * PANEL_ROWS;

    workspace ws = {.block = block, .count = count, .padded = padded, .height = height,
                    .overlap = by_rows ? padded - cols : 0, .packed_stride = height + 8};
    double *memory = allocate(8 * (zeroed + (packs ? cols * ws.packed_stride : 0)));
    if (!csr_open(&ws.csr, block) || !memory) {
        csr_close(&ws.csr);
        free(memory);
        return SPCG_NO_MEMORY;
    }
    memset(memory, 0, 8 * (size_t)zeroed);
    ws.vectors = memory;
    ws.partial = ws.vectors + sums;
    ws.total = ws.partial + sums;
    ws.carry = ws.total + sums;
    ws.shift = ws.carry + sums;
    ws.residuals = ws.shift + padded;
    ws.weights = ws.residuals + count * height;
    ws.work = ws.weights + height;
    ws.packed = ws.work + WIDTH * PANEL_ROWS;

    for (int64_t i = 0; i < height; i++)
        ws.weights[i] = 1.0;
    for (int64_t j = 0; j < cols; j++)
        ws.shift[slot(&ws, j)] = shift_of(block, j);
    for (int64_t k = 0; k < count; k++) {
        squares[k] = 0.0;
        for (int64_t j = 0; j < cols; j++)
            ws.vectors[k * padded + slot(&ws, j)] = vectors[k * (lead + cols) + lead + j];
    }

    int valid = 1;
    for (int64_t start = 0, unflushed = 0; valid && start < x->rows; start += height) {
        const int64_t rows = min64(height, x->rows - start);
        begin_panel(&ws, vectors, start, rows);
        if (sparse)
            valid = SPECIALISE(panel_of_csr, x->single, block->wide_indices, &ws, start, rows);
        else if (by_rows)
            SPECIALISE(panel_by_rows, x->single, block->x_shift, &ws, start, rows);
        else
            panel_by_columns(&ws, start, rows);
        end_panel(&ws, rows, squares, ws.partial + count * padded);
        /* A flush costs O(cols), so sparse rows take it less often. */
        unflushed += rows;
        if (!sparse || unflushed >= cols || start + rows == x->rows) {
            flush(ws.partial, ws.total, ws.carry, sums);
            unflushed = 0;
        }
    }

    for (int64_t j = 0; j < sums; j++)
        ws.total[j] += ws.carry[j];
    for (int64_t k = 0; k < count; k++) {
        double *gradient = gradients + k * (lead + cols);
        if (lead)
            gradient[0] = ws.total[count * padded + k];
        for (int64_t j = 0; j < cols; j++)
            gradient[lead + j] = ws.total[k * padded + slot(&ws, j)];
    }
    csr_close(&ws.csr);
    free(memory);
    return valid ? SPCG_OK : SPCG_BAD_INDEX;
}
