/* The fused product t = b - A v, A' W t and t' W t, in one read of the block. A Gram matrix and
 * the moments can ride along.
 *
 * Rows are taken a panel at a time. The sums over a panel join the totals by compensated
 * addition, so the rounding error of a gradient does not grow with the number of rows. */
#include "compensated.h"
#include "gram/gram.h"
#include "panel_columns.h"
#include "panel_rows.h"

enum {
    PACKED_BYTES = 256 << 10, /* a packed panel stays in L2 */
    TILED_BYTES = 16 << 10,   /* rows that go on into a tile stay in L1 */
    LONG_ROW_BYTES = 256,     /* for shorter rows, interleaving y costs more than streams gain */
};

INLINE int panel_of_csr(workspace *ws, int64_t start, int64_t height, int single, int wide)
{
    csr_reader csr = ws->csr;
    const int drops = drops_rows(ws->block);
    for (int64_t i = 0; i < height; i++) {
        if (!csr_seek(&csr, start + i, single, wide))
            return 0;
        for (int64_t k = 0; k < ws->count; k++) {
            double *t = ws->residuals + k * ws->height + i;
            *t -= csr_dot(&csr, ws->vectors + k * ws->length, single, wide);
            if (drops && !isfinite(*t) && drop_row(ws, i, csr_has_nan(&csr, single)))
                *t = 0.0;
            else
                csr_add(&csr, ws->weights[i] * *t, ws->partial + k * ws->length, 1, single, wide);
        }
    }
    return 1;
}

/* out = the panel's entries of target k less its shift, or its weights if k is -1. */
static void read_for_panel(workspace *ws, int64_t k, panel p, double *restrict out)
{
    enum { QUARTER = PANEL_ROWS / 4 };
    double *runs = p.gap ? ws->work : out;
    const int64_t count = p.gap ? QUARTER : p.height;
    for (int64_t i = 0, row = p.start; i < p.height; i += count, row += p.gap) {
        if (k < 0)
            ws->omitted += KERNEL(screen_targets)(ws->block, row, count, runs + i);
        else
            read_target(ws->block, row, k, count, runs + i);
    }
    for (int64_t i = 0; p.gap && i < QUARTER; i++)
        UNROLL for (int r = 0; r < 4; r++)
            out[4 * i + r] = runs[r * QUARTER + i];
}

/* Loads the weights, and b less the intercept. Both are zero in the padding. */
static void begin_panel(workspace *ws, const spcg_read *read, panel p)
{
    const spcg_block *block = ws->block;
    const int64_t length = round_up(p.height, LANES);
    if (drops_rows(block))
        read_for_panel(ws, -1, p, ws->weights);
    for (int64_t i = p.height; i < length; i++)
        ws->weights[i] = 0.0;
    for (int64_t k = 0; k < ws->count; k++) {
        double *t = ws->residuals + k * ws->height;
        const double intercept = block->intercept ? read->vectors[k * (block->x.cols + 1)] : 0.0;
        if (read->targets) {
            const double scale = block->y_scale[k];
            read_for_panel(ws, k, p, t);
            for (int64_t i = 0; i < p.height; i++)
                t[i] = t[i] * scale - intercept;
        } else {
            for (int64_t i = 0; i < p.height; i++)
                t[i] = -intercept;
        }
        for (int64_t i = p.height; i < length; i++)
            t[i] = 0.0;
    }
}

/* Adds the panel's share of the squares, and of the gradients for the intercept. */
static void end_panel(workspace *ws, int64_t height, double *squares, double *for_intercept)
{
    for (int64_t k = 0; k < ws->count; k++) {
        const double *t = ws->residuals + k * ws->height;
        vec sum = {0}, square = {0};
        for (int64_t i = 0; i < height; i += LANES) {
            const vec weighted = load(ws->weights + i) * load(t + i);
            sum += weighted;
            square += weighted * load(t + i);
        }
        squares[k] += sum_lanes(square);
        for_intercept[k] += sum_lanes(sum);
    }
}

static spcg_status read_panel(workspace *ws, const spcg_read *read, gram_state *gram, panel p)
{
    const spcg_block *block = ws->block;
    const int single = block->x.single;
    begin_panel(ws, read, p);
    for (int64_t f = 0; f < block->table.factors; f++)
        if (!KERNEL(read_codes)(block, p.start, f, p.height, ws->places + f * ws->height))
            return SPCG_BAD_INDEX;
    const int fused = read->gram && KERNEL(gram_sweep)(gram, ws, p.start, p.height);
    if (block->indptr) {
        if (!SPECIALISE(panel_of_csr, single, block->wide_indices, ws, p.start, p.height))
            return SPCG_BAD_INDEX;
    } else if (ws->packed) {
        panel_by_columns(ws, p.start, p.height);
    } else if (!fused) {
        SPECIALISE(panel_by_rows, single, block->x_shift, ws, p);
    }
    end_panel(ws, p.height, read->squares, ws->partial + ws->count * ws->length);

    for (int64_t k = 0; read->residuals && k < ws->count; k++)
        for (int64_t i = 0; i < p.height; i++)
            read->residuals[(p.start + i) * ws->count + k] = ws->residuals[k * ws->height + i];
    if (read->moments)
        KERNEL(add_to_moments)(block, p.start, p.height, ws->weights, read->moments);
    if (read->gram && !fused && !KERNEL(gram_add)(gram, ws, p.start, p.height))
        return SPCG_NO_MEMORY;
    for (int64_t i = p.height; i % LANES; i++)
        ws->weights[i] = 1.0;
    return SPCG_OK;
}

/* The gradients for x, then those for the intercept. */
INLINE int64_t sums_length(const workspace *ws)
{
    return ws->count * ws->length + round_up(ws->count, 8);
}

static spcg_status read_runs(workspace *ws, const spcg_read *read, gram_state *gram)
{
    const spcg_matrix *x = &ws->block->x;
    const int64_t runs = read->runs ? read->run_count : (x->rows + SPCG_RUN - 1) / SPCG_RUN;
    const int in_order = read->runs || read->gram || read->moments || read->residuals;
    const int memory_bound = !in_order && !ws->packed && ws->count <= WIDTH &&
                             ws->dense * item_bytes(x->single) >= LONG_ROW_BYTES;
    /* An odd number of runs to a stream keeps the streams from lying a power of two apart. */
    const int64_t full_runs = memory_bound ? x->rows / SPCG_RUN : 0;
    const int64_t spread = full_runs ? (full_runs - 1 + full_runs % 2) * SPCG_RUN : 0;

    for (int64_t run = 0, unflushed = 0; run < runs; run++) {
        const int last = run == runs - 1;
        const int64_t first = (read->runs ? read->runs[run] : run) * SPCG_RUN;
        const int64_t end = min64(first + SPCG_RUN, x->rows);
        gram->next = last ? first : read->runs ? read->runs[run + 1] * SPCG_RUN : end;
        for (int64_t start = first; start < end; start += ws->height) {
            const int64_t rows = min64(ws->height, end - start);
            const panel p =
                start < spread ? (panel){start / 4, rows, spread / 4} : (panel){start, rows, 0};
            const spcg_status status = read_panel(ws, read, gram, p);
            if (status != SPCG_OK)
                return status;
        }
        if (read->gram)
            KERNEL(gram_end_run)(gram, ws, last);
        /* A flush costs O(cols), so sparse rows take it less often. */
        unflushed += SPCG_RUN;
        if (unflushed >= ws->length - ws->padded || last) {
            flush(ws->partial, ws->total, ws->carry, sums_length(ws));
            unflushed = 0;
        }
    }
    return SPCG_OK;
}

/* Returns the memory to release, or NULL. */
static void *lay_out(workspace *ws, const spcg_block *block, const spcg_read *read)
{
    const spcg_matrix *x = &block->x;
    const int64_t dense = dense_count(block), count = read->count;
    const int sparse = block->indptr || block->table.factors;
    const int by_rows = !block->table.columns && x->col_stride == 1 && dense >= LANES;
    const int packs = !block->indptr && !by_rows;
    const int64_t padded = round_up(dense, by_rows ? LANES : 8);
    int64_t height = PANEL_ROWS;
    while (packs && height > 128 && 8 * dense * height > PACKED_BYTES)
        height /= 2;
    while (by_rows && read->gram && count > 1 && height > 8 && 8 * dense * height > TILED_BYTES)
        height /= 2;
    *ws = (workspace){.block = block, .count = count, .dense = dense, .padded = padded,
                      .length = padded + (sparse ? round_up(x->cols + 2, 8) : 0), .height = height,
                      .overlap = by_rows ? padded - dense : 0, .packed_stride = height + 8};

    const int64_t sums = sums_length(ws), packed = packs ? padded * ws->packed_stride : 0;
    const int64_t doubles = 4 * sums + 2 * padded + (count + 1) * height + WIDTH * PANEL_ROWS;
    double *memory = allocate(8 * (doubles + packed) + 4 * block->table.factors * height);
    if (!memory)
        return NULL;
    ws->vectors = memory;
    ws->partial = ws->vectors + sums;
    ws->total = ws->partial + sums;
    ws->carry = ws->total + sums;
    ws->shift = ws->carry + sums;
    ws->zeros = ws->shift + padded;
    ws->residuals = ws->zeros + padded;
    ws->weights = ws->residuals + count * height;
    ws->work = ws->weights + height;
    ws->packed = packs ? memory + doubles : NULL;
    ws->places = (int32_t *)(memory + doubles + packed);
    return memory;
}

static void load_vectors(workspace *ws, const spcg_read *read)
{
    const spcg_block *block = ws->block;
    const int64_t cols = block->x.cols, intercepts = block->intercept;
    for (int64_t i = 0; i < ws->height; i++)
        ws->weights[i] = 1.0;
    for (int64_t j = 0; j < ws->dense; j++)
        ws->shift[slot(ws, j)] = shift_of(block, place_of(block, j));
    for (int64_t k = 0; k < ws->count; k++) {
        const double *from = read->vectors + k * (intercepts + cols) + intercepts;
        double *to = ws->vectors + k * ws->length;
        read->squares[k] = 0.0;
        for (int64_t j = 0; j < ws->dense; j++)
            to[slot(ws, j)] = from[place_of(block, j)];
        if (ws->length > ws->padded) {
            memcpy(to + ws->padded, from, 8 * (size_t)cols);
            to[ws->padded + cols + 1] = NAN;
        }
    }
}

static void store_gradients(workspace *ws, const spcg_read *read)
{
    const spcg_block *block = ws->block;
    const int64_t cols = block->x.cols, intercepts = block->intercept;
    for (int64_t j = 0; j < sums_length(ws); j++)
        ws->total[j] += ws->carry[j];
    for (int64_t k = 0; k < ws->count; k++) {
        const double *from = ws->total + k * ws->length;
        double *to = read->gradients + k * (intercepts + cols) + intercepts;
        if (intercepts)
            to[-1] = ws->total[ws->count * ws->length + k];
        if (ws->length > ws->padded)
            memcpy(to, from + ws->padded, 8 * (size_t)cols);
        for (int64_t j = 0; j < ws->dense; j++)
            to[place_of(block, j)] = from[slot(ws, j)];
    }
}

spcg_status KERNEL(product)(const spcg_block *block, const spcg_read *read)
{
    workspace ws;
    gram_state gram = {0};
    void *memory = lay_out(&ws, block, read);
    spcg_status status = SPCG_NO_MEMORY;
    if (memory)
        load_vectors(&ws, read);
    if (memory && csr_open(&ws.csr, block) &&
        (!read->gram || KERNEL(gram_open)(&gram, &ws, read->gram))) {
        if (read->moments)
            KERNEL(begin_moments)(block, read->moments);
        status = read_runs(&ws, read, &gram);
    }
    if (status == SPCG_OK) {
        store_gradients(&ws, read);
        if (read->gram)
            KERNEL(gram_write_gradients)(&gram, &ws, read->gradients);
        if (read->moments)
            read->moments->omitted = ws.omitted;
    }
    KERNEL(gram_close)(&gram);
    csr_close(&ws.csr);
    release(memory);
    return status;
}
