/* Reads a table's columns in place: numbers of any type, and the codes of factors. */
#include "block.h"

INLINE int bit_at(const uint8_t *bits, int64_t at) { return bits[at >> 3] >> (at & 7) & 1; }

/* Runs the statement for each missing row i. Nulls are rare, so whole bytes are skipped. */
#define FOR_EACH_MISSING(column, row, count, statement)                   \
    for (int64_t i = 0; (column)->valid && i < (count); i++) {            \
        const int64_t bit = (column)->first_bit + (row) + i;              \
        if ((column)->valid[bit >> 3] == 0xff)                            \
            i += 7 - (bit & 7);                                           \
        else if (!bit_at((column)->valid, bit))                           \
            statement;                                                    \
    }                                                                     \
    for (int64_t i = 0; (column)->missing && i < (count); i++) {          \
        uint64_t eight = 1;                                               \
        if (i + 8 <= (count))                                             \
            memcpy(&eight, (column)->missing + (row) + i, 8);             \
        if (!eight)                                                       \
            i += 7;                                                       \
        else if ((column)->missing[(row) + i])                            \
            statement;                                                    \
    }

#define FOR_INTEGER_TYPES(CASE)                                                     \
    CASE(SPCG_INT8, int8_t) CASE(SPCG_INT16, int16_t) CASE(SPCG_INT32, int32_t)     \
    CASE(SPCG_INT64, int64_t) CASE(SPCG_UINT8, uint8_t) CASE(SPCG_UINT16, uint16_t) \
    CASE(SPCG_UINT32, uint32_t) CASE(SPCG_UINT64, uint64_t)

/* AVX2 cannot convert 64-bit integers. Each half goes into the mantissa of a power of two, and
 * those powers are taken off again, which rounds once. */
INLINE vec from_int64(const int64_t *from)
{
    vec_bits v;
    memcpy(&v, from, sizeof v);
    const vec high = (vec)(v >> 32 ^ 0x4530000080000000u);
    const vec low = (vec)((v & 0xffffffffu) | 0x4330000000000000u);
    return (high - (0x1p84 + 0x1p63 + 0x1p52)) + low;
}

/* out = `count` entries of the column, less `shift`. */
void KERNEL(read_number)(const spcg_column *column, int64_t row, int64_t count, double shift,
                         double *restrict out)
{
    const int64_t stride = column->stride;
    int64_t done = 0;
    if (column->type == SPCG_INT64 && stride == 1)
        for (const int64_t *from = (const int64_t *)column->data + row; done + LANES <= count;
             done += LANES) {
            prefetch((uintptr_t)(from + done) + 8 * (uintptr_t)count);
            store(out + done, from_int64(from + done) - shift);
        }
    switch (column->type) {
#define CONVERT(code, type)                                           \
    case code: {                                                      \
        const type *from = (const type *)column->data + row * stride; \
        for (int64_t i = done; i < count; i++)                        \
            out[i] = (double)from[i * stride] - shift;                \
        break;                                                        \
    }
        FOR_INTEGER_TYPES(CONVERT)
    case SPCG_BITS:
        for (int64_t i = 0; i < count; i++)
            out[i] = bit_at(column->data, column->first_bit + row + i) - shift;
        break;
    default: {
        const spcg_matrix m = {column->data, 0, 1, stride, 0, column->type == SPCG_FLOAT32};
        read_column(&m, row, 0, count, shift, out, following_run(&m, row, 0, count));
    }
    }
    FOR_EACH_MISSING(column, row, count, out[i] = NAN)
}

/* Codes that need no lookup: from 1 on, each has the place of the one before it, plus 0 or 1. */
#define COUNT_UP(code, type)                                                   \
    case code:                                                                 \
        for (int64_t i = 0; i < count; i++) {                                  \
            const type value = ((const type *)column->data)[row + i];          \
            const int32_t narrow = (int32_t)value;                             \
            const uint32_t at = (uint32_t)narrow + 1;                          \
            const int32_t counted = (int32_t)(origin + (at & step_mask));      \
            const int32_t place = at > 1 ? counted : at ? of_zero : of_none;   \
            out[i] = at <= levels && (type)narrow == value ? place : SPCG_CORRUPT; \
        }                                                                      \
        return 1;

static int count_up(const spcg_column *column, int64_t row, int64_t count, int32_t *restrict out)
{
    const int32_t of_none = column->places[0], of_zero = column->places[1];
    const uint32_t levels = (uint32_t)column->levels;
    const uint32_t step_mask = column->places[levels] > column->places[2] ? UINT32_MAX : 0;
    const uint32_t origin = (uint32_t)column->places[2] - (2 & step_mask);
    switch (column->type) {
        FOR_INTEGER_TYPES(COUNT_UP)
    default:
        return 0;
    }
}

#define LOOK_UP(code, type)                                                      \
    case code:                                                                   \
        for (int64_t i = 0; i < count; i++) {                                    \
            const type value = ((const type *)column->data)[(row + i) * stride]; \
            const uint64_t at = (uint64_t)value + 1;                             \
            out[i] = at <= levels ? places[at] : SPCG_CORRUPT;                   \
        }                                                                        \
        return 1;

static int look_up(const spcg_column *column, int64_t row, int64_t count, int32_t *restrict out)
{
    const int32_t *places = column->places;
    const int64_t stride = column->stride;
    const uint64_t levels = (uint64_t)column->levels;
    switch (column->type) {
        FOR_INTEGER_TYPES(LOOK_UP)
    default:
        return 0;
    }
}

int KERNEL(read_codes)(const spcg_block *block, int64_t row, int64_t factor, int64_t count,
                       int32_t *restrict out)
{
    const spcg_column *column = block->table.columns + block->table.numbers + factor;
    const int32_t cols = (int32_t)block->x.cols;
    row += block->table.offset;
    const int is_counted = column->is_regular && column->stride == 1;
    if (!(is_counted ? count_up(column, row, count, out) : look_up(column, row, count, out)))
        return 0;
    FOR_EACH_MISSING(column, row, count, out[i] = SPCG_MISSING)
    int corrupt = 0;
    for (int64_t i = 0; i < count; i++) {
        corrupt |= out[i] == SPCG_CORRUPT;
        out[i] = out[i] < 0 ? cols - 1 - out[i] : out[i];
    }
    return !corrupt;
}
