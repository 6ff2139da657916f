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
spcg_triangle *KERNEL(triangle_open)(spcg_method, int64_t, int64_t);
void KERNEL(triangle_close)(spcg_triangle *);
void KERNEL(triangle_load)(spcg_triangle *, const spcg_matrix *, const spcg_matrix *);
spcg_status KERNEL(triangle_add)(spcg_triangle *, const spcg_block *);
void KERNEL(triangle_read)(const spcg_triangle *, const spcg_qr *);
void KERNEL(solve_small)(spcg_triangle *, int, spcg_small_fit *);
spcg_status KERNEL(fold)(spcg_triangle *, spcg_triangle *, const spcg_block *, const spcg_read *);
spcg_status KERNEL(sparse_gram)(const spcg_block *, const spcg_sums *, spcg_counts *);
spcg_status KERNEL(flag_levels)(const spcg_block *, uint8_t *);
spcg_status KERNEL(sum_by_group)(const spcg_block *, spcg_groups, const spcg_sums *,
                                 const spcg_sums *, spcg_triangle *, spcg_counts *);
spcg_status KERNEL(subtract_by_group)(spcg_triangle *, const spcg_block *, spcg_groups,
                                      const spcg_effects *, const spcg_sums *);
spcg_status KERNEL(add_row_squares)(const spcg_block *, const spcg_matrix *, double *);
spcg_status KERNEL(add_column_sums)(const spcg_block *, double *);
int KERNEL(is_nested)(spcg_groups, const int32_t *, const double *, int64_t, int32_t *);
spcg_status KERNEL(expand)(const spcg_block *, const int64_t *, int64_t, spcg_output, double *);
void KERNEL(fwht_double)(const spcg_fwht_stage *, int64_t, int64_t);
void KERNEL(fwht_float)(const spcg_fwht_stage *, int64_t, int64_t);
void KERNEL(gather)(const spcg_block *, const spcg_mixing *, int64_t, int64_t);
spcg_status KERNEL(scatter)(const spcg_block *, const spcg_mixing *);
int64_t KERNEL(choose_rows)(uint64_t, int64_t, int64_t, int64_t *, int64_t *);
void KERNEL(swap_rows)(double *, int64_t, const int64_t *, const int64_t *, int64_t);
void KERNEL(take_rows)(const spcg_blocks *, spcg_order, int64_t, int64_t, double *, int64_t);
spcg_status KERNEL(fit_triangle)(const spcg_model *, const spcg_qr *, const spcg_fits *, int64_t);
spcg_status KERNEL(fit_groups)(const spcg_model *, const spcg_source *, int64_t, int64_t,
                               const spcg_fits *);
int64_t KERNEL(windows_bytes)(const spcg_model *, int64_t);
spcg_status KERNEL(fit_windows)(const spcg_model *, const spcg_source *, spcg_windows *, int64_t,
                                const spcg_fits *);

/* The parts that the kernels share. */

/* triangle.c: leaves it as it was opened */
void KERNEL(triangle_clear)(spcg_triangle *triangle);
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

#endif
