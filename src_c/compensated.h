/* Sums whose rounding error does not grow with the number of terms. */
#ifndef SPCG_COMPENSATED_H
#define SPCG_COMPENSATED_H

#include "simd.h"

/* What `sum`, which is a + b, has lost. It is exact (Knuth's two-sum), for doubles or vectors. */
#define ROUNDED_OFF(sum, a, b) (((a) - ((sum) - ((sum) - (a)))) + ((b) - ((sum) - (a))))

/* Moves the partial sums into the totals. What those lose goes to `carry`. */
INLINE void flush(double *restrict partial, double *restrict total, double *restrict carry,
                  int64_t length)
{
    for (int64_t j = 0; j < length; j++) {
        const double sum = total[j] + partial[j];
        carry[j] += ROUNDED_OFF(sum, total[j], partial[j]);
        total[j] = sum;
        partial[j] = 0.0;
    }
}

#endif
