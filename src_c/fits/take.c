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

INLINE void take_entry(const spcg_block *block, int64_t row, int64_t j, double *out)
{
    if (!block->table.columns) {
        *out = entry(&block->x, row, j);
        return;
    }
    const spcg_column *column = block->table.columns + j;
    row += block->table.offset;
    if (column->type == SPCG_FLOAT64 && !column->valid && !column->missing)
        *out = ((const double *)column->data)[row * column->stride];
    else
        KERNEL(read_number)(column, row, 1, 0.0, out);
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
        const spcg_block *blocks[BATCH];
        int64_t rows[BATCH];
        for (int64_t i = 0; i < height; i++) {
            const int64_t row = row_at(order, position + done + i), b = block_of(matrix, row);
            blocks[i] = matrix->blocks + b;
            rows[i] = row - matrix->edges[b];
        }
        for (int64_t j = 0; j < matrix->blocks->x.cols; j++)
            for (int64_t i = 0; i < height; i++)
                take_entry(blocks[i], rows[i], j, out + j * pitch + done + i);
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
