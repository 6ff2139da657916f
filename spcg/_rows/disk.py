"""An array that is fetched by slices of rows: memory-mapped, HDF5, Zarr, and their like."""

import mmap
from typing import Any

import numpy as np

from .._types import MIB
from .dense import Dense

_BLOCK_BYTES = 16 * MIB
_LARGEST_BLOCK_BYTES = 256 * MIB


def is_on_disk(value: Any) -> bool:
    if not isinstance(value, np.ndarray | np.generic):
        has_dtype = isinstance(getattr(value, "dtype", None), np.dtype)
        return has_dtype and hasattr(value, "shape") and hasattr(value, "__getitem__")
    while isinstance(value, np.ndarray):
        value = value.base
    return isinstance(value, mmap.mmap)


class Disk(Dense):
    storage = "disk"

    def __init__(self, array: Any) -> None:
        super().__init__(array)
        self.in_place = False

    def blocks(self, row_bytes: float, least_bytes: float) -> list[slice]:
        """Whole chunks of the file, so that none is decoded twice."""
        chunks = getattr(self._array, "chunks", None)
        chunk = int(chunks[0]) if chunks and isinstance(chunks[0], int | np.integer) else 1
        if chunk * row_bytes > _LARGEST_BLOCK_BYTES:
            return self.cut(int(_LARGEST_BLOCK_BYTES / 2 // row_bytes))
        height = max(int(max(_BLOCK_BYTES, least_bytes) // row_bytes), 1024)
        return self.cut(max(height // chunk, 1) * chunk)
