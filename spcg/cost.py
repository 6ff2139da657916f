"""The paper's FLOP model, for one target. ``d`` counts an intercept."""

from dataclasses import replace
from itertools import pairwise

from . import _checks
from ._flops import Flops
from ._plan import Plan
from ._solver import flop_model, planner, sketch_flops
from ._types import DEFAULT_TOL

__all__ = ["Flops", "iteration_flops", "predict", "setup_flops"]


def iteration_flops(m: int, d: int) -> int:
    """``(4m + 13)d + 2d²``: one iteration on a system of ``m`` rows.

    Examples
    --------
    >>> spcg.cost.iteration_flops(512, 64)
    140096
    """
    return flop_model.iteration(_checks.integer("m", m, 1), _checks.integer("d", d, 1))


def setup_flops(plan: Plan, n: int, d: int) -> int:
    """Sketching and QR.

    The SRHT costs ``N·d·log₂N`` for the padded N, and a sparse sketch ``d`` for each nonzero of
    the operator. QR of r rows costs ``2rd² - 2d³/3``. A ``"fold"`` plan costs ``d`` to fold each
    row, and the QR of the pilot and the folded rows. The exact triangle counts as QR of X.
    """
    n = _checks.integer("n", n, 1)
    d = _checks.integer("d", d, 1)
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be a spcg.Plan; got {plan!r}")
    if plan.sketch == "diagonal":
        raise ValueError("the cost of Plan('diagonal') depends on the entries of X; see fit.flops")
    plan.check(n, d)
    if plan.is_exact:
        return flop_model.qr(n, d)
    if plan.sketch == "fold":
        return flop_model.folded(n, d, planner.pilot_rows(plan, n, d), plan.fold)
    return sketch_flops(plan, n, d) + flop_model.qr(plan.preconditioner_size, d)


def predict(
    plan: Plan, n: int, d: int, *, tol: float = DEFAULT_TOL, stage2_iterations: int | None = None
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
    if plan.is_exact:
        return Flops(setup)
    reads = planner.reads(planner.Workload(n, d, _checks.real("tol", tol)), plan)
    if stage2_iterations is None:
        stage2_iterations = max(reads - _reads_without_a_step(plan), 1)
    stage2_iterations = _checks.integer("stage2_iterations", stage2_iterations, 0)
    if plan.sketch == "fold":
        iterations = _folded_iterations(plan, n, d, stage2_iterations, tol)
    else:
        iterations = _sketched_iterations(plan, n, d, stage2_iterations)
    return replace(iterations, setup=setup)


def _reads_without_a_step(plan: Plan) -> int:
    """A stored sketch takes one, and so does the first residual."""
    return 0 if plan.sketch == "fold" else 2


def _sketched_iterations(plan: Plan, n: int, d: int, stage2_iterations: int) -> Flops:
    subproblems = zip(plan.sizes, plan.iterations, strict=True)
    return Flops(
        stage1=sum(iterations * flop_model.iteration(m, d) for m, iterations in subproblems),
        stage2=stage2_iterations * flop_model.iteration(n, d),
        residual=sum(flop_model.residual(m, d) for m in (*plan.sizes, n)),
    )


def _folded_iterations(plan: Plan, n: int, d: int, stage2_iterations: int, tol: float) -> Flops:
    """A subsample's step reads only its new rows, and the last is the first step of Stage II."""
    sizes = [m for m in plan.sizes if planner.pilot_rows(plan, n, d) < m < n]
    *early, last = (flop_model.iteration(end - begin, d) for begin, end in pairwise([0, *sizes, n]))
    stage2 = 0
    if stage2_iterations:
        stage2 = last + (stage2_iterations - 1) * flop_model.iteration(n, d)
    # The residual that starts PCG is spent on a blind step, if there is one.
    ends_blindly = tol > 0 and stage2_iterations > 1
    return Flops(
        stage1=sum(early), stage2=stage2, residual=0 if ends_blindly else flop_model.residual(n, d)
    )
