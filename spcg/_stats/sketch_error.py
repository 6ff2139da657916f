"""How far standard errors from a sketched or folded Hessian may be off."""

import numpy as np

from .._linalg.preconditioner import Preconditioner, whitener
from .._linalg.triangle import ratio, row_dots
from .._method.iteration.spectrum import Spectrum
from .._runtime.threads import slices
from .._types import MIB, Array
from .covariance import unit_rows

# Over a standard deviation, so that five times the claim covers thousands of coefficients.
_ALLOWANCE = 1.4


@np.errstate(all="ignore")
def sketch_error(spectrum: Spectrum, factored: Preconditioner, shift: Array | None) -> float:
    """The typical relative error of a standard error, or more if the sketch shows cause.

    A variance is ``‖SAu‖²`` for some u. Its error is large if few rows or parts make up that sum.
    """
    whiten = whitener(factored.triangle, factored.basis)
    directions = unit_rows(whiten, shift)[1] @ whiten.T
    if spectrum.parts:
        total, deviations = spectrum.parts.deviations(directions)
        squares = row_dots(total, directions)
        spread = sum(row_dots(deviation, directions) ** 2 for deviation in deviations) / 4
    else:
        assert spectrum.sketch is not None
        squares, spread = np.zeros((2, len(directions)))
        for span in slices(len(spectrum.sketch), MIB // (8 * len(directions))):
            terms = (spectrum.sketch[span] @ directions.T) ** 2
            squares, spread = squares + terms.sum(axis=0), spread + (terms**2).sum(axis=0) * 2 / 3
    measured = ratio(np.sqrt(spread), 2 * squares).max()
    measured *= 1 + (measured / 0.15) ** 2  # heavy rows may also have cancelled, and left no trace
    gaussian = spectrum.rate / (2 * spectrum.size * max(1 - spectrum.rate**2, 0.01)) ** 0.5
    # Rows that cannot collide have none of the bias that was taken off.
    bias = spectrum.size * spectrum.share / 4
    return float(max(_ALLOWANCE * max(measured, gaussian), bias, (spectrum.excess**0.5 - 1) / 2))
