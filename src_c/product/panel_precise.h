/* A dense panel of the fused product, with about 26 more bits in its sums.
 *
 * Near the solution of an ill-conditioned problem both b - A v and A' W t cancel. So each factor
 * is split in two, which makes the product of the leading halves exact, with or without a fused
 * multiply-add, and what the sums lose is carried beside them. The terms of the intercept and
 * of factors are summed as usual. */
#ifndef SPCG_PANEL_PRECISE_H
#define SPCG_PANEL_PRECISE_H

#include "panel_columns.h"

INLINE vec leading_half(vec v) { return (vec)((vec_mask)v & -((int64_t)1 << 27)); }

/* total + carry += a * b */
INLINE void add_product(vec *total, vec *carry, vec a, vec b)
{
    const vec a_high = leading_half(a), b_high = leading_half(b);
    const vec term = a_high * b_high, sum = *total + term;
    *carry += ROUNDING_OF_SUM(*total, term, sum) + (a_high * (b - b_high) + (a - a_high) * b);
    *total = sum;
}

/* Adds the dot product of a column with ws->work to entry `at` of the totals. */
INLINE void add_dot_product(workspace *ws, const double *column, int64_t height, int64_t at)
{
    vec total = {0}, carry = {0};
    for (int64_t i = 0; i < height; i += LANES)
        add_product(&total, &carry, load(column + i), load(ws->work + i));
    for (int lane = 0; lane < LANES; lane++)
        add_compensated(ws->total + at, ws->carry + at, total[lane]);
    ws->carry[at] += sum_lanes(carry);
}

static void panel_precisely(workspace *ws, int64_t start, int64_t height)
{
    const int64_t cols = ws->dense, stride = ws->packed_stride;
    for (int64_t j = 0; j < cols; j += 4)
        pack_columns(ws, start, j, height);
    for (int64_t k = 0; k < ws->count; k++) {
        const double *v = ws->vectors + k * ws->length;
        double *t = ws->residuals + k * ws->height;
        subtract_levels(ws, v, height, t);
        for (int64_t i = 0; i < height; i += LANES) {
            vec total = load(t + i), carry = {0};
            for (int64_t j = 0; j < cols; j++)
                add_product(&total, &carry, load(ws->packed + j * stride + i), (vec){0} - v[j]);
            store(t + i, total + carry);
        }
        screen_and_weigh(ws, height, t);
        add_to_levels(ws, height, ws->partial + k * ws->length);
        for (int64_t j = 0; j < cols; j++)
            add_dot_product(ws, ws->packed + j * stride, height, k * ws->length + j);
    }
}

#endif
