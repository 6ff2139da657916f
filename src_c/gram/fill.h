/* Adds a panel of dense columns to the tile, scaled, signed and weighted. */
#ifndef SPCG_GRAM_FILL_H
#define SPCG_GRAM_FILL_H

#include "gram.h"

/* The tile's row for a row of the block. */
INLINE int64_t tile_row(const gram_state *gram, int64_t row)
{
    return (row + gram->rotation) & (SPCG_RUN - 1);
}

/* Rows that are folded go to the stage, and the others straight into the tile. */
INLINE void *destination(const gram_state *gram, int adds)
{
    return adds ? gram->stage : gram->tile.data;
}

INLINE int64_t index_in(const tile *t, int64_t row, int64_t col, int single, int adds)
{
    return adds ? row * t->pitch + col : tile_index(t, row, col, single);
}

INLINE void put(void *data, int64_t at, vec value, int single, int adds)
{
    store_at(data, at, single, adds ? value + load_at(data, at, single) : value);
}

INLINE void fill_rows(gram_state *gram, const workspace *ws, int64_t start, int64_t height,
                      int from_single, int single, int adds)
{
    const int64_t last = ws->padded - LANES, overlap = ws->overlap;
    const int64_t down = ws->block->x.row_stride * item_bytes(from_single);
    const double *shift = ws->shift, *scales = gram->scales;
    const char *row = address_of(&ws->block->x, start, 0);
    const tile t = gram->tile;
    void *data = destination(gram, adds);
    for (int64_t i = 0; i < height; i += 4) {
        const char *from[4];
        int64_t to[4];
        double factor[4];
        UNROLL for (int r = 0; r < 4; r++) {
            factor[r] = gram->factors[i + r];
            from[r] = factor[r] == 0.0 ? (const char *)ws->zeros : row + (i + r) * down;
            to[r] = index_in(&t, tile_row(gram, start + i + r), 0, single, adds);
        }
        for (int64_t j = 0; j <= last; j += LANES) {
            const int64_t at = j < last ? j : j - overlap;
            const int64_t column = index_in(&t, 0, j, single, adds);
            const vec centre = load(shift + j), scale = load(scales + j);
            UNROLL for (int r = 0; r < 4; r++) {
                const vec centred = load_at(from[r], at, from_single) - centre;
                put(data, to[r] + column, centred * factor[r] * scale, single, adds);
            }
        }
    }
}

INLINE void fill_columns(gram_state *gram, const workspace *ws, int64_t start, int64_t height,
                         int single, int adds)
{
    const int64_t stride = ws->packed_stride;
    const double *packed = ws->packed, *scales = gram->scales;
    const tile t = gram->tile;
    void *data = destination(gram, adds);
    for (int64_t i = 0; i < height; i += LANES) {
        const vec factor = load(gram->factors + i);
        int64_t to[LANES];
        UNROLL for (int r = 0; r < LANES; r++)
            to[r] = index_in(&t, tile_row(gram, start + i + r), 0, single, adds);
        for (int64_t j = 0; j < t.width; j += LANES) {
            const vec scale = load(scales + j);
            vec v[LANES];
            UNROLL for (int c = 0; c < LANES; c++)
                v[c] = load(packed + (j + c) * stride + i) * factor;
            transpose(v);
            UNROLL for (int r = 0; r < LANES; r++)
                put(data, to[r] + index_in(&t, 0, j, single, adds), v[r] * scale, single, adds);
        }
    }
}

static void fill(gram_state *gram, const workspace *ws, int64_t start, int64_t height)
{
    const int single = gram->tile.single, adds = gram->fold > 1;
    if (ws->packed)
        SPECIALISE(fill_columns, single, adds, gram, ws, start, height);
    else if (ws->block->x.single)
        SPECIALISE(fill_rows, single, adds, gram, ws, start, height, 1);
    else
        SPECIALISE(fill_rows, single, adds, gram, ws, start, height, 0);
}

#endif
