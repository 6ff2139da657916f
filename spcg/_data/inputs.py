"""Turns what users pass as X, y and weights into checked rows, without copying a dense X."""

import mmap
import numbers
import sys
from collections.abc import Hashable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from .._runtime.threads import Workers
from .._types import Array
from . import Csr, LocalRows, Rows, Storage
from . import frames as _frames
from .block import readable

_KINDS = {"c": "complex", "U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations"}


class Data(NamedTuple):
    rows: Rows
    single_target: bool  # y is 1-D
    feature_names: tuple[Hashable, ...] | None
    target_names: tuple[Hashable, ...] | None


def load(X: Any, y: Any, weights: Any, workers: Workers) -> Data:
    x, target = as_matrix("X", X), as_source("y", y)
    w = None if weights is None else as_source("weights", weights)
    if is_dask(x):
        from .cluster import with_known_length

        x, target, w = (with_known_length(a) if is_dask(a) else a for a in (x, target, w))
    else:
        target, w = (np.asarray(a) if is_dask(a) else a for a in (target, w))
    if 0 in x.shape:
        raise ValueError(f"X is empty: its shape is {x.shape}")
    _check_rows("y", target, x.shape[0], dimensions=(1, 2))
    _frames.check_same_index("y", y, X)
    if w is not None:
        _check_rows("weights", w, x.shape[0], dimensions=(1,))
        _frames.check_same_index("weights", weights, X)

    if is_dask(x):
        from .cluster import DaskRows

        rows: Rows = DaskRows(x, target, w)
    else:
        if isinstance(target, _frames.Columns):
            target = target[:]
        rows = LocalRows(x, target, w, workers, storage_of(x))
    return Data(rows, len(target.shape) == 1, names_of(X), names_of(y))


def _check_rows(name: str, source: Any, n: int, dimensions: tuple[int, ...]) -> None:
    if isinstance(source, Csr):
        raise TypeError(f"{name} is sparse, but must be dense; use {name}.toarray()")
    if len(source.shape) not in dimensions:
        allowed = " or ".join(f"{count}-D" for count in dimensions)
        raise ValueError(f"{name} must be {allowed}; its shape is {source.shape}")
    if source.shape[0] != n:
        raise ValueError(f"{name} has {source.shape[0]} rows, but X has {n}")
    if 0 in source.shape:
        raise ValueError(f"{name} is empty: its shape is {source.shape}")


def as_matrix(name: str, value: Any) -> Any:
    return check_matrix(name, as_source(name, value))


def check_matrix(name: str, source: Any) -> Any:
    if len(source.shape) != 2:
        hint = f". For a single feature use {name}[:, None]" if len(source.shape) == 1 else ""
        raise ValueError(f"{name} must be 2-D; its shape is {source.shape}{hint}")
    return source


def as_source(name: str, value: Any) -> Any:
    """An ndarray, a `Csr`, a Dask array, or an object that slices by rows; all of real numbers."""
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        return value
    if _frames.is_frame(value):
        return _frames.frame_to_matrix(name, value)
    if _frames.is_series(value):
        return _frames.series_to_vector(name, value)
    if is_sparse(value):
        return _as_csr(name, value)
    if hasattr(value, "to_dask_array"):
        dtypes = value.dtypes.items() if value.ndim == 2 else [(value.name, value.dtype)]
        for label, dtype in dtypes:
            _check_dtype(f"{name} column {label!r}", dtype)
        return value.astype(np.float64).to_dask_array(lengths=True)
    if is_dask(value) or _is_sliceable(value):
        _check_dtype(name, value.dtype)
        return value
    return as_array(name, value)


def as_array(name: str, value: Any) -> Array:
    """An in-memory ndarray of real numbers."""
    if np.ma.is_masked(value):
        first = np.unravel_index(np.ma.getmaskarray(value).argmax(), value.shape)
        where = ", column ".join(str(index) for index in first)
        raise ValueError(f"{name} has masked entries, the first at row {where}; drop or fill them")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype == object:
        for entry in array.flat:
            if not isinstance(entry, numbers.Real | Decimal | np.bool_):
                kind = "text" if isinstance(entry, str | bytes) else type(entry).__name__
                raise TypeError(f"{name} must hold real numbers, not {kind}: found {entry!r:.60}")
        return array.astype(np.float64)
    _check_dtype(name, array.dtype)
    return array


def _check_dtype(name: str, dtype: Any) -> None:
    if dtype.kind not in "biuf":
        found = _KINDS.get(dtype.kind, "non-numeric values")
        raise TypeError(f"{name} must hold real numbers, not {found} (dtype {dtype})")


def _as_csr(name: str, matrix: Any) -> Csr:
    _check_dtype(name, matrix.dtype)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be 2-D if it is sparse; its shape is {matrix.shape}")
    if matrix.format == "coo" and matrix.dtype != np.float64:
        # Conversion sums the duplicates, which must not overflow or round.
        matrix = type(matrix)((readable(matrix.data), (matrix.row, matrix.col)), matrix.shape)
    csr = matrix.tocsr()
    if len(csr.indptr) != csr.shape[0] + 1:
        raise ValueError(f"{name} is a corrupt sparse matrix: indptr has the wrong length")
    index = np.int32 if csr.indices.dtype == csr.indptr.dtype == np.int32 else np.int64
    return Csr(
        np.ascontiguousarray(readable(csr.data)),
        np.require(csr.indices, index, ["C", "A"]),
        np.require(csr.indptr, index, ["C", "A"]),
        csr.shape[1],
    )


def names_of(value: Any) -> tuple[Hashable, ...] | None:
    if type(value) is np.ndarray:
        return None
    if hasattr(value, "to_dask_array") and value.ndim == 2:
        return tuple(value.columns)
    return _frames.column_names(value)


def is_sparse(value: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def is_dask(value: Any) -> bool:
    return hasattr(value, "__dask_graph__") and hasattr(value, "rechunk")


def _is_sliceable(value: Any) -> bool:
    """Like an HDF5 or Zarr array: has a shape and a dtype, but is not in memory."""
    return (
        not isinstance(value, np.ndarray | np.generic)
        and isinstance(getattr(value, "dtype", None), np.dtype)
        and hasattr(value, "shape")
        and hasattr(value, "__getitem__")
    )


def storage_of(source: Any) -> Storage:
    if isinstance(source, Csr | _frames.Columns):
        return "memory"
    if not isinstance(source, np.ndarray):
        return "disk"
    owner: Any = source
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return "disk" if isinstance(owner, mmap.mmap) else "memory"
