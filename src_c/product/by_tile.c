/* A run of the fused product, by way of a tile: for any layout, and for many vectors. */
#include "product.h"
#include "rows/multiply.h"

INLINE void subtract_fits(product *p, int64_t k, fetcher *ahead, const int width)
{
    const tile *t = &p->tile;
    for (int64_t j = 0; j < tile_features(p->block); j += PANEL)
        subtract(column_of(t, j), p->residuals + k * TILE_PITCH, t->rows, ahead,
                 p->vectors + k * p->length + j, 1, p->length, width);
}

INLINE void add_gradients(product *p, int64_t k, fetcher *ahead, const int width)
{
    const tile *t = &p->tile;
    for (int64_t j = 0; j < tile_features(p->block); j += PANEL) {
        vec products[PANEL];
        multiply(column_of(t, j), p->weighted + k * TILE_PITCH, t->rows, ahead, products, width);
        UNROLL for (int b = 0; b < width; b++)
            UNROLL for (int a = 0; a < PANEL; a++)
                p->partial[(k + b) * p->length + j + a] += products[a][b];
    }
}

/* Starts the residuals as b less the intercept and the levels' coefficients. */
static void begin_residuals(product *p, int64_t k)
{
    const tile *t = &p->tile;
    const int64_t target = target_of(p, k), count = t->count;
    const double intercept = intercept_of(p, k);
    const double *b = column_of(t, p->padded + max64(target, 0));
    const double *of_levels = p->vectors + k * p->length + p->padded;
    double *restrict residuals = p->residuals + k * TILE_PITCH;
    for (int64_t i = 0; i < t->rows; i += LANES)
        store(residuals + i, (target < 0 ? (vec){0} : load(b + i)) - intercept);
    for (int64_t f = 0; f < p->block->table.factors; f++) {
        const int32_t *places = t->places + f * TILE_ROWS;
        for (int64_t i = 0; i < count; i++)
            residuals[i] -= of_levels[places[i]];
    }
}

static void weigh_residuals(product *p, int64_t k)
{
    const tile *t = &p->tile;
    double *residuals = p->residuals + k * TILE_PITCH;
    for (int64_t i = 0; i < t->rows; i += LANES) {
        const vec weights = load(t->weights + i);
        const vec kept = blend((vec_mask)(weights == 0.0), (vec){0}, load(residuals + i));
        store(residuals + i, kept);
        store(p->weighted + k * TILE_PITCH + i, kept * weights);
    }
}

/* Row by row, as sorted codes would make each addition wait for the one before. */
static void add_to_levels(product *p, int64_t k)
{
    const int64_t factors = p->block->table.factors;
    const double *weighted = p->weighted + k * TILE_PITCH;
    double *restrict of_levels = p->partial + k * p->length + p->padded;
    for (int64_t i = 0; factors && i < p->tile.count; i++)
        for (int64_t f = 0; f < factors; f++)
            of_levels[p->tile.places[f * TILE_ROWS + i]] += weighted[i];
}

int KERNEL(product_by_tile)(product *p, int64_t row, int64_t next)
{
    const spcg_block *block = p->block;
    const int64_t count = p->read->count, features = tile_features(block);
    const int has_gradients = p->read->gradients != NULL;
    if (!KERNEL(tile_read)(&p->tile, 0, p->padded - features, block, row))
        return 0;
    const int64_t strips = (count + STRIP - 1) / STRIP, panels = (features + PANEL - 1) / PANEL;
    const int64_t loops = (1 + has_gradients) * strips * panels;
    fetcher ahead = KERNEL(tile_fetcher)(&p->tile, block, next, loops);

    for (int64_t k = 0; k < count; k++)
        begin_residuals(p, k);
    for (int64_t k = 0; k < count; k += STRIP)
        FOR_STRIP(count - k, subtract_fits, p, k, &ahead);
    for (int64_t k = 0; k < count; k++)
        weigh_residuals(p, k);
    for (int64_t k = 0; has_gradients && k < count; k += STRIP)
        FOR_STRIP(count - k, add_gradients, p, k, &ahead);
    for (int64_t k = 0; has_gradients && k < count; k++)
        add_to_levels(p, k);
    return 1;
}
