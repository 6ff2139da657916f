"""Checks of a preconditioner's null space, and of the user's start."""

import numpy as np

from ..._qr.lapack import row_norms
from ..._qr.preconditioner import Preconditioner
from ..._types import Array
from ..system import System

_PROBES = 3  # so that no direction is missed by chance

# A rank decision may differ between the sketch and the data by the sketch's distortion.
_NULL_SLACK = 4.0

_HUGE = 2.0**500  # lifts the square of any entry clear of underflow


def null_space_is_real(
    system: System, preconditioner: Preconditioner, generator: np.random.Generator
) -> bool:
    """Test random combinations of the directions that the sketch lacks against the data."""
    null_vectors = preconditioner.null_vectors
    if null_vectors is None:
        return True
    mix = generator.standard_normal((_PROBES, len(null_vectors)))
    probes = mix / row_norms(mix)[:, None] @ null_vectors
    # A column that vanished has no known scale. Only an exact zero from this confirms it.
    has_vanished = preconditioner.scales == 0
    for_zeros = has_vanished * generator.uniform(1, 2, len(has_vanished)) * _HUGE
    _, squares = system.fused(np.vstack([probes, for_zeros]), targets=False)
    return bool(squares[:-1].max() <= _NULL_SLACK**2 and squares[-1] == 0)


def checked_start(start: Array, solution: Array, scales: Array) -> Array:
    if not (row_norms(start * scales) < 1e100).all():
        raise ValueError("x0 is too large: X @ x0 exceeds y by a factor of more than 1e100")
    # For y = 0 there is no rounding level to stop at, and the solution is already exact.
    return np.where(solution.any(axis=1, keepdims=True), start, solution)
