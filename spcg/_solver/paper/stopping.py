"""The stopping rule of ``tol``. An error is ``‖A(β - β̂)‖``, for each target.

The eigenvalues of ``Ĥ⁻¹H`` turn a gradient into a bound on it. For a Gaussian sketch of r rows they
lie within ``(1 ± ρ)⁻²``, where ``ρ = √(d/r)``. Real rows are sorted and some are heavy, so less is
assumed, and what PCG meets can only widen the bounds.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._types import EPS, Array
from ..qr.lapack import ratio, row_dots, row_norms
from ..qr.preconditioner import Preconditioner
from ..qr.project import RSS_ACCURACY
from .pcg import PCG

_POOR_EXCESS = 8.0  # of a curvature over a Gaussian sketch's largest; a new sketch is then faster
_QUOTIENT_MARGIN = 1.5  # as the lowest Rayleigh quotient overstates the lowest eigenvalue
RIDGE_RSS_ACCURACY = 1e-5  # relative. No tol asks for more, as that could double the steps
_LEAST_GAP = 0.3  # stands in for 1 - ρ in a sketch with hardly more rows than columns


def embedding_bound(rate: float, fold: float = np.inf) -> float:
    """A bound on ``‖SU‖``. Collisions of up to four rows of full leverage stay within it."""
    return min(2 + rate, fold**0.5)


@dataclass(kw_only=True)
class Spectrum:
    """What is known of those eigenvalues."""

    size: int  # d
    share: float  # 1/r for a sketch of r rows, less 1/N
    rate: float  # ρ
    embedding_bound: float
    lowest_quotient: float = np.inf  # of the Rayleigh quotients seen
    highest_quotient: float = 0.0
    largest_eigenvalue: float = 0.0  # a lower bound, from CG's coefficients

    def observe(self, pcg: PCG) -> None:
        quotients = pcg.rayleigh_quotient[pcg.rayleigh_quotient > 0]
        self.lowest_quotient = quotients.min(initial=self.lowest_quotient)
        self.highest_quotient = quotients.max(initial=self.highest_quotient)
        from_coefficients = ratio(1 + pcg.contraction**2, pcg.step_length).max()
        self.largest_eigenvalue = max(self.largest_eigenvalue, from_coefficients)

    @property
    def error_per_gradient(self) -> float:
        """A bound on ``‖A(β - β̂)‖ / ‖Mᵀg‖``."""
        if self.embedding_bound < 2:  # so few rows are added together that it is certain
            return self.embedding_bound
        return max(self.embedding_bound, _QUOTIENT_MARGIN / self.lowest_quotient**0.5)

    @property
    def excess(self) -> float:
        """How far the largest eigenvalue seen lies beyond a Gaussian sketch's, as a ratio."""
        return self.largest_eigenvalue * self._gap**2

    @property
    def is_poor(self) -> bool:
        """Whether the sketch has all but lost some direction."""
        return self.highest_quotient > _POOR_EXCESS / self._gap**2

    @property
    def _gap(self) -> float:
        return max(1 - self.rate, _LEAST_GAP)


class Rounding(NamedTuple):
    floor: Array  # the error that is backward stable
    expected: Array  # higher if A is ill-conditioned, as rounding Aᵀr then moves β̂ itself

    def admit_rss(self, rss: Array, rss_error: Array) -> Array:
        """Whether the RSS is accurate, or is itself mere rounding."""
        return rss_error <= RSS_ACCURACY * rss + 4 * self.floor * (np.sqrt(rss) + self.floor)


class StoppingRule(NamedTuple):
    tol: float
    observations: int
    features: int

    def unit(self, rank: int, residual_norms: Array) -> Array:
        """``σ̂ √d``, the unit of ``tol``. Zero if the fit leaves no degree of freedom."""
        freedom = self.observations - rank
        share = min(max(self.features, 1), rank) / freedom if freedom > 0 else 0.0
        return residual_norms * share**0.5

    def rounding(self, condition: float, sizes: Array, residuals: Array) -> Rounding:
        """From the norms of the terms of ``Aβ``, and of the residuals with any penalty."""
        floor = EPS * (sizes + residuals)
        averaging = min(1.0, 16 / self.observations**0.5)  # of the rows' errors in a sum over them
        return Rounding(floor, expected=floor + EPS * condition * residuals * averaging)

    def rounding_of(self, pcg: PCG) -> Rounding:
        preconditioner: Preconditioner = pcg.preconditioner
        beta = pcg.beta
        residuals = np.sqrt(pcg.rss + row_dots(pcg.system.penalty * beta, beta))
        sizes = row_norms(preconditioner.scales * beta)
        return self.rounding(preconditioner.condition, sizes, residuals)


class Accuracy:
    """What a run of PCG on the full data shows of its iterate."""

    error: float  # in tol's units, for the worst target
    excess: float  # of the bound over what is allowed, as a ratio
    converged: bool
    needs_residual: bool  # updates have given all they can, so compute it afresh

    def __init__(
        self,
        rule: StoppingRule,
        pcg: PCG,
        spectrum: Spectrum,
        rounding: Rounding | None = None,
    ) -> None:
        self._rounding = rounding or rule.rounding_of(pcg)
        self._drift = _gradient_drift(pcg)
        bound = spectrum.error_per_gradient * np.sqrt(pcg.gradient_squared)

        rss = pcg.rss
        rss_drift = _rss_drift(pcg, self._drift)
        self.is_rss_reliable = self._rounding.admit_rss(rss, rss_drift)
        # Far from the solution the RSS is mostly error, and would overstate the noise.
        least_rss = np.maximum(rss - bound**2, 0.0) if rule.tol else rss
        least_rss = least_rss + np.where(self.is_rss_reliable, 0.0, rss_drift)
        self._unit = rule.unit(pcg.preconditioner.rank, np.sqrt(least_rss))
        self._allowed = rule.tol * self._unit
        if rule.tol and pcg.system.penalty.any():
            self._allowed = np.minimum(self._allowed, self._allowed_by_rss(pcg, spectrum))
        self._of_intercept = pcg.system.intercept_rounding(pcg.beta) * pcg.preconditioner.scales[0]

        is_within = self.is_within_tol(bound)
        is_exhausted = bool((is_within | (bound <= self._drift)).all())
        self.error = self._estimate(bound)
        self.excess = in_units(bound, np.maximum(self._allowed, self._rounding.floor))
        self.converged = bool((is_within & self.is_rss_reliable).all())
        self.needs_residual = pcg.steps > 0 and is_exhausted and not self.converged

    def _allowed_by_rss(self, pcg: PCG, spectrum: Spectrum) -> Array:
        """Without a ridge the RSS errs by the square of the error, and with one in proportion."""
        pull = row_norms(pcg.preconditioner.whiten(pcg.system.penalty * pcg.beta))
        slope = 2 * np.minimum(spectrum.error_per_gradient * pull, np.sqrt(pcg.rss))
        of_rss = np.maximum(self._allowed**2, RIDGE_RSS_ACCURACY * pcg.rss)
        return np.where(slope > 0, ratio(of_rss, slope), np.inf)

    @property
    def tol(self) -> float:
        """The rule's, or less if the RSS needs that."""
        return float(ratio(self._allowed, self._unit).min())

    def is_within_tol(self, bound: Array) -> Array:
        floor = self._rounding.floor
        is_rounding = (bound <= floor) & (self._drift <= 2 * floor)
        return (bound + self._drift <= self._allowed) | is_rounding

    def accept(self, bound: Array) -> None:
        """After a last step that has left no more error than that."""
        self.error = self._estimate(bound)
        self.converged = True

    def _estimate(self, bound: Array) -> float:
        error = np.maximum(bound + self._drift, self._rounding.expected)
        return in_units(error + self._of_intercept, self._unit)


def in_units(error: Array, unit: Array) -> float:
    """For the worst target."""
    return float(np.where(error > 0, error / unit, 0.0).max())


def _gradient_drift(pcg: PCG) -> Array:
    """How far rounding may have taken the recurrence from the true gradient."""
    drift = EPS * pcg.largest_move
    if pcg.steps:
        beyond_noise = np.maximum(np.sqrt(pcg.start_gradient_squared) - np.sqrt(pcg.rss), 0.0)
        drift += EPS * pcg.preconditioner.condition * beyond_noise
    return drift


def _rss_drift(pcg: PCG, gradient_drift: Array) -> Array:
    of_updates = 4 * EPS * (pcg.decrease + np.abs(pcg.rss_drop))
    return of_updates + gradient_drift * np.sqrt(pcg.start_gradient_squared)
