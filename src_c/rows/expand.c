/* Writes rows of any storage out as a dense matrix, for LAPACK and for samples. */
#include "csr.h"

enum { BATCH = 128 };

INLINE void put_column(const double *values, int64_t count, double scale, double *out,
                       int64_t stride)
{
    int64_t i = 0;
    for (; stride == 1 && i + LANES <= count; i += LANES)
        store(out + i, load(values + i) * scale);
    for (; i < count; i++)
        out[i * stride] = values[i] * scale;
}

static void clear_row(double *out, int64_t cols, int64_t stride)
{
    for (int64_t j = 0; j < cols; j++)
        out[j * stride] = 0.0;
}

static int put_sparse_part(const spcg_block *block, csr_reader *csr, int64_t row, int64_t count,
                           spcg_output x)
{
    const int single = block->x.single, wide = block->wide_indices;
    for (int64_t i = 0; i < count; i++) {
        clear_row(x.data + i * x.row_stride, block->x.cols, x.col_stride);
        if (!block->indptr)
            continue;
        if (!csr_seek(csr, row + i, single, wide))
            return 0;
        csr_add(csr, 1.0, x.data + i * x.row_stride, x.col_stride, single, wide);
    }
    for (int64_t f = 0; f < block->table.factors; f++) {
        int32_t places[BATCH];
        if (!KERNEL(read_codes)(block, row, f, count, places))
            return 0;
        for (int64_t i = 0; i < count; i++) {
            if (places[i] < block->x.cols)
                x.data[i * x.row_stride + places[i] * x.col_stride] += 1.0;
            else if (places[i] > block->x.cols) /* a missing code */
                x.data[i * x.row_stride + (block->x.cols - 1) * x.col_stride] = NAN;
        }
    }
    return 1;
}

static int put_rows(const spcg_block *block, csr_reader *csr, int64_t row, int64_t count,
                    spcg_output out, double *w)
{
    double values[BATCH];
    const spcg_matrix *m = &block->x;
    const int64_t down = out.row_stride, across = out.col_stride;
    double *x = out.data + block->intercept * across, *y = x + m->cols * across;
    const int sparse = block->indptr || block->table.factors;
    if (sparse && !put_sparse_part(block, csr, row, count, (spcg_output){x, down, across}))
        return 0;
    if (!sparse && !block->table.columns && across == 1) {
        for (int64_t i = 0; i < count; i++)
            for (int64_t j = 0; j < m->cols; j++)
                x[i * down + j] = entry(m, row + i, j) - shift_of(block, j);
    } else {
        for (int64_t j = 0; j < dense_count(block); j++) {
            double *to = x + place_of(block, j) * across;
            read_feature(block, row, j, count, values);
            for (int64_t i = 0; sparse && i < count; i++)
                values[i] += to[i * down]; /* keeps the mark of a missing code */
            put_column(values, count, 1.0, to, down);
        }
    }
    for (int64_t k = 0; k < block->y.cols; k++) {
        read_target(block, row, k, count, values);
        put_column(values, count, block->y_scale[k], y + k * across, down);
    }
    if (KERNEL(screen)(block, row, count, w) < 0)
        return 0;
    for (int64_t i = 0; i < count; i++) {
        if (block->intercept)
            out.data[i * down] = 1.0;
        if (w[i] == 0.0)
            clear_row(out.data + i * down, block->intercept + m->cols + block->y.cols, across);
    }
    return 1;
}

static spcg_status expand_from(const spcg_block *block, int64_t row, const int64_t *picks,
                               int64_t count, spcg_output out, double *weights)
{
    csr_reader csr;
    spcg_status status = csr_open(&csr, block) ? SPCG_OK : SPCG_NO_MEMORY;
    const int64_t step = picks ? 1 : BATCH;
    for (int64_t i = 0; status == SPCG_OK && i < count; i += step) {
        const spcg_output to = {out.data + i * out.row_stride, out.row_stride, out.col_stride};
        const int64_t first = picks ? picks[i] : row + i;
        if (!put_rows(block, &csr, first, min64(step, count - i), to, weights + i))
            status = SPCG_BAD_INDEX;
    }
    csr_close(&csr);
    return status;
}

spcg_status KERNEL(expand)(const spcg_block *block, const int64_t *picks, int64_t count,
                           spcg_output out, double *weights)
{
    return expand_from(block, 0, picks, count, out, weights);
}

/* Like expand, for `count` rows from `row` on. */
spcg_status KERNEL(expand_run)(const spcg_block *block, int64_t row, int64_t count,
                               spcg_output out, double *weights)
{
    return expand_from(block, row, NULL, count, out, weights);
}
