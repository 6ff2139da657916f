/* Finds the instruction sets of this CPU. Compiled for the baseline only. */
#include "spcg.h"

extern const spcg_kernels spcg_kernels_baseline, spcg_kernels_avx2, spcg_kernels_avx512;

#if defined(__x86_64__)
#include <cpuid.h>

static int has(unsigned flags, unsigned wanted) { return (flags & wanted) == wanted; }

/* 1 for AVX2 and 2 for AVX-512. __builtin_cpu_supports would need a run-time library that
 * Clang does not link on Windows. */
static int x86_level(void)
{
    enum { SAVES_AVX = 0x06, SAVES_AVX512 = 0xe6 };
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA))
        return 0;
    /* The registers that the operating system saves. */
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!has(saved, SAVES_AVX) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has(b, bit_AVX2))
        return 0;
    return has(saved, SAVES_AVX512) && has(b, bit_AVX512F) ? 2 : 1;
}
#endif

int spcg_instruction_sets(spcg_instruction_set *sets)
{
    sets[0] = (spcg_instruction_set){"baseline", &spcg_kernels_baseline};
#if defined(__x86_64__)
    sets[1] = (spcg_instruction_set){"avx2", &spcg_kernels_avx2};
    sets[2] = (spcg_instruction_set){"avx512", &spcg_kernels_avx512};
    return 1 + x86_level();
#else
    return 1;
#endif
}
