/* A panel of the fused product, for any dense layout but contiguous rows. */
#ifndef SPCG_PANEL_COLUMNS_H
#define SPCG_PANEL_COLUMNS_H

#include "panel.h"

/* Packs four columns at once, as memory is fastest with several streams. */
INLINE void pack_four_columns(workspace *ws, int64_t start, int64_t col, int64_t height,
                              int single)
{
    const int64_t stride = ws->packed_stride;
    double *packed = ws->packed + col * stride;
    FOUR_COLUMNS(from, ahead, shift, ws->block, start, col, height);
    for (int64_t i = 0; i < height; i += LANES)
        UNROLL for (int c = 0; c < 4; c++) {
            prefetch(ahead[c] + (uintptr_t)(i * item_bytes(single)));
            store(packed + c * stride + i, load_at(from[c], i, single) - shift[c]);
        }
}

static void pack_columns(workspace *ws, int64_t start, int64_t col, int64_t height)
{
    const spcg_matrix *x = &ws->block->x;
    const int adjacent = !ws->block->table.columns && x->row_stride == 1;
    if (adjacent && col + 4 <= x->cols && height % LANES == 0) {
        if (x->single)
            pack_four_columns(ws, start, col, height, 1);
        else
            pack_four_columns(ws, start, col, height, 0);
        return;
    }
    for (int64_t j = col; j < min64(col + 4, ws->dense); j++) {
        double *column = ws->packed + j * ws->packed_stride;
        read_feature(ws->block, start, j, height, column);
        for (int64_t i = height; i % LANES; i++)
            column[i] = 0.0;
    }
}

/* t -= the coefficients of each row's levels. That of a missing code is NaN. */
static void subtract_levels(const workspace *ws, const double *v, int64_t height,
                            double *restrict t)
{
    for (int64_t f = 0; f < ws->block->table.factors; f++) {
        const int32_t *places = ws->places + f * ws->height;
        for (int64_t i = 0; i < height; i++)
            t[i] -= v[ws->padded + places[i]];
    }
}

/* Row by row, as sorted codes would make each addition wait for the one before. */
static void add_to_levels(const workspace *ws, int64_t height, double *restrict g)
{
    const int64_t factors = ws->block->table.factors;
    for (int64_t i = 0; factors && i < height; i++)
        for (int64_t f = 0; f < factors; f++)
            g[ws->padded + ws->places[f * ws->height + i]] += ws->work[i];
}

/* Clears the rows to leave out, and sets ws->work = W t. */
static void screen_and_weigh(workspace *ws, int64_t height, double *t)
{
    const int suspect = drops_rows(ws->block) && !all_finite(t, height);
    for (int64_t i = 0; suspect && i < height; i++) {
        if (isfinite(t[i]))
            continue;
        int has_nan = 0;
        for (int64_t j = 0; j < ws->dense; j++)
            has_nan |= isnan(ws->packed[j * ws->packed_stride + i]) != 0;
        for (int64_t f = 0; f < ws->block->table.factors; f++)
            has_nan |= ws->places[f * ws->height + i] > ws->block->x.cols;
        if (drop_row(ws, i, has_nan)) {
            t[i] = 0.0;
            for (int64_t j = 0; j < ws->dense; j++)
                ws->packed[j * ws->packed_stride + i] = 0.0;
        }
    }
    for (int64_t i = 0; i < height; i += LANES)
        store(ws->work + i, load(ws->weights + i) * load(t + i));
}

/* The panel is packed as it is first read: columns that lie a power of two apart
 * share cache sets, and would be gone before their second use. */
static void panel_by_columns(workspace *ws, int64_t start, int64_t height)
{
    const int64_t cols = ws->dense, stride = ws->packed_stride;
    for (int64_t k = 0; k < ws->count; k++) {
        const double *v = ws->vectors + k * ws->length;
        double *t = ws->residuals + k * ws->height, *g = ws->partial + k * ws->length;
        const double *work = ws->work;
        for (int64_t j = 0; j < cols; j += 4) {
            if (k == 0)
                pack_columns(ws, start, j, height);
            const double *x = ws->packed + j * stride;
            const double v0 = v[j], v1 = v[j + 1], v2 = v[j + 2], v3 = v[j + 3];
            for (int64_t i = 0; i < height; i += LANES) {
                const vec sum = load(x + i) * v0 + load(x + stride + i) * v1 +
                                load(x + 2 * stride + i) * v2 + load(x + 3 * stride + i) * v3;
                store(t + i, load(t + i) - sum);
            }
        }
        subtract_levels(ws, v, height, t);
        screen_and_weigh(ws, height, t);
        for (int64_t j = 0; j < cols; j += 4) {
            const double *x = ws->packed + j * stride;
            vec sums[4] = {{0}}, more[4] = {{0}};
            double totals[4];
            int64_t i = 0;
            for (; i + LANES < height; i += 2 * LANES)
                UNROLL for (int c = 0; c < 4; c++) {
                    sums[c] += load(x + c * stride + i) * load(work + i);
                    more[c] += load(x + c * stride + i + LANES) * load(work + i + LANES);
                }
            UNROLL for (int c = 0; c < 4; c++)
                sums[c] +=
                    i < height ? more[c] + load(x + c * stride + i) * load(work + i) : more[c];
            sum_lanes_of_four(sums, totals);
            for (int c = 0; c < 4; c++)
                g[j + c] += totals[c];
        }
        add_to_levels(ws, height, g);
    }
}

#endif
