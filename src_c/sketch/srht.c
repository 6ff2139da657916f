/* The two copies of the SRHT: into the transform, and the row sample out of it. */
#include "kernels.h"
#include "random.h"

enum { ROWS_AHEAD = 4 };

INLINE void prefetch_row(const double *row, int64_t cols)
{
    for (int64_t j = 0; j < cols; j += CACHE_LINE / 8)
        prefetch((uintptr_t)(row + j));
}

void KERNEL(scatter)(const double *source, int64_t rows, int64_t cols, int64_t first_row,
                     uint64_t key, int bits, double *out)
{
    const uint64_t place_key = random_bits(key, 0), sign_key = random_bits(key, 1);
    for (int64_t i = 0; i < rows; i++) {
        const int64_t row = first_row + i;
        if (i + ROWS_AHEAD < rows)
            prefetch_row(out + cols * random_place(place_key, bits, row + ROWS_AHEAD), cols);
        double *restrict to = out + cols * random_place(place_key, bits, row);
        const double sign = random_bits(sign_key, (uint64_t)row) >> 63 ? -1.0 : 1.0;
        for (int64_t j = 0; j < cols; j++)
            to[j] = source[i * cols + j] * sign;
    }
}

void KERNEL(gather)(const double *source, int64_t cols, uint64_t key, int bits, double scale,
                    int64_t begin, int64_t end, double *out)
{
    for (int64_t i = begin; i < end; i++) {
        if (i + ROWS_AHEAD < end)
            prefetch_row(source + cols * random_place(key, bits, i + ROWS_AHEAD), cols);
        const double *from = source + cols * random_place(key, bits, i);
        for (int64_t j = 0; j < cols; j++)
            out[i * cols + j] = from[j] * scale;
    }
}
