"""What the methods ask of the data: one map-reduce over its chunks."""

import functools
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

from .._types import Array, Value
from .arrays import Storage
from .block import Block
from .threads import Workers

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
    other attributes.
    """

    n: int
    d: int
    k: int
    workers: Workers
    storage: Storage
    counter: ReadCounter
    omit: bool = False  # whether a row with NaN is left out, rather than an error
    nnz: int | None = None
    is_float32: bool | Array = False
    chunks: int = 1  # if they are remote

    @abstractmethod
    def map_chunks(self, work: Work[Value], combine: Combine[Value]) -> Value:
        """A read of X."""

    @abstractmethod
    def on_a_chunk(self, work: Work[Value]) -> Value:
        """For a sample. It does not count as a read."""

    def reduce(self, task: Callable[[Block], Value], combine: Combine[Value]) -> Value:
        """Over all the blocks, for values that are small beside a block."""

        def over_blocks(blocks: Any) -> Value:
            return functools.reduce(combine, map(task, blocks))

        return self.map_chunks(lambda chunk: chunk.accumulate(over_blocks, combine), combine)

    @property
    def passes(self) -> int:
        """The reads of X so far, counting one that has begun."""
        return -(-self.counter.rows // max(self.n, 1))
