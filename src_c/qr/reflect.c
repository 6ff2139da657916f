/* Householder QR of [R; tile], with no Q.
 *
 * Take a row r of R with the pivot p, and the tile's column v below that pivot. The new pivot is
 * length = sqrt(p^2 + v'v). For any other column c of the tile, the reflection is
 *
 *      r <- r + (v'c / length - shrink * r)        shrink = 1 - p / length
 *      c <- c - v * (tau * v'c + r / length)       tau = 1 / (length * (length + p))
 *
 * with the row's sign changed, so that the pivot stays positive and r changes by a small sum.
 * Four reflectors are applied at once: v'c is then corrected for the earlier ones by their overlap.
 */
#include "triangle.h"

/* Columns are scaled to within 2^100 of 1. What is left of a dependent one is noise, and noise made
 * of noise shrinks towards underflow, so it reflects nothing. */
static const double LEAST_SQUARES = 0x1p-500;

/* Applies the panel at column j to `width` columns from k on. */
INLINE void reflect_strip(const spcg_triangle *t, const reflectors *panel, int64_t j, int64_t k,
                          fetcher *ahead, const int width)
{
    const double *V = column_of(&t->tile, j);
    double *C = column_of(&t->tile, k);
    vec products[PANEL], terms[PANEL];
    prefetch_rows(t, j, k);
    multiply(V, C, t->tile.rows, ahead, products, width);
    UNROLL for (int a = 0; a < PANEL; a++) {
        const vec row = load(entry_of(t, j + a, k));
        vec product = products[a];
        UNROLL for (int earlier = 0; earlier < a; earlier++)
            product -= panel->overlap[a][earlier] * terms[earlier];
        terms[a] = panel->tau[a] * product + panel->per_length[a] * row;
        add_to_row(t, j + a, k, panel->per_length[a] * product - panel->shrink[a] * row, width);
    }
    double stored[PANEL * LANES];
    memcpy(stored, terms, sizeof stored);
    subtract(V, C, t->tile.rows, ahead, stored, LANES, 1, width);
}

/* Applies `count` panels from column j on to the columns [k, end). */
NOINLINE void reflect(const spcg_triangle *t, const reflectors *panels, int64_t count, int64_t j,
                      int64_t k, int64_t end, fetcher *ahead)
{
    for (; k < end; k += STRIP)
        for (int64_t p = 0; p < count; p++)
            FOR_STRIP(end - k, reflect_strip, t, panels + p, j + p * PANEL, k, ahead);
}

/* One sweep over a panel: applies reflector a - 1, and multiplies column a by each column. */
INLINE void sweep_panel(double *C, int64_t rows, fetcher *ahead, const double terms[PANEL],
                        double products[PANEL], const int a, const int width)
{
    enum { CHAINS = LANES == 8 ? 1 : 2 }; /* of additions, which would wait for each other */
    vec sums[CHAINS][PANEL] = {{{0}}};
    uintptr_t fetched = begin_fetching(ahead, rows);
    const uintptr_t step = ahead->step * CHAINS;
    for (const double *end = C + rows; C < end; fetched += step) {
        prefetch(fetched);
        UNROLL for (int chain = 0; chain < CHAINS; chain++, C += LANES) {
            vec c[PANEL];
            UNROLL for (int b = 0; b < width; b++)
                c[b] = load(C + b * TILE_PITCH);
            UNROLL for (int b = a; a > 0 && b < width; b++) {
                c[b] -= terms[b] * c[a - 1];
                store(C + b * TILE_PITCH, c[b]);
            }
            UNROLL for (int b = 0; b < width; b++)
                sums[chain][b] += c[a] * c[b];
        }
    }
    UNROLL for (int b = 0; CHAINS > 1 && b < width; b++)
        sums[0][b] += sums[CHAINS - 1][b];
    sum_lanes_of_four(sums[0], products);
}

/* Makes the reflectors of `width` columns from j on. The panel's others do nothing. */
INLINE void make_panel(const spcg_triangle *t, reflectors *panel, int64_t j, fetcher *ahead,
                       const int width)
{
    double terms[PANEL] = {0}, products[PANEL];
    if (width < PANEL)
        *panel = (reflectors){.tau = {0}};
    UNROLL for (int a = 0; a < width; a++) {
        sweep_panel(column_of(&t->tile, j), t->tile.rows, ahead, terms, products, a, width);
        const double *row = entry_of(t, j + a, j), pivot = row[a], squares = products[a];
        const double length = sqrt(pivot * pivot + squares), head = length + pivot;
        const double tau = squares < LEAST_SQUARES ? 0.0 : 1.0 / (length * head);
        const double per_length = tau * head, shrink = tau * squares;
        panel->tau[a] = tau;
        panel->per_length[a] = per_length;
        panel->shrink[a] = shrink;
        UNROLL for (int b = 0; b < a; b++)
            panel->overlap[a][b] = products[b];
        UNROLL for (int b = a + 1; b < width; b++) {
            terms[b] = tau * products[b] + per_length * row[b];
            add_to_entry(t, j + a, j + b, per_length * products[b] - shrink * row[b]);
        }
        add_to_entry(t, j + a, j + a, shrink * length);
    }
}

NOINLINE void find_reflectors(const spcg_triangle *t, reflectors *panel, int64_t j, fetcher *ahead)
{
    switch (t->size - j) {
    case 1: make_panel(t, panel, j, ahead, 1); break;
    case 2: make_panel(t, panel, j, ahead, 2); break;
    case 3: make_panel(t, panel, j, ahead, 3); break;
    default: make_panel(t, panel, j, ahead, PANEL);
    }
}

void KERNEL(householder)(spcg_triangle *t, int64_t first, fetcher *ahead)
{
    while (first < t->size) {
        /* A narrow rest joins the last group, and so do the targets if they are few. */
        const int is_last = t->size - first < 3 * GROUP_COLUMNS / 2;
        const int64_t end = is_last ? t->size : first + GROUP_COLUMNS;
        const int64_t near = end == t->size && t->width - end <= STRIP ? t->width : end;
        int64_t count = 0;
        for (int64_t j = first; j < end; j += PANEL, count++) {
            find_reflectors(t, t->panels + count, j, ahead);
            reflect(t, t->panels + count, 1, j, min64(j + PANEL, end), near, ahead);
        }
        reflect(t, t->panels, count, first, near, t->width, ahead);
        first = end;
    }
}
