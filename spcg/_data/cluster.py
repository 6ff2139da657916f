"""Rows held by Dask: each chunk is worked on where it lives, and only sums travel."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._runtime.threads import Workers
from .._types import Array
from .block import Block, Centring, SparseSign
from .graph import Graph, Opaque, new_key
from .local import LocalRows
from .matrix import Layout, Matrix
from .rows import Combine, Level, Rows, Value
from .table import Table


class LazyChunk(NamedTuple):
    height: int
    keys: dict[str, Any]  # for X and each of its partners
    rows: Callable[[dict[str, Any]], LocalRows]  # from their values, of which X's may be left out


class DaskRows(Rows):
    storage = "cluster"

    def __init__(
        self,
        graph: Graph,
        chunks: list[LazyChunk],
        sample: Matrix,
        targets: int,
        workers: Workers,
        omit: bool,
        y_needs_x: bool,
    ) -> None:
        """``sample`` has the columns of X, and no rows."""
        self.workers = workers
        self.omit = omit
        self._graph = graph
        self._chunks = chunks
        self._y_needs_x = y_needs_x
        self._heights = [chunk.height for chunk in chunks]
        self._starts = (np.cumsum(self._heights) - self._heights).tolist()
        self._tallest = int(np.argmax(self._heights))
        self.n = sum(self._heights)
        self.k = targets
        self.chunks = len(chunks)
        self.nnz = self.n * len(sample.layout) if sample.layout else None
        self._use(sample)

    def _use(self, sample: Matrix) -> None:
        self._sample = sample
        self.d = sample.shape[1]
        self.coarse = sample.coarse
        self.dummies = sample.dummies
        self.layout = sample.layout

    def arrange(self, layout: Layout) -> None:
        assert isinstance(self._sample, Table)
        self._use(Table(self._sample.columns, 0, layout))

    def _on_chunk(
        self, index: int, work: Callable[..., Any], *more: Hashable, with_x: bool = True
    ) -> tuple[Any, ...]:
        """A task that calls ``work`` with the chunk's `LocalRows`, and the values of ``more``."""
        chunk = self._chunks[index]
        names = [name for name in chunk.keys if with_x or name != "X"]
        run = functools.partial(_run, work, chunk.rows, names, self.layout if with_x else None)
        return Opaque(run), [chunk.keys[name] for name in names], *more

    def reduce(
        self,
        task: Callable[..., Value],
        combine: Combine[Value],
        *,
        flops: float = 0,
        result_bytes: float = 0,
        level: Level | None = None,
        pilot: Callable[[Block, Workers], Any] | None = None,
    ) -> Value:
        def work(rows: LocalRows, *extra: Any) -> Value:
            def run(block: Block) -> Value:
                return task(level.shuffled(block) if level else block, *extra)

            return rows.reduce(run, combine, flops=flops, result_bytes=result_bytes)

        first: dict[Hashable, Any] = {}
        if pilot:  # in the same graph, so that its chunk is computed once
            first[new_key()] = self._on_chunk(self._tallest, lambda rows: rows.around(-1, pilot))
        chosen = level.choose(self._heights, self._tallest).tolist() if level else None
        return self._read(work, combine, chosen, first)

    def _read(
        self,
        work: Callable[..., Value],
        combine: Combine[Value],
        chosen: Sequence[int] | None = None,
        first: Mapping[Hashable, Any] | None = None,
    ) -> Value:
        chosen = range(self.chunks) if chosen is None else chosen
        heights = [self._heights[i] for i in chosen]
        self.rows_read += sum(heights)
        tasks = [self._on_chunk(i, work, *(first or ())) for i in chosen]
        on_read = self.on_read
        on_done = (lambda i: on_read(heights[i])) if on_read else None
        return self._graph.compute(tasks, combine, first, on_done)

    def has_rows(self, level: Level) -> bool:
        return bool(len(level.choose(self._heights, self._tallest)))

    def reduce_targets(self, task: Callable[[Block], Value], combine: Combine[Value]) -> Value:
        if self._y_needs_x:
            return self.reduce(task, combine)
        work = functools.partial(LocalRows.reduce, task=task, combine=combine)
        tasks = [self._on_chunk(i, work, with_x=False) for i in range(self.chunks)]
        return self._graph.compute(tasks, combine)

    def _at(self, row: int, work: Callable[[LocalRows, int], Value]) -> Value:
        """``work`` gets the chunk that has the row, and its number there."""
        index = int(np.searchsorted(self._starts, row, side="right")) - 1
        own = row - self._starts[index]
        return self._graph.compute_each([self._on_chunk(index, lambda rows: work(rows, own))])[0]

    def around(self, row: int, task: Callable[[Block, Workers], Value]) -> Value:
        return self._at(row, lambda rows, own: rows.around(own, task))

    def null_at(self, row: int) -> tuple[Any] | None:
        return self._at(row, LocalRows.null_at)

    def count_missing(self) -> Array:
        return self._read(LocalRows.count_missing, np.add)

    def sketch(self, operator: SparseSign, centring: Centring) -> Array:
        return self._read(lambda rows: rows.sketch(operator, centring), np.add)


def _run(
    work: Callable[..., Any],
    make_rows: Callable[[dict[str, Any]], LocalRows],
    names: list[str],
    layout: Layout | None,
    values: list[Any],
    *more: Any,
) -> Any:
    rows = make_rows(dict(zip(names, values, strict=True)))
    if layout:
        rows.arrange(layout)
    return work(rows, *more)
