/* Whitening for sparse rows and for tables with factors.
 *
 * A whitened column is dense. So the weak columns leave the rows, and get a tile of their own, to
 * which each entry adds its share. The cost is that of the entries times the weak columns. Those
 * that come out as exact zeros, as for nested factors, cost nothing further. */
#ifndef SPCG_GRAM_WEAK_ROWS_H
#define SPCG_GRAM_WEAK_ROWS_H

#include "sparse.h"

/* Needs the positions. Returns 0 when out of memory. */
static int open_weak_rows(gram_state *gram, const spcg_block *block)
{
    const spcg_gram *request = gram->request;
    const int64_t width = gram->weak_tile.width;
    weak_rows *weak = &gram->weak;
    weak->shares = allocate(8 * (1 + block->x.cols) * width);
    weak->crossed = allocate(8 * (1 + block->x.cols) * width);
    weak->live = allocate(8 * width / LANES);
    if (!weak->shares || !weak->crossed || !weak->live)
        return 0;
    for (int64_t w = 0; w < request->weak_count; w++) {
        for (int64_t col = -1; col < request->weak[w]; col++)
            if (col < 0 || weak->positions[col] < 0)
                weak->shares[(1 + col) * width + w] = -term_of(gram, block, w, col);
        weak->shares[(1 + request->weak[w]) * width + w] = 1.0;
    }
    return 1;
}

/* Lists row i of the panel. Returns 0 when out of memory. */
static int list_row(gram_state *gram, const workspace *ws, int64_t start, int64_t i)
{
    const spcg_block *block = ws->block;
    entry_list *list = &gram->entries;
    if (block->indptr) {
        csr_reader csr = ws->csr;
        return list_csr_row(gram, &csr, start + i, gram->factors[i], block->x.single,
                            block->wide_indices);
    }
    if (!reserve(list, ws->dense + block->table.factors))
        return 0;
    int64_t length = 0;
    for (int64_t j = 0; j < ws->dense; j++, length++) {
        list->columns[length] = place_of(block, j);
        list->values[length] = *tile_at(&gram->tile, tile_row(gram, start + i), j);
    }
    for (int64_t f = 0; f < block->table.factors; f++) {
        list->columns[length] = ws->places[f * ws->height + i];
        list->values[length] = gram->factors[i];
        length += list->columns[length] < block->x.cols;
    }
    list->length = length;
    return 1;
}

static void gather_shares(gram_state *gram, int64_t i)
{
    const entry_list list = gram->entries;
    const tile t = gram->weak_tile;
    for (int64_t j = 0; j < t.width; j += LANES) {
        const double *shares = gram->weak.shares + j;
        vec sum = load(shares) * gram->factors[i];
        for (int64_t a = 0; a < list.length; a++)
            sum += load(shares + (1 + list.columns[a]) * t.width) * list.values[a];
        store(tile_at(&t, i, j), sum);
    }
}

/* Marks the vectors of columns that are zero, and returns the number of the others. */
static int64_t find_live(gram_state *gram)
{
    tile *t = &gram->weak_tile;
    int64_t count = 0;
    for (int64_t j = 0; j < t->width; j += LANES) {
        vec_mask seen = {0};
        for (int64_t i = 0; i < t->rows; i++)
            seen |= (vec_mask)(load(tile_at(t, i, j)) != 0.0);
        int is_live = 0;
        for (int lane = 0; lane < LANES; lane++)
            is_live |= seen[lane] != 0;
        t->is_zero[j / LANES] = !is_live;
        if (is_live)
            gram->weak.live[count++] = j;
    }
    return count;
}

static void add_crossed(gram_state *gram, int64_t i, int64_t live)
{
    const entry_list list = gram->entries;
    const tile t = gram->weak_tile;
    for (int64_t v = 0; v < live; v++) {
        const vec z = load(tile_at(&t, i, gram->weak.live[v]));
        double *crossed = gram->weak.crossed + gram->weak.live[v];
        store(crossed, load(crossed) + z * gram->factors[i]);
        for (int64_t a = 0; a < list.length; a++) {
            double *to = crossed + (1 + list.columns[a]) * t.width;
            store(to, load(to) + z * list.values[a]);
        }
    }
}

static void flush_weak_rows(gram_state *gram, const spcg_block *block)
{
    const spcg_gram *request = gram->request;
    const tile *t = &gram->weak_tile;
    const int64_t intercepts = block->intercept, pitch = gram_pitch(block);
    double *sum = t->sum;
    for (int64_t col = -intercepts; col < block->x.cols; col++) {
        const int64_t position = col < 0 ? -1 : gram->weak.positions[col];
        double *to = request->half_gram + (intercepts + col) * pitch + intercepts;
        double *from =
            position < 0 ? gram->weak.crossed + (1 + col) * t->width : sum + position * t->pitch;
        for (int64_t w = max64(position, 0); w < request->weak_count; w++) {
            to[request->weak[w]] += w == position ? 0.5 * from[w] : from[w];
            from[w] = 0.0;
        }
    }
    gram->weak.unflushed = 0;
}

/* The table's own sums must not see the weak columns again. */
static void clear_weak_in_table(gram_state *gram, workspace *ws, int64_t start, int64_t height)
{
    const spcg_block *block = ws->block;
    for (int64_t j = 0; j < ws->dense; j++)
        for (int64_t i = 0; gram->weak.positions[place_of(block, j)] >= 0 && i < height; i++)
            *tile_at(&gram->tile, tile_row(gram, start + i), j) = 0.0;
    for (int64_t f = 0; f < block->table.factors; f++) {
        int32_t *places = ws->places + f * ws->height;
        for (int64_t i = 0; i < height; i++)
            places[i] = gram->weak.positions[places[i]] < 0 ? places[i] : (int32_t)block->x.cols;
    }
}

/* Needs a table's numbers in the tile, and the residuals. Returns 0 when out of memory. */
static int add_weak_rows(gram_state *gram, workspace *ws, int64_t start, int64_t height)
{
    tile *t = &gram->weak_tile;
    fetcher idle = fetcher_of(NULL, 0, 0);
    t->rows = height;
    for (int64_t i = 0; i < height; i++) {
        if (!list_row(gram, ws, start, i))
            return 0;
        gather_shares(gram, i);
    }
    KERNEL(tile_pad)(t);
    KERNEL(whiten)(t, &gram->whitening, NULL, &idle);

    const int64_t live = find_live(gram);
    for (int64_t i = 0; live && i < height; i++) {
        if (!list_row(gram, ws, start, i))
            return 0;
        add_crossed(gram, i, live);
    }
    KERNEL(tile_multiply)(t, &idle);
    gram->weak.unflushed += live ? height : 0;
    if (gram->weak.unflushed >= flush_rows(ws->block))
        flush_weak_rows(gram, ws->block);
    clear_weak_in_table(gram, ws, start, height);
    return 1;
}

#endif
