"""`solve`, and what every public solver does around its method: check, plan, run, and report."""

import time
import warnings
from collections.abc import Callable, Hashable, Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from . import _checks
from ._data import Rows
from ._exceptions import ConvergenceWarning, RankWarning
from ._flops import Flops
from ._inputs import as_array
from ._inputs.load import Arguments, Data, load
from ._linalg.preconditioner import from_factored
from ._method import algorithm, limits, planner
from ._method.iteration.monitor import Monitor
from ._method.iteration.records import Setup, Solution
from ._method.iteration.system import Model, to_model
from ._plan import Plan, plan_of
from ._result import Result, Step
from ._runtime import blas
from ._runtime.machine import worker_count
from ._runtime.progress import Progress
from ._runtime.threads import Workers
from ._stats.inference import infer
from ._types import Array, SeedLike

Method = Callable[[Rows, Model, Plan, float, int, Monitor], Solution]

_STAGE2_ITERATIONS = 300

# Exact standard errors rest on the residuals, which the default tol leaves too rough.
_TOL_FOR_EXACT_COV = 1e-6


def solve(
    X: Any,
    y: Any,
    *,
    tol: float = 0.1,
    fit_intercept: bool = False,
    weights: Any = None,
    categorical: Iterable[Hashable] | None = None,
    ridge: float = 0.0,
    rcond: float | None = None,
    cov: Literal["sketch", "exact", "HC1"] = "sketch",
    nan_policy: Literal["raise", "omit"] = "raise",
    plan: Plan | None = None,
    x0: Any = None,
    max_iter: int | None = None,
    rng: SeedLike = None,
    workers: int | None = None,
    callback: Callable[[Step], object] | None = None,
    progress: bool = False,
) -> Result:
    """Minimise ``Σ wᵢ (yᵢ - xᵢ·β - intercept)² + ridge·‖β‖²``.

    Parameters
    ----------
    X : array_like, shape (N, d) or (N,)
        An array of any real dtype and layout; a pandas, polars or Arrow table; a SciPy sparse
        matrix; a memory-mapped, HDF5 or Zarr array; or a Dask array or DataFrame. A categorical
        column stands for its dummies.
    y : array_like of shape (N,) or (N, k), str, or list of str
        Names are of columns of the table ``X``, which are then no features. Several targets share
        the Hessian and each read of ``X``.
    tol : float
        Bounds the distance to the exact solution β̂ in units of its own noise:
        ``‖X(coef - β̂)‖ ≤ tol·σ̂·√d``, with ``σ̂² = RSS/(N - rank)``. The default adds at most
        about 1% to the squared prediction error. ``tol=0`` is as accurate as Householder QR.
    fit_intercept : bool
        Fit an intercept, which is neither penalised nor part of the minimised norm.
    weights : array_like of shape (N,) or (N, 1), or str, optional
        Not negative. A zero drops the row, whatever it holds. A name is as for ``y``.
    categorical : list of column names, optional
        Read as factors, whatever their dtype. Their levels are sorted.
    ridge : float
        The penalty on the coefficients.
    rcond : float, optional
        Singular values below ``rcond`` times the largest count as zero, after the columns are
        scaled to unit norm. The default is 1e-13.
    cov : {"sketch", "exact", "HC1"}
        The standard errors. ``"sketch"`` is free, and exact if the plan's Hessian is. The
        others tighten ``tol`` to 1e-6 and need that Hessian; ``"HC1"`` is robust to
        heteroscedasticity.
    nan_policy : {"raise", "omit"}
        ``"omit"`` leaves out the rows with a missing value in ``X``, ``y`` or ``weights``.
    plan : Plan, optional
        The default is `Plan.auto`.
    x0 : array_like, shape (d,) or (d, k), optional
        The first iterate. The default is the solution of a small sample or sketch.
    max_iter : int, optional
        The most iterations, over both stages. The default leaves 300 to Stage II.
    rng : int or numpy.random.Generator, optional
        The same seed and ``workers`` give the same bits on one machine.
    workers : int, optional
        Threads, also of BLAS. The default is every CPU allowed, capped by a container's quota
        and ``OMP_NUM_THREADS``. Negative values count back from it, so -1 is all.
    callback : callable, optional
        Called with a `Step` after each iteration. Raising `StopIteration` ends the solve.
    progress : bool
        Show the rows read and the time left. Needs the ``progress`` extra.

    Returns
    -------
    Result

    Warns
    -----
    ConvergenceWarning
        If ``max_iter`` is reached first.
    RankWarning
        If the columns are dependent. The solution is then the one of minimum norm.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200_000, 3))
    >>> y = X @ [1.0, 2.0, 3.0] + 4 + 0.1 * rng.standard_normal(200_000)
    >>> fit = spcg.solve(X, y, fit_intercept=True, rng=0)
    >>> fit.coef.round(2), round(fit.intercept, 2), fit.converged
    (array([1., 2., 3.]), 4.0, True)
    """
    return fit(X, y, Options.among(locals()))


@dataclass
class Options:
    """The keyword arguments of `solve`, checked."""

    tol: float = 0.1
    fit_intercept: bool = False
    weights: Any = None
    categorical: Any = None
    ridge: float = 0.0
    rcond: float | None = None
    cov: str = "sketch"
    nan_policy: str = "raise"
    plan: Plan | None = None
    x0: Any = None
    max_iter: int | None = None
    rng: SeedLike = None
    workers: int | None = None
    callback: Callable[[Step], object] | None = None
    progress: bool = False

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        return cls(**{name: arguments[name] for name in cls.__dataclass_fields__})

    def __post_init__(self) -> None:
        self.tol = _checks.real("tol", self.tol)
        self.fit_intercept = _checks.flag("fit_intercept", self.fit_intercept)
        self.ridge = _checks.real("ridge", self.ridge)
        self.progress = _checks.flag("progress", self.progress)
        if _checks.choice("cov", self.cov, ("sketch", "exact", "HC1")) != "sketch":
            self.tol = min(self.tol, _TOL_FOR_EXACT_COV)
        _checks.choice("nan_policy", self.nan_policy, ("raise", "omit"))
        if self.rcond is not None:
            self.rcond = _checks.real("rcond", self.rcond, below=1.0)
        if self.max_iter is not None:
            self.max_iter = _checks.integer("max_iter", self.max_iter, 0)
        if not isinstance(self.plan, Plan | None):
            raise TypeError(f"plan must be a spcg.Plan or None; got {self.plan!r}")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable; got {self.callback!r}")


class Caller(NamedTuple):
    """How the stand-ins for NumPy and scikit-learn differ from `solve`."""

    # Match rows by position, read categories as numbers, and warn only of rank lost to float32.
    as_arrays: bool = False
    float32_rcond: float | None = None  # the default for such X
    convergence_warning: type[Warning] = ConvergenceWarning


_SOLVE = Caller()


def default_plan(rows: Rows, options: Options) -> Plan:
    exact = options.cov != "sketch" or not rows.can_fold
    shape = rows.n, rows.d + options.fit_intercept
    return options.plan or plan_of(
        planner.choose(*shape, options.tol, rows.nnz, rows.storage, rows.chunks, exact, rows.k)
    )


def fit(
    X: Any,
    y: Any,
    options: Options,
    method: Method = algorithm.spcg,
    choose_plan: Callable[[Rows, Options], Plan] = default_plan,
    *,
    caller: Caller = _SOLVE,
) -> Result:
    """Must be called straight from the public function, for the warnings' stack level."""
    started, seed = time.perf_counter(), _checks.seed_from(options.rng)
    workers, users_errstate = Workers(worker_count(options.workers)), np.geterr()
    history: list[Step] = []
    bar = None

    def publish(coef: Array, intercept: Any, **fields: Any) -> None:
        coef, intercept = _shaped(coef, intercept, data.single_target)
        coef.flags.writeable = False
        history.append(step := Step(coef=coef, intercept=intercept, **fields))
        if bar:
            bar.show(step.stage, step.error_estimate)
        if options.callback:
            with np.errstate(**users_errstate):
                options.callback(step)

    with np.errstate(all="ignore"), blas.limited(1), ExitStack() as stack:
        data = load(_arguments(X, y, options, caller), workers)
        rows, unknowns = data.rows, data.rows.d + options.fit_intercept
        plan = choose_plan(rows, options)
        limits.check_plan(plan, rows, unknowns)
        plan.check(rows.n, unknowns)
        rcond = options.rcond
        if rcond is None and np.all(rows.coarse):
            rcond = caller.float32_rcond
        model = Model(options.fit_intercept, options.ridge, rcond, _checked_start(options.x0, rows))
        if options.progress:
            reads = planner.reads(rows.n, unknowns, options.tol, plan) + (options.cov == "HC1")
            bar = stack.enter_context(closing(Progress(rows.n, reads)))
            rows.on_read = bar.advance

        default_max_iter = sum(plan.iterations) + _STAGE2_ITERATIONS
        monitor = Monitor(
            publish, default_max_iter if options.max_iter is None else options.max_iter, started
        )
        solution = method(rows, model, plan, options.tol, seed, monitor)
        result = _result(solution, data, plan, seed, options.cov, history)
        shortfall = _rank_shortfall(solution.setup, options, caller.as_arrays)

    if solution.failure:
        warnings.warn(
            f"not converged: {solution.failure}", caller.convergence_warning, stacklevel=3
        )
    if shortfall:
        warnings.warn(shortfall, RankWarning, stacklevel=3)
    return result


def _arguments(X: Any, y: Any, options: Options, caller: Caller) -> Arguments:
    return Arguments(
        X=X,
        y=y,
        weights=options.weights,
        categorical=options.categorical,
        intercept=options.fit_intercept,
        omit=options.nan_policy == "omit",
        as_arrays=caller.as_arrays,
    )


def _rank_shortfall(setup: Setup, options: Options, as_arrays: bool) -> str | None:
    """What to warn of."""
    problem, factored = setup.problem, setup.preconditioner
    unknowns = problem.system.unknowns
    if factored.rank == unknowns or options.ridge:
        return None
    design = "X with the intercept" if options.fit_intercept else "X"
    message = (
        f"{design} has rank {factored.rank} but {unknowns} columns; this is the minimum-norm "
        "solution"
    )
    if np.any(problem.system.rows.coarse):
        in_float64 = from_factored(factored.source, problem.cutoff_for(options.rcond, False)).rank
        if in_float64 > factored.rank:
            return (
                f"{message}. Some columns differ by no more than the rounding of float32; as "
                f"float64, the same numbers have rank {in_float64}"
            )
    return None if as_arrays else message


def _shaped(matrix: Array, vector: Array, single_target: bool) -> tuple[Array, Any]:
    return (matrix[:, 0], float(vector[0])) if single_target else (matrix, vector)


def _checked_start(x0: Any, rows: Rows) -> Array | None:
    if x0 is None:
        return None
    start = as_array("x0", x0).astype(np.float64)
    if start.shape not in ((rows.d,), (rows.d, rows.k)):
        raise ValueError(f"x0 must have the shape of coef, with {rows.d} rows; got {start.shape}")
    if not np.isfinite(start).all():
        raise ValueError("x0 contains NaN or infinity")
    return start.reshape(rows.d, -1).T


def _result(
    solution: Solution, data: Data, plan: Plan, seed: int, cov: str, history: list[Step]
) -> Result:
    (system, _, survey), rows = solution.setup.problem, data.rows
    coef, intercept = _shaped(*to_model(system.centring, solution.beta), data.single_target)
    if not np.isfinite(coef).all():
        raise OverflowError("the coefficients overflow float64; rescale X or y")
    inference = infer(solution, cov)
    rss = solution.rss / system.centring.y_scale / system.centring.y_scale
    stages = (sum(step.flops for step in history if step.stage == stage) for stage in (1, 2))
    return Result(
        coef=coef,
        intercept=intercept,
        converged=solution.converged,
        error_estimate=solution.error,
        rank=solution.setup.preconditioner.rank,
        rss=float(rss[0]) if data.single_target else rss,
        tss=float(survey.squares[0]) if data.single_target else survey.squares.copy(),
        n_obs=survey.rows,
        n_omitted=survey.omitted,
        n_iter=len(history),
        passes=-(-rows.rows_read // rows.n),
        n_sketches=solution.setup.sketches,
        flops=Flops(system.ledger.setup, next(stages), next(stages), system.ledger.residual),
        plan=plan,
        seed=seed,
        history=tuple(history),
        feature_names=rows.names,
        target_names=data.target_names,
        cov_type=inference.kind,
        _factors=inference.factors,
        _layout=rows.layout,
        _omits=rows.omit,
        _stderr_error=inference.error,
        _spare_columns=data.spare_columns,
        _left_out=data.left_out,
    )
