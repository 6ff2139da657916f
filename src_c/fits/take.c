/* Reads rows in any order, from a matrix that is in several blocks. */
#include "fits.h"

enum { BATCH = 256 };

INLINE int64_t block_of(const spcg_blocks *matrix, int64_t row)
{
    int64_t first = 0;
    for (int64_t count = matrix->count; count > 1; count -= count / 2)
        first += matrix->edges[first + count / 2] <= row ? count / 2 : 0;
    return first;
}

static void take_range(const spcg_blocks *matrix, int64_t row, int64_t count, double *out,
                       int64_t pitch)
{
    for (int64_t b = block_of(matrix, row), done = 0; done < count; b++) {
        const int64_t first = row + done - matrix->edges[b];
        const int64_t height = min64(count - done, matrix->blocks[b].x.rows - first);
        for (int64_t j = 0; j < matrix->blocks[b].x.cols; j++)
            read_feature(matrix->blocks + b, first, j, height, out + j * pitch + done);
        done += height;
    }
}

/* Column j. Its data are NULL if it has to be converted, or has marks of missing values. */
INLINE spcg_matrix plain_column(const spcg_block *block, int64_t j)
{
    const spcg_matrix *x = &block->x;
    if (!block->table.columns)
        return (spcg_matrix){address_of(x, 0, j), x->rows, 1, x->row_stride, 0, x->single};
    const spcg_column *column = block->table.columns + j;
    spcg_matrix plain = {column->data, x->rows, 1, column->stride, 0, column->type == SPCG_FLOAT32};
    const int is_plain = column->type <= SPCG_FLOAT32 && !column->valid && !column->missing;
    plain.data = is_plain ? address_of(&plain, block->table.offset, 0) : NULL;
    return plain;
}

/* A short loop has many of its loads under way at once. */
static void take_scattered(const spcg_block *block, int64_t j, const int64_t *rows, int64_t count,
                           double *out)
{
    const spcg_matrix plain = plain_column(block, j);
    for (int64_t i = 0; plain.data && i < count; i++)
        out[i] = entry(&plain, rows[i], 0);
    for (int64_t i = 0; !plain.data && i < count; i++)
        read_feature(block, rows[i], j, 1, out + i);
}

void KERNEL(take_rows)(const spcg_blocks *matrix, spcg_order order, int64_t position,
                       int64_t count, double *out, int64_t pitch)
{
    if (!order.rows) {
        take_range(matrix, position, count, out, pitch);
        return;
    }
    for (int64_t done = 0; done < count; done += BATCH) {
        const int64_t height = min64(BATCH, count - done);
        int64_t blocks[BATCH], rows[BATCH];
        for (int64_t i = 0; i < height; i++) {
            const int64_t row = row_at(order, position + done + i);
            blocks[i] = block_of(matrix, row);
            rows[i] = row - matrix->edges[blocks[i]];
        }
        for (int64_t first = 0, end = 0; first < height; first = end) {
            while (end < height && blocks[end] == blocks[first])
                end++;
            for (int64_t j = 0; j < matrix->blocks->x.cols; j++)
                take_scattered(matrix->blocks + blocks[first], j, rows + first, end - first,
                               out + j * pitch + done + first);
        }
    }
}

spcg_block KERNEL(take_block)(const spcg_source *source, int64_t position, int64_t count,
                              double *buffer, int64_t pitch)
{
    spcg_block block = {.omit = source->omit};
    const spcg_blocks *given[] = {&source->x, &source->y, &source->w};
    spcg_matrix *taken[] = {&block.x, &block.y, &block.w};
    for (int m = 0; m < 3 && given[m]->count; m++) {
        KERNEL(take_rows)(given[m], source->order, position, count, buffer, pitch);
        *taken[m] = (spcg_matrix){buffer, count, given[m]->blocks->x.cols, 1, pitch, 0};
        buffer += taken[m]->cols * pitch;
    }
    return block;
}
