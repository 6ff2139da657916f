#define REAL double
#define REAL_BITS int64_t
#define REAL_LANES LANES
#define FWHT KERNEL(fwht_double)
#include "fwht_template.h"
