/* The Gram matrix of sparse rows and of factors, at the cost of the pairs that a row has.
 *
 * Equal terms round alike, so a long sum of them errs by its length and not by the root of that.
 * All sums therefore start afresh every few runs. Pairs are summed above the diagonal of
 * `half_gram`, and then moved below it, which leaves its sum with its transpose as it is. */
#ifndef SPCG_GRAM_SPARSE_H
#define SPCG_GRAM_SPARSE_H

#include "fill.h"

/* The elements in a row of `crossed`. */
INLINE int64_t crossed_pitch(int64_t width) { return width + LANES; }

/* The rows between flushes, each of which costs as much as a row for every column. */
INLINE int64_t flush_rows(const spcg_block *block) { return max64(1024, 4 * block->x.cols); }

/* Returns 0 when out of memory. */
INLINE int reserve(entry_list *list, int64_t length)
{
    if (length <= list->room && list->columns)
        return 1;
    release(list->columns);
    list->room = 2 * length;
    list->columns = allocate(16 * list->room);
    list->values = list->columns ? (double *)(list->columns + list->room) : NULL;
    return list->columns != NULL;
}

/* Lists row `row`, times `factor` and the scales. Returns 0 when out of memory. */
INLINE int list_csr_row(gram_state *gram, csr_reader *csr, int64_t row, double factor, int single,
                        int wide)
{
    entry_list *list = &gram->entries;
    list->length = 0;
    if (factor == 0.0 || !csr_seek(csr, row, single, wide))
        return 1;
    if (!reserve(list, csr->end - csr->begin + csr->shifted_count))
        return 0;
    int64_t length = 0, *columns = list->columns;
    double *values = list->values;
    for (int64_t at = csr->begin; at < csr->end; at++) {
        columns[length] = index_at(csr->indices, at, wide);
        values[length] = value_at(csr->values, at, single);
        length += !csr_is_shifted(csr, columns[length]);
    }
    for (int64_t s = 0; s < csr->shifted_count; s++, length++) {
        columns[length] = csr->shifted[s];
        values[length] = csr->cells[csr->shifted[s]];
    }
    for (int64_t a = 0; a < length; a++)
        values[a] = values[a] * factor * gram->request->scales[columns[a]];
    list->length = length;
    return 1;
}

/* By insertion, as rows are short and most are sorted already. Repeated columns are added up. */
INLINE void sort_entries(entry_list *list)
{
    int64_t *columns = list->columns, length = min64(list->length, 1);
    double *values = list->values;
    while (length < list->length && columns[length - 1] < columns[length])
        length++;
    for (int64_t a = length; a < list->length; a++) {
        const int64_t column = columns[a];
        const double value = values[a];
        int64_t at = length;
        while (at && columns[at - 1] > column)
            at--;
        if (at && columns[at - 1] == column) {
            values[at - 1] += value;
            continue;
        }
        for (int64_t b = length++; b > at; b--) {
            columns[b] = columns[b - 1];
            values[b] = values[b - 1];
        }
        columns[at] = column;
        values[at] = value;
    }
    list->length = length;
}

INLINE void leave_out_weak(entry_list *list, const int64_t *positions)
{
    int64_t length = 0;
    for (int64_t a = 0; a < list->length; a++) {
        list->columns[length] = list->columns[a];
        list->values[length] = list->values[a];
        length += positions[list->columns[a]] < 0;
    }
    list->length = length;
}

INLINE void add_pairs_of_row(gram_state *gram, const spcg_block *block, double factor)
{
    const int64_t pitch = gram_pitch(block), length = gram->entries.length;
    const int64_t *columns = gram->entries.columns;
    const double *values = gram->entries.values;
    double *half_gram = half_gram_of_x(gram, block);
    for (int64_t a = 0; a < length; a++) {
        const int64_t column = columns[a];
        const double value = values[a];
        double *own = gram->crossed + column * crossed_pitch(0);
        own[0] += value * value;
        own[1] += value * factor;
        gram->pending[column]++;
        double *pairs = half_gram + column * pitch;
        for (int64_t b = a + 1; b < length; b++)
            pairs[columns[b]] += value * values[b];
    }
}

/* Into the stage if there is one, and else pair by pair. */
INLINE int add_csr(gram_state *gram, const workspace *ws, int64_t start, int64_t height,
                   int single, int wide)
{
    entry_list *list = &gram->entries;
    csr_reader csr = ws->csr;
    for (int64_t i = 0; i < height; i++) {
        if (!list_csr_row(gram, &csr, start + i, gram->factors[i], single, wide))
            return 0;
        if (gram->stage) {
            double *to = (double *)gram->stage + tile_row(gram, start + i) * gram->tile.pitch;
            for (int64_t a = 0; a < list->length; a++)
                to[list->columns[a]] += list->values[a];
            continue;
        }
        if (gram->weak.positions)
            leave_out_weak(list, gram->weak.positions);
        sort_entries(list);
        add_pairs_of_row(gram, ws->block, gram->factors[i]);
    }
    return 1;
}

/* `factors` and `width` are those of the table, as constants if they are small. Without weights
 * the pairs are counts, whose sums are exact. */
INLINE void add_levels(gram_state *gram, const workspace *ws, int64_t start, int64_t height,
                       const int64_t factors, const int64_t width, int weighted)
{
    const int64_t pitch = gram_pitch(ws->block), next = ws->height;
    const tile numbers = gram->tile;
    double *half_gram = half_gram_of_x(gram, ws->block), *crossed = gram->crossed;
    const int32_t *places = ws->places;
    for (int64_t i = 0, row = tile_row(gram, start); i < height; i++, row++, places++) {
        const double factor = gram->factors[i], square = factor * factor;
        _Pragma("GCC unroll 6") for (int64_t f = 0; f < factors; f++) {
            const int64_t place = places[f * next];
            double *to = crossed + place * crossed_pitch(width);
            for (int64_t j = 0; j < width; j += LANES)
                store(to + j, load(to + j) + load(tile_at(&numbers, row, j)) * factor);
            to[width] += square;
            if (weighted && f + 1 < factors)
                gram->pending[place]++;
            _Pragma("GCC unroll 6") for (int64_t g = f + 1; g < factors; g++)
                half_gram[place * pitch + places[g * next]] += square;
        }
    }
}

/* Short loops cost more than their bodies. */
INLINE void add_levels_unrolled(gram_state *gram, const workspace *ws, int64_t start,
                                int64_t height, int weighted)
{
    const int64_t factors = ws->block->table.factors, width = gram->tile.width;
    switch (width == LANES ? factors : 0) {
    case 1: add_levels(gram, ws, start, height, 1, LANES, weighted); break;
    case 2: add_levels(gram, ws, start, height, 2, LANES, weighted); break;
    case 3: add_levels(gram, ws, start, height, 3, LANES, weighted); break;
    case 4: add_levels(gram, ws, start, height, 4, LANES, weighted); break;
    case 5: add_levels(gram, ws, start, height, 5, LANES, weighted); break;
    case 6: add_levels(gram, ws, start, height, 6, LANES, weighted); break;
    default: add_levels(gram, ws, start, height, factors, width, weighted);
    }
}

/* Needs the panel's numbers in the tile, as doubles. */
static void add_factors(gram_state *gram, const workspace *ws, int64_t start, int64_t height)
{
    if (ws->block->w.data || gram->request->robust)
        add_levels_unrolled(gram, ws, start, height, 1);
    else
        add_levels_unrolled(gram, ws, start, height, 0);
}

static void move_below_diagonal(double *half_gram, int64_t pitch, int64_t row, int64_t cols)
{
    for (int64_t col = row + 1; col < cols; col++) {
        half_gram[col * pitch + row] += half_gram[row * pitch + col];
        half_gram[row * pitch + col] = 0.0;
    }
}

static void flush_crossed(gram_state *gram, const workspace *ws)
{
    const spcg_block *block = ws->block;
    const int64_t pitch = gram_pitch(block), width = gram->tile.width;
    double *half_gram = half_gram_of_x(gram, block);
    for (int64_t col = 0; col < block->x.cols; col++) {
        const double *crossed = gram->crossed + col * crossed_pitch(width);
        for (int64_t j = 0; j < ws->dense; j++)
            half_gram[col * pitch + place_of(block, j)] += crossed[j];
        half_gram[col * pitch + col] += 0.5 * crossed[width];
        if (2 * gram->pending[col] >= flush_rows(block)) {
            move_below_diagonal(half_gram, pitch, col, block->x.cols);
            gram->pending[col] = 0;
        }
        /* A dummy is its own square. */
        if (block->intercept)
            gram->request->half_gram[1 + col] += crossed[block->indptr ? width + 1 : width];
    }
    memset(gram->crossed, 0, 8 * (size_t)((block->x.cols + 2) * crossed_pitch(width)));
}

#endif
