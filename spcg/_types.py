"""Type aliases and constants shared by all layers."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
SeedLike: TypeAlias = Any  # whatever numpy.random.default_rng accepts
Item = TypeVar("Item")
Value = TypeVar("Value")

EPS = float(np.finfo(np.float64).eps)
MIB = 1 << 20

DEFAULT_TOL = 1e-4

# The triangle is a dense d × d matrix. The levels of the largest factor are not in it.
MAX_SPARSE_COLUMNS = 10_000
