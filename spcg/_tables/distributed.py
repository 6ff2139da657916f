"""Rows held by Dask: each chunk is worked on where it lives, and only sums travel."""

import functools
import uuid
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed

from .._solver import Combine, ReadCounter, Work, quiet_numerics, slices
from .._types import Value
from .rows import NamedRows, TableRows
from .schema import Schema

_FAN_IN = 16  # values that one task merges. Fewer would make more tasks for the scheduler


class Opaque:
    """Keeps Dask from searching a function's arguments for tasks."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        with quiet_numerics():
            return self._function(*arguments)


def new_key() -> str:
    return f"spcg-{uuid.uuid4().hex}"


def _itself(value: Any) -> Any:
    return value


def _listed(value: Any) -> list[Any]:
    return [value]


class Graph:
    """One for X, y and the weights, to which each read adds its tasks."""

    def __init__(self) -> None:
        self._tasks: dict[Hashable, Any] = {}
        self._alive: list[Any] = []  # keys only name persisted data; these keep it on the workers
        self._shared = new_key()

    def add(self, tasks: Mapping[Hashable, Any], collection: Any) -> None:
        self._tasks |= tasks
        self._alive.append(collection)

    def send(self, values: Iterable[Any]) -> list[Hashable]:
        """Persisted, or each read would send them to the workers again."""
        sent = dask.persist(*(dask.delayed(value, pure=False, traverse=False) for value in values))
        self._alive.append(sent)
        for part in sent:
            self._tasks |= dict(part.dask)
        return [part.key for part in sent]

    def share(self, value: Any) -> Hashable:
        """The key of a task that gives it. It lasts until the next one."""
        self._tasks.pop(self._shared, None)
        self._shared = new_key()
        self._tasks[self._shared] = (Opaque(functools.partial(_itself, value)),)
        return self._shared

    def compute_each(self, tasks: Sequence[Any]) -> list[Any]:
        return self.compute([(_listed, task) for task in tasks], list.__add__)

    def compute(
        self,
        tasks: Sequence[Any],
        combine: Callable[[Any, Any], Any],
        on_done: Callable[[int], None] | None = None,
    ) -> Any:
        """Combine the tasks' values in a tree. ``on_done`` gets the number of each that ends."""
        name = new_key()
        pair = Opaque(combine)
        numbers: dict[Any, int] = {(name, i): i for i in range(len(tasks))}
        graph = self._tasks | dict(zip(numbers, tasks, strict=True))
        keys = list(numbers)
        while len(keys) > 1:
            groups = [keys[span] for span in slices(len(keys), _FAN_IN)]
            keys = [(name, len(graph) + i) for i in range(len(groups))]
            graph |= {k: (functools.reduce, pair, g) for k, g in zip(keys, groups, strict=True)}
        if on_done is None:
            return Delayed(keys[0], graph).compute()

        client: Any = getattr(dask.base.get_scheduler(), "__self__", None)
        if not hasattr(client, "futures"):
            with Callback(posttask=lambda key, *_: key in numbers and on_done(numbers[key])):
                return Delayed(keys[0], graph).compute()
        from distributed import as_completed

        # Markers, as a future for a task's own value would keep that in memory.
        marks = {("done", *k): (Opaque(lambda _, i=i: i), k) for k, i in numbers.items()}
        result, *futures = client.get(graph | marks, [keys[0], *marks], sync=False)
        for future in as_completed(futures, loop=client.loop):
            on_done(future.result())
        return result.result()


class LazyChunk(NamedTuple):
    height: int
    keys: dict[str, Any]  # for X and each of its partners
    rows: Callable[[dict[str, Any]], TableRows]  # from their values


class DaskRows(NamedRows):
    storage = "remote"

    def __init__(self, graph: Graph, chunks: list[LazyChunk], sample: TableRows, k: int) -> None:
        """The ``sample`` has the columns of X, and no rows."""
        self._graph = graph
        self._chunks = chunks
        self.n = sum(chunk.height for chunk in chunks)
        self.d = sample.d
        self.k = k
        self.chunks = len(chunks)
        self.counter = ReadCounter()
        self.workers = sample.workers
        self.omit = sample.omit
        self.is_float32 = sample.is_float32
        self.schema = sample.schema
        self.has_factors = sample.has_factors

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
        key = self._graph.share(functools.partial(_arranged, work, self._arranged))
        return [
            (
                Opaque(functools.partial(_run, chunk.rows, list(chunk.keys))),
                key,
                [*chunk.keys.values()],
            )
            for chunk in chunks
        ]


def _arranged(work: Work[Value], schema: Schema | None, rows: TableRows) -> Value:
    return work(rows.arranged(schema) if schema else rows)


def _run(
    make_rows: Callable[[dict[str, Any]], TableRows],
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
