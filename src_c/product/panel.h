/* The state of a fused product, which takes a block's rows one panel at a time. */
#ifndef SPCG_PANEL_H
#define SPCG_PANEL_H

#include "csr.h"

enum {
    PANEL_ROWS = SPCG_RUN,
    WIDTH = LANES == 8 ? 4 : 2, /* vectors in one sweep, as the registers allow */
};

/* Rows from `start`: consecutive ones, or with a `gap`, one from each of four runs in turn.
 * Memory gives more to four distant streams than to one. */
typedef struct {
    int64_t start, height, gap;
} panel;

typedef struct {
    const spcg_block *block;
    int64_t count;   /* of vectors */
    int64_t dense;   /* columns */
    int64_t padded;  /* dense columns, in whole SIMD vectors */
    int64_t length;  /* of a vector: `padded` slots, then any sparse columns and two spare ones */
    int64_t height;  /* the most rows in a panel */
    int64_t overlap; /* see `slot` */
    int64_t omitted; /* rows */
    double *vectors, *partial, *total, *carry; /* count x length */
    double *shift, *zeros;                     /* padded */
    double *residuals;                         /* count x height; b on entry to a panel */
    double *weights;                           /* height */
    double *work;                              /* WIDTH * PANEL_ROWS */
    double *packed;                            /* padded x packed_stride; NULL if read by rows */
    int64_t packed_stride;
    int32_t *places; /* factors x height: the dummy that each row has */
    csr_reader csr;
} workspace;

/* A row whose length is no multiple of LANES ends with a load that overlaps the one before.
 * The overlapping lanes get a zero coefficient, and the last columns move up past them. */
INLINE int64_t slot(const workspace *ws, int64_t col)
{
    return col < ws->padded - LANES ? col : col + ws->overlap;
}

/* For row i of the panel, whose residual is not finite. Returns whether it has no weight now. */
INLINE int drop_row(workspace *ws, int64_t i, int has_nan)
{
    if (ws->block->omit && has_nan && ws->weights[i] > 0.0) {
        ws->weights[i] = 0.0;
        ws->omitted++;
    }
    return ws->weights[i] == 0.0;
}

/* Four lines, `step` bytes apart. If fewer are `left` the last is repeated, to be given a zero
 * coefficient. */
#define FOUR_LINES(name, first, step, left)                               \
    const char *name[4] = {(first), (first) + min64(1, (left) - 1) * (step), \
                           (first) + min64(2, (left) - 1) * (step),       \
                           (first) + min64(3, (left) - 1) * (step)}

#endif
