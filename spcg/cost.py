"""The paper's FLOP model, for one target. ``d`` counts an intercept."""

from itertools import pairwise

from . import _checks
from ._flops import Flops
from ._method import planner
from ._method.iteration import flop_model as ledger
from ._method.setup.sketched import sketches
from ._plan import Plan

__all__ = ["Flops", "iteration_flops", "predict", "setup_flops"]


def iteration_flops(m: int, d: int) -> int:
    """``(4m + 13)d + 2d²``: one iteration on a system of ``m`` rows.

    Examples
    --------
    >>> spcg.cost.iteration_flops(512, 64)
    140096
    """
    return ledger.iteration(_checks.integer("m", m, 1), _checks.integer("d", d, 1))


def setup_flops(plan: Plan, n: int, d: int) -> int:
    """Sketching and factoring.

    The SRHT costs ``N·d·log₂N`` for the padded N, and a sparse sketch ``d`` for each nonzero of
    the operator. QR costs ``2rd² - 2d³/3`` and Cholesky ``rd² + d³/3``. For
    ``factorization="auto"`` this assumes that Cholesky serves. A ``"fold"`` plan costs the
    pilot's Cholesky, ``Nd`` to fold, ``Nd²/fold`` for the Hessian, and ``d³/3`` for each level.
    Whitening, which depends on the data, is left out.
    """
    n, d = _checks.integer("n", n, 1), _checks.integer("d", d, 1)
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be a spcg.Plan; got {plan!r}")
    plan.check(n, d)
    if plan.sketch is None:
        return ledger.qr(n, d)
    if plan.sketch == "fold":
        levels = 1 + sum(m < n for m in plan.sizes)
        return ledger.folded(n, d, plan.preconditioner_size, plan.fold, levels)
    factor = ledger.qr if plan.factorization == "qr" else ledger.cholesky
    return sketches.sketch_flops(plan, n, d) + factor(plan.preconditioner_size, d)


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
    reads = planner.reads(n, d, _checks.real("tol", tol), plan)
    is_exact, sizes = plan.sketch == "fold" and plan.fold == 1, [m for m in plan.sizes if m < n]
    if stage2_iterations is None:
        stage2_iterations = max(
            reads - (2 if plan.sketch != "fold" else not (is_exact or sizes)), 1
        )
    full = _checks.integer("stage2_iterations", stage2_iterations, 0)
    if plan.sketch != "fold":
        levels = zip(plan.sizes, plan.iterations, strict=True)
        stage1 = sum(iterations * ledger.iteration(m, d) for m, iterations in levels)
        residuals = sum(ledger.residual(m, d) for m in (*plan.sizes, n))
        return Flops(setup, stage1, full * ledger.iteration(n, d), residuals)
    # A level reads only its new rows, and the last one is the first step of Stage II.
    *early, last = (ledger.iteration(b - a, d) for a, b in pairwise([0, *sizes, n]))
    stage2 = last + (full - 1) * ledger.iteration(n, d) if full else 0
    starts_pcg = not is_exact and (not sizes or reads > 2)
    return Flops(setup, sum(early), stage2, starts_pcg * ledger.residual(n, d))
