"""What is known of the eigenvalues of ``Ĥ⁻¹H``, which turn a gradient into an error bound.

For a Gaussian sketch of r rows they lie within ``(1 ± ρ)⁻²``, where ``ρ = √(d/r)``. Real rows
are sorted and some are heavy, so less is assumed, and what PCG meets can only widen the bounds.
"""

from dataclasses import dataclass

import numpy as np

from ..._linalg.preconditioner import Preconditioner
from ..._linalg.triangle import ratio, row_dots
from ..._linalg.whitening import Whitening
from ..._types import Array
from .pcg import PCG

MAX_BLIND_RATE = 0.4


def closing_margin(size: float) -> float:
    """How far one step's contraction may exceed its typical value: five standard deviations."""
    return 1.15 + 4.5 / size**0.5


def stretch(rate: float, fold: float = np.inf) -> float:
    """A bound on ``‖SU‖``. Collisions of up to four rows of full leverage stay within it."""
    return min(2 + rate, fold**0.5)


@dataclass(frozen=True)
class Parts:
    """Ĥ as a sum over disjoint samples of the rows. Their disagreement shows its error."""

    halves: list[Array]  # ``H + Hᵀ`` is the Gram matrix of the scaled and whitened columns
    scales: Array
    whitening: Whitening

    @property
    def shares(self) -> Array:
        diagonals = np.array([half.diagonal() for half in self.halves])
        shares = ratio(diagonals, diagonals.sum(axis=0)).sum(axis=1)
        return shares / shares.sum()

    def deviations(self, vectors: Array) -> tuple[Array, Array]:
        """``Ĥv`` for each row v, and each part's departure from its share of that.

        The squares of the departures add up to the variance of ``Ĥv``.
        """
        whitening, shares = self.whitening, self.shares
        scaled = whitening.coefficients(vectors / self.scales)
        whitened = (scaled @ half + scaled @ half.T for half in self.halves)
        products = np.array([whitening.plain_gradients(part) for part in whitened]) / self.scales
        total = products.sum(axis=0)
        return total, (products - shares[:, None, None] * total) / (1 - shares @ shares) ** 0.5


@dataclass
class Spectrum:
    size: int
    share: float  # 1/r for a sketch of r rows, less 1/N
    assumed: float  # `stretch`
    rate: float = 0.0  # ρ
    distortion: float = 0.0  # of the eigenvalues by rounding, if Ĥ was formed
    sketch: Array | None = None  # S √W A, if it is stored
    parts: Parts | None = None  # if it is folded
    tried: bool = False  # whether a step with Ĥ has been followed by a read
    lowest: float = np.inf  # of the Rayleigh quotients seen
    highest: float = 0.0
    largest: float = 0.0  # a lower bound on the largest eigenvalue, from CG's coefficients

    @property
    def step_length(self) -> float:
        """The one that CG would choose, for a Gaussian sketch."""
        return (1 - self.size * self.share) ** 2

    @property
    def excess(self) -> float:
        """How far the largest eigenvalue seen lies beyond a Gaussian sketch's, as a ratio."""
        return self.largest * max(1 - self.rate, 0.3) ** 2

    def observe(self, run: PCG) -> None:
        quotients = run.rayleigh_quotient[run.rayleigh_quotient > 0]
        self.lowest = quotients.min(initial=self.lowest)
        self.highest = quotients.max(initial=self.highest)
        self.largest = max(self.largest, ratio(1 + run.contraction**2, run.step_length).max())
        self.tried = True

    @property
    def error_per_gradient(self) -> float:
        """A bound on ``‖A(β - β̂)‖ / ‖Mᵀg‖``."""
        is_certain = self.assumed < 2  # as so few rows are folded together
        return self.assumed if is_certain else max(self.assumed, 1.5 / self.lowest**0.5)

    @property
    def is_poor(self) -> bool:
        """Whether the sketch has all but lost some direction."""
        return self.highest > 8 / max(1 - self.rate, 0.3) ** 2

    @property
    def allows_blind_step(self) -> bool:
        is_tame = self.tried and self.rate <= MAX_BLIND_RATE and self.excess <= 1
        return is_tame and self.parts is not None

    def contraction(self, factored: Preconditioner, directions: Array) -> Array:
        """The typical relative error of a step along each whitened direction."""
        assert self.parts is not None
        deviations = self.parts.deviations(factored.unwhiten(directions))[1]
        variance = np.sum([row_dots(w, w) for w in map(factored.whiten, deviations)], axis=0)
        measured = np.sqrt(ratio(variance, row_dots(directions, directions)))
        return np.maximum(measured, self.rate) + self.distortion
