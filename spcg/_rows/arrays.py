"""Arrays: in memory, on disk, and sparse."""

import mmap
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import MIB, Array
from .matrix import CsrOperand, Matrix, is_float32_dtype, kernels_can_read, readable

_DISK_BLOCK_BYTES = 16 * MIB  # long enough for a disk, and short enough to hold one for each thread
_LARGEST_CHUNK_BYTES = 256 * MIB  # of a file; a larger one is decoded in parts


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


class Picked:
    """Some columns of an array, which are copied only as its rows are sliced."""

    def __init__(self, array: Any, columns: Sequence[int]) -> None:
        self._array = array
        self._columns = list(columns)
        self.shape = array.shape[0], len(columns)
        self.dtype = array.dtype
        self.chunks = getattr(array, "chunks", None)

    def __getitem__(self, span: slice) -> Array:
        return np.asarray(self._array[span])[:, self._columns]


def is_on_disk(value: Any) -> bool:
    if not isinstance(value, np.ndarray | np.generic):
        has_dtype = isinstance(getattr(value, "dtype", None), np.dtype)
        return has_dtype and hasattr(value, "shape") and hasattr(value, "__getitem__")
    while isinstance(value, np.ndarray):
        value = value.base
    return isinstance(value, mmap.mmap)


class Disk(Dense):
    """Fetched by slices of rows: memory-mapped, HDF5, Zarr, and their like."""

    storage = "disk"

    def __init__(self, array: Any) -> None:
        super().__init__(array)
        self.in_place = self.gives_views = False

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
        self.operand = CsrOperand(values, indices, indptr, cols)
        self.shape = len(indptr) - 1, cols
        self.nnz = max(int(indptr[-1]) - int(indptr[0]), 0)
        self.is_float32 = is_float32_dtype(values.dtype)

    def count_missing(self) -> Array:
        values, indices, indptr, cols = self.operand
        stored = slice(indptr[0], indptr[-1])
        return np.bincount(indices[stored][np.isnan(values[stored])], minlength=cols)

    def __getitem__(self, span: slice) -> "Csr":
        values, indices, indptr, cols = self.operand
        return Csr(values, indices, indptr[span.start : span.stop + 1], cols)
