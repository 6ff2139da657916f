"""Whether columns that may be only rounding explain y beyond chance."""

import numpy as np
import scipy.linalg

from ..._types import Array
from .householder import QR
from .lapack import ratio, right_inverse, row_norms

_CHANCE = 1e-6  # that noise passes a test, and so gets a huge coefficient


def explaining(qr: QR, freedom: int, rounding: Array, least_norms: Array) -> Array:
    """Marks them, by backward elimination. The ``qr`` is of what other columns leave of them.

    ``freedom`` is that of the fit without them, and ``rounding`` that of each target. A column of
    which less than its least norm is left counts as dependent.
    """
    is_kept = np.zeros(qr.size, bool)
    if not (qr.size and len(qr.projection)):
        return is_kept
    pivoted, order = scipy.linalg.qr(ratio(qr.triangle, least_norms), mode="r", pivoting=True)
    places = np.sort(order[: np.count_nonzero(np.abs(pivoted.diagonal()) > 1)])
    freedom -= len(places)
    if freedom <= 0:
        return is_kept
    is_kept[places] = True
    qr = qr.in_columns(places)
    sigma = np.maximum(qr.residual_norms / freedom**0.5, rounding)
    targets = ratio(qr.projection.T, sigma)
    influences = right_inverse(qr.triangle / qr.column_norms)
    chance = _CHANCE / len(sigma)
    lost = np.zeros(len(sigma))  # of the squares, to the columns dropped so far
    for dropped in range(1, qr.size + 1):
        units = influences / row_norms(influences)[:, None]
        t = units @ targets
        weakest = np.abs(t).max(axis=1).argmin()
        lost += t[weakest] ** 2
        alone = _tail(np.abs(t[weakest]).max(), 1, freedom) * qr.size
        together = _tail(lost.max() ** 0.5, dropped, freedom)
        if min(alone, together) < chance:
            break
        is_kept[places[weakest]] = False
        places = np.delete(places, weakest)
        influences = np.delete(influences, weakest, axis=0)
        influences -= np.outer(influences @ units[weakest], units[weakest])
    return is_kept


def _tail(distance: float, count: int, freedom: int) -> float:
    """The p-value of the F test."""
    from scipy import special  # slow to import

    return special.fdtrc(count, freedom, distance**2 / count)
