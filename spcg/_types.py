"""Type aliases and constants shared by all layers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
SeedLike: TypeAlias = Any  # whatever numpy.random.default_rng accepts

EPS = float(np.finfo(np.float64).eps)
MIB = 1 << 20

DEFAULT_TOL = 1e-4
