"""A cautious solution from some of the rows, at which the next read takes its gradient.

It decides only how far the last step has to go, and so how many reads are needed.
"""

import numpy as np

from ..._linalg.preconditioner import Factored
from ..._linalg.triangle import column_norms, row_dots, solve_upper
from ..._linalg.whitening import NOISE
from ..._types import EPS, Array

_SIGNIFICANT = 4.0  # standard errors
_WEAK_PIVOT = 0.03


def trial_solution(factored: Factored, rows: int, penalty: Array, is_rare: Array) -> Array:
    """A weak or rare column gets a coefficient only if these rows clearly show one.

    Mere noise would make it far larger than it is on all the rows.
    """
    size = len(penalty)
    squares = factored.rest + row_dots(factored.projection, factored.projection)
    variance = factored.rest / max(rows - size, 1) + 4 * EPS**2 * squares
    if penalty[-1]:
        factored = factored.damped(np.sqrt(penalty), False, 0)
    triangle, projection = factored.triangle, factored.projection.T
    pivots, norms = triangle.diagonal(), column_norms(triangle)
    is_doubtful = is_rare | (pivots <= _WEAK_PIVOT * norms)
    if not is_doubtful.any():
        return solve_upper(triangle, projection).T

    least = np.outer(is_doubtful, _SIGNIFICANT * np.sqrt(variance))
    least[pivots <= NOISE * norms] = np.inf
    beta = np.zeros(projection.shape)
    for j in reversed(range(size)):
        shown = projection[j] - triangle[j] @ beta
        beta[j] = np.where(abs(shown) > least[j], shown / pivots[j], 0.0)
    return beta.T
