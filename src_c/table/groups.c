/* Rows of any storage by group: their sums, and what is left of them beside a group's mean. */
#include "csr.h"

enum {
    BATCH = 128,
    TERMS = 8,        /* of a row that are added together, as sorted groups would stall one alone */
    SETTLE_ROWS = 32, /* a longer sum of equal terms would lose digits */
    STRIPES = 16,     /* of groups, for each part, which evens out the parts' work */
};

/* Some rows of a batch. Each is to be multiplied, and added to a dense row. */
typedef struct {
    int64_t count;
    int32_t number[BATCH]; /* within the batch */
    double multiplier[BATCH];
    double *destination[BATCH];
} row_list;

/* An entry of each row in a batch: a number, a target, a dummy, or the intercept's 1. */
typedef struct {
    double values[BATCH];
    int32_t columns[BATCH]; /* of [A B] */
} term;

INLINE int has_contiguous_rows(const spcg_block *block)
{
    return !block->indptr && !block->table.columns && block->x.col_stride == 1;
}

INLINE void prefetch_row(const double *row, int64_t width)
{
    for (int64_t j = 0; j < min64(width, 32); j += CACHE_LINE / 8)
        prefetch((uintptr_t)(row + j));
    prefetch((uintptr_t)(row + width - 1));
}

INLINE void set_column(term *out, int64_t column)
{
    for (int64_t i = 0; i < BATCH; i++)
        out->columns[i] = (int32_t)column;
}

static int read_dummies(const spcg_block *block, int64_t row, int64_t factor, int64_t count,
                        term *out)
{
    const int32_t cols = (int32_t)block->x.cols;
    if (!KERNEL(read_codes)(block, row, factor, count, out->columns))
        return 0;
    for (int64_t i = 0; i < count; i++) {
        const int32_t place = out->columns[i];
        out->values[i] = place < cols ? 1.0 : place == cols ? 0.0 : NAN;
        out->columns[i] = block->intercept + (place < cols ? place : 0);
    }
    return 1;
}

/* The terms are numbered: the targets, the intercept, the factors, and then the numbers. */
static int read_term(const spcg_block *block, int64_t row, int64_t count, int64_t number, term *out)
{
    const int64_t factor = number - block->y.cols - block->intercept;
    const int64_t dense = factor - block->table.factors;
    if (number < block->y.cols) {
        read_target(block, row, number, count, out->values);
        for (int64_t i = 0; i < count; i++)
            out->values[i] *= block->y_scale[number];
        set_column(out, block->intercept + block->x.cols + number);
    } else if (factor < 0) {
        for (int64_t i = 0; i < count; i++)
            out->values[i] = 1.0;
        set_column(out, 0);
    } else if (dense < 0) {
        return read_dummies(block, row, factor, count, out);
    } else {
        read_feature(block, row, dense, count, out->values);
        set_column(out, block->intercept + place_of(block, dense));
    }
    return 1;
}

static void add_terms(const row_list *rows, const term *terms, int64_t count)
{
    for (int64_t r = 0; r < rows->count; r++) {
        const int32_t i = rows->number[r];
        const double multiplier = rows->multiplier[r];
        double *to = rows->destination[r];
        UNROLL for (int t = 0; t < TERMS; t++)
            if (t < count)
                to[terms[t].columns[i]] += multiplier * terms[t].values[i];
    }
}

INLINE void add_contiguous(const spcg_block *block, int64_t row, const row_list *rows, int single,
                           int shifted)
{
    const int64_t cols = block->x.cols;
    const double *shift = block->x_shift;
    for (int64_t r = 0; r < rows->count; r++) {
        const char *from = address_of(&block->x, row + rows->number[r], 0);
        const double multiplier = rows->multiplier[r];
        double *to = rows->destination[r] + block->intercept;
        int64_t j = 0;
        for (; j + LANES <= cols; j += LANES) {
            const vec value = load_at(from, j, single);
            store(to + j, load(to + j) + multiplier * (shifted ? value - load(shift + j) : value));
        }
        for (; j < cols; j++)
            to[j] += multiplier * (value_at(from, j, single) - (shifted ? shift[j] : 0.0));
    }
}

static int add_sparse(const spcg_block *block, csr_reader *csr, int64_t row, const row_list *rows)
{
    const int single = block->x.single, wide = block->wide_indices;
    for (int64_t r = 0; r < rows->count; r++) {
        if (!csr_seek(csr, row + rows->number[r], single, wide))
            return 0;
        csr_add(csr, rows->multiplier[r], rows->destination[r] + block->intercept, 1, single, wide);
    }
    return 1;
}

/* Returns 0 if an index or a code is corrupt. */
static int add_rows(const spcg_block *block, csr_reader *csr, int64_t row, int64_t count,
                    const row_list *rows)
{
    const int64_t numbers = has_contiguous_rows(block) ? 0 : dense_count(block);
    const int64_t total = block->y.cols + block->intercept + block->table.factors + numbers;
    term terms[TERMS];
    for (int64_t first = 0; first < total; first += TERMS) {
        const int64_t taken = min64(TERMS, total - first);
        for (int64_t t = 0; t < taken; t++)
            if (!read_term(block, row, count, first + t, terms + t))
                return 0;
        add_terms(rows, terms, taken);
    }
    if (has_contiguous_rows(block))
        SPECIALISE(add_contiguous, block->x.single, block->x_shift, block, row, rows);
    return !block->indptr || add_sparse(block, csr, row, rows);
}

/* Moves a group's sums to `settled`. What that rounds off stays behind (Knuth's two-sum). */
static void settle(double *restrict recent, double *restrict settled, int64_t width)
{
    for (int64_t j = 0; j < width; j++) {
        const double sum = settled[j] + recent[j];
        const double added = sum - settled[j];
        recent[j] = (settled[j] - (sum - added)) + (recent[j] - added);
        settled[j] = sum;
    }
}

static void count_rows(const spcg_group_sums *sums, const int32_t *groups, const row_list *rows,
                       int64_t width)
{
    for (int64_t r = 0; r < rows->count; r++) {
        const int64_t group = groups[rows->number[r]];
        if (++sums->counts[group] <= SETTLE_ROWS)
            continue;
        sums->counts[group] = 1;
        if (sums->settled)
            settle(rows->destination[r], sums->settled + group * width, width);
    }
}

/* A part owns every so many stripes of 2^bits groups. */
typedef struct {
    int bits;
    int64_t part, parts;
} ownership;

static int sum_batch(const spcg_block *block, csr_reader *csr, int64_t row, spcg_groups groups,
                     const spcg_group_sums *sums, ownership owner)
{
    const int64_t count = min64(BATCH, block->x.rows - row), width = width_of(block);
    const int32_t *group_of = groups.of_row + row;
    row_list rows;
    int64_t owned = 0;
    for (int32_t i = 0; i < count; i++) {
        const int is_owned = (group_of[i] >> owner.bits & (owner.parts - 1)) == owner.part;
        rows.number[owned] = i;
        owned += is_owned & ((uint32_t)group_of[i] < groups.count);
    }
    if (!owned)
        return 1;

    double w[BATCH];
    if (KERNEL(screen)(block, row, count, w) < 0)
        return 0;
    rows.count = 0;
    for (int64_t r = 0; r < owned; r++) {
        const int32_t i = rows.number[r];
        const double multiplier = sums->multipliers ? sums->multipliers[row + i] : 1.0;
        double *to = sums->recent + group_of[i] * width;
        prefetch_row(to, width);
        rows.number[rows.count] = i;
        rows.multiplier[rows.count] = w[i] * sums->scale * multiplier;
        rows.destination[rows.count] = to;
        rows.count += w[i] != 0.0;
    }
    if (!add_rows(block, csr, row, count, &rows))
        return 0;
    count_rows(sums, group_of, &rows, width);
    return 1;
}

spcg_status KERNEL(sum_by_group)(const spcg_block *block, spcg_groups groups,
                                 const spcg_group_sums *sums, int64_t part, int64_t parts)
{
    ownership owner = {0, part, parts};
    while (groups.count >> owner.bits > 2 * STRIPES * parts)
        owner.bits++;
    csr_reader csr;
    spcg_status status = csr_open(&csr, block) ? SPCG_OK : SPCG_NO_MEMORY;
    for (int64_t row = 0; status == SPCG_OK && row < block->x.rows; row += BATCH)
        if (!sum_batch(block, &csr, row, groups, sums, owner))
            status = SPCG_BAD_INDEX;
    csr_close(&csr);
    return status;
}

INLINE void negate(const double *restrict from, double *restrict to, int64_t width)
{
    int64_t j = 0;
    for (; j + LANES <= width; j += LANES)
        store(to + j, -load(from + j));
    for (; j < width; j++)
        to[j] = -from[j];
}

static int subtract_batch(const spcg_block *block, csr_reader *csr, int64_t row,
                          spcg_groups groups, const double *means, double *out, double *w)
{
    enum { AHEAD = 16 };
    const int64_t count = min64(BATCH, block->x.rows - row), width = width_of(block);
    const uint32_t *group_of = (const uint32_t *)groups.of_row + row;
    if (KERNEL(screen)(block, row, count, w) < 0)
        return 0;
    row_list rows;
    rows.count = 0;
    for (int32_t i = 0; i < count; i++) {
        double *to = out + i * width;
        if (row + i + AHEAD < block->x.rows && group_of[i + AHEAD] < groups.count)
            prefetch_row(means + group_of[i + AHEAD] * width, width);
        if (w[i] == 0.0 || group_of[i] >= groups.count) {
            memset(to, 0, 8 * (size_t)width);
            continue;
        }
        negate(means + group_of[i] * width, to, width);
        rows.number[rows.count] = i;
        rows.multiplier[rows.count] = 1.0;
        rows.destination[rows.count++] = to;
    }
    return add_rows(block, csr, row, count, &rows);
}

spcg_status KERNEL(subtract_by_group)(const spcg_block *block, spcg_groups groups,
                                      const double *means, double *out, double *weights)
{
    const int64_t width = width_of(block);
    csr_reader csr;
    spcg_status status = csr_open(&csr, block) ? SPCG_OK : SPCG_NO_MEMORY;
    for (int64_t row = 0; status == SPCG_OK && row < block->x.rows; row += BATCH)
        if (!subtract_batch(block, &csr, row, groups, means, out + row * width, weights + row))
            status = SPCG_BAD_INDEX;
    csr_close(&csr);
    return status;
}

int KERNEL(is_nested)(spcg_groups inner, const int32_t *outer, const double *weights, int64_t rows,
                      int32_t *outer_of)
{
    for (int64_t i = 0; i < rows; i++) {
        const uint32_t group = (uint32_t)inner.of_row[i];
        if (group >= inner.count || weights[i] == 0.0)
            continue;
        const int32_t known = outer_of[group];
        if ((known >= 0) & (known != outer[i]))
            return 0;
        outer_of[group] = outer[i];
    }
    return 1;
}
