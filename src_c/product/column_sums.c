/* The weighted sums of each shifted CSR column, and of its squares. */
#include "csr.h"

INLINE void add_entry(double *sums, int64_t col, double value, double weight)
{
    sums[2 * col] += weight * value;
    sums[2 * col + 1] += weight * value * value;
}

INLINE int add_run(csr_reader csr, int64_t row, int64_t count, const double *weights, double *sums,
                   int single, int wide)
{
    for (int64_t i = 0; i < count; i++) {
        if (weights[i] == 0.0)
            continue;
        if (!csr_seek(&csr, row + i, single, wide))
            return 0;
        for (int64_t at = csr.begin; at < csr.end; at++) {
            const int64_t col = index_at(csr.indices, at, wide);
            if (!csr_is_shifted(&csr, col))
                add_entry(sums, col, value_at(csr.values, at, single), weights[i]);
        }
        for (int64_t s = 0; s < csr.shifted_count; s++)
            add_entry(sums, csr.shifted[s], csr.cells[csr.shifted[s]], weights[i]);
    }
    return 1;
}

spcg_status KERNEL(add_column_sums)(const spcg_block *block, double *sums)
{
    csr_reader csr;
    spcg_status status = csr_open(&csr, block) ? SPCG_OK : SPCG_NO_MEMORY;
    for (int64_t row = 0; status == SPCG_OK && row < block->x.rows; row += SPCG_RUN) {
        const int64_t count = min64(SPCG_RUN, block->x.rows - row);
        double weights[SPCG_RUN];
        if (KERNEL(screen)(block, row, count, weights) < 0 ||
            !SPECIALISE(add_run, block->x.single, block->wide_indices, csr, row, count, weights,
                        sums))
            status = SPCG_BAD_INDEX;
    }
    csr_close(&csr);
    return status;
}
