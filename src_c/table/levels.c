/* Finds the levels of a table's factors that are in use. */
#include "block.h"

enum { BATCH = SPCG_RUN, SWEEPS = 16, BOTH_FLAGS = SPCG_LEVEL_OCCURS | SPCG_LEVEL_IS_FITTED };

static int64_t count_open(const spcg_column *factor, const uint8_t *flags)
{
    int64_t count = 0;
    for (int64_t code = 0; code <= factor->levels; code++)
        count += factor->places[code] >= 0 && flags[factor->places[code]] != BOTH_FLAGS;
    return count;
}

INLINE int has_unfitted_level(const int32_t *places, int64_t count, const uint8_t *flags)
{
    uint8_t common = BOTH_FLAGS;
    for (int64_t i = 0; i < count; i++)
        common &= flags[places[i]];
    return common != BOTH_FLAGS;
}

/* Returns how many levels it has newly found to be fitted. */
INLINE int64_t set_flags(const int32_t *places, const double *w, int64_t count, uint8_t *flags)
{
    int64_t found = 0;
    for (int64_t i = 0; i < count; i++) {
        const uint8_t before = flags[places[i]];
        const uint8_t after = w[i] != 0.0 ? BOTH_FLAGS : before | SPCG_LEVEL_OCCURS;
        found += (after ^ before) / SPCG_LEVEL_IS_FITTED;
        flags[places[i]] = after;
    }
    return found;
}

/* `open` counts, for each factor, the levels that no fitted row has shown yet. */
static int flag_batch(const spcg_block *block, int64_t row, uint8_t *flags, int64_t *open)
{
    const int64_t count = min64(BATCH, block->x.rows - row);
    double w[BATCH];
    int32_t places[BATCH];
    int is_screened = 0;
    for (int64_t f = 0; f < block->table.factors; f++) {
        if (!open[f])
            continue;
        if (!KERNEL(read_codes)(block, row, f, count, places))
            return 0;
        if (!has_unfitted_level(places, count, flags))
            continue;
        if (!is_screened && KERNEL(screen)(block, row, count, w) < 0)
            return 0;
        is_screened = 1;
        open[f] -= set_flags(places, w, count, flags);
    }
    return 1;
}

spcg_status KERNEL(flag_levels)(const spcg_block *block, uint8_t *flags)
{
    const spcg_column *factors = block->table.columns + block->table.numbers;
    int64_t *open = allocate(8 * block->table.factors);
    if (!open)
        return SPCG_NO_MEMORY;
    for (int64_t f = 0; f < block->table.factors; f++)
        open[f] = count_open(factors + f, flags);
    /* The two spare entries stand for no level, and so are never looked for. */
    flags[block->x.cols] = BOTH_FLAGS;
    flags[block->x.cols + 1] = BOTH_FLAGS;

    /* Each sweep spans the block, so that the first one is likely to settle a sorted factor. */
    int is_sound = 1;
    for (int64_t sweep = 0; sweep < SWEEPS; sweep++)
        for (int64_t row = sweep * BATCH; is_sound && row < block->x.rows; row += SWEEPS * BATCH)
            is_sound = flag_batch(block, row, flags, open);
    release(open);
    return is_sound ? SPCG_OK : SPCG_BAD_INDEX;
}
