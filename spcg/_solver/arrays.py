"""What each storage offers, and those that are arrays: in memory, on disk, and sparse."""

import mmap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Literal, TypeAlias

import numpy as np

from .._types import MIB, Array
from .threads import slices

Storage: TypeAlias = Literal["memory", "disk", "remote"]

_KERNEL_DTYPES = (np.dtype(np.float64), np.dtype(np.float32))
_DISK_BLOCK_BYTES = 16 * MIB  # long enough for a disk, and short enough to hold one for each thread
_LARGEST_CHUNK_BYTES = 256 * MIB  # of a file; a larger one is decoded in parts


def kernels_can_read(array: Any) -> bool:
    is_plain = isinstance(array, np.ndarray) and not isinstance(array, np.ma.MaskedArray)
    return is_plain and array.dtype in _KERNEL_DTYPES and array.flags.aligned


def readable(array: Any) -> Array:
    """The array itself if the kernels can read it in place, or else a float64 copy."""
    if type(array) is np.ndarray and array.dtype in _KERNEL_DTYPES and array.flags.aligned:
        return array
    if np.ma.is_masked(array):
        array = array.astype(np.float64).filled(np.nan)
    array = np.asarray(array)
    return array if kernels_can_read(array) else array.astype(np.float64)


def is_float32_dtype(dtype: Any) -> bool:
    """Whether its numbers have been rounded to float32, or further."""
    return bool(dtype.kind == "f" and dtype.itemsize < 8)


class Matrix(ABC):
    """Real numbers that this process can read by ranges of rows. A vector is one column."""

    shape: tuple[int, int]
    storage: Storage = "memory"
    in_place: bool = True  # whether a range of rows takes no memory of its own
    gives_views: bool = False  # whether `numbers` takes none either
    nnz: int | None = None  # stored entries, if most are left out
    is_float32: bool | Array = False  # for each column, whether it is so rounded
    unshifted: Array | None = None  # marks the columns that centring has to leave sparse

    @abstractmethod
    def __getitem__(self, span: slice) -> Any:
        """The rows, as an array or an ``operand`` for `_core.BoundBlock`. They slice likewise."""

    def numbers(self, span: slice) -> Array:
        """The rows as a 2-D array that the kernels can read."""
        return self[span]

    def segments(self) -> list[slice]:
        """The ranges that no block may cross."""
        return [slice(0, self.shape[0])]

    def blocks(self, row_bytes: float, least_bytes: float) -> list[slice]:
        """The ranges to fetch, if it is not read in place."""
        return self.cut(max(int(max(2 * MIB, least_bytes) // row_bytes), 1024))

    def cut(self, height: int) -> list[slice]:
        return [s for part in self.segments() for s in slices(part.stop, height, part.start)]


class Dense(Matrix):
    """Floats are read in place, with any strides. All else is converted a block at a time."""

    def __init__(self, array: Any) -> None:
        self._array = array
        self.shape = int(array.shape[0]), int(array.shape[1]) if len(array.shape) == 2 else 1
        self.in_place = self.gives_views = kernels_can_read(array)
        self.is_float32 = is_float32_dtype(array.dtype)

    def __getitem__(self, span: slice) -> Array:
        rows = readable(self._array[span])
        return rows if rows.ndim == 2 else rows[:, None]

    def column_views(self) -> list[Array]:
        """Empty unless they are plain integers, booleans or floats in memory."""
        array = self._array.base if isinstance(self._array, Picked) else self._array
        is_plain = type(array) is np.ndarray and array.dtype.isnative
        if not (is_plain and (array.dtype.kind in "biu" or array.dtype in _KERNEL_DTYPES)):
            return []
        array = array.view(np.uint8) if array.dtype == bool else array
        columns = array.T if array.ndim == 2 else array[None]
        picks = self._array.columns if isinstance(self._array, Picked) else range(len(columns))
        return [columns[j] for j in picks]


class Picked:
    """Some columns of an array, which are copied only as its rows are sliced."""

    def __init__(self, array: Any, columns: Sequence[int]) -> None:
        self.base = array
        self.columns = list(columns)
        self.shape = array.shape[0], len(columns)
        self.dtype = array.dtype
        self.chunks = getattr(array, "chunks", None)

    def __getitem__(self, span: slice) -> Array:
        return self.base[span][:, self.columns]


def is_on_disk(value: Any) -> bool:
    if not isinstance(value, np.ndarray | np.generic):
        has_dtype = isinstance(getattr(value, "dtype", None), np.dtype)
        return has_dtype and hasattr(value, "shape") and hasattr(value, "__getitem__")
    return isinstance(_owner_of(value), mmap.mmap)


def _owner_of(array: Any) -> Any:
    while isinstance(array, np.ndarray | Picked):
        array = array.base
    return array


def _mapped_bytes(array: Any) -> int:
    """Of the file behind a memory map. It is -1 once that is closed, and 0 for anything else."""
    owner = _owner_of(array)
    if isinstance(owner, mmap.mmap):
        with suppress(OSError):  # it has no file
            return -1 if owner.closed else owner.size()
    return 0


class Disk(Dense):
    """Fetched by slices of rows: memory-mapped, HDF5, Zarr, and their like."""

    storage = "disk"

    def __init__(self, array: Any) -> None:
        super().__init__(array)
        self.in_place = self.gives_views = False
        self._mapped_bytes = max(_mapped_bytes(array), 0)

    def __getitem__(self, span: slice) -> Array:
        if _mapped_bytes(self._array) < self._mapped_bytes:  # a read would crash the process
            raise ValueError("a memory-mapped file has been closed or cut short")
        return super().__getitem__(span)

    def blocks(self, row_bytes: float, least_bytes: float) -> list[slice]:
        """Whole chunks of the file, so that none is decoded twice."""
        chunks = getattr(self._array, "chunks", None)
        chunk = int(chunks[0]) if chunks and isinstance(chunks[0], int | np.integer) else 1
        if chunk * row_bytes > _LARGEST_CHUNK_BYTES:
            return self.cut(int(_LARGEST_CHUNK_BYTES / 2 // row_bytes))
        height = max(int(max(_DISK_BLOCK_BYTES, least_bytes) // row_bytes), 1024)
        return self.cut(max(height // chunk, 1) * chunk)


class Csr(Matrix):
    """A sparse matrix. A range of its rows is a view, unlike SciPy's."""

    def __init__(self, values: Array, indices: Array, indptr: Array, cols: int) -> None:
        self.operand = values, indices, indptr, cols  # what the kernels take
        self.shape = len(indptr) - 1, cols
        self.nnz = max(int(indptr[-1]) - int(indptr[0]), 0)
        self.is_float32 = is_float32_dtype(values.dtype)

    def __getitem__(self, span: slice) -> "Csr":
        values, indices, indptr, cols = self.operand
        return Csr(values, indices, indptr[span.start : span.stop + 1], cols)


def for_kernels(matrix: Any) -> Any:
    """Of an array, or of SciPy's CSR array."""
    if isinstance(matrix, np.ndarray):
        return readable(matrix)
    indices, indptr = (np.require(own, None, "A") for own in (matrix.indices, matrix.indptr))
    return Csr(readable(matrix.data), indices, indptr, matrix.shape[1])
