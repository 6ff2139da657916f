/* The weights, and the weighted moments of the targets. */
#include "block.h"

enum { BATCH = SPCG_RUN };

/* Adds the weights to the moments, and returns their sum. */
static double add_weights(const double *w, int64_t row, int64_t count, spcg_moments *moments)
{
    vec sum = {0}, largest = {0};
    vec_mask positive = {0}, valid = ~positive;
    for (int64_t i = 0; i < count; i += LANES) {
        const vec value = load(w + i);
        valid &= (vec_mask)(value >= 0.0) & (vec_mask)(value < (double)INFINITY);
        positive -= (vec_mask)(value > 0.0);
        largest = blend((vec_mask)(value > largest), value, largest);
        sum += value;
    }
    const double before = moments->largest;
    for (int lane = 0; lane < LANES; lane++) {
        moments->valid &= valid[lane] != 0;
        moments->positive += positive[lane];
        moments->largest = largest[lane] > moments->largest ? largest[lane] : moments->largest;
    }
    if (moments->largest > before)
        for (moments->largest_row = row; *w != moments->largest; w++)
            moments->largest_row++;
    return sum_lanes(sum);
}

/* Merges values of total `weight` into moments of total `before` (Chan, Golub and LeVeque).
 * Sums are about `anchor`, one of the values, so those of a constant are exactly zero. */
INLINE void add_values(const double *y, const double *shares, int64_t count, double anchor,
                       double weight, double before, spcg_target_moments *target)
{
    vec sum = {0}, squares = {0}, low = sum + anchor, high = low;
    for (int64_t i = 0; i < count; i += LANES) {
        const vec value = load(y + i);
        sum += (value - anchor) * load(shares + i);
        low = blend((vec_mask)(value < low), value, low);
        high = blend((vec_mask)(value > high), value, high);
    }
    const double mean = anchor + sum_lanes(sum), gap = mean - target->mean;
    for (int64_t i = 0; i < count; i += LANES) {
        const vec centred = load(y + i) - mean;
        squares += load(shares + i) * centred * centred;
    }
    const double share = weight / (before + weight);
    target->mean += gap * share;
    target->squares += weight * sum_lanes(squares) + before * share * gap * gap;
    for (int lane = 0; lane < LANES; lane++) {
        target->low = low[lane] < target->low ? low[lane] : target->low;
        target->high = high[lane] > target->high ? high[lane] : target->high;
    }
}

void KERNEL(begin_moments)(const spcg_block *block, spcg_moments *moments)
{
    *moments = (spcg_moments){.valid = 1, .targets = moments->targets};
    for (int64_t k = 0; k < block->y.cols; k++)
        moments->targets[k] = (spcg_target_moments){.low = INFINITY, .high = -INFINITY};
}

/* At most SPCG_RUN rows. Their weights w are padded with zeros to whole vectors. */
void KERNEL(add_to_moments)(const spcg_block *block, int64_t row, int64_t count, const double *w,
                           spcg_moments *moments)
{
    double shares[BATCH], values[BATCH];
    const int64_t before = moments->positive;
    const double weight = add_weights(w, row, count, moments);
    if (moments->positive == before)
        return;
    /* The reciprocal of a subnormal sum would overflow. */
    const double boost = weight < 0x1p-900 ? 0x1p200 : 1.0, per_weight = 1.0 / (weight * boost);
    for (int64_t i = 0; i < count; i += LANES)
        store(shares + i, load(w + i) * boost * per_weight);
    int64_t first = 0;
    while (!(w[first] > 0.0))
        first++;
    for (int64_t k = 0; k < block->y.cols; k++) {
        read_column(&block->y, row, k, count, 0.0, values, following_run(&block->y, row, k, count));
        const double anchor = values[first];
        for (int64_t i = count; i % LANES; i++)
            values[i] = anchor;
        for (int64_t i = 0; moments->positive - before < count && i < count; i += LANES)
            store(values + i,
                  blend((vec_mask)(load(w + i) > 0.0), load(values + i), (vec){0} + anchor));
        add_values(values, shares, count, anchor, weight, moments->sum, moments->targets + k);
    }
    moments->sum += weight;
}

spcg_status KERNEL(moments)(const spcg_block *block, spcg_moments *moments)
{
    KERNEL(begin_moments)(block, moments);
    for (int64_t row = 0; row < block->x.rows; row += BATCH) {
        double w[BATCH] = {0};
        const int64_t count = min64(BATCH, block->x.rows - row);
        const int64_t omitted = KERNEL(screen)(block, row, count, w);
        if (omitted < 0)
            return SPCG_BAD_INDEX;
        moments->omitted += omitted;
        KERNEL(add_to_moments)(block, row, count, w, moments);
    }
    return SPCG_OK;
}
