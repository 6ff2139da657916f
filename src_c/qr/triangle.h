/* The triangle of the rows so far, while tiles are being added to it. */
#ifndef SPCG_TRIANGLE_H
#define SPCG_TRIANGLE_H

#include "compensated.h"
#include "rows/multiply.h"

/* Enough that a strip, which stays in L1, pays for being fetched; few enough to stay in L2. */
enum { GROUP_COLUMNS = 48 };

enum { PACKED_PITCH = TILE_ROWS * LANES + 3 * CACHE_LINE / 8 }; /* see gram/by_rows.c */

/* Four Householder reflectors. Each has a head in its row of R, and a column of the tile as its
 * tail. See reflect.c for the names. */
typedef struct {
    double per_length[PANEL], shrink[PANEL], tau[PANEL];
    double overlap[PANEL][PANEL]; /* of each tail with the earlier ones */
} reflectors;

/* R is stored by rows, and to its right the projections of the targets. What each addition to an
 * entry has rounded off is kept in the room below the diagonal, upside down:
 *
 *      c c | R R R R | y        c: for the last row
 *      c c c | R R R | y
 *      c c c c | R R | y
 *      c c c c c | R | y        c: for the first row
 */
struct spcg_triangle {
    spcg_method method;
    int64_t size, width; /* the columns that get a row of R; and all, with the targets */
    int64_t pitch;
    double *R, *carry;
    double *squares; /* of what is left of each target */
    double *scales;  /* powers of two, by which each column of R and of the tile is multiplied */
    double *totals;  /* of the magnitudes in each column, unscaled */
    double *shift;   /* SPCG_CENTRED: of each column after the ones */
    double weight;
    int64_t rows;  /* with weight */
    int is_spoilt; /* by an entry that is not finite */
    tile tile;
    reflectors *panels;
    double *packed; /* SPCG_GRAM: a run of contiguous rows, in place of the tile's */
    void *memory;
};

INLINE double *entry_of(const spcg_triangle *t, int64_t row, int64_t col)
{
    return t->R + row * t->pitch + col;
}

INLINE double *carry_of(const spcg_triangle *t, int64_t row, int64_t col)
{
    return t->carry - row * t->pitch + (col - row);
}

/* On `count` entries of a row. With their carry, the error does not grow with the tiles. */
INLINE void add_to_row(const spcg_triangle *t, int64_t row, int64_t col, vec change,
                       const int count)
{
    const vec before = load(entry_of(t, row, col)), carry = load(carry_of(t, row, col));
    const vec owed = change + carry, after = before + owed;
    store(entry_of(t, row, col), blend(first_lanes(count), after, before));
    const vec lost = ROUNDED_OFF(after, before, owed);
    store(carry_of(t, row, col), blend(first_lanes(count), lost, carry));
}

INLINE void add_to_entry(const spcg_triangle *t, int64_t row, int64_t col, double change)
{
    double *entry = entry_of(t, row, col), *carry = carry_of(t, row, col);
    const double before = *entry, owed = change + *carry;
    *entry = before + owed;
    *carry = ROUNDED_OFF(*entry, before, owed);
}

INLINE void prefetch_rows(const spcg_triangle *t, int64_t row, int64_t col)
{
    UNROLL for (int a = 0; a < PANEL; a++) {
        prefetch_to_l1((uintptr_t)entry_of(t, row + a, col + LANES - 1));
        prefetch_to_l1((uintptr_t)carry_of(t, row + a, col + LANES - 1));
    }
}

/* Each takes in the tile, whose columns before `first` are zero. The first overwrites it. */
void KERNEL(householder)(spcg_triangle *t, int64_t first, fetcher *ahead);
void KERNEL(gram)(spcg_triangle *t, fetcher *ahead);

/* Reads the run at `row`, which has contiguous rows, and takes it in but for its squares. */
void KERNEL(gram_by_rows)(spcg_triangle *t, const spcg_block *block, int64_t row, fetcher *ahead);

/* Scales the tile and takes it in, by the triangle's method. */
void KERNEL(take_tile)(spcg_triangle *t, fetcher *ahead);

/* The loops over a tile's rows that this takes, for a fetcher. */
int64_t KERNEL(count_loops)(const spcg_triangle *t, int by_rows);
int64_t KERNEL(count_loops_by_rows)(const spcg_triangle *t);

/* Reads the run at `row` and takes it in. */
spcg_status KERNEL(take_run)(spcg_triangle *t, const spcg_block *block, int64_t row,
                             fetcher *ahead);

#endif
