"""Algorithm 1 of the paper."""

from .._data import Rows
from .._types import Array
from .iteration.monitor import Monitor
from .iteration.pcg import PCG
from .iteration.records import Setup, Solution
from .iteration.stage2 import Finish
from .iteration.system import Model, System
from .schedule import Schedule
from .setup.sketched import subproblems as sketched
from .setup.whitened import folded


def spcg(
    rows: Rows, model: Model, plan: Schedule, tol: float, seed: int, monitor: Monitor
) -> Solution:
    # {(SᵢX, SᵢY)}, {aᵢ}, Ĥ and β₀. A folded plan walks its levels as it reads, and keeps none.
    set_up = folded.set_up if plan.sketch == "fold" else sketched.set_up
    setup = set_up(rows, model, plan, tol, seed, monitor)
    beta = setup.start

    # Stage I: aᵢ iterations on each sketch, warm-started from the one before.
    for sketch, iterations in setup.levels:
        beta = pcg_on_sketch(setup, sketch, beta, iterations, monitor)

    # Stage II: iterations on the full data, until the error is within tol.
    data = Finish(setup, beta, tol, monitor)
    while not data.is_done:
        data.iterate()
    return data.solution()


def pcg_on_sketch(
    setup: Setup, sketch: System, beta: Array, iterations: int, monitor: Monitor
) -> Array:
    if monitor.halted:
        return beta
    run = PCG(sketch, setup.preconditioner, beta)
    while run.steps < iterations and not monitor.halted:
        run.step()
        monitor.record(1, sketch.rows.n, run.beta, sketched.stage1_error(run, setup))
    return run.beta
