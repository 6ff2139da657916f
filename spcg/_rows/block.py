"""One block of rows in memory, and the kernels that work on it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._runtime.threads import slices
from .._types import MIB, Array
from .matrix import TableOperand, readable
from .moments import Moments

_CACHED_BYTES = 16 * MIB


class Centring(NamedTuple):
    """The design is ``A = [1, x - x_shift]`` and the targets are ``B = (y - y_shift) * y_scale``.

    The kernels apply this as they read. The column of ones is there only with ``intercept``.
    """

    y_shift: Array
    y_scale: Array
    intercept: bool = False
    x_shift: Array | None = None

    @classmethod
    def identity(cls, targets: int) -> "Centring":
        return cls(np.zeros(targets), np.ones(targets))

    def for_target(self, target: int) -> "Centring":
        one = slice(target, target + 1)
        return self._replace(y_shift=self.y_shift[one], y_scale=self.y_scale[one])


class SparseSign(NamedTuple):
    """A sketch operator, which is CountSketch when ``nonzeros`` is 1."""

    key: int
    rows: int
    nonzeros: int = 1


class Gram(NamedTuple):
    """A request for the Gram matrix of ``S √W A``, with scaled columns; see `spcg_gram`."""

    scales: Array
    weight_scale: float
    fold: int = 1
    key: int = 0
    single: bool = False
    robust: bool = False
    weak: Array = np.empty(0, np.int64)
    terms: Array = np.empty(0)


class GramRead(NamedTuple):
    gradients: Array
    squares: Array
    half_gram: Array  # plus its transpose, it is the Gram matrix
    moments: Moments


class Block(NamedTuple):
    """Consecutive rows, the first of which has the global number ``start``."""

    x: Any  # a slice of a `Matrix`
    y: Array
    w: Array | None = None
    start: int = 0
    omit: bool = False
    runs: Array | None = None  # if given, products take only these runs of rows, in this order

    @classmethod
    def of(cls, x: Any) -> "Block":
        return cls(x, np.empty((x.shape[0], 0)))

    @property
    def height(self) -> int:
        if self.runs is None:
            return len(self.y)
        return int(np.minimum(len(self.y) - self.runs * _core.RUN, _core.RUN).sum())

    def pieces(self, height: int) -> Iterator["Block"]:
        for span in slices(len(self.y), height):
            w = None if self.w is None else self.w[span]
            yield Block(self.x[span], self.y[span], w, self.start + span.start, self.omit)

    def for_target(self, target: int) -> "Block":
        """The same rows with one column of y. Those that another column lacks stay left out."""
        w = self.w
        if self.omit and self.y.shape[1] > 1:
            is_complete = ~np.isnan(self.y).any(axis=1)
            w = np.where(is_complete, 1.0 if w is None else w, 0.0)
        return self._replace(y=self.y[:, target : target + 1], w=w)

    def bind(self, centring: Centring) -> _core.BoundBlock:
        # These are unaligned if they came to a Dask worker inside a message.
        aligned = Centring(
            y_shift=readable(centring.y_shift),
            y_scale=readable(centring.y_scale),
            intercept=centring.intercept,
            x_shift=None if centring.x_shift is None else readable(centring.x_shift),
        )
        return _core.BoundBlock(self.x, self.y, self.w, self.start, self.omit, aligned)

    def product(self, centring: Centring, vectors: Array, targets: bool) -> tuple[Array, Array]:
        """``AᵀWt`` and ``tᵀWt`` for each row ``v``: ``t = b - Av``, or ``-Av`` without targets."""
        gradients, squares = _empty_sums(vectors)
        self.bind(centring).product(
            readable(vectors), gradients, squares, targets=targets, runs=_as_int64(self.runs)
        )
        return gradients, squares

    def product_and_gram(self, centring: Centring, vectors: Array, gram: Gram) -> GramRead:
        """`product` with targets, and in the same read the Gram matrix and the moments."""
        size = vectors.shape[1]
        gradients, squares = _empty_sums(vectors)
        half_gram = np.zeros((size + 2, size + 2))
        of_targets = np.empty((self.y.shape[1], 4))
        request = gram._replace(
            scales=readable(gram.scales),
            weak=np.require(gram.weak, np.int64, ["C", "A"]),
            terms=readable(gram.terms).ravel(),
        )
        counts = self.bind(centring).product(
            readable(vectors),
            gradients,
            squares,
            targets=True,
            runs=_as_int64(self.runs),
            gram=request,
            half_gram=half_gram,
            of_targets=of_targets,
        )
        moments = self._moments(counts, of_targets)
        return GramRead(gradients, squares, half_gram[:size, :size], moments)

    def moments(self) -> Moments:
        """Reads x only as far as ``omit`` needs."""
        of_targets = np.empty((self.y.shape[1], 4))
        counts = self._bind_uncentred().moments(of_targets)
        return self._moments(counts, of_targets)

    def weights(self) -> Array:
        """With zeros for the rows that are left out."""
        weights = np.empty(len(self.y))
        self._bind_uncentred().screen(weights)
        return weights

    def level_flags(self) -> Array:
        """For each column of a table. One more entry says whether any row has weight."""
        flags = np.zeros(self.x.shape[1] + 2, np.uint8)
        flags[-2] = self._bind_uncentred().flag_levels(flags)
        return flags[:-1]

    def _bind_uncentred(self) -> _core.BoundBlock:
        return self.bind(Centring.identity(self.y.shape[1]))

    def _moments(self, counts: dict[str, Any], of_targets: Array) -> Moments:
        mean, squares, low, high = of_targets.T
        moments = Moments(**counts, mean=mean, squares=squares, low=low, high=high)
        return moments._replace(heaviest=self.start + moments.heaviest)

    def negated_fits(self, vectors: Array, out: Array) -> None:
        """``out = -x @ vectors.T``, but zero in a row that has no weight and is not finite."""
        sums = _empty_sums(vectors)
        self._bind_uncentred().product(readable(vectors), *sums, targets=False, residuals=out)

    def residuals(self, centring: Centring, beta: Array) -> Array:
        """``b - Aβ``, with a row for each target."""
        sums = _empty_sums(beta)
        residuals = np.empty(self.y.shape)
        self.bind(centring).product(readable(beta), *sums, targets=True, residuals=residuals)
        return np.ascontiguousarray(residuals.T)

    def expand(
        self, centring: Centring, picks: Array | None = None, order: Any = "F"
    ) -> tuple[Array, Array]:
        """``[A B]`` as a new array, and the weights. Rows without weight are zero."""
        rows = len(self.y if picks is None else picks)
        width = centring.intercept + self.x.shape[1] + self.y.shape[1]
        out = np.empty((rows, width), order=order)
        weights = np.empty(rows)
        self.bind(centring).expand(out, weights, _as_int64(picks))
        return out, weights

    def augmented(self, centring: Centring, order: str = "F") -> Array:
        """``√W [A B]`` as a new array."""
        out, weights = self.expand(centring, order=order)
        return out if self.w is None else np.multiply(out, np.sqrt(weights)[:, None], out=out)

    def empty_sketch(self, centring: Centring, rows: int) -> Array:
        """Room for ``S [A B]``, in the memory order that suits ``x``."""
        x = self.x
        width = centring.intercept + self.x.shape[1] + self.y.shape[1]
        if isinstance(x, np.ndarray):  # the kernels work down the columns of very short rows, too
            by_columns = x.strides[1] != x.itemsize or x.shape[1] < 4
        else:
            by_columns = isinstance(x.operand, TableOperand)
        if by_columns:
            # Columns a power of two apart would compete for the same cache sets.
            return _on_cache_lines(width, rows + (-rows % 16) + 8, 0).T[:rows]
        # Whole cache lines speed up the additions, but lengthen each read from memory.
        is_padded = width > 48 and 8 * rows * width <= _CACHED_BYTES
        padded = width + (-width % 8) if is_padded else width
        return _on_cache_lines(rows, padded, centring.intercept)[:, :width]


def add_each(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(np.add, first, second))


def _empty_sums(vectors: Array) -> tuple[Array, Array]:
    """Room for the gradients and the squares of a product."""
    return np.empty(vectors.shape), np.empty(len(vectors))


def _as_int64(indices: Array | None) -> Array | None:
    """The default integer of NumPy 1 has 32 bits on Windows."""
    return None if indices is None else np.require(indices, np.int64, ["C", "A"])


def _on_cache_lines(rows: int, cols: int, first: int) -> Array:
    """An empty matrix in which element number ``first`` starts a cache line."""
    memory = np.empty(rows * cols + 8)
    skipped = (-memory.ctypes.data // 8 - first) % 8
    return memory[skipped : skipped + rows * cols].reshape(rows, cols)
