/* The kernels of one instruction set. The build defines SPCG_ISA, which suffixes each name. */
#ifndef SPCG_KERNELS_H
#define SPCG_KERNELS_H

#include "spcg.h"

#define PASTE_(a, b) a##_##b
#define PASTE(a, b) PASTE_(a, b)
#define KERNEL(name) PASTE(spcg_##name, SPCG_ISA)

spcg_status KERNEL(product)(const spcg_block *, const spcg_read *);
spcg_status KERNEL(sketch)(const spcg_block *, const spcg_operator *, spcg_output, int64_t,
                           int64_t, int);
spcg_status KERNEL(moments)(const spcg_block *, spcg_moments *);
spcg_status KERNEL(flag_levels)(const spcg_block *, uint8_t *, int *);
spcg_status KERNEL(sum_by_group)(const spcg_block *, spcg_groups, const spcg_group_sums *);
spcg_status KERNEL(subtract_by_group)(const spcg_block *, spcg_groups, const double *, double *,
                                      double *);
int KERNEL(is_nested)(spcg_groups, const int32_t *, const double *, int64_t, int32_t *);
spcg_status KERNEL(expand)(const spcg_block *, const int64_t *, int64_t, spcg_output, double *);
void KERNEL(fwht_double)(const spcg_fwht_stage *, int64_t, int64_t);
void KERNEL(fwht_float)(const spcg_fwht_stage *, int64_t, int64_t);
void KERNEL(gather)(const spcg_block *, const spcg_mixing *, int64_t, int64_t);
spcg_status KERNEL(scatter)(const spcg_block *, const spcg_mixing *);
int64_t KERNEL(choose_rows)(uint64_t, int64_t, int64_t, int64_t *, int64_t *);
void KERNEL(swap_rows)(double *, int64_t, const int64_t *, const int64_t *, int64_t);

/* The parts that the kernels share. */

/* table.c */
void KERNEL(read_number)(const spcg_column *column, int64_t row, int64_t count, double shift,
                         double *out);
int KERNEL(read_codes)(const spcg_block *block, int64_t row, int64_t factor, int64_t count,
                       int32_t *out);
/* expand.c */
spcg_status KERNEL(expand_run)(const spcg_block *block, int64_t row, int64_t count,
                               spcg_output out, double *weights);
/* screen.c */
int64_t KERNEL(screen_targets)(const spcg_block *block, int64_t row, int64_t count, double *w);
int64_t KERNEL(screen)(const spcg_block *block, int64_t row, int64_t count, double *w);
/* moments.c */
void KERNEL(begin_moments)(const spcg_block *block, spcg_moments *moments);
void KERNEL(add_to_moments)(const spcg_block *block, int64_t row, int64_t count, const double *w,
                           spcg_moments *moments);

#endif
