/* A tile: a run of rows, copied into cache as columns of doubles, whatever their storage. */
#ifndef SPCG_TILE_H
#define SPCG_TILE_H

#include "block.h"

enum {
    TILE_ROWS = SPCG_RUN,
    /* Columns a power of two apart would compete for the same cache sets. */
    TILE_PITCH = TILE_ROWS + CACHE_LINE / 8,
    ROW_STEP = 8, /* loops take whole vectors of any width, so the rows are padded with zeros */
};

/* Asks memory for the rows to come, a little in each turn of a loop, so that it is never idle.
 * They lie in pieces: one if the rows are contiguous, and else one for each column. */
typedef struct {
    uintptr_t at, end, step;
    const uintptr_t *pieces;
    int64_t pieces_left, piece_bytes;
} fetcher;

/* Spread over so many loops. */
INLINE fetcher fetcher_of(const uintptr_t *pieces, int64_t count, int64_t piece_bytes,
                          int64_t loops)
{
    const int64_t turns = max64(loops / max64(count, 1), 1) * (TILE_ROWS / LANES);
    const int64_t step = min64((piece_bytes - 1) / turns + 1, CACHE_LINE);
    return (fetcher){.at = (uintptr_t)pieces, .step = (uintptr_t)step,
                     .pieces = pieces, .pieces_left = count, .piece_bytes = piece_bytes};
}

/* Where the next loop over `rows` rows starts to fetch. It goes on by `step` for each vector. */
INLINE uintptr_t begin_fetching(fetcher *ahead, int64_t rows)
{
    if (ahead->at >= ahead->end && ahead->pieces_left > 0) {
        ahead->pieces_left--;
        ahead->at = *ahead->pieces++;
        ahead->end = ahead->at + (uintptr_t)ahead->piece_bytes;
    } else if (ahead->at >= ahead->end) {
        ahead->step = 0;
    }
    const uintptr_t first = ahead->at;
    ahead->at += ahead->step * (uintptr_t)(rows / LANES);
    return first;
}

typedef struct {
    double *data;
    int64_t count, rows; /* as read, and as padded */
    double *weights;     /* zero for the padding, and for the rows that are left out */
    int64_t omitted;     /* in all the runs so far */
    int32_t *places;     /* factors x TILE_ROWS; see read_codes */
    uintptr_t *pieces;
} tile;

INLINE double *column_of(const tile *t, int64_t col) { return t->data + col * TILE_PITCH; }

INLINE void leave_out(tile *t, int64_t i)
{
    if (t->weights[i] > 0.0) {
        t->weights[i] = 0.0;
        t->omitted++;
    }
}

/* The columns of x in a tile. CSR rows are filled in, but a factor's dummies are not. */
INLINE int64_t tile_features(const spcg_block *block)
{
    return block->indptr ? block->x.cols : dense_count(block);
}

/* Loops may read a vector's width of columns beyond `width`. Returns 0 when out of memory. Close
 * the tile in either case. */
int KERNEL(tile_open)(tile *t, int64_t width, int64_t factors);
void KERNEL(tile_close)(tile *t);

/* Reads the run at `row`, in the block's centring: x from column `first`, and y after a `gap`.
 * Rows without weight are finite afterwards. Returns 0 if an index or a code is corrupt. */
int KERNEL(tile_read)(tile *t, int64_t first, int64_t gap, const spcg_block *block, int64_t row);

/* Multiplies the columns [first, end) by the roots of the weights. */
void KERNEL(tile_weigh)(tile *t, int64_t first, int64_t end);

/* For the run at `row`, spread over so many loops. */
fetcher KERNEL(tile_fetcher)(tile *t, const spcg_block *block, int64_t row, int64_t loops);

#endif
