/* The addresses of the next run, which are fetched while the tile is multiplied out. */
#ifndef SPCG_GRAM_PREFETCH_H
#define SPCG_GRAM_PREFETCH_H

#include "gram.h"

enum {
    PREFETCH_BYTES = 256 << 10, /* beside the tile in L2; the sweep fetches the rest */
    MOST_FETCHES = PREFETCH_BYTES / FETCH_BYTES,
};

/* Lists `count` streams, `gap` bytes apart, in turn: memory gives more to several than to one. */
INLINE int64_t list_streams(uintptr_t *lines, int64_t listed, uintptr_t first, int64_t bytes,
                            int64_t count, int64_t gap)
{
    if (listed + count * ((bytes + FETCH_BYTES - 1) / FETCH_BYTES) > MOST_FETCHES)
        return listed;
    for (int64_t at = 0; at < bytes; at += FETCH_BYTES)
        for (int64_t s = 0; s < count; s++)
            lines[listed++] = first + (uintptr_t)(at + s * gap);
    return listed;
}

/* Lists the addresses in the run at `row`, as far as they fit, and returns their number. */
static int64_t list_lines(uintptr_t *lines, const workspace *ws, int64_t row)
{
    const spcg_block *block = ws->block;
    const spcg_matrix *x = &block->x;
    const int64_t size = item_bytes(x->single);
    int64_t listed = 0;
    if (block->table.columns) {
        for (int64_t j = 0; j < ws->dense; j++) {
            const spcg_column *column = block->table.columns + j;
            const int64_t bits = column->stride == 1 ? type_bits(column->type) : 0;
            const int64_t skipped = (block->table.offset + row) * bits / 8;
            const uintptr_t first = (uintptr_t)column->data + (uintptr_t)skipped;
            listed = list_streams(lines, listed, first, SPCG_RUN * bits / 8, 1, 0);
        }
    } else if (!ws->packed && !block->indptr && x->row_stride > 0) {
        const int64_t bytes = min64(SPCG_RUN * x->row_stride * size, PREFETCH_BYTES);
        listed = list_streams(lines, 0, (uintptr_t)address_of(x, row, 0), bytes, 1, 0);
    } else {
        for (int64_t j = 0; x->row_stride == 1 && j < ws->dense; j += 4)
            listed = list_streams(lines, listed, (uintptr_t)address_of(x, row, j), SPCG_RUN * size,
                                  min64(4, ws->dense - j), x->col_stride * size);
    }
    return listed;
}

#endif
