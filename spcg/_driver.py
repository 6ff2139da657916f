"""What every public solver does around its method: check, plan, run, and build the Result."""

import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _checks
from ._data import Rows
from ._data import inputs as _inputs
from ._data import survey as _survey
from ._exceptions import ConvergenceWarning, RankWarning
from ._linalg.rank import DEFAULT_RCOND
from ._method import limits as _limits
from ._method import rivals as _rivals
from ._method.job import Job, NonFiniteDataError, Solution
from ._method.monitor import Monitor, under_current_errstate
from ._method.system import System
from ._plan import Plan
from ._result import Result, Step
from ._runtime.progress import progress_bar
from ._runtime.threads import Workers
from ._stats import inference as _inference
from ._types import Array, SeedLike

_STAGE2_ITERATIONS = 300

# Elements of X. Setting the limit would be a tenth of so small a solve.
_TOO_FEW_FOR_BLAS_THREADS = 8192

# Exact standard errors rest on the residuals, which the default tol leaves too rough.
_TOL_FOR_EXACT_COV = 1e-6


@dataclass
class Options:
    """The keyword arguments of `solve`, checked."""

    tol: float = 0.1
    fit_intercept: bool = False
    weights: Any = None
    ridge: float = 0.0
    rcond: float | None = None
    cov: str = "sketch"
    plan: Plan | None = None
    x0: Any = None
    max_iter: int | None = None
    rng: SeedLike = None
    workers: int | None = None
    callback: Callable[[Step], object] | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        self.tol = _checks.real("tol", self.tol)
        self.fit_intercept = _checks.flag("fit_intercept", self.fit_intercept)
        self.ridge = _checks.real("ridge", self.ridge)
        self.progress = _checks.flag("progress", self.progress)
        if _checks.choice("cov", self.cov, ("sketch", "exact", "HC1")) != "sketch":
            self.tol = min(self.tol, _TOL_FOR_EXACT_COV)
        if self.rcond is not None:
            self.rcond = _checks.real("rcond", self.rcond, below=1.0)
        if self.max_iter is not None:
            self.max_iter = _checks.integer("max_iter", self.max_iter, 0)
        if not isinstance(self.plan, Plan | None):
            raise TypeError(f"plan must be a spcg.Plan or None; got {self.plan!r}")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable; got {self.callback!r}")


def auto_plan(rows: Rows, options: Options, stage1: bool | None = None) -> Plan:
    return Plan.auto(
        rows.n,
        rows.d + options.fit_intercept,
        tol=options.tol,
        nnz=rows.nnz,
        storage=rows.storage,
        chunks=rows.chunks,
        stage1=stage1,
    )


def fit(
    method: Callable[[Job], Solution],
    X: Any,
    y: Any,
    options: Options,
    *,
    choose_plan: Callable[[Rows, Options], Plan] | None = None,
    warn_of_rank: bool = True,
) -> Result:
    """Must be called straight from the public function, for the warnings' stack level."""
    started = time.perf_counter()
    seed = _checks.seed_from(options.rng)
    listeners = [] if options.callback is None else [under_current_errstate(options.callback)]
    with ExitStack() as stack:
        workers = stack.enter_context(Workers(_checks.worker_count(options.workers)))
        stack.enter_context(np.errstate(all="ignore"))
        data = _inputs.load(X, y, options.weights, workers)
        rows = data.rows
        unknowns = rows.d + options.fit_intercept
        if rows.n * unknowns > _TOO_FEW_FOR_BLAS_THREADS:
            workers.hold_blas()
        _limits.check_sparse_width(rows)
        plan = (
            choose_plan(rows, options) if choose_plan else options.plan or auto_plan(rows, options)
        )
        _limits.check_plan(plan, rows, unknowns)
        x0 = None if options.x0 is None else _checked_start(options.x0, rows)
        if options.progress:
            listeners.insert(0, stack.enter_context(progress_bar()))

        survey = _survey.survey(rows)
        penalty = np.full(unknowns, options.ridge)
        penalty[: options.fit_intercept] = 0.0
        system = System(rows, _survey.choose_centring(rows, survey, options.fit_intercept), penalty)

        def present(beta: Array) -> tuple[Array, float | Array]:
            coef, intercept = system.to_model(beta)
            return (coef[:, 0], float(intercept[0])) if data.single_target else (coef, intercept)

        default_max_iter = sum(plan.iterations) + _STAGE2_ITERATIONS
        max_iter = default_max_iter if options.max_iter is None else options.max_iter
        rcond = DEFAULT_RCOND if options.rcond is None else options.rcond
        monitor = Monitor(present, listeners, max_iter, started)
        job = Job(system, survey.rows, plan, options.tol, rcond, x0, seed, workers, monitor)
        try:
            solution = (_rivals.direct if plan.sketch is None else method)(job)
        except NonFiniteDataError:
            raise _survey.non_finite_error(rows, data.feature_names) from None
        result = _result(job, solution, data, survey, options.cov, *present(solution.beta))

    if solution.failure:
        warnings.warn(f"not converged: {solution.failure}", ConvergenceWarning, stacklevel=3)
    if warn_of_rank and result.rank < unknowns and not options.ridge:
        design = "X with the intercept" if options.fit_intercept else "X"
        message = f"{design} has rank {result.rank} but {unknowns} columns"
        warnings.warn(f"{message}; this is the minimum-norm solution", RankWarning, stacklevel=3)
    return result


def _checked_start(x0: Any, rows: Rows) -> Array:
    start = _inputs.as_array("x0", x0).astype(np.float64)
    if start.shape not in ((rows.d,), (rows.d, rows.k)):
        raise ValueError(f"x0 must have the shape of coef, with {rows.d} rows; got {start.shape}")
    if not np.isfinite(start).all():
        raise ValueError("x0 contains NaN or infinity")
    return start.reshape(rows.d, -1).T


def _result(
    job: Job,
    solution: Solution,
    data: _inputs.Data,
    survey: _survey.Survey,
    cov: str,
    coef: Array,
    intercept: float | Array,
) -> Result:
    if not np.isfinite(coef).all():
        raise OverflowError("the coefficients overflow float64; rescale X or y")
    if cov == "sketch" and solution.sketch_rows is None:
        cov = "exact"
    factors = _inference.covariance_factors(job, solution, cov)
    rss = solution.rss / job.system.centring.y_scale / job.system.centring.y_scale
    return Result(
        coef=coef,
        intercept=intercept,
        converged=solution.converged,
        error_estimate=solution.error,
        rank=solution.preconditioner.rank,
        rss=float(rss[0]) if data.single_target else rss,
        tss=float(survey.squares[0]) if data.single_target else survey.squares,
        n_obs=survey.rows,
        n_iter=len(job.monitor.history),
        passes=data.rows.reads,
        n_sketches=job.sketches,
        flops=job.monitor.flops(),
        plan=job.plan,
        seed=job.seed,
        history=tuple(job.monitor.history),
        feature_names=data.feature_names,
        target_names=data.target_names,
        cov_type=cov,
        stderr_error=_inference.sketch_error(solution) if cov == "sketch" else 0.0,
        _factors=factors,
    )
