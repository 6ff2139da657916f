/* The fused product of CSR rows. A run stays in cache, and serves one vector after another. */
#include "product.h"

INLINE int read_rows(product *p, csr_reader csr, run rows, int64_t k, int single, int wide)
{
    const double *vector = p->vectors + k * p->length;
    double *gradient = p->read->gradients ? p->partial + k * p->length : NULL;
    double *residuals = p->residuals + k * TILE_PITCH, *weights = p->tile.weights;
    const int drops = drops_rows(p->block);
    for (int64_t i = 0; i < rows.count; i++) {
        if (!csr_seek(&csr, rows.start + i, single, wide))
            return 0;
        double t = residuals[i] - csr_dot(&csr, vector, single, wide);
        if (drops && !isfinite(t) && drop_row(p, weights + i, csr_has_nan(&csr, single)))
            t = 0.0;
        else if (gradient)
            csr_add(&csr, weights[i] * t, gradient, 1, single, wide);
        residuals[i] = t;
    }
    return 1;
}

/* Without the shifts in them, the loops have registers enough. */
NOINLINE int read_unshifted(product *p, run rows, int64_t k)
{
    const spcg_block *block = p->block;
    return SPECIALISE(read_rows, block->x.single, block->wide_indices, p, csr_unshifted(block),
                      rows, k);
}

NOINLINE int read_shifted(product *p, run rows, int64_t k)
{
    return SPECIALISE(read_rows, p->block->x.single, p->block->wide_indices, p, p->csr, rows, k);
}

int KERNEL(product_by_entries)(product *p, run rows)
{
    for (int64_t k = 0; k < p->read->count; k++)
        if (!(p->csr.shifted_count ? read_shifted(p, rows, k) : read_unshifted(p, rows, k)))
            return 0;
    return 1;
}
