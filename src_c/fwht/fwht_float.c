#define REAL float
#define REAL_BITS int32_t
#define REAL_LANES (2 * LANES)
#define FWHT KERNEL(fwht_float)
#include "fwht_template.h"
