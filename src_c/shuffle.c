/* The two copies of the SRHT: into the transform, and the row sample out of it. */
#include <math.h>

#include "block.h"
#include "kernels.h"
#include "random.h"

enum { ROWS_AHEAD = 4 };

INLINE void prefetch_row(const double *row, int64_t cols)
{
    for (int64_t j = 0; j < cols; j += CACHE_LINE / 8)
        prefetch((uintptr_t)(row + j));
}

void KERNEL(scatter)(const spcg_block *block, uint64_t key, int bits, double *out)
{
    const spcg_matrix *x = &block->x;
    const int64_t cols = block->intercept + x->cols + block->y.cols;
    const uint64_t place_key = random_bits(key, 0), sign_key = random_bits(key, 1);
    for (int64_t i = 0; i < x->rows; i++) {
        const int64_t row = block->first_row + i;
        if (i + ROWS_AHEAD < x->rows)
            prefetch_row(out + cols * random_place(place_key, bits, row + ROWS_AHEAD), cols);
        double *restrict to = out + cols * random_place(place_key, bits, row);
        double factor = random_bits(sign_key, (uint64_t)row) >> 63 ? -1.0 : 1.0;
        if (block->w.data)
            factor *= sqrt(entry(&block->w, i, 0));
        if (block->intercept)
            *to++ = factor;
        int64_t j = 0;
        for (; x->col_stride == 1 && j + LANES <= x->cols; j += LANES) {
            const vec value = load_at(address_of(x, i, 0), j, x->single);
            store(to + j, (block->x_shift ? value - load(block->x_shift + j) : value) * factor);
        }
        for (; j < x->cols; j++)
            to[j] = (entry(x, i, j) - shift_of(block, j)) * factor;
        for (int64_t k = 0; k < block->y.cols; k++)
            to[j + k] = (entry(&block->y, i, k) - block->y_shift[k]) * block->y_scale[k] * factor;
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
