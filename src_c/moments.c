/* Weighted moments of the targets, a panel at a time so that each is centred on its own mean. */
#include <math.h>

#include "block.h"
#include "kernels.h"

enum { PANEL_ROWS = 512 };

INLINE vec blend(vec_mask take_first, vec first, vec second)
{
    return (vec)(((vec_mask)first & take_first) | ((vec_mask)second & ~take_first));
}

/* Adds the panel's weights to `seen`, and returns their sum. */
static double add_weights(const double *w, int64_t first_row, int64_t rows, spcg_weights *seen)
{
    double sum = 0.0;
    for (int64_t i = 0; i < rows; i++) {
        seen->valid &= w[i] >= 0.0 && w[i] < INFINITY;
        seen->positive += w[i] > 0.0;
        if (w[i] > seen->largest) {
            seen->largest = w[i];
            seen->largest_row = first_row + i;
        }
        sum += w[i];
    }
    return sum;
}

/* Merges a panel of total `weight` into moments of total `before` (Chan, Golub and LeVeque). */
static void add_panel(const double *y, const double *w, int64_t length, double weight,
                      double before, spcg_moments *moments)
{
    vec sum = {0}, squares = {0}, low = load(y), high = low;
    const double per_weight = 1.0 / weight;
    for (int64_t i = 0; i < length; i += LANES) {
        const vec value = load(y + i);
        sum += value * (load(w + i) * per_weight);
        low = blend((vec_mask)(value < low), value, low);
        high = blend((vec_mask)(value > high), value, high);
    }
    const double mean = sum_lanes(sum), gap = mean - moments->mean;
    for (int64_t i = 0; i < length; i += LANES) {
        const vec centred = load(y + i) - mean;
        squares += load(w + i) * centred * centred;
    }
    const double share = weight / (before + weight);
    moments->mean += gap * share;
    moments->squares += sum_lanes(squares) + before * share * gap * gap;
    for (int lane = 0; lane < LANES; lane++) {
        moments->low = low[lane] < moments->low ? low[lane] : moments->low;
        moments->high = high[lane] > moments->high ? high[lane] : moments->high;
    }
}

void KERNEL(moments)(const spcg_matrix *y, const spcg_matrix *w, spcg_weights *seen,
                     spcg_moments *moments)
{
    double weights[PANEL_ROWS], values[PANEL_ROWS];
    *seen = (spcg_weights){.valid = 1, .positive = w->data ? 0 : y->rows, .largest = !w->data};
    for (int64_t k = 0; k < y->cols; k++)
        moments[k] = (spcg_moments){.low = INFINITY, .high = -INFINITY};
    for (int64_t i = 0; i < PANEL_ROWS; i++)
        weights[i] = 1.0;

    for (int64_t start = 0; start < y->rows; start += PANEL_ROWS) {
        const int64_t rows = min64(PANEL_ROWS, y->rows - start), length = round_up(rows, LANES);
        double weight = (double)rows;
        if (w->data) {
            read_column(w, start, 0, rows, 0.0, weights, following_run(w, start, 0, rows));
            weight = add_weights(weights, start, rows, seen);
        }
        int64_t counted = 0;
        while (counted < rows - 1 && weights[counted] == 0.0)
            counted++;
        for (int64_t i = rows; i < length; i++)
            weights[i] = 0.0;

        for (int64_t k = 0; k < y->cols; k++) {
            read_column(y, start, k, rows, 0.0, values, following_run(y, start, k, rows));
            /* A row without weight takes the value of one with. A NaN there still shows. */
            const double filler = values[counted];
            for (int64_t i = 0; w->data && i < rows; i++)
                if (weights[i] == 0.0)
                    values[i] = filler + 0.0 * values[i];
            for (int64_t i = rows; i < length; i++)
                values[i] = filler;
            if (weight > 0.0)
                add_panel(values, weights, length, weight, seen->sum, moments + k);
            else
                for (int64_t i = 0; i < rows; i++)
                    moments[k].mean += 0.0 * values[i];
        }
        seen->sum += weight;
    }
}
