/* See gram.h, and spcg_gram for what is computed. */
#include "fused.h"
#include "sparse.h"
#include "random.h"

enum {
    BLOCK_ROWS = LANES == 8 ? 8 : 4, /* the sums that the registers hold */
    BLOCK_VECTORS = LANES == 2 ? 2 : 3,
    DEPTH_BYTES = 36 << 10,     /* the part of a tile that is multiplied at once */
    BLAS_WIDTH = LANES == 8 ? 400 : 200, /* from here on, packing a tile as BLAS does pays */
    PREFETCH_BYTES = 256 << 10, /* of the next run, beside the tile in L2 */
    PAIRS_PER_TILE_ROW = 6,     /* a row filled by more than 1 in this many is cheaper dense */
    FETCHED_ROWS = 192,          /* of the next run; the sweep fetches the rest */
    PACE_BITS = 16,
    STEP_ROWS = 4,               /* of the tile, between prefetches */
    STEP_BYTES = 4 * CACHE_LINE, /* that each of them fetches */
    MOST_STEPS = PREFETCH_BYTES / STEP_BYTES,
};

/* Goes through a list of addresses at an even pace, so that memory works while we multiply. */
typedef struct {
    const uintptr_t *lines;
    int64_t at, pace; /* in fixed point */
} fetcher;

#define REAL double
#define NAME(name) name##_doubles
#include "tile.h"
#define REAL float
#define NAME(name) name##_floats
#include "tile.h"

static int64_t csr_tile_width(const spcg_block *block, int64_t fold)
{
    const double entries = (double)index_at(block->indptr, block->x.rows, block->wide_indices) -
                           (double)index_at(block->indptr, 0, block->wide_indices);
    const int long_rows = entries * PAIRS_PER_TILE_ROW > (double)block->x.rows * block->x.cols;
    return fold > 1 || long_rows ? block->x.cols : 0;
}

int KERNEL(gram_open)(gram_state *gram, const workspace *ws, const spcg_gram *request)
{
    const spcg_block *block = ws->block;
    const int64_t factors = block->table.factors;
    *gram = (gram_state){.request = request, .fold = factors ? 1 : request->fold,
                         .single = request->single && !factors && !block->indptr};
    gram->width = round_up(block->indptr ? csr_tile_width(block, gram->fold) : ws->dense, LANES);
    gram->by_blas = gram->width >= BLAS_WIDTH && request->syrk[gram->single];
    const int64_t size = item_bytes(gram->single);
    gram->pitch = round_up(gram->width, VECTOR_BYTES / size < 4 ? 4 : VECTOR_BYTES / size);
    /* Rows a power of two apart would compete for the same cache sets. */
    if (gram->pitch * size % 256 == 0)
        gram->pitch += CACHE_LINE / size;
    gram->tile = allocate((SPCG_RUN + STEP_ROWS) * gram->pitch * size);
    gram->sum = allocate(gram->pitch * gram->pitch * (gram->by_blas ? size : 8));
    gram->scales = allocate(6 * 8 * gram->pitch);
    gram->crossed = allocate(factors ? 8 * (block->x.cols + 2) * crossed_pitch(gram) : 0);
    gram->lines = allocate(8 * (MOST_STEPS + 1));
    if (!gram->tile || !gram->sum || !gram->scales || !gram->crossed || !gram->lines)
        return 0;
    gram->border = gram->scales + gram->pitch;
    gram->offsets = gram->border + gram->pitch;
    gram->inverse_scales = gram->offsets + gram->pitch;
    gram->vector = gram->inverse_scales + gram->pitch;
    gram->gradient = gram->vector + gram->pitch;
    gram->fuses = !ws->packed && !block->indptr && ws->count == 1 && !request->robust;
    for (int64_t j = 0; j < ws->dense; j++) {
        const int64_t at = slot(ws, j);
        gram->scales[at] = request->scales[place_of(block, j)];
        gram->offsets[at] = ws->shift[at] * gram->scales[at];
        gram->inverse_scales[at] = 1.0 / gram->scales[at];
        gram->vector[at] = ws->vectors[at] * gram->inverse_scales[at];
    }
    return 1;
}

void KERNEL(gram_close)(gram_state *gram)
{
    void *owned[] = {gram->tile,    gram->sum,   gram->scales,
                     gram->crossed, gram->lines, gram->entry_columns};
    for (size_t i = 0; i < sizeof owned / sizeof *owned; i++)
        release(owned[i]);
}

/* What multiplies each row of the panel; zero in the padding. */
static void draw_factors(gram_state *gram, const workspace *ws, int64_t start, int64_t height)
{
    const spcg_gram *request = gram->request;
    const double *w = ws->weights, scale = request->weight_scale;
    double *restrict factors = gram->factors;
    if (request->robust)
        for (int64_t i = 0; i < height; i++)
            factors[i] = w[i] * ws->residuals[i] * scale;
    else if (ws->block->w.data)
        for (int64_t i = 0; i < height; i++)
            factors[i] = sqrt(w[i]) * scale;
    else
        for (int64_t i = 0; i < height; i++)
            factors[i] = w[i] * scale;
    for (int64_t i = height; i % 8; i++)
        factors[i] = 0.0;
    const uint64_t key = random_bits(request->key, 1);
    for (int64_t i = 0; gram->fold > 1 && i < height; i++) {
        const uint64_t row = (uint64_t)(ws->block->first_row + start + i);
        factors[i] *= 1.0 - 2.0 * (double)(random_bits(key, row) >> 63);
    }
}

static void begin_panel(gram_state *gram, const workspace *ws, int64_t start, int64_t height)
{
    const int64_t row = ws->block->first_row + start;
    if (gram->fold > 1 && start % SPCG_RUN == 0)
        gram->rotation = random_below(random_bits(gram->request->key, 0), row, SPCG_RUN);
    draw_factors(gram, ws, start, height);
    gram->rows = gram->fold > 1 ? SPCG_RUN : start % SPCG_RUN + height;
}

static void add_ones(gram_state *gram, const workspace *ws, int64_t start, int64_t height)
{
    if (ws->block->intercept && gram->fold == 1)
        memcpy(gram->ones + start % SPCG_RUN, gram->factors, 8 * (size_t)height);
    for (int64_t i = 0; ws->block->intercept && gram->fold > 1 && i < height; i++)
        gram->ones[tile_row(gram, start + i)] += gram->factors[i];
}

int KERNEL(gram_sweep)(gram_state *gram, workspace *ws, int64_t start, int64_t height)
{
    if (!gram->fuses || height % FUSED_ROWS)
        return 0;
    begin_panel(gram, ws, start, height);
    sweep(gram, ws, start, height);
    add_ones(gram, ws, start, height);
    return 1;
}

int KERNEL(gram_add)(gram_state *gram, workspace *ws, int64_t start, int64_t height)
{
    const spcg_block *block = ws->block;
    begin_panel(gram, ws, start, height);
    add_ones(gram, ws, start, height);
    if (block->indptr)
        return SPECIALISE(add_csr, block->x.single, block->wide_indices, gram, ws, start, height);
    fill(gram, ws, start, height);
    if (block->table.factors)
        add_factors(gram, ws, start, height);
    return 1;
}

/* Lists `count` streams, `gap` bytes apart, in turn: memory gives more to several than to one. */
INLINE int64_t list_streams(uintptr_t *lines, int64_t listed, uintptr_t first, int64_t bytes,
                            int64_t count, int64_t gap)
{
    if (listed + count * ((bytes + STEP_BYTES - 1) / STEP_BYTES) > MOST_STEPS)
        return listed;
    for (int64_t at = 0; at < bytes; at += STEP_BYTES)
        for (int64_t s = 0; s < count; s++)
            lines[listed++] = first + (uintptr_t)(at + s * gap);
    return listed;
}

/* Lists the steps through the run at `row`, as far as they fit, and returns their number. */
static int64_t list_lines(uintptr_t *lines, const workspace *ws, int64_t row)
{
    const spcg_block *block = ws->block;
    const spcg_matrix *x = &block->x;
    const int64_t size = item_bytes(x->single);
    int64_t listed = 0;
    if (block->table.columns) {
        for (int64_t j = 0; j < ws->dense; j++) {
            const spcg_column *column = block->table.columns + j;
            const int64_t bits = column->stride == 1 ? type_bits(column->type) : 0;
            const int64_t skipped = (block->table.offset + row) * bits / 8;
            const uintptr_t first = (uintptr_t)column->data + (uintptr_t)skipped;
            listed = list_streams(lines, listed, first, SPCG_RUN * bits / 8, 1, 0);
        }
    } else if (!ws->packed && !block->indptr && x->row_stride > 0) {
        const int64_t bytes = min64(FETCHED_ROWS * x->row_stride * size, PREFETCH_BYTES);
        listed = list_streams(lines, 0, (uintptr_t)address_of(x, row, 0), bytes, 1, 0);
    } else {
        for (int64_t j = 0; x->row_stride == 1 && j < ws->dense; j += 4)
            listed = list_streams(lines, listed, (uintptr_t)address_of(x, row, j), SPCG_RUN * size,
                                  min64(4, ws->dense - j), x->col_stride * size);
    }
    return listed;
}

INLINE void multiply_by_ones(gram_state *gram, int single)
{
    const int64_t rows = round_up(gram->rows, 8), pitch = gram->pitch;
    for (int64_t i = gram->rows; i < rows; i++)
        gram->ones[i] = 0.0;
    vec corner = {0};
    for (int64_t i = 0; i < rows; i += LANES)
        corner += load(gram->ones + i) * load(gram->ones + i);
    gram->corner += sum_lanes(corner);
    for (int64_t j = 0; j < gram->width; j += LANES) {
        vec sums[4] = {{0}};
        for (int64_t i = 0; i < rows; i += 4)
            UNROLL for (int r = 0; r < 4; r++)
                sums[r] += load_at(gram->tile, (i + r) * pitch + j, single) * gram->ones[i + r];
        const vec sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
        store(gram->border + j, load(gram->border + j) + sum);
    }
}

static void multiply_by_blas(gram_state *gram)
{
    int width = (int)gram->width, rows = (int)gram->rows, pitch = (int)gram->pitch;
    void *one = gram->single ? (void *)&(float){1.0f} : (void *)&(double){1.0};
    gram->request->syrk[gram->single]("L", "N", &width, &rows, one, gram->tile, &pitch, one,
                                      gram->sum, &pitch);
}

void KERNEL(gram_end_run)(gram_state *gram, const workspace *ws, int last)
{
    if (++gram->runs < gram->fold && !last)
        return;
    gram->runs = 0;
    const int64_t row_bytes = gram->pitch * item_bytes(gram->single);
    for (int64_t j = 0; gram->fold > 1 && j < STEP_ROWS * gram->pitch; j += LANES)
        put(gram->tile, j, load_at(gram->tile, SPCG_RUN * gram->pitch + j, gram->single),
            gram->single, 1);
    memset((char *)gram->tile + gram->rows * row_bytes, 0, (size_t)(row_bytes * (-gram->rows & 7)));
    if (ws->block->intercept && gram->single)
        multiply_by_ones(gram, 1);
    else if (ws->block->intercept)
        multiply_by_ones(gram, 0);
    if (gram->by_blas)
        multiply_by_blas(gram);
    else if (gram->width)
        (gram->single ? multiply_floats : multiply_doubles)(
            gram, list_lines(gram->lines, ws, gram->next));
    if (gram->fold > 1 || ws->block->indptr) {
        memset(gram->tile, 0, (size_t)((SPCG_RUN + STEP_ROWS) * row_bytes));
        memset(gram->ones, 0, sizeof gram->ones);
    }
}

void KERNEL(gram_write)(const gram_state *gram, const workspace *ws)
{
    const spcg_block *block = ws->block;
    const int64_t cols = !block->indptr ? ws->dense : gram->width ? block->x.cols : 0;
    const int single = gram->by_blas && gram->single;
    double *half = gram->request->half;
    for (int64_t a = 0; a < cols; a++) {
        const int64_t from = slot(ws, a) * gram->pitch, place = place_of(block, a);
        double *to = half_of_x(gram, block) + place * half_pitch(block);
        to[place] += 0.5 * value_at(gram->sum, from + slot(ws, a), single);
        for (int64_t b = a + 1; b < cols; b++)
            to[place_of(block, b)] += value_at(gram->sum, from + slot(ws, b), single);
        if (block->intercept)
            half[1 + place] += gram->border[slot(ws, a)];
    }
    if (block->intercept)
        half[0] += 0.5 * gram->corner;
    if (block->table.factors)
        write_factors(gram, ws);
}
