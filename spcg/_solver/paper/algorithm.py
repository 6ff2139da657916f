"""Algorithm 1 of the paper."""

from ..options import Options
from ..rows import Rows
from ..run import Fit, Run
from . import blind_step
from .fold import FoldedSketch
from .pcg import PCG
from .sketch import PoorSketchError
from .stopping import Accuracy
from .stored import StoredSketch


def spcg(rows: Rows, options: Options, run: Run) -> Fit:
    """Raises `PoorSketchError` if the exact triangle has to take over."""
    plan = options.plan

    # The sketches {(SᵢX, SᵢY)}, the preconditioner Ĥ and the start β₀.
    sketch = (
        FoldedSketch(rows, options, run)
        if plan.sketch == "fold"
        else StoredSketch(rows, options, run)
    )
    beta = sketch.start

    # Stage I: aᵢ iterations on each sketch, warm-started from the one before.
    for size, iterations in zip(plan.sizes, plan.iterations, strict=True):
        iterates = sketch.iterates(size, beta)
        for _ in range(iterations if sketch.has_stage1 else 0):
            if not run.halted and (iterate := next(iterates, None)):
                beta, error, rows_read = iterate
                sketch.record(beta, error, stage=1, rows=size, read=rows_read)

    # Stage II: iterations on the full data, until the error is within tol.
    pcg = sketch.on_full_data(beta)
    accuracy = Accuracy(sketch.rule, pcg, sketch.spectrum)
    while accuracy.needs_residual or not (accuracy.converged or run.halted):
        if accuracy.needs_residual:
            # Recurrences alone stall when X is ill-conditioned. A fresh residual cures that.
            pcg = PCG(pcg.system, pcg.preconditioner, pcg.beta)
            accuracy = Accuracy(sketch.rule, pcg, sketch.spectrum)
            continue
        if (bound := sketch.blind_error(pcg, accuracy)) is not None:
            pcg.step_by(blind_step.length(sketch.spectrum))
            accuracy.accept(bound)
        else:
            pcg.step()
            sketch.spectrum.observe(pcg)
            accuracy = Accuracy(sketch.rule, pcg, sketch.spectrum)
        sketch.record(pcg.beta, accuracy.error, stage=2, rows=rows.n)
        if not run.halted and sketch.is_poor(pcg, accuracy):
            raise PoorSketchError("it converges too slowly on its sketch")
    return sketch.fit(pcg, accuracy)
