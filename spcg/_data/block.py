"""One block of rows in memory, and the kernels that work on it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._runtime.threads import slices
from .._types import Array

_KERNEL_DTYPES = (np.dtype(np.float64), np.dtype(np.float32))
_CORRUPT = "X is a corrupt sparse matrix: an index is out of range"


def kernels_can_read(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.dtype in _KERNEL_DTYPES and array.flags.aligned


def readable(array: Any) -> Array:
    """The array itself if the kernels can read it in place, or else a float64 copy."""
    if type(array) is not np.ndarray and np.ma.is_masked(
        array
    ):  # a lazy array shows its mask only now
        array = array.astype(np.float64).filled(np.nan)
    array = np.asarray(array)
    return array if kernels_can_read(array) else array.astype(np.float64)


def _on_cache_lines(rows: int, cols: int, first: int) -> Array:
    """An empty matrix in which element number ``first`` starts a cache line."""
    memory = np.empty(rows * cols + 8)
    skipped = (-memory.ctypes.data // 8 - first) % 8
    return memory[skipped : skipped + rows * cols].reshape(rows, cols)


class Csr(NamedTuple):
    """The arrays of a CSR matrix. A range of its rows is a view, unlike SciPy's."""

    values: Array
    indices: Array
    indptr: Array
    cols: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.indptr) - 1, self.cols

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.values.dtype

    def rows(self, span: slice) -> "Csr":
        return Csr(self.values, self.indices, self.indptr[span.start : span.stop + 1], self.cols)

    @property
    def entries(self) -> slice:
        return slice(self.indptr[0], self.indptr[-1])

    def take(self, rows: Array) -> Array:
        """The given rows as a dense float64 array."""
        starts, counts = self.indptr[rows], self.indptr[rows + 1] - self.indptr[rows]
        stored = min(len(self.indices), len(self.values))
        if starts.min() < 0 or counts.min() < 0 or (starts + counts).max() > stored:
            raise ValueError(_CORRUPT)
        at = np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
        columns = self.indices[at]
        if len(at) and not 0 <= columns.min() <= columns.max() < self.cols:
            raise ValueError(_CORRUPT)
        cells = np.repeat(np.arange(len(rows)) * self.cols, counts) + columns
        dense = np.bincount(cells, self.values[at], len(rows) * self.cols)
        return dense.reshape(len(rows), self.cols).astype(np.float64, copy=False)


@dataclass(frozen=True)
class Centring:
    """The design is ``[1, x - x_shift]`` and the targets are ``(y - y_shift) * y_scale``.

    The kernels apply this as they read. The column of ones is there only with ``intercept``.
    """

    y_shift: Array
    y_scale: Array
    intercept: bool = False
    x_shift: Array | None = None

    @classmethod
    def identity(cls, targets: int) -> "Centring":
        return cls(np.zeros(targets), np.ones(targets))


class SparseSign(NamedTuple):
    """A sketch operator, which is CountSketch when ``nonzeros`` is 1."""

    key: int
    rows: int
    nonzeros: int = 1


class Block(NamedTuple):
    """Consecutive rows, the first of which has the global number ``start``."""

    x: Array | Csr
    y: Array
    w: Array | None
    start: int

    @property
    def height(self) -> int:
        return self.x.shape[0]

    def rows(self, span: slice) -> "Block":
        x = self.x.rows(span) if isinstance(self.x, Csr) else self.x[span]
        w = None if self.w is None else self.w[span]
        return Block(x, self.y[span], w, self.start + span.start)

    def pieces(self, height: int) -> Iterator["Block"]:
        return map(self.rows, slices(self.height, height))

    def dense_x(self) -> Array:
        return self.x.take(np.arange(self.height)) if isinstance(self.x, Csr) else self.x

    def bind(self, centring: Centring, targets: bool = True) -> _core.BoundBlock:
        return _core.BoundBlock(
            self.x,
            self.y if targets and self.y.shape[1] else None,
            self.w,
            self.start,
            centring.intercept,
            # These are unaligned if they came to a Dask worker inside a message.
            None if centring.x_shift is None else readable(centring.x_shift),
            readable(centring.y_shift),
            readable(centring.y_scale),
        )

    def product(
        self, centring: Centring, vectors: Array, targets: bool, precise: bool = False
    ) -> tuple[Array, Array]:
        """``AᵀWt`` and ``tᵀWt`` for each row ``v``: ``t = b - Av``, or ``-Av`` without targets."""
        gradients, squares = np.empty(vectors.shape), np.empty(len(vectors))
        self.bind(centring, targets).product(readable(vectors), gradients, squares, precise)
        return gradients, squares

    def empty_sketch(self, centring: Centring, rows: int) -> Array:
        """Room for ``S [A B]``, in the memory order of ``x``."""
        width = centring.intercept + self.x.shape[1] + self.y.shape[1]
        if isinstance(self.x, Csr):
            return np.empty((rows, width))
        # The kernels work down the columns of very short rows, too.
        if self.x.strides[1] != self.x.itemsize or self.x.shape[1] < 4:
            # Columns a power of two apart would compete for the same cache sets.
            return _on_cache_lines(width, rows + (-rows % 16) + 8, 0).T[:rows]
        padded = width + (-width % 8) if width > 48 else width
        return _on_cache_lines(rows, padded, centring.intercept)[:, :width]

    def augmented(self, centring: Centring) -> Array:
        """``√W [A B]`` as a new float64 array in Fortran order."""
        lead, cols = int(centring.intercept), self.x.shape[1]
        out = np.empty((self.height, lead + cols + self.y.shape[1]), order="F")
        design, targets = out[:, lead : lead + cols], out[:, lead + cols :]
        out[:, :lead] = 1.0
        design[...] = self.dense_x()
        if centring.x_shift is not None:
            design -= centring.x_shift
        np.subtract(self.y, centring.y_shift, out=targets)
        targets *= centring.y_scale
        if self.w is not None:
            out *= np.sqrt(self.w, dtype=np.float64)[:, None]
        return out
