"""Matrices of long sums, which the kernels add to row by row without losing digits."""

import numpy as np

from ... import _core
from ..._types import Array
from ..block import on_cache_lines


def in_eights(width: int) -> int:
    """The kernels pad a row of numbers to the widest vector."""
    return -(-width // 8) * 8


class Sums:
    def __init__(self, rows: int, width: int) -> None:
        self.rows = rows
        self._recent = on_cache_lines(rows, width, np.zeros)  # or each sum would wait for the last
        self._settled = np.empty((rows, width))  # takes no memory until a row has had many terms
        self._terms = np.zeros(rows, np.uint16)
        self.bound = _core.BoundSums(self._recent, self._settled, self._terms)

    def finish(self) -> Array:
        """It is of no further use to the kernels."""
        long = np.flatnonzero(self._terms & _core.HAS_SETTLED)
        self._recent[long] += self._settled[long]
        return self._recent


def add_in_place(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
    for total, more in zip(first, second, strict=True):
        total += more
    return first
