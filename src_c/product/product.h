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
    int by_rows;     /* whether x is read where it lies, and not from the tile */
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

/* Takes A v from the residuals, which hold b less the intercept, and adds to the gradients. */
void KERNEL(product_by_rows)(product *p, run rows);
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
