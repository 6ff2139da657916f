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

/* Adds an entry's products with [1 y], with itself, and with the stored entries from `first` on. */
INLINE double *add_entry(const csr_reader *csr, int64_t col, double value, int64_t first,
                         double weight, const double *dense, int64_t targets,
                         const spcg_sums *sums, const int has_shifts, int single, int wide)
{
    const double weighted = weight * value;
    double *pairs = sums->recent + col * sums->width + 1 + targets;
    add_dense(sums, col, weighted, dense, targets);
    pairs[col] += 0.5 * weighted * value;
    for (int64_t b = first; b < csr->end; b++) {
        const int64_t other = index_at(csr->indices, b, wide);
        if (!(has_shifts && csr_is_shifted(csr, other)))
            pairs[other] += weighted * value_at(csr->values, b, single);
    }
    return pairs;
}

/* The entries of a row may come in any order, and be repeated. */
INLINE void add_row(const csr_reader *csr, double weight, const double *dense, int64_t targets,
                    const spcg_sums *sums, const int has_shifts, int single, int wide)
{
    const uint16_t most = most_terms(sums);
    for (int64_t a = csr->begin; a < csr->end; a++) {
        const int64_t col = index_at(csr->indices, a, wide);
        if (has_shifts && csr_is_shifted(csr, col))
            continue;
        const double value = value_at(csr->values, a, single);
        add_entry(csr, col, value, a + 1, weight, dense, targets, sums, has_shifts, single, wide);
        count_term(sums, sums->terms, col, most);
    }
    for (int64_t s = 0; has_shifts && s < csr->shifted_count; s++) {
        const int64_t col = csr->shifted[s];
        const double value = csr->cells[col];
        double *pairs =
            add_entry(csr, col, value, csr->begin, weight, dense, targets, sums, 1, single, wide);
        for (int64_t later = s + 1; later < csr->shifted_count; later++)
            pairs[csr->shifted[later]] += weight * value * csr->cells[csr->shifted[later]];
        count_term(sums, sums->terms, col, most);
    }
}

/* The tile has the run's targets and weights. */
INLINE int add_run(tile *t, csr_reader csr, const spcg_block *block, int64_t row,
                   const spcg_sums *sums, spcg_counts *counts, int single, int wide)
{
    for (int64_t i = 0; i < t->count; i++) {
        if (!csr_seek(&csr, row + i, single, wide))
            return 0;
        if (block->omit && csr_has_nan(&csr, single))
            leave_out(t, i);
        if (t->weights[i] == 0.0)
            continue;
        if (csr.shifted_count)
            add_row(&csr, t->weights[i], t->data + i, block->y.cols, sums, 1, single, wide);
        else
            add_row(&csr, t->weights[i], t->data + i, block->y.cols, sums, 0, single, wide);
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
    csr_reader csr;
    const int has_reader = csr_open(&csr, block);
    const int has_tile = KERNEL(tile_open)(&t, block->y.cols, 0);
    spcg_status status = has_reader && has_tile ? SPCG_OK : SPCG_NO_MEMORY;
    for (int64_t row = 0; status == SPCG_OK && row < block->x.rows; row += TILE_ROWS) {
        KERNEL(tile_read)(&t, 0, 0, &targets, row);
        if (!SPECIALISE(add_run, block->x.single, block->wide_indices, &t, csr, block, row, sums,
                        counts))
            status = SPCG_BAD_INDEX;
    }
    KERNEL(tile_close)(&t);
    csr_close(&csr);
    return status;
}
