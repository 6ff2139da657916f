"""Rows held by Dask: each chunk is worked on where it lives, and only sums travel."""

import copy
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._runtime.threads import Workers
from .block import Block
from .chunked import ChunkedRows
from .graph import Graph, Opaque, new_key
from .local import LocalRows
from .rows import AnyAccumulator, Combine, ReadCounter, Subsample, Value, View


class LazyChunk(NamedTuple):
    height: int
    keys: dict[str, Any]  # for X and each of its partners
    rows: Callable[[dict[str, Any]], LocalRows]  # from their values, of which X's may be left out


class DaskRows(ChunkedRows):
    storage = "cluster"

    def __init__(
        self, graph: Graph, chunks: list[LazyChunk], sample: LocalRows, y_needs_x: bool
    ) -> None:
        self._graph = graph
        self._chunks = chunks
        self._y_needs_x = y_needs_x
        self._views: list[Hashable] = []  # the key of each, as a list of one
        self._heights = [chunk.height for chunk in chunks]
        self._starts = (np.cumsum(self._heights) - self._heights).tolist()
        self._tallest = int(np.argmax(self._heights))
        self.workers = sample.workers
        self.omit = sample.omit
        self.counter = ReadCounter()
        self.n = sum(self._heights)
        self.k = sample.k
        self.chunks = len(chunks)
        self._use(sample)

    def _add_view(self, view: View) -> None:
        self._views = self._views + self._graph.send([[view]])

    def _on_chunk(
        self, index: int, work: Callable[..., Any], *more: Hashable, with_x: bool = True
    ) -> tuple[Any, ...]:
        """A task that calls ``work`` with the chunk's `LocalRows`, and the values of ``more``."""
        chunk = self._chunks[index]
        names = [name for name in chunk.keys if with_x or name != "X"]
        run = functools.partial(_run, work, chunk.rows, names)
        return Opaque(run), [chunk.keys[name] for name in names], self._views, *more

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
        def work(rows: LocalRows, *extra: Any) -> Value:
            def run(block: Block) -> Value:
                return task(subsample.shuffled(block) if subsample else block, *extra)

            return rows.reduce(run, combine, flops=flops, result_bytes=result_bytes)

        first: dict[Hashable, Any] = {}
        if pilot:  # in the same graph, so that its chunk is computed once
            first[new_key()] = self._on_chunk(self._tallest, lambda rows: rows.around(-1, pilot))
        chosen = subsample.choose(self._heights, self._tallest).tolist() if subsample else None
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
        tasks = [self._on_chunk(i, work, *(first or ())) for i in chosen]
        if self.counter.listener:
            return self._graph.compute(
                tasks, combine, first, lambda i: self.counter.add(heights[i])
            )
        self.counter.add(sum(heights))
        return self._graph.compute(tasks, combine, first)

    def accumulate(self, new_accumulator: Callable[[LocalRows], AnyAccumulator]) -> AnyAccumulator:
        return self._read(lambda rows: rows.accumulate(new_accumulator), _merged)

    def has_rows(self, subsample: Subsample) -> bool:
        return bool(len(subsample.choose(self._heights, self._tallest)))

    def reduce_targets(self, task: Callable[[Block], Value], combine: Combine[Value]) -> Value:
        if self._y_needs_x or self._views:
            return self.reduce(task, combine)
        work = functools.partial(LocalRows.reduce, task=task, combine=combine)
        tasks = [self._on_chunk(i, work, with_x=False) for i in range(self.chunks)]
        return self._graph.compute(tasks, combine)

    def _at(self, row: int, work: Callable[[LocalRows], Value]) -> Value:
        index = int(np.searchsorted(self._starts, row, side="right")) - 1
        return self._graph.compute_each([self._on_chunk(index, work)])[0]


def _run(
    work: Callable[..., Any],
    make_rows: Callable[[dict[str, Any]], LocalRows],
    names: list[str],
    values: list[Any],
    views: list[list[View]],
    *more: Any,
) -> Any:
    rows = make_rows(dict(zip(names, values, strict=True)))
    for (view,) in views:
        rows = view(rows)
    return work(rows, *more)


def _merged(first: AnyAccumulator, second: AnyAccumulator) -> AnyAccumulator:
    """Dask may run a task again, so it must leave its arguments as they are."""
    merged = copy.deepcopy(first)
    merged.absorb(second)
    return merged
