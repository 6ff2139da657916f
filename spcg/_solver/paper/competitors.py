"""The other methods, made of the same parts as Algorithm 1, and called like it."""

import numpy as np

from ..options import Options
from ..qr.lapack import row_norms
from ..rows import Rows
from ..run import Fit, Run
from .pcg import PCG
from .stopping import Accuracy
from .stored import StoredSketch

# While μ suits the spectrum, the whitened gradient shrinks at every step, down to its rounding.
_DIVERGED_GROWTH = 4.0
_GRADIENT_NOISE = 100.0  # in rounding floors

# IDS computes its gradient afresh at each step, and cannot get below so many rounding floors.
_IDS_FLOOR = 8.0


def sketch_and_solve(rows: Rows, options: Options, run: Run) -> Fit:
    sketch = StoredSketch(rows, options._replace(x0=None), run)
    pcg = sketch.on_full_data(sketch.start)
    return sketch.fit(pcg, Accuracy(sketch.rule, pcg, sketch.spectrum))._replace(failure=None)


def ids(rows: Rows, options: Options, run: Run) -> Fit:
    """Iterative double sketching: one damped Newton step on each sketch, then on the data."""
    sketch = StoredSketch(rows, options, run)
    share = sketch.system.unknowns / options.plan.preconditioner_size
    mu = (1 - share) ** 2 / (1 + share)

    beta = sketch.start
    for size, subproblem in sketch.subproblems.items():
        if sketch.has_stage1 and not run.halted:
            pcg = PCG(subproblem, sketch.preconditioner, beta)
            error = sketch.stage1_error(pcg)
            pcg.step_by(mu)
            beta = pcg.beta
            sketch.record(beta, error, stage=1, rows=size)

    smallest_gradient = np.full(len(beta), np.inf)
    while True:
        pcg = sketch.on_full_data(beta)
        rounding = sketch.rule.rounding_of(pcg)
        rounding = rounding._replace(floor=_IDS_FLOOR * rounding.expected)
        accuracy = Accuracy(sketch.rule, pcg, sketch.spectrum, rounding)

        gradient = row_norms(pcg.gradient)
        limit = _DIVERGED_GROWTH * smallest_gradient + _GRADIENT_NOISE * rounding.expected
        if not (gradient <= limit).all():
            failure = f"IDS diverged: its fixed step μ={mu:.3g} is too long for this sketch"
            return sketch.fit(pcg, accuracy)._replace(failure=failure)
        if accuracy.converged or run.halted:
            return sketch.fit(pcg, accuracy)

        smallest_gradient = np.minimum(smallest_gradient, gradient)
        pcg.step_by(mu)
        beta = pcg.beta
        sketch.record(beta, accuracy.error, stage=2, rows=rows.n)
