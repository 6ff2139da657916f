"""The stopping rule of ``tol``, from what a run of PCG on the full data can observe."""

from typing import NamedTuple

import numpy as np

from .._linalg.preconditioner import Preconditioner
from .._types import EPS, Array
from .job import Job
from .pcg import PCG
from .spectrum import Spectrum, closing_margin
from .system import ratio, row_dots, row_norms

_RSS_ACCURACY = 1e-9


class Verdict(NamedTuple):
    error: float  # in tol's units, for the worst target
    converged: bool
    stale: bool = False  # the recurrences have given all they can: restart them
    error_after_closing: float | None = None  # set if a blind step would converge


def noise_unit(job: Job, rank: int, rss: Array) -> Array:
    """``σ̂ √d``, the unit of ``tol``. Zero if the fit leaves no degree of freedom."""
    freedom = job.observations - rank
    return np.sqrt(rss * (min(job.system.rows.d, rank) / freedom if freedom > 0 else 0.0))


def rounding_errors(
    job: Job, factored: Preconditioner, beta: Array, rss: Array
) -> tuple[Array, Array]:
    """Two levels of ``‖A(β - β̂)‖``: the one that is backward stable, and the one to expect.

    The second is higher if A is ill-conditioned, as rounding ``Aᵀr`` then moves β̂ itself.
    """
    residual = np.sqrt(rss + row_dots(job.system.penalty * beta, beta))
    floor = EPS * (row_norms(factored.scales * beta) + residual)
    return floor, floor + EPS * factored.condition * residual * min(1, 16 / job.observations**0.5)


def in_units(error: Array, unit: Array) -> float:
    return float(np.where(error > 0, error / unit, 0.0).max())


def judge(job: Job, run: PCG, spectrum: Spectrum, stationary: bool = False) -> Verdict:
    """``stationary`` is for a method that recomputes its gradient at each step, and so cannot
    get below that gradient's rounding error."""
    factored, rss = run.preconditioner, run.rss
    gradient, first_gradient = np.sqrt(run.gradient_squared), np.sqrt(run.start_gradient_squared)
    floor, expected = rounding_errors(job, factored, run.beta, rss)
    if stationary:
        floor = 8 * expected

    # How far rounding may have taken the recurrences from the true gradient and RSS.
    drift = EPS * row_norms(factored.scales * run.move)
    if run.steps:
        drift += EPS * factored.condition * np.maximum(first_gradient - np.sqrt(rss), 0.0)
    rss_drift = 4 * EPS * (run.decrease + np.abs(run.rss_drop)) + drift * first_gradient
    reliable = rss_drift <= _RSS_ACCURACY * rss + 4 * floor * (np.sqrt(rss) + floor)

    def assess(error: Array, rss: Array) -> tuple[Array, float]:
        """Which targets have converged, and the error to report."""
        unit = noise_unit(job, factored.rank, rss)
        at_rounding_level = (error <= (floor / 4 if run.system.precise else floor)) & (
            drift <= 2 * floor
        )
        within = (error + drift <= job.tol * unit) | at_rounding_level
        return within, in_units(np.maximum(error + drift, expected), unit)

    error = spectrum.error_per_gradient * gradient
    # Far from the solution the RSS is mostly error, and would overstate the noise.
    least_rss = np.maximum(rss - error**2, 0.0) if job.tol else rss
    within, reported = assess(error, least_rss + np.where(reliable, 0.0, rss_drift))
    if (within & reliable).all():
        return Verdict(reported, True)
    if run.steps and (within | (error <= drift)).all():
        return Verdict(reported, False, stale=True)
    if spectrum.is_predictable and reliable.all() and not stationary:
        closed, reported_after = assess(gradient * _closing_contraction(run, spectrum), least_rss)
        if closed.all():
            return Verdict(reported, False, error_after_closing=reported_after)
    return Verdict(reported, False)


def _closing_contraction(run: PCG, spectrum: Spectrum) -> Array:
    """A bound on the error after a blind step, relative to the whitened gradient before it.

    The step errs by the spread of the spectrum, and by the misjudged length. CG's own last
    coefficients measure both, and override the prediction when they are worse.
    """
    spread = np.maximum(spectrum.rate, run.contraction) * closing_margin(spectrum.size)
    misjudged = ratio(np.abs(run.step_length - spectrum.step_length), run.step_length)
    return np.hypot(spread, misjudged)
