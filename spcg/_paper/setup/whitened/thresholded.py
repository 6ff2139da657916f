"""A cautious solution from some of the rows, at which the next read takes its gradient.

It decides only how far the last step has to go, and so how many reads are needed.
"""

import numpy as np

from ...._qr.lapack import column_norms, solve_upper
from ...._qr.preconditioner import Factored
from ...._qr.whitening import NOISE
from ...._types import EPS, Array

_SIGNIFICANT = 4.0  # standard errors
_WEAK_PIVOT = 0.03  # of a unit column, below which noise is magnified


def thresholded_solution(factored: Factored, rows: int, penalty: Array) -> Array:
    """A weak column gets a coefficient only if these rows clearly show one.

    Mere noise would make it far larger than it is on all the rows.
    """
    size = len(penalty)
    squares = factored.squares_of_targets()
    variance = factored.residual_squares / max(rows - size, 1) + 4 * EPS**2 * squares
    if penalty[-1]:
        factored = factored.damped(np.sqrt(penalty))
    triangle = factored.triangle
    pivots = triangle.diagonal()
    norms = column_norms(triangle)
    is_weak = pivots <= _WEAK_PIVOT * norms
    if not is_weak.any():
        return solve_upper(triangle, factored.projection.T).T

    least = np.outer(_SIGNIFICANT * np.sqrt(variance), is_weak)
    least[:, pivots <= NOISE * norms] = np.inf
    targets = zip(factored.projection.tolist(), least.tolist(), strict=True)
    return np.array([_substitute_back(triangle, own, own_least) for own, own_least in targets])


def _substitute_back(triangle: Array, projection: list[float], least: list[float]) -> Array:
    """Leaves a coefficient at zero if it would explain no more than ``least``."""
    beta = np.zeros(len(triangle))
    for j in reversed(range(len(beta))):
        explained = projection[j] - triangle[j].dot(beta)
        if abs(explained) > least[j]:
            beta[j] = explained / triangle[j, j]
    return beta
