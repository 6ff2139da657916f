"""The paper's FLOP model, for one target. ``d`` counts an intercept."""

import math

from . import _checks, _flops
from ._flops import Flops
from ._method import planner as _planner
from ._method import sketches as _sketches
from ._plan import Plan

__all__ = ["Flops", "iteration_flops", "predict", "setup_flops"]


def iteration_flops(m: int, d: int) -> int:
    """``(4m + 13)d + 2d²``: one iteration on a system of ``m`` rows.

    Examples
    --------
    >>> spcg.cost.iteration_flops(512, 64)
    140096
    """
    return _flops.iteration(_checks.integer("m", m, 1), _checks.integer("d", d, 1))


def setup_flops(plan: Plan, n: int, d: int) -> int:
    """Sketching and factoring.

    The SRHT costs ``N·d·log₂N`` for the padded N, and a sparse sketch ``d`` for each nonzero of
    the operator. QR costs ``2rd² - 2d³/3`` and Cholesky ``rd² + d³/3``. For
    ``factorization="auto"`` this assumes that Cholesky serves.
    """
    n, d = _checks.integer("n", n, 1), _checks.integer("d", d, 1)
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be a spcg.Plan; got {plan!r}")
    plan.check(n, d)
    if plan.sketch is None:
        return _flops.qr(n, d)
    factor = _flops.qr if plan.factorization == "qr" else _flops.cholesky
    return _sketches.sketch_flops(plan, n, d) + factor(plan.preconditioner_size, d)


def predict(
    plan: Plan, n: int, d: int, *, tol: float = 0.1, stage2_iterations: int | None = None
) -> Flops:
    """The cost of running ``plan`` on ``n × d`` data, without running it.

    Stage I is exact. Stage II takes ``stage2_iterations``, or else the number expected for
    ``tol``, from the contraction of ``√(d/r)`` in each iteration.

    Examples
    --------
    >>> plan = spcg.Plan.paper(2**20, 64)
    >>> spcg.cost.predict(plan, 2**20, 64, stage2_iterations=2).stage2
    536888960
    """
    setup = setup_flops(plan, n, d)
    if plan.sketch is None:
        return Flops(setup)
    if stage2_iterations is None:
        choice = _planner.Choice(plan.preconditioner_size, 1, plan.sizes, plan.iterations)
        passes = _planner.stage2_passes(n, d, _checks.real("tol", tol), choice)
        stage2_iterations = max(math.ceil(passes) - 1, 1)
    levels = zip(plan.sizes, plan.iterations, strict=True)
    return Flops(
        setup,
        sum(iterations * _flops.iteration(m, d) for m, iterations in levels),
        _checks.integer("stage2_iterations", stage2_iterations, 0) * _flops.iteration(n, d),
        sum(_flops.residual(m, d) for m in (*plan.sizes, n)),
    )
