"""Loads the rows, and takes one of two routes: the exact triangle, or Algorithm 1."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ._call import Call
from ._machine import require_memory
from ._options import Caller, Options
from ._plan import Plan, plan_of
from ._report import Errors, Fit, exact_fit, fit_at, iterated_fit, result_of
from ._result import Result
from ._solver.centring import inverse_power
from ._solver.deferred import DeferredCovariance
from ._solver.local import LocalRows
from ._solver.paper import algorithm, flop_model, planner
from ._solver.paper.sketch import PoorSketchError, Problem, Solution, check_start
from ._solver.qr.estimate import Estimate
from ._solver.qr.sweeps import Aim, is_well_conditioned
from ._solver.rows import Rows
from ._stats.errors import errors_of
from ._tables.checksum import checksum_of
from ._tables.choice import adapt
from ._tables.layout import column_widths
from ._tables.load import load, load_stream
from ._tables.part import Part, part_of
from ._tables.schema import Columns
from ._tables.source import Stream
from ._tables.streamed import StreamRows
from ._types import Array

Method: TypeAlias = Callable[[Problem], Solution]
PlanChoice: TypeAlias = Callable[[Rows, Options], Plan]

_MOST_SKETCHED_LEVELS = 1000  # beyond which a sketch of their dummies is too large to be meant

_SOLVE = Caller()


def default_plan(rows: Rows, options: Options) -> Plan:
    if options.plan:
        return options.plan
    work = planner.Workload.of(rows, rows.d + options.fit_intercept, options.tol)
    if options.cov != "sketch" or rows.layout or rows.is_stream:
        return plan_of(planner.fastest_exact(work))
    is_at_hand = isinstance(rows, LocalRows) and rows.storage == "memory" and work.is_dense
    if is_at_hand and planner.depends_on_condition(work):
        work = work._replace(is_well_conditioned=rows.on_a_chunk(is_well_conditioned))
    return plan_of(planner.fastest(work))


def fit(
    X: Any,
    y: Any,
    options: Options,
    method: Method = algorithm.spcg,
    choose_plan: PlanChoice = default_plan,
    *,
    caller: Caller = _SOLVE,
) -> Result:
    """Must be called straight from the public function, for the warnings' stack level."""
    call = Call(options, caller)
    with call.under_way():
        result, _ = fit_rows(rows_of(X, y, call), call, method, choose_plan)
    call.warn(stacklevel=3)
    return result


def rows_of(X: Any, y: Any, call: Call) -> Rows:
    arguments = call.options.arguments(y, call.caller)
    source = adapt("X", X)
    rows: Rows
    if isinstance(source, Stream) and not call.caller.as_arrays:
        rows = load_stream(source, arguments, call.workers, call.users_errstate)
        call.progress.start(source.count_rows() if call.options.progress else None)
    else:
        rows = load(source, arguments, call.workers)
        call.progress.start(rows.n)
    rows.counter.listener = call.progress.listener
    return rows


def fit_rows(
    rows: Rows, call: Call, method: Method = algorithm.spcg, choose_plan: PlanChoice = default_plan
) -> tuple[Result, Part | None]:
    """Also returns the exact triangle, if that has been formed."""
    options = call.options
    is_baseline = choose_plan is not default_plan
    part = None
    if rows.is_stream or rows.layout:  # only a read shows their length, or their levels
        part = _first_read(rows, call, may_iterate=is_baseline)
    columns = part.columns if part else Columns.without_factors(rows)
    as_dummies = rows.arranged(columns.layout(options.fit_intercept)) if columns.factors else rows

    plan = choose_plan(as_dummies, options)
    obstacle = _obstacle_to(plan, as_dummies, columns, options.fit_intercept)
    if obstacle:
        _give_way(obstacle, call, is_baseline)
        plan = default_plan(as_dummies, replace(options, plan=None))
    x0 = options.start(as_dummies.d, rows.k)
    call.follow(plan, columns.is_single_target)
    if options.progress:
        work = planner.Workload(rows.n, as_dummies.d + options.fit_intercept, options.tol)
        reads = part is None if plan.is_exact else planner.reads(work, plan)
        call.progress.expect(reads + options.needs_residuals)

    solution = poor = None
    if not plan.is_exact:
        try:
            solution = _by_sketch(method, as_dummies, columns, x0, call)
        except PoorSketchError as error:
            poor = str(error)
    if solution and not part and options.cov == "sketch":
        found = iterated_fit(solution)
        errors = _deferred_errors(solution, call)
    else:  # the exact triangle, if only for the standard errors
        part = part or with_rows(part_of(rows, _aim(rows, call), absorbs=plan.sketch is None))
        if poor:  # only now, as bad data also spoil a sketch
            _give_way(poor, call, is_baseline)
        columns = part.columns
        exact, errors = _by_triangle(part, rows, call)
        found = iterated_fit(solution) if solution else _as_a_step(exact, x0, rows.n, call)
    hessians = int(plan.sketch is not None) + bool(poor)
    return result_of(found, errors, columns, call, passes=rows.passes, hessians=hessians), part


def _give_way(reason: str, call: Call, is_baseline: bool) -> None:
    """To the exact triangle, which must not pass for the method or the plan that was asked for."""
    if is_baseline:
        raise np.linalg.LinAlgError(
            f"this method cannot go on, as {reason}. Try a larger sketch, sketch='sparse_sign', "
            "or spcg.solve"
        )
    if call.options.plan:
        call.doubt(f"the plan has given way to the exact triangle, as {reason}")


def _deferred_errors(solution: Solution, call: Call) -> Errors:
    known = {"x_shift": solution.run.system.centring.x_shift, "ridge": call.options.ridge}
    if not call.caller.is_estimator:
        return Errors(known, None, deferred=DeferredCovariance(solution))
    why = (
        "this fit iterated, and an estimator does not keep X. For singular_, standard errors and "
        "tests, use tol=0"
    )
    return Errors(known | {"unavailable": why}, None)


def fit_part(part: Part, call: Call, passes: int = 0) -> Result:
    """With no rows to read."""
    columns = part.columns
    unknowns = columns.width + len(part.rows.weights)
    as_if_tall = planner.Workload(max(part.n_obs, 1 << 16), unknowns)
    call.follow(plan_of(planner.fastest_exact(as_if_tall)), columns.is_single_target)
    exact, errors = _by_triangle(part, None, call)
    found = _as_a_step(exact, None, part.n_obs, call)
    return result_of(found, errors, columns, call, passes=passes, hessians=1)


def _first_read(rows: Rows, call: Call, may_iterate: bool) -> Part:
    options = call.options
    has_sketch = options.plan is not None and not options.plan.is_exact
    reads_again = options.needs_residuals or may_iterate or has_sketch
    if isinstance(rows, StreamRows) and reads_again and not rows.can_repeat:
        cause = f"cov={options.cov!r}" if options.needs_residuals else "this plan or method"
        raise ValueError(
            f"{cause} takes a second pass, but X can be read only once. Pass a source that can be "
            "read again: a polars LazyFrame, a pyarrow Dataset or a DuckDB relation"
        )
    call.progress.expect(1 + options.needs_residuals)
    part = with_rows(part_of(rows, _aim(rows, call)))
    call.progress.start(rows.n)
    if isinstance(rows, StreamRows) and reads_again:
        rows.checksum = checksum_of(part.columns, part.rows, rows.has_float32)
    return part


def with_rows(part: Part) -> Part:
    if not part.n_obs:
        raise part.columns.no_rows_error()
    return part


def _obstacle_to(plan: Plan, rows: Rows, columns: Columns, intercept: bool) -> str | None:
    """Why factors rule out the plan's sketch. Raises if the plan does not suit the rows."""
    unknowns = rows.d + intercept
    if plan.sketch == "srht" and (place := rows.obstacle_to_copying):
        raise ValueError(
            f"plan uses the SRHT, which needs all of X dense and in memory, but X is {place}. "
            "Use sketch='sparse_sign' or 'countsketch'"
        )
    if columns.largest_factor is not None:
        levels = len(columns.factors[columns.largest_factor].fitted)
        is_too_wide = levels > _MOST_SKETCHED_LEVELS or plan.smallest_size <= unknowns
        if plan.sketch == "fold" or is_too_wide:
            plan.check(rows.n, unknowns - levels + 1)
            kind = "a folded sketch takes no factors"
            why = kind if plan.sketch == "fold" else f"a factor has {levels:,} levels to sketch"
            return None if plan.is_exact else why
    if not (plan.is_exact and rows.is_stream):
        plan.check(rows.n, unknowns)
    if plan.is_exact:
        return None
    held = 8 * unknowns  # rows of [A B]: of some triangles, and of the sketches
    if plan.sketch == "srht":
        held += plan.preconditioner_size + flop_model.padded_length(rows.n)
    elif plan.sketch != "fold":
        held += plan.preconditioner_size + sum(plan.sizes)
    advice = "Use smaller sparse sketches, or fewer columns"
    require_memory(8 * held * (unknowns + rows.k), "the plan", advice)
    return None


def _by_sketch(
    method: Method, rows: Rows, columns: Columns, x0: Array | None, call: Call
) -> Solution:
    is_float32 = np.repeat(columns.is_float32, column_widths(rows.layout) if rows.layout else 1)
    model = call.options.model(is_float32, call.caller)
    problem = Problem(rows, model, call.plan, call.options.tol, x0, call.seed, call.monitor)
    solution = method(problem)
    call.fail_to_converge(solution.failure)
    return solution


def _aim(rows: Rows, call: Call) -> Aim | None:
    """Unless the triangle will be merged with others."""
    if not isinstance(rows, LocalRows) or call.caller.is_estimator:
        return None
    return Aim(call.options.model(rows.is_float32, call.caller), call.options.tol)


def _by_triangle(part: Part, rows: Rows | None, call: Call) -> tuple[Fit, Errors]:
    columns = part.columns
    model = call.options.model(columns.is_float32, call.caller)
    layout = columns.layout(model.intercept) if columns.factors else ()
    model, chosen = columns.model(layout, model)
    with call.workers.lent_to_blas(len(chosen)):
        compressed = part.rows.in_columns(chosen)
        found = exact_fit(Estimate(compressed, model), compressed)
    call.monitor.flops.setup += flop_model.qr(part.n_obs, len(chosen) + model.intercept)
    return found, errors_of(found, call.options, rows, part, chosen)


def _as_a_step(exact: Fit, x0: Array | None, rows: int, call: Call) -> Fit:
    """Only the direct method has no iteration."""
    monitor = call.monitor
    if call.plan.sketch is None:
        return exact
    if x0 is not None:
        residual_norms, _ = exact.estimate.residual_norms_at(x0.T)
        check_start(residual_norms * inverse_power(exact.rows.total_norms))
    if monitor.halted:
        coef, intercept = np.zeros_like(exact.coef) if x0 is None else x0.T, None
        if call.history:
            coef = call.history[-1].coef.reshape(coef.shape)
            intercept = np.atleast_1d(call.history[-1].intercept)
        last = fit_at(coef, intercept, exact)
        call.fail_to_converge(monitor.failure(last.error, call.options.tol))
        return last
    monitor.record((exact.coef, exact.intercept), exact.error, stage=2, rows=rows, flops=0)
    return exact
