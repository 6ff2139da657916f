/* Counter-based randomness: a function of a key and a row number, so nothing is stored. */
#ifndef SPCG_RANDOM_H
#define SPCG_RANDOM_H

#include "simd.h"

/* Output number `counter` of the SplitMix64 generator seeded with `key`. */
INLINE uint64_t random_bits(uint64_t key, uint64_t counter)
{
    uint64_t z = key + (counter + 1) * 0x9e3779b97f4a7c15u;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9u;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebu;
    return z ^ (z >> 31);
}

INLINE int64_t random_below(uint64_t key, int64_t counter, int64_t bound)
{
    return (int64_t)(random_bits(key, (uint64_t)counter) % (uint64_t)bound);
}

/* A random permutation of [0, 2^bits): a Feistel network, whose halves take turns. */
INLINE int64_t random_place(uint64_t key, int bits, int64_t index)
{
    const int low_bits = bits / 2;
    const uint64_t low_mask = ((uint64_t)1 << low_bits) - 1;
    const uint64_t high_mask = ((uint64_t)1 << (bits - low_bits)) - 1;
    uint64_t low = (uint64_t)index & low_mask, high = (uint64_t)index >> low_bits;
    for (uint64_t round = 0; round < 6; round += 2) {
        high ^= random_bits(key, 8 * low + round) & high_mask;
        low ^= random_bits(key, 8 * high + round + 1) & low_mask;
    }
    return (int64_t)(high << low_bits | low);
}

/* The inverse of random_place. */
INLINE int64_t random_source(uint64_t key, int bits, int64_t place)
{
    const int low_bits = bits / 2;
    const uint64_t low_mask = ((uint64_t)1 << low_bits) - 1;
    const uint64_t high_mask = ((uint64_t)1 << (bits - low_bits)) - 1;
    uint64_t low = (uint64_t)place & low_mask, high = (uint64_t)place >> low_bits;
    for (uint64_t round = 6; round > 0; round -= 2) {
        low ^= random_bits(key, 8 * high + round - 1) & low_mask;
        high ^= random_bits(key, 8 * low + round - 2) & high_mask;
    }
    return (int64_t)(high << low_bits | low);
}

#endif
