/* The fused product t = b - A v, A' W t and t' W t, in one read of the block.
 *
 * Rows are taken a panel at a time. The sums over a panel join the totals by compensated
 * addition, so the rounding error of a gradient does not grow with the number of rows. */
#include "csr.h"
#include "kernels.h"

enum {
    PANEL_ROWS = 256,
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
    double *weights, *work;                    /* height */
    double *packed;                            /* columns x height */
    csr_reader csr;
} workspace;

/* A row whose length is no multiple of LANES ends with a load that overlaps the one before.
 * The overlapping lanes get a zero coefficient, and the last columns move up past them. */
INLINE int64_t slot(const workspace *ws, int64_t col)
{
    return col < ws->padded - LANES ? col : col + ws->overlap;
}

INLINE vec load_shifted(const char *row, int64_t at, vec shift, int single, int shifted)
{
    return shifted ? load_at(row, at, single) - shift : load_at(row, at, single);
}

/* Rows i to i + 3. Past `rows` the last one is repeated, and gets no weight. */
#define FOUR_ROWS(first, i, rows, pitch)                         \
    const char *r0 = (first) + (i) * (pitch),                    \
               *r1 = (first) + min64((i) + 1, (rows) - 1) * (pitch), \
               *r2 = (first) + min64((i) + 2, (rows) - 1) * (pitch), \
               *r3 = (first) + min64((i) + 3, (rows) - 1) * (pitch)

/* For contiguous rows: dot products, then updates while those rows are still in L1.
 * Prefetches are spread evenly over both sweeps, so that memory is never idle. */
INLINE void panel_by_rows(workspace *ws, int64_t start, int64_t height, int single, int shifted)
{
    const spcg_matrix *x = &ws->block->x;
    const int64_t padded = ws->padded, last = x->cols - LANES;
    const int64_t pitch = x->row_stride * item_bytes(single);
    const int64_t batch = max64(4, L1_BYTES / (x->cols * item_bytes(single)) / 4 * 4);
    const uintptr_t step = (uintptr_t)(pitch * LANES / (padded * ws->count));
    const double *shift = ws->shift;
    double *work = ws->work;

    for (int64_t done = 0; done < height; done += batch) {
        const int64_t rows = min64(batch, height - done);
        const char *first = address_of(x, start + done, 0);
        uintptr_t ahead = (uintptr_t)first + (uintptr_t)(rows * pitch) +
                          (uintptr_t)(pitch < 0 ? -PREFETCH_BYTES : PREFETCH_BYTES);
        for (int64_t k = 0; k < ws->count; k++) {
            const double *v = ws->vectors + k * padded, *w = ws->weights + done;
            double *t = ws->residuals + k * ws->height + done, *g = ws->partial + k * padded;

            for (int64_t i = 0; i < rows; i += 4) {
                FOUR_ROWS(first, i, rows, pitch);
                vec s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0};
                for (int64_t j = 0; j < padded; j += LANES, ahead += 2 * step) {
                    const int64_t at = min64(j, last);
                    const vec c = load(shift + j), p = load(v + j);
                    prefetch(ahead);
                    if (LANES * item_bytes(single) > CACHE_LINE / 2)
                        prefetch(ahead + step);
                    s0 += load_shifted(r0, at, c, single, shifted) * p;
                    s1 += load_shifted(r1, at, c, single, shifted) * p;
                    s2 += load_shifted(r2, at, c, single, shifted) * p;
                    s3 += load_shifted(r3, at, c, single, shifted) * p;
                }
                sum_lanes_of_four(s0, s1, s2, s3, work + i);
            }
            for (int64_t i = 0; i < rows; i++) {
                t[i] -= work[i];
                work[i] = w[i] * t[i];
            }
            for (int64_t i = rows; i % 4; i++)
                work[i] = 0.0;
            for (int64_t i = 0; i < rows; i += 4) {
                FOUR_ROWS(first, i, rows, pitch);
                const double t0 = work[i], t1 = work[i + 1], t2 = work[i + 2], t3 = work[i + 3];
                for (int64_t j = 0; j < padded; j += LANES, ahead += 2 * step) {
                    const int64_t at = min64(j, last);
                    const vec c = load(shift + j);
                    prefetch(ahead);
                    if (LANES * item_bytes(single) > CACHE_LINE / 2)
                        prefetch(ahead + step);
                    const vec sum = load_shifted(r0, at, c, single, shifted) * t0 +
                                    load_shifted(r1, at, c, single, shifted) * t1 +
                                    load_shifted(r2, at, c, single, shifted) * t2 +
                                    load_shifted(r3, at, c, single, shifted) * t3;
                    store(g + j, load(g + j) + sum);
                }
            }
        }
    }
}

/* `length` is a multiple of 4 * LANES. */
INLINE double dot(const double *a, const double *b, int64_t length)
{
    vec sums[4] = {{0}};
    for (int64_t i = 0; i < length; i += 4 * LANES)
        for (int u = 0; u < 4; u++)
            sums[u] += load(a + i + u * LANES) * load(b + i + u * LANES);
    return sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

/* For any other layout. The panel is packed first: columns that lie a power of two apart
 * share cache sets, and would be gone before their second use. */
static void panel_by_columns(workspace *ws, int64_t start, int64_t height)
{
    const spcg_matrix *x = &ws->block->x;
    const int64_t length = round_up(height, 4 * LANES);
    for (int64_t k = 0; k < ws->count; k++) {
        const double *v = ws->vectors + k * ws->padded;
        double *t = ws->residuals + k * ws->height, *g = ws->partial + k * ws->padded;
        for (int64_t j = 0; j < x->cols; j++) {
            double *column = ws->packed + j * ws->height;
            if (k == 0) {
                read_column(x, start, j, height, ws->shift[j], column,
                            column_ahead(x, start, j, height));
                for (int64_t i = height; i < length; i++)
                    column[i] = 0.0;
            }
            const double coefficient = v[j];
            for (int64_t i = 0; i < length; i += LANES)
                store(t + i, load(t + i) - load(column + i) * coefficient);
        }
        for (int64_t i = 0; i < length; i += LANES)
            store(ws->work + i, load(ws->weights + i) * load(t + i));
        for (int64_t j = 0; j < x->cols; j++)
            g[j] += dot(ws->packed + j * ws->height, ws->work, length);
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
    const int64_t length = round_up(height, 4 * LANES);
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

/* Adds the panel's squares, and its gradient for the intercept, which has the spare slot. */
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
    const int64_t cols = x->cols, lead = block->intercept, padded = round_up(cols, LANES);
    const int sparse = block->indptr != NULL;
    const int by_rows = !sparse && x->col_stride == 1 && cols >= LANES;
    const int packs = !sparse && !by_rows;
    const int64_t height =
        packs ? min64(max64(PACKED_BYTES / (8 * cols) / 32 * 32, 64), 2 * PANEL_ROWS) : PANEL_ROWS;
    /* The gradients for x, then those for the intercept. */
    const int64_t sums = count * padded + round_up(count, LANES);
    const int64_t zeroed = 4 * sums + padded + (count + 2) * height;

    workspace ws = {.block = block, .count = count, .padded = padded, .height = height,
                    .overlap = by_rows ? padded - cols : 0};
    double *memory = allocate(8 * (zeroed + (packs ? cols * height : 0)));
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
    ws.packed = ws.work + height;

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
