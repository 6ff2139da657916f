/* sum += tile' tile, in blocks that stay in registers. Included once for each precision, with
 * REAL and NAME defined. */

#define WIDE ((int)(VECTOR_BYTES / sizeof(REAL)))

typedef REAL NAME(vector) __attribute__((vector_size(VECTOR_BYTES)));

/* BLOCK_ROWS rows of the sum from i, by `vectors` vectors from column j. */
INLINE void NAME(multiply_block)(const REAL *tile, int64_t pitch, int64_t depth, int64_t i,
                                 int64_t j, double *sum, fetcher *ahead, const int vectors)
{
    NAME(vector) products[BLOCK_ROWS][BLOCK_VECTORS];
    UNROLL for (int a = 0; a < BLOCK_ROWS; a++)
        UNROLL for (int b = 0; b < vectors; b++)
            products[a][b] = (NAME(vector)){0};
    const uintptr_t *lines = ahead->lines;
    const int64_t pace = ahead->pace;
    int64_t at = ahead->at;
    const REAL *left = tile + i, *right = tile + j;
    for (int64_t steps = depth / STEP_ROWS; steps; steps--) {
        const uintptr_t address = lines[at >> PACE_BITS];
        at += pace;
        UNROLL for (int r = 0; r < STEP_ROWS; r++) {
            NAME(vector) loaded[BLOCK_VECTORS];
            OPAQUE(left);
            OPAQUE(right);
            prefetch(address + (uintptr_t)r * CACHE_LINE);
            UNROLL for (int b = 0; b < vectors; b++)
                memcpy(loaded + b, right + b * WIDE, VECTOR_BYTES);
            UNROLL for (int a = 0; a < BLOCK_ROWS; a++)
                UNROLL for (int b = 0; b < vectors; b++)
                    products[a][b] += left[a] * loaded[b];
            left += pitch;
            right += pitch;
        }
    }
    ahead->at = at;
    UNROLL for (int a = 0; a < BLOCK_ROWS; a++)
        UNROLL for (int b = 0; b < vectors; b++) {
            REAL values[WIDE];
            memcpy(values, &products[a][b], VECTOR_BYTES);
            double *to = sum + (i + a) * pitch + j + b * WIDE;
            UNROLL for (int c = 0; c < WIDE; c += LANES)
                store(to + c, load(to + c) + load_at(values, c, sizeof(REAL) == 4));
        }
}

static void NAME(multiply)(gram_state *gram, int64_t lines)
{
    const int64_t pitch = gram->pitch, vectors = (gram->width + WIDE - 1) / WIDE;
    const int64_t fitting = DEPTH_BYTES / (pitch * (int64_t)sizeof(REAL));
    const int64_t depth = fitting >= 256 ? 256 : fitting >= 128 ? 128 : 64;
    int64_t blocks = 0;
    for (int64_t i = 0; i < gram->width; i += BLOCK_ROWS)
        blocks += (vectors - i / WIDE + BLOCK_VECTORS - 1) / BLOCK_VECTORS;
    const int64_t height = round_up(gram->rows, STEP_ROWS);
    const int64_t pace = (lines << PACE_BITS) / (blocks * height / STEP_ROWS);
    fetcher ahead = {gram->lines, 0, min64(pace, 1 << PACE_BITS)};

    for (int64_t k = 0; k < height; k += depth) {
        const REAL *tile = (const REAL *)gram->tile + k * pitch;
        const int64_t rows = min64(depth, height - k);
        for (int64_t i = 0; i < gram->width; i += BLOCK_ROWS)
            for (int64_t v = i / WIDE, taken; v < vectors; v += taken) {
                /* A block of one vector would wait on its own sums. */
                taken = vectors - v == 4 ? 2 : min64(vectors - v, BLOCK_VECTORS);
                if (taken == 1)
                    NAME(multiply_block)(tile, pitch, rows, i, v * WIDE, gram->sum, &ahead, 1);
                else if (taken == 2)
                    NAME(multiply_block)(tile, pitch, rows, i, v * WIDE, gram->sum, &ahead, 2);
                else
                    NAME(multiply_block)(tile, pitch, rows, i, v * WIDE, gram->sum, &ahead,
                                         BLOCK_VECTORS);
            }
    }
}

#undef WIDE
#undef REAL
#undef NAME
