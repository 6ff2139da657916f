/* A CountSketch that is never stored: `fold` runs are added into one tile, each after a random
 * rotation and with random signs, and the tile goes into a triangle. The same read takes the fused
 * product of all the rows, unfolded. */
#include "product/product.h"
#include "qr/triangle.h"
#include "random.h"

enum {
    STREAMS = 4,        /* runs that are read side by side, and meet in registers */
    AHEAD_BYTES = 2048, /* in each of them */
    FETCHED_RUNS = 8,   /* while a tile is absorbed */
};

/* A run on its way into the tile. Its row i lands on row (i + rotation) % TILE_ROWS. */
typedef struct {
    int64_t start, count, rotation;
    uint64_t key;
    double *weights;
    double *multipliers;         /* sign * sqrt(weight) */
    double *targets, *residuals; /* like columns of a tile */
} folded_run;

typedef struct {
    product product;
    spcg_triangle *sketch, *of_targets;
    folded_run runs[STREAMS];
    /* The folded rows, if they are contiguous: those of A, and the columns of B. */
    double *rows, *targets;
    int64_t pitch;
    double *ones; /* the folded column of them */
    void *memory;
} folding;

/* The run with that number in the list. One beyond the list has no rows. */
static void locate(const folding *f, int64_t number, folded_run *run)
{
    const spcg_block *block = f->product.block;
    const spcg_folding *request = f->product.read->fold;
    run->start = request->runs[min64(number, request->run_count - 1)] * TILE_ROWS;
    run->count = number < request->run_count ? min64(TILE_ROWS, block->x.rows - run->start) : 0;
    run->key = random_bits(request->key, (uint64_t)(block->first_row + run->start));
    run->rotation = random_below(run->key, TILE_ROWS, TILE_ROWS);
}

static void draw_multipliers(const folding *f, folded_run *run)
{
    const spcg_block *block = f->product.block;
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
        uint64_t signs = random_bits(run->key, (uint64_t)first);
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
static void end_run(folding *f, const folded_run *run)
{
    const spcg_block *block = f->product.block;
    if (block->intercept)
        add_rotated(run, NULL, f->ones);
    for (int64_t k = 0; k < block->y.cols; k++)
        add_rotated(run, run->targets + k * TILE_PITCH, f->targets + k * TILE_PITCH);
    KERNEL(add_residuals)(&f->product, run->residuals, run->weights, round_up(run->count, LANES));

    spcg_block targets = {.x = {.rows = run->count}, .y = block->y};
    targets.y.data = address_of(&block->y, run->start, 0);
    if (drops_rows(block))
        targets.w = (spcg_matrix){run->weights, run->count, 1, 1, 1, 0};
    fetcher idle = fetcher_of(f->product.tile.pieces, 0, 1, 1);
    KERNEL(take_run)(f->of_targets, &targets, 0, &idle);
}

static void begin_run(folding *f, folded_run *run)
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

INLINE uintptr_t place_in(const spcg_matrix *m, int64_t row)
{
    return (uintptr_t)m->data + (uintptr_t)(row * m->row_stride * item_bytes(m->single));
}

/* With the weights, of the run at that row. */
static void fetch_targets(const spcg_block *block, int64_t row)
{
    for (int64_t i = row; i < row + TILE_ROWS; i += CACHE_LINE / 8) {
        prefetch(place_in(&block->y, i));
        if (block->w.data)
            prefetch(place_in(&block->w, i));
    }
}

/* Returns 0 if an index or a code is corrupt. */
static int fold_run(folding *f, folded_run run, int64_t next)
{
    product *p = &f->product;
    const spcg_block *block = p->block;
    double *const columns = column_of(&f->sketch->tile, block->intercept);
    run.weights = p->tile.weights;
    run.residuals = p->residuals;
    run.targets = column_of(&p->tile, p->padded);
    int is_done = 0;
    if (p->columns && run.count == TILE_ROWS) {
        const rotated_sum sum = {columns, run.multipliers, run.rotation};
        begin_run(f, &run);
        fetch_targets(block, next);
        is_done = KERNEL(product_by_columns)(p, run.start, next, &sum);
    }
    if (!is_done) {
        if (!KERNEL(product_by_tile)(p, run.start, next))
            return 0;
        draw_multipliers(f, &run);
        for (int64_t j = 0; j < block->x.cols; j++)
            add_rotated(&run, column_of(&p->tile, j), columns + j * TILE_PITCH);
    }
    end_run(f, &run);
    return 1;
}

static spcg_status fold_by_columns(folding *f, int64_t first, int64_t end)
{
    const spcg_block *block = f->product.block;
    tile *sketch = &f->sketch->tile;
    double *const columns = column_of(sketch, block->intercept);
    folded_run run = f->runs[0], next = run;
    sketch->rows = TILE_ROWS;
    memset(columns, 0, 8 * TILE_PITCH * (size_t)block->x.cols);
    for (int64_t number = first; number < end; number++) {
        locate(f, number, &run);
        locate(f, number + 1, &next);
        if (!fold_run(f, run, next.start))
            return SPCG_BAD_INDEX;
    }
    for (int64_t at = 0; at < block->x.cols * TILE_PITCH; at += TILE_PITCH) /* wraps around */
        store(columns + at, load(columns + at) + load(columns + at + TILE_ROWS));
    const int64_t loops = KERNEL(count_loops)(f->sketch, 0);
    fetcher ahead = KERNEL(tile_fetcher)(sketch, block, next.start, loops);
    KERNEL(take_tile)(f->sketch, &ahead);
    return SPCG_OK;
}

/* The row of a run that lands on that row of the tile. */
INLINE int64_t source_of(const folded_run *run, int64_t row)
{
    return (row - run->rotation) & (TILE_ROWS - 1);
}

/* One row from each run, and those that are fetched meanwhile. */
typedef struct {
    const char *row[STREAMS];
    int64_t at[STREAMS];
    uintptr_t ahead[STREAMS];
} meeting;

/* Their residuals for vector k, times their weights. */
INLINE void find_residuals(folding *f, meeting *m, int64_t k, double *weighted, int single,
                           int shifted)
{
    product *p = &f->product;
    const int64_t last = p->padded - LANES;
    const double *v = p->vectors + k * p->padded, *shift = p->shift;
    vec sums[STREAMS];
    UNROLL for (int r = 0; r < STREAMS; r++)
        sums[r] = load_shifted(m->row[r], last - p->overlap, shift + last, single, shifted) *
                  load(v + last);
    for (int64_t j = 0; j < last; j += LANES)
        UNROLL for (int r = 0; r < STREAMS; r++)
            sums[r] += load_shifted(m->row[r], j, shift + j, single, shifted) * load(v + j);
    double fits[STREAMS];
    sum_lanes_of_four(sums, fits);
    UNROLL for (int r = 0; r < STREAMS; r++) {
        const folded_run *run = f->runs + r;
        const int64_t at = m->at[r];
        if (p->block->omit && !isfinite(fits[r]) && run->weights[at] != 0.0 &&
            drop_row(p, run->weights + at, row_has_nan(&p->block->x, run->start + at))) {
            m->row[r] = (const char *)p->zeros;
            fits[r] = run->multipliers[at] = 0.0;
        }
        weighted[r] = run->weights[at] * (run->residuals[k * TILE_PITCH + at] -= fits[r]);
    }
}

/* Adds a vector of each row to the gradient. Returns `folded` with the rows added to it. */
INLINE vec add_vector(const meeting *m, int64_t col, const double *shift, const double *weighted,
                      const double *multipliers, double *gradient, vec folded, int single,
                      int shifted)
{
    vec sum = load(gradient);
    UNROLL for (int r = 0; r < STREAMS; r++) {
        const vec x = load_shifted(m->row[r], col, shift, single, shifted);
        sum += x * weighted[r];
        folded += x * multipliers[r];
    }
    store(gradient, sum);
    return folded;
}

/* `to` = `before` plus the rows, unless it is NULL. */
INLINE void add_rows(folding *f, const meeting *m, int64_t k, const double *weighted,
                     const double *before, double *to, int single, int shifted)
{
    const product *p = &f->product;
    const int64_t last = p->padded - LANES, last_col = last - p->overlap;
    const double *shift = p->shift;
    double *gradient = p->partial + k * p->padded, multipliers[STREAMS];
    UNROLL for (int r = 0; r < STREAMS; r++)
        multipliers[r] = f->runs[r].multipliers[m->at[r]];
    /* The last vector is loaded first and stored last, as it may overlap the one before. */
    const vec tail = add_vector(m, last_col, shift + last, weighted, multipliers, gradient + last,
                                to ? load(before + last_col) : (vec){0}, single, shifted);
    const int64_t line = CACHE_LINE / item_bytes(single);
    for (int64_t first = 0; first < p->padded; first += line) {
        UNROLL for (int r = 0; to && r < STREAMS; r++)
            prefetch_to_l1(m->ahead[r] + (uintptr_t)(first * item_bytes(single)));
        UNROLL for (int64_t j = first; j < first + line; j += LANES) {
            if (j >= last)
                break;
            const vec folded = add_vector(m, j, shift + j, weighted, multipliers, gradient + j,
                                          to ? load(before + j) : (vec){0}, single, shifted);
            if (to)
                store(to + j, folded);
        }
    }
    if (to)
        store(to + last_col, tail);
}

/* Reads the runs side by side, each from end to end. The `next` ones are to follow. */
INLINE void fold_streams(folding *f, const folded_run *next, int is_first, int single, int shifted)
{
    const product *p = &f->product;
    const spcg_block *block = p->block;
    const int64_t lead = min64(AHEAD_BYTES / (block->x.cols * item_bytes(single)) + 1, TILE_ROWS);
    for (int64_t i = 0; i < TILE_ROWS; i++) {
        meeting m;
        const folded_run *coming = i + lead < TILE_ROWS ? f->runs : next;
        UNROLL for (int r = 0; r < STREAMS; r++) {
            const folded_run *run = f->runs + r;
            m.at[r] = source_of(run, i);
            /* A row with no weight may hold anything, or lie beyond the end. */
            m.row[r] = (const char *)p->zeros;
            if (run->weights[m.at[r]] != 0.0)
                m.row[r] = address_of(&block->x, run->start + m.at[r], 0);
            m.ahead[r] = place_in(&block->x, coming[r].start + source_of(coming + r, i + lead));
        }

        double weighted[STREAMS], *to = f->rows + i * f->pitch;
        find_residuals(f, &m, 0, weighted, single, shifted);
        add_rows(f, &m, 0, weighted, is_first ? p->zeros : to, to, single, shifted);
        for (int64_t k = 1; k < p->read->count; k++) {
            find_residuals(f, &m, k, weighted, single, shifted);
            add_rows(f, &m, k, weighted, NULL, NULL, single, shifted);
        }
    }
}

/* The runs from number `first` on that are read together. A tile's are shared out evenly. Returns
 * the number after them. */
static int64_t locate_streams(const folding *f, int64_t first, folded_run runs[STREAMS])
{
    const spcg_folding *request = f->product.read->fold;
    const int64_t left = request->fold - first % request->fold;
    const int64_t groups = (left + STREAMS - 1) / STREAMS, count = (left + groups - 1) / groups;
    for (int64_t r = 0; r < STREAMS; r++) {
        locate(f, first + min64(r, count - 1), runs + r);
        runs[r].count *= r < count;
    }
    return first + count;
}

static void absorb_rows(folding *f, int64_t next)
{
    const spcg_block *block = f->product.block;
    const spcg_folding *request = f->product.read->fold;
    for (int64_t i = 0; block->intercept && i < TILE_ROWS; i++)
        f->rows[i * f->pitch - 1] = f->ones[i];
    const spcg_block folded = {
        .x = {f->rows - block->intercept, TILE_ROWS, f->sketch->size, f->pitch, 1, 0},
        .y = {f->targets, TILE_ROWS, block->y.cols, 1, TILE_PITCH, 0}};

    uintptr_t pieces[FETCHED_RUNS];
    const int64_t run_bytes = TILE_ROWS * block->x.row_stride * item_bytes(block->x.single);
    const int is_whole = run_bytes > 0 && block->x.row_stride <= 2 * block->x.cols;
    const int64_t most = min64(FETCHED_RUNS, request->fold);
    const int64_t count = is_whole ? min64(most, request->run_count - next) : 0;
    for (int64_t r = 0; r < count; r++)
        pieces[r] = place_in(&block->x, request->runs[next + r] * TILE_ROWS);
    fetcher ahead = fetcher_of(pieces, count, run_bytes, KERNEL(count_loops)(f->sketch, 1));
    KERNEL(take_run)(f->sketch, &folded, 0, &ahead);
}

static spcg_status fold_by_rows(folding *f, int64_t first, int64_t end)
{
    const spcg_block *block = f->product.block;
    for (int64_t number = first; number < end;) {
        folded_run next[STREAMS];
        const int is_first = number == first;
        number = locate_streams(f, number, f->runs);
        locate_streams(f, number, next);
        for (int r = 0; r < STREAMS; r++) {
            begin_run(f, f->runs + r);
            fetch_targets(block, next[r].start);
        }
        SPECIALISE(fold_streams, block->x.single, block->x_shift, f, next, is_first);
        for (int r = 0; r < STREAMS && f->runs[r].count; r++)
            end_run(f, f->runs + r);
    }
    absorb_rows(f, end);
    return SPCG_OK;
}

/* Of the runs from number `first` on. */
static spcg_status fold_tile(folding *f, int64_t first)
{
    const spcg_block *block = f->product.block;
    const spcg_folding *request = f->product.read->fold;
    const int64_t end = min64(first + request->fold, request->run_count);
    if (block->intercept)
        memset(f->ones, 0, 8 * TILE_ROWS);
    memset(f->targets, 0, 8 * TILE_PITCH * (size_t)block->y.cols);
    const spcg_status status =
        f->product.by_rows ? fold_by_rows(f, first, end) : fold_by_columns(f, first, end);
    KERNEL(flush_gradients)(&f->product);
    return status;
}

/* Returns 0 when out of memory. */
static int lay_out(folding *f)
{
    const product *p = &f->product;
    const int64_t count = p->read->count, columns = 2 + 2 * count;
    /* Each row starts a cache line, with room for the ones before it. */
    f->pitch = round_up(p->block->x.cols + 1, ROW_STEP) | ROW_STEP;
    const int64_t of_runs = p->by_rows ? STREAMS * columns * TILE_PITCH : 2 * TILE_PITCH;
    const int64_t of_rows = (1 + count) * TILE_PITCH + ROW_STEP + TILE_ROWS * f->pitch;
    double *const memory = f->memory = allocate(8 * (of_runs + p->by_rows * of_rows));
    if (!memory)
        return 0;
    f->runs[0].multipliers = memory;
    f->ones = p->by_rows ? memory + of_runs : f->sketch->tile.data;
    f->targets = p->by_rows ? f->ones + TILE_PITCH : column_of(&f->sketch->tile, f->sketch->size);
    if (!p->by_rows)
        return 1;
    f->rows = f->targets + count * TILE_PITCH + ROW_STEP;
    for (int r = 0; r < STREAMS; r++) {
        folded_run *run = f->runs + r;
        run->multipliers = memory + r * columns * TILE_PITCH;
        run->weights = run->multipliers + TILE_PITCH;
        run->targets = run->weights + TILE_PITCH;
        run->residuals = run->targets + count * TILE_PITCH;
    }
    return 1;
}

spcg_status KERNEL(fold)(spcg_triangle *sketch, spcg_triangle *of_targets, const spcg_block *block,
                         const spcg_read *read)
{
    const spcg_folding *request = read->fold;
    folding f = {.sketch = sketch, .of_targets = of_targets};
    const int is_open = KERNEL(product_open)(&f.product, block, read) && lay_out(&f);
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
