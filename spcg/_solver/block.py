"""One block of rows in memory, and the kernels that work on it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._types import MIB, Array
from .arrays import Csr, readable

_CACHED_BYTES = 16 * MIB  # of a sketch that can stay in L3


class Centring(NamedTuple):
    """The design is ``A = [1, x - x_shift]`` and the targets are ``B = (y - y_shift) * y_scale``.

    The kernels apply this as they read. The column of ones is there only with ``intercept``.
    """

    y_shift: Array
    y_scale: Array
    intercept: bool = False
    x_shift: Array | None = None

    @staticmethod
    @functools.lru_cache
    def identity(targets: int) -> "Centring":
        y_shift, y_scale = np.zeros(targets), np.ones(targets)
        y_shift.flags.writeable = y_scale.flags.writeable = False  # as they are shared
        return Centring(y_shift, y_scale)

    def aligned(self) -> "Centring":
        """It is not, if it came from another process inside a message."""
        x_shift = None if self.x_shift is None else readable(self.x_shift)
        return Centring(readable(self.y_shift), readable(self.y_scale), self.intercept, x_shift)


class SparseSign(NamedTuple):
    """A sketch operator, which is CountSketch when ``nonzeros`` is 1."""

    key: int
    rows: int
    nonzeros: int = 1


class Block(NamedTuple):
    """Consecutive rows, the first of which has the global number ``start``."""

    x: Any  # a slice of a `Matrix`
    y: Array
    w: Array | None = None
    start: int = 0
    omit: bool = False
    runs: Array | None = None  # the runs of rows to fold, in this order

    @classmethod
    def of(cls, x: Any) -> "Block":
        return cls(x, np.empty((x.shape[0], 0)))

    @property
    def height(self) -> int:
        if self.runs is None:
            return len(self.y)
        return int(np.minimum(len(self.y) - self.runs * _core.RUN, _core.RUN).sum())

    @property
    def has_long_rows(self) -> bool:
        """Whether a sketch adds them as they lie, rather than working down the columns."""
        if isinstance(self.x, np.ndarray):
            return self.x.strides[1] == self.x.itemsize and self.x.shape[1] >= 4
        return isinstance(self.x, Csr)

    def bind(self, centring: Centring | None = None) -> _core.BoundBlock:
        centring = centring.aligned() if centring else Centring.identity(self.y.shape[1])
        return _core.BoundBlock(self.x, self.y, self.w, self.start, self.omit, centring)

    def product(
        self,
        centring: Centring | None,
        vectors: Array,
        targets: bool,
        residuals: Array | None = None,
    ) -> tuple[Array, Array]:
        """``AᵀWt`` and ``tᵀWt`` for each row ``v``, where ``t = b - Av`` goes to ``residuals``.

        With ``targets``, the last vectors have a target each. For the others, ``b = 0``.
        """
        gradients = np.empty(vectors.shape)
        squares = np.empty(len(vectors))
        self.bind(centring).product(readable(vectors), gradients, squares, targets, residuals)
        return gradients, squares

    def residuals(
        self, centring: Centring, vectors: Array, targets: bool, out: Array | None = None
    ) -> Array:
        """Only the ``t`` of `product`, with a column for each vector."""
        if out is None:
            out = np.empty((len(self.y), len(vectors)), order="F")
        self.bind(centring).product(readable(vectors), None, np.empty(len(vectors)), targets, out)
        return out

    def weights(self) -> Array:
        """With zeros for the rows that are left out."""
        weights = np.empty(len(self.y))
        self.bind().screen(weights)
        return weights

    def expand(self, picks: Array | None = None) -> tuple[Array, Array]:
        """``[x y]`` as a new array, and the weights. Rows without weight are zero."""
        rows = len(self.y if picks is None else picks)
        out = np.empty((rows, self.x.shape[1] + self.y.shape[1]), order="F")
        weights = np.empty(rows)
        self.bind().expand(out, weights, None if picks is None else as_int64(picks))
        return out, weights

    def empty_sketch(self, centring: Centring, rows: int) -> Array:
        """Room for ``S [A B]``, in the memory order that suits ``x``."""
        width = centring.intercept + self.x.shape[1] + self.y.shape[1]
        if not self.has_long_rows:
            # Columns a power of two apart would compete for the same cache sets.
            return on_cache_lines(width, rows + (-rows % 16) + 8, np.empty).T[:rows]
        # Whole cache lines speed up the additions, but lengthen each read from memory.
        is_padded = width > 48 and 8 * rows * width <= _CACHED_BYTES
        padded = width + (-width % 8) if is_padded else width
        return on_cache_lines(rows, padded, np.empty, centring.intercept)[:, :width]


def add_each(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(np.add, first, second))


def as_int64(indices: Array) -> Array:
    """The default integer of NumPy 1 has 32 bits on Windows."""
    return np.require(indices, np.int64, ["C", "A"])


def on_cache_lines(rows: int, cols: int, make: Callable[[int], Array], first: int = 0) -> Array:
    """A matrix in which element number ``first`` starts a cache line."""
    memory = make(rows * cols + 8)
    skipped = (-memory.ctypes.data // 8 - first) % 8
    return memory[skipped : skipped + rows * cols].reshape(rows, cols)
