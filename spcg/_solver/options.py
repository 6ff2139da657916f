"""What is to be solved, and by which route."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._types import Array


@dataclass(frozen=True)
class Schedule:
    """The parameters of Algorithm 1. `spcg.Plan` documents and checks them."""

    sketch: Any
    sizes: tuple[int, ...] = ()
    iterations: tuple[int, ...] = ()
    preconditioner_size: int = 0
    nonzeros: int = 1
    fold: int = 1

    @property
    def smallest_size(self) -> int:
        """The rows of the smallest sketch, counting the preconditioner's."""
        return min((self.preconditioner_size, *self.sizes))

    @property
    def largest_size(self) -> int:
        """The rows of the largest sketch, counting the preconditioner's."""
        return max((self.preconditioner_size, *self.sizes))


class Options(NamedTuple):
    """Minimise ``Σ w (y - x·β - intercept)² + ridge·‖β‖²`` for each target y, to within ``tol``.

    The *unknowns* are any intercept, at the point about which the rows are centred, and then β.
    """

    intercept: bool = False
    ridge: float = 0.0
    tol: float = 0.0
    x0: Any = None  # the first β, with a row for each target

    # The route.
    plan: Any = None  # a `Schedule` for Algorithm 1, or None for the exact triangle
    absorbs: bool = False  # whether that takes Householder QR, even where a Gram matrix would do
    keeps_triangle: bool = False  # for other fits, so that it has to be exact at every β

    # The rank.
    rcond: float | None = None
    float32_rcond: float | None = None  # the default, if all of X is float32
    cuts_tiny: bool = False  # the columns that NumPy would cut for their size
    asks_y: bool = True  # whether a column that may be only rounding is kept if it explains y

    def rcond_for(self, is_float32: bool | Array) -> float | None:
        takes_default = self.rcond is None and self.float32_rcond and np.all(is_float32)
        return self.float32_rcond if takes_default else self.rcond

    def penalty(self, columns: int) -> Array:
        """For each unknown."""
        return np.append(np.zeros(int(self.intercept)), np.full(columns, self.ridge))
