/* The kernels of one instruction set. The build defines SPCG_ISA, which suffixes each name. */
#ifndef SPCG_KERNELS_H
#define SPCG_KERNELS_H

#include "spcg.h"

#define PASTE_(a, b) a##_##b
#define PASTE(a, b) PASTE_(a, b)
#define KERNEL(name) PASTE(spcg_##name, SPCG_ISA)

spcg_status KERNEL(product)(const spcg_block *, const double *, int64_t, int, double *, double *);
spcg_status KERNEL(sketch)(const spcg_block *, const spcg_operator *, spcg_output, int64_t,
                           int64_t, int);
void KERNEL(moments)(const spcg_matrix *, const spcg_matrix *, spcg_weights *, spcg_moments *);
void KERNEL(fwht_double)(const spcg_fwht_stage *, int64_t, int64_t);
void KERNEL(fwht_float)(const spcg_fwht_stage *, int64_t, int64_t);
void KERNEL(scatter)(const spcg_block *, uint64_t, int, double *);
void KERNEL(gather)(const double *, int64_t, uint64_t, int, double, int64_t, int64_t, double *);

#endif
