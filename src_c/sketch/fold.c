/* A CountSketch that is never stored: `fold` runs are added into one tile, each after a random
 * rotation and with random signs, and the tile goes into a triangle. The same read takes the fused
 * product of all the rows, unfolded. */
#include "product/product.h"
#include "qr/triangle.h"
#include "random.h"

enum { STAGE_BYTES = 8 << 10 }; /* of sums that stay in L1, beside the rows that go by */

/* A run on its way into the tile. Its row i lands on row (i + rotation) % TILE_ROWS. */
typedef struct {
    int64_t start, count, rotation;
    double *weights;
    double *multipliers;         /* sign * sqrt(weight) */
    double *targets, *residuals; /* like columns of a tile */
} folded_run;

typedef struct {
    product product;
    spcg_triangle *sketch, *of_targets;
    folded_run *runs;
    double *stage; /* some rows of the tile, stored by rows and in the product's slots */
    int64_t stage_rows;
    void *memory;
} folding;

static void draw_multipliers(const folding *f, folded_run *run)
{
    const spcg_block *block = f->product.block;
    const uint64_t first_row = (uint64_t)(block->first_row + run->start);
    const uint64_t key = random_bits(f->product.read->fold->key, first_row);
    run->rotation = random_below(key, TILE_ROWS, TILE_ROWS);
    for (int64_t i = run->count; i < TILE_ROWS; i++)
        run->weights[i] = 0.0;
    for (int64_t i = 0; i < TILE_ROWS; i++)
        run->multipliers[i] = run->weights[i];
    for (int64_t i = 0; block->w.data && i < TILE_ROWS; i++)
        run->multipliers[i] = sqrt(run->weights[i]);
    vec_mask shifts;
    UNROLL for (int lane = 0; lane < LANES; lane++)
        shifts[lane] = 63 - lane;
    for (int64_t first = 0; first < TILE_ROWS; first += 64) {
        uint64_t signs = random_bits(key, (uint64_t)first);
        for (int64_t i = first; i < first + 64; i += LANES, signs >>= LANES) {
            const vec_bits flips = ((vec_bits){0} + signs) << (vec_bits)shifts & 1ull << 63;
            store(run->multipliers + i, (vec)((vec_bits)load(run->multipliers + i) ^ flips));
        }
    }
}

/* to += multipliers * from, rotated. Null stands for ones. */
static void add_rotated(const folded_run *run, const double *from, double *restrict to)
{
    const int64_t wrap = min64(TILE_ROWS - run->rotation, run->count);
    const double *multipliers = run->multipliers;
    for (int64_t i = 0; i < wrap; i++)
        to[i + run->rotation] += from ? multipliers[i] * from[i] : multipliers[i];
    for (int64_t i = wrap; i < run->count; i++)
        to[i - wrap] += from ? multipliers[i] * from[i] : multipliers[i];
}

/* The ones and the targets, once it is known which rows are left out. */
static spcg_status end_run(folding *f, const folded_run *run)
{
    const spcg_block *block = f->product.block;
    const tile *sketch = &f->sketch->tile;
    if (block->intercept)
        add_rotated(run, NULL, sketch->data);
    for (int64_t k = 0; k < block->y.cols; k++)
        add_rotated(run, run->targets + k * TILE_PITCH, column_of(sketch, f->sketch->size + k));
    KERNEL(add_residuals)(&f->product, run->residuals, run->weights, round_up(run->count, LANES));

    spcg_block targets = {.x = {.rows = run->count}, .y = block->y};
    targets.y.data = address_of(&block->y, run->start, 0);
    if (drops_rows(block))
        targets.w = (spcg_matrix){run->weights, run->count, 1, 1, 1, 0};
    return KERNEL(take_run)(f->of_targets, &targets, 0);
}

static spcg_status fold_by_tiles(folding *f, int64_t count, int64_t next)
{
    product *p = &f->product;
    const spcg_block *block = p->block;
    spcg_status status = SPCG_OK;
    for (int64_t r = 0; status == SPCG_OK && r < count; r++) {
        folded_run run = f->runs[r];
        if (!KERNEL(product_by_tile)(p, run.start, r + 1 < count ? f->runs[r + 1].start : next))
            return SPCG_BAD_INDEX;
        run.weights = p->tile.weights;
        run.targets = column_of(&p->tile, p->padded);
        run.residuals = p->residuals;
        draw_multipliers(f, &run);
        for (int64_t j = 0; j < block->x.cols; j++)
            add_rotated(&run, column_of(&p->tile, j),
                        column_of(&f->sketch->tile, block->intercept + j));
        status = end_run(f, &run);
    }
    return status;
}

static void begin_in_place(folding *f, folded_run *run)
{
    product *p = &f->product;
    const spcg_block *block = p->block;
    p->tile.omitted += KERNEL(screen_targets)(block, run->start, run->count, run->weights);
    draw_multipliers(f, run);
    for (int64_t k = 0; k < block->y.cols; k++) {
        double *b = run->targets + k * TILE_PITCH, *t = run->residuals + k * TILE_PITCH;
        const double scale = block->y_scale[k], intercept = intercept_of(p, k);
        read_target(block, run->start, k, run->count, b);
        for (int64_t i = 0; i < TILE_ROWS; i += LANES) {
            const vec_mask has_no_weight = (vec_mask)(load(run->weights + i) == 0.0);
            store(b + i, blend(has_no_weight, (vec){0}, load(b + i) * scale));
            store(t + i, load(b + i) - intercept);
        }
    }
}

/* For rows with no weight, which may hold anything, and for those beyond the end. */
INLINE const char *row_or_zeros(const product *p, const folded_run *run, int64_t i)
{
    return run->weights[i] == 0.0 ? (const char *)p->zeros
                                  : address_of(&p->block->x, run->start + i, 0);
}

/* Four rows of a run go to four rows of the stage. The rows `ahead` bytes further are fetched. */
INLINE void fold_four(folding *f, folded_run *run, int64_t first, double *stage, uintptr_t ahead,
                      int single, int shifted)
{
    product *p = &f->product;
    const int64_t padded = p->padded, last = padded - LANES, overlap = p->overlap;
    const double *shift = p->shift;
    const char *row[4];
    int64_t at[4];
    UNROLL for (int r = 0; r < 4; r++) {
        at[r] = (first + r) & (TILE_ROWS - 1);
        row[r] = row_or_zeros(p, run, at[r]);
    }
    for (int64_t k = 0; k < p->read->count; k++) {
        const double *v = p->vectors + k * padded;
        double *t = run->residuals + k * TILE_PITCH, *gradient = p->partial + k * padded;
        vec sums[4] = {{0}};
        for (int64_t j = 0; j < padded; j += LANES) {
            const int64_t col = j < last ? j : j - overlap;
            UNROLL for (int r = 0; r < 2; r++)
                prefetch((uintptr_t)row[r] + ahead + (uintptr_t)(col * item_bytes(single)));
            UNROLL for (int r = 0; r < 4; r++)
                sums[r] += load_shifted(row[r], col, shift + j, single, shifted) * load(v + j);
        }
        double fits[4], weighted[4], multipliers[4];
        sum_lanes_of_four(sums, fits);
        UNROLL for (int r = 0; r < 4; r++) {
            if (!isfinite(fits[r]) && run->weights[at[r]] != 0.0 &&
                drop_row(p, run->weights + at[r], row_has_nan(&p->block->x, run->start + at[r]))) {
                row[r] = (const char *)p->zeros;
                fits[r] = run->multipliers[at[r]] = 0.0;
            }
            t[at[r]] -= fits[r];
            weighted[r] = run->weights[at[r]] * t[at[r]];
            multipliers[r] = k == 0 ? run->multipliers[at[r]] : 0.0;
        }
        for (int64_t j = 0; j < padded; j += LANES) {
            const int64_t col = j < last ? j : j - overlap;
            UNROLL for (int r = 2; r < 4; r++)
                prefetch((uintptr_t)row[r] + ahead + (uintptr_t)(col * item_bytes(single)));
            vec sum = load(gradient + j);
            UNROLL for (int r = 0; r < 4; r++) {
                const vec x = load_shifted(row[r], col, shift + j, single, shifted);
                sum += x * weighted[r];
                store(stage + r * padded + j, load(stage + r * padded + j) + x * multipliers[r]);
            }
            store(gradient + j, sum);
        }
    }
}

/* Moves the stage into the tile from that row on, and leaves it empty. */
static void unstage(folding *f, int64_t row)
{
    const product *p = &f->product;
    double *out = column_of(&f->sketch->tile, p->block->intercept) + row;
    /* From the last vector on, whose overlapping lanes the one before then overwrites. */
    for (int64_t j = p->padded - LANES; j >= 0; j -= LANES) {
        const int64_t col = j < p->padded - LANES ? j : j - p->overlap;
        for (int64_t i = 0; i < f->stage_rows; i += LANES) {
            vec square[LANES];
            UNROLL for (int r = 0; r < LANES; r++) {
                square[r] = load(f->stage + (i + r) * p->padded + j);
                store(f->stage + (i + r) * p->padded + j, (vec){0});
            }
            transpose(square);
            UNROLL for (int c = 0; c < LANES; c++)
                store(out + (col + c) * TILE_PITCH + i, square[c]);
        }
    }
}

/* The address of the row that lands on that row of the tile. It may lie outside x. */
INLINE uintptr_t source_of(const spcg_matrix *x, const folded_run *run, int64_t row)
{
    const int64_t source = run->start + ((row - run->rotation) & (TILE_ROWS - 1));
    return (uintptr_t)x->data + (uintptr_t)(source * x->row_stride * item_bytes(x->single));
}

/* A few rows of the tile are finished at a time, from all the runs in turn. */
INLINE void fold_stages(folding *f, int64_t count, int single, int shifted)
{
    const spcg_matrix *x = &f->product.block->x;
    for (int64_t row = 0; row < TILE_ROWS; row += f->stage_rows) {
        for (int64_t r = 0; r < count; r++) {
            folded_run *run = f->runs + r;
            const int64_t later = row + (r + 1 == count) * f->stage_rows;
            const uintptr_t ahead =
                source_of(x, f->runs + (r + 1) % count, later) - source_of(x, run, row);
            for (int64_t i = 0; i < f->stage_rows; i += 4)
                fold_four(f, run, row + i - run->rotation, f->stage + i * f->product.padded, ahead,
                          single, shifted);
        }
        unstage(f, row);
    }
}

static spcg_status fold_in_place(folding *f, int64_t count)
{
    const spcg_block *block = f->product.block;
    for (int64_t r = 0; r < count; r++)
        begin_in_place(f, f->runs + r);
    SPECIALISE(fold_stages, block->x.single, block->x_shift, f, count);
    spcg_status status = SPCG_OK;
    for (int64_t r = 0; status == SPCG_OK && r < count; r++)
        status = end_run(f, f->runs + r);
    return status;
}

/* Of the runs from number `first` on. */
static spcg_status fold_tile(folding *f, int64_t first)
{
    const spcg_block *block = f->product.block;
    const spcg_folding *request = f->product.read->fold;
    const int64_t count = min64(request->fold, request->run_count - first);
    const int is_last = first + count == request->run_count;
    const int64_t next = is_last ? block->x.rows : request->runs[first + count] * TILE_ROWS;
    for (int64_t r = 0; r < count; r++) {
        f->runs[r].start = request->runs[first + r] * TILE_ROWS;
        f->runs[r].count = min64(TILE_ROWS, block->x.rows - f->runs[r].start);
    }
    tile *sketch = &f->sketch->tile;
    sketch->rows = TILE_ROWS;
    for (int64_t j = 0; j < f->sketch->width; j++)
        if (!f->product.by_rows || j < block->intercept || j >= f->sketch->size)
            memset(column_of(sketch, j), 0, 8 * TILE_ROWS);

    const spcg_status status =
        f->product.by_rows ? fold_in_place(f, count) : fold_by_tiles(f, count, next);
    fetcher ahead = KERNEL(tile_fetcher)(sketch, block, next, KERNEL(count_loops)(f->sketch));
    KERNEL(take_tile)(f->sketch, &ahead);
    KERNEL(flush_gradients)(&f->product);
    return status;
}

/* Returns 0 when out of memory. */
static int lay_out(folding *f, int64_t runs)
{
    const product *p = &f->product;
    const int64_t columns = 2 + 2 * p->read->count;
    f->stage_rows = ROW_STEP;
    while (f->stage_rows < TILE_ROWS && 16 * f->stage_rows * p->padded <= STAGE_BYTES)
        f->stage_rows *= 2;
    const int64_t doubles = f->stage_rows * p->padded + runs * columns * TILE_PITCH;
    f->memory = allocate(8 * doubles + runs * (int64_t)sizeof(folded_run));
    if (!f->memory)
        return 0;
    f->stage = f->memory;
    f->runs = (folded_run *)(f->stage + doubles);
    for (int64_t r = 0; r < runs; r++) {
        folded_run *run = f->runs + r;
        run->weights = f->stage + f->stage_rows * p->padded + r * columns * TILE_PITCH;
        run->multipliers = run->weights + TILE_PITCH;
        run->targets = run->multipliers + TILE_PITCH;
        run->residuals = run->targets + p->read->count * TILE_PITCH;
    }
    return 1;
}

spcg_status KERNEL(fold)(spcg_triangle *sketch, spcg_triangle *of_targets, const spcg_block *block,
                         const spcg_read *read)
{
    const spcg_folding *request = read->fold;
    folding f = {.sketch = sketch, .of_targets = of_targets};
    const int is_open = KERNEL(product_open)(&f.product, block, read) &&
                        lay_out(&f, min64(request->fold, request->run_count));
    spcg_status status = is_open ? SPCG_OK : SPCG_NO_MEMORY;
    for (int64_t first = 0; status == SPCG_OK && first < request->run_count; first += request->fold)
        status = fold_tile(&f, first);
    if (status == SPCG_OK) {
        KERNEL(store_gradients)(&f.product);
        of_targets->tile.omitted += f.product.tile.omitted;
    }
    release(f.memory);
    KERNEL(product_close)(&f.product);
    return status;
}
