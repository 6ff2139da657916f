/* The norms of the rows of A M, which is never formed: A has a row for each of many levels. */
#include "csr.h"

enum { VECTORS = 4, STRIP = VECTORS * LANES }; /* columns of M, whose sums stay in registers */

/* Copies the strip of M from column `first` on, with zeros beyond the last. */
static void copy_strip(const spcg_matrix *M, int64_t first, double *strip)
{
    for (int64_t j = 0; j < M->rows; j++)
        for (int64_t c = 0; c < STRIP; c++)
            strip[j * STRIP + c] = first + c < M->cols ? entry(M, j, first + c) : 0.0;
}

INLINE void add_multiple(vec sums[VECTORS], double multiplier, const double *row, const int vectors)
{
    UNROLL for (int v = 0; v < vectors; v++)
        sums[v] += multiplier * load(row + v * LANES);
}

INLINE void add_strip(const spcg_block *block, const double *strip, double *squares,
                      const int vectors)
{
    const double *of_x = strip + block->intercept * STRIP;
    for (int64_t i = 0; i < block->x.rows; i++) {
        vec sums[VECTORS] = {{0}};
        if (block->intercept)
            add_multiple(sums, 1.0, strip, vectors);
        if (block->indptr) {
            const int wide = block->wide_indices;
            const int64_t end = index_at(block->indptr, i + 1, wide);
            for (int64_t at = index_at(block->indptr, i, wide); at < end; at++)
                add_multiple(sums, value_at(block->x.data, at, 0),
                             of_x + index_at(block->indices, at, wide) * STRIP, vectors);
        } else {
            for (int64_t j = 0; j < block->x.cols; j++)
                add_multiple(sums, entry(&block->x, i, j), of_x + j * STRIP, vectors);
        }
        vec total = {0};
        UNROLL for (int v = 0; v < vectors; v++)
            total += sums[v] * sums[v];
        squares[i] += sum_lanes(total);
    }
}

spcg_status KERNEL(add_row_squares)(const spcg_block *block, const spcg_matrix *M, double *squares)
{
    csr_reader csr = csr_unshifted(block);
    for (int64_t i = 0; block->indptr && i < block->x.rows; i++)
        if (!csr_seek(&csr, i, 0, block->wide_indices))
            return SPCG_BAD_INDEX;
    double *strip = allocate(8 * M->rows * STRIP);
    if (!strip)
        return SPCG_NO_MEMORY;
    for (int64_t first = 0; first < M->cols; first += STRIP) {
        copy_strip(M, first, strip);
        if (M->cols - first > STRIP / 2)
            add_strip(block, strip, squares, VECTORS);
        else
            add_strip(block, strip, squares, VECTORS / 2);
    }
    release(strip);
    return SPCG_OK;
}
