/* See gram.h, and spcg_gram for what is computed. */
#include "fused.h"
#include "prefetch.h"
#include "random.h"
#include "weak_rows.h"

enum {
    PAIRS_PER_TILE_ROW = 6, /* a row filled by more than 1 in this many is cheaper dense */
    FLUSH_TILES = 64,       /* a longer sum of equal terms would lose digits */
};

/* Whitening leaves as little as an ulp of a column, whose square float32 could not hold. */
static const double ROUNDED_SCALE = 0x1p24;

static int64_t tile_columns(const workspace *ws, int64_t fold)
{
    const spcg_block *block = ws->block;
    if (!block->indptr)
        return ws->dense;
    const double entries = (double)index_at(block->indptr, block->x.rows, block->wide_indices) -
                           (double)index_at(block->indptr, 0, block->wide_indices);
    const int long_rows = entries * PAIRS_PER_TILE_ROW > (double)block->x.rows * block->x.cols;
    return fold > 1 || long_rows ? block->x.cols : 0;
}

/* Whether some columns are summed entry by entry, and not in the tile. */
INLINE int has_pairs(const gram_state *gram, const spcg_block *block)
{
    return block->table.factors || (block->indptr && !gram->stage);
}

/* Says which column of x each column of a tile is, and which weak one. */
typedef struct {
    const gram_state *gram;
    const spcg_block *block;
    int64_t *columns, *weak; /* -1 for none */
} tile_map;

static double mapped_term(const void *context, int64_t source, int64_t col)
{
    const tile_map *map = context;
    if (map->weak[col] < 0 || (source >= 0 && map->columns[source] < 0))
        return 0.0;
    return term_of(map->gram, map->block, map->weak[col], source < 0 ? -1 : map->columns[source]);
}

/* Where the weak column number w is, in the tile that has it. */
INLINE int64_t weak_slot(const gram_state *gram, const workspace *ws, int64_t w)
{
    return has_pairs(gram, ws->block) ? w : slot(ws, gram->request->weak[w]);
}

static int open_substitution(gram_state *gram, const workspace *ws, const tile *t)
{
    const spcg_gram *request = gram->request;
    int64_t *memory = allocate(17 * t->width);
    if (!memory)
        return 0;
    const tile_map map = {gram, ws->block, memory, memory + t->width};
    uint8_t *is_weak = (uint8_t *)(memory + 2 * t->width);
    for (int64_t j = 0; j < 2 * t->width; j++)
        memory[j] = -1;
    for (int64_t col = 0; t == &gram->tile && col < ws->block->x.cols; col++)
        map.columns[slot(ws, col)] = col;
    for (int64_t w = 0; w < request->weak_count; w++) {
        const int64_t at = weak_slot(gram, ws, w);
        map.columns[at] = request->weak[w];
        map.weak[at] = w;
        is_weak[at] = 1;
    }
    const int64_t targets = gram->fold == 1 ? ws->count : 0;
    const int is_open =
        KERNEL(whitening_open)(&gram->whitening, t, targets, is_weak, mapped_term, &map);
    release(memory);
    return is_open;
}

static int open_weak_tile(gram_state *gram, const spcg_block *block)
{
    const spcg_gram *request = gram->request;
    int64_t *positions = gram->weak.positions = allocate(8 * (block->x.cols + 2));
    if (!positions || !KERNEL(tile_open)(&gram->weak_tile, request->weak_count, 0, NULL))
        return 0;
    for (int64_t col = 0; col < block->x.cols + 2; col++)
        positions[col] = -1;
    for (int64_t w = 0; w < request->weak_count; w++)
        positions[request->weak[w]] = w;
    return open_weak_rows(gram, block);
}

static int open_whitening(gram_state *gram, const workspace *ws)
{
    const int is_apart = has_pairs(gram, ws->block);
    if (is_apart && !open_weak_tile(gram, ws->block))
        return 0;
    return open_substitution(gram, ws, is_apart ? &gram->weak_tile : &gram->tile);
}

int KERNEL(gram_open)(gram_state *gram, const workspace *ws, const spcg_gram *request)
{
    const spcg_block *block = ws->block;
    const int64_t factors = block->table.factors;
    const int allows_single = request->single && !factors && !block->indptr;
    const int single = allows_single && !request->weak_count;
    *gram = (gram_state){.request = request, .fold = factors ? 1 : request->fold};
    gram->rounds = IN_STRIPS && allows_single && !single;
    if (!KERNEL(tile_open)(&gram->tile, tile_columns(ws, gram->fold), single, request->syrk))
        return 0;
    const int64_t width = gram->tile.width, pitch = gram->tile.pitch;
    const int stages = gram->fold > 1 || (block->indptr && width);
    if (stages && !(gram->stage = allocate(STRIP_ROWS * pitch * item_bytes(single))))
        return 0;
    const int64_t crossed = has_pairs(gram, block) ? block->x.cols + 2 : 0;
    gram->scales = allocate(6 * 8 * pitch);
    gram->crossed = allocate(8 * crossed * crossed_pitch(width));
    gram->pending = allocate(8 * crossed);
    gram->lines = allocate(8 * MOST_FETCHES);
    if (!gram->scales || !gram->crossed || !gram->pending || !gram->lines)
        return 0;
    gram->border = gram->scales + pitch;
    gram->offsets = gram->border + pitch;
    gram->inverse_scales = gram->offsets + pitch;
    gram->vector = gram->inverse_scales + pitch;
    gram->gradient = gram->vector + pitch;
    gram->fuses = !ws->packed && !block->indptr && ws->count == 1 && !request->robust;
    for (int64_t j = 0; j < ws->dense; j++) {
        const int64_t at = slot(ws, j);
        gram->scales[at] = request->scales[place_of(block, j)];
        gram->offsets[at] = ws->shift[at] * gram->scales[at];
        gram->inverse_scales[at] = 1.0 / gram->scales[at];
        gram->vector[at] = ws->vectors[at] * gram->inverse_scales[at];
    }
    return !request->weak_count || open_whitening(gram, ws);
}

void KERNEL(gram_close)(gram_state *gram)
{
    void *owned[] = {gram->stage, gram->scales, gram->crossed, gram->pending, gram->lines,
                     gram->entries.columns, gram->weak.positions, gram->weak.shares,
                     gram->weak.crossed, gram->weak.live};
    for (size_t i = 0; i < sizeof owned / sizeof *owned; i++)
        release(owned[i]);
    KERNEL(tile_close)(&gram->tile);
    KERNEL(tile_close)(&gram->weak_tile);
    KERNEL(whitening_close)(&gram->whitening);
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
    gram->tile.rows = gram->fold > 1 ? SPCG_RUN : start % SPCG_RUN + height;
}

static void add_ones(gram_state *gram, const workspace *ws, int64_t start, int64_t height)
{
    if (ws->block->intercept && gram->fold == 1)
        memcpy(gram->ones + start % SPCG_RUN, gram->factors, 8 * (size_t)height);
    for (int64_t i = 0; ws->block->intercept && gram->fold > 1 && i < height; i++)
        gram->ones[tile_row(gram, start + i)] += gram->factors[i];
}

/* Keeps the panel's residuals from row `at` on, for the gradients of the whitened columns. */
static void keep_residuals(gram_state *gram, const workspace *ws, int64_t at, int64_t height)
{
    for (int64_t k = 0; k < gram->whitening.targets; k++) {
        const double *t = ws->residuals + k * ws->height, *factors = gram->factors;
        double *restrict to = gram->whitening.residuals + k * SPCG_RUN + at;
        for (int64_t i = 0; i < height; i++)
            to[i] = t[i] * factors[i];
        for (int64_t i = height; i % 8; i++)
            to[i] = 0.0;
    }
}

int KERNEL(gram_sweep)(gram_state *gram, workspace *ws, int64_t start, int64_t height)
{
    if (!gram->fuses || height % FUSED_ROWS)
        return 0;
    begin_panel(gram, ws, start, height);
    sweep(gram, ws, start, height);
    add_ones(gram, ws, start, height);
    keep_residuals(gram, ws, start % SPCG_RUN, height);
    return 1;
}

int KERNEL(gram_add)(gram_state *gram, workspace *ws, int64_t start, int64_t height)
{
    const spcg_block *block = ws->block;
    const int is_apart = gram->weak.positions != NULL;
    begin_panel(gram, ws, start, height);
    add_ones(gram, ws, start, height);
    keep_residuals(gram, ws, is_apart ? 0 : start % SPCG_RUN, height);
    if (!block->indptr)
        fill(gram, ws, start, height);
    if (is_apart && !add_weak_rows(gram, ws, start, height))
        return 0;
    if (block->indptr)
        return SPECIALISE(add_csr, block->x.single, block->wide_indices, gram, ws, start, height);
    if (block->table.factors)
        add_factors(gram, ws, start, height);
    return 1;
}

/* Moves the stage into the tile, and leaves it empty. */
INLINE void unstage(gram_state *gram, int single)
{
    const tile t = gram->tile;
    void *stage = gram->stage;
    /* The sweep lets a few rows run past the end. */
    for (int64_t at = 0; at < SPARE_ROWS * t.pitch; at += LANES) {
        put(stage, at, load_at(stage, SPCG_RUN * t.pitch + at, single), single, 1);
        store_at(stage, SPCG_RUN * t.pitch + at, single, (vec){0});
    }
    for (int64_t row = 0; row < t.rows; row += 4)
        for (int64_t col = 0; col < t.width; col += lanes_of(single))
            UNROLL for (int r = 0; r < 4; r++) {
                char *from = (char *)stage + ((row + r) * t.pitch + col) * item_bytes(single);
                const int64_t to = tile_index(&t, row + r, col, single) * item_bytes(single);
                memcpy((char *)t.data + to, from, VECTOR_BYTES);
                memset(from, 0, VECTOR_BYTES);
            }
}

static void multiply_by_ones(gram_state *gram)
{
    vec corner = {0};
    for (int64_t i = 0; i < gram->tile.rows; i += LANES)
        corner += load(gram->ones + i) * load(gram->ones + i);
    gram->corner += sum_lanes(corner);
    for (int64_t j = 0; j < gram->tile.width; j += LANES) {
        const vec products = KERNEL(tile_dot)(&gram->tile, j, gram->ones);
        store(gram->border + j, load(gram->border + j) + products);
    }
}

static void multiply_out(gram_state *gram, const workspace *ws)
{
    tile *t = &gram->tile;
    tile multiplied = *t;
    multiplied.single |= gram->rounds;
    const int whitens = gram->request->weak_count && !gram->weak.positions;
    const int64_t whiten_steps = whitens ? KERNEL(whiten_steps)(t, &gram->whitening) : 0;
    const int64_t steps = whiten_steps + KERNEL(multiply_steps)(&multiplied);
    fetcher ahead = fetcher_of(gram->lines, list_lines(gram->lines, ws, gram->next), steps);
    if (whitens)
        KERNEL(whiten)(t, &gram->whitening, ws->block->intercept ? gram->ones : NULL, &ahead);
    if (ws->block->intercept)
        multiply_by_ones(gram);
    if (gram->rounds)
        KERNEL(tile_round)(t, ROUNDED_SCALE);
    KERNEL(tile_multiply)(&multiplied, &ahead);
}

static void flush_tile(gram_state *gram, const workspace *ws)
{
    const spcg_block *block = ws->block;
    const tile *t = &gram->tile;
    const double scale = gram->rounds ? 1.0 / (ROUNDED_SCALE * ROUNDED_SCALE) : 1.0;
    const int64_t cols = block->indptr && t->width ? block->x.cols : ws->dense;
    const int single = t->syrk && t->single;
    const int64_t size = item_bytes(single);
    double *half_gram = gram->request->half_gram;
    for (int64_t a = 0; a < cols; a++) {
        const int64_t at = slot(ws, a), place = place_of(block, a);
        char *row = (char *)t->sum + at * t->pitch * size;
        double *to = half_gram_of_x(gram, block) + place * gram_pitch(block);
        to[place] += 0.5 * scale * value_at(row, at, single);
        for (int64_t b = a + 1; b < cols; b++)
            to[place_of(block, b)] += scale * value_at(row, slot(ws, b), single);
        memset(row + at * size, 0, (size_t)((t->width - at) * size));
        if (block->intercept)
            half_gram[1 + place] += gram->border[at];
        gram->border[at] = 0.0;
    }
    if (block->intercept)
        half_gram[0] += 0.5 * gram->corner;
    gram->corner = 0.0;
}

void KERNEL(gram_end_run)(gram_state *gram, const workspace *ws, int last)
{
    const spcg_block *block = ws->block;
    tile *t = &gram->tile;
    if (++gram->runs < gram->fold && !last)
        return;
    gram->runs = 0;
    if (gram->stage && t->single)
        unstage(gram, 1);
    else if (gram->stage)
        unstage(gram, 0);
    KERNEL(tile_pad)(t);
    for (int64_t i = t->rows; i % 8; i++)
        gram->ones[i] = 0.0;
    multiply_out(gram, ws);
    if (gram->fold > 1)
        memset(gram->ones, 0, sizeof gram->ones);

    gram->tiles++;
    if (last || gram->tiles % FLUSH_TILES == 0)
        flush_tile(gram, ws);
    if (has_pairs(gram, block) && (last || gram->tiles % (flush_rows(block) / SPCG_RUN) == 0))
        flush_crossed(gram, ws);
    if (last && gram->weak.unflushed)
        flush_weak_rows(gram, block);
}

void KERNEL(gram_write_gradients)(const gram_state *gram, const workspace *ws, double *gradients)
{
    const spcg_gram *request = gram->request;
    const spcg_block *block = ws->block;
    const int64_t pitch = gram->weak.positions ? gram->weak_tile.pitch : gram->tile.pitch;
    for (int64_t k = 0; k < gram->whitening.targets; k++)
        for (int64_t w = 0; w < request->weak_count; w++) {
            const int64_t at = k * pitch + weak_slot(gram, ws, w), col = request->weak[w];
            const double scaled = gram->whitening.total[at] + gram->whitening.carry[at];
            const double weighted = scaled / request->weight_scale / request->scales[col];
            gradients[k * (block->intercept + block->x.cols) + block->intercept + col] =
                weighted / request->weight_scale;
        }
}
