"""How far standard errors from a sketched or folded Hessian may be off.

A variance is ``‖SAu‖²`` for some u. Its error is large if few rows or parts make up that sum.
"""

import numpy as np

from .._qr.lapack import ratio, row_dots, row_norms
from .._qr.preconditioner import Preconditioner
from .._runtime.threads import slices
from .._types import MIB, Array
from .blind_step import Parts
from .stopping import Spectrum

# Over a standard deviation, so that five times the claim covers thousands of coefficients.
_ALLOWANCE = 1.4


@np.errstate(all="ignore")
def of_parts(
    parts: Parts, spectrum: Spectrum, preconditioner: Preconditioner, shift: Array | None
) -> float:
    directions = _directions(preconditioner, shift)
    total, deviations = parts.deviations(directions)
    squares = row_dots(total, directions)
    spread = np.sum([row_dots(deviation, directions) ** 2 for deviation in deviations], axis=0) / 4
    return _typical_error(spectrum, squares, spread)


@np.errstate(all="ignore")
def of_sketch(
    sketch: Array, spectrum: Spectrum, preconditioner: Preconditioner, shift: Array | None
) -> float:
    directions = _directions(preconditioner, shift)
    squares = np.zeros(len(directions))
    spread = np.zeros(len(directions))
    for span in slices(len(sketch), MIB // (8 * len(directions))):
        terms = (sketch[span] @ directions.T) ** 2
        squares += terms.sum(axis=0)
        spread += (terms**2).sum(axis=0) * 2 / 3
    return _typical_error(spectrum, squares, spread)


def _directions(preconditioner: Preconditioner, shift: Array | None) -> Array:
    """The u of each coefficient, as rows."""
    whitener = preconditioner.whitener()
    rows = whitener.copy()
    if shift is not None:
        rows[0] -= shift @ whitener[1:]
    return ratio(rows, row_norms(rows)[:, None]) @ whitener.T


def _typical_error(spectrum: Spectrum, squares: Array, spread: Array) -> float:
    """Relative, and more than a Gaussian sketch's if the ``spread`` of the squares shows cause."""
    measured = ratio(np.sqrt(spread), 2 * squares).max()
    measured *= 1 + (measured / 0.15) ** 2  # heavy rows may also have cancelled, and left no trace
    gaussian = spectrum.rate / (2 * spectrum.size * max(1 - spectrum.rate**2, 0.01)) ** 0.5
    # Rows that cannot collide have none of the bias that was taken off.
    bias = spectrum.size * spectrum.share / 4
    return float(max(_ALLOWANCE * max(measured, gaussian), bias, (spectrum.excess**0.5 - 1) / 2))
