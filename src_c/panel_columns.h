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
    if (x->row_stride == 1 && col + 4 <= x->cols && height % LANES == 0) {
        if (x->single)
            pack_four_columns(ws, start, col, height, 1);
        else
            pack_four_columns(ws, start, col, height, 0);
        return;
    }
    for (int64_t j = col; j < min64(col + 4, x->cols); j++) {
        double *column = ws->packed + j * ws->packed_stride;
        read_column(x, start, j, height, ws->shift[j], column, column_ahead(x, start, j, height));
        for (int64_t i = height; i % LANES; i++)
            column[i] = 0.0;
    }
}

/* The panel is packed as it is first read: columns that lie a power of two apart
 * share cache sets, and would be gone before their second use. */
static void panel_by_columns(workspace *ws, int64_t start, int64_t height)
{
    const int64_t cols = ws->block->x.cols, stride = ws->packed_stride;
    for (int64_t k = 0; k < ws->count; k++) {
        const double *v = ws->vectors + k * ws->padded;
        double *t = ws->residuals + k * ws->height, *g = ws->partial + k * ws->padded;
        double *work = ws->work;
        for (int64_t j = 0; j < cols; j += 4) {
            if (k == 0)
                pack_columns(ws, start, j, height);
            FOUR_LINES(column, (const char *)(ws->packed + j * stride), 8 * stride, cols - j);
            const double v0 = v[j], v1 = v[j + 1], v2 = v[j + 2], v3 = v[j + 3];
            for (int64_t i = 0; i < height; i += LANES) {
                const vec sum = load_at(column[0], i, 0) * v0 + load_at(column[1], i, 0) * v1 +
                                load_at(column[2], i, 0) * v2 + load_at(column[3], i, 0) * v3;
                store(t + i, load(t + i) - sum);
            }
        }
        for (int64_t i = 0; i < height; i += LANES)
            store(work + i, load(ws->weights + i) * load(t + i));
        for (int64_t j = 0; j < cols; j += 4) {
            FOUR_LINES(column, (const char *)(ws->packed + j * stride), 8 * stride, cols - j);
            vec sums[4] = {{0}};
            double totals[4];
            for (int64_t i = 0; i < height; i += LANES)
                UNROLL for (int c = 0; c < 4; c++)
                    sums[c] += load_at(column[c], i, 0) * load(work + i);
            sum_lanes_of_four(sums, totals);
            for (int c = 0; c < 4; c++)
                g[j + c] += totals[c];
        }
    }
}

#endif
