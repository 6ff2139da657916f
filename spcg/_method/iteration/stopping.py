"""The stopping rule of ``tol``, from what a run of PCG on the full data can observe."""

from typing import NamedTuple

import numpy as np

from ..._linalg.preconditioner import Preconditioner
from ..._linalg.triangle import ratio, row_dots, row_norms
from ..._types import EPS, Array
from .pcg import PCG
from .spectrum import Spectrum, closing_margin

RSS_ACCURACY = 1e-9

# Where rows repeat, their rounding errors add up rather than cancel, in any QR.
REPEATED_ROWS = 64


class Verdict(NamedTuple):
    error: float  # in tol's units, for the worst target
    converged: bool
    stale: bool = False  # the recurrences have given all they can: restart them
    error_after_closing: float | None = None  # set if a blind step would converge


class Rule(NamedTuple):
    tol: float
    observations: int
    features: int

    @property
    def averaging(self) -> float:
        """What is left of the rows' rounding errors in a sum over them."""
        return min(1.0, 16 / self.observations**0.5)

    def unit(self, rank: int, rss: Array) -> Array:
        """``σ̂ √d``, the unit of ``tol``. Zero if the fit leaves no degree of freedom."""
        freedom = self.observations - rank
        return np.sqrt(rss * (min(self.features, rank) / freedom if freedom > 0 else 0.0))

    def rounding_errors(
        self, factored: Preconditioner, penalty: Array, beta: Array, rss: Array
    ) -> tuple[Array, Array]:
        """Two levels of ``‖A(β - β̂)‖``: the one that is backward stable, and the one to expect.

        The second is higher if A is ill-conditioned, as rounding ``Aᵀr`` then moves β̂ itself.
        """
        residual = np.sqrt(rss + row_dots(penalty * beta, beta))
        floor = EPS * (row_norms(factored.scales * beta) + residual)
        return floor, floor + EPS * factored.condition * residual * self.averaging

    def judge(self, run: PCG, spectrum: Spectrum, stationary: bool = False) -> Verdict:
        """``stationary`` is for a method that recomputes its gradient at each step, and so cannot
        get below that gradient's rounding error."""
        rss, gradient = run.rss, np.sqrt(run.gradient_squared)
        floor, expected = self.rounding_errors(
            run.preconditioner, run.system.penalty, run.beta, rss
        )
        floor = 8 * expected if stationary else floor
        drift, rss_drift = _drifts(run)
        reliable = rss_drift <= RSS_ACCURACY * rss + 4 * floor * (np.sqrt(rss) + floor)

        def assess(error: Array, rss: Array) -> tuple[Array, float]:
            """Which targets have converged, and the error to report."""
            unit = self.unit(run.preconditioner.rank, rss)
            is_rounding = (error <= floor) & (drift <= 2 * floor)
            within = (error + drift <= self.tol * unit) | is_rounding
            return within, in_units(np.maximum(error + drift, expected), unit)

        error = spectrum.error_per_gradient * gradient
        # Far from the solution the RSS is mostly error, and would overstate the noise.
        least_rss = np.maximum(rss - error**2, 0.0) if self.tol else rss
        within, reported = assess(error, least_rss + np.where(reliable, 0.0, rss_drift))
        if (within & reliable).all():
            return Verdict(reported, True)
        if run.steps and (within | (error <= drift)).all():
            return Verdict(reported, False, stale=True)
        hopeful = self.tol and spectrum.allows_blind_step and reliable.all() and not stationary
        if hopeful and assess(gradient * spectrum.rate, least_rss)[0].all():
            closed, reported_after = assess(gradient * _blind_contraction(run, spectrum), least_rss)
            if closed.all():
                return Verdict(reported, False, error_after_closing=reported_after)
        return Verdict(reported, False)


def in_units(error: Array, unit: Array) -> float:
    return float(np.where(error > 0, error / unit, 0.0).max())


def _drifts(run: PCG) -> tuple[Array, Array]:
    """How far rounding may have taken the recurrences from the true gradient and RSS."""
    factored, first_gradient = run.preconditioner, np.sqrt(run.start_gradient_squared)
    drift = EPS * run.reach
    if run.steps:
        drift += EPS * factored.condition * np.maximum(first_gradient - np.sqrt(run.rss), 0.0)
    return drift, 4 * EPS * (run.decrease + np.abs(run.rss_drop)) + drift * first_gradient


def _blind_contraction(run: PCG, spectrum: Spectrum) -> Array:
    """A bound on the error after a blind step, relative to the whitened gradient before it.

    The step errs by the spread of the spectrum, and by the misjudged length. The parts of Ĥ
    measure the first, and CG's own last coefficients measure both.
    """
    spread = np.maximum(spectrum.contraction(run.preconditioner, run.direction), run.contraction)
    misjudged = ratio(np.abs(run.step_length - spectrum.step_length), run.step_length)
    return np.hypot(spread * closing_margin(spectrum.size), misjudged)
