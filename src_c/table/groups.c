/* The two sweeps of a projection onto dummies: sums by level, and what the levels leave of a row.
 * A block's rows are in groups, and have the dummies of its factors. */
#include "csr.h"
#include "gram/sums.h"
#include "qr/triangle.h"

enum { AHEAD = 24 }; /* rows, whose groups are being fetched */

/* What a sweep knows of the tile's rows. */
typedef struct {
    tile *tile;
    const spcg_block *block;
    int64_t width;          /* of the tile, padded */
    int32_t group[TILE_ROWS + AHEAD];
    double *square;         /* ROW_STEP rows of the tile, stored by rows */
} sweep;

/* Reads the run and its groups. A row with a missing code goes to the spare group. */
static int read_run(sweep *s, int64_t first, int64_t gap, spcg_groups groups, int64_t row)
{
    tile *t = s->tile;
    if (!KERNEL(tile_read)(t, first, gap, s->block, row))
        return 0;
    const int64_t known = min64(TILE_ROWS + AHEAD, s->block->x.rows - row);
    const int32_t *of_row = groups.of_row + row;
    const uint32_t spare = (uint32_t)groups.count, cols = (uint32_t)s->block->x.cols;
    const uint32_t numbers = (uint32_t)s->block->table.numbers;
    for (int64_t i = 0; i < known; i++)
        s->group[i] = (uint32_t)of_row[i] < spare ? of_row[i] : (int32_t)spare;
    for (int64_t i = known; i < TILE_ROWS + AHEAD; i++)
        s->group[i] = (int32_t)spare;
    for (int64_t i = 0; s->block->omit && i < t->count; i++)
        if (s->group[i] == (int32_t)spare)
            leave_out(t, i);
    for (int64_t f = 0; f < s->block->table.factors; f++) {
        int32_t *places = t->places + f * TILE_ROWS;
        for (int64_t i = 0; i < t->count; i++) {
            const int is_missing = (uint32_t)places[i] - numbers >= cols - numbers;
            s->group[i] = is_missing ? (int32_t)spare : s->group[i];
            places[i] = is_missing ? (int32_t)cols - 1 : places[i];
        }
        for (int64_t i = t->count; i < t->rows; i++)
            places[i] = (int32_t)cols - 1;
    }
    return 1;
}

/* Between ROW_STEP rows of the tile and the square. */
INLINE void transpose_square(const sweep *s, int64_t row, const int64_t width, int is_stored)
{
    for (int64_t j = 0; j < width; j += LANES)
        UNROLL for (int i = 0; i < ROW_STEP; i += LANES) {
            double *in_tile = column_of(s->tile, j) + row + i;
            double *in_square = s->square + i * width + j;
            vec v[LANES];
            UNROLL for (int c = 0; c < LANES; c++)
                v[c] = is_stored ? load(in_square + c * width) : load(in_tile + c * TILE_PITCH);
            transpose(v);
            UNROLL for (int c = 0; c < LANES; c++)
                store(is_stored ? in_tile + c * TILE_PITCH : in_square + c * width, v[c]);
        }
}

INLINE void add_scaled(double *to, const double *from, double weight, const int64_t width)
{
    for (int64_t j = 0; j < width; j += LANES)
        store(to + j, load(to + j) + load(from + j) * weight);
}

/* Of a long row only the start, after which the hardware follows. */
INLINE void prefetch_row(const double *row, int64_t width)
{
    prefetch_to_l1((uintptr_t)row);
    prefetch_to_l1((uintptr_t)(row + min64(width - 1, 8)));
    prefetch_to_l1((uintptr_t)(row + min64(width - 1, 16)));
    prefetch_to_l1((uintptr_t)(row + min64(width - 1, 23)));
}

/* Adds row i of the tile to a row of sums, with its dummies of the first so many factors. */
INLINE void add_to_sums(const spcg_sums sums, const spcg_sums *shared, int64_t row,
                        const double *values, double weight, const int32_t *places, int64_t factors,
                        int64_t numbers, const int64_t width)
{
    double *to = sums.recent + row * sums.width;
    add_scaled(to, values, weight, width);
    for (int64_t f = 0; sums.width > width && f < factors; f++)
        to[width - numbers + places[f * TILE_ROWS]] += weight;
    count_term(shared, sums.terms, row, most_terms(&sums));
}

INLINE void sum_tile(const sweep *s, const spcg_sums *of_groups, const spcg_sums *of_dummies,
                     const int64_t width, const int64_t factors)
{
    const spcg_sums groups = *of_groups, dummies = of_dummies ? *of_dummies : groups;
    const int64_t numbers = s->block->table.numbers, summed = of_dummies ? factors : 0;
    const double *weights = s->tile->weights;
    const int32_t *places = s->tile->places;
    for (int64_t first = 0; first < s->tile->rows; first += ROW_STEP) {
        transpose_square(s, first, width, 0);
        for (int64_t i = first; i < first + ROW_STEP; i++) {
            const double *values = s->square + (i - first) * width, weight = weights[i];
            prefetch_row(groups.recent + s->group[i + AHEAD] * groups.width, groups.width);
            add_to_sums(groups, of_groups, s->group[i], values, weight, places + i, factors,
                        numbers, width);
            for (int64_t f = 0; f < summed; f++)
                add_to_sums(dummies, of_dummies, places[f * TILE_ROWS + i] - numbers, values,
                            weight, places + i, f, numbers, width);
        }
    }
}

/* Short loops cost more than their bodies, so the usual lengths are constants. */
#define FOR_SHAPE(s, function, ...)                                                         \
    ((s)->width != ROW_STEP || (s)->block->table.factors > 2                                \
         ? function(s, __VA_ARGS__, (s)->width, (s)->block->table.factors)                  \
     : (s)->block->table.factors == 2 ? function(s, __VA_ARGS__, ROW_STEP, 2)               \
     : (s)->block->table.factors == 1 ? function(s, __VA_ARGS__, ROW_STEP, 1)               \
                                      : function(s, __VA_ARGS__, ROW_STEP, 0))

static void count_rows(const tile *t, spcg_counts *counts)
{
    for (int64_t i = 0; i < t->count; i++)
        counts->rows += t->weights[i] > 0.0;
    counts->omitted = t->omitted;
}

/* Adds the tile, which is the triangle's own, and meanwhile fetches the run after `row`. */
static void add_to_triangle(const sweep *s, spcg_triangle *triangle, int64_t row)
{
    if (drops_rows(s->block) || s->tile->count < s->tile->rows)
        KERNEL(tile_weigh)(s->tile, 0, triangle->width);
    const int64_t loops = KERNEL(count_loops)(triangle, 0);
    fetcher ahead = KERNEL(tile_fetcher)(s->tile, s->block, row + TILE_ROWS, loops);
    KERNEL(take_tile)(triangle, &ahead);
}

/* Returns 0 when out of memory. Release the square in either case. */
static int begin_sweep(sweep *s, tile *t, const spcg_block *block, int64_t columns)
{
    const int64_t width = round_up(columns, ROW_STEP);
    *s = (sweep){.tile = t, .block = block, .width = width,
                 .square = allocate(8 * ROW_STEP * width + 4 * block->table.factors * TILE_ROWS)};
    t->places = s->square ? (int32_t *)(s->square + ROW_STEP * width) : NULL;
    t->omitted = 0;
    return s->square != NULL;
}

static spcg_status sum_runs(sweep *s, spcg_groups groups, const spcg_sums *of_groups,
                            const spcg_sums *of_dummies, spcg_triangle *gram, spcg_counts *counts)
{
    for (int64_t row = 0; row < s->block->x.rows; row += TILE_ROWS) {
        for (int64_t i = 0; i < TILE_ROWS; i++)
            s->tile->data[i] = 1.0;
        if (!read_run(s, 1, 0, groups, row))
            return SPCG_BAD_INDEX;
        count_rows(s->tile, counts);
        FOR_SHAPE(s, sum_tile, of_groups, of_dummies);
        if (gram)
            add_to_triangle(s, gram, row);
    }
    return SPCG_OK;
}

spcg_status KERNEL(sum_by_group)(const spcg_block *block, spcg_groups groups,
                                 const spcg_sums *of_groups, const spcg_sums *of_dummies,
                                 spcg_triangle *gram, spcg_counts *counts)
{
    const int64_t columns = 1 + tile_features(block) + block->y.cols;
    tile own = {0};
    sweep s;
    if (!gram && !KERNEL(tile_open)(&own, columns, 0))
        return SPCG_NO_MEMORY;
    spcg_status status = SPCG_NO_MEMORY;
    if (begin_sweep(&s, gram ? &gram->tile : &own, block, columns))
        status = sum_runs(&s, groups, of_groups, of_dummies, gram, counts);
    KERNEL(tile_close)(&own);
    release(s.square);
    return status;
}

INLINE void subtract_tile(const sweep *s, const spcg_effects *effects, const spcg_sums *of_dummies,
                          const int64_t width, const int64_t factors)
{
    const spcg_sums sums = *of_dummies;
    const int64_t numbers = s->block->table.numbers;
    const double *of_groups = effects->of_groups, *of_levels = effects->of_dummies;
    const double *weights = s->tile->weights;
    const int32_t *places = s->tile->places;
    for (int64_t first = 0; first < s->tile->rows; first += ROW_STEP) {
        transpose_square(s, first, width, 0);
        for (int64_t i = first; i < first + ROW_STEP; i++) {
            double *values = s->square + (i - first) * width;
            prefetch_row(of_groups + s->group[i + AHEAD] * width, width);
            /* The group's effect comes first, as it may cancel most of a number. */
            for (int64_t j = 0; j < width; j += LANES) {
                vec left = load(values + j) - load(of_groups + s->group[i] * width + j);
                for (int64_t f = 0; f < factors; f++)
                    left -= load(of_levels + (places[f * TILE_ROWS + i] - numbers) * width + j);
                store(values + j, left);
            }
            for (int64_t f = 0; f < factors; f++)
                add_to_sums(sums, of_dummies, places[f * TILE_ROWS + i] - numbers, values,
                            weights[i], places, 0, numbers, width);
        }
        transpose_square(s, first, width, 1);
    }
}

static spcg_status subtract_runs(sweep *s, spcg_triangle *triangle, spcg_groups groups,
                                 const spcg_effects *effects, const spcg_sums *of_dummies)
{
    const int64_t extra = triangle->size - tile_features(s->block);
    const int64_t gap = triangle->width - triangle->size - s->block->y.cols;
    for (int64_t row = 0; row < s->block->x.rows; row += TILE_ROWS) {
        memset(column_of(s->tile, triangle->size), 0, 8 * TILE_PITCH * (size_t)gap);
        memset(s->tile->data, 0, 8 * TILE_PITCH * (size_t)extra);
        memset(column_of(s->tile, triangle->width), 0,
               8 * TILE_PITCH * (size_t)(s->width - triangle->width));
        if (!read_run(s, extra, gap, groups, row))
            return SPCG_BAD_INDEX;
        FOR_SHAPE(s, subtract_tile, effects, of_dummies);
        add_to_triangle(s, triangle, row);
    }
    return SPCG_OK;
}

spcg_status KERNEL(subtract_by_group)(spcg_triangle *triangle, const spcg_block *block,
                                      spcg_groups groups, const spcg_effects *effects,
                                      const spcg_sums *of_dummies)
{
    sweep s;
    spcg_status status = SPCG_NO_MEMORY;
    if (begin_sweep(&s, &triangle->tile, block, triangle->width))
        status = subtract_runs(&s, triangle, groups, effects, of_dummies);
    release(s.square);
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
