"""`lstsq`: NumPy's interface over `solve`."""

from typing import Any

import numpy as np

from ._arrays import as_array
from ._fit import fit_data, rows_of
from ._options import standing_in
from ._solver import DEFAULT_RCOND, compress, ratio, singular_values, solve_small
from ._tables.choice import adapt
from ._types import EPS, Array


def lstsq(a: Any, b: Any, rcond: float | None = None) -> tuple[Array, Array, np.int32, Array]:
    """Solve ``a @ x ≈ b`` at full accuracy, in the manner of `numpy.linalg.lstsq`.

    Parameters
    ----------
    a : array_like, shape (M, N)
        Anything that `solve` takes as ``X``.
    b : array_like, shape (M,) or (M, K)
    rcond : float, optional
        As in NumPy: singular values below it times the largest count as zero, and a value outside
        (0, 1) means machine precision.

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

    - Without an ``rcond``, the rank is that of `solve`, which does not depend on units. A column
      that NumPy would cut for its size is cut, unless it explains ``b`` beyond chance.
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
    if rcond is not None:
        rcond = _checked_rcond(rcond)
    if small := solve_small(a, b, DEFAULT_RCOND, is_centred=False, intercept=False):
        (triangle, *_), x, residual_norms, _, _ = small
        values = singular_values(triangle)
        if rcond is None or values[-1] > rcond * values[0]:
            found = x, residual_norms * residual_norms, len(x), values
            return _as_numpy_does(found, _is_float32(a.dtype) and _is_float32(b.dtype))

    left: Any = a if type(a) is np.ndarray else adapt("a", a)
    right: Any = b if type(b) is np.ndarray else adapt("b", b)
    _check_shapes(left.shape, right.shape)
    if _is_complex(left) or _is_complex(right):
        return np.linalg.lstsq(_for_lapack("a", a), _for_lapack("b", b), rcond=rcond)
    is_float32 = _is_float32(left.dtype) and _is_float32(right.dtype)
    if 0 in left.shape:
        return _as_numpy_does(_of_empty(left.shape, as_array("b", b)), is_float32)
    has_targets = right.shape[1:] != (0,)
    b = b if has_targets else np.zeros(right.shape[0])
    x, rss, rank, values, rows = _by_rank(a, b) if rcond is None else _truncated(a, b, rcond)
    x = x if has_targets else np.zeros((len(x), 0))
    residuals = np.atleast_1d(rss) if has_targets and rank == len(x) < rows else np.zeros(0)
    return _as_numpy_does((x, residuals, rank, values), is_float32)


def _checked_rcond(rcond: Any) -> float:
    value = as_array("rcond", rcond)
    if value.ndim or np.isnan(value):
        raise ValueError(f"rcond must be a number or None; got {rcond!r}")
    return float(value) if 0 < value < 1 else EPS / 2  # LAPACK's


def _is_complex(value: Any) -> bool:
    return value.dtype.kind == "c" if isinstance(value, np.ndarray) else value.is_complex


def _is_float32(dtype: Any) -> bool:
    return dtype.type is np.float32


def _by_rank(a: Any, b: Any) -> tuple[Array, Any, int, Array, int]:
    result = fit_data(*standing_in(a, b, tol=0.0, cov="exact"))
    return result.coef, result.rss, result.rank, result._singular_values, result.n_obs


def _truncated(a: Any, b: Any, rcond: float) -> tuple[Array, Any, int, Array, int]:
    """By the singular values of the triangle."""
    data, options, run = standing_in(a, b)
    with run.under_way():
        rows = rows_of(data, run)
        found = compress(rows, options._replace(keeps_triangle=True))
        qr = found.unshifted().with_means()
        values = singular_values(qr.triangle)[: found.rows]
        rank = int(np.count_nonzero(values > rcond * values[0]))
        if rank == qr.size:
            x = qr.solution.T
        else:
            left, own, right = np.linalg.svd(qr.triangle, full_matrices=False)
            x = right[:rank].T @ ratio(qr.projection @ left[:, :rank], own[:rank]).T
        x = x[np.argsort(found.order)]
        rss = qr.residual_norms**2
    return x[:, 0] if run.is_single_target else x, rss, rank, values, found.rows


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
