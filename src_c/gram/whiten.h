/* Takes from the weak columns of a tile of doubles what the columns before them explain. */
#ifndef SPCG_GRAM_WHITEN_H
#define SPCG_GRAM_WHITEN_H

#include "tile.h"

/* Up to BLOCK_VECTORS adjacent vectors of columns, each of which has a weak one. */
typedef struct {
    int64_t first, vectors;
    int64_t count;    /* of the finished columns that they draw on */
    int64_t *sources; /* where those start in the tile */
    double *terms;    /* `vectors` vectors for the ones, each source, and each of their columns */
    uint32_t inner;   /* a bit for each of their own weak columns that they draw on */
    int64_t steps;    /* of work, for BLOCK_ROWS rows */
    /* A single weak column with many sources is a dot product instead. Its `terms` are then one
     * for each column up to the block's last, and one for the ones. Otherwise this is -1. */
    int64_t lone;
} weak_block;

typedef struct {
    weak_block *blocks;
    int64_t count;
    /* The products of the whitened columns with the residuals of some targets. */
    int64_t targets;
    double *residuals;               /* targets x SPCG_RUN, weighted and padded like the tile */
    double *partial, *total, *carry; /* targets x pitch */
} tile_whitening;

/* What column `col` of the tile takes of column `source`, or of the ones if that is -1. */
typedef double term_reader(const void *context, int64_t source, int64_t col);

/* `is_weak` has a flag for each column. Returns 0 when out of memory; close it in any case. */
int KERNEL(whitening_open)(tile_whitening *whitening, const tile *t, int64_t targets,
                           const uint8_t *is_weak, term_reader *term, const void *context);
void KERNEL(whitening_close)(tile_whitening *whitening);
/* `ones` is NULL without an intercept. */
void KERNEL(whiten)(tile *t, const tile_whitening *whitening, const double *ones, fetcher *ahead);
int64_t KERNEL(whiten_steps)(const tile *t, const tile_whitening *whitening);

#endif
