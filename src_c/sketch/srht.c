/* The SRHT's moves of rows: signed and permuted into the transform, and sampled out of it. */
#include "block.h"
#include "random.h"

enum {
    BATCH = 128,         /* rows whose places are worked out together */
    AHEAD_BYTES = 4096,  /* of rows that are being fetched, which is about what a core can await */
    PANEL_BYTES = 128 << 10,
};

INLINE uint64_t place_key(const spcg_mixing *mixing) { return random_bits(mixing->key, 0); }

INLINE double sign_of(const spcg_mixing *mixing, int64_t row)
{
    return 1.0 - 2.0 * (double)(random_bits(random_bits(mixing->key, 1), (uint64_t)row) >> 63);
}

INLINE int64_t rows_ahead(int64_t row_bytes) { return min64(AHEAD_BYTES / row_bytes + 1, 16); }

INLINE void prefetch_bytes(const void *first, int64_t bytes)
{
    const uintptr_t end = (uintptr_t)first + (uintptr_t)bytes;
    for (uintptr_t at = (uintptr_t)first & -(uintptr_t)CACHE_LINE; at < end; at += CACHE_LINE)
        prefetch(at);
}

INLINE void prefetch_row(const spcg_block *block, int64_t row)
{
    if (row >= block->x.rows)
        return;
    prefetch_bytes(address_of(&block->x, row, 0), block->x.cols * item_bytes(block->x.single));
    if (block->y.cols)
        prefetch((uintptr_t)address_of(&block->y, row, 0));
    if (block->w.data)
        prefetch((uintptr_t)address_of(&block->w, row, 0));
}

/* Zero for a row of the padding, and for one that is left out. */
INLINE double weight_of(const spcg_block *block, int64_t row)
{
    if (row >= block->x.rows)
        return 0.0;
    const double weight = block->w.data ? entry(&block->w, row, 0) : 1.0;
    if (block->omit &&
        (isnan(weight) || row_has_nan(&block->x, row) || row_has_nan(&block->y, row)))
        return 0.0;
    return weight;
}

/* out = multiplier * [A B] for one row. */
INLINE void copy_row(const spcg_block *block, int64_t row, double multiplier, double *restrict out,
                     int single, int shifted)
{
    const char *from = address_of(&block->x, row, 0);
    const double *shift = block->x_shift;
    const int64_t cols = block->x.cols;
    if (block->intercept)
        *out++ = multiplier;
    int64_t j = 0;
    for (; j + LANES <= cols; j += LANES) {
        const vec value = load_at(from, j, single);
        store(out + j, (shifted ? value - load(shift + j) : value) * multiplier);
    }
    for (; j < cols; j++)
        out[j] = (value_at(from, j, single) - (shifted ? shift[j] : 0.0)) * multiplier;
    for (int64_t k = 0; k < block->y.cols; k++)
        out[cols + k] =
            (entry(&block->y, row, k) - block->y_shift[k]) * block->y_scale[k] * multiplier;
}

INLINE void gather_rows(const spcg_block *block, const spcg_mixing *mixing, int64_t begin,
                        int64_t end, int single, int shifted)
{
    const int64_t width = width_of(block), ahead = rows_ahead(block->x.cols * item_bytes(single));
    int64_t sources[BATCH + 16];
    for (int64_t first = begin; first < end; first += BATCH) {
        const int64_t count = min64(BATCH, end - first);
        for (int64_t i = 0; i < count + ahead; i++)
            sources[i] = random_source(place_key(mixing), mixing->bits, min64(first + i, end - 1));
        for (int64_t i = 0; i < count; i++) {
            double *to = mixing->out + (first + i) * width;
            prefetch_row(block, sources[i + ahead]);
            const double weight = weight_of(block, sources[i]);
            const double multiplier = sign_of(mixing, sources[i]) * sqrt(weight);
            if (weight == 0.0)
                memset(to, 0, 8 * (size_t)width);
            else
                copy_row(block, sources[i], multiplier, to, single, shifted);
        }
    }
}

void KERNEL(gather)(const spcg_block *block, const spcg_mixing *mixing, int64_t begin, int64_t end)
{
    SPECIALISE(gather_rows, block->x.single, block->x_shift, block, mixing, begin, end);
}

/* The panel is in Fortran order, so that either kind of table is read down its columns. */
static void scatter_panel(const spcg_mixing *mixing, spcg_output panel, const double *weights,
                          int64_t first_row, int64_t count, int64_t width)
{
    const int64_t ahead = rows_ahead(8 * width);
    double *targets[BATCH];
    for (int64_t i = 0; i < count; i++)
        targets[i] =
            mixing->out + width * random_place(place_key(mixing), mixing->bits, first_row + i);
    for (int64_t i = 0; i < min64(ahead, count); i++)
        prefetch_bytes(targets[i], 8 * width);
    for (int64_t i = 0; i < count; i++) {
        if (i + ahead < count)
            prefetch_bytes(targets[i + ahead], 8 * width);
        const double multiplier = sign_of(mixing, first_row + i) * sqrt(weights[i]);
        double *restrict to = targets[i];
        for (int64_t j = 0; j < width; j++)
            to[j] = panel.data[j * panel.col_stride + i] * multiplier;
    }
}

spcg_status KERNEL(scatter)(const spcg_block *block, const spcg_mixing *mixing)
{
    const int64_t width = width_of(block);
    const int64_t height = max64(min64(BATCH, PANEL_BYTES / (64 * width) * 8), 8);
    /* Columns a power of two apart would compete for the same cache sets. */
    const spcg_output panel = {allocate(8 * width * (height + 8)), 1, height + 8};
    double weights[BATCH];
    spcg_status status = panel.data ? SPCG_OK : SPCG_NO_MEMORY;
    for (int64_t row = 0; status == SPCG_OK && row < block->x.rows; row += height) {
        const int64_t count = min64(height, block->x.rows - row);
        status = KERNEL(expand_run)(block, row, count, panel, weights);
        if (status == SPCG_OK)
            scatter_panel(mixing, panel, weights, block->first_row + row, count, width);
    }
    release(panel.data);
    return status;
}

/* Knuth's Algorithm S, with no branch to mispredict. */
int64_t KERNEL(choose_rows)(uint64_t key, int64_t rows, int64_t count, int64_t *holes,
                            int64_t *strays)
{
    int64_t wanted = count, hole_count = 0, stray_count = 0;
    for (int64_t row = 0; row < rows; row++) {
        const double uniform = (double)(int64_t)(random_bits(key, (uint64_t)row) >> 12) * 0x1p-52;
        const int64_t is_chosen = (int64_t)(uniform * (double)(rows - row)) < wanted;
        wanted -= is_chosen;
        if (row < count) {
            holes[hole_count] = row;
            hole_count += !is_chosen;
        } else {
            strays[stray_count] = row;
            stray_count += is_chosen;
        }
    }
    return hole_count;
}

void KERNEL(swap_rows)(double *matrix, int64_t width, const int64_t *first, const int64_t *second,
                       int64_t count)
{
    const int64_t ahead = rows_ahead(16 * width);
    for (int64_t i = 0; i < count; i++) {
        if (i + ahead < count) {
            prefetch_bytes(matrix + first[i + ahead] * width, 8 * width);
            prefetch_bytes(matrix + second[i + ahead] * width, 8 * width);
        }
        double *a = matrix + first[i] * width, *b = matrix + second[i] * width;
        int64_t j = 0;
        for (; j + LANES <= width; j += LANES) {
            const vec held = load(a + j);
            store(a + j, load(b + j));
            store(b + j, held);
        }
        for (; j < width; j++) {
            const double held = a[j];
            a[j] = b[j];
            b[j] = held;
        }
    }
}
