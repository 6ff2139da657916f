/* One row of a CSR block at a time. Entries may be unsorted or repeated; indices are checked.
 *
 * A shifted column is dense in effect. Its entries are summed in `cells` and then shifted,
 * which keeps the subtraction as exact as in a dense block. */
#ifndef SPCG_CSR_H
#define SPCG_CSR_H

#include "block.h"

enum { CHECKED_AHEAD = 512 }; /* entries, so that short rows share a loop */

typedef struct {
    const void *values, *indptr, *indices;
    const double *shift;
    int64_t cols, stored;
    int64_t shifted_count, *shifted;
    double *cells;
    int64_t begin, end; /* the current row's entries */
    int64_t rows, first_sound, end_sound; /* the last two bound the entries last checked */
} csr_reader;

INLINE void csr_close(csr_reader *reader)
{
    release(reader->shifted);
    release(reader->cells);
}

/* A reader that ignores the shifts, and need not be closed. */
INLINE csr_reader csr_unshifted(const spcg_block *block)
{
    return (csr_reader){.values = block->x.data, .indptr = block->indptr,
                        .indices = block->indices, .shift = block->x_shift,
                        .cols = block->x.cols, .stored = block->stored, .rows = block->x.rows};
}

/* Returns 0 when out of memory. Close the reader in either case. */
INLINE int csr_open(csr_reader *reader, const spcg_block *block)
{
    *reader = csr_unshifted(block);
    if (!block->indptr || !block->x_shift)
        return 1;
    reader->shifted = allocate(8 * reader->cols);
    reader->cells = allocate(8 * reader->cols);
    if (!reader->shifted || !reader->cells)
        return 0;
    for (int64_t j = 0; j < reader->cols; j++)
        if (reader->shift[j] != 0.0)
            reader->shifted[reader->shifted_count++] = j;
    return 1;
}

INLINE int64_t index_at(const void *indices, int64_t at, int wide)
{
    return wide ? ((const int64_t *)indices)[at] : ((const int32_t *)indices)[at];
}

INLINE int csr_is_shifted(const csr_reader *reader, int64_t col)
{
    return reader->shifted_count && reader->shift[col] != 0.0;
}

/* Of the entries [begin, end), which must be stored. It has no branch, and so is vectorised. */
INLINE int csr_has_sound_indices(const csr_reader *reader, int64_t begin, int64_t end, int wide)
{
    const uint32_t narrow_cols = (uint32_t)min64(reader->cols, INT32_MAX);
    int is_beyond = 0;
    for (int64_t at = begin; wide && at < end; at++)
        is_beyond |= ((const uint64_t *)reader->indices)[at] >= (uint64_t)reader->cols;
    for (int64_t at = begin; !wide && at < end; at++)
        is_beyond |= ((const uint32_t *)reader->indices)[at] >= narrow_cols;
    return !is_beyond;
}

/* Moves to `row`. Returns 0 if one of its indices, or of a later row's, is out of range. */
INLINE int csr_seek(csr_reader *reader, int64_t row, int single, int wide)
{
    reader->begin = index_at(reader->indptr, row, wide);
    reader->end = index_at(reader->indptr, row + 1, wide);
    if (reader->begin < 0 || reader->end < reader->begin || reader->end > reader->stored)
        return 0;
    if (reader->begin < reader->first_sound || reader->end > reader->end_sound) {
        const int64_t last = min64(index_at(reader->indptr, reader->rows, wide), reader->stored);
        reader->first_sound = reader->begin;
        reader->end_sound = max64(reader->end, min64(reader->begin + CHECKED_AHEAD, last));
        if (!csr_has_sound_indices(reader, reader->begin, reader->end_sound, wide))
            return 0;
    }
    if (!reader->shifted_count)
        return 1;
    for (int64_t s = 0; s < reader->shifted_count; s++)
        reader->cells[reader->shifted[s]] = 0.0;
    for (int64_t at = reader->begin; at < reader->end; at++) {
        const int64_t col = index_at(reader->indices, at, wide);
        if (csr_is_shifted(reader, col))
            reader->cells[col] += value_at(reader->values, at, single);
    }
    for (int64_t s = 0; s < reader->shifted_count; s++)
        reader->cells[reader->shifted[s]] -= reader->shift[reader->shifted[s]];
    return 1;
}

INLINE double csr_dot(const csr_reader *reader, const double *v, int single, int wide)
{
    double sums[4] = {0}; /* or each addition would wait for the last */
    int64_t at = reader->begin;
    for (; !reader->shifted_count && at + 4 <= reader->end; at += 4) {
        const uintptr_t ahead = (uintptr_t)at + 2 * CHECKED_AHEAD;
        prefetch((uintptr_t)reader->values + ahead * (single ? 4 : 8));
        prefetch((uintptr_t)reader->indices + ahead * (wide ? 8 : 4));
        UNROLL for (int i = 0; i < 4; i++) {
            const int64_t col = index_at(reader->indices, at + i, wide);
            sums[i] += value_at(reader->values, at + i, single) * v[col];
        }
    }
    double sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    for (; at < reader->end; at++) {
        const int64_t col = index_at(reader->indices, at, wide);
        if (!csr_is_shifted(reader, col))
            sum += value_at(reader->values, at, single) * v[col];
    }
    for (int64_t s = 0; s < reader->shifted_count; s++)
        sum += reader->cells[reader->shifted[s]] * v[reader->shifted[s]];
    return sum;
}

INLINE int csr_has_nan(const csr_reader *reader, int single)
{
    int found = 0;
    for (int64_t at = reader->begin; at < reader->end; at++)
        found |= isnan(value_at(reader->values, at, single)) != 0;
    return found;
}

/* out += scale * row */
INLINE void csr_add(const csr_reader *reader, double scale, double *restrict out,
                    int64_t stride, int single, int wide)
{
    int64_t at = reader->begin;
    for (; !reader->shifted_count && at + 4 <= reader->end; at += 4)
        UNROLL for (int i = 0; i < 4; i++) {
            const int64_t col = index_at(reader->indices, at + i, wide);
            out[col * stride] += scale * value_at(reader->values, at + i, single);
        }
    for (; at < reader->end; at++) {
        const int64_t col = index_at(reader->indices, at, wide);
        if (!csr_is_shifted(reader, col))
            out[col * stride] += scale * value_at(reader->values, at, single);
    }
    for (int64_t s = 0; s < reader->shifted_count; s++)
        out[reader->shifted[s] * stride] += scale * reader->cells[reader->shifted[s]];
}

#endif
