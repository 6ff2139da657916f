"""A last step that is taken without reading X, if the folded Hessian can vouch for it.

Ĥ is kept as a sum of parts from different rows. Their disagreement along the step shows how far Ĥ
is from H there, and so bounds the error that the step leaves.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._types import EPS, Array
from ..qr.lapack import column_norms, ratio, row_dots
from ..qr.preconditioner import Preconditioner
from .pcg import PCG
from .stopping import Accuracy, Spectrum

Hessian: TypeAlias = Any  # of some rows: their `QR`, or their `Gram` matrix

MOST_RATE = 0.4  # ρ, beyond which the best length of a step is too uncertain


def margin(size: float) -> float:
    """How far one step's contraction may exceed its typical value: five standard deviations."""
    return 1.15 + 4.5 / size**0.5


def length(spectrum: Spectrum) -> float:
    """The one that CG would choose, for a Gaussian sketch."""
    return (1 - spectrum.size * spectrum.share) ** 2


class Parts(NamedTuple):
    """Ĥ as a sum over disjoint samples of the rows."""

    terms: list[Hessian]
    shares: Array

    @classmethod
    def of(cls, terms: list[Hessian]) -> "Parts":
        norms = np.array([term.column_norms for term in terms])
        shares = (ratio(norms, column_norms(norms)) ** 2).sum(axis=1)
        shares = shares if shares.any() else shares + 1  # X is zero
        return cls(terms, shares / shares.sum())

    def relative_error(self, preconditioner: Preconditioner, directions: Array) -> Array:
        """Of Ĥ along each whitened direction, from each part's departure from its share."""
        vectors = preconditioner.unwhiten(directions)
        products = np.array([term.hessian_times(vectors) for term in self.terms])
        departures = products - self.shares[:, None, None] * products.sum(axis=0)
        departures /= (1 - self.shares @ self.shares) ** 0.5
        whitened = map(preconditioner.whiten, departures)
        variance = np.sum([row_dots(departure, departure) for departure in whitened], axis=0)
        return np.sqrt(ratio(variance, row_dots(directions, directions)))


def error_after(pcg: PCG, accuracy: Accuracy, spectrum: Spectrum, parts: Parts) -> Array | None:
    """A bound on the error that the step would leave. None unless that is within ``tol``.

    The step errs by the spread of the spectrum, and by its misjudged length. The parts measure the
    first, and CG's own last coefficients measure both.
    """
    is_gaussian_like = spectrum.rate <= MOST_RATE and spectrum.excess <= 1
    gradient = np.sqrt(pcg.gradient_squared)
    # The bound costs d² operations, and is never below this.
    may_suffice = accuracy.is_within_tol(gradient * spectrum.rate) & accuracy.is_rss_reliable
    if not (is_gaussian_like and may_suffice.all()):
        return None
    measured = parts.relative_error(pcg.preconditioner, pcg.direction)
    distortion = EPS * pcg.preconditioner.condition  # of the eigenvalues, by rounding
    typical = np.maximum(measured, spectrum.rate) + distortion
    spread = np.maximum(typical, pcg.contraction)
    misjudged = ratio(np.abs(pcg.step_length - length(spectrum)), pcg.step_length)
    bound = gradient * np.hypot(spread * margin(spectrum.size), misjudged)
    return bound if accuracy.is_within_tol(bound).all() else None
