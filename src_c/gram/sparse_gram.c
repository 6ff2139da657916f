/* The Gram matrix of CSR rows, at the cost of the pairs of entries that each has. */
#include "csr.h"
#include "rows/tile.h"
#include "sums.h"

/* Adds a multiple of [1 y] to a row of the sums. */
INLINE void add_dense(const spcg_sums *sums, int64_t row, double multiplier, const double *y,
                      int64_t targets)
{
    double *to = sums->recent + row * sums->width;
    to[0] += multiplier;
    for (int64_t k = 0; k < targets; k++)
        to[1 + k] += multiplier * y[k * TILE_PITCH];
}

/* The entries of a row may come in any order, and be repeated. */
INLINE void add_row(const csr_reader *csr, double weight, const double *dense, int64_t targets,
                    const spcg_sums *sums, int single, int wide)
{
    const uint16_t most = most_terms(sums);
    for (int64_t a = csr->begin; a < csr->end; a++) {
        const int64_t col = index_at(csr->indices, a, wide);
        const double value = value_at(csr->values, a, single), weighted = weight * value;
        double *pairs = sums->recent + col * sums->width + 1 + targets;
        add_dense(sums, col, weighted, dense, targets);
        pairs[col] += 0.5 * weighted * value;
        for (int64_t b = a + 1; b < csr->end; b++)
            pairs[index_at(csr->indices, b, wide)] += weighted * value_at(csr->values, b, single);
        count_term(sums, sums->terms, col, most);
    }
}

/* The tile has the run's targets and weights. */
INLINE int add_run(tile *t, const spcg_block *block, int64_t row, const spcg_sums *sums,
                   spcg_counts *counts, int single, int wide)
{
    csr_reader csr = csr_unshifted(block);
    for (int64_t i = 0; i < t->count; i++) {
        if (!csr_seek(&csr, row + i, single, wide))
            return 0;
        if (block->omit && csr_has_nan(&csr, single))
            leave_out(t, i);
        if (t->weights[i] == 0.0)
            continue;
        add_row(&csr, t->weights[i], t->data + i, block->y.cols, sums, single, wide);
        add_dense(sums, block->x.cols, t->weights[i], t->data + i, block->y.cols);
        count_term(sums, sums->terms, block->x.cols, most_terms(sums));
        double *squares = sums->recent + (block->x.cols + 1) * sums->width + 1;
        for (int64_t k = 0; k < block->y.cols; k++)
            squares[k] += t->weights[i] * column_of(t, k)[i] * column_of(t, k)[i];
        count_term(sums, sums->terms, block->x.cols + 1, most_terms(sums));
        counts->rows++;
    }
    counts->omitted = t->omitted;
    return 1;
}

spcg_status KERNEL(sparse_gram)(const spcg_block *block, const spcg_sums *sums, spcg_counts *counts)
{
    tile t;
    spcg_block targets = *block;
    targets.indptr = NULL;
    targets.x.cols = 0;
    spcg_status status = KERNEL(tile_open)(&t, block->y.cols, 0) ? SPCG_OK : SPCG_NO_MEMORY;
    for (int64_t row = 0; status == SPCG_OK && row < block->x.rows; row += TILE_ROWS) {
        KERNEL(tile_read)(&t, 0, 0, &targets, row);
        if (!SPECIALISE(add_run, block->x.single, block->wide_indices, &t, block, row, sums,
                        counts))
            status = SPCG_BAD_INDEX;
    }
    KERNEL(tile_close)(&t);
    return status;
}
