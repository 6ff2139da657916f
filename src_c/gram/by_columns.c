/* The Gram matrix of a tile: half the arithmetic of QR, but it squares the condition number. */
#include "qr/triangle.h"

INLINE void add_strip(const spcg_triangle *t, int64_t j, int64_t k, fetcher *ahead, const int width)
{
    vec products[PANEL];
    prefetch_rows(t, j, k);
    multiply(column_of(&t->tile, j), column_of(&t->tile, k), t->tile.rows, ahead, products, width);
    UNROLL for (int a = 0; a < PANEL; a++)
        add_to_row(t, j + a, k, products[a], width);
}

void KERNEL(gram)(spcg_triangle *t, fetcher *ahead)
{
    for (int64_t first = 0; first < t->size; first += 2 * GROUP_COLUMNS)
        for (int64_t k = first; k < t->width; k += STRIP) {
            const int64_t end = min64(min64(first + 2 * GROUP_COLUMNS, k + STRIP), t->size);
            for (int64_t j = first; j < end; j += PANEL)
                FOR_STRIP(t->width - k, add_strip, t, j, k, ahead);
        }
}
