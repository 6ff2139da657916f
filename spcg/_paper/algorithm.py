"""Algorithm 1 of the paper."""

from .._types import Array
from .iteration.records import Setup, Solution, Subproblem, Task
from .iteration.stage2 import Stage2
from .monitor import Monitor
from .pcg import PCG
from .setup.sketched import subproblems
from .setup.whitened import folded


def spcg(task: Task) -> Solution:
    # {(SᵢX, SᵢY)}, {aᵢ}, Ĥ and β₀. A "fold" plan takes its Stage I as it reads, and keeps nothing.
    set_up = folded.set_up if task.plan.sketch == "fold" else subproblems.set_up
    setup = set_up(task)
    beta = setup.start

    # Stage I: aᵢ iterations on each sketch, warm-started from the one before.
    for subproblem in setup.subproblems:
        beta = pcg_on_sketch(setup, subproblem, beta, task.monitor)

    # Stage II: iterations on the full data, until the error is within tol.
    stage2 = Stage2(setup, beta, task.tol, task.monitor)
    while not stage2.is_done:
        stage2.iterate()
    return stage2.solution()


def pcg_on_sketch(setup: Setup, subproblem: Subproblem, beta: Array, monitor: Monitor) -> Array:
    if monitor.halted:
        return beta
    run = PCG(subproblem.system, setup.preconditioner, beta)
    while run.steps < subproblem.iterations and not monitor.halted:
        run.step()
        error = subproblems.stage1_error(run, setup)
        monitor.record(run.beta, error, stage=1, rows=subproblem.system.rows.n)
    return run.beta
