"""The two routes to a fit: Algorithm 1, and the exact triangle."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._machine import require_memory
from .arrays import Csr
from .centring import inverse_power
from .faults import NoRowsError
from .local import LocalRows
from .options import Options, Schedule
from .paper import flop_model, planner
from .paper.algorithm import spcg
from .paper.diagonal import ridge_pcg
from .paper.sketch import PoorSketchError, check_start
from .paper.stopping import StoppingRule, in_units
from .qr.compressed import Compressed
from .qr.estimate import Estimate, intercept_rounding
from .qr.lapack import column_norms
from .qr.route import compress
from .qr.sweeps import is_well_conditioned
from .rows import Rows
from .run import Fit, Run

Method: TypeAlias = Callable[[Rows, Options, Run], Fit]

# Where rows repeat, their rounding errors add up rather than cancel, in any QR.
REPEATED_ROWS = 64


def fit(
    rows: Rows, options: Options, run: Run, method: Method = spcg, exact: Fit | None = None
) -> Fit:
    """By the ``method``, if there is a plan and its sketch serves. ``exact`` may be known."""
    poor_sketch = None
    if options.plan:
        _require_memory_for(options.plan, rows, rows.d + options.intercept)
        run.stage1_iterations = sum(options.plan.iterations)
        method = ridge_pcg if options.plan.sketch == "diagonal" else method
        try:
            return method(rows, options, run)
        except PoorSketchError as error:  # bad data spoil a sketch too, and the triangle says so
            poor_sketch = str(error)
    exact = exact or fit_compressed(compress(rows, options), options, run)
    return exact._replace(poor_sketch=poor_sketch)


def takes_diagonal(rows: Rows, options: Options) -> bool:
    return isinstance(rows, LocalRows) and isinstance(rows.x, Csr) and options.ridge > 0


def fastest_plan(rows: Rows, options: Options) -> Schedule | None:
    work = planner.Workload.of(rows, rows.d + options.intercept, options.tol)
    if takes_diagonal(rows, options) and planner.prefers_diagonal(work._replace(d=rows.d)):
        return Schedule("diagonal")
    is_at_hand = isinstance(rows, LocalRows) and rows.storage == "memory" and work.is_dense
    if is_at_hand and planner.depends_on_condition(work):
        work = work._replace(is_well_conditioned=rows.on_a_chunk(is_well_conditioned))
    return planner.fastest(work)


def _require_memory_for(plan: Schedule, rows: Rows, unknowns: int) -> None:
    held = 8 * unknowns  # rows of [A B]: of some triangles, and of the sketches
    if plan.sketch == "diagonal":
        needed = 8 * unknowns * rows.k * (16 + 8 * rows.workers.count)
        require_memory(needed, f"PCG on {rows.d:,} columns", "Use fewer columns, or fewer targets")
        return
    if plan.sketch == "srht":
        held += plan.preconditioner_size + flop_model.padded_length(rows.n)
    elif plan.sketch != "fold":
        held += plan.preconditioner_size + sum(plan.sizes)
    advice = "Use smaller sparse sketches, or fewer columns"
    require_memory(8 * held * (unknowns + rows.k), "the plan", advice)


def fit_compressed(
    rows: Compressed,
    options: Options,
    run: Run,
    estimate_of: Callable[[Any, Options], Estimate] = Estimate,
) -> Fit:
    """The exact fit, with what rounding may have made of it."""
    if not rows.rows:
        raise NoRowsError
    run.setup_flops += flop_model.qr(rows.rows, len(rows.order) + options.intercept)
    with run.workers.lent_to_blas(len(rows.order)):
        estimate = estimate_of(rows, options)
        condition = None if options.ridge else estimate.design.condition
        condition = condition or estimate.preconditioner.condition
    coef = estimate.coef
    residual_norms = estimate.residual_norms

    objective = np.hypot(residual_norms, options.ridge**0.5 * column_norms(coef))
    rule = StoppingRule(0.0, rows.rows, len(coef))
    distance = REPEATED_ROWS * rule.rounding(condition, estimate.sizes, objective).expected
    if options.intercept:
        of_intercept = intercept_rounding(rows.shift, rows.target_shift, estimate.slopes)
        distance += of_intercept * rows.total_weight**0.5
    error = in_units(distance, rule.unit(estimate.rank, residual_norms)) + rows.error
    return Fit(coef, estimate.intercept, residual_norms, error, estimate.rank, rows, estimate)


def as_one_step(exact: Fit, options: Options, run: Run, rows: int) -> Fit:
    """Counts the exact solve as an iteration. If none is wanted, the last iterate stays."""
    if options.x0 is not None:
        assert exact.estimate
        residual_norms, _ = exact.estimate.residual_norms_at(options.x0.T)
        check_start(residual_norms * inverse_power(exact.rows.total_norms))
    if not run.halted:
        run.record(exact.coef, exact.intercept, exact.error, stage=2, rows=rows, flops=0)
        return exact

    coef = np.zeros_like(exact.coef) if options.x0 is None else options.x0.T
    intercept = None  # the best one
    if run.history:
        coef = run.history[-1].coef.reshape(coef.shape)
        intercept = np.atleast_1d(run.history[-1].intercept)
    assert exact.estimate
    residual_norms, intercept = exact.estimate.residual_norms_at(coef, intercept)
    unit = StoppingRule(0.0, exact.rows.rows, len(coef)).unit(exact.rank, exact.residual_norms)
    error = in_units(1.01 * exact.estimate.distances_to(coef, intercept), unit) + exact.error
    return exact._replace(
        coef=coef.copy(),
        intercept=intercept,
        residual_norms=residual_norms,
        error=error,
        converged=False,
        failure=run.failure(error, options.tol),
    )
