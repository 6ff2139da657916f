"""Arrays as sources of columns and labels: NumPy's, lists, those on disk, and SciPy's."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import as_csr, dense_matrix, missing_as_nan, opened, sparse_matrix
from .._solver import Matrix, Picked, is_on_disk
from .._types import Array
from . import levels
from .labels import LabelError, labels_of
from .levels import Factor
from .source import Reading, Source
from .table import Chunk, Column


class ArraySource(Source):
    def __init__(self, argument: str, value: Any) -> None:
        self.argument = argument
        self._value = value
        self._is_on_disk = is_on_disk(value)
        self._array: Any = value if isinstance(value, Picked) else opened(argument, value)
        self.shape = tuple(self._array.shape)
        self.is_complex = self._array.dtype.kind == "c"

    @property
    def dtype(self) -> Any:
        return self._array.dtype

    def matrix(self, reading: Reading) -> Matrix:
        return dense_matrix(self.argument, self._array, self._is_on_disk, reading.omit)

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
        if isinstance(self._value, list | tuple) and not np.ma.is_masked(values):
            values = np.array(self._value, object)  # NumPy would make text of 1 beside "1"
        try:
            found = map(_labelled, values.reshape(len(values), -1).T)
            return [
                Column(None, *levels.with_labels(self.argument, own), "unsorted") for own in found
            ]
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
        labels = tuple(_as_times(distinct) if values.dtype.kind in "mM" else distinct.tolist())
    return levels.of_dictionaries([([Chunk(len(values), codes, missing=is_missing)], labels)])


def _as_times(times: Array) -> list[Any]:
    """NumPy would make integers of nanoseconds."""
    if np.datetime_data(times.dtype)[0] != "ns":
        return times.tolist()
    rounded = times.astype(f"{times.dtype.kind}8[us]")
    if ((rounded == times) | np.isnat(times)).all():
        return rounded.tolist()
    kind = "Timestamp" if times.dtype.kind == "M" else "Timedelta"
    known = levels.with_nanoseconds(times[~np.isnat(times)].tolist(), kind)
    return known + [None] * (len(times) - len(known))  # NaT sorts last


class SparseSource(Source):
    is_sparse = True

    def __init__(self, argument: str, value: Any) -> None:
        self.argument = argument
        self.shape = value.shape
        self._value = value

    @property
    def dtype(self) -> Any:
        return self._value.dtype

    def matrix(self, reading: Reading) -> Matrix:
        return sparse_matrix(self.argument, self._value)

    def select(self, argument: str, positions: int | Sequence[int]) -> Source:
        assert not isinstance(positions, int)
        picked = SparseSource(argument, as_csr(self.argument, self._value)[:, list(positions)])
        return picked.labelled_like(self, positions)
