"""The other methods, made of the same parts as Algorithm 1."""

from dataclasses import replace

import numpy as np

from .algorithm import conclude, stage1_error, start_pcg
from .job import Job, Solution
from .pcg import PCG
from .setup import factor_by_qr, set_up
from .stopping import in_units, judge, noise_unit, rounding_errors
from .system import row_dots

_DIVERGENCE_FACTOR = 4.0


def direct(job: Job) -> Solution:
    factored = factor_by_qr(job, job.system)
    beta, rss = factored.solution, factored.objective
    if job.system.penalty[-1]:
        # Taking the penalty off the objective could cancel all its digits.
        job.monitor.count_residual(job.system)
        rss = job.system.residual(beta)[1]
    error = rounding_errors(job, factored, beta, rss)[1]
    estimate = in_units(error, noise_unit(job, factored.rank, rss))
    return Solution(beta, rss, estimate, True, factored, None)


def sketch_and_solve(job: Job) -> Solution:
    setup = set_up(job)
    run = start_pcg(job, setup, job.system, setup.preconditioner.solution)
    return replace(conclude(job, setup, run, judge(job, run, setup.spectrum)), failure=None)


def ids(job: Job) -> Solution:
    """Iterative double sketching: one damped Newton step on each sketch, then on the data."""
    setup, monitor, data = set_up(job), job.monitor, job.system
    share = data.unknowns / setup.spectrum.rows
    mu = (1 - share) ** 2 / (1 + share)
    beta = setup.start

    for sketch, _ in setup.levels:
        if not monitor.halted:
            run = PCG(sketch, setup.preconditioner, beta)
            error = stage1_error(job, run)
            run.step_blindly(mu)
            beta = run.beta
            monitor.record(1, sketch, beta, error)

    smallest = np.full(len(beta), np.inf)
    while True:
        run = PCG(data, setup.preconditioner, beta)
        verdict = judge(job, run, setup.spectrum, stationary=True)
        # While μ suits the spectrum, the whitened gradient shrinks at every step.
        noise = 100 * rounding_errors(job, setup.preconditioner, beta, run.rss)[1]
        size = np.sqrt(row_dots(run.gradient, run.gradient))
        diverged = not (size <= _DIVERGENCE_FACTOR * smallest + noise).all()
        if verdict.converged or diverged or monitor.halted:
            monitor.count_residual(data)
            failure = f"IDS diverged: its fixed step μ={mu:.3g} is too long for this sketch"
            return conclude(job, setup, run, verdict, failure if diverged else None)
        smallest = np.minimum(smallest, size)
        run.step_blindly(mu)
        beta = run.beta
        monitor.record(2, data, beta, verdict.error)
