/* Adds the rows of a block to a triangle: reads, centres, weighs and scales them, a tile at a time.
 * The shifts and the scales come from what the tiles hold, so no sample can mislead them. */
#include "triangle.h"

#include <float.h>

/* Within this of 1, no square of an entry or of its rounding error leaves the range of doubles. */
static const double MOST_MAGNITUDE = 0x1p100;

/* A tile that has so many times the weight of the rows before it is centred on a row of its own. */
static const double OUTWEIGHS = 4.0;

void KERNEL(triangle_close)(spcg_triangle *t)
{
    if (!t)
        return;
    KERNEL(tile_close)(&t->tile);
    release(t->memory);
    free(t);
}

spcg_triangle *KERNEL(triangle_open)(spcg_method method, int64_t size, int64_t targets)
{
    spcg_triangle *t = calloc(1, sizeof *t);
    if (!t)
        return NULL;
    /* Loops take whole panels and vectors, which run past both ends of a row. */
    const int64_t width = size + targets, rows = size + PANEL, margin = 2 * ROW_STEP;
    const int64_t diagonal = targets + 3 * margin;
    const int64_t pitch = (round_up(diagonal + width + margin, ROW_STEP) | ROW_STEP);
    const int64_t panels = 3 * GROUP_COLUMNS / 2 / PANEL + 1;
    *t = (spcg_triangle){.method = method, .size = size, .width = width, .pitch = pitch};
    const int64_t packed = method == SPCG_GRAM ? (size / LANES + 3) * PACKED_PITCH : 0;
    t->memory =
        allocate(8 * (packed + rows * pitch + 4 * width) + panels * (int64_t)sizeof(reflectors));
    if (!t->memory || !KERNEL(tile_open)(&t->tile, width, 0)) {
        KERNEL(triangle_close)(t);
        return NULL;
    }
    t->packed = (double *)t->memory + CACHE_LINE / 8;
    double *const memory = (double *)t->memory + packed;
    t->R = memory + diagonal;
    t->carry = memory + (rows - 1) * pitch + margin;
    t->squares = memory + rows * pitch;
    t->scales = t->squares + width;
    t->totals = t->scales + width;
    t->shift = t->totals + width;
    t->panels = (reflectors *)(t->shift + width);
    for (int64_t j = 0; j < width; j++)
        t->scales[j] = 1.0;
    return t;
}

void KERNEL(triangle_clear)(spcg_triangle *t)
{
    memset(t->memory, 0, (size_t)((char *)t->panels - (char *)t->memory));
    for (int64_t j = 0; j < t->width; j++)
        t->scales[j] = 1.0;
    t->weight = 0.0;
    t->rows = t->tile.omitted = t->is_spoilt = 0;
}

static void rescale(spcg_triangle *t, int64_t col)
{
    const int wanted = (int)min64(-ilogb(t->totals[col]), 1000);
    const int change = wanted - ilogb(t->scales[col]);
    t->scales[col] = ldexp(1.0, wanted);
    t->squares[col] = ldexp(t->squares[col], 2 * change);
    for (int64_t i = 0; i <= min64(col, t->size - 1); i++) {
        *entry_of(t, i, col) = ldexp(*entry_of(t, i, col), change);
        *carry_of(t, i, col) = 0.0;
    }
}

/* Keeps a column in range, before entries with that sum of magnitudes join it. */
INLINE void make_room(spcg_triangle *t, int64_t col, double magnitudes)
{
    const double total = t->totals[col] + magnitudes;
    t->totals[col] = total < DBL_MAX ? total : DBL_MAX;
    const double scaled = t->totals[col] * t->scales[col];
    if (!isfinite(magnitudes))
        t->is_spoilt = 1;
    else if (magnitudes > 0.0 && !(scaled < MOST_MAGNITUDE && scaled > 1.0 / MOST_MAGNITUDE))
        rescale(t, col);
}

INLINE double sum_magnitudes(const double *column, int64_t rows)
{
    vec sums[4] = {{0}};
    int64_t i = 0;
    for (; i + 4 * LANES <= rows; i += 4 * LANES)
        UNROLL for (int v = 0; v < 4; v++)
            sums[v] += magnitude(load(column + i + v * LANES));
    for (; i < rows; i += LANES)
        sums[0] += magnitude(load(column + i));
    return sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

/* Returns the first column that is not zero: the rows of another triangle skip much that way. */
static int64_t scale_tile(spcg_triangle *t)
{
    const int64_t rows = t->tile.rows;
    int64_t first = t->size;
    for (int64_t j = 0; j < t->width; j++) {
        double *column = column_of(&t->tile, j);
        const double magnitudes = sum_magnitudes(column, rows);
        make_room(t, j, magnitudes);
        first = magnitudes > 0.0 ? min64(first, j) : first;
        const double scale = t->scales[j];
        for (int64_t i = 0; scale != 1.0 && i < rows; i += LANES)
            store(column + i, load(column + i) * scale);
    }
    return first;
}

static void add_squares(spcg_triangle *t)
{
    for (int64_t k = t->size; k < t->width; k++)
        t->squares[k] += dot(column_of(&t->tile, k), column_of(&t->tile, k), t->tile.rows);
}

void KERNEL(take_tile)(spcg_triangle *t, fetcher *ahead)
{
    if (t->method == SPCG_GRAM) {
        KERNEL(gram)(t, ahead);
    } else {
        const int64_t first = scale_tile(t);
        if (!t->is_spoilt)
            KERNEL(householder)(t, first, ahead);
    }
    add_squares(t);
}

int64_t KERNEL(count_loops)(const spcg_triangle *t, int by_rows)
{
    if (t->method == SPCG_GRAM && by_rows)
        return KERNEL(count_loops_by_rows)(t);
    const int64_t strips = t->size * (2 * t->width - t->size) / (2 * PANEL * STRIP);
    return t->method == SPCG_GRAM ? strips : 2 * strips + t->size;
}

/* A shift takes a multiple of the ones from a column, and so changes only the first row of R. */
INLINE void move_shift(spcg_triangle *t, int64_t col, double shift)
{
    const double change = (shift - t->shift[col]) * (t->R[0] / t->scales[0]);
    make_room(t, col, fabs(change));
    t->R[col] -= change * t->scales[col];
    t->shift[col] = shift;
}

static void shift_to_means(spcg_triangle *t)
{
    const double per_root = t->scales[0] / t->R[0];
    for (int64_t j = 1; j < t->width; j++)
        move_shift(t, j, t->shift[j] + t->R[j] / t->scales[j] * per_root);
}

/* The tile is not shifted yet. A value that occurs makes a constant column exactly zero. */
static void shift_to_heaviest(spcg_triangle *t)
{
    const double *weights = t->tile.weights;
    int64_t heaviest = 0;
    for (int64_t i = 1; i < t->tile.count; i++)
        heaviest = weights[i] > weights[heaviest] ? i : heaviest;
    for (int64_t j = 1; j < t->width; j++) {
        double *column = column_of(&t->tile, j);
        const double shift = column[heaviest];
        move_shift(t, j, shift);
        for (int64_t i = 0; i < t->tile.count; i++)
            column[i] = weights[i] == 0.0 ? 0.0 : column[i] - shift;
    }
}

static int read_shifted(spcg_triangle *t, const spcg_block *block, int64_t row, int is_shifted)
{
    spcg_block shifted = *block;
    shifted.x_shift = is_shifted ? t->shift + 1 : NULL;
    shifted.y_shift = is_shifted ? t->shift + t->size : NULL;
    shifted.y_scale = NULL;
    return KERNEL(tile_read)(&t->tile, 1, 0, &shifted, row);
}

static int read_centred(spcg_triangle *t, const spcg_block *block, int64_t row)
{
    const int64_t omitted = t->tile.omitted;
    if (!read_shifted(t, block, row, t->weight > 0.0))
        return 0;
    const double weight = sum_magnitudes(t->tile.weights, t->tile.rows);
    if (weight > OUTWEIGHS * t->weight) {
        if (t->weight > 0.0) {
            t->tile.omitted = omitted;
            read_shifted(t, block, row, 0);
        }
        shift_to_heaviest(t);
    }
    t->weight += weight;
    return 1;
}

static int64_t count_rows(const tile *run, const spcg_block *block)
{
    int64_t rows = run->count;
    for (int64_t i = 0; drops_rows(block) && i < run->count; i++)
        rows -= run->weights[i] == 0.0;
    return rows;
}

spcg_status KERNEL(take_run)(spcg_triangle *t, const spcg_block *block, int64_t row, fetcher *ahead)
{
    tile *const run = &t->tile;
    if (t->method == SPCG_GRAM && has_contiguous_rows(block)) {
        KERNEL(gram_by_rows)(t, block, row, ahead);
        add_squares(t);
        t->rows += count_rows(run, block);
        return SPCG_OK;
    }
    const int is_centred = t->method == SPCG_CENTRED, ones = is_centred || block->intercept;
    if (!(is_centred ? read_centred(t, block, row) : KERNEL(tile_read)(run, ones, 0, block, row)))
        return SPCG_BAD_INDEX;
    for (int64_t i = 0; ones && i < run->rows; i++)
        run->data[i] = i < run->count;
    const int64_t rows = count_rows(run, block);
    if (!rows)
        return SPCG_OK;
    if (drops_rows(block))
        KERNEL(tile_weigh)(run, 0, t->width);
    t->rows += rows;
    KERNEL(take_tile)(t, ahead);
    if (is_centred && !t->is_spoilt)
        shift_to_means(t);
    return SPCG_OK;
}

spcg_status KERNEL(triangle_add)(spcg_triangle *t, const spcg_block *block)
{
    spcg_status status = SPCG_OK;
    for (int64_t row = 0; status == SPCG_OK && row < block->x.rows; row += TILE_ROWS) {
        const int64_t loops = KERNEL(count_loops)(t, has_contiguous_rows(block));
        fetcher ahead = KERNEL(tile_fetcher)(&t->tile, block, row + TILE_ROWS, loops);
        status = KERNEL(take_run)(t, block, row, &ahead);
    }
    return status;
}

void KERNEL(triangle_load)(spcg_triangle *t, const spcg_matrix *R, const spcg_matrix *projections)
{
    for (int64_t i = 0; i < t->size; i++) {
        double *row = entry_of(t, i, 0);
        /* LAPACK's pivots may be negative, and a reflection would then cancel. */
        const double sign = entry(R, i, i) < 0.0 ? -1.0 : 1.0;
        for (int64_t j = i; j < t->size; j++)
            row[j] = sign * entry(R, i, j);
        for (int64_t j = t->size; j < t->width; j++)
            row[j] = sign * entry(projections, j - t->size, i);
        for (int64_t j = i; j < t->width; j++)
            t->totals[j] = fabs(row[j]) > t->totals[j] ? fabs(row[j]) : t->totals[j];
    }
    for (int64_t j = 0; j < t->width; j++)
        make_room(t, j, t->totals[j]);
}

void KERNEL(triangle_read)(const spcg_triangle *t, const spcg_qr *out)
{
    const int64_t skipped = t->method == SPCG_CENTRED, size = t->size - skipped;
    const double spoilt = t->is_spoilt ? NAN : 1.0;
    for (int64_t i = 0; i < size; i++) {
        const double *row = entry_of(t, skipped + i, skipped), *scales = t->scales + skipped;
        double *restrict to = out->triangle + i * size;
        memset(to, 0, 8 * (size_t)i);
        for (int64_t j = i; j < size; j++)
            to[j] = row[j] / scales[j];
        for (int64_t k = 0; k < t->width - t->size; k++)
            out->projections[k * size + i] = row[size + k] / scales[size + k];
    }
    for (int64_t k = t->size; k < t->width; k++)
        out->residual_norms[k - t->size] = spoilt * sqrt(t->squares[k]) / t->scales[k];
    for (int64_t j = 1; skipped && j < t->width; j++) {
        out->shift[j - 1] = t->shift[j];
        out->means[j - 1] = t->rows ? t->R[j] / t->scales[j] * (t->scales[0] / t->R[0]) : 0.0;
    }
    const double root = skipped ? t->R[0] / t->scales[0] : 0.0;
    *out->counts = (spcg_counts){t->rows, t->tile.omitted, spoilt * root * root};
}
