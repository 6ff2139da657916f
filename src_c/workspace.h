/* The memory that a kernel holds while it runs. */
#ifndef SPCG_WORKSPACE_H
#define SPCG_WORKSPACE_H

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#define CACHE_LINE 64
#define HUGE_PAGE (2 << 20)

/* Zeroed, on a cache line; or if it is large, in huge pages, which spare faults and TLB misses.
 * Windows has no aligned_alloc, so the pointer to free is kept just before it. */
static inline void *allocate(int64_t bytes)
{
    const size_t alignment = bytes >= HUGE_PAGE / 2 ? HUGE_PAGE : CACHE_LINE;
    const size_t size = ((size_t)bytes + alignment - 1) / alignment * alignment;
    char *const memory = calloc(size + alignment + sizeof memory, 1);
    if (!memory)
        return NULL;
    char *const first = memory + sizeof memory;
    char *const aligned = first + -(uintptr_t)first % alignment;
    memcpy(aligned - sizeof memory, &memory, sizeof memory);
#if defined(MADV_HUGEPAGE)
    if (alignment == HUGE_PAGE)
        madvise(aligned, size, MADV_HUGEPAGE);
#endif
    return aligned;
}

static inline void release(void *aligned)
{
    void *memory = NULL;
    if (aligned)
        memcpy(&memory, (char *)aligned - sizeof memory, sizeof memory);
    free(memory);
}

#endif
