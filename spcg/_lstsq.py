"""`lstsq`: NumPy's interface over `solve`."""

from contextlib import nullcontext
from typing import Any

import numpy as np

from . import _checks
from ._fit import run
from ._fit.options import Caller, Options
from ._inputs import adapt, as_array
from ._linalg.preconditioner import Factored, from_factored
from ._linalg.rank import DEFAULT_RCOND, Cutoff
from ._linalg.triangle import householder, inverse_norm, singular_values, solve_upper
from ._runtime import blas
from ._types import EPS, Array

# Within either, planning and reporting would take longer than QR of a copy does.
_SMALL, _SMALL_WORK = 1 << 18, 1e7
# OpenBLAS's threads meet at each column, and a busy CPU stalls them every time. For less work
# than this, limiting them would take as long as the QR.
_SERIAL_WORK = 6e5

_CALLER = Caller(as_arrays=True)


def lstsq(a: Any, b: Any, rcond: float | None = None) -> tuple[Array, Array, np.int32, Array]:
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
    s : ndarray, shape (min(M, N),)
        The singular values of ``a``.

    Notes
    -----
    The differences from NumPy:

    - ``rcond`` applies after the columns are scaled to unit norm, and its default is 1e-13
      rather than ``eps·max(M, N)``. Badly scaled columns are therefore kept.
    - Complex input is a TypeError; float16 and long double are accepted.
    - NaN or infinity, in ``b`` too, is a ValueError. Its message calls ``a`` X and ``b`` y.
    - The results are plain arrays, also for `numpy.matrix` input.

    Calls repeat exactly. Rows are matched by position, whatever their labels.

    Examples
    --------
    >>> x, residuals, rank, s = spcg.lstsq([[0, 1], [1, 1], [2, 1]], [1, 3, 5])
    >>> x.round(12), int(rank)
    (array([2., 1.]), 2)
    """
    left, right = adapt("a", a), adapt("b", b)
    shape, b_shape = left.shape, right.shape
    if len(shape) != 2 or len(b_shape) not in (1, 2):
        raise np.linalg.LinAlgError(
            f"a must be 2-D and b 1-D or 2-D; their shapes are {shape} and {b_shape}"
        )
    (m, n), targets = shape, b_shape[1:]
    if m != b_shape[0] and not np.isnan(m + b_shape[0]):  # Dask may not know yet
        raise np.linalg.LinAlgError(f"Incompatible dimensions: a has {m} rows, b {b_shape[0]}")
    if rcond is not None and not 0 < _checks.real("rcond", rcond, -np.inf) < 1:
        rcond = EPS

    if not (m and n):
        x, rss, rank, s = np.zeros((n, *targets)), np.zeros(targets or 1), 0, np.empty(0)
        rss += np.square(as_array("b", b), dtype=np.float64).sum(axis=0)
    elif found := _small(a, b, DEFAULT_RCOND if rcond is None else rcond):
        x, rss, rank, s = found
    else:
        options = Options(tol=0.0, rcond=rcond, cov="exact", rng=0)
        fit = run.fit(a, np.zeros(m) if targets == (0,) else b, options, caller=_CALLER)
        x, rss, rank, m = fit.coef, np.atleast_1d(fit.rss), fit.rank, fit.n_obs
        s = fit._singular_values
        if targets == (0,):
            x, rss = np.zeros((n, 0)), np.zeros(0)
    dtype = np.float32 if left.is_float32 and right.is_float32 else np.float64
    residuals = rss if rank == n and m > n else np.empty(0)
    solution = np.asarray(x, dtype, order="C")
    return solution, np.asarray(residuals, dtype), np.int32(rank), np.asarray(s, dtype)


def _small(a: Any, b: Any, rcond: float) -> tuple[Array, Array, int, Array] | None:
    """None leaves it to the general path, which also finds and names any fault."""
    if not (type(a) is type(b) is np.ndarray and a.dtype.kind in "biuf" and b.dtype.kind in "biuf"):
        return None
    (m, n), size = a.shape, a.size + b.size
    work = size * (n + 16)
    if not b.size or (size > _SMALL and work > _SMALL_WORK):
        return None
    both = np.empty((m, size // m), order="F")
    both[:, :n], both[:, n:] = a, b.reshape(m, -1)
    with blas.limited(1) if work > _SERIAL_WORK else nullcontext():
        augmented = householder(both, n)
    squares = np.einsum("ij,ij->j", augmented, augmented)
    listed = squares.tolist()
    if not (min(listed[:n]) > 1e-280 and sum(listed) < 1e280):
        return None
    triangle, norms = augmented[:n, :n], np.sqrt(squares[:n])
    s = singular_values(triangle)
    if m >= n and Cutoff(rcond).clears(inverse_norm(triangle / norms), triangle, norms):
        x, rest = solve_upper(triangle, augmented[:n, n:]), augmented[-1, n:]
        # NumPy gives no residuals if m == n.
        return x.reshape(n, *b.shape[1:]), rest * rest, n, s
    with np.errstate(all="ignore"):
        deficient = from_factored(Factored.of(augmented, n), Cutoff(rcond))
    return deficient.solution.T.reshape(n, *b.shape[1:]), deficient.objective, deficient.rank, s
