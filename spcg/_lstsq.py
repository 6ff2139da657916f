"""`lstsq`: NumPy's interface over `solve`."""

from typing import Any, NamedTuple

import numpy as np

from . import _checks
from ._fit import run
from ._fit.options import Caller, Options
from ._inputs import adapt, as_array
from ._qr.lapack import householder, inverse_norm, singular_values, solve_upper
from ._qr.preconditioner import Factored, from_factored
from ._qr.rank import DEFAULT_RCOND, Cutoff
from ._runtime import blas
from ._types import EPS, Array

# Within either, planning and reporting would take longer than QR of a copy does.
_SMALL_ELEMENTS = 1 << 18
_SMALL_FLOPS = 1e7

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
    left = adapt("a", a)
    right = adapt("b", b)
    shape = left.shape
    b_shape = right.shape
    if len(shape) != 2 or len(b_shape) not in (1, 2):
        raise np.linalg.LinAlgError(
            f"a must be 2-D and b 1-D or 2-D; their shapes are {shape} and {b_shape}"
        )
    if shape[0] != b_shape[0] and not np.isnan(shape[0] + b_shape[0]):  # Dask may not know yet
        raise np.linalg.LinAlgError(
            f"Incompatible dimensions: a has {shape[0]} rows, b {b_shape[0]}"
        )
    if rcond is not None and not 0 < _checks.real("rcond", rcond, -np.inf) < 1:
        rcond = EPS

    if 0 in shape:
        fit = _of_empty(shape, b)
    else:
        fit = _of_small(a, b, rcond or DEFAULT_RCOND) or _of_any(a, b, b_shape, rcond)
    dtype = np.float32 if left.is_float32 and right.is_float32 else np.float64
    has_residuals = fit.rank == shape[1] < fit.rows
    residuals = np.asarray(fit.rss if has_residuals else (), dtype)
    x = np.asarray(fit.x, dtype, order="C")
    return x, residuals, np.int32(fit.rank), np.asarray(fit.singular_values, dtype)


class _Fit(NamedTuple):
    x: Array
    rss: Array
    rank: int
    singular_values: Array
    rows: int


def _of_empty(shape: tuple[int, ...], b: Any) -> _Fit:
    m, n = shape
    b = as_array("b", b)
    rss = np.atleast_1d(np.square(b, dtype=np.float64).sum(axis=0))
    return _Fit(np.zeros((n, *b.shape[1:])), rss, rank=0, singular_values=np.empty(0), rows=m)


def _of_any(a: Any, b: Any, b_shape: tuple[int, ...], rcond: float | None) -> _Fit:
    has_targets = b_shape[1:] != (0,)
    options = Options(tol=0.0, rcond=rcond, cov="exact", rng=0)
    fit = run.fit(a, b if has_targets else np.zeros(b_shape[0]), options, caller=_CALLER)
    return _Fit(
        x=fit.coef if has_targets else np.zeros((len(fit.coef), 0)),
        rss=np.atleast_1d(fit.rss) if has_targets else np.zeros(0),
        rank=fit.rank,
        singular_values=fit._singular_values,
        rows=fit.n_obs,
    )


def _of_small(a: Any, b: Any, rcond: float) -> _Fit | None:
    """None leaves it to the general path, which also finds and names any fault."""
    if not (type(a) is type(b) is np.ndarray and a.dtype.kind in "biuf" and b.dtype.kind in "biuf"):
        return None
    m, n = a.shape
    elements = a.size + b.size
    flops = elements * (n + 16)
    if not b.size or (elements > _SMALL_ELEMENTS and flops > _SMALL_FLOPS):
        return None
    both = np.empty((m, elements // m), order="F")
    both[:, :n] = a
    both[:, n:] = b.reshape(m, -1)
    with blas.limited_if_small(flops):
        augmented = householder(both, n)
    squares = np.einsum("ij,ij->j", augmented, augmented)
    listed = squares.tolist()
    if not (min(listed[:n]) > 1e-280 and sum(listed) < 1e280):
        return None

    triangle = augmented[:n, :n]
    norms = np.sqrt(squares[:n])
    cutoff = Cutoff(rcond)
    if m >= n and cutoff.clears(inverse_norm(triangle / norms), triangle, norms):
        x = solve_upper(triangle, augmented[:n, n:])
        rss = augmented[-1, n:] ** 2  # unused if m == n
        rank = n
    else:
        with np.errstate(all="ignore"):
            deficient = from_factored(Factored.of(augmented, n), cutoff)
        x = deficient.solution.T
        rss = deficient.objective
        rank = deficient.rank
    return _Fit(x.reshape(n, *b.shape[1:]), rss, rank, singular_values(triangle), rows=m)
