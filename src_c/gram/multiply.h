/* sum += tile' tile, in blocks that stay in registers. Included once for each precision, with
 * REAL and NAME defined. */

#define SINGLE (sizeof(REAL) == 4)
#define WIDE ((int)(VECTOR_BYTES / sizeof(REAL)))

typedef REAL NAME(vector) __attribute__((vector_size(VECTOR_BYTES)));

/* BLOCK_ROWS rows of the sum from i, by `vectors` vectors from column j. */
INLINE void NAME(multiply_block)(const tile *t, int64_t i, int64_t j, fetcher *ahead,
                                 const int vectors)
{
    NAME(vector) products[BLOCK_ROWS][BLOCK_VECTORS];
    double *const sum = (double *)t->sum + i * t->pitch + j;
    UNROLL for (int a = 0; a < BLOCK_ROWS; a++)
        UNROLL for (int b = 0; b < vectors; b++)
            products[a][b] = (NAME(vector)){0};
    for (int a = 0; t->pitch > PREFETCHED_PITCH && a < BLOCK_ROWS; a++)
        UNROLL for (int c = 0; c < vectors * WIDE; c += CACHE_LINE / 8)
            prefetch((uintptr_t)(sum + a * t->pitch + c));
    const int64_t down = tile_index(t, 1, 0, SINGLE), across = tile_index(t, 0, WIDE, SINGLE);
    const int64_t gap = tile_index(t, 0, j, SINGLE) - tile_index(t, 0, i, SINGLE);
    const REAL *left = (const REAL *)t->data + tile_index(t, 0, i, SINGLE);
    const REAL *const end = left + round_up(t->rows, STEP_ROWS) * down;
    fetcher fetching = *ahead;
    while (left < end) {
        fetch_share(&fetching, 1);
        const REAL *const step_end = left + STEP_ROWS * down;
        OPAQUE(left); /* or GCC unrolls the loop below, and runs out of registers */
        do {
            const REAL *right = left + gap;
            UNROLL for (int b = -1; IN_STRIPS && b < vectors; b++)
                prefetch_to_l1((uintptr_t)(b < 0 ? left : right + b * across) + STRIP_AHEAD);
            UNROLL for (int r = 0; r < LINE_ROWS; r++) {
                NAME(vector) loaded[BLOCK_VECTORS];
                UNROLL for (int b = 0; b < vectors; b++)
                    memcpy(loaded + b, right + r * down + b * across, VECTOR_BYTES);
                UNROLL for (int a = 0; a < BLOCK_ROWS; a++)
                    UNROLL for (int b = 0; b < vectors; b++) {
                        products[a][b] += left[r * down + a] * loaded[b];
                        IN_REGISTER(products[a][b]);
                    }
            }
            left += LINE_ROWS * down;
        } while (left != step_end);
    }
    *ahead = fetching;
    UNROLL for (int a = 0; a < BLOCK_ROWS; a++)
        UNROLL for (int b = 0; b < vectors; b++) {
            REAL values[WIDE];
            memcpy(values, &products[a][b], VECTOR_BYTES);
            double *to = sum + a * t->pitch + b * WIDE;
            UNROLL for (int c = 0; c < WIDE; c += LANES)
                store(to + c, load(to + c) + load_at(values, c, SINGLE));
        }
}

/* The columns from `top` to `bottom`, by the vectors from `begin` to `end` that are above the
 * diagonal. */
INLINE void NAME(multiply_group)(const tile *t, int64_t top, int64_t bottom, int64_t begin,
                                 int64_t end, fetcher *ahead)
{
    for (int64_t i = top; i < min64(bottom, end * WIDE); i += BLOCK_ROWS) {
        const int64_t first = max64(begin, i / WIDE);
        if (are_zero(t, i, i + BLOCK_ROWS) || are_zero(t, first * WIDE, end * WIDE))
            continue;
        if (end - first == 1)
            NAME(multiply_block)(t, i, first * WIDE, ahead, 1);
        else if (end - first == 2)
            NAME(multiply_block)(t, i, first * WIDE, ahead, 2);
        else
            NAME(multiply_block)(t, i, first * WIDE, ahead, BLOCK_VECTORS);
    }
}

static void NAME(multiply)(const tile *t, fetcher *ahead)
{
    const int64_t vectors = (t->width + WIDE - 1) / WIDE;
    const int64_t band = BAND_BYTES / (SPCG_RUN * (int64_t)sizeof(REAL));
    for (int64_t top = 0; top < t->width; top += band) {
        const int64_t bottom = min64(top + band, t->width);
        for (int64_t end = vectors; end * WIDE > top; end -= BLOCK_VECTORS)
            NAME(multiply_group)(t, top, bottom, max64(end - BLOCK_VECTORS, 0), end, ahead);
    }
}

#undef SINGLE
#undef WIDE
#undef REAL
#undef NAME
