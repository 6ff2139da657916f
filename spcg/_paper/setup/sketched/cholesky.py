"""Factors a sketch through its Gram matrix, which is cheaper than QR."""

import numpy as np

from ...._qr.preconditioner import Preconditioner
from ...._rows import Gram
from ... import flop_model
from ...system import Problem, System
from ..whitened import hessian

_MOST_DISTORTION = 1e-3  # far below the sketch's own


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
    return hessian.preconditioner(sums, found, problem)
