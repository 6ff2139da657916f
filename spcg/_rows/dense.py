"""An array in memory."""

from typing import Any

from .._types import Array
from .matrix import Matrix, is_float32_dtype, kernels_can_read, readable


class Dense(Matrix):
    """Floats are read in place, with any strides. All else is converted a block at a time."""

    def __init__(self, array: Any) -> None:
        self._array = array
        self.shape = int(array.shape[0]), int(array.shape[1]) if len(array.shape) == 2 else 1
        self.in_place = kernels_can_read(array)
        self.is_float32 = is_float32_dtype(array.dtype)

    def __getitem__(self, span: slice) -> Array:
        rows = readable(self._array[span])
        return rows if rows.ndim == 2 else rows[:, None]
