/* Whitens a tile in place, by forward substitution: z_j = a_j - sum of z_i * term(i, j), i < j.
 *
 * Substitution is backward stable for each row, which a product with the inverse would not be.
 * Only the vectors that have a weak column are visited, and only the terms that are not zero. */
#include "whiten.h"

#include "compensated.h"

enum {
    CHUNK_BYTES = 256 << 10, /* of rows that stay in L2 while all the blocks go by */
    TERMS_AHEAD = 1024,      /* bytes */
    DOT_OVERHEAD = 6,        /* of summing a vector's lanes and storing that, in multiply-adds */
};

/* Stores what the block takes of `source`, and returns whether that is anything. */
static int read_terms(const weak_block *block, int64_t source, term_reader *term,
                      const void *context, double *to)
{
    int is_used = 0;
    for (int64_t c = 0; c < block->vectors * LANES; c++) {
        to[c] = source < block->first + c ? term(context, source, block->first + c) : 0.0;
        is_used |= to[c] != 0.0;
    }
    return is_used;
}

static int open_block(weak_block *block, const tile *t, const uint8_t *is_weak, term_reader *term,
                      const void *context)
{
    const int64_t width = block->vectors * LANES;
    block->sources = allocate(8 * (block->first + width));
    block->terms = allocate(8 * width * (1 + block->first + 2 * width));
    if (!block->sources || !block->terms)
        return 0;
    read_terms(block, -1, term, context, block->terms);
    /* One of its own columns that stays as it is can be read from the tile, like an earlier one. */
    for (int64_t source = 0; source < block->first + width; source++) {
        double *to = block->terms + (1 + block->count) * width;
        const int changes = source >= block->first && is_weak[source];
        if (!changes && read_terms(block, source, term, context, to))
            block->sources[block->count++] = tile_index(t, 0, source, 0);
    }
    double *own = block->terms + (1 + block->count) * width;
    for (int64_t c = 0, source = block->first; c < width; c++, source++)
        if (is_weak[source] && read_terms(block, source, term, context, own + c * width))
            block->inner |= (uint32_t)1 << c;
    const int64_t columns = block->count + __builtin_popcount(block->inner) + LANES;
    block->steps = (columns * block->vectors + STEP_ROWS * BLOCK_VECTORS - 1) /
                   (STEP_ROWS * BLOCK_VECTORS);
    return 1;
}

/* Turns the block into a dot product, if that is cheaper. */
static void consider_dot(weak_block *block, const uint8_t *is_weak, term_reader *term,
                         const void *context)
{
    const int64_t end = block->first + block->vectors * LANES;
    int64_t weak_count = 0, column = -1;
    for (int64_t col = block->first; col < end; col++)
        if (is_weak[col]) {
            weak_count++;
            column = col;
        }
    const int64_t cost = end / LANES + DOT_OVERHEAD;
    block->lone = weak_count == 1 && cost < block->count ? column : -1;
    if (block->lone < 0)
        return;
    for (int64_t source = 0; source < end; source++)
        block->terms[source] = source < column ? term(context, source, column) : 0.0;
    block->terms[end] = term(context, -1, column);
    block->steps = 1 + cost / (STEP_ROWS * BLOCK_VECTORS);
}

static int has_weak(const uint8_t *is_weak, int64_t vector)
{
    return memchr(is_weak + vector * LANES, 1, LANES) != NULL;
}

int KERNEL(whitening_open)(tile_whitening *whitening, const tile *t, int64_t targets,
                           const uint8_t *is_weak, term_reader *term, const void *context)
{
    const int64_t vectors = t->width / LANES;
    *whitening = (tile_whitening){.blocks = allocate(vectors * (int64_t)sizeof(weak_block)),
                                  .targets = targets,
                                  .residuals = allocate(8 * targets * (SPCG_RUN + 3 * t->pitch))};
    if (!whitening->blocks || !whitening->residuals)
        return 0;
    whitening->partial = whitening->residuals + targets * SPCG_RUN;
    whitening->total = whitening->partial + targets * t->pitch;
    whitening->carry = whitening->total + targets * t->pitch;
    for (int64_t v = 0; v < vectors; v++) {
        int64_t adjacent = 0;
        while (v + adjacent < vectors && has_weak(is_weak, v + adjacent))
            adjacent++;
        if (!adjacent)
            continue;
        /* A narrow block comes first, where it has the fewest sources. */
        weak_block *block = whitening->blocks + whitening->count++;
        block->first = v * LANES;
        block->vectors = (adjacent - 1) % BLOCK_VECTORS + 1;
        if (!open_block(block, t, is_weak, term, context))
            return 0;
        consider_dot(block, is_weak, term, context);
        v += block->vectors - 1;
    }
    return 1;
}

void KERNEL(whitening_close)(tile_whitening *whitening)
{
    for (int64_t b = 0; b < whitening->count; b++) {
        release(whitening->blocks[b].sources);
        release(whitening->blocks[b].terms);
    }
    release(whitening->blocks);
    release(whitening->residuals);
}

/* z -= values * terms, for the values of BLOCK_ROWS rows that are `down` apart. */
INLINE void subtract_source(vec z[][BLOCK_VECTORS], const double *values, int64_t down,
                            const double *terms, const int vectors)
{
    vec loaded[BLOCK_VECTORS];
    UNROLL for (int b = 0; b < vectors; b++)
        loaded[b] = load(terms + b * LANES);
    UNROLL for (int r = 0; r < BLOCK_ROWS; r++)
        UNROLL for (int b = 0; b < vectors; b++) {
            z[r][b] -= values[r * down] * loaded[b];
            IN_REGISTER(z[r][b]);
        }
}

INLINE void add_products(vec z[][BLOCK_VECTORS], const double *residuals, double *to,
                         const int vectors)
{
    UNROLL for (int b = 0; b < vectors; b++) {
        vec sums[2] = {{0}};
        UNROLL for (int r = 0; r < BLOCK_ROWS; r++)
            sums[r % 2] += z[r][b] * residuals[r];
        store(to + b * LANES, load(to + b * LANES) + (sums[0] + sums[1]));
    }
}

INLINE void whiten_rows(const tile *t, const tile_whitening *whitening, const weak_block *block,
                        int64_t row, const double *ones, const int vectors)
{
    const int64_t down = tile_index(t, 1, 0, 0), across = tile_index(t, 0, LANES, 0);
    const double *rows = tile_at(t, row, 0), *terms = block->terms;
    double *own = tile_at(t, row, block->first);
    vec z[BLOCK_ROWS][BLOCK_VECTORS];
    UNROLL for (int r = 0; r < BLOCK_ROWS; r++)
        UNROLL for (int b = 0; b < vectors; b++)
            z[r][b] = load(own + r * down + b * across);

    if (ones)
        subtract_source(z, ones + row, 1, terms, vectors);
    terms += vectors * LANES;
    const int64_t *source = block->sources, *const end = source + block->count;
    for (; source < end; source++, terms += vectors * LANES) {
        const double *values = rows + *source;
        OPAQUE(values);
        /* Each of a strip's columns fetches a row of the next strip. */
        if (IN_STRIPS && vectors == BLOCK_VECTORS) {
            prefetch_to_l1((uintptr_t)(values + across + (*source & (LANES - 1)) * down));
            UNROLL for (int at = 0; at < vectors * VECTOR_BYTES; at += CACHE_LINE)
                prefetch_to_l1((uintptr_t)terms + TERMS_AHEAD + (uintptr_t)at);
        }
        subtract_source(z, values, down, terms, vectors);
    }

    const uint32_t inner = block->inner;
    _Pragma("GCC unroll 24") for (int c = 0; c < vectors * LANES - 1; c++) {
        if (!(inner >> c & 1))
            continue;
        UNROLL for (int r = 0; r < BLOCK_ROWS; r++) {
            const vec value = spread(z[r][c / LANES], c % LANES);
            UNROLL for (int b = (c + 1) / LANES; b < vectors; b++) {
                z[r][b] -= value * load(terms + (c * vectors + b) * LANES);
                IN_REGISTER(z[r][b]);
            }
        }
    }
    UNROLL for (int r = 0; r < BLOCK_ROWS; r++)
        UNROLL for (int b = 0; b < vectors; b++)
            store(own + r * down + b * across, z[r][b]);
    for (int64_t k = 0; k < whitening->targets; k++)
        add_products(z, whitening->residuals + k * SPCG_RUN + row,
                     whitening->partial + k * t->pitch + block->first, vectors);
}

/* For eight rows, of which the tile is padded to a multiple. */
INLINE void whiten_lone(const tile *t, const tile_whitening *whitening, const weak_block *block,
                        int64_t row, const double *ones)
{
    const int64_t down = tile_index(t, 1, 0, 0), end = block->first + LANES;
    vec sums[8] = {{0}};
    for (int64_t col = 0; col < end; col += LANES) {
        const double *values = tile_at(t, row, col);
        const vec terms = load(block->terms + col);
        UNROLL for (int r = 0; r < 8; r++)
            sums[r] += load(values + r * down) * terms;
    }
    UNROLL for (int level = 1; level <= 3; level++)
        UNROLL for (int r = 0; r < 4; r++)
            if (1 << level <= LANES && r < 8 >> level)
                sums[r] = add_pairs(sums[2 * r], sums[2 * r + 1]);

    UNROLL for (int top = 0; top < 8; top += LANES) {
        double *own = tile_at(t, row + top, block->lone);
        vec z = {0};
        UNROLL for (int r = 0; r < LANES; r++)
            z[r] = own[r * down];
        z -= sums[top / LANES];
        if (ones)
            z -= load(ones + row + top) * block->terms[end];
        UNROLL for (int r = 0; r < LANES; r++)
            own[r * down] = z[r];
        for (int64_t k = 0; k < whitening->targets; k++) {
            const vec residuals = load(whitening->residuals + k * SPCG_RUN + row + top);
            whitening->partial[k * t->pitch + block->lone] += sum_lanes(z * residuals);
        }
    }
}

NOINLINE void whiten_lone_chunk(const tile t, const tile_whitening whitening,
                                const weak_block block, int64_t begin, int64_t end,
                                const double *ones, fetcher *ahead)
{
    fetcher fetching = *ahead;
    for (int64_t row = begin; row < end; row += 8) {
        for (int64_t top = row; top < min64(row + 8, end); top += BLOCK_ROWS)
            fetch_share(&fetching, block.steps);
        whiten_lone(&t, &whitening, &block, row, ones);
    }
    *ahead = fetching;
}

/* The structs come by value, as the compiler would read them again after each store. */
INLINE void whiten_chunk(const tile t, const tile_whitening whitening, const weak_block block,
                         int64_t begin, int64_t end, const double *ones, fetcher *ahead,
                         const int vectors)
{
    fetcher fetching = *ahead;
    for (int64_t row = begin; row < end; row += BLOCK_ROWS) {
        fetch_share(&fetching, block.steps);
        whiten_rows(&t, &whitening, &block, row, ones, vectors);
    }
    *ahead = fetching;
}

#define DEFINE_CHUNK(name, vectors)                                                          \
    NOINLINE void name(const tile *t, const tile_whitening *whitening, const weak_block *block, \
                       int64_t begin, int64_t end, const double *ones, fetcher *ahead)       \
    {                                                                                        \
        whiten_chunk(*t, *whitening, *block, begin, end, ones, ahead, vectors);              \
    }

DEFINE_CHUNK(whiten_one_vector, 1)
DEFINE_CHUNK(whiten_two_vectors, 2)
DEFINE_CHUNK(whiten_full_block, BLOCK_VECTORS)

int64_t KERNEL(whiten_steps)(const tile *t, const tile_whitening *whitening)
{
    int64_t steps = 0;
    for (int64_t b = 0; b < whitening->count; b++)
        steps += whitening->blocks[b].steps;
    return steps * round_up(t->rows, BLOCK_ROWS) / BLOCK_ROWS;
}

void KERNEL(whiten)(tile *t, const tile_whitening *whitening, const double *ones, fetcher *ahead)
{
    const int64_t chunk = max64(round_up(CHUNK_BYTES / (8 * t->pitch), 8), 32);
    for (int64_t row = 0; row < t->rows; row += chunk)
        for (int64_t b = 0; b < whitening->count; b++) {
            const weak_block *block = whitening->blocks + b;
            const int64_t end = min64(row + chunk, t->rows);
            if (block->lone >= 0)
                whiten_lone_chunk(*t, *whitening, *block, row, end, ones, ahead);
            else if (block->vectors == 1)
                whiten_one_vector(t, whitening, block, row, end, ones, ahead);
            else if (block->vectors == 2)
                whiten_two_vectors(t, whitening, block, row, end, ones, ahead);
            else
                whiten_full_block(t, whitening, block, row, end, ones, ahead);
        }
    flush(whitening->partial, whitening->total, whitening->carry, whitening->targets * t->pitch);
}
