"""Loads the rows, chooses a plan, runs a method, and warns."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from operator import methodcaller
from typing import Any

import numpy as np

from .. import _checks
from .._exceptions import RankWarning
from .._inputs import Stream, adapt
from .._inputs.first_pass import StreamReader
from .._inputs.load import Arguments, Data, load
from .._paper import algorithm, limits, planner
from .._paper.flop_model import FlopCounter
from .._paper.iteration.records import Solution, Task
from .._paper.monitor import Monitor
from .._paper.panel.choice import factor_to_eliminate
from .._paper.panel.fit import Panel
from .._paper.setup.whitened.running import RunningTriangle
from .._paper.system import Model
from .._plan import Plan, plan_of
from .._result import Result, Step
from .._rows import Rows
from .._runtime import blas
from .._runtime.machine import worker_count
from .._runtime.progress import Progress
from .._runtime.threads import Workers
from .._types import Array
from . import one_pass
from .options import Caller, Options
from .report import Estimates, Outcome, rank_shortfall, result_of, shaped

Method = Callable[[Task], Solution]
PlanChoice = Callable[[Rows, Model, Options], Plan]

_STAGE2_ITERATIONS = 300

_SOLVE = Caller()


def default_plan(rows: Rows, model: Model, options: Options) -> Plan:
    if options.plan:
        return options.plan
    work = planner.Workload.of(rows, rows.d + model.intercept, options.tol)
    if options.cov == "sketch" and rows.can_fold:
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
    run = Run(options, caller, method, choose_plan)
    with run.under_way():
        outcome = run.fit(X, y)
        result = result_of(outcome)
    run.warn(outcome, stacklevel=4)
    return result


class Run:
    """One call."""

    def __init__(
        self,
        options: Options,
        caller: Caller,
        method: Method = algorithm.spcg,
        choose_plan: PlanChoice = default_plan,
    ) -> None:
        self._started = time.perf_counter()
        self._options = options
        self._caller = caller
        self._method = method
        self._choose_plan = choose_plan
        self._seed = _checks.seed_from(options.rng)
        self._workers = Workers(worker_count(options.workers))
        self._users_errstate: Any = np.geterr()
        self._history: list[Step] = []
        self.progress = Progress(options.progress)

    @contextmanager
    def under_way(self) -> Iterator[None]:
        with np.errstate(all="ignore"), blas.limited(1), closing(self.progress):
            yield

    def warn(self, outcome: Outcome, stacklevel: int) -> None:
        if failure := outcome.estimates.solution.failure:
            warnings.warn(f"not converged: {failure}", self._caller.convergence_warning, stacklevel)
        with np.errstate(all="ignore"):
            shortfall = rank_shortfall(outcome, self._options, self._caller)
        if shortfall:
            warnings.warn(shortfall, RankWarning, stacklevel)

    def load(self, X: Any, y: Any) -> Data:
        """Of what is no stream."""
        return load(adapt("X", X), self._options.arguments(X, y, self._caller), self._workers)

    def fit(self, X: Any, y: Any) -> Outcome:
        arguments = self._options.arguments(X, y, self._caller)
        source = adapt("X", X)
        if isinstance(source, Stream) and not self._caller.as_arrays:
            return self._fit_stream(source, arguments)

        data = self._arranged(load(source, arguments, self._workers))
        rows = data.rows
        model = self._options.model(rows, self._caller)
        self.progress.start(rows.n)
        rows.counter.listener = self.progress.listener
        if rows.eliminated is None:
            return self._fit_all_columns(data, model)
        return self._fit_panel(data, model)

    def _fit_stream(self, stream: Stream, arguments: Arguments) -> Outcome:
        options = self._options
        takes_one_pass = self._choose_plan is default_plan and one_pass.takes_one_pass(options.plan)
        needs_residuals = options.cov in ("HC1", "cluster")
        if not stream.can_repeat and (needs_residuals or not takes_one_pass):
            cause = f"cov={options.cov!r}" if needs_residuals else "this plan or method"
            raise ValueError(
                f"{cause} takes a second pass, but X can be read only once. Pass a source that "
                "can be read again: a polars LazyFrame, a pyarrow Dataset or a DuckDB relation"
            )
        reader = StreamReader(stream, arguments, self._workers.count, self._users_errstate)
        self.progress.start(stream.count_rows() if options.progress else None)
        self.progress.expect(1 + needs_residuals)
        reader.counter.listener = self.progress.listener

        flops = FlopCounter()
        data, triangle = one_pass.read_stream(reader, options.fit_intercept, options.plan, flops)
        self.progress.start(data.rows.n)
        if not takes_one_pass:
            return self._fit_all_columns(data, options.model(data.rows, self._caller))
        self.progress.expect(needs_residuals)
        return self.from_triangle(data, triangle, flops)

    def from_triangle(self, data: Data, triangle: RunningTriangle, flops: FlopCounter) -> Outcome:
        options = self._options
        model = options.model(data.rows, self._caller)
        plan = options.plan or one_pass.exact_plan(data.rows.d + model.intercept)
        monitor = self._monitor(plan, data, None)
        monitor.flops = flops
        solution = one_pass.solution_of(triangle, data.rows, model, options.tol, monitor)
        return Outcome(data, Estimates.of(solution, options.cov), plan, self._seed, self._history)

    def _arranged(self, data: Data) -> Data:
        if data.layout is None:
            return data
        rows = data.rows
        is_clustered = self._options.cov == "cluster"
        eliminated = factor_to_eliminate(data.layout, rows.n, rows.k, is_clustered)
        return data._replace(rows=rows.viewed(methodcaller("arranged", data.layout, eliminated)))

    def _fit_all_columns(self, data: Data, model: Model) -> Outcome:
        plan = self._plan(data.rows, model)
        monitor = self._monitor(plan, data, None)
        solution = self._solve(data.rows, model, plan, monitor)
        estimates = Estimates.of(solution, self._options.cov)
        return Outcome(data, estimates, plan, self._seed, self._history)

    def _fit_panel(self, data: Data, model: Model) -> Outcome:
        assert data.layout is not None
        panel = Panel(data.rows, model)
        plan = self._plan(panel.rows, panel.model)
        monitor = self._monitor(plan, data, panel)
        within = self._solve(panel.rows, panel.model, plan, monitor)
        solution = panel.complete(within, self._options.tol, monitor)
        estimates = Estimates.of_panel(panel, solution, self._options.cov, data.layout)
        return Outcome(data, estimates, plan, self._seed, self._history)

    def _solve(self, rows: Rows, model: Model, plan: Plan, monitor: Monitor) -> Solution:
        task = Task(rows, model, plan, tol=self._options.tol, seed=self._seed, monitor=monitor)
        return self._method(task)

    def _plan(self, rows: Rows, model: Model) -> Plan:
        options = self._options
        unknowns = rows.d + model.intercept
        plan = self._choose_plan(rows, model, options)
        limits.check_plan(plan, rows, unknowns)
        plan.check(rows.n, unknowns)
        if options.progress:
            for_errors = options.cov in ("HC1", "cluster")
            work = planner.Workload(rows.n, unknowns, options.tol)
            self.progress.expect(planner.reads(work, plan) + for_errors)
        return plan

    def _monitor(self, plan: Plan, data: Data, panel: Panel | None) -> Monitor:
        def publish(coef: Array, intercept: Any, **fields: Any) -> None:
            if panel:
                coef, intercept = panel.coefficients(coef)
            coef, intercept = shaped(coef, intercept, data.single_target)
            coef.flags.writeable = False
            self._record(Step(coef=coef, intercept=intercept, **fields))

        max_iter = self._options.max_iter
        if max_iter is None:
            max_iter = sum(plan.iterations) + _STAGE2_ITERATIONS
        return Monitor(publish, max_iter, self._started)

    def _record(self, step: Step) -> None:
        self._history.append(step)
        self.progress.show(step.stage, step.error_estimate)
        if self._options.callback:
            with np.errstate(**self._users_errstate):
                self._options.callback(step)
