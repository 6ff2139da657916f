#include "kernels.h"

const spcg_kernels KERNEL(kernels) = {
    .product = KERNEL(product),
    .sketch = KERNEL(sketch),
    .moments = KERNEL(moments),
    .screen = KERNEL(screen),
    .read_codes = KERNEL(read_codes),
    .flag_levels = KERNEL(flag_levels),
    .sum_by_group = KERNEL(sum_by_group),
    .subtract_by_group = KERNEL(subtract_by_group),
    .is_nested = KERNEL(is_nested),
    .expand = KERNEL(expand),
    .fwht_double = KERNEL(fwht_double),
    .fwht_float = KERNEL(fwht_float),
    .scatter = KERNEL(scatter),
    .gather = KERNEL(gather),
    .choose_rows = KERNEL(choose_rows),
    .swap_rows = KERNEL(swap_rows),
};
