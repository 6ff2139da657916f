/* A tile: up to a run of rows, scaled and weighted, that is multiplied out while it is in cache. */
#ifndef SPCG_GRAM_TILE_H
#define SPCG_GRAM_TILE_H

#include "kernels.h"
#include "simd.h"

enum {
    BLOCK_ROWS = LANES == 8 ? 8 : 4, /* by BLOCK_VECTORS: the sums that the registers hold */
    BLOCK_VECTORS = LANES == 2 ? 2 : 3,
    STEP_ROWS = 8,  /* of the tile, times a block: the unit of work between prefetches */
    SPARE_ROWS = 4, /* they also keep strips off each other's cache sets */
    STRIP_ROWS = SPCG_RUN + SPARE_ROWS,
    /* With wide vectors a tile is stored in strips, each one vector wide, so that our loops read
     * it in order. Narrow vectors lose to BLAS, which needs it stored by rows. */
    IN_STRIPS = LANES > 2,
    FETCH_BYTES = 4 * CACHE_LINE,
    PACE_BITS = 16,
};

/* Goes through a list of addresses at an even pace, so that memory works while we multiply. */
typedef struct {
    const uintptr_t *addresses; /* of FETCH_BYTES each */
    int64_t due, pace;          /* in fixed point; the pace is for each step */
} fetcher;

INLINE fetcher fetcher_of(const uintptr_t *addresses, int64_t count, int64_t steps)
{
    return (fetcher){addresses, 0, min64((count << PACE_BITS) / max64(steps, 1), 2 << PACE_BITS)};
}

INLINE void fetch_share(fetcher *f, int64_t steps)
{
    for (f->due += steps * f->pace; f->due >= 1 << PACE_BITS; f->due -= 1 << PACE_BITS) {
        UNROLL for (uintptr_t at = 0; at < FETCH_BYTES; at += CACHE_LINE)
            prefetch(*f->addresses + at);
        f->addresses++;
    }
}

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
/* Overwrites a padded tile of doubles in strips with floats, times `scale`. */
void KERNEL(tile_round)(tile *t, double scale);
/* sum += tile' tile */
void KERNEL(tile_multiply)(tile *t, fetcher *ahead);
int64_t KERNEL(multiply_steps)(const tile *t);
/* The products of `column`, which is padded like the tile, with the vector of columns at `col`. */
vec KERNEL(tile_dot)(const tile *t, int64_t col, const double *column);

#endif
