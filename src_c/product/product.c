/* The fused product t = b - A v, A' W t and t' W t, in one read of the block. */
#include "product.h"

#include "compensated.h"

enum { LONG_ROW_BYTES = 256 }; /* for shorter rows, interleaving y costs more than streams gain */

INLINE int64_t sums_length(const product *p)
{
    return p->read->count * p->length + round_up(p->read->count, ROW_STEP);
}

static void load_vectors(product *p)
{
    const spcg_block *block = p->block;
    const int64_t cols = block->x.cols, intercepts = block->intercept;
    const int64_t dense = p->padded ? tile_features(block) : 0;
    for (int64_t j = 0; j < dense; j++)
        p->shift[slot(p, j)] = shift_of(block, place_of(block, j));
    for (int64_t j = 0; j < p->overlap; j++) /* so that both loads of a column agree */
        p->shift[p->padded - LANES + j] = shift_of(block, dense - LANES + j);
    for (int64_t k = 0; k < p->read->count; k++) {
        const double *from = p->read->vectors + k * (intercepts + cols) + intercepts;
        double *to = p->vectors + k * p->length;
        p->read->squares[k] = 0.0;
        for (int64_t j = 0; j < dense; j++)
            to[slot(p, j)] = from[place_of(block, j)];
        if (p->length > p->padded) {
            memcpy(to + p->padded, from, 8 * (size_t)cols);
            to[p->padded + cols + 1] = NAN; /* for a missing code */
        }
    }
}

/* Of the floats or doubles of x, unless they are not all alike, contiguous and without marks. */
static int find_columns(product *p)
{
    const spcg_block *block = p->block;
    const spcg_column *table = block->table.columns;
    if (block->indptr || block->table.factors || block->omit || !block->x.cols)
        return 0;
    p->has_single_columns = table ? table->type == SPCG_FLOAT32 : block->x.single;
    for (int64_t j = 0; !table && j < block->x.cols; j++)
        p->columns[j] = address_of(&block->x, 0, j);
    for (int64_t j = 0; table && j < block->table.numbers; j++) {
        const int is_alike = table[j].type == (p->has_single_columns ? SPCG_FLOAT32 : SPCG_FLOAT64);
        if (!is_alike || table[j].stride != 1 || table[j].valid || table[j].missing)
            return 0;
        const int64_t skipped = block->table.offset * item_bytes(p->has_single_columns);
        p->columns[j] = (const char *)table[j].data + skipped;
    }
    return table ? block->table.numbers == block->x.cols : block->x.row_stride == 1;
}

int KERNEL(product_open)(product *p, const spcg_block *block, const spcg_read *read)
{
    const int64_t count = read->count;
    const int by_entries = block->indptr && !read->fold;
    const int64_t dense = by_entries ? 0 : tile_features(block);
    const int by_rows = has_contiguous_rows(block) && count <= FEW_VECTORS;
    const int64_t padded = round_up(dense, by_rows ? LANES : ROW_STEP);
    const int64_t sparse = by_entries || block->table.factors ? block->x.cols + 2 : 0;
    *p = (product){.block = block, .read = read, .by_rows = by_rows, .padded = padded,
                   .overlap = by_rows ? padded - dense : 0,
                   .length = padded + round_up(sparse, ROW_STEP)};

    const int64_t sums = read->gradients ? sums_length(p) : 0, columns = count * TILE_PITCH;
    const int64_t tiled = by_rows || by_entries ? 0 : padded + block->y.cols;
    p->vectors = allocate(8 * (sums_length(p) + 3 * sums + 3 * padded + 2 * columns));
    if (!p->vectors || !KERNEL(tile_open)(&p->tile, tiled, block->table.factors))
        return 0;
    p->partial = p->vectors + sums_length(p);
    p->total = p->partial + sums;
    p->carry = p->total + sums;
    p->shift = p->carry + sums;
    p->zeros = p->shift + padded;
    p->residuals = p->zeros + padded;
    p->weighted = p->residuals + columns;
    p->columns = (const char **)(p->weighted + columns);
    if (by_rows || count > FEW_VECTORS || !find_columns(p))
        p->columns = NULL;
    load_vectors(p);
    return csr_open(&p->csr, block);
}

void KERNEL(product_close)(product *p)
{
    csr_close(&p->csr);
    KERNEL(tile_close)(&p->tile);
    release(p->vectors);
}

void KERNEL(add_residuals)(product *p, const double *residuals, const double *weights, int64_t rows)
{
    for (int64_t k = 0; p->read->gradients && k < p->read->count; k++) {
        const double *t = residuals + k * TILE_PITCH;
        vec sum = {0}, squares = {0};
        for (int64_t i = 0; i < rows; i += LANES) {
            const vec weighted = load(weights + i) * load(t + i);
            sum += weighted;
            squares += weighted * load(t + i);
        }
        p->read->squares[k] += sum_lanes(squares);
        p->partial[p->read->count * p->length + k] += sum_lanes(sum);
    }
}

void KERNEL(flush_gradients)(product *p)
{
    flush(p->partial, p->total, p->carry, sums_length(p));
}

void KERNEL(store_gradients)(product *p)
{
    const spcg_block *block = p->block;
    const int64_t cols = block->x.cols, intercepts = block->intercept, count = p->read->count;
    const int64_t dense = p->padded ? tile_features(block) : 0;
    KERNEL(flush_gradients)(p);
    for (int64_t j = 0; j < sums_length(p); j++)
        p->total[j] += p->carry[j];
    for (int64_t k = 0; k < count; k++) {
        const double *from = p->total + k * p->length;
        double *to = p->read->gradients + k * (intercepts + cols) + intercepts;
        if (intercepts)
            to[-1] = p->total[count * p->length + k];
        if (p->length > p->padded)
            memcpy(to, from + p->padded, 8 * (size_t)cols);
        for (int64_t j = 0; j < dense; j++)
            to[place_of(block, j)] = from[slot(p, j)];
    }
}

/* out = the run's entries of a target less its shift, or its weights if that is -1. */
static void read_interleaved(product *p, int64_t target, run rows, double *restrict out)
{
    enum { QUARTER = TILE_ROWS / 4 };
    double *quarters = rows.gap ? p->weighted : out;
    const int64_t count = rows.gap ? QUARTER : rows.count;
    for (int64_t i = 0, row = rows.start; i < rows.count; i += count, row += rows.gap) {
        if (target < 0)
            KERNEL(screen_targets)(p->block, row, count, quarters + i);
        else
            read_target(p->block, row, target, count, quarters + i);
    }
    for (int64_t i = 0; rows.gap && i < QUARTER; i++)
        UNROLL for (int r = 0; r < 4; r++)
            out[4 * i + r] = quarters[r * QUARTER + i];
}

/* Both are zero in the padding. */
void KERNEL(begin_in_place)(product *p, run rows)
{
    double *weights = p->tile.weights;
    p->tile.rows = round_up(rows.count, ROW_STEP);
    read_interleaved(p, -1, drops_rows(p->block) ? rows : (run){0, rows.count, 0}, weights);
    for (int64_t i = rows.count; i < p->tile.rows; i++)
        weights[i] = 0.0;
    for (int64_t k = 0; k < p->read->count; k++) {
        double *t = p->residuals + k * TILE_PITCH;
        const int64_t target = target_of(p, k);
        const double intercept = intercept_of(p, k);
        if (target >= 0)
            read_interleaved(p, target, rows, t);
        else
            memset(t, 0, 8 * (size_t)rows.count);
        const double scale = target >= 0 ? p->block->y_scale[target] : 0.0;
        for (int64_t i = 0; i < rows.count; i++)
            t[i] = t[i] * scale - intercept;
        for (int64_t i = rows.count; i < p->tile.rows; i++)
            t[i] = 0.0;
    }
}

static void store_residuals(const product *p, run rows)
{
    const spcg_output out = p->read->residuals;
    for (int64_t k = 0; k < p->read->count; k++) {
        const double *t = p->residuals + k * TILE_PITCH;
        double *to = out.data + rows.start * out.row_stride + k * out.col_stride;
        if (out.row_stride == 1)
            memcpy(to, t, 8 * (size_t)rows.count);
        for (int64_t i = 0; out.row_stride != 1 && i < rows.count; i++)
            to[i * out.row_stride] = t[i];
    }
}

static int read_run(product *p, run rows)
{
    const spcg_block *block = p->block;
    if (block->indptr) {
        KERNEL(begin_in_place)(p, rows);
        if (!KERNEL(product_by_entries)(p, rows))
            return 0;
    } else if (p->by_rows) {
        KERNEL(begin_in_place)(p, rows);
        KERNEL(product_by_rows)(p, rows);
    } else {
        const int64_t next = rows.start + TILE_ROWS;
        const int is_in_place = p->columns && rows.count == TILE_ROWS;
        if (is_in_place)
            KERNEL(begin_in_place)(p, rows);
        const int is_done = is_in_place && KERNEL(product_by_columns)(p, rows.start, next, NULL);
        if (!is_done && !KERNEL(product_by_tile)(p, rows.start, next))
            return 0;
    }
    KERNEL(add_residuals)(p, p->residuals, p->tile.weights, p->tile.rows);
    if (p->read->residuals.data)
        store_residuals(p, rows);
    return 1;
}

static spcg_status read_block(product *p)
{
    const spcg_matrix *x = &p->block->x;
    const int has_long_rows = p->by_rows && x->cols * item_bytes(x->single) >= LONG_ROW_BYTES;
    const int64_t full_runs = has_long_rows && !p->read->residuals.data ? x->rows / TILE_ROWS : 0;
    /* An odd number of runs to a stream keeps the streams from lying a power of two apart. */
    const int64_t spread = full_runs ? (full_runs - 1 + full_runs % 2) * TILE_ROWS : 0;
    for (int64_t start = 0, unflushed = 0; start < x->rows; start += TILE_ROWS) {
        const int64_t count = min64(TILE_ROWS, x->rows - start);
        const run rows =
            start < spread ? (run){start / 4, count, spread / 4} : (run){start, count, 0};
        if (!read_run(p, rows))
            return SPCG_BAD_INDEX;
        /* A flush costs O(cols), so sparse rows take it less often. */
        unflushed += count;
        if (p->read->gradients && unflushed >= p->length - p->padded) {
            KERNEL(flush_gradients)(p);
            unflushed = 0;
        }
    }
    if (p->read->gradients)
        KERNEL(store_gradients)(p);
    return SPCG_OK;
}

spcg_status KERNEL(product)(const spcg_block *block, const spcg_read *read)
{
    product p;
    const spcg_status status =
        KERNEL(product_open)(&p, block, read) ? read_block(&p) : SPCG_NO_MEMORY;
    KERNEL(product_close)(&p);
    return status;
}
