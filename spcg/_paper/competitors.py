"""The other methods, made of the same parts as Algorithm 1, and called like it."""

import numpy as np

from .._qr.lapack import row_norms
from .._types import Array
from .iteration.records import Solution, Task
from .iteration.restarted import SketchedSetup
from .iteration.stage2 import Stage2, conclude
from .monitor import Monitor
from .pcg import PCG
from .setup.sketched import subproblems
from .stopping import Accuracy, StoppingRule

# While μ suits the spectrum, the whitened gradient shrinks at every step, down to its rounding.
_DIVERGED_GROWTH = 4.0
_GRADIENT_NOISE = 100.0  # in rounding levels

# IDS computes its gradient afresh at each step, and cannot get below so many rounding levels.
_IDS_FLOOR = 8.0


def sketch_and_solve(task: Task) -> Solution:
    setup = subproblems.set_up(task._replace(model=task.model._replace(x0=None)))
    solution = Stage2(setup, setup.start, task.tol, task.monitor).solution()
    return solution._replace(failure=None)


def ids(task: Task) -> Solution:
    """Iterative double sketching: one damped Newton step on each sketch, then on the data."""
    setup = subproblems.set_up(task)
    if not isinstance(setup, SketchedSetup):
        return Stage2(setup, setup.start, task.tol, task.monitor).solution()
    share = setup.problem.system.unknowns / len(setup.sketch)
    mu = (1 - share) ** 2 / (1 + share)
    beta = _ids_on_sketches(setup, mu, task.monitor)
    return _ids_on_data(setup, mu, beta, task)


def _ids_on_sketches(setup: SketchedSetup, mu: float, monitor: Monitor) -> Array:
    beta = setup.start
    for subproblem in setup.subproblems:
        if monitor.halted:
            break
        run = PCG(subproblem.system, setup.preconditioner, beta)
        error = subproblems.stage1_error(run, setup)
        run.step_by(mu)
        beta = run.beta
        monitor.record(beta, error, stage=1, rows=subproblem.system.rows.n)
    return beta


def _ids_on_data(setup: SketchedSetup, mu: float, beta: Array, task: Task) -> Solution:
    system = setup.problem.system
    rule = StoppingRule.of(setup.problem, task.tol)
    smallest_gradient = np.full(len(beta), np.inf)
    while True:
        run = PCG(system, setup.preconditioner, beta)
        rounding = rule.rounding_levels(setup.preconditioner, system.penalty, beta, run.rss)
        rounding = rounding._replace(floor=_IDS_FLOOR * rounding.expected)
        verdict = Accuracy(rule, run, setup.spectrum, rounding).verdict()
        solution = conclude(setup, run.beta, run.rss, verdict, task.tol, task.monitor)

        gradient = row_norms(run.gradient)
        limit = _DIVERGED_GROWTH * smallest_gradient + _GRADIENT_NOISE * rounding.expected
        if not (gradient <= limit).all():
            failure = f"IDS diverged: its fixed step μ={mu:.3g} is too long for this sketch"
            return solution._replace(failure=failure)
        if verdict.converged or task.monitor.halted:
            return solution

        smallest_gradient = np.minimum(smallest_gradient, gradient)
        run.step_by(mu)
        beta = run.beta
        task.monitor.record(beta, verdict.error, stage=2, rows=system.rows.n)
