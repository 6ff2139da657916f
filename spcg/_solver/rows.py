"""What the methods ask of the data: one map-reduce over its chunks."""

import copy
import functools
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self, TypeAlias, TypeVar

from .._tables.layout import Layout, Names, column_widths
from .._types import Array
from .arrays import Matrix, Storage
from .block import Block
from .threads import Workers

Value = TypeVar("Value")
Combine: TypeAlias = Callable[[Value, Value], Value]
Work: TypeAlias = Callable[[Any], Value]  # on a chunk, which is a `LocalRows`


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


class Rows(ABC):
    """``n`` rows of ``d`` features, ``k`` targets and perhaps a weight.

    Work may run on any thread or process, and never gets an empty chunk or block. ``combine`` is
    associative, gets the earlier rows' value first, and must change neither. `Matrix` explains the
    other attributes. A stream knows its ``n`` after one read, and its ``d`` once it is arranged.
    """

    n: int
    d: int
    k: int
    workers: Workers
    storage: Storage
    counter: ReadCounter
    omit: bool = False
    nnz: int | None = None
    layout: Layout | None = None
    chunks: int = 1  # on a cluster
    is_stream: bool = False
    _layout: Layout | None = None  # that each chunk is given

    # What the user called things.
    names: Names | None = None
    target_names: Names | None = None
    is_single_target: bool = False  # y is 1-D
    array_width: int | None = None  # if the names are positions in an array of that width
    advice_on_missing: str = "drop or fill such rows"

    @abstractmethod
    def map_chunks(self, work: Work[Value], combine: Combine[Value]) -> Value:
        """A read of X."""

    @abstractmethod
    def on_a_chunk(self, work: Work[Value]) -> Value:
        """For a sample. It does not count as a read."""

    def arranged(self, layout: Layout) -> Self:
        """A view that gives dummies to these levels of the factors, and to no others."""
        view = copy.copy(self)
        view._layout = view.layout = layout
        view.d = sum(column_widths(layout))
        view.nnz = self.n * len(layout)
        return view

    def reduce(self, task: Callable[[Block], Value], combine: Combine[Value]) -> Value:
        """Over all the blocks, for values that are small beside a block."""

        def over_blocks(blocks: Any) -> Value:
            return functools.reduce(combine, map(task, blocks))

        return self.map_chunks(lambda chunk: chunk.accumulate(over_blocks, combine), combine)

    def _describe(self, x: Matrix) -> None:
        self.d = x.shape[1]
        self.layout = x.layout
        self.is_float32: bool | Array = x.is_float32

    @property
    def passes(self) -> int:
        """The reads of X so far, counting one that has begun."""
        return -(-self.counter.rows // self.n)

    @property
    def obstacle_to_copying(self) -> str | None:
        """Why X must not be loaded as one dense array."""
        if self.storage == "disk":
            return "on disk"
        if self.storage == "cluster":
            return "a Dask array"
        if self.layout:
            return "a table with factors"
        return None if self.nnz is None else "sparse"
