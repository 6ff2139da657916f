"""Algorithm 1 of the paper."""

from dataclasses import replace

import numpy as np

from .._types import Array
from .job import Job, Solution
from .pcg import PCG
from .setup import MAX_SKETCHES, Setup, mend, set_up
from .stopping import Verdict, in_units, judge
from .system import System

# Beyond this, rounding in the gradient can cost digits that QR would keep.
_ILL_CONDITIONED = 1e7


def spcg(job: Job) -> Solution:
    setup = set_up(job)  # {(SᵢX, SᵢY)}, {aᵢ}, Ĥ and β₀
    beta = setup.start

    # Stage I: aᵢ iterations on each sketch, warm-started from the one before.
    for sketch, iterations in setup.levels:
        beta = pcg_on_sketch(job, setup, sketch, beta, iterations)

    # Stage II: iterations on the full data, until the error is within tol.
    return pcg_on_data(job, setup, beta)


def pcg_on_sketch(job: Job, setup: Setup, sketch: System, beta: Array, iterations: int) -> Array:
    if job.monitor.halted:
        return beta
    run = start_pcg(job, setup, sketch, beta)
    while run.steps < iterations and not job.monitor.halted:
        run.step()
        job.monitor.record(1, sketch, run.beta, stage1_error(job, run))
    return run.beta


def pcg_on_data(job: Job, setup: Setup, beta: Array) -> Solution:
    monitor, data = job.monitor, job.system
    run = start_pcg(job, setup, data, beta)
    verdict = judge(job, run, setup.spectrum)
    while not verdict.converged and (verdict.stale or not monitor.halted):
        if verdict.stale:
            # Recurrences alone stall when X is ill-conditioned; a fresh residual cures that.
            run = start_pcg(job, setup, data, run.beta)
            verdict = judge(job, run, setup.spectrum)
            continue

        if verdict.error_after_closing is None:
            run.step()
            setup.spectrum.observe(run.rayleigh_quotient)
            verdict = judge(job, run, setup.spectrum)
        else:
            monitor.count_residual(data, -1)  # that pass serves as this iteration's product
        if verdict.error_after_closing is not None:
            run.step_blindly(setup.spectrum.step_length)
            verdict = Verdict(verdict.error_after_closing, converged=True)
        monitor.record(2, data, run.beta, verdict.error)

        if setup.spectrum.is_poor and job.sketches < MAX_SKETCHES and not monitor.halted:
            setup = mend(job)
            run = start_pcg(job, setup, data, setup.start)
            verdict = judge(job, run, setup.spectrum)
    return conclude(job, setup, run, verdict)


def start_pcg(job: Job, setup: Setup, system: System, beta: Array) -> PCG:
    job.monitor.count_residual(system)
    if system is job.system and not job.tol and setup.preconditioner.condition > _ILL_CONDITIONED:
        system = replace(system, precise=True)
    return PCG(system, setup.preconditioner, beta)


def stage1_error(job: Job, run: PCG) -> float:
    """The distance to the sketch's solution, and that solution's typical distance to β̂."""
    n, m, d = job.system.rows.n, run.system.rows.n, job.system.unknowns
    unit = np.sqrt(run.rss * d / n * m / (m - d))
    return float(
        np.hypot(in_units(np.sqrt(run.gradient_squared), unit), (abs(n - m) / (m - d)) ** 0.5)
    )


def conclude(
    job: Job, setup: Setup, run: PCG, verdict: Verdict, failure: str | None = None
) -> Solution:
    monitor = job.monitor
    if monitor.halted and not (verdict.converged or monitor.stopped_by_callback or failure):
        failure = (
            f"max_iter={monitor.max_iter} was reached with an estimated error of "
            f"{verdict.error:.3g}, above tol={job.tol:g}"
        )
    return Solution(
        run.beta,
        run.rss,
        verdict.error,
        verdict.converged,
        setup.preconditioner,
        setup.spectrum.rows,
        failure,
    )
