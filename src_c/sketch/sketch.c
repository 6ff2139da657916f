/* CountSketch and the sparse sign operator.
 *
 * Each row of the data gets an independent sign. For its bucket, the rows are cut into groups
 * as long as the sketch, and each group is laid onto the sketch after a random rotation. Two
 * rows then share a bucket with probability at most 1/m, which is what CountSketch's moment
 * bounds need of a hash. And a range of buckets draws on contiguous runs of rows, so it can
 * be finished in cache, by one thread, in either memory order, with no buffer of its own.
 *
 * With s nonzeros the sketch has s bands of m/s buckets. The first band is as above. The
 * others repeat it with their own signs, and with a further random rotation within each tile
 * of about TILE_ROWS buckets, so that one read of a run serves all the bands. */
#include "csr.h"
#include "random.h"

enum {
    TILE_ROWS = 256,     /* part of the operator's definition */
    RUN_ROWS = 1024,     /* the most rows handled at once; at least 2 * TILE_ROWS */
    SPAN_BYTES = 128 << 10, /* buckets being added to stay in L2 */
    PREFETCH_BYTES = 512,
};

enum { GROUP_STREAM, SIGN_STREAM, TILE_STREAM, STREAMS };

typedef struct {
    const spcg_block *block;
    const spcg_operator *op;
    spcg_output out;
    int64_t band_rows;
    csr_reader csr;
    int valid;
    double multipliers[RUN_ROWS], column[RUN_ROWS], weights[RUN_ROWS];
    int32_t places[RUN_ROWS];
} workspace;

INLINE uint64_t stream_key(const spcg_operator *op, int stream, int64_t band)
{
    return random_bits(op->key, (uint64_t)(band * STREAMS + stream));
}

/* multipliers = sign * sqrt(weight / nonzeros) */
static void draw_multipliers(workspace *ws, int64_t band, int64_t row, int64_t count,
                             const double *weights)
{
    const uint64_t key = stream_key(ws->op, SIGN_STREAM, band);
    const double size = 1.0 / sqrt((double)ws->op->nonzeros);
    uint64_t positive;
    memcpy(&positive, &size, sizeof size);
    for (int64_t i = 0; i < count;) {
        const uint64_t global = (uint64_t)(ws->block->first_row + row + i);
        const uint64_t signs = random_bits(key, global / 64) >> global % 64;
        const int64_t length = min64(64 - (int64_t)(global % 64), count - i);
        for (int64_t bit = 0; bit < length; bit++) {
            const uint64_t multiplier = positive | (signs >> bit) << 63;
            memcpy(ws->multipliers + i + bit, &multiplier, sizeof multiplier);
        }
        i += length;
    }
    for (int64_t i = 0; ws->block->w.data && i < count; i++)
        ws->multipliers[i] *= sqrt(weights[i]);
}

/* Adds rows i, i + gap, ... of a run at once. */
INLINE void add_some_rows(workspace *ws, const char *first, double *out, int64_t i, int64_t gap,
                          int single, int shifted, const int streams)
{
    const spcg_matrix *x = &ws->block->x;
    const double *shift = ws->block->x_shift;
    const int64_t cols = x->cols, size = item_bytes(single), pitch = x->row_stride * size;
    const char *from[4];
    double *to[4], multiplier[4];
    UNROLL for (int s = 0; s < streams; s++) {
        from[s] = first + (i + s * gap) * pitch;
        to[s] = out + (i + s * gap) * ws->out.row_stride;
        multiplier[s] = ws->multipliers[i + s * gap];
    }
    int64_t j = 0;
    for (; j + LANES <= cols; j += LANES)
        UNROLL for (int s = 0; s < streams; s++) {
            prefetch((uintptr_t)from[s] + (uintptr_t)(j * size + PREFETCH_BYTES));
            const vec value = load_at(from[s], j, single);
            const vec centred = shifted ? value - load(shift + j) : value;
            store(to[s] + j, load(to[s] + j) + centred * multiplier[s]);
        }
    for (; j < cols; j++)
        UNROLL for (int s = 0; s < streams; s++) {
            const double value = value_at(from[s], j, single);
            to[s][j] += (shifted ? value - shift[j] : value) * multiplier[s];
        }
}

/* The four quarters of the run go together, as memory is fastest with several streams. */
INLINE void add_rows(workspace *ws, int64_t row, int64_t count, double *out, int single,
                     int shifted)
{
    const char *first = address_of(&ws->block->x, row, 0);
    const int64_t quarter = count / 4;
    for (int64_t i = 0; i < quarter; i++)
        add_some_rows(ws, first, out, i, quarter, single, shifted, 4);
    for (int64_t i = 4 * quarter; i < count; i++)
        add_some_rows(ws, first, out, i, 0, single, shifted, 1);
}

INLINE int add_csr_rows(workspace *ws, int64_t row, int64_t count, double *out, int single,
                        int wide)
{
    csr_reader csr = ws->csr;
    for (int64_t i = 0; i < count; i++) {
        if (!csr_seek(&csr, row + i, single, wide))
            return 0;
        csr_add(&csr, ws->multipliers[i], out + i * ws->out.row_stride, ws->out.col_stride, single,
                wide);
    }
    return 1;
}

INLINE void add_four_columns(const workspace *ws, int64_t row, int64_t col, int64_t count,
                             double *out, int single)
{
    const int64_t stride = ws->out.col_stride;
    FOUR_COLUMNS(from, ahead, shift, ws->block, row, col, count);
    int64_t i = 0;
    for (; i + LANES <= count; i += LANES) {
        const vec multiplier = load(ws->multipliers + i);
        UNROLL for (int c = 0; c < 4; c++) {
            double *to = out + c * stride + i;
            prefetch(ahead[c] + (uintptr_t)(i * item_bytes(single)));
            store(to, load(to) + (load_at(from[c], i, single) - shift[c]) * multiplier);
        }
    }
    for (; i < count; i++)
        for (int c = 0; c < 4; c++)
            out[c * stride + i] += (value_at(from[c], i, single) - shift[c]) * ws->multipliers[i];
}

/* out += multipliers * (scale * column) */
INLINE void add_column(const workspace *ws, int64_t count, double scale, double *restrict out)
{
    const int64_t stride = ws->out.row_stride;
    int64_t i = 0;
    for (; stride == 1 && i + LANES <= count; i += LANES)
        store(out + i, load(out + i) + load(ws->multipliers + i) * (load(ws->column + i) * scale));
    for (; i < count; i++)
        out[i * stride] += ws->multipliers[i] * (ws->column[i] * scale);
}

static void add_columns(workspace *ws, int64_t row, int64_t count, double *out)
{
    const spcg_matrix *x = &ws->block->x;
    const int64_t stride = ws->out.col_stride;
    const int adjacent = !ws->block->table.columns && x->row_stride == 1 && ws->out.row_stride == 1;
    int64_t j = 0;
    for (; adjacent && j + 4 <= x->cols; j += 4) {
        if (x->single)
            add_four_columns(ws, row, j, count, out + j * stride, 1);
        else
            add_four_columns(ws, row, j, count, out + j * stride, 0);
    }
    for (; j < dense_count(ws->block); j++) {
        read_feature(ws->block, row, j, count, ws->column);
        add_column(ws, count, 1.0, out + place_of(ws->block, j) * stride);
    }
    for (int64_t f = 0; f < ws->block->table.factors; f++) {
        ws->valid &= KERNEL(read_codes)(ws->block, row, f, count, ws->places);
        for (int64_t i = 0; ws->valid && i < count; i++) {
            double *to = out + i * ws->out.row_stride;
            if (ws->places[i] < x->cols)
                to[ws->places[i] * stride] += ws->multipliers[i];
            else if (ws->places[i] > x->cols)
                *to = NAN;
        }
    }
}

static void add_targets(workspace *ws, int64_t row, int64_t count, double *restrict out)
{
    const spcg_block *block = ws->block;
    const spcg_matrix y = block->y;
    if (y.cols < 4 || y.col_stride != 1 || ws->out.col_stride != 1) {
        for (int64_t k = 0; k < y.cols; k++) {
            read_target(block, row, k, count, ws->column);
            add_column(ws, count, block->y_scale[k], out + k * ws->out.col_stride);
        }
        return;
    }
    const double *shift = block->y_shift, *scale = block->y_scale;
    for (int64_t i = 0; i < count; i++) {
        const char *from = address_of(&y, row + i, 0);
        double *to = out + i * ws->out.row_stride;
        for (int64_t k = 0; k < y.cols; k++)
            to[k] += ws->multipliers[i] * ((value_at(from, k, y.single) - shift[k]) * scale[k]);
    }
}

static void add_weighted_rows(workspace *ws, int64_t band, int64_t row, int64_t count,
                              int64_t bucket, const double *weights)
{
    const spcg_block *block = ws->block;
    const spcg_matrix *x = &block->x;
    const int64_t col_stride = ws->out.col_stride;
    double *out = ws->out.data + (band * ws->band_rows + bucket) * ws->out.row_stride;
    draw_multipliers(ws, band, row, count, weights);

    if (block->intercept) {
        for (int64_t i = 0; i < count; i++)
            out[i * ws->out.row_stride] += ws->multipliers[i];
        out += col_stride;
    }
    if (block->indptr) {
        ws->valid &= SPECIALISE(add_csr_rows, x->single, block->wide_indices, ws, row, count, out);
    } else if (!block->table.columns && x->col_stride == 1 && col_stride == 1 && x->cols >= 4) {
        SPECIALISE(add_rows, x->single, block->x_shift, ws, row, count, out);
    } else {
        add_columns(ws, row, count, out);
    }
    add_targets(ws, row, count, out + x->cols * col_stride);
}

/* Adds `count` rows of the block to as many consecutive buckets of a band. */
static void add_run(workspace *ws, int64_t band, int64_t row, int64_t count, int64_t bucket)
{
    const int drops = drops_rows(ws->block);
    if (drops && count > 0)
        ws->valid &= KERNEL(screen)(ws->block, row, count, ws->weights) >= 0;
    for (int64_t begin = 0, end; begin < count; begin = end + 1) {
        for (end = drops ? begin : count; end < count && ws->weights[end] != 0.0;)
            end++;
        if (end > begin)
            add_weighted_rows(ws, band, row + begin, end - begin, bucket + begin,
                              ws->weights + begin);
    }
}

/* Adds every row of the block that the first band sends to buckets [low, high). */
static void fill_span(workspace *ws, int64_t low, int64_t high)
{
    const int64_t length = ws->band_rows, span = high - low;
    const int64_t begin = ws->block->first_row, end = begin + ws->block->x.rows;
    const uint64_t group_key = stream_key(ws->op, GROUP_STREAM, 0);

    for (int64_t group = begin / length; group * length < end; group++) {
        const int64_t rotation = random_below(group_key, group, length);
        const int64_t group_begin = max64(group * length, begin);
        const int64_t group_end = min64((group + 1) * length, end);
        /* The rotation cuts the group in two; `origin` is the row that would land on bucket 0. */
        for (int64_t wrap = 0; wrap < 2; wrap++) {
            const int64_t origin = (group + wrap) * length - rotation;
            const int64_t from = max64(origin + low, group_begin);
            const int64_t count = min64(origin + high, group_end) - from;
            if (count <= 0)
                continue;
            add_run(ws, 0, from - begin, count, from - origin);
            for (int64_t band = 1; band < ws->op->nonzeros; band++) {
                const int64_t turn =
                    random_below(stream_key(ws->op, TILE_STREAM, band), group * length + low, span);
                const int64_t offset = (from - origin - low + turn) % span;
                const int64_t head = min64(count, span - offset);
                add_run(ws, band, from - begin, head, low + offset);
                add_run(ws, band, from - begin + head, count - head, low);
            }
        }
    }
}

static void clear_rows(const workspace *ws, int64_t low, int64_t high)
{
    const spcg_output *out = &ws->out;
    const int64_t cols = ws->block->intercept + ws->block->x.cols + ws->block->y.cols;
    if (out->col_stride == 1)
        for (int64_t i = low; i < high; i++)
            memset(out->data + i * out->row_stride, 0, 8 * (size_t)cols);
    else
        for (int64_t j = 0; j < cols; j++)
            memset(out->data + j * out->col_stride + low, 0, 8 * (size_t)(high - low));
}

/* Where piece `index` starts when `total` is cut into `pieces` nearly equal ones. */
INLINE int64_t cut(int64_t total, int64_t pieces, int64_t index)
{
    return total / pieces * index + min64(index, total % pieces);
}

spcg_status KERNEL(sketch)(const spcg_block *block, const spcg_operator *op, spcg_output out,
                           int64_t part, int64_t parts, int clear)
{
    const int64_t length = op->rows / op->nonzeros;
    workspace ws = {.block = block, .op = op, .out = out, .band_rows = length, .valid = 1};
    if (!csr_open(&ws.csr, block)) {
        csr_close(&ws.csr);
        return SPCG_NO_MEMORY;
    }

    /* With one band the operator has no tiles, so the spans may suit the cache and the parts. */
    int64_t spans = max64(length / TILE_ROWS, 1);
    if (op->nonzeros == 1) {
        const int64_t fitting = SPAN_BYTES / (8 * block->x.cols);
        const int64_t most = out.col_stride == 1 ? max64(fitting, 8) : max64(4 * fitting, 256);
        const int64_t span = min64(most, RUN_ROWS);
        spans = round_up((length + span - 1) / span, parts);
    }
    for (int64_t s = cut(spans, parts, part); s < cut(spans, parts, part + 1); s++) {
        const int64_t low = cut(length, spans, s), high = cut(length, spans, s + 1);
        for (int64_t band = 0; clear && band < op->nonzeros; band++)
            clear_rows(&ws, band * length + low, band * length + high);
        fill_span(&ws, low, high);
    }
    if (clear && part == 0)
        clear_rows(&ws, op->nonzeros * length, op->rows);
    csr_close(&ws.csr);
    return ws.valid ? SPCG_OK : SPCG_BAD_INDEX;
}
