/* The two loops that do nearly all the arithmetic on a tile. Each takes a panel V of four columns
 * and a strip C of a few others, and keeps an entry for each pair of them in a register. */
#ifndef SPCG_MULTIPLY_H
#define SPCG_MULTIPLY_H

#include "tile.h"

enum { PANEL = 4, STRIP = LANES == 8 ? 6 : LANES == 4 ? 3 : 2 };

/* Calls an INLINE function with one more argument: a strip's width, as a constant. */
#define FOR_STRIP(width, function, ...)                       \
    ((width) >= STRIP            ? function(__VA_ARGS__, STRIP) \
     : (width) == 5 && STRIP > 5 ? function(__VA_ARGS__, 5)     \
     : (width) == 4 && STRIP > 4 ? function(__VA_ARGS__, 4)     \
     : (width) == 3 && STRIP > 3 ? function(__VA_ARGS__, 3)     \
     : (width) == 2 && STRIP > 2 ? function(__VA_ARGS__, 2)     \
                                 : function(__VA_ARGS__, 1))

/* Lane b is the sum of the lanes of v[b]. */
INLINE vec sum_each(const vec v[8])
{
    const vec first = add_pairs(v[0], v[1]);
    if (LANES == 2)
        return first;
    const vec half = add_pairs(first, add_pairs(v[2], v[3]));
    if (LANES == 4)
        return half;
    return add_pairs(half, add_pairs(add_pairs(v[4], v[5]), add_pairs(v[6], v[7])));
}

/* Lane b of products[a] = V[:, a]' C[:, b] */
INLINE void multiply(const double *V, const double *C, int64_t rows, fetcher *ahead,
                     vec products[PANEL], const int width)
{
    vec sums[PANEL][8];
    UNROLL for (int a = 0; a < PANEL; a++)
        UNROLL for (int b = 0; b < 8; b++)
            sums[a][b] = (vec){0};
    uintptr_t fetched = begin_fetching(ahead, rows);
    const uintptr_t step = ahead->step;
    const double *const end = V + rows;
    do {
        prefetch(fetched);
        fetched += step;
        vec c[STRIP];
        UNROLL for (int b = 0; b < width; b++) {
            c[b] = load(C + b * TILE_PITCH);
            IN_REGISTER(c[b]);
        }
        UNROLL for (int a = 0; a < PANEL; a++) {
            vec v = load(V + a * TILE_PITCH);
            IN_REGISTER(v);
            UNROLL for (int b = 0; b < width; b++) {
                sums[a][b] += v * c[b];
                IN_REGISTER(sums[a][b]);
            }
        }
        V += LANES;
        C += LANES;
    } while (V != end);
    UNROLL for (int a = 0; a < PANEL; a++)
        products[a] = sum_each(sums[a]);
}

/* C[:, b] -= V[:, a] * terms[a * down + b * across] */
INLINE void subtract(const double *V, double *C, int64_t rows, fetcher *ahead, const double *terms,
                     int64_t down, int64_t across, const int width)
{
    vec held[PANEL][STRIP];
    UNROLL for (int a = 0; a < PANEL; a++)
        UNROLL for (int b = 0; b < width; b++)
            held[a][b] = splat(terms[a * down + b * across]);
    uintptr_t fetched = begin_fetching(ahead, rows);
    const uintptr_t step = ahead->step;
    const double *const end = V + rows;
    do {
        prefetch(fetched);
        fetched += step;
        vec c[STRIP];
        UNROLL for (int b = 0; b < width; b++)
            c[b] = load(C + b * TILE_PITCH);
        UNROLL for (int a = 0; a < PANEL; a++) {
            vec v = load(V + a * TILE_PITCH);
            IN_REGISTER(v);
            UNROLL for (int b = 0; b < width; b++) {
                c[b] -= v * held[a][b];
                IN_REGISTER(c[b]);
            }
        }
        UNROLL for (int b = 0; b < width; b++)
            store(C + b * TILE_PITCH, c[b]);
        V += LANES;
        C += LANES;
    } while (V != end);
}

#endif
