/* The state of a fused product, which takes a block's rows one run at a time. */
#ifndef SPCG_PRODUCT_H
#define SPCG_PRODUCT_H

#include "csr.h"
#include "rows/tile.h"

enum { FEW_VECTORS = 4 }; /* for more, copying contiguous rows into a tile pays */

/* Rows from `start`: consecutive ones, or with a `gap`, one from each of four runs in turn.
 * Memory gives more to four distant streams than to one. */
typedef struct {
    int64_t start, count, gap;
} run;

typedef struct {
    const spcg_block *block;
    const spcg_read *read;
    /* Few vectors read x where it lies, if they can, and not from the tile. */
    int by_rows;
    const char **columns; /* where each starts, if it is read by columns; or NULL */
    int has_single_columns;
    int64_t padded;  /* dense columns, in whole vectors */
    int64_t overlap; /* see `slot` */
    int64_t length;  /* of a vector: `padded` slots, then any sparse columns and two spare ones */
    double *vectors;                 /* count x length */
    double *partial, *total, *carry; /* the same for the gradients, and then the intercepts' */
    double *shift, *zeros;           /* padded */
    double *residuals, *weighted;    /* t and W t, like columns of the tile */
    tile tile;
    csr_reader csr;
} product;

/* Row i of a run, times its multiplier, is added to row (i + rotation) % TILE_ROWS of a tile's
 * columns. A few rows may go beyond the end instead, and are yet to be wrapped around. */
typedef struct {
    double *columns;
    const double *multipliers;
    int64_t rotation;
} rotated_sum;

/* A row whose length is no multiple of LANES ends with a load that overlaps the one before.
 * The overlapping lanes get a zero coefficient, and the last columns move up past them. */
INLINE int64_t slot(const product *p, int64_t col)
{
    return col < p->padded - LANES ? col : col + p->overlap;
}

INLINE vec load_shifted(const char *row, int64_t at, const double *shift, int single, int shifted)
{
    return shifted ? load_at(row, at, single) - load(shift) : load_at(row, at, single);
}

/* For a row whose residual is not finite. Returns whether it has no weight now. */
INLINE int drop_row(product *p, double *weight, int has_nan)
{
    if (p->block->omit && has_nan && *weight > 0.0) {
        *weight = 0.0;
        p->tile.omitted++;
    }
    return *weight == 0.0;
}

/* Returns 0 when out of memory. Close it in either case. */
int KERNEL(product_open)(product *p, const spcg_block *block, const spcg_read *read);
void KERNEL(product_close)(product *p);

/* Adds the squares of a run's residuals, and their sums for the intercept. */
void KERNEL(add_residuals)(product *p, const double *residuals, const double *weights,
                           int64_t rows);
/* Moves the partial gradients into the totals, whose rounding then does not grow with the rows. */
void KERNEL(flush_gradients)(product *p);
void KERNEL(store_gradients)(product *p);

/* Loads the weights, and starts the residuals as b less the intercept. */
void KERNEL(begin_in_place)(product *p, run rows);
/* Takes A v from the residuals, and adds to the gradients. */
void KERNEL(product_by_rows)(product *p, run rows);
/* Likewise for CSR rows. Returns 0 if an index is corrupt. */
int KERNEL(product_by_entries)(product *p, run rows);
/* Likewise for a whole run, and with the `sum` unless that is NULL. The run at `next` is to come.
 * Returns 0, with nothing added, if a row that may have no weight is not finite. */
int KERNEL(product_by_columns)(product *p, int64_t row, int64_t next, const rotated_sum *sum);
/* Reads the run into the tile, and finds its residuals and gradients. Then the run at `next` is
 * to come. Returns 0 if an index or a code is corrupt. */
int KERNEL(product_by_tile)(product *p, int64_t row, int64_t next);

/* The column of y that vector k is for; negative if it has none. */
INLINE int64_t target_of(const product *p, int64_t k)
{
    return p->read->targets ? k - (p->read->count - p->block->y.cols) : -1;
}

INLINE double intercept_of(const product *p, int64_t k)
{
    return p->block->intercept ? p->read->vectors[k * (p->block->x.cols + 1)] : 0.0;
}

#endif
