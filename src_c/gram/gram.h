/* The Gram matrix that a fused product takes along. Each panel goes into a tile while it is in
 * cache, and the tile is whitened and multiplied out after each group of runs. */
#ifndef SPCG_GRAM_H
#define SPCG_GRAM_H

#include "product/panel.h"
#include "whiten.h"

/* The entries of one sparse row. */
typedef struct {
    int64_t length, room;
    int64_t *columns;
    double *values;
} entry_list;

/* The weak columns of sparse rows and of tables with factors; see weak_rows.h. */
typedef struct {
    int64_t *positions; /* for each column of x and two spare ones: its place in the tile, or -1 */
    double *shares;     /* for the ones and each column of x: what it adds to the tile's columns */
    double *crossed;    /* in the same shape: its products with them */
    int64_t *live;      /* the vectors of columns that are not zero in this panel */
    int64_t unflushed;  /* rows */
} weak_rows;

typedef struct {
    const spcg_gram *request;
    int fuses;          /* whether fused.h can take the place of the product's own sweep */
    int64_t next;       /* the first row of the run to come */
    int64_t fold, runs; /* runs: those that the tile holds */
    int64_t rotation;   /* of the current run */
    int64_t tiles;      /* that have been multiplied out */
    tile tile;
    void *stage; /* like the tile, but by rows: where folded or CSR rows add up; or NULL */
    double *scales; /* pitch */
    double *border; /* pitch: the products with the column of ones */
    double corner;
    double *offsets, *inverse_scales, *vector, *gradient; /* pitch: of the scaled columns */
    double *crossed; /* for each sparse column: products with the tile's, itself and the ones */
    int64_t *pending; /* for each of them: the rows in the sums of its pairs */
    entry_list entries;
    uintptr_t *lines; /* of the next run, to prefetch */
    double factors[SPCG_RUN], ones[SPCG_RUN];

    /* Whitening. The weak columns are in `tile`, or else apart in `weak_tile`. */
    tile_whitening whitening;
    tile weak_tile;
    int rounds; /* whether `tile` is multiplied in float32, once it has been whitened */
    weak_rows weak;
} gram_state;

/* Needs the vectors loaded. Returns 0 when out of memory. Close it in either case. */
int KERNEL(gram_open)(gram_state *gram, const workspace *ws, const spcg_gram *request);
/* Sweeps a panel in the product's place, and adds it. Returns 0 if it leaves both undone. */
int KERNEL(gram_sweep)(gram_state *gram, workspace *ws, int64_t start, int64_t height);
/* Adds the panel that the product has just swept. Returns 0 when out of memory. */
int KERNEL(gram_add)(gram_state *gram, workspace *ws, int64_t start, int64_t height);
void KERNEL(gram_end_run)(gram_state *gram, const workspace *ws, int last);
/* Puts the whitened columns' entries in the place of the weak ones'. */
void KERNEL(gram_write_gradients)(const gram_state *gram, const workspace *ws, double *gradients);
void KERNEL(gram_close)(gram_state *gram);

/* The elements in a row of `half_gram`. */
INLINE int64_t gram_pitch(const spcg_block *block) { return block->intercept + block->x.cols + 2; }

/* Where the products of two columns of x start. */
INLINE double *half_gram_of_x(const gram_state *gram, const spcg_block *block)
{
    return gram->request->half_gram + block->intercept * (gram_pitch(block) + 1);
}

/* What the weak column number w takes of column `col` of x, or of the ones if that is -1. */
INLINE double term_of(const gram_state *gram, const spcg_block *block, int64_t w, int64_t col)
{
    const int64_t intercepts = block->intercept;
    const int64_t unknowns = intercepts + block->x.cols;
    return intercepts + col < 0 ? 0.0 : gram->request->terms[w * unknowns + intercepts + col];
}

#endif
