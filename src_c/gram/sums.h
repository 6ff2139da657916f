/* Adding to the rows of a spcg_sums. */
#ifndef SPCG_SUMS_H
#define SPCG_SUMS_H

#include "block.h"
#include "compensated.h"

/* Equal terms round alike, so a long sum of them errs by its length, and not by the root of that.
 * After so many terms, or as many as a row is long, the row is settled. */
enum { SETTLED_TERMS = 64 };

/* What that rounds off stays behind. */
NOINLINE void settle(const spcg_sums *sums, int64_t row)
{
    double *restrict recent = sums->recent + row * sums->width;
    double *restrict settled = sums->settled + row * sums->width;
    if (!(sums->terms[row] & SPCG_HAS_SETTLED))
        memset(settled, 0, 8 * (size_t)sums->width);
    for (int64_t j = 0; j < sums->width; j++) {
        const double sum = settled[j] + recent[j];
        recent[j] = ROUNDED_OFF(sum, settled[j], recent[j]);
        settled[j] = sum;
    }
    sums->terms[row] = SPCG_HAS_SETTLED;
}

INLINE uint16_t most_terms(const spcg_sums *sums)
{
    return (uint16_t)min64(max64(SETTLED_TERMS, sums->width), SPCG_HAS_SETTLED - 1);
}

INLINE void count_term(const spcg_sums *sums, uint16_t *terms, int64_t row, uint16_t most)
{
    if (__builtin_expect(++terms[row] % SPCG_HAS_SETTLED >= most, 0))
        settle(sums, row);
}

#endif
