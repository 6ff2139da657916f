/* See tile.h. */
#include "tile.h"

enum {
    BLAS_WIDTH = 200,       /* from here on, packing a tile as BLAS does pays */
    PREFETCHED_PITCH = 128, /* a wider sum does not stay in L2 */
    BAND_BYTES = LANES << 16, /* of columns that stay in L2 while the others go by */
    STRIP_AHEAD = 256,      /* bytes */
    LINE_ROWS = LANES == 8 ? 1 : 2, /* of a strip, in a cache line */
};

INLINE int are_zero(const tile *t, int64_t begin, int64_t end)
{
    while (begin < end && t->is_zero[begin / LANES])
        begin += LANES;
    return begin >= end;
}

#define REAL double
#define NAME(name) name##_doubles
#include "multiply.h"
#define REAL float
#define NAME(name) name##_floats
#include "multiply.h"

int KERNEL(tile_open)(tile *t, int64_t columns, int single, spcg_syrk *const *syrk)
{
    const int64_t size = single ? 4 : 8;
    *t = (tile){.single = single, .width = round_up(columns, LANES)};
    t->syrk = !IN_STRIPS && t->width >= BLAS_WIDTH && syrk ? syrk[single] : NULL;
    /* Whole vectors of floats, as a tile of doubles may be rounded. */
    t->pitch = round_up(t->width, max64(lanes_of(1), BLOCK_ROWS));
    /* Rows a power of two apart would compete for the same cache sets. */
    if (t->pitch * size % 256 == 0)
        t->pitch += CACHE_LINE / size;
    t->data = allocate(STRIP_ROWS * t->pitch * size);
    t->sum = allocate(t->pitch * t->pitch * (t->syrk ? size : 8));
    t->is_zero = allocate(t->pitch / LANES);
    return t->data && t->sum && t->is_zero;
}

void KERNEL(tile_close)(tile *t)
{
    release(t->data);
    release(t->sum);
    release(t->is_zero);
}

void KERNEL(tile_pad)(tile *t)
{
    for (int64_t row = t->rows; row % 8; row++)
        for (int64_t col = 0; col < t->width; col += LANES)
            store_at(t->data, tile_index(t, row, col, t->single), t->single, (vec){0});
}

void KERNEL(tile_round)(tile *t, double scale)
{
    const tile from = *t;
    const int64_t rows = round_up(from.rows, 8);
    for (int64_t col = 0; col < from.width; col += 2 * LANES) {
        const int has_second = col + LANES < from.width;
        for (int64_t row = 0; row < rows; row++) {
            const vec first = load(tile_at(&from, row, col));
            const vec second = has_second ? load(tile_at(&from, row, col + LANES)) : (vec){0};
            const int64_t to = tile_index(&from, row, col, 1);
            store_at(from.data, to, 1, first * scale);
            store_at(from.data, to + LANES, 1, second * scale);
        }
    }
}

int64_t KERNEL(multiply_steps)(const tile *t)
{
    const int64_t lanes = lanes_of(t->single);
    int64_t blocks = 0;
    for (int64_t end = (t->width + lanes - 1) / lanes; end > 0; end -= BLOCK_VECTORS)
        blocks += (min64(t->width, end * lanes) + BLOCK_ROWS - 1) / BLOCK_ROWS;
    return blocks * round_up(t->rows, STEP_ROWS) / STEP_ROWS;
}

void KERNEL(tile_multiply)(tile *t, fetcher *ahead)
{
    if (t->syrk) {
        int width = (int)t->width, rows = (int)t->rows, pitch = (int)t->pitch;
        void *one = t->single ? (void *)&(float){1.0f} : (void *)&(double){1.0};
        t->syrk("L", "N", &width, &rows, one, t->data, &pitch, one, t->sum, &pitch);
    } else if (t->width) {
        (t->single ? multiply_floats : multiply_doubles)(t, ahead);
    }
}

INLINE vec dot(const tile *t, int64_t col, const double *column, int single)
{
    vec sums[8] = {{0}};
    for (int64_t row = 0; row < t->rows; row += 8)
        UNROLL for (int r = 0; r < 8; r++)
            sums[r] += load_at(t->data, tile_index(t, row + r, col, single), single) *
                       column[row + r];
    UNROLL for (int r = 0; r < 4; r++)
        sums[r] += sums[r + 4];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

vec KERNEL(tile_dot)(const tile *t, int64_t col, const double *column)
{
    return t->single ? dot(t, col, column, 1) : dot(t, col, column, 0);
}
