"""What is known of the eigenvalues of ``Ĥ⁻¹H``, which turn a gradient into an error bound.

For a Gaussian sketch of r rows they lie within ``(1 ± ρ)⁻²``, where ``ρ = √(d/r)``. Real rows
are sorted and some are heavy, so less is assumed, and what PCG meets can only widen the bounds.
"""

from dataclasses import dataclass

import numpy as np

from .._qr.lapack import ratio
from .pcg import PCG

_POOR_EXCESS = 8.0  # of a curvature over a Gaussian sketch's largest; a new sketch is then faster
_QUOTIENT_MARGIN = 1.5  # as the lowest Rayleigh quotient overstates the lowest eigenvalue
_LEAST_GAP = 0.3  # stands in for 1 - ρ in a sketch with hardly more rows than columns


def embedding_bound(rate: float, fold: float = np.inf) -> float:
    """A bound on ``‖SU‖``. Collisions of up to four rows of full leverage stay within it."""
    return min(2 + rate, fold**0.5)


@dataclass(kw_only=True)
class Spectrum:
    size: int  # d
    share: float  # 1/r for a sketch of r rows, less 1/N
    rate: float  # ρ
    embedding_bound: float
    lowest_quotient: float = np.inf  # of the Rayleigh quotients seen
    highest_quotient: float = 0.0
    largest_eigenvalue: float = 0.0  # a lower bound, from CG's coefficients

    def observe(self, run: PCG) -> None:
        quotients = run.rayleigh_quotient[run.rayleigh_quotient > 0]
        self.lowest_quotient = quotients.min(initial=self.lowest_quotient)
        self.highest_quotient = quotients.max(initial=self.highest_quotient)
        from_coefficients = ratio(1 + run.contraction**2, run.step_length).max()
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
