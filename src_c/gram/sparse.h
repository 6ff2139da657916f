/* The Gram matrix of sparse rows and of factors, at the cost of the pairs that a row has. */
#ifndef SPCG_GRAM_SPARSE_H
#define SPCG_GRAM_SPARSE_H

#include "fill.h"

/* The elements in a row of `half`. */
INLINE int64_t half_pitch(const spcg_block *block) { return block->intercept + block->x.cols + 2; }

/* Where the products of two columns of x start. */
INLINE double *half_of_x(const gram_state *gram, const spcg_block *block)
{
    return gram->request->half + block->intercept * (half_pitch(block) + 1);
}

/* Lists the reader's row, times `factor` and the scales. Returns its length, or -1. */
INLINE int64_t list_entries(gram_state *gram, const csr_reader *csr, double factor, int single,
                            int wide)
{
    const int64_t most = csr->end - csr->begin + csr->shifted_count;
    if (most > gram->entry_room) {
        release(gram->entry_columns);
        gram->entry_room = 2 * most;
        gram->entry_columns = allocate(16 * gram->entry_room);
        if (!gram->entry_columns)
            return -1;
        gram->entry_values = (double *)(gram->entry_columns + gram->entry_room);
    }
    int64_t length = 0, *columns = gram->entry_columns;
    double *values = gram->entry_values;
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
    return length;
}

/* Into the tile if there is one, and else pair by pair. */
INLINE int add_csr(gram_state *gram, const workspace *ws, int64_t start, int64_t height,
                   int single, int wide)
{
    const spcg_block *block = ws->block;
    const int64_t pitch = half_pitch(block);
    double *half = half_of_x(gram, block);
    csr_reader csr = ws->csr;
    for (int64_t i = 0; i < height; i++) {
        const double factor = gram->factors[i];
        if (factor == 0.0 || !csr_seek(&csr, start + i, single, wide))
            continue;
        const int64_t length = list_entries(gram, &csr, factor, single, wide);
        if (length < 0)
            return 0;
        const int64_t *columns = gram->entry_columns;
        const double *values = gram->entry_values;
        if (gram->width) {
            double *to = (double *)gram->tile + tile_row(gram, start + i) * gram->pitch;
            for (int64_t a = 0; a < length; a++)
                to[columns[a]] += values[a];
            continue;
        }
        for (int64_t a = 0; a < length; a++) {
            double *to = half + columns[a] * pitch;
            const double value = values[a];
            if (block->intercept)
                gram->request->half[1 + columns[a]] += factor * value;
            to[columns[a]] += 0.5 * value * value;
            for (int64_t b = a + 1; b < length; b++)
                to[columns[b]] += value * values[b];
        }
    }
    return 1;
}

/* The elements in a row of `crossed`. */
INLINE int64_t crossed_pitch(const gram_state *gram) { return gram->width + LANES; }

/* `factors` and `width` are those of the table, as constants if they are small. */
INLINE void add_levels(gram_state *gram, const workspace *ws, int64_t start, int64_t height,
                       const int64_t factors, const int64_t width)
{
    const int64_t pitch = half_pitch(ws->block), next = ws->height, down = gram->pitch;
    double *half = half_of_x(gram, ws->block), *crossed = gram->crossed;
    const double *numbers = (const double *)gram->tile + tile_row(gram, start) * down;
    const int32_t *places = ws->places;
    for (int64_t i = 0; i < height; i++, places++, numbers += down) {
        const double factor = gram->factors[i], square = factor * factor;
        _Pragma("GCC unroll 6") for (int64_t f = 0; f < factors; f++) {
            const int64_t place = places[f * next];
            double *to = crossed + place * (width + LANES), *pairs = half + place * pitch;
            for (int64_t j = 0; j < width; j += LANES)
                store(to + j, load(to + j) + load(numbers + j) * factor);
            to[width] += square;
            _Pragma("GCC unroll 6") for (int64_t g = f + 1; g < factors; g++)
                pairs[places[g * next]] += square;
        }
    }
}

/* Needs the panel's numbers in the tile, as doubles. Short loops cost more than their bodies. */
static void add_factors(gram_state *gram, const workspace *ws, int64_t start, int64_t height)
{
    switch (gram->width == LANES ? ws->block->table.factors : 0) {
    case 1: add_levels(gram, ws, start, height, 1, LANES); break;
    case 2: add_levels(gram, ws, start, height, 2, LANES); break;
    case 3: add_levels(gram, ws, start, height, 3, LANES); break;
    case 4: add_levels(gram, ws, start, height, 4, LANES); break;
    case 5: add_levels(gram, ws, start, height, 5, LANES); break;
    case 6: add_levels(gram, ws, start, height, 6, LANES); break;
    default: add_levels(gram, ws, start, height, ws->block->table.factors, gram->width);
    }
}

static void write_factors(const gram_state *gram, const workspace *ws)
{
    const spcg_block *block = ws->block;
    const int64_t pitch = half_pitch(block);
    double *half = half_of_x(gram, block);
    for (int64_t level = 0; level < block->x.cols; level++) {
        const double *crossed = gram->crossed + level * crossed_pitch(gram);
        for (int64_t j = 0; j < ws->dense; j++)
            half[level * pitch + place_of(block, j)] += crossed[j];
        half[level * pitch + level] += 0.5 * crossed[gram->width];
        if (block->intercept)
            gram->request->half[1 + level] += crossed[gram->width];
    }
}

#endif
