"""The threaded C kernels, for use on their own."""

import hashlib
import math
from typing import Any, cast

import numpy as np

from . import _checks
from ._arrays import as_array
from ._core import fwht_at_once
from ._machine import physical_memory, worker_count
from ._solver import (
    Block,
    Centring,
    LocalRows,
    SparseSign,
    Workers,
    add_each,
    as_columns,
    kernels_can_read,
    transform_in_place,
)
from ._tables.choice import adapt
from ._tables.load import local_matrix
from ._types import MIB, Array, SeedLike

__all__ = ["countsketch", "fwht", "normal_matvec"]

_SMALL_BYTES = 4 * MIB  # up to which one call on this thread is faster than any sharing out


def _is_small(array: Any) -> bool:
    is_plain = type(array) is np.ndarray and kernels_can_read(array)
    return is_plain and array.ndim in (1, 2) and 0 < array.nbytes <= _SMALL_BYTES


def _are_workers(workers: Any) -> bool:
    """Raises if not."""
    return workers is None or worker_count(workers) > 0


def fwht(a: Any, axis: int = 0, *, out: Array | None = None, workers: int | None = None) -> Array:
    """The orthonormal Walsh–Hadamard transform along ``axis``, in Sylvester order.

    Parameters
    ----------
    a : array_like
        Its length along ``axis`` must be a power of two.
    axis : int
    out : ndarray, optional
        Of the result's shape and dtype: float32 for float32 input, and otherwise float64.
        ``out=a`` works in place, with no copy if ``a`` is contiguous in either order.
    workers : int, optional
        Threads, as in `spcg.solve`.

    Examples
    --------
    >>> spcg.kernels.fwht([1, 1, 1, -1])
    array([ 1.,  1.,  1., -1.])
    """
    if out is a and _are_workers(workers) and fwht_at_once(a, axis, _SMALL_BYTES):
        return cast(Array, a)
    if out is None and _are_workers(workers) and _is_small(a):
        work = a.copy("K")
        if fwht_at_once(work, axis, _SMALL_BYTES):
            return work
    array = as_array("a", a)
    if not -array.ndim <= _checks.integer("axis", axis, -64) < array.ndim:
        raise np.exceptions.AxisError(axis, array.ndim)
    axis %= array.ndim
    length = array.shape[axis]
    if length < 1 or length & (length - 1):
        raise ValueError(f"a has length {length} along axis {axis}, which is not a power of two")
    dtype = np.dtype(np.float32 if array.dtype.type is np.float32 else np.float64)
    threads = Workers.of(workers)
    if out is not None:
        _check_out(out, array.shape, dtype)

    if out is not None and out.flags.aligned and (out.flags.c_contiguous or out.flags.f_contiguous):
        work = np.asarray(out)
        if out is not a:
            work[...] = array
    else:
        work = np.array(array, dtype, order="F" if np.isfortran(array) else "C")
    if work.size:
        inner = work.shape[axis + 1 :] if work.flags.c_contiguous else work.shape[:axis]
        transform_in_place(work.ravel(order="K"), length, math.prod(inner), threads)
    if out is not None and not np.may_share_memory(out, work):
        out[...] = work
    return work if out is None else out


def _check_out(out: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if not isinstance(out, np.ndarray) or out.dtype != dtype:
        raise TypeError(f"out must be a {dtype} array; got {getattr(out, 'dtype', type(out))}")
    if out.shape != shape:
        raise ValueError(f"out must have the shape of a, {shape}; got {out.shape}")
    if not out.flags.writeable:
        raise ValueError("out is read-only")


def countsketch(
    X: Any, m: int, *, nonzeros: int = 1, rng: SeedLike = None, workers: int | None = None
) -> Array:
    """``S @ X`` for a random ``m × N`` operator with ``nonzeros`` entries in each column.

    The entries are ``±1/√nonzeros``. S depends only on ``rng``, ``m`` and ``nonzeros``, so the
    same seed sketches ``y`` to match. Every bucket gets nearly the same number of rows, and two
    rows share a given bucket of theirs with probability at most ``nonzeros/m``.

    Parameters
    ----------
    X : array_like or sparse matrix, shape (N, d) or (N,)
    m : int
    nonzeros : int
        1 is CountSketch, and more is the sparse sign operator.
    rng, workers
        As in `spcg.solve`.

    Returns
    -------
    ndarray of float64, shape (m, d) or (m,)

    Examples
    --------
    >>> S = spcg.kernels.countsketch(np.eye(6), 3, rng=0)
    >>> np.abs(S).sum(axis=0)
    array([1., 1., 1., 1., 1., 1.])
    """
    m = _checks.integer("m", m, 1)
    if _checks.integer("nonzeros", nonzeros, 1) > m:
        raise ValueError(f"nonzeros must be at most m={m}; got {nonzeros}")
    seed = hex(_checks.seed_from(rng)).encode()
    key = int.from_bytes(hashlib.blake2b(seed, digest_size=8).digest())
    if _is_small(X) and m <= len(X) and _are_workers(workers):
        block = Block.of(as_columns(X))
        sketch = np.empty((m, block.x.shape[1]), order="C" if block.has_long_rows else "F")
        block.bind().sketch(key, nonzeros, sketch, 0, 1, True)
        return sketch[:, 0] if X.ndim == 1 else sketch
    source = local_matrix("X", X)
    if 8 * m * source.shape[1] > min(physical_memory(), 1 << 48):
        raise ValueError(f"m={m} is too large: the sketch would not fit in memory")
    rows = LocalRows(source, None, None, Workers.of(workers))
    sketch = rows.sketch(SparseSign(key, m, nonzeros), Centring.identity(0))
    return sketch[:, 0] if adapt("X", X).ndim == 1 else sketch


def normal_matvec(
    X: Any, v: Any, y: Any = None, *, workers: int | None = None
) -> tuple[Array, float | Array]:
    """The fused product of PCG, in one read of ``X``, summed in float64.

    Parameters
    ----------
    X : array_like or sparse matrix, shape (N, d)
    v : array_like, shape (d,) or (d, k)
    y : array_like, shape (N,) or (N, k), optional
    workers : int, optional
        Threads, as in `spcg.solve`.

    Returns
    -------
    product : ndarray, in the shape of ``v``
        ``Xᵀt``, where ``t = Xv``, or ``t = y - Xv`` if ``y`` is given.
    squared_norm : float, or ndarray of shape (k,)
        ``‖t‖²``.

    Examples
    --------
    >>> spcg.kernels.normal_matvec([[1, 0], [1, 2]], [1, 1])
    (array([4., 6.]), 10.0)
    """
    is_small = _is_small(X) and (y is None or _is_small(y)) and _are_workers(workers)
    x: Any = as_columns(X) if is_small else local_matrix("X", X)
    vectors = v if _is_small(v) else as_array("v", v)
    n, d = x.shape
    if vectors.ndim not in (1, 2) or len(vectors) != d or not vectors.size:
        raise ValueError(f"v must have shape ({d},) or ({d}, k), to match X; got {vectors.shape}")
    if y is not None:
        y = y if is_small else as_array("y", y)
        if y.shape != (n, *vectors.shape[1:]):
            raise ValueError(f"y must have shape {(n, *vectors.shape[1:])}; got {y.shape}")
    # The kernel takes t = y - Xv, with zero for a missing y.
    as_rows = np.array(as_columns(vectors).T, float, order="C")
    as_rows = -as_rows if y is None else as_rows

    def of_block(block: Block) -> tuple[Array, Array]:
        return block.product(None, as_rows, y is not None)

    if is_small:
        product, squares = of_block(Block.of(x) if y is None else Block(x, as_columns(y)))
    else:
        rows = LocalRows(x, None if y is None else local_matrix("y", y), None, Workers.of(workers))
        with np.errstate(all="ignore"):
            product, squares = rows.reduce(of_block, add_each)
    return (product[0], float(squares[0])) if vectors.ndim == 1 else (product.T, squares)
