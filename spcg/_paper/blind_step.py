"""A last step that is taken without reading X, if the folded Hessian can vouch for it.

Ĥ is kept as a sum of parts from different rows. Their disagreement along the step shows how far Ĥ
is from H there, and so bounds the error that the step leaves.
"""

from dataclasses import dataclass

import numpy as np

from .._qr.lapack import ratio, row_dots
from .._qr.preconditioner import Preconditioner
from .._qr.whitening import Whitening
from .._types import Array
from .pcg import PCG
from .spectrum import Spectrum

MOST_RATE = 0.4  # ρ, beyond which the best length of a step is too uncertain


def margin(size: float) -> float:
    """How far one step's contraction may exceed its typical value: five standard deviations."""
    return 1.15 + 4.5 / size**0.5


def length(spectrum: Spectrum) -> float:
    """The one that CG would choose, for a Gaussian sketch."""
    return (1 - spectrum.size * spectrum.share) ** 2


@dataclass(frozen=True)
class Parts:
    """Ĥ as a sum over disjoint samples of the rows."""

    half_grams: list[Array]  # of the scaled and whitened columns
    scales: Array
    whitening: Whitening
    distortion: float  # of the eigenvalues, by rounding

    @property
    def shares(self) -> Array:
        diagonals = np.array([half_gram.diagonal() for half_gram in self.half_grams])
        shares = ratio(diagonals, diagonals.sum(axis=0)).sum(axis=1)
        return shares / shares.sum()

    def deviations(self, vectors: Array) -> tuple[Array, Array]:
        """``Ĥv`` for each row v, and each part's departure from its share of that.

        The squares of the departures add up to the variance of ``Ĥv``.
        """
        scaled = self.whitening.coefficients(vectors / self.scales)
        whitened = (scaled @ half_gram + scaled @ half_gram.T for half_gram in self.half_grams)
        products = np.array([self.whitening.plain_gradients(part) for part in whitened])
        products /= self.scales
        total = products.sum(axis=0)
        shares = self.shares
        departures = products - shares[:, None, None] * total
        return total, departures / (1 - shares @ shares) ** 0.5

    def relative_error(self, preconditioner: Preconditioner, directions: Array) -> Array:
        """Of Ĥ along each whitened direction."""
        _, departures = self.deviations(preconditioner.unwhiten(directions))
        whitened = map(preconditioner.whiten, departures)
        variance = np.sum([row_dots(departure, departure) for departure in whitened], axis=0)
        return np.sqrt(ratio(variance, row_dots(directions, directions)))


def contraction(run: PCG, spectrum: Spectrum, parts: Parts) -> Array:
    """A bound on the error after the step, relative to the whitened gradient before it.

    The step errs by the spread of the spectrum, and by its misjudged length. The parts measure the
    first, and CG's own last coefficients measure both.
    """
    measured = parts.relative_error(run.preconditioner, run.direction)
    typical = np.maximum(measured, spectrum.rate) + parts.distortion
    spread = np.maximum(typical, run.contraction)
    misjudged = ratio(np.abs(run.step_length - length(spectrum)), run.step_length)
    return np.hypot(spread * margin(spectrum.size), misjudged)
