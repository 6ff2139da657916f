/* A tile: up to a run of rows, scaled and weighted, that is multiplied out while it is in cache. */
#ifndef SPCG_GRAM_TILE_H
#define SPCG_GRAM_TILE_H

#include "kernels.h"
#include "simd.h"

enum {
    BLOCK_ROWS = LANES == 8 ? 8 : 4, /* by BLOCK_VECTORS: the sums that the registers hold */
    BLOCK_VECTORS = LANES == 2 ? 2 : 3,
    STEP_ROWS = 8,                      /* of the tile, between prefetches */
    STEP_BYTES = 4 * CACHE_LINE,        /* that each of them fetches */
    SPARE_ROWS = 4,
    STRIP_ROWS = SPCG_RUN + SPARE_ROWS,  /* the spare ones keep strips off each other's cache sets */
    /* With wide vectors a tile is stored in strips, each one vector wide, so that the loops below
     * read it in order. Narrow vectors lose to BLAS, which needs it stored by rows. */
    IN_STRIPS = LANES > 2,
};

typedef struct {
    int single;
    int64_t width; /* columns, in whole vectors of doubles */
    int64_t pitch; /* elements to a row of `sum`, and of anything that is stored by rows */
    int64_t rows;  /* in use */
    void *data;
    void *sum;       /* tile' tile so far, in its upper triangle; doubles, unless BLAS sums it */
    spcg_syrk *syrk; /* or NULL for our own loops */
    uint8_t *is_zero; /* for each vector of columns: whether it can be skipped */
} tile;

/* The elements in a vector. */
INLINE int64_t lanes_of(int single) { return single ? 2 * LANES : LANES; }

INLINE int64_t tile_index(const tile *t, int64_t row, int64_t col, int single)
{
    const uint64_t lanes = (uint64_t)lanes_of(single), at = (uint64_t)col;
    if (!IN_STRIPS)
        return row * t->pitch + col;
    return row * (int64_t)lanes + (int64_t)(at / lanes * lanes * STRIP_ROWS + at % lanes);
}

INLINE double *tile_at(const tile *t, int64_t row, int64_t col)
{
    return (double *)t->data + tile_index(t, row, col, 0);
}

/* Returns 0 when out of memory. Close the tile in either case. */
int KERNEL(tile_open)(tile *t, int64_t columns, int single, spcg_syrk *const *syrk);
void KERNEL(tile_close)(tile *t);
/* Zeroes the rows up to a multiple of eight, which the loops below rely on. */
void KERNEL(tile_pad)(tile *t);
/* sum += tile' tile. Meanwhile prefetches STEP_BYTES from each of `count` addresses. */
void KERNEL(tile_multiply)(tile *t, const uintptr_t *addresses, int64_t count);
/* The products of `column`, which is padded like the tile, with the vector of columns at `col`. */
vec KERNEL(tile_dot)(const tile *t, int64_t col, const double *column);

/* Takes from some columns of a tile of doubles what the columns before them explain. */
typedef struct {
    int64_t first, vectors; /* its columns */
    int64_t count;          /* of the columns before them that it draws on */
    int64_t *sources;       /* where those start in the tile */
    double *terms;  /* `vectors` vectors for the ones, each source, and each of its own columns */
    uint32_t inner; /* a bit for each of its own columns that it draws on */
} weak_block;

typedef struct {
    weak_block *blocks;
    int64_t count;
} tile_whitening;

/* What column `col` of the tile takes of column `source`, or of the ones if that is -1. */
typedef double term_reader(const void *context, int64_t source, int64_t col);

/* `is_weak` has a flag for each vector of columns. Returns 0 when out of memory; close it in
 * either case. */
int KERNEL(whitening_open)(tile_whitening *whitening, const tile *t, const uint8_t *is_weak,
                           term_reader *term, const void *context);
void KERNEL(whitening_close)(tile_whitening *whitening);
void KERNEL(whiten)(tile *t, const tile_whitening *whitening, const double *ones);

#endif
