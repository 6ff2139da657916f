"""Loads the rows, and takes one of two routes: the exact triangle, or Algorithm 1."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ._call import Call
from ._inputs import Stream, adapt
from ._inputs.columns import Columns
from ._inputs.load import load, load_stream
from ._options import Caller, Options
from ._paper import algorithm, flop_model, planner
from ._paper.monitor import Monitor
from ._paper.sketch import PoorSketchError, Problem, Solution, check_start
from ._part import Part, part_of
from ._plan import Plan, plan_of
from ._qr.estimate import Estimate
from ._qr.sweeps import Aim
from ._report import Errors, Fit, Work, exact_fit, fit_at, iterated_fit, result_of
from ._result import Result
from ._rows.centring import inverse_power
from ._rows.layout import column_widths
from ._rows.local import LocalRows
from ._rows.rows import Rows
from ._rows.streamed import StreamRows
from ._runtime.machine import require_memory
from ._stderr import checksum_of, errors_of
from ._types import Array

Method: TypeAlias = Callable[[Problem], Solution]
PlanChoice: TypeAlias = Callable[[Rows, Options], Plan]

_MOST_SKETCHED_LEVELS = 1000  # beyond which a sketch of their dummies is too large to be meant

_SOLVE = Caller()


def default_plan(rows: Rows, options: Options) -> Plan:
    if options.plan:
        return options.plan
    work = planner.Workload.of(rows, rows.d + options.fit_intercept, options.tol)
    if options.cov == "sketch" and not (rows.layout or rows.is_stream):
        return plan_of(planner.fastest(work))
    return plan_of(planner.fastest_exact(work))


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
    arguments = call.options.arguments(y, call.caller, call.doubt)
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
    part = None
    as_dummies = rows
    if rows.is_stream or rows.layout:  # only a read shows their length, or their levels
        part = _first_read(rows, call, may_iterate=choose_plan is not default_plan)
        columns = part.columns
        if columns.factors:
            as_dummies = rows.arranged(columns.layout(options.fit_intercept))
    else:
        columns = Columns.without_factors(rows)
    plan = choose_plan(as_dummies, options)
    iterates = _can_iterate(plan, as_dummies, columns, options.fit_intercept)
    monitor = call.monitor(plan, columns.is_single_target)
    x0 = options.start(as_dummies.d, rows.k)
    if options.progress:
        work = planner.Workload(rows.n, as_dummies.d + options.fit_intercept, options.tol)
        reads = planner.reads(work, plan) if iterates else part is None
        call.progress.expect(reads + (options.cov in ("HC1", "cluster")))

    found = errors = None
    if iterates:
        is_float32 = rows.is_float32 if part is None else _float32_columns(columns, as_dummies)
        model = options.model(is_float32, call.caller)
        problem = Problem(as_dummies, model, plan, options.tol, x0, call.seed, monitor)
        found, errors = _by_sketch(method, problem, call)
    hessians = int(plan.sketch is not None) + (iterates and found is None)
    if found is None or errors is None or part or options.cov != "sketch":
        part = part or with_rows(part_of(rows, _aim(rows, call), absorbs=plan.sketch is None))
        columns = part.columns
        exact, errors = _by_triangle(part, rows, call, monitor)
        found = found or _as_a_step(exact, plan, x0, rows.n, monitor, call)
    work_done = Work(plan, monitor, -(-rows.counter.rows // rows.n), hessians)
    return result_of(found, errors, columns, work_done, call), part


def fit_part(part: Part, call: Call, passes: int = 0) -> Result:
    """With no rows to read."""
    monitor = call.monitor(Plan.direct(), part.columns.is_single_target)
    found, errors = _by_triangle(part, None, call, monitor)
    work = planner.Workload(max(part.n_obs, 1 << 16), len(found.coef) + call.options.fit_intercept)
    plan = plan_of(planner.fastest_exact(work))
    found = _as_a_step(found, plan, None, part.n_obs, monitor, call)
    return result_of(found, errors, part.columns, Work(plan, monitor, passes, 1), call)


def _first_read(rows: Rows, call: Call, may_iterate: bool) -> Part:
    options = call.options
    needs_residuals = options.cov in ("HC1", "cluster")
    reads_again = (
        needs_residuals or may_iterate or not (options.plan is None or options.plan.is_exact)
    )
    if isinstance(rows, StreamRows) and reads_again and not rows.can_repeat:
        cause = f"cov={options.cov!r}" if needs_residuals else "this plan or method"
        raise ValueError(
            f"{cause} takes a second pass, but X can be read only once. Pass a source that can be "
            "read again: a polars LazyFrame, a pyarrow Dataset or a DuckDB relation"
        )
    call.progress.expect(1 + needs_residuals)
    part = with_rows(part_of(rows, _aim(rows, call)))
    call.progress.start(rows.n)
    if isinstance(rows, StreamRows) and reads_again:
        rows.checksum = checksum_of(part.columns, part.rows, rows.has_float32)
    return part


def with_rows(part: Part) -> Part:
    if not part.n_obs:
        raise part.columns.no_rows_error()
    return part


def _can_iterate(plan: Plan, rows: Rows, columns: Columns, intercept: bool) -> bool:
    """Raises if the plan does not suit the rows. Factors may take the triangle instead."""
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
            return False
    if not (plan.is_exact and rows.is_stream):
        plan.check(rows.n, unknowns)
    if plan.is_exact:
        return False
    held = 8 * unknowns  # rows of [A B]: of some triangles, and of the sketches
    if plan.sketch == "srht":
        held += plan.preconditioner_size + flop_model.padded_length(rows.n)
    elif plan.sketch != "fold":
        held += plan.preconditioner_size + sum(plan.sizes)
    advice = "Use smaller sparse sketches, or fewer columns"
    require_memory(8 * held * (unknowns + rows.k), "the plan", advice)
    return True


def _float32_columns(columns: Columns, rows: Rows) -> Array:
    widths = column_widths(rows.layout) if rows.layout else 1
    return np.repeat(columns.is_float32, widths)


def _by_sketch(method: Method, problem: Problem, call: Call) -> tuple[Fit | None, Errors | None]:
    try:
        solution = method(problem)
    except PoorSketchError:
        return None, None
    call.fail_to_converge(solution.failure)
    return iterated_fit(solution)


def _aim(rows: Rows, call: Call) -> Aim | None:
    """Unless the triangle will be merged with others."""
    if not isinstance(rows, LocalRows) or call.caller.keeps_triangle:
        return None
    return Aim(call.options.model(rows.is_float32, call.caller), call.options.tol)


def _by_triangle(part: Part, rows: Rows | None, call: Call, monitor: Monitor) -> tuple[Fit, Errors]:
    columns = part.columns
    model = call.options.model(columns.is_float32, call.caller)
    layout = columns.layout(model.intercept) if columns.factors else ()
    model, chosen = columns.model(layout, model)
    with call.workers.lent_to_blas(len(chosen)):
        compressed = part.rows.in_columns(chosen)
        found = exact_fit(Estimate(compressed, model), compressed)
    monitor.flops.setup += flop_model.qr(part.n_obs, len(chosen) + model.intercept)
    return found, errors_of(found, call.options, rows, part, chosen)


def _as_a_step(
    exact: Fit, plan: Plan, x0: Array | None, rows: int, monitor: Monitor, call: Call
) -> Fit:
    """Only the direct method has no iteration."""
    if plan.sketch is None:
        return exact
    if x0 is not None:
        check_start(
            exact.estimate.residual_norms_at(x0.T)[0] * inverse_power(exact.rows.total_norms)
        )
    if monitor.halted:
        start = fit_at(np.zeros_like(exact.coef) if x0 is None else x0.T, exact)
        call.fail_to_converge(monitor.failure(start.error, call.options.tol))
        return start
    monitor.record((exact.coef, exact.intercept), exact.error, stage=2, rows=rows, flops=0)
    return exact
