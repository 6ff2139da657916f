/* Vectors of doubles, as wide as the instruction set being compiled for. */
#ifndef SPCG_SIMD_H
#define SPCG_SIMD_H

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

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
#define CACHE_LINE 64

/* Forced, so that a flag passed as a constant costs nothing inside a loop. */
#define INLINE static inline __attribute__((always_inline))

#define UNROLL _Pragma("GCC unroll 16")

#if defined(__clang__)
#define SHUFFLE(mask_type, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(mask_type, a, b, ...) __builtin_shuffle(a, b, (mask_type){__VA_ARGS__})
#endif

typedef double vec __attribute__((vector_size(VECTOR_BYTES)));
typedef int64_t vec_mask __attribute__((vector_size(VECTOR_BYTES)));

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

/* Takes an integer, as the address may lie outside the array. */
INLINE void prefetch(uintptr_t address) { __builtin_prefetch((const void *)address, 0, 2); }

INLINE void *allocate(int64_t bytes)
{
    return aligned_alloc(CACHE_LINE, (size_t)round_up(max64(bytes, 1), CACHE_LINE));
}

#endif
