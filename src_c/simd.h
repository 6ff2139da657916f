/* Vectors of doubles, as wide as the instruction set being compiled for. */
#ifndef SPCG_SIMD_H
#define SPCG_SIMD_H

#include <stdint.h>
#include <string.h>

#include "workspace.h"

#if defined(__AVX512F__)
#include <immintrin.h>
#define LANES 8
#define EVEN_LANES 0, 2, 4, 6, 8, 10, 12, 14
#define ODD_LANES 1, 3, 5, 7, 9, 11, 13, 15
#elif defined(__AVX2__)
#include <immintrin.h>
#define LANES 4
#define EVEN_LANES 0, 2, 4, 6
#define ODD_LANES 1, 3, 5, 7
#else
#define LANES 2
#define EVEN_LANES 0, 2
#define ODD_LANES 1, 3
#endif

#define VECTOR_BYTES (8 * LANES)

/* Forced, so that a flag passed as a constant costs nothing inside a loop. */
#define INLINE static inline __attribute__((always_inline))

/* For a loop that needs every register. Beside other loops in one function, GCC spills its sums. */
#define NOINLINE static __attribute__((noinline))

/* Ties a sum to its register. Otherwise GCC reorders an unrolled loop, and spills the sums. */
#if LANES > 2
#define IN_REGISTER(vector) __asm__ volatile("" : "+v"(vector))
#else
#define IN_REGISTER(vector) (void)0
#endif

#define UNROLL _Pragma("GCC unroll 16")

#if defined(__clang__)
#define SHUFFLE(mask_type, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(mask_type, a, b, ...) __builtin_shuffle(a, b, (mask_type){__VA_ARGS__})
#endif

typedef double vec __attribute__((vector_size(VECTOR_BYTES)));
typedef int64_t vec_mask __attribute__((vector_size(VECTOR_BYTES)));
typedef uint64_t vec_bits __attribute__((vector_size(VECTOR_BYTES)));

INLINE int64_t min64(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t max64(int64_t a, int64_t b) { return a > b ? a : b; }
INLINE int64_t round_up(int64_t n, int64_t unit) { return (n + unit - 1) / unit * unit; }

INLINE vec load(const double *from)
{
    vec v;
    memcpy(&v, from, sizeof v);
    return v;
}

INLINE void store(double *to, vec v) { memcpy(to, &v, sizeof v); }

/* GCC splits a generic conversion into halves, hence the intrinsics. */
INLINE vec widen(const float *from)
{
#if LANES == 8
    return _mm512_cvtps_pd(_mm256_loadu_ps(from));
#elif LANES == 4
    return _mm256_cvtps_pd(_mm_loadu_ps(from));
#else
    return (vec){from[0], from[1]};
#endif
}

INLINE vec load_at(const void *data, int64_t at, int single)
{
    return single ? widen((const float *)data + at) : load((const double *)data + at);
}

INLINE double value_at(const void *data, int64_t at, int single)
{
    return single ? ((const float *)data)[at] : ((const double *)data)[at];
}

/* The sums of neighbouring lanes: a's in the low half, b's in the high half. */
INLINE vec add_pairs(vec a, vec b)
{
    return SHUFFLE(vec_mask, a, b, EVEN_LANES) + SHUFFLE(vec_mask, a, b, ODD_LANES);
}

INLINE double sum_lanes(vec v)
{
    for (int width = LANES; width > 1; width /= 2)
        v = add_pairs(v, v);
    return v[0];
}

INLINE void sum_lanes_of_four(const vec *v, double *sums)
{
#if LANES == 2
    store(sums, add_pairs(v[0], v[1]));
    store(sums + 2, add_pairs(v[2], v[3]));
#else
    vec all = add_pairs(add_pairs(v[0], v[1]), add_pairs(v[2], v[3]));
    if (LANES == 8)
        all = add_pairs(all, all);
    memcpy(sums, &all, 4 * sizeof(double));
#endif
}

INLINE void transpose(vec *v)
{
#if LANES == 4
    const vec a = SHUFFLE(vec_mask, v[0], v[1], 0, 4, 2, 6);
    const vec b = SHUFFLE(vec_mask, v[0], v[1], 1, 5, 3, 7);
    const vec c = SHUFFLE(vec_mask, v[2], v[3], 0, 4, 2, 6);
    const vec d = SHUFFLE(vec_mask, v[2], v[3], 1, 5, 3, 7);
    v[0] = SHUFFLE(vec_mask, a, c, 0, 1, 4, 5);
    v[1] = SHUFFLE(vec_mask, b, d, 0, 1, 4, 5);
    v[2] = SHUFFLE(vec_mask, a, c, 2, 3, 6, 7);
    v[3] = SHUFFLE(vec_mask, b, d, 2, 3, 6, 7);
#else
    UNROLL for (int width = LANES; width > 1; width /= 2) {
        vec next[LANES];
        UNROLL for (int i = 0; i < LANES / 2; i++) {
            next[i] = SHUFFLE(vec_mask, v[2 * i], v[2 * i + 1], EVEN_LANES);
            next[LANES / 2 + i] = SHUFFLE(vec_mask, v[2 * i], v[2 * i + 1], ODD_LANES);
        }
        UNROLL for (int i = 0; i < LANES; i++)
            v[i] = next[i];
    }
#endif
}

/* Subtracting zero changes nothing, not even its sign, and so costs nothing. */
INLINE vec splat(double value) { return value - (vec){0}; }

INLINE vec magnitude(vec v) { return (vec)((vec_mask)v & INT64_MAX); }

/* Marks the first so many lanes. */
INLINE vec_mask first_lanes(const int count)
{
    vec_mask lanes;
    UNROLL for (int lane = 0; lane < LANES; lane++)
        lanes[lane] = lane;
    return lanes < count;
}

INLINE vec blend(vec_mask take_first, vec first, vec second)
{
    return (vec)(((vec_mask)first & take_first) | ((vec_mask)second & ~take_first));
}

/* For a multiple of LANES entries. */
INLINE double dot(const double *a, const double *b, int64_t count)
{
    vec sums[4] = {{0}};
    int64_t i = 0;
    for (; i + 4 * LANES <= count; i += 4 * LANES)
        UNROLL for (int v = 0; v < 4; v++)
            sums[v] += load(a + i + v * LANES) * load(b + i + v * LANES);
    for (; i < count; i += LANES)
        sums[0] += load(a + i) * load(b + i);
    return sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

INLINE int all_finite(const double *values, int64_t count)
{
    vec_mask finite = ~(vec_mask){0};
    int64_t i = 0;
    for (; i + LANES <= count; i += LANES)
        finite &= (vec_mask)(load(values + i) * 0.0 == 0.0);
    int64_t all = -1;
    UNROLL for (int lane = 0; lane < LANES; lane++)
        all &= finite[lane];
    for (; i < count; i++)
        all &= -(values[i] * 0.0 == 0.0);
    return all != 0;
}

/* Takes an integer, as the address may lie outside the array. */
INLINE void prefetch(uintptr_t address) { __builtin_prefetch((const void *)address, 0, 2); }
INLINE void prefetch_to_l1(uintptr_t address) { __builtin_prefetch((const void *)address, 0, 3); }

#endif
