/* The usual case in one sweep: contiguous rows and one vector. Each row goes into the gradient
 * and into the tile from the same load, and one operation both shifts and scales it. */
#ifndef SPCG_GRAM_FUSED_H
#define SPCG_GRAM_FUSED_H

#include "fill.h"

enum {
    FUSED_ROWS = 8,        /* whose dot products are summed together */
    BATCH_BYTES = 4 << 10, /* of rows that are read twice in a row */
    MOST_UNROLLED = 4,     /* vectors in a row whose coefficients stay in registers */
};

/* The rows of a batch, and what they have in common. */
typedef struct {
    const char *first;
    int64_t start, offset, rows; /* of the panel in the block, and of the batch in the panel */
    int64_t down, last, overlap; /* bytes to the next row; see `slot` for the others */
    uintptr_t ahead;
} fused_batch;

/* Keeps the vectors of a short row in registers. `vectors` is their number, or else 0. */
#define HOLD(name, from)                     \
    const double *name##_array = (from);     \
    vec name[MOST_UNROLLED] = {{0}};         \
    UNROLL for (int u = 0; u < vectors; u++) \
        name[u] = load(name##_array + u * LANES)
#define HELD(name) (vectors ? name[j / LANES] : load(name##_array + j))

/* Runs the statements for each SIMD vector of four rows, with z[r] loaded and its slot in j. */
#define FOR_EACH_SCALED(...)                                  \
    if (vectors) {                                            \
        UNROLL for (int j = 0; j < last; j += LANES)          \
            ONE_SCALED(j, __VA_ARGS__)                        \
    } else {                                                  \
        for (int64_t j = 0; j < last; j += LANES)             \
            ONE_SCALED(j, __VA_ARGS__)                        \
    }                                                         \
    const int64_t j = last;                                   \
    ONE_SCALED(last - overlap, __VA_ARGS__)

#define ONE_SCALED(at, ...)                                       \
    {                                                             \
        const vec scale = HELD(scales), offset = HELD(offsets);   \
        vec z[4];                                                 \
        if (!vectors) /* short rows have been fetched already */  \
            prefetch(ahead);                                      \
        if (!vectors && LANES == 8 && !from_single)               \
            prefetch(ahead + CACHE_LINE);                         \
        ahead += 2 * LANES * (uintptr_t)item_bytes(from_single);  \
        UNROLL for (int r = 0; r < 4; r++)                        \
            z[r] = load_at(row[r], at, from_single) * scale - offset; \
        __VA_ARGS__;                                              \
    }

INLINE void subtract_fits(const gram_state *gram, fused_batch *b, double *t, const int vectors,
                          int from_single)
{
    const int64_t last = vectors ? (vectors - 1) * LANES : b->last;
    const int64_t overlap = b->overlap, down = b->down;
    HOLD(scales, gram->scales);
    HOLD(offsets, gram->offsets);
    HOLD(v, gram->vector);
    uintptr_t ahead = b->ahead;
    const char *top = b->first;
    for (const double *end = t + b->rows; t < end; t += FUSED_ROWS) {
        vec sums[FUSED_ROWS] = {{0}};
        UNROLL for (int first = 0; first < FUSED_ROWS; first += 4) {
            OPAQUE(top);
            OPAQUE(ahead);
            const char *row[4] = {top, top + down, top + 2 * down, top + 3 * down};
            FOR_EACH_SCALED(UNROLL for (int r = 0; r < 4; r++) sums[first + r] += z[r] * HELD(v))
            top += 4 * down;
        }
        UNROLL for (int level = 1; level <= 3; level++)
            UNROLL for (int r = 0; r < 4; r++)
                if (1 << level <= LANES && r < FUSED_ROWS >> level)
                    sums[r] = add_pairs(sums[2 * r], sums[2 * r + 1]);
        UNROLL for (int r = 0; r < FUSED_ROWS; r += LANES)
            store(t + r, load(t + r) - sums[r / LANES]);
    }
    b->ahead = ahead;
}

/* ws->work is W t. Rows whose factor is zero are skipped if some are `screened`. */
INLINE void add_rows(gram_state *gram, const workspace *ws, const fused_batch *b, int screened,
                     const int vectors, int from_single, int single, int adds)
{
    const int64_t last = vectors ? (vectors - 1) * LANES : b->last;
    const int64_t overlap = b->overlap, down = b->down;
    const int64_t rows = b->rows;
    const tile t = gram->tile;
    const double *weighted = ws->work, *factors = gram->factors + b->offset;
    double *g = gram->gradient;
    HOLD(scales, gram->scales);
    HOLD(offsets, gram->offsets);
    HOLD(sums, g);
    uintptr_t ahead = b->ahead;
    const char *top = b->first;
    char *const data = destination(gram, adds);
    int64_t place = tile_row(gram, b->start + b->offset);
    for (int64_t i = 0; i < rows; i += 4, top += 4 * down, place = (place + 4) & (SPCG_RUN - 1)) {
        /* Rows past the end of the tile are wrapped round later. */
        char *to = data + index_in(&t, place, 0, single, adds) * item_bytes(single);
        OPAQUE(to);
        OPAQUE(top);
        OPAQUE(ahead);
        const char *row[4] = {top, top + down, top + 2 * down, top + 3 * down};
        double w[4], factor[4];
        UNROLL for (int r = 0; r < 4; r++)
            w[r] = weighted[i + r], factor[r] = factors[i + r];
        if (__builtin_expect(screened, 0)) {
            UNROLL for (int r = 0; r < 4; r++)
                row[r] = factor[r] == 0.0 ? (const char *)ws->zeros : row[r];
        }
        FOR_EACH_SCALED(
            const vec sum =
                HELD(sums) + ((z[0] * w[0] + z[1] * w[1]) + (z[2] * w[2] + z[3] * w[3]));
            if (vectors) sums[j / LANES] = sum; else store(g + j, sum);
            UNROLL for (int r = 0; r < 4; r++)
                put(to, index_in(&t, r, j, single, adds), z[r] * factor[r], single, adds))
    }
    UNROLL for (int u = 0; u < vectors; u++)
        store(g + u * LANES, sums[u]);
}

/* Clears the residuals and the factors of the rows to leave out. Returns whether there were any. */
static int screen_rows(gram_state *gram, workspace *ws, const fused_batch *b)
{
    int screened = 0;
    for (int64_t i = b->offset; i < b->offset + b->rows; i++)
        if (!isfinite(ws->residuals[i]) &&
            drop_row(ws, i, row_has_nan(&ws->block->x, b->start + i))) {
            ws->residuals[i] = gram->factors[i] = 0.0;
            screened = 1;
        }
    return screened;
}

INLINE void sweep_batch(gram_state *gram, workspace *ws, fused_batch *b, const int vectors,
                        int from_single, int single, int adds)
{
    double *t = ws->residuals + b->offset;
    subtract_fits(gram, b, t, vectors, from_single);
    const int screened =
        drops_rows(ws->block) && !all_finite(t, b->rows) && screen_rows(gram, ws, b);
    for (int64_t i = 0; i < b->rows; i += LANES)
        store(ws->work + i, load(t + i) * load(ws->weights + b->offset + i));
    add_rows(gram, ws, b, screened, vectors, from_single, single, adds);
}

INLINE void sweep_from(gram_state *gram, workspace *ws, fused_batch *b, int from_single)
{
    const int single = gram->tile.single, adds = gram->fold > 1;
    switch (single || adds ? 0 : ws->padded / LANES) {
    case 1: sweep_batch(gram, ws, b, 1, from_single, 0, 0); break;
    case 2: sweep_batch(gram, ws, b, 2, from_single, 0, 0); break;
    case 3: sweep_batch(gram, ws, b, 3, from_single, 0, 0); break;
    case 4: sweep_batch(gram, ws, b, 4, from_single, 0, 0); break;
    default: SPECIALISE(sweep_batch, single, adds, gram, ws, b, 0, from_single);
    }
}

static void sweep(gram_state *gram, workspace *ws, int64_t start, int64_t height)
{
    const spcg_matrix *x = &ws->block->x;
    const int64_t size = item_bytes(x->single);
    const int64_t most = round_up(max64(BATCH_BYTES / (x->cols * size), 1), FUSED_ROWS);
    fused_batch b = {.start = start, .down = x->row_stride * size, .last = ws->padded - LANES,
                     .overlap = ws->overlap};
    for (; b.offset < height; b.offset += most) {
        /* Each batch fetches a later one, which may be in the next run. */
        const int64_t batches_ahead = most * x->cols * size > 2 * BATCH_BYTES ? 1 : 2;
        const int64_t lookahead = b.offset + batches_ahead * most;
        b.rows = min64(most, height - b.offset);
        b.first = address_of(x, start + b.offset, 0);
        const int64_t row_ahead =
            lookahead < height ? start + lookahead : gram->next + lookahead - height;
        b.ahead = (uintptr_t)x->data + (uintptr_t)(row_ahead * b.down);
        if (x->single)
            sweep_from(gram, ws, &b, 1);
        else
            sweep_from(gram, ws, &b, 0);
    }
    for (int64_t j = 0; j < ws->padded; j++) {
        ws->partial[j] += gram->gradient[j] * gram->inverse_scales[j];
        gram->gradient[j] = 0.0;
    }
}

#endif
