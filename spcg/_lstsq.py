"""`lstsq`: NumPy's interface over `solve`."""

from typing import Any

import numpy as np

from . import _checks, _driver
from ._data import inputs as _inputs
from ._method import algorithm as _algorithm
from ._types import EPS, Array


def lstsq(a: Any, b: Any, rcond: float | None = None) -> tuple[Array, Array, np.int32, None]:
    """Solve ``a @ x ≈ b`` at full accuracy, in the manner of `numpy.linalg.lstsq`.

    Parameters
    ----------
    a : array_like, shape (M, N)
        Anything that `solve` takes as ``X``.
    b : array_like, shape (M,) or (M, K)
    rcond : float, optional
        The relative cut-off for singular values. As in NumPy, a value outside (0, 1) means
        machine precision.

    Returns
    -------
    x : ndarray, shape (N,) or (N, K)
        The solution of minimum norm; float32 if ``a`` and ``b`` both are, and else float64.
    residuals : ndarray, shape (1,), (K,) or (0,)
        The sums of squared residuals. Empty if the rank is below N, or M ≤ N.
    rank : int
    s : None

    Notes
    -----
    The differences from NumPy:

    - ``s`` is None, since a sketch gives singular values only roughly.
    - ``rcond`` applies after the columns are scaled to unit norm, and its default is 1e-13
      rather than ``eps·max(M, N)``. Badly scaled columns are therefore kept.
    - Complex input is a TypeError; float16 and long double are accepted.
    - NaN or infinity, in ``b`` too, is a ValueError. Its message calls ``a`` X and ``b`` y.
    - The results are plain arrays, also for `numpy.matrix` input.

    The sketch has a fixed seed, so that calls repeat exactly.

    Examples
    --------
    >>> x, residuals, rank, s = spcg.lstsq([[0, 1], [1, 1], [2, 1]], [1, 3, 5])
    >>> x.round(12), int(rank)
    (array([2., 1.]), 2)
    """
    left, right = _inputs.as_source("a", a), _inputs.as_source("b", b)
    if len(left.shape) != 2 or len(right.shape) not in (1, 2):
        raise np.linalg.LinAlgError(
            f"a must be 2-D and b 1-D or 2-D; their shapes are {left.shape} and {right.shape}"
        )
    (m, n), targets = left.shape, tuple(right.shape[1:])
    if m != right.shape[0] and not np.isnan(m + right.shape[0]):  # Dask may not know yet
        raise np.linalg.LinAlgError(f"Incompatible dimensions: a has {m} rows, b {right.shape[0]}")
    if rcond is not None and not 0 < _checks.real("rcond", rcond, -np.inf) < 1:
        rcond = EPS
    single = all(source.dtype.type is np.float32 for source in (left, right))

    x, rss, rank = np.zeros((n, *targets)), np.zeros(targets or 1), 0
    if m and not n:
        rss += np.square(_inputs.as_array("b", b), dtype=np.float64).sum(axis=0)
    elif m:
        options = _driver.Options(tol=0.0, rcond=rcond, rng=0)
        y = np.zeros(m) if targets == (0,) else b
        fit = _driver.fit(_algorithm.spcg, a, y, options, warn_of_rank=False)
        m, rank = fit.n_obs, fit.rank
        if targets != (0,):
            x, rss = fit.coef, np.atleast_1d(fit.rss)
    dtype = np.float32 if single else np.float64
    residuals = rss if rank == n and m > n else np.empty(0)
    return x.astype(dtype), residuals.astype(dtype), np.int32(rank), None
