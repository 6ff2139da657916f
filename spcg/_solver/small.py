"""Small plain arrays, for which threads, a plan and a limit on BLAS would cost more than QR does.

One compiled call fits them. At any doubt of the rank or the entries, the general path takes over.
"""

from typing import Any

import numpy as np

from .. import _core
from .._types import EPS
from .arrays import is_float32_dtype
from .driver import REPEATED_ROWS
from .options import Options
from .paper import flop_model
from .paper.stopping import StoppingRule, in_units
from .qr.compressed import Compressed
from .qr.estimate import intercept_rounding
from .qr.rank import FLOAT32_ULPS, FLOAT64_ULPS, is_surely_full_rank, relative_cutoff
from .run import Fit, Run

# Beyond either, a second thread repays the general path.
_MOST_ENTRIES = 1 << 19
_MOST_FLOPS = 5e7

_LEAST_NORM = 1e-140  # and its inverse: the squares of such columns are in range


def solve_small(X: Any, y: Any, relative: float, is_centred: bool, intercept: bool) -> Any:
    """What an `Absorber` reads, β, the norms of the residuals and columns, and the condition.

    None unless the rank is clearly full at the cut-off ``relative``.
    """
    if not (type(X) is type(y) is np.ndarray and X.ndim == 2 and 0 < y.ndim < 3 and y.size):
        return None
    rows, columns = X.shape
    entries = X.size + y.size
    is_small = entries <= _MOST_ENTRIES and 2 * entries * columns <= _MOST_FLOPS
    if not (is_small and len(y) == rows > columns + intercept and columns):
        return None
    try:
        found = _core.fit_small(X, y, is_centred, intercept)
    except (ValueError, TypeError):  # the kernels read only aligned floats
        if X.dtype.kind not in "biuf" or y.dtype.kind not in "biuf":
            return None
        found = _core.fit_small(X.astype(float), y.astype(float), is_centred, intercept)
    fields, coef, residual_norms, norms, condition, (least, largest, of_targets) = found
    is_in_range = least > _LEAST_NORM and largest + of_targets < 1 / _LEAST_NORM
    is_even = least > EPS * rows * columns**0.5 * largest  # no column is tiny to NumPy
    is_clear = is_in_range and is_even and is_surely_full_rank(condition, columns, relative)
    return (fields, coef, residual_norms, norms, condition) if is_clear else None


def fit_small(X: Any, y: Any, options: Options, run: Run) -> Fit | None:
    """Without a ridge."""
    relative = relative_cutoff(options.rcond)
    found = solve_small(X, y, relative, is_centred=True, intercept=options.intercept)
    if found is None:
        return None
    fields, coef, residual_norms, norms, condition = found
    rows = Compressed.read(fields)
    rows.is_float32 = is_float32_dtype(X.dtype)
    n, d = X.shape
    slopes = coef.reshape(d, -1)
    intercept = of_intercept = np.zeros(len(residual_norms))
    if options.intercept:
        # The rank allows for the rounding of the means.
        offsets = float(np.abs(rows.shift / norms).max()) * n**0.5
        ulps = FLOAT32_ULPS if rows.is_float32 else FLOAT64_ULPS
        if not is_surely_full_rank(condition, d, relative + ulps * offsets):
            return None
        intercept = rows.target_means - rows.means @ slopes
        intercept += rows.target_shift - rows.shift @ slopes
        of_intercept = intercept_rounding(rows.shift, rows.target_shift, slopes) * n**0.5

    rank = d + options.intercept
    run.setup_flops += flop_model.qr(n, rank)
    rule = StoppingRule(0.0, n, d)
    sizes = np.sqrt(np.square(norms) @ np.square(slopes))
    distance = REPEATED_ROWS * rule.rounding(condition, sizes, residual_norms).expected
    with np.errstate(all="ignore"):
        error = in_units(distance + of_intercept, rule.unit(rank, residual_norms))
    return Fit(slopes, intercept, residual_norms, error, rank, rows, None)
