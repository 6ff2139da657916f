"""The other methods, made of the same parts as Algorithm 1, and called like it."""

import numpy as np

from .._data import Rows
from .._linalg.triangle import row_norms
from .iteration.monitor import Monitor
from .iteration.pcg import PCG
from .iteration.records import Solution
from .iteration.stage2 import Finish, conclude
from .iteration.stopping import Rule
from .iteration.system import Model
from .schedule import Schedule
from .setup.sketched import subproblems as sketched

_DIVERGENCE_FACTOR = 4.0


def sketch_and_solve(
    rows: Rows, model: Model, plan: Schedule, tol: float, seed: int, monitor: Monitor
) -> Solution:
    setup = sketched.set_up(rows, model._replace(x0=None), plan, tol, seed, monitor)
    return Finish(setup, setup.start, tol, monitor).solution()._replace(failure=None)


def ids(
    rows: Rows, model: Model, plan: Schedule, tol: float, seed: int, monitor: Monitor
) -> Solution:
    """Iterative double sketching: one damped Newton step on each sketch, then on the data."""
    setup = sketched.set_up(rows, model, plan, tol, seed, monitor)
    beta, factored, spectrum, data = (
        setup.start,
        setup.preconditioner,
        setup.spectrum,
        setup.problem.system,
    )
    if spectrum is None or spectrum.sketch is None:
        return Finish(setup, beta, tol, monitor).solution()
    share = data.unknowns / len(spectrum.sketch)
    mu = (1 - share) ** 2 / (1 + share)

    for sketch, _ in setup.levels:
        if not monitor.halted:
            run = PCG(sketch, factored, beta)
            error = sketched.stage1_error(run, setup)
            run.step_blindly(mu)
            beta = run.beta
            monitor.record(1, sketch.rows.n, beta, error)

    rule, smallest = Rule(tol, setup.problem.survey.rows, rows.d), np.full(len(beta), np.inf)
    while True:
        run = PCG(data, factored, beta)
        verdict = rule.judge(run, spectrum, stationary=True)
        # While μ suits the spectrum, the whitened gradient shrinks at every step.
        noise = 100 * rule.rounding_errors(factored, data.penalty, beta, run.rss)[1]
        size = row_norms(run.gradient)
        if not (size <= _DIVERGENCE_FACTOR * smallest + noise).all():
            failure = f"IDS diverged: its fixed step μ={mu:.3g} is too long for this sketch"
            return conclude(setup, run.beta, run.rss, verdict, tol, monitor)._replace(
                failure=failure
            )
        if verdict.converged or monitor.halted:
            return conclude(setup, run.beta, run.rss, verdict, tol, monitor)
        smallest = np.minimum(smallest, size)
        run.step_blindly(mu)
        beta = run.beta
        monitor.record(2, rows.n, beta, verdict.error)
