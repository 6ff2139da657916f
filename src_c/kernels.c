#include "kernels.h"

const spcg_kernels KERNEL(kernels) = {
    .product = KERNEL(product),
    .sketch = KERNEL(sketch),
    .survey = KERNEL(survey),
    .expand = KERNEL(expand),
    .fwht_double = KERNEL(fwht_double),
    .fwht_float = KERNEL(fwht_float),
    .scatter = KERNEL(scatter),
    .gather = KERNEL(gather),
    .choose_rows = KERNEL(choose_rows),
    .swap_rows = KERNEL(swap_rows),
};
