"""What the solver asks of the data."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from .. import _core
from .._runtime.threads import Workers
from .._types import EPS, Array
from .block import Block, Centring, Gram, SparseSign
from .matrix import Layout, Matrix, Names, Storage

Value = TypeVar("Value")
Combine: TypeAlias = Callable[[Value, Value], Value]

# The typical relative error of an entry of a Gram matrix.
FLOAT64_ROUNDING = 4 * EPS
FLOAT32_ROUNDING = 4 * 2.0**-23


class Subsample(NamedTuple):
    """About the rows from ``begin`` to ``end``, in a random order of runs or of blocks."""

    seed: int
    begin: int
    end: int
    group: int = 1  # tasks take a multiple of so many runs

    def choose(self, heights: Sequence[int] | Array, first: int | None = None) -> Array:
        """Which of the units with these heights it has. The order starts with ``first``."""
        order = np.random.default_rng(self.seed).permutation(len(heights))
        if first is not None:
            order = np.append(first, order[order != first])
        taken = np.asarray(heights)[order]
        starts = np.cumsum(taken) - taken
        return order[(self.begin <= starts) & (starts < self.end)]

    def shuffled(self, block: Block) -> Block:
        """All of the block, with its runs in random order."""
        runs = -(-len(block.y) // _core.RUN)
        generator = np.random.default_rng([self.seed, block.start])
        return block._replace(runs=generator.permutation(runs))


class ReadCounter:
    """The rows read so far, on any thread and through any view."""

    def __init__(self) -> None:
        self.rows = 0
        self.listener: Callable[[int], None] | None = None
        self._lock = threading.Lock()

    def add(self, rows: int) -> None:
        with self._lock:
            self.rows += rows
        if self.listener:
            self.listener(rows)


class Accumulator(ABC):
    """Sums that are too large to be made anew for each block."""

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def add(self, rows: Any, span: slice) -> None:
        """Some rows of a `LocalRows`."""

    @abstractmethod
    def absorb(self, other: Self) -> None:
        """Adds the sums over later rows."""


AnyAccumulator = TypeVar("AnyAccumulator", bound=Accumulator)

# Makes other rows of a `LocalRows`.
View: TypeAlias = Callable[[Any], Any]


class Rows(ABC):
    """``n`` rows of ``d`` features, ``k`` targets and perhaps a weight, visited in blocks.

    Tasks may run on any thread or process, and never get an empty block. ``combine`` is
    associative, and gets the earlier rows' value first. `Matrix` explains the other attributes.
    """

    n: int
    d: int
    k: int
    workers: Workers
    storage: Storage
    omit: bool = False
    nnz: int | None = None
    is_float32: bool | Array = False
    dummies: Array | None = None
    layout: Layout | None = None
    eliminated: int | None = None
    names: Names | None = None  # unless there is a layout
    target_names: Names | None = None
    advice_on_missing: str = "drop or fill such rows"
    chunks: int = 1  # on a cluster
    counter: ReadCounter

    def _describe(self, x: Matrix) -> None:
        self.d = x.shape[1]
        self.is_float32 = x.is_float32
        self.dummies = x.dummies
        self.layout = x.layout
        self.eliminated = x.eliminated

    @abstractmethod
    def reduce(
        self,
        task: Callable[..., Value],
        combine: Combine[Value],
        *,
        flops: float = 0,
        result_bytes: float = 0,
        subsample: Subsample | None = None,
        pilot: Callable[[Block, Workers], Any] | None = None,
    ) -> Value:
        """Read X, or a ``subsample`` of it. A task costs ``flops`` for each row.

        With a ``pilot``, that first runs on a sample, and each task also gets its result.
        """

    @abstractmethod
    def reduce_targets(self, task: Callable[[Block], Value], combine: Combine[Value]) -> Value:
        """Like `reduce`, but the blocks may have a stand-in for X, if that saves reading it."""

    @abstractmethod
    def around(self, row: int, task: Callable[[Block, Workers], Value]) -> Value:
        """Run ``task`` on the largest block that holds ``row`` and is cheap to get."""

    @abstractmethod
    def sketch(self, operator: SparseSign, centring: Centring) -> Array:
        """``S √W [A B]``, in one read of X."""

    @abstractmethod
    def has_rows(self, subsample: Subsample) -> bool:
        """False if the blocks are so large that none falls to this subsample."""

    @abstractmethod
    def accumulate(self, new_accumulator: Callable[[Any], AnyAccumulator]) -> AnyAccumulator:
        """Read X into an accumulator, which is made for a `LocalRows`."""

    @abstractmethod
    def viewed(self, view: View) -> "Rows":
        """These rows as the view makes them, wherever they are read."""

    @abstractmethod
    def null_at(self, row: int) -> tuple[Any] | None:
        """See `Matrix.null_at`. The row has its global number."""

    @abstractmethod
    def count_missing(self) -> Array:
        """For each column of X, with a factor as one; then for each target, and the weights."""

    def read_at_random(self) -> Block | None:
        """All the rows, if each can be fetched by itself at little cost. Counts as a read."""
        return None

    @property
    def can_fold(self) -> bool:
        """Factors are never folded, as their exact Hessian costs less."""
        return self.dummies is None

    def possible(self, gram: Gram) -> Gram:
        """What the kernels will make of the request. Sparse sums are always in float64."""
        return gram._replace(
            fold=gram.fold if self.can_fold else 1, single=gram.single and self.nnz is None
        )

    @property
    def gram_flops(self) -> float:
        """For each row of the exact Hessian. A product of sparse entries costs many."""
        return (self.d if self.nnz is None else min(8 * self.nnz / self.n, self.d)) ** 2

    def gram_rounding(self, *, single: bool = False) -> float:
        """The error of an entry. Sparse sums run for 4d rows, where a tile's end after 256."""
        if self.nnz is not None:
            return EPS * max(16, self.d / 16)
        return FLOAT32_ROUNDING if single else FLOAT64_ROUNDING

    @property
    def obstacle_to_copying(self) -> str | None:
        """Why X must not be loaded as one dense array."""
        if self.storage == "disk":
            return "on disk"
        if self.storage == "cluster":
            return "a Dask array"
        if self.dummies is not None:
            return "a table with factors"
        return None if self.nnz is None else "sparse"


def without_features(y: Array, w: Array | None, start: int) -> Block:
    return Block(np.broadcast_to(0.0, (len(y), 1)), y, w, start)
