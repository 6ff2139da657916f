/* Sums whose rounding error does not grow with the number of terms. */
#ifndef SPCG_COMPENSATED_H
#define SPCG_COMPENSATED_H

#include "simd.h"

/* Moves the partial sums into the totals. What those lose goes to `carry` (Knuth's two-sum). */
INLINE void flush(double *restrict partial, double *restrict total, double *restrict carry,
                  int64_t length)
{
    for (int64_t j = 0; j < length; j++) {
        const double sum = total[j] + partial[j], added = sum - total[j];
        carry[j] += (total[j] - (sum - added)) + (partial[j] - added);
        total[j] = sum;
        partial[j] = 0.0;
    }
}

#endif
