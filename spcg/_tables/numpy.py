"""NumPy's arrays, lists, and arrays on disk that are sliced like NumPy's."""

import os
import sys
import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from .._solver.arrays import Dense, Disk, Matrix, Picked, is_on_disk
from .._types import Array
from . import levels
from .labels import LabelError, labels_of
from .levels import Factor
from .source import Reading, Source, is_real_type
from .table import Chunk, Column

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


class ArraySource(Source):
    def __init__(self, argument: str, value: Any) -> None:
        self.argument = argument
        self._value = value
        self._is_on_disk = is_on_disk(value)
        self._array: Any
        if isinstance(value, Picked) or (self._is_on_disk and isinstance(value, np.ndarray)):
            self._array = value
        else:
            self._array = _Foreign(value) if self._is_on_disk else with_masks(argument, value)
        self.shape = tuple(self._array.shape)
        self.is_complex = self._array.dtype.kind == "c"

    @property
    def dtype(self) -> Any:
        return self._array.dtype

    def matrix(self, reading: Reading) -> Matrix:
        if not self._is_on_disk:
            self._array = _without_objects(self.argument, self._array)
        check_array(self.argument, self._array)
        if not reading.omit:
            _refuse_masked(self.argument, self._array)
        return Disk(self._array) if self._is_on_disk else Dense(self._array)

    def select(self, argument: str, positions: int | Sequence[int]) -> Source:
        assert not isinstance(positions, int)
        array = self._array if self.ndim == 2 else self._array[:][:, None]
        is_plain = array.dtype != object and not isinstance(array, np.ma.MaskedArray)
        picked = ArraySource(
            argument, Picked(array, positions) if is_plain else array[:, positions]
        )
        picked._is_on_disk = self._is_on_disk
        return picked.labelled_like(self, positions)

    def factors(self) -> list[Column]:
        values = self._array[:]
        if isinstance(self._value, list | tuple) and not np.ma.is_masked(
            values
        ):  # NumPy would make text of 1 beside "1"
            values = np.array(self._value, object)
        try:
            found = map(_labelled, values.reshape(len(values), -1).T)
            return [Column(None, *levels.with_labels(self.argument, own)) for own in found]
        except LabelError:
            raise
        except TypeError as error:
            raise TypeError(
                f"the values of {self.argument} cannot serve as labels: {error}"
            ) from error


def _labelled(values: Any) -> Factor:
    is_missing = np.ma.getmaskarray(values) if np.ma.is_masked(values) else None
    values = np.asarray(values)
    as_codes = [Chunk(len(values), values, missing=is_missing)]
    if values.dtype.isnative and (factor := levels.of_small_integers(as_codes)):
        return factor
    if values.dtype.kind in "OT":
        codes = np.arange(len(values))
        labels = labels_of(missing_as_nan(values.astype(object)).tolist(), keeps_text=True)
    else:
        distinct, codes = np.unique(values, return_inverse=True)
        labels = tuple(distinct.tolist())
    return levels.of_dictionaries([([Chunk(len(values), codes, missing=is_missing)], labels)])


def as_array(argument: str, value: Any) -> Array:
    """An in-memory ndarray of real numbers, of any shape."""
    array = with_masks(argument, value)
    _refuse_masked(argument, array)
    array = _without_objects(argument, np.asarray(array))
    _check_dtype(argument, array.dtype)
    return array


def check_array(argument: str, array: Any) -> None:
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
