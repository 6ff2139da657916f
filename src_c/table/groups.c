/* Rows of any storage by group: their sums, and what is left of them beside a group's mean. */
#include "csr.h"

enum {
    BATCH = 128,
    NUMBERS = 6, /* of a row that are added together, as sorted groups would stall one alone */
    DUMMIES = 2, /* likewise */
    SETTLE_ROWS = 32, /* a longer sum of equal terms would lose digits */
    AHEAD = 16,       /* rows, whose groups are being fetched */
};

/* The rows of a batch. Each is multiplied, and added to a dense row of [A B] if there is one. */
typedef struct {
    int64_t count;
    double multiplier[BATCH];
    double *destination[BATCH + AHEAD];
} batch;

/* Some entries of each row in a batch, and their columns in [A B]. */
typedef struct {
    int64_t numbers, dummies;
    double values[NUMBERS][BATCH];
    int64_t columns[NUMBERS];
    int32_t places[DUMMIES][BATCH];
} entries;

INLINE int has_contiguous_rows(const spcg_block *block)
{
    return !block->indptr && !block->table.columns && block->x.col_stride == 1;
}

/* Of a long row only the start, after which the hardware follows. */
INLINE void prefetch_row(const double *row, int64_t width)
{
    prefetch_to_l1((uintptr_t)row);
    prefetch_to_l1((uintptr_t)row + 8 * (uintptr_t)min64(width - 1, 8));
    prefetch_to_l1((uintptr_t)row + 8 * (uintptr_t)min64(width - 1, 16));
}

/* They are numbered: the targets, the intercept's 1, and then the dense columns. Returns the
 * column in [A B]. */
static int64_t read_numbers(const spcg_block *block, int64_t row, int64_t count, int64_t number,
                            double *restrict out)
{
    const int64_t dense = number - block->y.cols - block->intercept;
    if (dense >= 0) {
        read_feature(block, row, dense, count, out);
        return block->intercept + place_of(block, dense);
    }
    if (number >= block->y.cols) {
        for (int64_t i = 0; i < count; i++)
            out[i] = 1.0;
        return 0;
    }
    const double scale = block->y_scale[number];
    read_target(block, row, number, count, out);
    for (int64_t i = 0; scale != 1.0 && i < count; i++)
        out[i] *= scale;
    return block->intercept + block->x.cols + number;
}

/* `numbers` and `dummies` are those of `taken`, as constants. */
INLINE void add_entries(const spcg_block *block, const batch *rows, const entries *taken,
                        const int numbers, const int dummies)
{
    /* What a dummy holds: for a level, for the reference level, and for a missing code. */
    static const double of_place[] = {1.0, 0.0, NAN};
    const int64_t last = block->x.cols - 1, width = width_of(block), intercepts = block->intercept;
    int64_t columns[NUMBERS];
    memcpy(columns, taken->columns, sizeof columns);
    for (int64_t i = 0; i < rows->count; i++) {
        const double multiplier = rows->multiplier[i];
        double *to = rows->destination[i];
        prefetch_row(rows->destination[i + AHEAD], width);
        if (!to)
            continue;
        UNROLL for (int j = 0; j < numbers; j++)
            to[columns[j]] += multiplier * taken->values[j][i];
        UNROLL for (int f = 0; f < dummies; f++) {
            const int64_t place = taken->places[f][i], column = min64(place, last);
            to[intercepts + column] += multiplier * of_place[place - column];
        }
    }
}

static void add_taken(const spcg_block *block, const batch *rows, const entries *taken)
{
#define CASES(numbers)                                                              \
    case 3 * numbers: add_entries(block, rows, taken, numbers, 0); break;           \
    case 3 * numbers + 1: add_entries(block, rows, taken, numbers, 1); break;       \
    case 3 * numbers + 2: add_entries(block, rows, taken, numbers, 2); break;
    switch (3 * taken->numbers + taken->dummies) {
        CASES(0) CASES(1) CASES(2) CASES(3) CASES(4) CASES(5) CASES(6)
    }
}

INLINE void add_contiguous(const spcg_block *block, int64_t row, const batch *rows, int single,
                           int shifted)
{
    const int64_t cols = block->x.cols;
    const double *shift = block->x_shift;
    for (int64_t i = 0; i < rows->count; i++) {
        if (!rows->destination[i])
            continue;
        const char *from = address_of(&block->x, row + i, 0);
        const double multiplier = rows->multiplier[i];
        double *to = rows->destination[i] + block->intercept;
        int64_t j = 0;
        for (; j + LANES <= cols; j += LANES) {
            const vec value = load_at(from, j, single);
            store(to + j, load(to + j) + multiplier * (shifted ? value - load(shift + j) : value));
        }
        for (; j < cols; j++)
            to[j] += multiplier * (value_at(from, j, single) - (shifted ? shift[j] : 0.0));
    }
}

static int add_sparse(const spcg_block *block, csr_reader *csr, int64_t row, const batch *rows)
{
    const int single = block->x.single, wide = block->wide_indices;
    for (int64_t i = 0; i < rows->count; i++) {
        if (!rows->destination[i])
            continue;
        if (!csr_seek(csr, row + i, single, wide))
            return 0;
        csr_add(csr, rows->multiplier[i], rows->destination[i] + block->intercept, 1, single, wide);
    }
    return 1;
}

/* Returns 0 if an index or a code is corrupt. */
static int add_rows(const spcg_block *block, csr_reader *csr, int64_t row, const batch *rows)
{
    const int64_t dense = has_contiguous_rows(block) ? 0 : dense_count(block);
    const int64_t numbers = block->y.cols + block->intercept + dense;
    const int64_t factors = block->table.factors;
    entries taken;
    memset(taken.columns, 0, sizeof taken.columns);
    for (int64_t number = 0, factor = 0; number < numbers || factor < factors;) {
        taken.numbers = min64(NUMBERS, numbers - number);
        taken.dummies = min64(DUMMIES, factors - factor);
        for (int64_t j = 0; j < taken.numbers; j++)
            taken.columns[j] = read_numbers(block, row, rows->count, number++, taken.values[j]);
        for (int64_t f = 0; f < taken.dummies; f++)
            if (!KERNEL(read_codes)(block, row, factor++, rows->count, taken.places[f]))
                return 0;
        add_taken(block, rows, &taken);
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

static void count_rows(const spcg_group_sums *sums, const int32_t *group_of, const batch *rows,
                       int64_t width)
{
    uint8_t *counts = sums->counts;
    int64_t last_settled = -1;
    for (int64_t i = 0; i < rows->count; i++) {
        const int64_t group = group_of[i];
        if (!rows->destination[i] || group == last_settled)
            continue;
        if (++counts[group] % SPCG_HAS_SETTLED < SETTLE_ROWS)
            continue;
        counts[group] = SPCG_HAS_SETTLED;
        last_settled = group;
        if (sums->settled)
            settle(rows->destination[i], sums->settled + group * width, width);
    }
}

static int sum_batch(const spcg_block *block, csr_reader *csr, int64_t row, spcg_groups groups,
                     const spcg_group_sums *sums)
{
    const int64_t count = min64(BATCH, block->x.rows - row), width = width_of(block);
    const int64_t known = min64(count + AHEAD, block->x.rows - row);
    const int32_t *group_of = groups.of_row + row;
    const double scale = sums->scale;
    double *const recent = sums->recent;
    batch rows;
    rows.count = count;
    if (KERNEL(screen)(block, row, count, rows.multiplier) < 0)
        return 0;
    for (int64_t i = 0; i < known; i++) {
        const int has_group = (uint32_t)group_of[i] < groups.count;
        const int has_weight = i >= count || rows.multiplier[i] != 0.0;
        rows.destination[i] = has_group && has_weight ? recent + group_of[i] * width : NULL;
    }
    for (int64_t i = known; i < count + AHEAD; i++)
        rows.destination[i] = recent;
    for (int64_t i = 0; i < count; i++)
        rows.multiplier[i] *= scale;
    for (int64_t i = 0; sums->multipliers && i < count; i++)
        rows.multiplier[i] *= sums->multipliers[row + i];
    if (!add_rows(block, csr, row, &rows))
        return 0;
    count_rows(sums, group_of, &rows, width);
    return 1;
}

spcg_status KERNEL(sum_by_group)(const spcg_block *block, spcg_groups groups,
                                 const spcg_group_sums *sums)
{
    csr_reader csr;
    spcg_status status = csr_open(&csr, block) ? SPCG_OK : SPCG_NO_MEMORY;
    for (int64_t row = 0; status == SPCG_OK && row < block->x.rows; row += BATCH)
        if (!sum_batch(block, &csr, row, groups, sums))
            status = SPCG_BAD_INDEX;
    csr_close(&csr);
    return status;
}

INLINE void negate(const double *from, double *to, int64_t width)
{
    if (width < LANES) {
        for (int64_t j = 0; j < width; j++)
            to[j] = -from[j];
        return;
    }
    for (int64_t j = 0; j < width - LANES; j += LANES)
        store(to + j, -load(from + j));
    store(to + width - LANES, -load(from + width - LANES));
}

static int subtract_batch(const spcg_block *block, csr_reader *csr, int64_t row,
                          spcg_groups groups, const double *means, double *out, double *w)
{
    const int64_t count = min64(BATCH, block->x.rows - row), width = width_of(block);
    const int64_t last = block->x.rows - row - 1;
    const uint32_t *group_of = (const uint32_t *)groups.of_row + row;
    if (KERNEL(screen)(block, row, count, w) < 0)
        return 0;
    batch rows;
    rows.count = count;
    for (int64_t i = 0; i < count + AHEAD; i++)
        rows.destination[i] = out + min64(i, last) * width;
    for (int64_t i = 0; i < count; i++) {
        prefetch_row(means + min64(group_of[min64(i + AHEAD, last)], groups.count) * width, width);
        rows.multiplier[i] = 1.0;
        if (w[i] != 0.0 && group_of[i] < groups.count) {
            negate(means + group_of[i] * width, out + i * width, width);
        } else {
            memset(out + i * width, 0, 8 * (size_t)width);
            rows.destination[i] = NULL;
        }
    }
    return add_rows(block, csr, row, &rows);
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
