"""Arrays as users pass them, checked: NumPy's, SciPy's sparse ones, and those on disk."""

import numbers
import os
import sys
import threading
from contextlib import AbstractContextManager, nullcontext
from decimal import Decimal
from typing import Any

import numpy as np

from ._solver import Csr, Dense, Disk, Matrix, is_on_disk, readable
from ._types import Array

_KINDS = {"c": "complex", "U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations"}

_THREAD_SAFE = "h5py", "zarr"
_locks: dict[int, threading.RLock] = {}  # by process, as a fork may find one held


class _Foreign:
    """Another library's array, whose slices become NumPy's, with any masks.

    One lock serves all of them, as netCDF and HDF5 share their state between files.
    """

    def __init__(self, array: Any) -> None:
        self._array = array
        self._is_thread_safe = type(array).__module__.partition(".")[0] in _THREAD_SAFE
        with self._alone():
            self.shape = tuple(map(int, array.shape))
            self.dtype = array.dtype
            self.chunks = getattr(array, "chunks", None)

    def __getitem__(self, span: slice) -> Array:
        with self._alone():
            rows = self._array[span]
            return rows if np.ma.isMaskedArray(rows) else np.asarray(rows)

    def _alone(self) -> AbstractContextManager[Any]:
        lock = _locks.setdefault(os.getpid(), threading.RLock())
        return nullcontext() if self._is_thread_safe else lock


def opened(argument: str, value: Any) -> Any:
    """Something whose slices are NumPy's arrays. It stays on disk if it is there."""
    if not is_on_disk(value):
        return with_masks(argument, value)
    return value if isinstance(value, np.ndarray) else _Foreign(value)


def dense_matrix(argument: str, array: Any, on_disk: bool, omit: bool) -> Matrix:
    """Of an `opened` array. With ``omit``, masked entries are missing values and no error."""
    array = array if on_disk else _without_objects(argument, array)
    _check_array(argument, array)
    if not omit:
        _refuse_masked(argument, array)
    return Disk(array) if on_disk else Dense(array)


def is_sparse(value: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def sparse_matrix(argument: str, value: Any) -> Matrix:
    _check_array(argument, value)
    csr = as_csr(argument, value)
    index = np.int32 if csr.indices.dtype == csr.indptr.dtype == np.int32 else np.int64
    indices = np.require(csr.indices, index, ["C", "A"])
    indptr = np.require(csr.indptr, index, ["C", "A"])
    return Csr(np.ascontiguousarray(readable(csr.data)), indices, indptr, csr.shape[1])


def as_csr(argument: str, value: Any) -> Any:
    matrix = value if value.ndim == 2 else value.reshape((value.shape[0], 1))
    is_boolean = matrix.dtype == bool
    if matrix.format == "coo" and matrix.dtype != np.float64 and not is_boolean:
        # Conversion sums the duplicates, which must not overflow or round.
        matrix = type(matrix)((readable(matrix.data), (matrix.row, matrix.col)), matrix.shape)
    csr = matrix.tocsr()
    if len(csr.indptr) != csr.shape[0] + 1:
        raise ValueError(f"{argument} is a corrupt sparse matrix: indptr has the wrong length")
    if is_boolean:  # to SciPy, True + True is True
        csr = csr.copy()
        csr.check_format(full_check=True)
        csr.sum_duplicates()
    return csr


def as_array(argument: str, value: Any) -> Array:
    """An in-memory ndarray of real numbers, of any shape."""
    array = with_masks(argument, value)
    _refuse_masked(argument, array)
    array = _without_objects(argument, np.asarray(array))
    _check_dtype(argument, array.dtype)
    return array


def _check_array(argument: str, array: Any) -> None:
    _check_dtype(argument, array.dtype)
    if len(array.shape) not in (1, 2):
        raise ValueError(f"{argument} must be 1-D or 2-D; its shape is {array.shape}")


def missing_as_nan(objects: Array) -> Array:
    """An array of objects, in which ``None`` and ``pandas.NA`` have become NaN."""
    markers = {type(None), type(getattr(sys.modules.get("pandas"), "NA", None))}
    if markers.isdisjoint(map(type, objects.flat)):
        return objects
    is_missing = np.array([type(entry) in markers for entry in objects.flat])
    return np.where(is_missing.reshape(objects.shape), np.nan, objects)


def with_masks(argument: str, value: Any) -> Array:
    """As an array in memory. It is a masked one if the value, or any of its rows, has a mask."""
    if not isinstance(value, np.ndarray | np.generic) and is_on_disk(value) and value.shape:
        value = _Foreign(value)[:]
    try:
        kinds = set(map(type, value)) if isinstance(value, list | tuple) else ()
        if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
            value = np.ma.stack(value)
        if not isinstance(value, np.ma.MaskedArray):
            return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{argument} is not a rectangular array: {error}") from None
    return np.asarray(value.filled(np.nan)) if value.dtype == object else value


def _without_objects(argument: str, array: Array) -> Array:
    if array.dtype != object:
        return array
    array = missing_as_nan(array)
    if not all(map(is_real_type, set(map(type, array.flat)))):
        raise _not_a_number(argument, array)
    return array.astype(np.float64)


def _not_a_number(argument: str, objects: Array) -> TypeError:
    index, entry = next(item for item in np.ndenumerate(objects) if not is_real_type(type(item[1])))
    kind = "text" if isinstance(entry, str | bytes) else type(entry).__name__
    where = f" at {_position(index)}" if index else ""
    return TypeError(f"{argument} must hold real numbers, not {kind}: found {entry!r:.60}{where}")


def _refuse_masked(argument: str, value: Any) -> None:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        first = np.unravel_index(np.ma.getmaskarray(value).argmax(), value.shape)
        raise ValueError(
            f"{argument} has masked entries, the first at {_position(first)}. Drop or fill them; "
            "only a fit by spcg.solve with nan_policy='omit' takes them"
        )


def _position(index: tuple[Any, ...]) -> str:
    return "row " + ", column ".join(map(str, index))


def _check_dtype(argument: str, dtype: Any) -> None:
    if dtype.kind not in "biuf":
        found = _KINDS.get(dtype.kind, "non-numeric values")
        raise TypeError(f"{argument} must hold real numbers, not {found} (dtype {dtype})")


def is_real_type(kind: type) -> bool:
    is_duration = issubclass(kind, np.timedelta64)  # which NumPy counts among the integers
    return issubclass(kind, numbers.Real | Decimal | np.bool_) and not is_duration


def are_real(entries: Any) -> bool:
    return all(map(is_real_type, set(map(type, entries))))
