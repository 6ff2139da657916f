"""The other methods, made of the same parts as Algorithm 1, and called like it."""

import numpy as np

from ..qr.lapack import row_norms
from .pcg import PCG
from .sketch import Problem, Solution
from .stopping import Accuracy
from .stored import StoredSketch

# While μ suits the spectrum, the whitened gradient shrinks at every step, down to its rounding.
_DIVERGED_GROWTH = 4.0
_GRADIENT_NOISE = 100.0  # in rounding floors

# IDS computes its gradient afresh at each step, and cannot get below so many rounding floors.
_IDS_FLOOR = 8.0


def sketch_and_solve(problem: Problem) -> Solution:
    sketch = StoredSketch(problem._replace(x0=None))
    run = sketch.on_full_data(sketch.start)
    return sketch.solution(run, Accuracy(sketch.rule, run, sketch.spectrum))._replace(failure=None)


def ids(problem: Problem) -> Solution:
    """Iterative double sketching: one damped Newton step on each sketch, then on the data."""
    monitor = problem.monitor
    sketch = StoredSketch(problem)
    share = sketch.system.unknowns / problem.plan.preconditioner_size
    mu = (1 - share) ** 2 / (1 + share)

    beta = sketch.start
    for size, subproblem in sketch.subproblems.items():
        if sketch.has_stage1 and not monitor.halted:
            run = PCG(subproblem, sketch.preconditioner, beta)
            error = sketch.stage1_error(run)
            run.step_by(mu)
            beta = run.beta
            sketch.record(beta, error, stage=1, rows=size)

    smallest_gradient = np.full(len(beta), np.inf)
    while True:
        run = sketch.on_full_data(beta)
        rounding = sketch.rule.rounding_of(run)
        rounding = rounding._replace(floor=_IDS_FLOOR * rounding.expected)
        accuracy = Accuracy(sketch.rule, run, sketch.spectrum, rounding)

        gradient = row_norms(run.gradient)
        limit = _DIVERGED_GROWTH * smallest_gradient + _GRADIENT_NOISE * rounding.expected
        if not (gradient <= limit).all():
            failure = f"IDS diverged: its fixed step μ={mu:.3g} is too long for this sketch"
            return sketch.solution(run, accuracy)._replace(failure=failure)
        if accuracy.converged or monitor.halted:
            return sketch.solution(run, accuracy)

        smallest_gradient = np.minimum(smallest_gradient, gradient)
        run.step_by(mu)
        beta = run.beta
        sketch.record(beta, accuracy.error, stage=2, rows=problem.rows.n)
