/* Finds the instruction sets of this CPU. Compiled for the baseline only. */
#include "spcg.h"

extern const spcg_kernels spcg_kernels_baseline, spcg_kernels_avx2, spcg_kernels_avx512;

int spcg_instruction_sets(spcg_instruction_set *sets)
{
    int count = 0;
    sets[count++] = (spcg_instruction_set){"baseline", &spcg_kernels_baseline};
#if defined(__x86_64__)
    /* These also check that the operating system saves the wide registers. */
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        sets[count++] = (spcg_instruction_set){"avx2", &spcg_kernels_avx2};
        if (__builtin_cpu_supports("avx512f"))
            sets[count++] = (spcg_instruction_set){"avx512", &spcg_kernels_avx512};
    }
#endif
    return count;
}
