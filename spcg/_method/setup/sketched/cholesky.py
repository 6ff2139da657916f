"""Factors a sketch through its Gram matrix, which is cheaper than QR."""

from dataclasses import replace

import numpy as np

from ...._data import Gram
from ...._linalg.preconditioner import Preconditioner
from ...._linalg.triangle import row_dots
from ...._types import Array
from ...iteration import flop_model
from ...iteration.system import Problem, Residual, System
from ..whitened import hessian

_MOST_DISTORTION = 1e-3  # far below the sketch's own
_MOST_REFINEMENTS = 3  # each gains three digits or more


def factor(sketch: System, problem: Problem) -> Preconditioner | None:
    """None unless the sketch is clearly of full rank."""
    rows = sketch.rows
    size = sketch.unknowns
    sketch.flops.setup += flop_model.cholesky(rows.n, size)
    request = hessian.Request(sketch.centring, np.zeros((rows.k, size)), Gram(np.ones(size), 1.0))
    sums = hessian.read(rows, request)
    found = sums.factor(rows.gram_rounding())
    if found is None or not found.norms.all():
        return None
    distortion = found.cholesky.distortion
    is_full_rank = problem.cutoff.clears(found.cholesky.condition, found.triangle, found.norms)
    if not (distortion <= _MOST_DISTORTION and is_full_rank):
        return None

    preconditioner = hessian.preconditioner(sums, found, problem)
    at_zero = Residual(sums.gradients, sums.squares)
    projection = _refined_projection(sketch, preconditioner, at_zero, distortion)
    return replace(preconditioner, projection=projection)


def _refined_projection(
    sketch: System, preconditioner: Preconditioner, residual: Residual, distortion: float
) -> Array:
    """Refines until the Gram matrix's rounding is below the sketch's own error.

    A step here costs a read of the sketch, and spares iterations on the full data.
    """
    step = preconditioner.whiten(residual.gradient)
    projection = step
    for _ in range(_MOST_REFINEMENTS):
        decrease = row_dots(step, step)
        least_rss = residual.rss - decrease * (1 + distortion)
        of_sketching = least_rss * sketch.unknowns / sketch.rows.n
        if (distortion**2 * decrease <= 0.1 * of_sketching).all():
            break
        residual = sketch.residual(preconditioner.unwhiten(projection))
        step = preconditioner.whiten(residual.gradient)
        projection = projection + step
    return projection
