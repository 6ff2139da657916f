/* See tile.h. */
#include "tile.h"

#include "csr.h"

enum { FETCHED_BYTES = 512 << 10 }; /* more would push the tile itself out of L2 */

int KERNEL(tile_open)(tile *t, int64_t width, int64_t factors)
{
    const int64_t entries = (width + ROW_STEP) * TILE_PITCH;
    *t = (tile){.data = allocate(8 * (entries + TILE_ROWS + width) + 4 * factors * TILE_ROWS)};
    if (!t->data)
        return 0;
    t->weights = t->data + entries;
    t->pieces = (uintptr_t *)(t->weights + TILE_ROWS);
    t->places = (int32_t *)(t->weights + TILE_ROWS + width);
    return 1;
}

void KERNEL(tile_close)(tile *t) { release(t->data); }

/* In squares of a vector's width. The last one overlaps the one before, if it has to. */
INLINE void transpose_rows(const spcg_matrix *m, int64_t row, int64_t count, const double *shift,
                           double *restrict out, int single, int shifted)
{
    const int64_t down = m->row_stride * item_bytes(single), last = m->cols - LANES;
    for (int64_t i = 0; i < count; i += LANES) {
        const char *first = address_of(m, row + i, 0);
        for (int64_t next = 0; next < m->cols; next += LANES) {
            const int64_t j = min64(next, last);
            const vec centre = shifted ? load(shift + j) : (vec){0};
            vec square[LANES];
            UNROLL for (int r = 0; r < LANES; r++)
                square[r] = load_at(first + r * down, j, single) - centre;
            transpose(square);
            UNROLL for (int c = 0; c < LANES; c++)
                store(out + (j + c) * TILE_PITCH + i, square[c]);
        }
    }
}

static void copy_matrix(const spcg_matrix *m, int64_t row, int64_t count, const double *shift,
                        double *out)
{
    const int64_t transposed = m->col_stride == 1 && m->cols >= LANES ? count / LANES * LANES : 0;
    SPECIALISE(transpose_rows, m->single, shift, m, row, transposed, shift, out);
    const int64_t rest = count - transposed;
    for (int64_t j = 0; rest && j < m->cols; j++)
        read_column(m, row + transposed, j, rest, shift ? shift[j] : 0.0,
                    out + j * TILE_PITCH + transposed, column_ahead(m, row, j, count));
}

INLINE int scatter_entries(const spcg_block *block, int64_t row, int64_t count, double *out,
                           int single, int wide)
{
    csr_reader csr = csr_unshifted(block);
    for (int64_t i = 0; i < count; i++) {
        if (!csr_seek(&csr, row + i, single, wide))
            return 0;
        csr_add(&csr, 1.0, out + i, TILE_PITCH, single, wide);
    }
    return 1;
}

static int copy_csr(const spcg_block *block, int64_t row, int64_t count, double *out)
{
    memset(out, 0, 8 * TILE_PITCH * (size_t)block->x.cols);
    if (!SPECIALISE(scatter_entries, block->x.single, block->wide_indices, block, row, count, out))
        return 0;
    for (int64_t j = 0; j < block->x.cols; j++) {
        const double shift = shift_of(block, j);
        for (int64_t i = 0; shift != 0.0 && i < count; i++)
            out[j * TILE_PITCH + i] -= shift;
    }
    return 1;
}

static int copy_table(tile *t, const spcg_block *block, int64_t row, double *out)
{
    for (int64_t j = 0; j < block->table.numbers; j++)
        read_feature(block, row, j, t->count, out + j * TILE_PITCH);
    for (int64_t f = 0; f < block->table.factors; f++)
        if (!KERNEL(read_codes)(block, row, f, t->count, t->places + f * TILE_ROWS))
            return 0;
    return 1;
}

static void copy_targets(const spcg_block *block, int64_t row, int64_t count, double *out)
{
    copy_matrix(&block->y, row, count, block->y_shift, out);
    for (int64_t k = 0; block->y_scale && k < block->y.cols; k++) {
        const double scale = block->y_scale[k];
        for (int64_t i = 0; scale != 1.0 && i < count; i++)
            out[k * TILE_PITCH + i] *= scale;
    }
}

/* Leaves out the rows with a missing value in x, and clears the rows that have no weight. */
static void screen(tile *t, const spcg_block *block, double *columns, int64_t width)
{
    for (int64_t f = 0; block->omit && f < block->table.factors; f++) {
        const int32_t *places = t->places + f * TILE_ROWS;
        int32_t highest = 0;
        for (int64_t i = 0; i < t->count; i++)
            highest = places[i] > highest ? places[i] : highest;
        for (int64_t i = 0; highest > block->x.cols && i < t->count; i++)
            if (places[i] > block->x.cols)
                leave_out(t, i);
    }

    /* Zero times a row is not finite if any of its entries is not. */
    for (int64_t first = 0; first < t->rows; first += ROW_STEP * LANES) {
        const int64_t end = min64(first + ROW_STEP * LANES, t->count);
        double marks[ROW_STEP * LANES];
        vec sums[ROW_STEP] = {{0}};
        for (int64_t j = 0; j < width; j++)
            UNROLL for (int v = 0; v < ROW_STEP; v++)
                sums[v] += load(columns + j * TILE_PITCH + first + v * LANES) * 0.0;
        memcpy(marks, sums, sizeof marks);
        if (all_finite(marks, end - first))
            continue;
        for (int64_t i = first; i < end; i++) {
            for (int64_t j = 0; marks[i - first] != 0.0 && block->omit && j < width; j++)
                if (isnan(columns[j * TILE_PITCH + i]))
                    leave_out(t, i);
            for (int64_t j = 0; marks[i - first] != 0.0 && t->weights[i] == 0.0 && j < width; j++)
                columns[j * TILE_PITCH + i] = 0.0;
        }
    }
}

int KERNEL(tile_read)(tile *t, int64_t first, int64_t gap, const spcg_block *block, int64_t row)
{
    const int64_t features = tile_features(block) + gap, width = features + block->y.cols;
    double *columns = column_of(t, first);
    t->count = min64(TILE_ROWS, block->x.rows - row);
    t->rows = round_up(t->count, ROW_STEP);

    int is_sound = 1;
    if (block->indptr)
        is_sound = copy_csr(block, row, t->count, columns);
    else if (block->table.columns)
        is_sound = copy_table(t, block, row, columns);
    else
        copy_matrix(&block->x, row, t->count, block->x_shift, columns);
    copy_targets(block, row, t->count, columns + features * TILE_PITCH);
    t->omitted += KERNEL(screen_targets)(block, row, t->count, t->weights);

    for (int64_t i = t->count; i < t->rows; i++) {
        t->weights[i] = 0.0;
        for (int64_t j = 0; j < width; j++)
            columns[j * TILE_PITCH + i] = 0.0;
    }
    if (is_sound && drops_rows(block))
        screen(t, block, columns, width);
    return is_sound;
}

void KERNEL(tile_weigh)(tile *t, int64_t first, int64_t end)
{
    double roots[TILE_ROWS];
    const int64_t rows = t->rows;
    for (int64_t i = 0; i < rows; i++)
        roots[i] = sqrt(t->weights[i]);
    for (int64_t j = first; j < end; j++) {
        double *column = column_of(t, j);
        for (int64_t i = 0; i < rows; i += LANES)
            store(column + i, load(column + i) * load(roots + i));
    }
}

fetcher KERNEL(tile_fetcher)(tile *t, const spcg_block *block, int64_t row, int64_t loops)
{
    const spcg_matrix *x = &block->x;
    int64_t pieces = 0, piece_bytes = TILE_ROWS * item_bytes(x->single);
    if (row >= x->rows || block->indptr) {
        pieces = 0;
    } else if (block->table.columns) {
        for (; pieces < block->table.numbers; pieces++) {
            const spcg_column *column = block->table.columns + pieces;
            const int64_t entry = (block->table.offset + row) * column->stride;
            const int64_t skipped = entry * type_bits(column->type) / 8;
            t->pieces[pieces] = (uintptr_t)column->data + (uintptr_t)skipped;
        }
    } else if (x->row_stride == 1) {
        for (; pieces < x->cols; pieces++)
            t->pieces[pieces] = (uintptr_t)address_of(x, row, pieces);
    } else if (x->cols && x->row_stride > 0 && x->row_stride <= 2 * x->cols) {
        t->pieces[pieces++] = (uintptr_t)address_of(x, row, 0);
        piece_bytes = min64(piece_bytes * x->row_stride, FETCHED_BYTES);
    }
    return fetcher_of(t->pieces, min64(pieces, FETCHED_BYTES / piece_bytes), piece_bytes, loops);
}
