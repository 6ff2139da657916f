/* The kernels' interface. Each kernel works on one block of rows, on the calling thread. */
#ifndef SPCG_H
#define SPCG_H

#include <stdint.h>

typedef enum { SPCG_OK = 0, SPCG_NO_MEMORY, SPCG_BAD_INDEX, SPCG_NOT_FINITE } spcg_status;

/* Floats or doubles, read in place. Strides count elements and may be zero or negative. */
typedef struct {
    const void *data;
    int64_t rows, cols, row_stride, col_stride;
    int single;
} spcg_matrix;

/* Doubles that a kernel writes. One of the strides is 1. */
typedef struct {
    double *data;
    int64_t row_stride, col_stride;
} spcg_output;

typedef enum {
    SPCG_FLOAT64, SPCG_FLOAT32, SPCG_INT8, SPCG_INT16, SPCG_INT32, SPCG_INT64,
    SPCG_UINT8, SPCG_UINT16, SPCG_UINT32, SPCG_UINT64, SPCG_BITS,
} spcg_type;

/* What a factor's code can stand for, other than a column of x. */
enum { SPCG_REFERENCE = -1, SPCG_MISSING = -2, SPCG_CORRUPT = -3 };

/* Whether some row has a level, and whether some row with weight has it. */
enum { SPCG_LEVEL_OCCURS = 1, SPCG_LEVEL_IS_FITTED = 2 };

/* A column of a table. A number that is marked as missing reads as NaN. */
typedef struct {
    const void *data;
    int64_t stride;
    spcg_type type;
    const uint8_t *valid;   /* Arrow's bitmap, or NULL */
    int64_t first_bit;      /* in `valid`, and in data of SPCG_BITS */
    const uint8_t *missing; /* a byte for each row, or NULL */
    int64_t place;          /* numbers: their column of x */
    const int32_t *places;  /* a factor: the column of x for each code from -1 on */
    int64_t levels;
    int is_regular; /* two levels or more, and from code 1 on the places rise by 1, or stay */
} spcg_column;

typedef struct {
    const spcg_column *columns; /* the numeric ones, then the factors; NULL: x is no table */
    int64_t numbers, factors;
    int64_t offset; /* the block's first row in the columns */
} spcg_table;

/* Rows of the design A = [1, x - x_shift] and of the targets B = (y - y_shift) * y_scale,
 * with weights w. Neither A nor B is ever formed. A row without weight may hold anything. */
typedef struct {
    spcg_matrix x;
    const void *indptr, *indices; /* not NULL: x is CSR, and x.data holds its values */
    int64_t stored;               /* CSR: the length of `indices` */
    int wide_indices;             /* CSR: 64 bits rather than 32 */
    spcg_table table;             /* its dummies are never shifted or scaled */
    spcg_matrix y;                /* no columns: B = 0 */
    spcg_matrix w;                /* data NULL: all ones */
    const double *x_shift;        /* NULL: no shift */
    const double *y_shift, *y_scale;
    int intercept;     /* whether A has the column of ones */
    int omit;          /* whether a row with a NaN has no weight */
    int64_t first_row; /* the global number of the first row, which keys the randomness */
} spcg_block;

/* A sparse sign operator with `nonzeros` entries in each column; sketch.c defines it. */
typedef struct {
    uint64_t key;
    int64_t rows, nonzeros;
} spcg_operator;

/* Kernels take the rows in runs of this length. */
enum { SPCG_RUN = 256 };

/* A CountSketch that adds each `fold` successive runs of this list into one. */
typedef struct {
    const int64_t *runs;
    int64_t run_count, fold;
    uint64_t key;
} spcg_folding;

/* For each of the `count` vectors v: t = b - A v, gradient = A' W t, squares = t' W t. */
typedef struct {
    const double *vectors;
    int64_t count;
    int targets; /* whether the last vectors have a column of B each; for the others, b = 0 */
    double *gradients, *squares; /* both are left out if `gradients` is NULL */
    spcg_output residuals;       /* gets t, unless its data is NULL */
    const spcg_folding *fold;    /* only for the kernel of that name */
} spcg_read;

/* How a triangle takes in rows. */
typedef enum {
    SPCG_HOUSEHOLDER, /* sqrt(W) [A B], in the block's centring */
    SPCG_CENTRED,     /* the same with an intercept, and with shifts of its own choice */
    SPCG_GRAM,        /* not the triangle of the first, but the upper half of A' W [A B] */
} spcg_method;

typedef struct spcg_triangle spcg_triangle;

typedef struct {
    int64_t rows, omitted; /* with weight; and left out for a missing value */
    double weight;
} spcg_counts;

/* What a triangle holds, in C order. For SPCG_CENTRED it is of the centred columns, and the ones
 * are left out. The residual norms are NaN if some entry was not finite. */
typedef struct {
    double *triangle;
    double *projections, *residual_norms; /* a row, and an entry, for each target */
    double *shift, *means; /* SPCG_CENTRED: each column's mean is the sum of these two */
    spcg_counts *counts;
} spcg_qr;

typedef struct {
    double *coef; /* a column for each target */
    double *residual_norms, *norms; /* of the targets' residuals, and of the columns */
    double least_norm, largest_norm, largest_target; /* the last two start at zero */
    double condition; /* the Frobenius norm of the inverse of R, with unit columns */
} spcg_small_fit;

/* The group of each row in a block. A number outside [0, count) stands for a missing label. */
typedef struct {
    const int32_t *of_row;
    int64_t count;
} spcg_groups;

enum { SPCG_HAS_SETTLED = 0x8000 };

/* A table of long sums in C order: recent, plus settled in the rows that have the flag above. The
 * other rows of `settled` may hold anything. */
typedef struct {
    double *recent, *settled;
    uint16_t *terms; /* in each row of `recent`, and that flag */
    int64_t width;
} spcg_sums;

/* A row for each group and a spare one, and a row for each dummy. They are padded to eights. */
typedef struct {
    const double *of_groups, *of_dummies;
} spcg_effects;

/* One stage of a Walsh-Hadamard transform: `slabs` contiguous arrays of length x width,
 * each transformed down its columns, `strip` columns at a time, and multiplied by `scale`. */
typedef struct {
    void *data;
    int64_t slabs, length, width, strip;
    double scale;
} spcg_fwht_stage;

/* out = D P sqrt(W) [A B] in C order, with random signs D and a random permutation P, after the
 * rows are padded with zeros to 2^bits. */
typedef struct {
    double *out;
    uint64_t key;
    int bits;
} spcg_mixing;

/* Dense columns in consecutive blocks, as their x. Block b starts at row edges[b]. */
typedef struct {
    const spcg_block *blocks;
    const int64_t *edges;
    int64_t count;
} spcg_blocks;

/* The row at each position. */
typedef struct {
    const void *rows; /* NULL: they are in order */
    int is_wide;      /* 64 bits rather than 32 */
} spcg_order;

/* Rows in groups. Group g has the positions from edges[g] to edges[g + 1]. */
typedef struct {
    spcg_blocks x, y, w; /* w has no block if the weights are all ones */
    spcg_order order;
    const int64_t *edges;
    int omit;
} spcg_source;

/* What each of many fits solves. */
typedef struct {
    int64_t columns, targets, least_rows;
    int intercept;
    double ridge, rcond;
    const double *ulps; /* how far rounding may have moved each column's entries, relatively */
} spcg_model;

/* In C order, by fit, then by column, and then by target. Too few rows give NaN, and so does a
 * column that depends on earlier ones, unless there is a ridge. */
typedef struct {
    double *coef, *errors;
    double *intercept, *intercept_errors, *rss, *tss;
    int64_t *rows, *rank;
} spcg_fits;

/* Windows move on by at most so many rows at a time. */
enum { SPCG_CHUNK = 64 };

/* Windows on their way through a source. Those that end at the positions [begin, end) are fitted.
 * They set out from the start of a group; or from a multiple of their length after that, at least
 * one window before `begin`. */
typedef struct {
    int64_t length;  /* 0: all the rows so far */
    double halflife; /* 0: no decay */
    int64_t begin, end;
    int64_t group, position, origin; /* the last is where they have set out in this group */
    double *workspace;               /* which starts at zero */
} spcg_windows;

typedef struct {
    spcg_status (*product)(const spcg_block *block, const spcg_read *read);
    /* Adds the squares of each row of A M, for unshifted doubles that are no table. */
    spcg_status (*add_row_squares)(const spcg_block *block, const spcg_matrix *M, double *squares);
    /* Adds a pair for each shifted CSR column: the weighted sums of its entries and of their
     * squares. Repeated entries are squared one by one, unless the column has a shift. */
    spcg_status (*add_column_sums)(const spcg_block *block, double *sums);
    /* out += S sqrt(W) [A B], on one of `parts` disjoint sets of rows of out.
     * With `clear`, those rows are zeroed first. */
    spcg_status (*sketch)(const spcg_block *block, const spcg_operator *op, spcg_output out,
                          int64_t part, int64_t parts, int clear);
    /* For `size` columns, with any ones, and so many targets. NULL when out of memory. */
    spcg_triangle *(*triangle_open)(spcg_method method, int64_t size, int64_t targets);
    void (*triangle_close)(spcg_triangle *triangle);
    /* Starts a new SPCG_HOUSEHOLDER triangle from R, and a row of projections for each target. */
    void (*triangle_load)(spcg_triangle *triangle, const spcg_matrix *R,
                          const spcg_matrix *projections);
    /* The block must have no factors. */
    spcg_status (*triangle_add)(spcg_triangle *triangle, const spcg_block *block);
    void (*triangle_read)(const spcg_triangle *triangle, const spcg_qr *out);
    /* Assumes full rank. The triangle is of no further use. */
    void (*solve_small)(spcg_triangle *triangle, int intercept, spcg_small_fit *fit);
    /* Adds the folded rows to `sketch`, and y as it was given to the SPCG_CENTRED `of_targets`. */
    spcg_status (*fold)(spcg_triangle *sketch, spcg_triangle *of_targets, const spcg_block *block,
                        const spcg_read *read);
    /* For each shifted CSR column x, and then for the ones, a row x' W [1 B]. The first have half
     * of x' W X after that: the Gram matrix is that table plus its transpose. A last row has the
     * squares of B in the same places. */
    spcg_status (*sparse_gram)(const spcg_block *block, const spcg_sums *sums, spcg_counts *counts);
    /* w = the weights of `count` rows, with zeros for those that `omit` leaves out. Returns how
     * many those are, or -1 if an index or a code is corrupt. */
    int64_t (*screen)(const spcg_block *block, int64_t row, int64_t count, double *w);
    /* out = the column of x that each row's level has: x.cols for a level without one, and
     * x.cols + 1 for a missing code. Returns 0 if a code is corrupt. */
    int (*read_codes)(const spcg_block *block, int64_t row, int64_t factor, int64_t count,
                      int32_t *out);
    /* Gives each level of a table its SPCG_LEVEL_ bits, and reads no further than that needs.
     * `flags` has an entry for each column of x and two spare ones. It starts at zero, or from
     * an earlier block. */
    spcg_status (*flag_levels)(const spcg_block *block, uint8_t *flags);
    /* Adds W [1 x B] to each group's sums, padded to eights, and after that a table's dummies if
     * the sums are wide enough. Rows with a missing code go to a spare group. `of_dummies` gets the
     * same for each dummy, with those of the earlier factors only, or is NULL. A table's numbers
     * must come before its dummies. `gram`, unless it is NULL, gets [1 numbers] and B. */
    spcg_status (*sum_by_group)(const spcg_block *block, spcg_groups groups,
                                const spcg_sums *of_groups, const spcg_sums *of_dummies,
                                spcg_triangle *gram, spcg_counts *counts);
    /* Adds the rows [0 numbers 0 B], less the effects of their group and their dummies, to the
     * triangle. The zeros fill up its size and its targets. Also sums them by dummy, times W. */
    spcg_status (*subtract_by_group)(spcg_triangle *triangle, const spcg_block *block,
                                     spcg_groups groups, const spcg_effects *effects,
                                     const spcg_sums *of_dummies);
    /* Whether the rows with weight in each inner group all have the same outer one. `outer_of`
     * keeps that for each inner group, from one call to the next, and starts at -1. */
    int (*is_nested)(spcg_groups inner, const int32_t *outer, const double *weights, int64_t rows,
                     int32_t *outer_of);
    /* out = [A B] and `weights` = w, with zeros for the rows without weight. It takes the
     * `count` rows in `picks`, or the first ones if that is NULL. */
    spcg_status (*expand)(const spcg_block *block, const int64_t *picks, int64_t count,
                          spcg_output out, double *weights);
    /* Strips [begin, end) of a stage, numbered slab by slab. */
    void (*fwht_double)(const spcg_fwht_stage *stage, int64_t begin, int64_t end);
    void (*fwht_float)(const spcg_fwht_stage *stage, int64_t begin, int64_t end);
    /* Rows [begin, end) of the mixing, for a block of all the rows, each contiguous in x. */
    void (*gather)(const spcg_block *block, const spcg_mixing *mixing, int64_t begin, int64_t end);
    /* The rows of the mixing that come from any block. The padding is left as it is. */
    spcg_status (*scatter)(const spcg_block *block, const spcg_mixing *mixing);
    /* Chooses `count` of so many rows uniformly. Lists those before number `count` that are not
     * chosen, and as many later ones that are. Each list needs room for one entry more. */
    int64_t (*choose_rows)(uint64_t key, int64_t rows, int64_t count, int64_t *holes,
                           int64_t *strays);
    void (*swap_rows)(double *matrix, int64_t width, const int64_t *first, const int64_t *second,
                      int64_t count);
    /* out = the rows at `count` positions, in columns that are `pitch` apart. */
    void (*take_rows)(const spcg_blocks *matrix, spcg_order order, int64_t position, int64_t count,
                      double *out, int64_t pitch);
    /* Fit number `index`, from what a SPCG_CENTRED triangle holds. */
    spcg_status (*fit_triangle)(const spcg_model *model, const spcg_qr *qr, const spcg_fits *fits,
                                int64_t index);
    /* The fits of the groups [begin, end). */
    spcg_status (*fit_groups)(const spcg_model *model, const spcg_source *source, int64_t begin,
                              int64_t end, const spcg_fits *fits);
    /* Of the workspace of windows with that length. */
    int64_t (*windows_bytes)(const spcg_model *model, int64_t length);
    /* Moves them on to `until`, or to the end of its chunk. A fit has the number of its last row. */
    spcg_status (*fit_windows)(const spcg_model *model, const spcg_source *source,
                               spcg_windows *windows, int64_t until, const spcg_fits *fits);
} spcg_kernels;

typedef struct {
    const char *name;
    const spcg_kernels *kernels;
} spcg_instruction_set;

#define SPCG_MAX_INSTRUCTION_SETS 3

/* Lists the instruction sets that this CPU runs, slowest first, and returns their number. */
int spcg_instruction_sets(spcg_instruction_set *sets);

#endif
