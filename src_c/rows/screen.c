/* The weights of some rows, with zeros for those that `omit` leaves out. */
#include "csr.h"

enum { BATCH = 256 };

INLINE int64_t omit_where_nan(const double *values, int64_t count, double *w)
{
    int64_t omitted = 0;
    if (all_finite(values, count))
        return 0;
    for (int64_t i = 0; i < count; i++) {
        const int drops = isnan(values[i]) && (w[i] > 0.0 || isnan(w[i]));
        omitted += drops;
        w[i] = drops ? 0.0 : w[i];
    }
    return omitted;
}

/* Looks at y and the weights alone. Returns the number of rows left out. */
int64_t KERNEL(screen_targets)(const spcg_block *block, int64_t row, int64_t count, double *w)
{
    if (block->w.data)
        read_column(&block->w, row, 0, count, 0.0, w, following_run(&block->w, row, 0, count));
    else
        for (int64_t i = 0; i < count; i++)
            w[i] = 1.0;
    if (!block->omit)
        return 0;
    int64_t omitted = omit_where_nan(w, count, w);
    for (int64_t i = 0; i < count; i += BATCH)
        for (int64_t k = 0; k < block->y.cols; k++) {
            double values[BATCH];
            read_target(block, row + i, k, min64(BATCH, count - i), values);
            omitted += omit_where_nan(values, min64(BATCH, count - i), w + i);
        }
    return omitted;
}

static int64_t screen_batch(const spcg_block *block, int64_t row, int64_t count, double *w)
{
    double values[BATCH];
    int32_t places[BATCH];
    int64_t omitted = 0;
    for (int64_t j = 0; j < dense_count(block); j++) {
        read_feature(block, row, j, count, values);
        omitted += omit_where_nan(values, count, w);
    }
    memset(values, 0, sizeof values);
    for (int64_t f = 0; f < block->table.factors; f++) {
        if (!KERNEL(read_codes)(block, row, f, count, places))
            return -1;
        for (int64_t i = 0; i < count; i++)
            values[i] = places[i] > block->x.cols ? NAN : values[i];
    }
    csr_reader csr = csr_unshifted(block);
    for (int64_t i = 0; block->indptr && i < count; i++) {
        if (!csr_seek(&csr, row + i, block->x.single, block->wide_indices))
            return -1;
        values[i] = csr_has_nan(&csr, block->x.single) ? NAN : 0.0;
    }
    return omitted + omit_where_nan(values, count, w);
}

/* Looks at x too. Returns -1 if an index or a code is corrupt. */
int64_t KERNEL(screen)(const spcg_block *block, int64_t row, int64_t count, double *w)
{
    int64_t omitted = KERNEL(screen_targets)(block, row, count, w);
    for (int64_t i = 0; block->omit && i < count; i += BATCH) {
        const int64_t more = screen_batch(block, row + i, min64(BATCH, count - i), w + i);
        if (more < 0)
            return -1;
        omitted += more;
    }
    return omitted;
}
