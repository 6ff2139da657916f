/* Many small fits. Each is solved from a summary of its rows, to which rows are only ever added. */
#ifndef SPCG_FITS_H
#define SPCG_FITS_H

#include "block.h"
#include "compensated.h"

/* The centred QR of some rows [x y], kept by Givens rotations. Its vectors have `pitch` entries:
 * the means, what they have rounded off, the targets' residual norms, and then each row of R.
 * The entries of R below its diagonal are finite, and mean nothing. */
typedef struct {
    double root; /* of the weight */
    int64_t rows;
    double padding[6], vectors[];
} summary;

typedef struct {
    int64_t columns, targets, pitch, bytes;
} layout;

INLINE layout layout_of(const spcg_model *model)
{
    const int64_t pitch = round_up(model->columns + model->targets, LANES);
    const int64_t bytes = (int64_t)sizeof(summary) + 8 * pitch * (3 + model->columns);
    return (layout){model->columns, model->targets, pitch, bytes};
}

INLINE summary *summary_at(layout is, void *first, int64_t index)
{
    return (summary *)((char *)first + index * is.bytes);
}

INLINE double *means_of(summary *s) { return s->vectors; }
INLINE double *carry_of_means(layout is, summary *s) { return s->vectors + is.pitch; }
INLINE double *residuals_of(layout is, summary *s) { return s->vectors + 2 * is.pitch; }
INLINE double *row_of(layout is, summary *s, int64_t i) { return s->vectors + (3 + i) * is.pitch; }

INLINE int is_safe_square(double square) { return square > 1e-280 && square < 1e280; }

INLINE double length_of(double a, double b)
{
    const double square = a * a + b * b;
    return is_safe_square(square) ? sqrt(square) : b == 0.0 ? fabs(a) : hypot(a, b);
}

/* Adds a row to R, but for its columns before `first`. The row is overwritten. */
INLINE void rotate_in(layout is, summary *s, double *row, int64_t first)
{
    for (int64_t j = first; j < is.columns; j++) {
        if (row[j] == 0.0)
            continue;
        double *upper = row_of(is, s, j);
        const double length = length_of(upper[j], row[j]);
        const double cosine = upper[j] / length, sine = row[j] / length;
        for (int64_t at = j & -LANES; at < is.pitch; at += LANES) {
            const vec kept = load(upper + at), added = load(row + at);
            store(upper + at, cosine * kept + sine * added);
            store(row + at, cosine * added - sine * kept);
        }
    }
    double *residuals = residuals_of(is, s);
    for (int64_t k = is.columns; k < is.columns + is.targets; k++)
        residuals[k] = length_of(residuals[k], row[k]);
}

INLINE void scale_vector(const double *from, double multiplier, double *to, int64_t length)
{
    for (int64_t at = 0; at < length; at += LANES)
        store(to + at, load(from + at) * multiplier);
}

/* What `solve_summary` works in. */
INLINE int64_t solver_bytes(layout is) { return is.bytes + 8 * is.pitch * 7; }

/* solve.c: writes fit number `index`, and overwrites the summary. Returns 0 if it is not finite. */
int KERNEL(solve_summary)(const spcg_model *model, summary *s, void *workspace,
                          const spcg_fits *fits, int64_t index);

/* take.c: a block of `count` rows from `position` on, in a buffer with columns `pitch` apart. */
spcg_block KERNEL(take_block)(const spcg_source *source, int64_t position, int64_t count,
                              double *buffer, int64_t pitch);

INLINE int64_t row_at(spcg_order order, int64_t position)
{
    if (!order.rows)
        return position;
    return order.is_wide ? ((const int64_t *)order.rows)[position]
                         : ((const int32_t *)order.rows)[position];
}

#endif
