"""The stopping rule of ``tol``. An error is ``‖A(β - β̂)‖``, for each target."""

from typing import NamedTuple

import numpy as np

from .._qr.lapack import row_dots, row_norms
from .._qr.preconditioner import Preconditioner
from .._types import EPS, Array
from .pcg import PCG
from .spectrum import Spectrum
from .system import Problem

RSS_ACCURACY = 1e-9  # relative

# Where rows repeat, their rounding errors add up rather than cancel, in any QR.
REPEATED_ROWS = 64


class Verdict(NamedTuple):
    error: float  # in tol's units, for the worst target
    converged: bool
    needs_residual: bool = False  # updates have given all they can, so compute it afresh


class RoundingLevels(NamedTuple):
    floor: Array  # the error that is backward stable
    expected: Array  # higher if A is ill-conditioned, as rounding Aᵀr then moves β̂ itself

    def admit_rss(self, rss: Array, rss_error: Array, accuracy: float = RSS_ACCURACY) -> Array:
        """Whether the RSS has that relative accuracy, or is itself at rounding level."""
        return rss_error <= accuracy * rss + 4 * self.floor * (np.sqrt(rss) + self.floor)


class StoppingRule(NamedTuple):
    tol: float
    observations: int
    features: int

    @classmethod
    def of(cls, problem: Problem, tol: float) -> "StoppingRule":
        return cls(tol, observations=problem.moments.rows, features=problem.system.rows.d)

    @property
    def averaging(self) -> float:
        """What is left of the rows' rounding errors in a sum over them."""
        return min(1.0, 16 / self.observations**0.5)

    def unit(self, rank: int, rss: Array) -> Array:
        """``σ̂ √d``, the unit of ``tol``. Zero if the fit leaves no degree of freedom."""
        freedom = self.observations - rank
        share = min(self.features, rank) / freedom if freedom > 0 else 0.0
        return np.sqrt(rss * share)

    def rounding_levels(
        self, preconditioner: Preconditioner, penalty: Array, beta: Array, rss: Array
    ) -> RoundingLevels:
        residual_norm = np.sqrt(rss + row_dots(penalty * beta, beta))
        floor = EPS * (row_norms(preconditioner.scales * beta) + residual_norm)
        of_gradient = EPS * preconditioner.condition * residual_norm * self.averaging
        return RoundingLevels(floor, expected=floor + of_gradient)


class Accuracy:
    """What a run of PCG on the full data shows of its iterate."""

    def __init__(
        self, rule: StoppingRule, run: PCG, spectrum: Spectrum, rounding: RoundingLevels
    ) -> None:
        self._tol = rule.tol
        self._rounding = rounding
        self._has_stepped = run.steps > 0
        self._error = spectrum.error_per_gradient * np.sqrt(run.gradient_squared)
        self._drift = _gradient_drift(run)

        rss = run.rss
        rss_drift = _rss_drift(run, self._drift)
        self.is_rss_reliable = rounding.admit_rss(rss, rss_drift)
        # Far from the solution the RSS is mostly error, and would overstate the noise.
        least_rss = np.maximum(rss - self._error**2, 0.0) if rule.tol else rss
        least_rss = least_rss + np.where(self.is_rss_reliable, 0.0, rss_drift)
        self._unit = rule.unit(run.preconditioner.rank, least_rss)

    def verdict(self) -> Verdict:
        is_within = self.is_within_tol(self._error)
        estimate = self.estimate(self._error)
        if (is_within & self.is_rss_reliable).all():
            return Verdict(estimate, converged=True)
        is_exhausted = bool((is_within | (self._error <= self._drift)).all())
        return Verdict(estimate, converged=False, needs_residual=self._has_stepped and is_exhausted)

    def is_within_tol(self, error: Array) -> Array:
        floor = self._rounding.floor
        is_rounding = (error <= floor) & (self._drift <= 2 * floor)
        return (error + self._drift <= self._tol * self._unit) | is_rounding

    def estimate(self, error: Array) -> float:
        """What to report."""
        return in_units(np.maximum(error + self._drift, self._rounding.expected), self._unit)


def in_units(error: Array, unit: Array) -> float:
    """For the worst target."""
    return float(np.where(error > 0, error / unit, 0.0).max())


def _gradient_drift(run: PCG) -> Array:
    """How far rounding may have taken the recurrence from the true gradient."""
    drift = EPS * run.largest_move
    if run.steps:
        beyond_noise = np.maximum(np.sqrt(run.start_gradient_squared) - np.sqrt(run.rss), 0.0)
        drift += EPS * run.preconditioner.condition * beyond_noise
    return drift


def _rss_drift(run: PCG, gradient_drift: Array) -> Array:
    of_updates = 4 * EPS * (run.decrease + np.abs(run.rss_drop))
    return of_updates + gradient_drift * np.sqrt(run.start_gradient_squared)
