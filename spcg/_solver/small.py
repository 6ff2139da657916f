"""Small plain arrays, for which threads, a plan and a limit on BLAS would cost more than QR does.

One compiled call fits them. At any doubt of the rank or the entries, the general path takes over.
"""

import time
from typing import Any

import numpy as np

from .. import _core
from .._call import shaped
from .._flops import Flops
from .._options import Options
from .._plan import plan_of
from .._report import REPEATED_ROWS, per_freedom
from .._result import Result, Step
from .._stats.covariance import Covariance
from .._types import EPS
from .paper import flop_model, planner
from .paper.stopping import StoppingRule, in_units
from .qr.compressed import Compressed
from .qr.estimate import intercept_rounding
from .qr.preconditioner import Model
from .qr.rank import FLOAT32_ULPS, FLOAT64_ULPS, is_surely_full_rank, relative_cutoff

# Beyond either, a second thread repays the general path.
_MOST_ENTRIES = 1 << 19
_MOST_FLOPS = 5e7

_LEAST_NORM = 1e-140  # and its inverse: the squares of such columns are in range


def fit_small(X: Any, y: Any, relative: float, is_centred: bool, intercept: bool) -> Any:
    """The values of `_core.fit_small`, or None. ``relative`` is the cut-off of the rank."""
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
    condition, (least, largest, of_targets) = found[4:]
    is_in_range = least > _LEAST_NORM and largest + of_targets < 1 / _LEAST_NORM
    is_even = least > EPS * rows * columns**0.5 * largest  # no column is tiny to NumPy
    is_clear = is_in_range and is_even and is_surely_full_rank(condition, columns, relative)
    return found if is_clear else None


def solve_small(X: Any, y: Any, options: Options) -> Result | None:
    started = time.perf_counter()
    if not options.are_plain:
        return None
    intercept = options.fit_intercept
    relative = relative_cutoff(options.rcond)
    found = fit_small(X, y, relative, is_centred=True, intercept=intercept)
    if found is None:
        return None
    fields, coef, residual_norms, norms, condition, _ = found
    rows = Compressed.read(fields)
    n, d = X.shape
    is_float32 = X.dtype.kind == "f" and X.itemsize < 8
    slopes = coef.reshape(d, -1)
    intercepts = of_intercept = np.zeros(len(residual_norms))
    if intercept:
        # The rank allows for the rounding of the means.
        offsets = float(np.abs(rows.shift / norms).max()) * n**0.5
        ulps = FLOAT32_ULPS if is_float32 else FLOAT64_ULPS
        if not is_surely_full_rank(condition, d, relative + ulps * offsets):
            return None
        intercepts = rows.target_means[0] - rows.means[0] @ slopes
        intercepts += rows.target_shift - rows.shift @ slopes
        of_intercept = intercept_rounding(rows.shift, rows.target_shift, slopes) * n**0.5

    rank = d + intercept
    rule = StoppingRule(0.0, n, d)
    sizes = np.sqrt(np.square(norms) @ np.square(slopes))
    expected = rule.rounding(condition, sizes, residual_norms).expected
    with np.errstate(all="ignore"):
        error = in_units(REPEATED_ROWS * expected + of_intercept, rule.unit(rank, residual_norms))
    is_single = y.ndim == 1
    plan = plan_of(planner.fastest_exact(planner.Workload(n, rank)))
    history: tuple[Step, ...] = ()
    if plan.sketch:
        iterate = coef.copy()
        iterate.flags.writeable = False
        elapsed = time.perf_counter() - started
        history = (Step(2, 1, n, 0, elapsed, iterate, shaped(intercepts, is_single), error),)
    model = Model(intercept, 0.0, options.rcond, is_float32)
    sigma = residual_norms * per_freedom(n, rank) ** 0.5
    within = rows.within
    total_squares = np.square(within.projection).sum(axis=1) + np.square(within.residual_norms)
    return Result(
        coef=coef,
        intercept=shaped(intercepts, is_single),
        converged=True,
        error_estimate=error,
        rank=rank,
        rss=shaped(np.square(residual_norms), is_single),
        tss=shaped(total_squares, is_single),
        n_obs=n,
        n_iter=len(history),
        passes=1,
        n_sketches=len(history),
        flops=Flops(flop_model.qr(n, rank)),
        plan=plan,
        seed=options.draw_seed(),
        history=history,
        feature_names=None,
        target_names=None,
        cov_type="exact",
        _factors=Covariance.to_plain(rows, model, sigma),
    )
