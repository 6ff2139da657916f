/* The Gram matrix that a fused product takes along. Each panel goes into a tile while it is in
 * cache, and the tile is multiplied out after each group of runs. */
#ifndef SPCG_GRAM_H
#define SPCG_GRAM_H

#include "product/panel.h"

typedef struct {
    const spcg_gram *request;
    int single, by_blas;
    int fuses;            /* whether fused.h can take the place of the product's own sweep */
    int64_t next;         /* the first row of the run to come */
    int64_t fold, runs;   /* runs: those that the tile holds */
    int64_t rotation;     /* of the current run */
    int64_t width, pitch; /* the tile's columns, and its elements to a row */
    int64_t rows;         /* the tile's rows in use */
    void *tile;
    void *sum;      /* pitch x pitch, in its upper triangle: doubles, or the tile's type for BLAS */
    double *scales; /* pitch */
    double *border; /* pitch: the products with the column of ones */
    double corner;
    double *offsets, *inverse_scales, *vector, *gradient; /* pitch: of the scaled columns */
    double *crossed; /* for each level of a factor: products with the tile's columns, and a count */
    int64_t *entry_columns, entry_room; /* one CSR row */
    double *entry_values;
    uintptr_t *lines; /* of the next run, to prefetch */
    double factors[SPCG_RUN], ones[SPCG_RUN];
} gram_state;

/* Needs the vectors loaded. Returns 0 when out of memory. Close it in either case. */
int KERNEL(gram_open)(gram_state *gram, const workspace *ws, const spcg_gram *request);
/* Sweeps a panel in the product's place, and adds it. Returns 0 if it leaves both undone. */
int KERNEL(gram_sweep)(gram_state *gram, workspace *ws, int64_t start, int64_t height);
/* Adds the panel that the product has just swept. Returns 0 when out of memory. */
int KERNEL(gram_add)(gram_state *gram, workspace *ws, int64_t start, int64_t height);
void KERNEL(gram_end_run)(gram_state *gram, const workspace *ws, int last);
void KERNEL(gram_write)(const gram_state *gram, const workspace *ws);
void KERNEL(gram_close)(gram_state *gram);

#endif
