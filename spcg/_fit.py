"""From the arguments to a `Result`: loads the rows, settles the plan, and calls the solver."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from . import _stored
from ._data import Data, check_width, is_plain, plain_rows
from ._levels.estimate import estimate_of
from ._options import checked_start
from ._plan import Plan, exact_plan, plan_of
from ._report import note_doubts, result_of
from ._result import Result
from ._solver import (
    Fit,
    LocalRows,
    Method,
    NoRowsError,
    Options,
    Rows,
    Run,
    as_one_step,
    compress,
    fastest_plan,
    fit,
    fit_compressed,
    fit_small,
    planner,
    spcg,
    takes_diagonal,
)
from ._stats.covariance import Covariance
from ._stats.deferred import DeferredCovariance
from ._stats.errors import classical, sandwiched
from ._tables.checksum import Checksum
from ._tables.load import table_rows
from ._tables.part import Part, part_of
from ._tables.rows import NamedRows
from ._tables.schema import Schema
from ._tables.streamed import StreamRows
from ._types import MAX_SPARSE_COLUMNS

PlanChoice: TypeAlias = Callable[[Rows, Options], Plan]  # of a baseline

_MOST_SKETCHED_LEVELS = 1000  # beyond which a sketch of their dummies is too large to be meant


def fit_data(
    data: Data,
    options: Options,
    run: Run,
    method: Method = spcg,
    choose_plan: PlanChoice | None = None,
) -> Result:
    """Must be called straight from the public function, for the warnings' stack level."""
    with run.under_way():
        result, _ = fit_rows(rows_of(data, run), data, options, run, method, choose_plan)
    run.warn(stacklevel=3)
    return result


def rows_of(data: Data, run: Run) -> Rows:
    return plain_rows(data, run) if is_plain(data) else table_rows(data, run)


def fit_at_once(data: Data, options: Options, run: Run) -> Result | None:
    """None unless X and y are small arrays, of which nothing but the fit is asked."""
    optional = data.weights, data.features, data.categorical, options.plan, options.x0
    has_none = all(value is None for value in (*optional, run.callback, run.max_iter))
    if not has_none or data.needs_residuals or data.omit or options.ridge or run.progress.is_wanted:
        return None
    found = fit_small(data.X, data.y, options, run)
    if found is None:
        return None
    run.is_single_target = data.y.ndim == 1
    plan = exact_plan(planner.Workload(len(data.y), found.rank))
    if plan.sketch:
        as_one_step(found, options, run, len(data.y))
    return result_of(found, classical(found, options), None, plan, run, passes=1)


def fit_rows(
    rows: Rows,
    data: Data,
    options: Options,
    run: Run,
    method: Method = spcg,
    choose_plan: PlanChoice | None = None,
) -> tuple[Result, Fit | None]:
    """Also returns the exact fit, if the triangle has been formed."""
    schema = part = exact = None
    as_dummies = rows
    if isinstance(rows, NamedRows):
        if rows.is_stream or rows.has_factors:  # only a read shows their length, or their levels
            part = _first_read(rows, data, options, run, may_iterate=choose_plan is not None)
            compressed = part.to_fit(keeps_groups=data.needs_residuals)
            exact = fit_compressed(compressed, options, run, estimate_of)
        schema = part.schema if part else rows.schema
        as_dummies = rows.arranged(schema) if schema.factors else rows

    may_iterate = data.cov == "sketch" and not exact
    plan = _plan_for(as_dummies, schema, options, run, choose_plan, may_iterate)
    if plan.sketch != "diagonal" and not (schema and schema.factors):
        check_width(rows.d, rows.nnz)
    if run.progress.is_wanted:
        work = planner.Workload(rows.n, as_dummies.d + options.intercept, options.tol)
        reads = exact is None if plan.is_exact else planner.reads(work, plan)
        run.progress.expect(reads + data.needs_residuals)
    is_asked_for = options.plan is not None
    options = options._replace(
        plan=None if plan.is_exact else plan,
        absorbs=plan.sketch is None,
        x0=checked_start(options.x0, as_dummies.d, rows.k),
    )

    try:
        found = fit(as_dummies, options, run, method, exact)
    except NoRowsError:  # one more read finds the cause
        named = rows if isinstance(rows, NamedRows) else table_rows(data, run)
        raise part_of(named).schema.no_rows_error() from None
    if found.poor_sketch and (is_asked_for or choose_plan):
        _give_way(found.poor_sketch, run, is_baseline=choose_plan is not None)
    if not found.pcg:
        exact = found
        found = as_one_step(exact, options, run, rows.n) if plan.sketch else exact
    elif not exact and data.cov != "sketch":  # the triangle, only for the standard errors
        exact = fit_compressed(compress(rows, options), options, run)

    remarks: dict[str, Any] = {}
    covariance: Covariance | None = None
    if exact and data.needs_residuals:
        with_factors = part if part and part.schema.factors else None
        covariance, remarks = sandwiched(exact, rows, with_factors, data, run)
    elif exact:
        covariance = classical(exact, options)
    else:
        why_not = _why_no_covariance(as_dummies, options)
        remarks["_factors"] = _stored.without_covariance(options, why_not)
        remarks["_deferred"] = None if why_not else DeferredCovariance(found, options)
    result = result_of(found, covariance, schema, plan, run, rows.passes, **remarks)
    note_doubts(found, schema, run, data.as_arrays)
    return result, exact


def _why_no_covariance(rows: Rows, options: Options) -> str | None:
    """Of a fit that iterated."""
    if rows.nnz is not None and rows.d > MAX_SPARSE_COLUMNS:
        return (
            f"the rank, standard errors and tests need a dense triangle, and so at most "
            f"{MAX_SPARSE_COLUMNS:,} columns of a sparse X. This fit has {rows.d:,}"
        )
    if not options.keeps_triangle:
        return None
    remedy = "tol=0" if rows.nnz is None else "partial_fit on a clone, which takes the triangle"
    return (
        "this fit iterated, and an estimator does not keep X. For singular_, standard errors and "
        f"tests, use {remedy}"
    )


def fit_part(part: Part, data: Data, options: Options, run: Run, passes: int = 0) -> Result:
    """With no rows to read."""
    part = part._replace(schema=part.with_rows().schema.for_fit(options.intercept))
    run.is_single_target = part.schema.is_single_target
    exact = fit_compressed(part.to_fit(), options, run, estimate_of)
    unknowns = part.schema.width + np.size(part.rows.weight)
    plan = exact_plan(planner.Workload(max(part.n_obs, 1 << 16), unknowns))  # as if it were tall
    found = as_one_step(exact, options, run, part.n_obs) if plan.sketch else exact
    result = result_of(found, classical(exact, options), part.schema, plan, run, passes)
    note_doubts(found, part.schema, run, data.as_arrays)
    return result


def _first_read(rows: NamedRows, data: Data, options: Options, run: Run, may_iterate: bool) -> Part:
    has_sketch = options.plan is not None and not options.plan.is_exact
    reads_again = data.needs_residuals or may_iterate or has_sketch
    if isinstance(rows, StreamRows) and reads_again and not rows.can_repeat:
        cause = f"cov={data.cov!r}" if data.needs_residuals else "this plan or method"
        raise ValueError(
            f"{cause} takes a second pass, but X can be read only once. Pass a source that can be "
            "read again: a polars LazyFrame, a pyarrow Dataset or a DuckDB relation"
        )
    run.progress.expect(1 + data.needs_residuals)
    part = part_of(rows, options if isinstance(rows, LocalRows) else None).with_rows()
    run.progress.follow(rows.counter, rows.n)
    run.is_single_target = part.schema.is_single_target
    if isinstance(rows, StreamRows) and reads_again:
        rows.checksum = Checksum(part, rows.has_float32)
    return part._replace(schema=part.schema.for_fit(options.intercept))


def _plan_for(
    rows: Rows,
    schema: Schema | None,
    options: Options,
    run: Run,
    choose_plan: PlanChoice | None,
    may_iterate: bool,
) -> Plan:
    """The one that was asked for, if it suits the rows; or else the fastest."""
    unknowns = rows.d + options.intercept
    plan = choose_plan(rows, options) if choose_plan else options.plan
    if plan and plan.sketch == "diagonal" and not takes_diagonal(rows, options):
        raise ValueError("Plan('diagonal') needs a sparse X and a ridge")
    if plan and (obstacle := _obstacle_to(plan, rows, schema, unknowns)):
        _give_way(obstacle, run, is_baseline=choose_plan is not None)
        plan = None
    if plan:
        return plan
    schedule = fastest_plan(rows, options) if may_iterate else None
    return plan_of(schedule) if schedule else exact_plan(planner.Workload.of(rows, unknowns, 0.0))


def _obstacle_to(plan: Plan, rows: Rows, schema: Schema | None, unknowns: int) -> str | None:
    """Why factors rule out the plan's sketch. Raises if the plan does not suit the rows."""
    if plan.sketch == "srht" and (rows.storage != "memory" or rows.nnz is not None):
        in_memory = "a table with factors" if schema and schema.factors else "sparse"
        place = {"disk": "on disk", "remote": "a Dask array"}.get(rows.storage, in_memory)
        raise ValueError(
            f"plan uses the SRHT, which needs all of X dense and in memory, but X is {place}. "
            "Use sketch='sparse_sign' or 'countsketch'"
        )
    if schema and schema.factors:
        levels = max(len(own.fitted) for own in schema.factors.values())
        is_too_wide = levels > _MOST_SKETCHED_LEVELS or plan.smallest_size <= unknowns
        if plan.sketch == "fold" or is_too_wide:
            plan.check(rows.n, unknowns - levels + 1)
            kind = "a folded sketch takes no factors"
            why = kind if plan.sketch == "fold" else f"a factor has {levels:,} levels to sketch"
            return None if plan.is_exact else why
    if not (plan.is_exact and isinstance(rows, StreamRows)):
        plan.check(rows.n, unknowns)
    return None


def _give_way(reason: str, run: Run, is_baseline: bool) -> None:
    """To the exact triangle, which must not pass for the method or the plan that was asked for."""
    if is_baseline:
        raise np.linalg.LinAlgError(
            f"this method cannot go on, as {reason}. Try a larger sketch, sketch='sparse_sign', "
            "or spcg.solve"
        )
    run.doubt(f"the plan has given way to the exact triangle, as {reason}")
