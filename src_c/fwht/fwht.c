/* The Walsh-Hadamard transform of one cache-sized strip at a time.
 *
 * It is compiled for doubles, and with SPCG_SINGLE for floats.
 * Each pass over a strip does up to four rounds of butterflies in registers. */
#include "kernels.h"
#include "simd.h"

#ifdef SPCG_SINGLE
#define REAL float
#define REAL_BITS int32_t
#define REAL_LANES (2 * LANES)
#define FWHT KERNEL(fwht_float)
#else
#define REAL double
#define REAL_BITS int64_t
#define REAL_LANES LANES
#define FWHT KERNEL(fwht_double)
#endif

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
#define NUMBER(lane, h) (lane)
#define SIGN(lane, h) ((lane) & (h) ? -1 : 1)
#define ROUND_IN_REGISTER(v, h)                                   \
    if ((h) < REAL_LANES)                                         \
    v = SHUFFLE(real_mask, v, v, EACH_LANE(PARTNER, h)) + v * (real_vec){EACH_LANE(SIGN, h)}

#define BUTTERFLIES(type, values, radix)              \
    UNROLL for (int h = 1; h < (radix); h *= 2)       \
        UNROLL for (int r = 0; r < (radix); r++)      \
            if (!(r & h)) {                           \
                const type low = values[r];           \
                values[r] = low + values[r + h];      \
                values[r + h] = low - values[r + h];  \
            }

/* Without these GCC loads each vector twice, and spills a pointer for each row. */
#define KEEP_AS_IS(pointer) __asm__("" : "+r"(pointer))
#if defined(__x86_64__)
#define KEEP_IN_REGISTER(vector) __asm__("" : "+v"(vector))
#else
#define KEEP_IN_REGISTER(vector) (void)0
#endif

enum {
    MAX_ROUNDS = LANES == 8 ? 4 : 3, /* in one pass, as the registers allow */
    MAX_RADIX = 1 << MAX_ROUNDS,
    SCRATCH_BYTES = 16 << 10,
    LONG_RUN = 16 * REAL_LANES, /* from here on, whole cache lines repay two partial vectors */
};

/* Rows of a strip, `pitch` elements apart. */
typedef struct {
    REAL *data;
    int64_t pitch;
} rows;

/* Walks through the next strip, which is fetched a little at a time. */
typedef struct {
    uintptr_t at, step;
    uintptr_t run_end, run_bytes, pitch_bytes;
} fetcher;

/* What a pass does besides its butterflies. */
typedef struct {
    int within_vectors; /* the rounds inside each vector, for a contiguous transform */
    REAL scale;
    fetcher *ahead;
} extras;

/* With `lanes`, the others stay as they are in `to`. */
INLINE void combine_vectors(const REAL *from, int64_t from_step, REAL *to, int64_t to_step,
                            REAL scale, const int radix, const int within_vectors,
                            const real_mask *lanes)
{
    real_vec v[MAX_RADIX];
    UNROLL for (int r = 0; r < radix; r++) {
        real_vec value;
        memcpy(&value, from, sizeof value);
        from += from_step;
        KEEP_IN_REGISTER(value);
        if (!within_vectors)
            KEEP_AS_IS(from);
        if (within_vectors) {
            ROUND_IN_REGISTER(value, 1);
            ROUND_IN_REGISTER(value, 2);
            ROUND_IN_REGISTER(value, 4);
            ROUND_IN_REGISTER(value, 8);
        }
        v[r] = value;
    }
    BUTTERFLIES(real_vec, v, radix)
    UNROLL for (int r = 0; r < radix; r++) {
        real_vec value = v[r] * scale;
        if (lanes) {
            real_mask old;
            memcpy(&old, to, sizeof old);
            value = (real_vec)(((real_mask)value & *lanes) | (old & ~*lanes));
        }
        memcpy(to, &value, sizeof value);
        to += to_step;
        if (!within_vectors)
            KEEP_AS_IS(to);
    }
}

INLINE void combine_scalars(const REAL *from, int64_t from_step, REAL *to, int64_t to_step,
                            REAL scale, const int radix)
{
    REAL s[MAX_RADIX];
    for (int r = 0; r < radix; r++)
        s[r] = from[r * from_step];
    BUTTERFLIES(REAL, s, radix)
    for (int r = 0; r < radix; r++)
        to[r * to_step] = s[r] * scale;
}

INLINE void prefetch_for(fetcher *ahead, const int radix)
{
    UNROLL for (int r = 0; r < radix; r += 2, ahead->at += ahead->step)
        prefetch(ahead->at);
    if (ahead->at >= ahead->run_end) {
        ahead->run_end += ahead->pitch_bytes;
        ahead->at = ahead->run_end - ahead->run_bytes;
    }
}

/* The rounds that pair rows `gap`, 2 * gap, ... apart, below radix * gap. */
INLINE void pass_of(rows from, rows to, int64_t length, int64_t width, int64_t gap, extras extra,
                    const int radix)
{
    fetcher ahead = *extra.ahead;
    if (extra.within_vectors) {
        for (int64_t at = 0; at < length * REAL_LANES; at += radix * REAL_LANES) {
            prefetch_for(&ahead, radix);
            combine_vectors(from.data + at, REAL_LANES, to.data + at, REAL_LANES, extra.scale,
                            radix, 1, NULL);
        }
        *extra.ahead = ahead;
        return;
    }
    const int64_t merged = from.pitch == width && to.pitch == width ? gap : 1;
    const int64_t count = merged * width, from_step = gap * from.pitch, to_step = gap * to.pitch;
    const real_mask numbers = {EACH_LANE(NUMBER, 0)};
    for (int64_t group = 0; group < length; group += radix * gap)
        for (int64_t row = group; row < group + gap; row += merged) {
            const REAL *source = from.data + row * from.pitch;
            REAL *target = to.data + row * to.pitch;
            if (count < REAL_LANES) {
                for (int64_t j = 0; j < count; j++)
                    combine_scalars(source + j, from_step, target + j, to_step, extra.scale, radix);
                continue;
            }
            const int64_t unaligned = (int64_t)(-(uintptr_t)target % VECTOR_BYTES / sizeof(REAL));
            const int64_t head = count >= LONG_RUN ? unaligned : 0;
            const int64_t tail = (count - head) % REAL_LANES, last = count - REAL_LANES;
            /* In this order, no load has to wait for a store that it overlaps. */
            if (tail) {
                const real_mask lanes = numbers >= (REAL_BITS)(REAL_LANES - tail);
                combine_vectors(source + last, from_step, target + last, to_step, extra.scale,
                                radix, 0, &lanes);
            }
            for (int64_t j = head; j <= last; j += REAL_LANES) {
                prefetch_for(&ahead, radix);
                combine_vectors(source + j, from_step, target + j, to_step, extra.scale, radix, 0,
                                NULL);
            }
            if (head) {
                const real_mask lanes = numbers < (REAL_BITS)head;
                combine_vectors(source, from_step, target, to_step, extra.scale, radix, 0, &lanes);
            }
        }
    *extra.ahead = ahead;
}

static void pass(rows from, rows to, int64_t length, int64_t width, int64_t gap, extras extra,
                 int64_t radix)
{
    if (radix == MAX_RADIX)
        pass_of(from, to, length, width, gap, extra, MAX_RADIX);
    else if (radix == 8)
        pass_of(from, to, length, width, gap, extra, 8);
    else if (radix == 4)
        pass_of(from, to, length, width, gap, extra, 4);
    else if (radix == 2)
        pass_of(from, to, length, width, gap, extra, 2);
    else
        pass_of(from, to, length, width, gap, extra, 1);
}

INLINE int passes_for(int64_t length)
{
    return length <= MAX_RADIX ? 1 : (__builtin_ctzll((uint64_t)length) - 1) / MAX_ROUNDS + 1;
}

/* The least that leaves the fewest passes: distant rows share cache sets, so few are best. */
INLINE int64_t outer_radix(int64_t length)
{
    return (int64_t)1 << __builtin_ctzll((uint64_t)length) / passes_for(length);
}

/* Depth first, so that each piece is finished while it is in the nearest cache that holds it.
 * The smallest pieces take their passes breadth first, by way of `scratch`, which is aligned.
 * Several `slabs` may share the passes, if they all fit in it. */
static void transform(rows array, REAL *scratch, int64_t slabs, int64_t length, int64_t width,
                      extras extra)
{
    extras inner = extra;
    inner.scale = 1;
    rows from = array;
    int64_t gap = 1;
    if (length * width * (int64_t)sizeof(REAL) <= SCRATCH_BYTES) {
        for (; gap * MAX_RADIX < length; gap *= MAX_RADIX) {
            pass(from, (rows){scratch, width}, slabs * length, width, gap, inner, MAX_RADIX);
            from = (rows){scratch, width};
            inner.within_vectors = 0;
        }
    } else if (length > MAX_RADIX) {
        gap = length / outer_radix(length);
        for (int64_t row = 0; row < length; row += gap)
            transform((rows){array.data + row * array.pitch, array.pitch}, scratch, 1, gap,
                      width, inner);
    }
    extra.within_vectors &= gap == 1;
    pass(from, array, slabs * length, width, gap, extra, length / gap);
}

void FWHT(const spcg_fwht_stage *stage, int64_t begin, int64_t end)
{
    _Alignas(CACHE_LINE) REAL scratch[SCRATCH_BYTES / sizeof(REAL)];
    const int64_t strips = (stage->width + stage->strip - 1) / stage->strip;
    const int64_t slab_size = stage->length * stage->width;
    /* A contiguous transform is one down the rows of a matrix that is a vector wide. */
    const int within_vectors = stage->width == 1 && stage->length >= REAL_LANES;
    const int64_t length = within_vectors ? stage->length / REAL_LANES : stage->length;
    const int64_t pitch = within_vectors ? REAL_LANES : stage->width;
    /* In a single pass, the hardware fetches well enough. */
    const int passes = passes_for(length);
    const uintptr_t step = strips > 1 && passes == 1 ? 0 : 2 * VECTOR_BYTES / passes;
    const int64_t fitting = SCRATCH_BYTES / 2 / (int64_t)sizeof(REAL) / slab_size;
    const int64_t together = strips == 1 ? max64(fitting, 1) : 1;
    const uintptr_t run_bytes = sizeof(REAL) * (strips == 1 ? together * slab_size : stage->strip);
    const uintptr_t pitch_bytes = strips == 1 ? run_bytes : sizeof(REAL) * stage->width;

    for (int64_t index = begin; index < end; index += together) {
        const int64_t col = index % strips * stage->strip;
        const int64_t width = within_vectors ? pitch : min64(stage->strip, stage->width - col);
        const rows array = {(REAL *)stage->data + index / strips * slab_size + col, pitch};
        const uintptr_t next = (uintptr_t)array.data + run_bytes;
        fetcher ahead = {next, step, next + run_bytes, run_bytes, pitch_bytes};
        const extras extra = {within_vectors, (REAL)stage->scale, &ahead};
        transform(array, scratch, min64(together, end - index), length, width, extra);
    }
}
