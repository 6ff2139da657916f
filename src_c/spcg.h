/* The kernels' interface. Each kernel works on one block of rows, on the calling thread. */
#ifndef SPCG_H
#define SPCG_H

#include <stdint.h>

typedef enum { SPCG_OK = 0, SPCG_NO_MEMORY, SPCG_BAD_INDEX } spcg_status;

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

/* Rows of the design A = [1, x - x_shift] and of the targets B = (y - y_shift) * y_scale,
 * with weights w. Neither A nor B is ever formed. */
typedef struct {
    spcg_matrix x;
    const void *indptr, *indices; /* not NULL: x is CSR, and x.data holds its values */
    int64_t stored;               /* CSR: the length of `indices` */
    int wide_indices;             /* CSR: 64 bits rather than 32 */
    spcg_matrix y;                /* no columns: B = 0 */
    spcg_matrix w;                /* data NULL: all ones */
    const double *x_shift;        /* NULL: no shift */
    const double *y_shift, *y_scale;
    int intercept;     /* whether A has the column of ones */
    int64_t first_row; /* the global number of the first row, which keys the randomness */
} spcg_block;

/* A sparse sign operator with `nonzeros` entries in each column; sketch.c defines it. */
typedef struct {
    uint64_t key;
    int64_t rows, nonzeros;
} spcg_operator;

typedef struct {
    int valid; /* all are finite and not negative */
    int64_t positive, largest_row;
    double sum, largest;
} spcg_weights;

/* Of one target, over the rows with positive weight. The mean is not finite if any entry isn't. */
typedef struct {
    double mean, squares, low, high;
} spcg_moments;

/* One stage of a Walsh-Hadamard transform: `slabs` contiguous arrays of length x width,
 * each transformed down its columns, `strip` columns at a time, and multiplied by `scale`. */
typedef struct {
    void *data;
    int64_t slabs, length, width, strip;
    double scale;
} spcg_fwht_stage;

typedef struct {
    /* For each of the `count` vectors v: t = b - A v, gradient = A' W t, squares = t' W t.
     * `precise` buys longer sums for a dense block, at several times the cost. */
    spcg_status (*product)(const spcg_block *block, const double *vectors, int64_t count,
                           int precise, double *gradients, double *squares);
    /* out += S sqrt(W) [A B], on one of `parts` disjoint sets of rows of out.
     * With `clear`, those rows are zeroed first. */
    spcg_status (*sketch)(const spcg_block *block, const spcg_operator *op, spcg_output out,
                          int64_t part, int64_t parts, int clear);
    /* Fills one spcg_moments for each column of y. */
    void (*moments)(const spcg_matrix *y, const spcg_matrix *w, spcg_weights *seen,
                    spcg_moments *moments);
    /* Strips [begin, end) of a stage, numbered slab by slab. */
    void (*fwht_double)(const spcg_fwht_stage *stage, int64_t begin, int64_t end);
    void (*fwht_float)(const spcg_fwht_stage *stage, int64_t begin, int64_t end);
    /* out = D P sqrt(W) [A B] for a dense block; out has 2^bits contiguous rows. */
    void (*scatter)(const spcg_block *block, uint64_t key, int bits, double *out);
    /* Rows [begin, end) of out = scale * (a random permutation of the 2^bits rows of source). */
    void (*gather)(const double *source, int64_t cols, uint64_t key, int bits, double scale,
                   int64_t begin, int64_t end, double *out);
} spcg_kernels;

typedef struct {
    const char *name;
    const spcg_kernels *kernels;
} spcg_instruction_set;

#define SPCG_MAX_INSTRUCTION_SETS 3

/* Lists the instruction sets that this CPU runs, slowest first, and returns their number. */
int spcg_instruction_sets(spcg_instruction_set *sets);

#endif
