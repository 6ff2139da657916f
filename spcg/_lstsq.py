"""`lstsq`: NumPy's interface over `solve`."""

from typing import Any

import numpy as np

from . import _checks
from ._fit import fit
from ._inputs import adapt, as_array
from ._options import Caller, Options
from ._qr.lapack import singular_values
from ._qr.rank import relative_cutoff
from ._small import fit_small
from ._types import EPS, Array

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
    - float16 and long double are accepted.
    - Complex input goes to LAPACK as a copy, and so has NumPy's speed and its ``rcond``.
    - NaN or infinity, in ``b`` too, is a ValueError. Its message calls ``a`` X and ``b`` y.
    - The results are plain arrays, also for `numpy.matrix` input.

    Calls repeat exactly. Rows are matched by position, whatever their labels.

    Examples
    --------
    >>> x, residuals, rank, s = spcg.lstsq([[0, 1], [1, 1], [2, 1]], [1, 3, 5])
    >>> x.round(12), int(rank)
    (array([2., 1.]), 2)
    """
    if rcond is not None and not 0 < _checks.real("rcond", rcond, -np.inf) < 1:
        rcond = EPS
    if small := fit_small(a, b, relative_cutoff(rcond), False, False):
        fields, x, residual_norms = small[:3]
        found = x, residual_norms * residual_norms, len(x), singular_values(fields[0])
        return _as_numpy_does(found, a.dtype.type is b.dtype.type is np.float32)

    left = adapt("a", a)
    right = adapt("b", b)
    _check_shapes(left.shape, right.shape)
    if left.is_complex or right.is_complex:
        return np.linalg.lstsq(_for_lapack("a", a), _for_lapack("b", b), rcond=rcond)
    is_float32 = left.is_float32 and right.is_float32
    if 0 in left.shape:
        return _as_numpy_does(_of_empty(left.shape, as_array("b", b)), is_float32)
    has_targets = right.shape[1:] != (0,)
    options = Options(tol=0.0, rcond=rcond, cov="exact", rng=0)
    result = fit(a, b if has_targets else np.zeros(right.shape[0]), options, caller=_CALLER)
    x = result.coef if has_targets else np.zeros((len(result.coef), 0))
    has_residuals = has_targets and result.rank == len(x) < result.n_obs
    residuals = np.atleast_1d(result.rss) if has_residuals else np.zeros(0)
    return _as_numpy_does((x, residuals, result.rank, result._singular_values), is_float32)


def _check_shapes(of_a: tuple[Any, ...], of_b: tuple[Any, ...]) -> None:
    if len(of_a) != 2 or len(of_b) not in (1, 2):
        raise np.linalg.LinAlgError(
            f"a must be 2-D and b 1-D or 2-D; their shapes are {of_a} and {of_b}"
        )
    if of_a[0] != of_b[0] and not np.isnan(of_a[0] + of_b[0]):  # Dask may not know yet
        raise np.linalg.LinAlgError(f"Incompatible dimensions: a has {of_a[0]} rows, b {of_b[0]}")


def _for_lapack(name: str, value: Any) -> Array:
    """In a dtype that it has, and finite, as it may never return from NaN."""
    array = np.asarray(value)
    if array.dtype.kind != "c":
        if not array.ndim:
            raise TypeError(f"{name} is a {type(value).__name__}, but complex input must be dense")
        array = as_array(name, value)
    if array.dtype.char not in "fdFD":
        array = array.astype(complex if array.dtype.kind == "c" else float)
    if np.ma.is_masked(value) or not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN, infinity or a masked entry")
    return array


def _of_empty(shape: tuple[int, ...], b: Array) -> tuple[Array, Array, int, Array]:
    rows, columns = shape
    squares = np.atleast_1d(np.square(b, dtype=np.float64).sum(axis=0))
    return np.zeros((columns, *b.shape[1:])), squares if rows else np.zeros(0), 0, np.zeros(0)


def _as_numpy_does(
    found: tuple[Array, Array, int, Array], is_float32: bool
) -> tuple[Array, Array, np.int32, Array]:
    x, residuals, rank, values = found
    if is_float32:
        x, residuals, values = (array.astype(np.float32) for array in (x, residuals, values))
    return x, residuals, np.int32(rank), values
