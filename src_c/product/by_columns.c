/* A run of the fused product, for contiguous columns and few vectors.
 *
 * It takes two passes over the run, of which the second finds it in cache. Memory is never idle:
 * the first pass fetches the later half of the run, and the second the earlier half of the next.
 */
#include "product.h"

enum { GROUP = 4 }; /* columns that share each load of the residuals */

/* Of the column in that place of the run at `row`. Beyond the last, the last is repeated. */
INLINE const char *column_at(const product *p, int64_t row, int64_t col, int single)
{
    return p->columns[min64(col, p->block->x.cols - 1)] + row * item_bytes(single);
}

/* Two columns, while four are read. */
INLINE void fetch_pair(const char *const pair[2], int64_t i, int single)
{
    const int64_t line = CACHE_LINE / item_bytes(single);
    if (LANES >= line) {
        prefetch((uintptr_t)pair[0] + (uintptr_t)(i * item_bytes(single)));
        prefetch((uintptr_t)pair[1] + (uintptr_t)(i * item_bytes(single)));
    } else {
        prefetch((uintptr_t)pair[i / LANES % 2] + (uintptr_t)(i * item_bytes(single)));
    }
}

INLINE void subtract_fits(product *p, int64_t row, int single, int shifted)
{
    const int64_t cols = p->block->x.cols, half = p->read->gradients ? (cols + 1) / 2 : GROUP;
    for (int64_t j = 0; j < cols; j += GROUP) {
        const char *from[GROUP], *pair[2];
        vec shift[GROUP];
        UNROLL for (int c = 0; c < GROUP; c++) {
            from[c] = column_at(p, row, j + c, single);
            shift[c] = splat(p->shift[j + c]);
        }
        UNROLL for (int c = 0; c < 2; c++)
            pair[c] = column_at(p, row, half + (p->read->gradients ? j / 2 : j) + c, single);
        for (int64_t k = 0; k < p->read->count; k++) {
            double *t = p->residuals + k * TILE_PITCH;
            vec v[GROUP];
            UNROLL for (int c = 0; c < GROUP; c++)
                v[c] = splat(p->vectors[k * p->length + j + c]);
            _Pragma("GCC unroll 2") for (int64_t i = 0; i < TILE_ROWS; i += LANES) {
                fetch_pair(pair, i, single);
                vec left = load(t + i);
                UNROLL for (int c = 0; c < GROUP; c++) {
                    const vec x = load_at(from[c], i, single);
                    left -= (shifted ? x - shift[c] : x) * v[c];
                }
                store(t + i, left);
            }
        }
    }
}

/* For four columns and vector k. With `to`, the rows are also folded into four of its columns. */
INLINE void add_gradients(product *p, const char *const from[GROUP], const char *const pair[2],
                          int64_t j, int64_t k, const rotated_sum *sum, double *const *to,
                          int single, int shifted)
{
    const double *weighted = p->weighted + k * TILE_PITCH;
    const double *multipliers = to ? sum->multipliers : NULL;
    const int64_t rotation = to ? sum->rotation : 0;
    vec shift[GROUP], sums[GROUP] = {{0}};
    UNROLL for (int c = 0; c < GROUP; c++)
        shift[c] = splat(p->shift[j + c]);
    _Pragma("GCC unroll 2") for (int64_t i = 0; i < TILE_ROWS; i += LANES) {
        fetch_pair(pair, i, single);
        const int64_t place = (i + rotation) & (TILE_ROWS - 1);
        const vec t = load(weighted + i), multiplier = to ? load(multipliers + i) : t;
        UNROLL for (int c = 0; c < GROUP; c++) {
            const vec given = load_at(from[c], i, single), x = shifted ? given - shift[c] : given;
            sums[c] += x * t;
            if (to)
                store(to[c] + place, load(to[c] + place) + x * multiplier);
        }
    }
    double totals[GROUP];
    sum_lanes_of_four(sums, totals);
    UNROLL for (int c = 0; c < GROUP; c++)
        p->partial[k * p->length + j + c] += totals[c];
}

/* From the last columns on, which the cache is the most likely to have kept. */
INLINE void add_all_gradients(product *p, int64_t row, int64_t next, const rotated_sum *sum,
                              int single, int shifted)
{
    const int64_t cols = p->block->x.cols, last = (cols - 1) / GROUP * GROUP;
    for (int64_t j = last; j >= 0; j -= GROUP) {
        const char *from[GROUP], *pair[2];
        UNROLL for (int c = 0; c < GROUP; c++)
            from[c] = column_at(p, row, j + c, single);
        UNROLL for (int c = 0; c < 2; c++)
            pair[c] = column_at(p, next, (last - j) / 2 + c, single);
        if (sum) {
            double *to[GROUP];
            UNROLL for (int c = 0; c < GROUP; c++) /* the product's own tile takes any repeats */
                to[c] = j + c < cols ? sum->columns + (j + c) * TILE_PITCH : p->tile.data;
            add_gradients(p, from, pair, j, 0, sum, to, single, shifted);
        }
        for (int64_t k = sum != NULL; k < p->read->count; k++)
            add_gradients(p, from, pair, j, k, NULL, NULL, single, shifted);
    }
}

int KERNEL(product_by_columns)(product *p, int64_t row, int64_t next, const rotated_sum *sum)
{
    const spcg_block *block = p->block;
    const int single = p->has_single_columns;
    SPECIALISE(subtract_fits, single, block->x_shift, p, row);
    for (int64_t k = 0; k < p->read->count; k++) {
        const double *t = p->residuals + k * TILE_PITCH;
        if (block->w.data && !all_finite(t, TILE_ROWS))
            return 0;
        for (int64_t i = 0; i < TILE_ROWS; i += LANES)
            store(p->weighted + k * TILE_PITCH + i, load(t + i) * load(p->tile.weights + i));
    }
    next = min64(next, block->x.rows);
    if (p->read->gradients)
        SPECIALISE(add_all_gradients, single, block->x_shift, p, row, next, sum);
    return 1;
}
