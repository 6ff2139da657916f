"""Algorithm 1 of the paper."""

from . import blind_step
from .fold import FoldedSketch
from .pcg import PCG
from .sketch import PoorSketchError, Problem, Solution
from .stopping import Accuracy
from .stored import StoredSketch


def spcg(problem: Problem) -> Solution:
    """Raises `PoorSketchError` if the exact triangle has to take over."""
    plan = problem.plan
    monitor = problem.monitor

    # The sketches {(SᵢX, SᵢY)}, the preconditioner Ĥ and the start β₀.
    sketch = FoldedSketch(problem) if plan.sketch == "fold" else StoredSketch(problem)
    beta = sketch.start

    # Stage I: aᵢ iterations on each sketch, warm-started from the one before.
    for size, iterations in zip(plan.sizes, plan.iterations, strict=True):
        iterates = sketch.iterates(size, beta)
        for _ in range(iterations if sketch.has_stage1 else 0):
            if not monitor.halted and (iterate := next(iterates, None)):
                beta, error, rows_read = iterate
                sketch.record(beta, error, stage=1, rows=size, read=rows_read)

    # Stage II: iterations on the full data, until the error is within tol.
    run = sketch.on_full_data(beta)
    accuracy = Accuracy(sketch.rule, run, sketch.spectrum)
    while accuracy.needs_residual or not (accuracy.converged or monitor.halted):
        if accuracy.needs_residual:
            # Recurrences alone stall when X is ill-conditioned. A fresh residual cures that.
            run = PCG(run.system, run.preconditioner, run.beta)
            accuracy = Accuracy(sketch.rule, run, sketch.spectrum)
            continue
        if (bound := sketch.blind_error(run, accuracy)) is not None:
            run.step_by(blind_step.length(sketch.spectrum))
            accuracy.accept(bound)
        else:
            run.step()
            sketch.spectrum.observe(run)
            accuracy = Accuracy(sketch.rule, run, sketch.spectrum)
        sketch.record(run.beta, accuracy.error, stage=2, rows=problem.rows.n)
        if not monitor.halted and sketch.is_poor(run, accuracy):
            raise PoorSketchError("it converges too slowly on its sketch")
    return sketch.solution(run, accuracy)
