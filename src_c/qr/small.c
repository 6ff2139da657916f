/* The whole fit of a small problem, for which each call from Python costs more than its work. */
#include "triangle.h"

/* Puts the means, unshifted, back among the rows: the triangle is then that of the columns as they
 * were given. */
static void drop_ones(spcg_triangle *t)
{
    const double root = t->R[0] / t->scales[0];
    fetcher idle = {.at = (uintptr_t)t->R};
    t->tile.rows = ROW_STEP;
    for (int64_t j = 0; j < t->width; j++) {
        double *column = column_of(&t->tile, j);
        memset(column, 0, 8 * ROW_STEP);
        column[0] = j ? t->R[j] / t->scales[j] + root * t->shift[j] : 0.0;
    }
    KERNEL(take_tile)(t, &idle);
}

/* Solves the first `size` rows and columns after `first` for x, in place. */
static void substitute(const spcg_triangle *t, int64_t first, int64_t size, double *x)
{
    for (int64_t i = size - 1; i >= 0; i--) {
        const double *row = entry_of(t, first + i, first);
        vec sums = {0};
        int64_t j = i + 1;
        for (; j + LANES <= size; j += LANES)
            sums += load(row + j) * load(x + j);
        double known = sum_lanes(sums);
        for (; j < size; j++)
            known += row[j] * x[j];
        x[i] = (x[i] - known) / row[i];
    }
}

static double column_norm(const spcg_triangle *t, int64_t first, int64_t col)
{
    double squares = 0.0;
    for (int64_t i = first; i <= min64(col, t->size - 1); i++)
        squares += *entry_of(t, i, col) * *entry_of(t, i, col);
    return sqrt(squares);
}

void KERNEL(solve_small)(spcg_triangle *t, int intercept, spcg_small_fit *fit)
{
    const int64_t first = t->method == SPCG_CENTRED, size = t->size - first;
    const double *scales = t->scales + first;
    if (first && !intercept)
        drop_ones(t);
    for (int64_t j = 0; j < size; j++)
        fit->norms[j] = column_norm(t, first, first + j);

    /* The tile is free by now, and long enough for a column of the inverse. */
    double *x = t->tile.data, squares = 0.0;
    for (int64_t j = 0; j < size; j++) {
        memset(x, 0, 8 * (size_t)j);
        x[j] = 1.0;
        substitute(t, first, j + 1, x);
        for (int64_t i = 0; i <= j; i++)
            squares += (x[i] * fit->norms[i]) * (x[i] * fit->norms[i]);
    }
    fit->condition = t->is_spoilt ? NAN : sqrt(squares);

    const int64_t targets = t->width - t->size;
    for (int64_t k = 0; k < targets; k++) {
        for (int64_t i = 0; i < size; i++)
            x[i] = *entry_of(t, first + i, t->size + k);
        substitute(t, first, size, x);
        for (int64_t i = 0; i < size; i++)
            fit->coef[i * targets + k] = x[i] * (scales[i] / scales[size + k]);
        fit->residual_norms[k] = sqrt(t->squares[t->size + k]) / scales[size + k];
        const double target_norm = column_norm(t, 0, t->size + k) / scales[size + k];
        fit->largest_target = fmax(fit->largest_target, fit->residual_norms[k] + target_norm);
    }
    fit->least_norm = INFINITY;
    for (int64_t j = 0; j < size; j++) {
        fit->norms[j] /= scales[j];
        fit->least_norm = fmin(fit->least_norm, fit->norms[j]);
        fit->largest_norm = fmax(fit->largest_norm, fit->norms[j]);
    }
}
