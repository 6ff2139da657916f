"""Rows held by Dask: each chunk is worked on where it lives, and only sums travel."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from .._runtime.threads import Workers
from .graph import Graph, Opaque
from .layout import Layout
from .local import LocalRows
from .matrix import Matrix
from .rows import Combine, ReadCounter, Rows, Value, Work


class LazyChunk(NamedTuple):
    height: int
    keys: dict[str, Any]  # for X and each of its partners
    rows: Callable[[dict[str, Any]], LocalRows]  # from their values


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
    ) -> None:
        """The ``sample`` has the columns of X, and no rows."""
        self._graph = graph
        self._chunks = chunks
        self.workers = workers
        self.omit = omit
        self.counter = ReadCounter()
        self.n = sum(chunk.height for chunk in chunks)
        self.k = targets
        self.chunks = len(chunks)
        self._describe(sample)

    def map_chunks(self, work: Work[Value], combine: Combine[Value]) -> Value:
        tasks = self._tasks(self._chunks, work)
        on_done = None
        if self.counter.listener:
            on_done = lambda index: self.counter.add(self._chunks[index].height)  # noqa: E731
        else:
            self.counter.add(self.n)
        return _unless_fault(
            self._graph.compute(tasks, functools.partial(_either, combine), on_done)
        )

    def on_a_chunk(self, work: Work[Value]) -> Value:
        tallest = max(self._chunks, key=lambda chunk: chunk.height)
        return _unless_fault(self._graph.compute_each(self._tasks([tallest], work))[0])

    def _tasks(self, chunks: list[LazyChunk], work: Work[Any]) -> list[tuple[Any, ...]]:
        """The work may hold large arrays, and so is in the graph only once."""
        key = self._graph.share(functools.partial(_arranged, work, self._layout))
        return [
            (
                Opaque(functools.partial(_run, chunk.rows, list(chunk.keys))),
                key,
                [*chunk.keys.values()],
            )
            for chunk in chunks
        ]


def _arranged(work: Work[Value], layout: Layout | None, rows: LocalRows) -> Value:
    return work(rows.arranged(layout) if layout else rows)


def _run(
    make_rows: Callable[[dict[str, Any]], LocalRows],
    names: list[str],
    work: Work[Value],
    values: list[Any],
) -> Value | ValueError:
    """A fault is a value, so that the first in the rows is raised and not the first in time."""
    rows = make_rows(dict(zip(names, values, strict=True)))
    try:
        return work(rows)
    except ValueError as fault:
        return fault


def _either(combine: Combine[Any], first: Any, second: Any) -> Any:
    faults = [value for value in (first, second) if isinstance(value, ValueError)]
    return faults[0] if faults else combine(first, second)


def _unless_fault(value: Any) -> Any:
    if isinstance(value, ValueError):
        raise value
    return value
