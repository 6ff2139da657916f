/* The Walsh-Hadamard transform of one cache-sized strip at a time, for the type REAL.
 *
 * A strip is transformed in an aligned scratch buffer, by passes of up to three butterfly
 * levels held in registers. The first pass reads the array and the last one writes it. */
#include "kernels.h"
#include "simd.h"

typedef REAL real_vec __attribute__((vector_size(VECTOR_BYTES)));
typedef REAL_BITS real_mask __attribute__((vector_size(VECTOR_BYTES)));

#if REAL_LANES == 2
#define EACH_LANE(f, h) f(0, h), f(1, h)
#elif REAL_LANES == 4
#define EACH_LANE(f, h) f(0, h), f(1, h), f(2, h), f(3, h)
#elif REAL_LANES == 8
#define EACH_LANE(f, h) f(0, h), f(1, h), f(2, h), f(3, h), f(4, h), f(5, h), f(6, h), f(7, h)
#else
#define EACH_LANE(f, h)                                                                       \
    f(0, h), f(1, h), f(2, h), f(3, h), f(4, h), f(5, h), f(6, h), f(7, h), f(8, h), f(9, h), \
        f(10, h), f(11, h), f(12, h), f(13, h), f(14, h), f(15, h)
#endif
#define PARTNER(lane, h) (((lane) ^ (h)) % REAL_LANES)
#define SIGN(lane, h) ((lane) & (h) ? -1 : 1)
#define LEVEL_IN_REGISTER(v, h)                                   \
    if ((h) < REAL_LANES)                                         \
    v = SHUFFLE(real_mask, v, v, EACH_LANE(PARTNER, h)) + v * (real_vec){EACH_LANE(SIGN, h)}

#define BUTTERFLIES(type, values, radix)              \
    _Pragma("GCC unroll 3")                           \
    for (int h = 1; h < (radix); h *= 2)              \
        _Pragma("GCC unroll 8")                       \
        for (int r = 0; r < (radix); r++)             \
            if (!(r & h)) {                           \
                const type low = values[r];           \
                values[r] = low + values[r + h];      \
                values[r + h] = low - values[r + h];  \
            }

/* Rows of a strip, `pitch` elements apart. */
typedef struct {
    REAL *data;
    int64_t pitch;
} rows;

/* What a pass does besides its butterflies. */
typedef struct {
    int within_vectors; /* the levels inside each vector, for a contiguous transform */
    REAL scale;
    uintptr_t *ahead; /* the next strip, fetched a little at a time */
    uintptr_t ahead_step;
} extras;

/* Transforms `radix` runs of `count` elements against each other. */
INLINE void combine_runs(rows from, rows to, int64_t count, extras extra, const int radix)
{
    uintptr_t ahead = *extra.ahead;
    int64_t j = 0;
    for (; j + REAL_LANES <= count; j += REAL_LANES) {
        real_vec v[8];
        for (int u = 0; u < radix; u += 2, ahead += extra.ahead_step)
            prefetch(ahead);
#pragma GCC unroll 8
        for (int r = 0; r < radix; r++) {
            real_vec value;
            memcpy(&value, from.data + r * from.pitch + j, sizeof value);
            if (extra.within_vectors) {
                LEVEL_IN_REGISTER(value, 1);
                LEVEL_IN_REGISTER(value, 2);
                LEVEL_IN_REGISTER(value, 4);
                LEVEL_IN_REGISTER(value, 8);
            }
            v[r] = value;
        }
        BUTTERFLIES(real_vec, v, radix)
#pragma GCC unroll 8
        for (int r = 0; r < radix; r++) {
            const real_vec value = v[r] * extra.scale;
            memcpy(to.data + r * to.pitch + j, &value, sizeof value);
        }
    }
    for (; j < count; j++) {
        REAL s[8];
        for (int r = 0; r < radix; r++)
            s[r] = from.data[r * from.pitch + j];
        BUTTERFLIES(REAL, s, radix)
        for (int r = 0; r < radix; r++)
            to.data[r * to.pitch + j] = s[r] * extra.scale;
    }
    *extra.ahead = ahead;
}

/* The levels that pair rows `gap`, 2 * gap, ... apart, below radix * gap. */
INLINE void pass_of(rows from, rows to, int64_t length, int64_t width, int64_t gap, extras extra,
                    const int radix)
{
    const int64_t merged = from.pitch == width && to.pitch == width ? gap : 1;
    for (int64_t group = 0; group < length; group += radix * gap)
        for (int64_t row = group; row < group + gap; row += merged)
            combine_runs((rows){from.data + row * from.pitch, gap * from.pitch},
                         (rows){to.data + row * to.pitch, gap * to.pitch}, merged * width, extra,
                         radix);
}

static void pass(rows from, rows to, int64_t length, int64_t width, int64_t gap, extras extra,
                 int64_t radix)
{
    if (radix == 8)
        pass_of(from, to, length, width, gap, extra, 8);
    else if (radix == 4)
        pass_of(from, to, length, width, gap, extra, 4);
    else if (radix == 2)
        pass_of(from, to, length, width, gap, extra, 2);
    else
        pass_of(from, to, length, width, gap, extra, 1);
}

/* Depth first, so that each piece is finished while it is in the nearest cache that holds it. */
static void transform(rows from, rows scratch, rows to, int64_t length, int64_t width,
                      extras extra)
{
    const int64_t radix = length == 16 ? 4 : min64(length, 8), piece = length / radix;
    if (piece > 1) {
        extras inner = extra;
        inner.scale = 1;
        for (int64_t row = 0; row < length; row += piece) {
            const rows part = {scratch.data + row * scratch.pitch, scratch.pitch};
            const rows source = {from.data + row * from.pitch, from.pitch};
            if (piece <= 8) {
                pass(from, scratch, length, width, 1, inner, piece);
                break;
            }
            transform(source, part, part, piece, width, inner);
        }
        from = scratch;
        extra.within_vectors = 0;
    }
    pass(from, to, length, width, piece, extra, radix);
}

spcg_status FWHT(const spcg_fwht_stage *stage, int64_t begin, int64_t end)
{
    const int64_t strips = (stage->width + stage->strip - 1) / stage->strip;
    const int64_t slab_size = stage->length * stage->width;
    REAL *scratch = allocate(stage->length * stage->strip * (int64_t)sizeof(REAL));
    if (!scratch)
        return SPCG_NO_MEMORY;
    int passes = 1;
    for (int64_t length = stage->length; length > (stage->width == 1 ? 8 * REAL_LANES : 8);
         length /= 8)
        passes++;

    for (int64_t index = begin; index < end; index++) {
        const int64_t col = index % strips * stage->strip;
        int64_t length = stage->length, width = min64(stage->strip, stage->width - col);
        rows array = {(REAL *)stage->data + index / strips * slab_size + col, stage->width};
        uintptr_t ahead = (uintptr_t)(array.data + (strips == 1 ? slab_size : 0));
        extras extra = {.scale = (REAL)stage->scale, .ahead = &ahead,
                        .ahead_step = strips == 1 ? (uintptr_t)(2 * VECTOR_BYTES / passes) : 0};
        if (stage->width == 1 && length >= REAL_LANES) {
            extra.within_vectors = 1;
            length /= REAL_LANES;
            array.pitch = width = REAL_LANES;
        }
        transform(array, (rows){scratch, width}, array, length, width, extra);
    }
    free(scratch);
    return SPCG_OK;
}
