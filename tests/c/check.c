/* Checks the kernels of each instruction set against plain loops, with no need of Python. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "spcg.h"

static const spcg_kernels *kernels;

enum { MOST_ROWS = 1031, MOST_COLS = 70, WIDTH = MOST_COLS + 2, BUCKETS = 24, PADDED = 2048 };
enum { C_ORDER, F_ORDER, CSR, TABLE, LAYOUTS };

static int passed, failed;

static void expect(const char *what, const double *actual, const double *wanted, int64_t count,
                   double tolerance)
{
    int good = 1;
    for (int64_t i = 0; i < count; i++)
        good &= fabs(actual[i] - wanted[i]) <= tolerance;
    passed += good;
    failed += !good;
    if (!good)
        printf("wrong: %s\n", what);
}

/* Exact in float32 too. */
static double draw(void) { return (rand() % 2001 - 1000) / 1024.0; }

/* sqrt(W) [A B], which the kernels never form. */
static double dense[MOST_ROWS][WIDTH];

static spcg_block make_block(int64_t n, int64_t d, int layout, int single)
{
    static double doubles[MOST_ROWS * MOST_COLS], y[MOST_ROWS], w[MOST_ROWS], shift[MOST_COLS];
    static float floats[MOST_ROWS * MOST_COLS];
    static int32_t indptr[MOST_ROWS + 1], indices[MOST_ROWS * MOST_COLS];
    static spcg_column columns[MOST_COLS];
    static const double y_shift = 0.25, y_scale = 2.0;
    const int by_columns = layout == F_ORDER || layout == TABLE;
    const int64_t row_stride = by_columns ? 1 : d, col_stride = by_columns ? n : 1;
    for (int64_t j = 0; j < d; j++) {
        shift[j] = draw();
        columns[j] = (spcg_column){.data = single ? (void *)(floats + j * n) : doubles + j * n,
                                   .stride = 1, .type = single ? SPCG_FLOAT32 : SPCG_FLOAT64,
                                   .place = j};
    }
    for (int64_t i = 0; i < n; i++) {
        y[i] = draw();
        w[i] = fabs(draw());
        indptr[i + 1] = (int32_t)((i + 1) * d);
        dense[i][0] = sqrt(w[i]);
        dense[i][d + 1] = sqrt(w[i]) * (y[i] - y_shift) * y_scale;
        for (int64_t j = 0; j < d; j++) {
            const int64_t at = i * row_stride + j * col_stride;
            floats[at] = (float)(doubles[at] = draw());
            indices[at] = (int32_t)j;
            dense[i][1 + j] = sqrt(w[i]) * (doubles[at] - shift[j]);
        }
    }
    return (spcg_block){
        .x = {single ? (void *)floats : (void *)doubles, n, d, row_stride, col_stride, single},
        .indptr = layout == CSR ? indptr : NULL, .indices = indices, .stored = n * d,
        .table = {layout == TABLE ? columns : NULL, d, 0, 0},
        .y = {y, n, 1, 1, 1, 0}, .w = {w, n, 1, 1, 1, 0},
        .x_shift = shift, .y_shift = &y_shift, .y_scale = &y_scale, .intercept = 1};
}

static void check_product(const spcg_block *block)
{
    const int64_t size = block->x.cols + 1;
    double v[WIDTH], actual[WIDTH], wanted[WIDTH] = {0};
    for (int64_t j = 0; j < size; j++)
        v[j] = draw();
    for (int64_t i = 0; i < block->x.rows; i++) {
        double t = dense[i][size];
        for (int64_t j = 0; j < size; j++)
            t -= dense[i][j] * v[j];
        for (int64_t j = 0; j < size; j++)
            wanted[j] += dense[i][j] * t;
        wanted[size] += t * t;
    }
    const spcg_read read = {.vectors = v, .count = 1, .targets = 1, .gradients = actual,
                            .squares = actual + size};
    failed += kernels->product(block, &read) != SPCG_OK;
    expect("product", actual, wanted, size + 1, 1e-9);
}

/* The triangle's R' [R z], or its sums, against the products of those rows. */
static void expect_products(const char *what, spcg_triangle *triangle, spcg_method method,
                            double rows[][WIDTH], int64_t count, int64_t size)
{
    static double R[WIDTH * WIDTH], actual[WIDTH * WIDTH], wanted[WIDTH * WIDTH];
    double z[WIDTH], norm, shift[WIDTH], means[WIDTH];
    spcg_counts counts;
    kernels->triangle_read(triangle, &(spcg_qr){R, z, &norm, shift, means, &counts});
    kernels->triangle_close(triangle);
    int64_t at = 0;
    for (int64_t a = 0; a < size; a++)
        for (int64_t b = a; b <= size; b++, at++) {
            actual[at] = method != SPCG_GRAM ? 0.0 : b < size ? R[a * size + b] : z[a];
            for (int64_t i = 0; method != SPCG_GRAM && i <= a; i++)
                actual[at] += R[i * size + a] * (b < size ? R[i * size + b] : z[i]);
            wanted[at] = 0.0;
            for (int64_t i = 0; i < count; i++)
                wanted[at] += rows[i][a] * rows[i][b];
        }
    expect(what, actual, wanted, at, 1e-9);
}

static void check_triangle(const spcg_block *block, spcg_method method)
{
    const int64_t size = block->x.cols + 1;
    spcg_triangle *triangle = kernels->triangle_open(method, size, 1);
    failed += kernels->triangle_add(triangle, block) != SPCG_OK;
    expect_products("triangle", triangle, method, dense, block->x.rows, size);
}

/* One run to a tile only changes the signs and the order of the rows. */
static void check_fold(const spcg_block *block)
{
    const int64_t size = block->x.cols + 1, runs[] = {0, 1, 2, 3, 4};
    double v[WIDTH] = {0}, gradient[WIDTH], wanted[WIDTH] = {0}, square;
    const spcg_folding folding = {runs, (block->x.rows + SPCG_RUN - 1) / SPCG_RUN, 1, 7};
    const spcg_read read = {.vectors = v, .count = 1, .targets = 1, .gradients = gradient,
                            .squares = &square, .fold = &folding};
    spcg_triangle *sketch = kernels->triangle_open(SPCG_HOUSEHOLDER, size, 1);
    spcg_triangle *targets = kernels->triangle_open(SPCG_CENTRED, 1, 1);
    failed += kernels->fold(sketch, targets, block, &read) != SPCG_OK;
    kernels->triangle_close(targets);
    expect_products("fold", sketch, SPCG_HOUSEHOLDER, dense, block->x.rows, size);
    for (int64_t i = 0; i < block->x.rows; i++)
        for (int64_t j = 0; j < size; j++)
            wanted[j] += dense[i][j] * dense[i][size];
    expect("gradient beside it", gradient, wanted, size, 1e-9);
}

/* The operator's column i is the sketch of a lone 1 at row i. */
static void check_sketch(const spcg_block *block, int64_t nonzeros, int by_columns)
{
    const spcg_operator op = {12345, BUCKETS, nonzeros};
    const int64_t width = block->x.cols + 2;
    const double one = 1.0;
    double actual[BUCKETS * WIDTH], wanted[BUCKETS * WIDTH] = {0}, column[BUCKETS], norms = 0.0;
    const spcg_output out = {actual, by_columns ? 1 : width, by_columns ? BUCKETS : 1};
    for (int64_t i = 0; i < block->x.rows; i++) {
        const spcg_block unit = {.x = {&one, 1, 1, 1, 1, 0}, .first_row = i};
        kernels->sketch(&unit, &op, (spcg_output){column, 1, 1}, 0, 1, 1);
        for (int64_t b = 0; b < BUCKETS; b++) {
            norms += column[b] * column[b];
            for (int64_t j = 0; j < width; j++)
                wanted[b * out.row_stride + j * out.col_stride] += column[b] * dense[i][j];
        }
    }
    for (int part = 0; part < 2; part++)
        failed += kernels->sketch(block, &op, out, part, 2, 1) != SPCG_OK;
    expect("sketch", actual, wanted, BUCKETS * width, 1e-11);
    expect("operator's norm", &norms, &(double){(double)block->x.rows}, 1, 1e-9);
}

/* Sums by group, and then the triangle of the rows less some effects. */
static void check_groups(const spcg_block *block)
{
    enum { GROUPS = 7, CELLS = (GROUPS + 1) * WIDTH };
    const int64_t size = block->x.cols, rows = block->x.rows;
    const int64_t summed = (size + 9) / 8 * 8, subtracted = (size + 8) / 8 * 8;
    static int32_t of_row[MOST_ROWS];
    static double left[MOST_ROWS][WIDTH];
    double recent[CELLS] = {0}, settled[CELLS] = {0}, wanted[CELLS] = {0}, effects[CELLS] = {0};
    uint16_t terms[GROUPS + 1] = {0};
    for (int64_t at = 0; at < GROUPS * subtracted; at++)
        effects[at] = at % subtracted <= size ? draw() : 0.0;
    for (int64_t i = 0; i < rows; i++) {
        of_row[i] = rand() % GROUPS;
        for (int64_t j = 0; j < size + 2; j++)
            wanted[of_row[i] * summed + j] += dense[i][0] * dense[i][j];
        for (int64_t j = 0; j <= size; j++)
            left[i][j] = dense[i][1 + j] - dense[i][0] * effects[of_row[i] * subtracted + j];
    }
    const spcg_groups groups = {of_row, GROUPS};
    const spcg_sums sums = {recent, settled, terms, summed};
    spcg_counts counts = {0};
    failed += kernels->sum_by_group(block, groups, &sums, NULL, NULL, &counts) != SPCG_OK;
    for (int64_t at = 0; at < CELLS; at++)
        settled[at] += recent[at];
    expect("sums by group", settled, wanted, CELLS, 1e-11);

    spcg_triangle *triangle = kernels->triangle_open(SPCG_HOUSEHOLDER, size, 1);
    const spcg_effects of_groups = {effects, NULL};
    failed += kernels->subtract_by_group(triangle, block, groups, &of_groups, &sums) != SPCG_OK;
    expect_products("rows less their effects", triangle, SPCG_HOUSEHOLDER, left, rows, size);
}

/* Signs and permutations keep the product of any column with the first. */
static void check_mixing(const spcg_block *block, int layout)
{
    const int64_t width = block->x.cols + 2;
    double *mixed = calloc(2 * PADDED * WIDTH, sizeof(double)), *gathered = mixed + PADDED * WIDTH;
    double actual[WIDTH] = {0}, wanted[WIDTH] = {0};
    failed += kernels->scatter(block, &(spcg_mixing){mixed, 1, 11}) != SPCG_OK;
    if (layout == C_ORDER) {
        kernels->gather(block, &(spcg_mixing){gathered, 1, 11}, 0, PADDED);
        expect("gather", gathered, mixed, PADDED * width, 0.0);
    }
    static int64_t holes[PADDED], strays[PADDED];
    const int64_t swaps = kernels->choose_rows(2, PADDED, 700, holes, strays);
    kernels->swap_rows(mixed, width, holes, strays, swaps);
    for (int64_t i = 0; i < PADDED; i++)
        for (int64_t j = 0; j < width; j++) {
            actual[j] += mixed[i * width] * mixed[i * width + j];
            wanted[j] += i < block->x.rows ? dense[i][0] * dense[i][j] : 0.0;
        }
    expect("scatter and swaps", actual, wanted, width, 1e-10);
    free(mixed);
}

static void check_fwht(int64_t length, int64_t width, int64_t strip)
{
    static double doubles[PADDED * 9], wanted[PADDED * 9];
    static float floats[PADDED * 9];
    const int64_t size = length * width, strips = (width + strip - 1) / strip;
    for (int64_t i = 0; i < size; i++)
        floats[i] = (float)(doubles[i] = draw());
    for (int64_t i = 0; i < size; i++) {
        wanted[i] = 0.0;
        for (int64_t k = 0; k < length; k++)
            wanted[i] += (__builtin_parityll(i / width & k) ? -0.5 : 0.5) *
                         doubles[k * width + i % width];
    }
    kernels->fwht_double(&(spcg_fwht_stage){doubles, 1, length, width, strip, 0.5}, 0, strips);
    expect("fwht_double", doubles, wanted, size, 1e-12);
    kernels->fwht_float(&(spcg_fwht_stage){floats, 1, length, width, strip, 0.5}, 0, strips);
    for (int64_t i = 0; i < size; i++)
        doubles[i] = floats[i];
    expect("fwht_float", doubles, wanted, size, 1e-4);
}

static void check_all(void)
{
    const int64_t shapes[][2] = {{1, 1}, {5, 9}, {257, 3}, {700, 17}, {MOST_ROWS, MOST_COLS - 1}};
    for (int s = 0; s < 5; s++)
        for (int layout = 0; layout < LAYOUTS; layout++)
            for (int single = 0; single < 2; single++) {
                const spcg_block block = make_block(shapes[s][0], shapes[s][1], layout, single);
                check_product(&block);
                check_sketch(&block, 1, layout == F_ORDER);
                check_sketch(&block, 4, layout == F_ORDER);
                check_triangle(&block, SPCG_HOUSEHOLDER);
                check_triangle(&block, SPCG_GRAM);
                check_fold(&block);
                check_groups(&block);
                check_mixing(&block, layout);
            }
    for (int64_t length = 1; length <= PADDED; length *= 2) {
        check_fwht(length, 1, 1);
        check_fwht(length, 9, 9);
        check_fwht(length, 9, 4);
    }
}

int main(void)
{
    spcg_instruction_set sets[SPCG_MAX_INSTRUCTION_SETS];
    for (int i = 0, count = spcg_instruction_sets(sets); i < count; i++) {
        printf("%s\n", sets[i].name);
        kernels = sets[i].kernels;
        check_all();
    }
    printf("%d passed, %d failed\n", passed, failed);
    return failed != 0;
}
