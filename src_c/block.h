/* Reading a block's entries, weights and targets. */
#ifndef SPCG_BLOCK_H
#define SPCG_BLOCK_H

#include <math.h>

#include "kernels.h"
#include "simd.h"

/* Calls an INLINE function with two more arguments, as constants: one copy for each case. */
#define SPECIALISE(function, first, second, ...)                                     \
    ((first) ? ((second) ? function(__VA_ARGS__, 1, 1) : function(__VA_ARGS__, 1, 0)) \
             : ((second) ? function(__VA_ARGS__, 0, 1) : function(__VA_ARGS__, 0, 0)))

INLINE int64_t item_bytes(int single) { return single ? 4 : 8; }

INLINE const char *address_of(const spcg_matrix *m, int64_t row, int64_t col)
{
    return (const char *)m->data +
           (row * m->row_stride + col * m->col_stride) * item_bytes(m->single);
}

INLINE double entry(const spcg_matrix *m, int64_t row, int64_t col)
{
    return value_at(m->data, row * m->row_stride + col * m->col_stride, m->single);
}

INLINE double shift_of(const spcg_block *block, int64_t col)
{
    return block->x_shift ? block->x_shift[col] : 0.0;
}

/* out = m[row : row + count, col] - shift, while prefetching as much from `next`. */
INLINE void read_column(const spcg_matrix *m, int64_t row, int64_t col, int64_t count,
                        double shift, double *restrict out, uintptr_t next)
{
    const char *from = address_of(m, row, col);
    const int64_t stride = m->row_stride;
    int64_t i = 0;
    if (m->single) {
        for (; stride == 1 && i + LANES <= count; i += LANES) {
            prefetch(next + 4 * (uintptr_t)i);
            store(out + i, load_at(from, i, 1) - shift);
        }
        for (; i < count; i++)
            out[i] = value_at(from, i * stride, 1) - shift;
    } else {
        for (; stride == 1 && i + LANES <= count; i += LANES) {
            prefetch(next + 8 * (uintptr_t)i);
            store(out + i, load_at(from, i, 0) - shift);
        }
        for (; i < count; i++)
            out[i] = value_at(from, i * stride, 0) - shift;
    }
}

/* The address of the run of `count` rows that follows the one at `row`. */
INLINE uintptr_t following_run(const spcg_matrix *m, int64_t row, int64_t col, int64_t count)
{
    return (uintptr_t)address_of(m, row, col) + (uintptr_t)(count * item_bytes(m->single));
}

/* The run that is read four columns after the one at `row` and `col`. */
INLINE uintptr_t column_ahead(const spcg_matrix *x, int64_t row, int64_t col, int64_t count)
{
    return col + 4 < x->cols ? (uintptr_t)address_of(x, row, col + 4)
                             : following_run(x, row, col % 4, count);
}

/* Declares where four columns start at `row`, what to prefetch meanwhile, and their shifts. */
#define FOUR_COLUMNS(from, ahead, shift, block, row, col, count)      \
    const char *from[4];                                              \
    uintptr_t ahead[4];                                               \
    double shift[4];                                                  \
    UNROLL for (int c = 0; c < 4; c++) {                              \
        from[c] = address_of(&(block)->x, row, (col) + c);            \
        ahead[c] = column_ahead(&(block)->x, row, (col) + c, count);  \
        shift[c] = shift_of(block, (col) + c);                        \
    }

/* Of [A B]. */
INLINE int64_t width_of(const spcg_block *block)
{
    return block->intercept + block->x.cols + block->y.cols;
}

/* The columns that are stored in full: none of a CSR matrix, and the numbers of a table. */
INLINE int64_t dense_count(const spcg_block *block)
{
    return block->indptr ? 0 : block->table.columns ? block->table.numbers : block->x.cols;
}

/* Which column of x the dense column j is. */
INLINE int64_t place_of(const spcg_block *block, int64_t j)
{
    return block->table.columns ? block->table.columns[j].place : j;
}

/* out = `count` rows of the dense column j, shifted. */
INLINE void read_feature(const spcg_block *block, int64_t row, int64_t j, int64_t count,
                         double *out)
{
    const double shift = shift_of(block, place_of(block, j));
    if (block->table.columns)
        KERNEL(read_number)(block->table.columns + j, block->table.offset + row, count, shift, out);
    else
        read_column(&block->x, row, j, count, shift, out, column_ahead(&block->x, row, j, count));
}

INLINE int64_t type_bits(spcg_type type)
{
    static const uint8_t bits[] = {64, 32, 8, 16, 32, 64, 8, 16, 32, 64, 1};
    return bits[type];
}

INLINE int row_has_nan(const spcg_matrix *x, int64_t row)
{
    int64_t j = 0;
    while (j < x->cols && !isnan(entry(x, row, j)))
        j++;
    return j < x->cols;
}

/* Whether each row of x can be loaded as vectors. */
INLINE int has_contiguous_rows(const spcg_block *block)
{
    const int is_array = !block->indptr && !block->table.columns;
    return is_array && block->x.col_stride == 1 && block->x.cols >= LANES;
}

/* Whether some rows may have no weight. */
INLINE int drops_rows(const spcg_block *block) { return block->w.data || block->omit; }

/* Leaves out y_scale, which callers fold into their next loop. */
INLINE void read_target(const spcg_block *block, int64_t row, int64_t target, int64_t count,
                        double *out)
{
    read_column(&block->y, row, target, count, block->y_shift ? block->y_shift[target] : 0.0, out,
                following_run(&block->y, row, target, count));
}

#endif
