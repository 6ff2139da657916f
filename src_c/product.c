/* The fused product t = b - A v, A' W t and t' W t, in one read of the block.
 *
 * Rows are taken a panel at a time. The sums over a panel join the totals by compensated
 * addition, so the rounding error of a gradient does not grow with the number of rows. */
#include "kernels.h"
#include "panel_columns.h"
#include "panel_precise.h"
#include "panel_rows.h"

enum {
    PACKED_BYTES = 256 << 10, /* a packed panel stays in L2 */
    LONG_ROW_BYTES = 256,     /* for shorter rows, interleaving y costs more than streams gain */
};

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

static void flush(double *restrict partial, double *restrict total, double *restrict carry,
                  int64_t length)
{
    for (int64_t j = 0; j < length; j++) {
        add_compensated(total + j, carry + j, partial[j]);
        partial[j] = 0.0;
    }
}

/* out = the panel's entries of a column, less `shift`, in the panel's order. */
static void read_for_panel(workspace *ws, const spcg_matrix *m, int64_t col, double shift, panel p,
                           double *restrict out)
{
    if (!p.gap) {
        read_column(m, p.start, col, p.height, shift, out, following_run(m, p.start, col, p.height));
        return;
    }
    enum { RUN = PANEL_ROWS / 4 };
    double *restrict runs = ws->work;
    for (int64_t r = 0, row = p.start; r < 4; r++, row += p.gap)
        read_column(m, row, col, RUN, shift, runs + r * RUN, following_run(m, row, col, RUN));
    for (int64_t i = 0; i < RUN; i++)
        UNROLL for (int r = 0; r < 4; r++)
            out[4 * i + r] = runs[r * RUN + i];
}

/* Loads the weights, and b less the intercept. Both are zero in the padding. */
static void begin_panel(workspace *ws, const double *vectors, panel p)
{
    const spcg_block *block = ws->block;
    const int64_t length = round_up(p.height, LANES);
    if (block->w.data)
        read_for_panel(ws, &block->w, 0, 0.0, p, ws->weights);
    for (int64_t i = p.height; i < length; i++)
        ws->weights[i] = 0.0;
    for (int64_t k = 0; k < ws->count; k++) {
        double *t = ws->residuals + k * ws->height;
        const double intercept = block->intercept ? vectors[k * (block->x.cols + 1)] : 0.0;
        if (block->y.cols) {
            const double scale = block->y_scale[k];
            read_for_panel(ws, &block->y, k, block->y_shift[k], p, t);
            for (int64_t i = 0; i < p.height; i++)
                t[i] = t[i] * scale - intercept;
        } else {
            for (int64_t i = 0; i < p.height; i++)
                t[i] = -intercept;
        }
        for (int64_t i = p.height; i < length; i++)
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
                            int precise, double *gradients, double *squares)
{
    const spcg_matrix *x = &block->x;
    const int64_t cols = x->cols, lead = block->intercept;
    const int sparse = block->indptr != NULL;
    const int by_rows = !sparse && !precise && x->col_stride == 1 && cols >= LANES;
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

    const int memory_bound =
        by_rows && count <= WIDTH && cols * item_bytes(x->single) >= LONG_ROW_BYTES;
    /* An odd number of runs to a stream keeps the streams from lying a power of two apart. */
    const int64_t full_panels = memory_bound ? x->rows / height : 0;
    const int64_t spread = full_panels ? (full_panels - 1 + full_panels % 2) * height : 0;
    int valid = 1;
    for (int64_t start = 0, unflushed = 0; valid && start < x->rows; start += height) {
        const int64_t rows = min64(height, x->rows - start);
        const panel p =
            start < spread ? (panel){start / 4, rows, spread / 4} : (panel){start, rows, 0};
        begin_panel(&ws, vectors, p);
        if (sparse)
            valid = SPECIALISE(panel_of_csr, x->single, block->wide_indices, &ws, start, rows);
        else if (by_rows)
            SPECIALISE(panel_by_rows, x->single, block->x_shift, &ws, p);
        else if (precise)
            panel_precisely(&ws, start, rows);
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
