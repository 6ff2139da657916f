/* The Gram matrix of contiguous rows, as a sum of outer products.
 *
 * The rows are packed a vector at a time: each LANES columns lie together, one row after another.
 * So nothing is transposed, and no vector is summed across. The ones and the targets stay in the
 * tile, as only single entries of them are needed.
 */
#include "qr/triangle.h"

/* Rows that are added one after another. Equal terms round alike, so more would show. */
enum { CHAIN_ROWS = 64 };

typedef vec block_sums[PANEL][STRIP];

/* After the rows of each packed vector come its products with the ones and the first target. */
enum { WITH_ONES = TILE_ROWS * LANES, WITH_TARGET = WITH_ONES + LANES };

INLINE double *packed_vector(const spcg_triangle *t, int64_t col)
{
    return t->packed + col / LANES * PACKED_PITCH;
}

INLINE int64_t count_vectors(const spcg_triangle *t, int64_t ones)
{
    return (t->size - ones + LANES - 1) / LANES;
}

/* Packs `width` vectors from column `col` on, of the tile's rows [first, end). A ragged last vector
 * starts early. It is stored so far back that its `overlap` falls on the spare lanes of the row
 * above, of which no product is kept. */
INLINE void pack_vectors(const spcg_triangle *t, const spcg_block *block, int64_t row,
                         int64_t first, int64_t end, int64_t col, int64_t overlap, int single,
                         int weighted, const int width)
{
    const double *shift = (block->x_shift ? block->x_shift : t->shift) + col - overlap;
    const double *roots = column_of(&t->tile, t->size - 1), *targets = roots + TILE_PITCH;
    const char *from = address_of(&block->x, row + first, col - overlap);
    const int64_t pitch = block->x.row_stride * item_bytes(single);
    double *const vector = packed_vector(t, col);
    vec centres[PANEL], with_ones[PANEL] = {{0}}, with_target[PANEL] = {{0}};
    UNROLL for (int b = 0; b < width; b++)
        centres[b] = load(shift + b * LANES);
    for (int64_t i = first; i < end; i++) {
        const double root = weighted ? roots[i] : 1.0, target = targets[i];
        const int is_dropped = weighted && root == 0.0; /* and may hold anything */
        UNROLL for (int b = 0; b < width; b++) {
            const vec entries =
                is_dropped ? (vec){0} : (load_at(from, b * LANES, single) - centres[b]) * root;
            store(vector + b * PACKED_PITCH + i * LANES - overlap, entries);
            with_ones[b] += entries * root;
            with_target[b] += entries * target;
        }
        from = (const char *)((uintptr_t)from + (uintptr_t)pitch);
    }
    UNROLL for (int b = 0; b < width; b++) {
        double *sums = vector + b * PACKED_PITCH;
        store(sums + WITH_ONES, load(sums + WITH_ONES) + with_ones[b]);
        store(sums + WITH_TARGET, load(sums + WITH_TARGET) + with_target[b]);
    }
}

INLINE void pack(const spcg_triangle *t, const spcg_block *block, int64_t row, int single,
                 int weighted)
{
    const int64_t cols = block->x.cols;
    /* Long rows are more than the fetcher brings, and the hardware follows only a few at once. */
    const int64_t height = cols > 2 * GROUP_COLUMNS ? ROW_STEP : CHAIN_ROWS;
    for (int64_t first = 0; first < t->tile.rows; first += height) {
        const int64_t end = min64(first + height, t->tile.rows);
        int64_t col = 0;
        for (; col + PANEL * LANES <= cols; col += PANEL * LANES)
            pack_vectors(t, block, row, first, end, col, 0, single, weighted, PANEL);
        for (; col < cols; col += LANES)
            pack_vectors(t, block, row, first, end, col, max64(col + LANES - cols, 0), single,
                         weighted, 1);
    }
}

/* Moves what `pack` has summed into the triangle. */
static void add_packed_sums(const spcg_triangle *t, int64_t ones)
{
    const int64_t cols = t->size - ones;
    for (int64_t j = 0; j < cols; j += LANES) {
        double *vector = packed_vector(t, j);
        const int count = (int)min64(cols - j, LANES), overlap = LANES - count;
        if (ones)
            add_to_row(t, 0, 1 + j, load(vector + WITH_ONES + overlap), count);
        for (int lane = 0; t->width > t->size && lane < count; lane++)
            add_to_entry(t, ones + j + lane, t->size, vector[WITH_TARGET + overlap + lane]);
        memset(vector + WITH_ONES, 0, 2 * VECTOR_BYTES);
    }
}

/* sums[a] = the sum of A[:, a] * B, for `width` packed vectors B. A is packed, or in the tile. */
INLINE void sum_outer(const double *A, const double *B, int64_t rows, fetcher *ahead,
                      block_sums sums, const int is_packed, const int width)
{
    /* A few sums would wait for their own last additions, unless rows take turns with two sets. */
    const int turns = width == 1 ? 2 : 1;
    UNROLL for (int a = 0; a < PANEL; a++)
        UNROLL for (int b = 0; b < width; b++)
            sums[a][b] = (vec){0};
    uintptr_t fetched = begin_fetching(ahead, rows * LANES);
    const uintptr_t step = ahead->step;
    for (int64_t left = rows; left > 0; left -= turns * CHAIN_ROWS) {
        vec chains[2][PANEL][STRIP] = {{{{0}}}};
        const double *const end = B + min64(left, turns * CHAIN_ROWS) * LANES;
        do {
            UNROLL for (int turn = 0; turn < turns; turn++) {
                prefetch(fetched);
                fetched += step;
                vec c[STRIP];
                UNROLL for (int b = 0; b < width; b++) {
                    c[b] = load(B + b * PACKED_PITCH);
                    IN_REGISTER(c[b]);
                }
                UNROLL for (int a = 0; a < PANEL; a++) {
                    const int in_vectors = a / LANES * PACKED_PITCH + a % LANES;
                    vec v = splat(A[is_packed ? in_vectors : a * TILE_PITCH]);
                    IN_REGISTER(v);
                    UNROLL for (int b = 0; b < width; b++) {
                        chains[turn][a][b] += v * c[b];
                        IN_REGISTER(chains[turn][a][b]);
                    }
                }
                A += is_packed ? LANES : 1;
                B += LANES;
            }
        } while (B != end);
        UNROLL for (int turn = 0; turn < turns; turn++)
            UNROLL for (int a = 0; a < PANEL; a++)
                UNROLL for (int b = 0; b < width; b++)
                    sums[a][b] += chains[turn][a][b];
    }
}

/* Four columns of x from j on, times the vectors from column k on. */
INLINE void add_block(const spcg_triangle *t, int64_t ones, int64_t j, int64_t k, fetcher *ahead,
                      const int width)
{
    block_sums sums;
    UNROLL for (int b = 0; b < width; b += 2)
        prefetch_rows(t, ones + j, ones + k + b * LANES);
    const double *A = packed_vector(t, j) + j % LANES;
    sum_outer(A, packed_vector(t, k), t->tile.rows, ahead, sums, 1, width);
    UNROLL for (int b = 0; b < width; b++) {
        const int64_t col = ones + k + b * LANES;
        const int count = b + 1 < width ? LANES : (int)min64(t->size - col, LANES);
        UNROLL for (int a = 0; a < PANEL; a++)
            add_to_row(t, ones + j + a, col, sums[a][b], count);
    }
}

/* Four targets from the tile's column j on, times the vectors from column k on. */
INLINE void add_targets(const spcg_triangle *t, int64_t ones, int64_t j, int64_t k, fetcher *ahead,
                        const int width)
{
    block_sums sums;
    for (int64_t row = ones + k; row < min64(ones + k + width * LANES, t->size); row += PANEL)
        prefetch_rows(t, row, j);
    sum_outer(column_of(&t->tile, j), packed_vector(t, k), t->tile.rows, ahead, sums, 0, width);
    const int64_t targets = min64(t->width - j, PANEL);
    for (int b = 0; b < width; b++)
        for (int a = 0; a < targets; a += LANES) {
            vec square[LANES];
            UNROLL for (int r = 0; r < LANES; r++)
                square[r] = a + r < PANEL ? sums[a + r][b] : (vec){0};
            transpose(square);
            const int64_t first = ones + k + b * LANES;
            for (int r = 0; r < min64(t->size - first, LANES); r++)
                add_to_row(t, first + r, j + a, square[r], (int)min64(targets - a, LANES));
        }
}

NOINLINE void add_strip(const spcg_triangle *shared, int64_t ones, int64_t j, int64_t k,
                        int64_t vectors, fetcher *ahead)
{
    const spcg_triangle t = *shared; /* which no store can then be thought to change */
    if (j < t.size)
        FOR_STRIP(vectors, add_block, &t, ones, j, k, ahead);
    else
        FOR_STRIP(vectors, add_targets, &t, ones, j, k, ahead);
}

static void add_products(const spcg_triangle *t, int64_t ones, fetcher *ahead)
{
    const int64_t cols = t->size - ones, vectors = count_vectors(t, ones);
    const int64_t group = 2 * GROUP_COLUMNS;
    /* The strips end with the last vector, which leaves a narrow one where the triangle is low. */
    for (int64_t first = 0; first < cols; first += group)
        for (int64_t end = (vectors - 1) % STRIP + 1; end <= vectors; end += STRIP)
            for (int64_t j = first; j < min64(first + group, end * LANES) && j < cols; j += PANEL) {
                const int64_t begin = max64(end - STRIP, j / LANES);
                add_strip(t, ones, j, begin * LANES, end - begin, ahead);
            }
    for (int64_t first = t->size + 1; first < t->width; first += group)
        for (int64_t begin = 0; begin < vectors; begin += STRIP)
            for (int64_t j = first; j < min64(first + group, t->width); j += PANEL)
                add_strip(t, ones, j, begin * LANES, vectors - begin, ahead);
}

int64_t KERNEL(count_loops_by_rows)(const spcg_triangle *t)
{
    const int64_t vectors = count_vectors(t, 1), strips = (vectors + STRIP - 1) / STRIP;
    const int64_t of_x = vectors * LANES / PANEL * (strips + 1) / 2;
    const int64_t of_targets = (t->width - t->size + PANEL - 2) / PANEL * strips;
    return (of_x + of_targets) * LANES * 7 / 8; /* each is as long as LANES of the others */
}

/* Also clears their targets, which may be infinite. */
static void omit_rows(spcg_triangle *t, const spcg_matrix *x, int64_t row)
{
    for (int64_t i = 0; i < t->tile.count; i++) {
        const char *from = address_of(x, row + i, 0);
        vec marks = load_at(from, x->cols - LANES, x->single) * 0.0;
        for (int64_t j = 0; j + LANES < x->cols; j += LANES)
            marks += load_at(from, j, x->single) * 0.0;
        if (sum_lanes(marks) == 0.0 || !row_has_nan(x, row + i))
            continue;
        leave_out(&t->tile, i);
        for (int64_t j = t->size; j < t->width; j++)
            column_of(&t->tile, j)[i] = 0.0;
    }
}

void KERNEL(gram_by_rows)(spcg_triangle *t, const spcg_block *block, int64_t row, fetcher *ahead)
{
    tile *const run = &t->tile;
    spcg_block without_x = *block;
    without_x.x.cols = 0;
    KERNEL(tile_read)(run, t->size, 0, &without_x, row);
    if (block->omit)
        omit_rows(t, &block->x, row);

    double *roots = column_of(run, t->size - 1); /* the ones, in place of x */
    for (int64_t i = 0; i < run->rows; i += LANES)
        store(roots + i, blend(first_lanes((int)(run->count - i)), splat(1.0), (vec){0}));
    if (drops_rows(block))
        KERNEL(tile_weigh)(run, t->size - 1, t->width);
    SPECIALISE(pack, block->x.single, drops_rows(block) || run->count < run->rows, t, block, row);
    add_packed_sums(t, block->intercept);
    add_products(t, block->intercept, ahead);
    for (int64_t j = t->size - 1; block->intercept && j < t->width; j++)
        add_to_entry(t, 0, j < t->size ? 0 : j, dot(roots, column_of(run, j), run->rows));
}
