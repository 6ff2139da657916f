"""Rows held by Dask: each chunk is worked on where it lives, and only sums travel."""

import functools
import uuid
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np
from dask.callbacks import Callback
from dask.delayed import Delayed

from .._runtime import blas
from .._runtime.threads import Workers, slices
from .._types import Array
from . import convert, frames, pairing
from .block import Block, Centring, SparseSign
from .local import LocalRows
from .matrix import Layout, Matrix, readable
from .rows import Combine, Level, Rows, Value, without_features
from .table import Table

_FAN_IN = 16
_PARTNERS = ("y", "weights")


class _Recipe(NamedTuple):
    """How the parts of a chunk become rows."""

    omit: bool
    features: int  # the first columns of a frame
    joined: dict[str, slice]  # the partners that are its other columns
    labelled: dict[str, bool]  # those that are paired by index, and whether strictly
    declared: Layout | None
    layout: Layout | None = None

    def rows(self, start: int, x: Any, *partners: Any) -> LocalRows:
        given = dict(zip(_PARTNERS, partners, strict=True))
        for name, strict in self.labelled.items():
            pairing.check_labels(name, given[name].index, x.index, start, strict)
        given |= {name: x.iloc[:, columns] for name, columns in self.joined.items()}
        y, w = (None if a is None else convert.as_matrix(n, a, omit=True) for n, a in given.items())
        rows = LocalRows(self._matrix(x), y, w, Workers(1), self.omit)
        rows.first_row = start
        return rows

    def _matrix(self, x: Any) -> Matrix:
        if isinstance(x, list):
            if any(hasattr(part, "nnz") for part in x):
                raise TypeError("X is a Dask array of sparse chunks; only dense ones are supported")
            x = x[0] if len(x) == 1 else np.ma.hstack(x)
        elif self.joined:
            x = x.iloc[:, : self.features]
        matrix = convert.as_matrix("X", x, factors=True, omit=True)
        if not self.declared:
            return matrix
        assert isinstance(matrix, Table)
        for column, (name, levels, _) in zip(matrix.columns, self.declared, strict=True):
            if not set(column.levels or ()) <= set(levels or ()):
                raise ValueError(f"X column {name!r} has categories that its dtype does not list")
        return Table(matrix.columns, matrix.shape[0], self.layout or self.declared)


class DaskRows(Rows):
    storage = "cluster"

    def __init__(
        self, X: Any, y: Any, w: Any, workers: Workers, omit: bool = False, labels: bool = True
    ) -> None:
        self.workers, self.omit = workers, omit
        given = dict(zip(_PARTNERS, (y, w), strict=True))
        for name, partner in given.items() if labels else ():
            convert.check_same_index(name, convert.index_of(partner), convert.index_of(X))
        x = _sample("X", X)
        self.samples = x, _sample("y", y), None if w is None else _sample("weights", w)
        self.d, self.k = x.shape[1], self.samples[1].shape[1]
        self.coarse, self.dummies, self.layout = x.coarse, x.dummies, x.layout

        X, joined = convert.unwrapped(X), {}
        X = X.to_frame() if pairing.is_lazy_frame(X) and X.ndim == 1 else X
        features = X.shape[1] if X.ndim == 2 else 1
        for name, partner in given.items():
            if pairing.can_join(X, partner):
                X, joined[name] = pairing.join(X, partner)
        self._recipe = _Recipe(omit, features, joined, {}, x.layout)
        self._graph: dict[Hashable, Any] = {}
        self._first_key, self._y_needs_x = None, False
        self._alive: list[Any] = []  # keys only name persisted data; these keep it on the workers
        keys, heights, shuffles = self._adopt(X)
        self.n = sum(heights)
        if not self.n or not (self.d or self.layout):
            raise ValueError(f"X is empty: its shape is {(self.n, self.d)}")
        self.rows_read = 0 if _has_length(X) else self.n
        if x.layout:
            self.nnz = self.n * features

        columns = [keys]
        for name, partner in given.items():
            if partner is None or name in joined:
                columns.append([None] * len(keys))
            else:
                columns.append(
                    self._pair(name, convert.unwrapped(partner), X, heights, shuffles, labels)
                )
        kept = np.flatnonzero(heights).tolist()
        self.chunks, self._heights = len(kept), [heights[i] for i in kept]
        self._parts = [[column[i] for column in columns] for i in kept]
        self._starts = (np.cumsum(self._heights) - self._heights).tolist()
        self._tallest = int(np.argmax(self._heights))

    def _adopt(self, lazy: Any) -> tuple[list[Any], list[int], set[str]]:
        """The key of each chunk of rows, their heights, and the shuffles that they come from."""
        if pairing.is_lazy_frame(lazy):
            parts = lazy.to_delayed()
            keys, graph = [part.key for part in parts], dict(parts[0].dask)
        else:
            keys = [key if isinstance(key, list) else [key] for key in lazy.__dask_keys__()]
            graph = dict(lazy.__dask_graph__())
        first = keys[0][0] if isinstance(keys[0], list) else keys[0]
        self._first_key = self._first_key or first
        self._y_needs_x |= first != self._first_key and self._first_key in graph
        self._graph |= graph
        self._alive.append(lazy)
        if _has_length(lazy):
            return keys, [int(height) for height in lazy.chunks[0]], pairing.shuffles_in(graph)
        # From these very partitions: Dask may cut another selection of the columns otherwise.
        tasks = [(_Opaque(_height), key) for key in keys]
        return keys, self._compute(tasks, _Opaque(list.__add__)), pairing.shuffles_in(graph)

    def _pair(
        self, name: str, partner: Any, X: Any, heights: list[int], shuffles: set[str], labels: bool
    ) -> list[Any]:
        """The keys of the partner, in the chunks of X."""
        has_index = pairing.is_lazy_frame(partner) or frames.is_a(
            partner, "pandas", "Series", "DataFrame"
        )
        by_index = has_index and pairing.is_lazy_frame(X) and labels
        unknown = pairing.is_persisted(X) or pairing.is_persisted(partner)
        keys, own_heights, own = (
            self._adopt(partner) if convert.is_dask(partner) else ([], [], set())
        )
        in_graph = bool(keys) and (own_heights == heights or not has_index)
        if by_index:
            self._recipe.labelled[name] = bool(shuffles or own or unknown)
        elif shuffles != own or (own and not in_graph):
            raise pairing.unpaired(name)
        length = sum(own_heights) if keys else np.shape(partner)[0] if np.ndim(partner) else 0
        if length != self.n:
            raise ValueError(f"{name} has {length} rows, but X has {self.n}")
        if in_graph and has_index:
            return keys
        if in_graph:
            partner = partner if _has_length(partner) else _with_heights(partner, own_heights)
            keys = self._adopt(partner.rechunk((tuple(heights), *partner.shape[1:])))[0]
            return [key[0] for key in keys]
        return self._send(name, partner.compute() if keys else partner, heights, by_index)

    def _send(self, name: str, partner: Any, heights: list[int], with_index: bool) -> list[Any]:
        """Persisted, or each read would send it to the workers again."""
        matrix, edges = convert.as_matrix(name, partner, omit=self.omit), np.cumsum([0, *heights])
        spans = map(slice, edges[:-1].tolist(), edges[1:].tolist())
        parts = (
            partner.iloc[s] if with_index else matrix.numbers(s) if s.stop > s.start else 0
            for s in spans
        )
        sent = dask.persist(*(dask.delayed(part, pure=False, traverse=False) for part in parts))
        self._alive.append(sent)
        for part in sent:
            self._graph |= dict(part.dask)
        return [part.key for part in sent]

    def arrange(self, layout: Layout) -> None:
        self._recipe = self._recipe._replace(layout=layout)
        x = Table(self.samples[0].columns, 0, layout)
        self.d, self.coarse, self.dummies, self.layout = x.shape[1], x.coarse, x.dummies, layout

    def _on_chunk(self, index: int, work: Callable[..., Any], *keys: Hashable) -> tuple[Any, ...]:
        """A task that calls ``work`` with the chunk's `LocalRows`, and the values of ``keys``."""
        run = functools.partial(_run, work, self._recipe, self._starts[index])
        return _Opaque(run), *self._parts[index], *keys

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
            sample = self._on_chunk(self._tallest, lambda rows: rows.around(-1, pilot))
            first[f"spcg-pilot-{uuid.uuid4().hex}"] = sample
        chosen = (
            level.choose(self._heights, self._tallest).tolist() if level else range(self.chunks)
        )
        heights = [self._heights[i] for i in chosen]
        self.rows_read += sum(heights)
        tasks = [self._on_chunk(i, work, *first) for i in chosen]
        return self._compute(tasks, _Opaque(combine), first, heights)

    def has_rows(self, level: Level) -> bool:
        return bool(len(level.choose(self._heights, self._tallest)))

    def reduce_targets(self, task: Callable[[Block], Value], combine: Combine[Value]) -> Value:
        if self.omit or self._recipe.joined or self._recipe.labelled or self._y_needs_x:
            return self.reduce(task, combine)
        run = _Opaque(lambda start, y, w: task(_targets_alone(start, y, w)))
        chunks = zip(self._starts, self._parts, strict=True)
        return self._compute(
            [(functools.partial(run, start), *parts[1:]) for start, parts in chunks],
            _Opaque(combine),
        )

    def around(self, row: int, task: Callable[[Block, Workers], Value]) -> Value:
        index = int(np.searchsorted(self._starts, row, side="right")) - 1
        own = row - self._starts[index]
        return self._compute([self._on_chunk(index, lambda rows: rows.around(own, task))], None)

    def null_at(self, row: int) -> tuple[Any] | None:
        index = int(np.searchsorted(self._starts, row, side="right")) - 1
        own = row - self._starts[index]
        return self._compute([self._on_chunk(index, lambda rows: rows.null_at(own))], None)

    def sketch(self, operator: SparseSign, centring: Centring) -> Array:
        tasks = [
            self._on_chunk(i, lambda r: r.sketch(operator, centring)) for i in range(self.chunks)
        ]
        self.rows_read += self.n
        return self._compute(tasks, _Opaque(np.add), {}, self._heights)

    def _compute(
        self, tasks: list[Any], combine: Any, first: Any = (), heights: list[int] | None = None
    ) -> Any:
        name = f"spcg-{uuid.uuid4().hex}"
        keys: list[Hashable] = [(name, i) for i in range(len(tasks))]
        graph = self._graph | dict(first) | dict(zip(keys, tasks, strict=True))
        rows_of = dict(zip(keys, heights or (), strict=False))
        while len(keys) > 1:
            groups = [keys[span] for span in slices(len(keys), _FAN_IN)]
            keys = [(name, len(graph) + i) for i in range(len(groups))]
            graph |= {k: (functools.reduce, combine, g) for k, g in zip(keys, groups, strict=True)}
        if not (self.on_read and rows_of):
            return Delayed(keys[0], graph).compute()
        return _compute_aloud(graph, keys[0], rows_of, self.on_read)


def map_partitions(frame: Any, work: Callable[[Any], Array]) -> Any:
    """A lazy array with a row for each of the frame's."""
    shape, parts = work(frame._meta).shape[1:], frame.to_delayed()
    heights = dask.compute(*map(dask.delayed(len), parts))
    chunks = (dask.delayed(work, pure=False)(part) for part in parts)
    arrays = map(
        dask.array.from_delayed, chunks, [(h, *shape) for h in heights], [float] * len(parts)
    )
    return dask.array.concatenate(list(arrays))


def _compute_aloud(
    graph: Any, key: Hashable, rows_of: dict[Any, int], on_read: Callable[[int], None]
) -> Any:
    client: Any = getattr(dask.base.get_scheduler(), "__self__", None)
    if not hasattr(client, "futures"):
        with Callback(posttask=lambda done, *_: on_read(rows_of.get(done, 0))):
            return Delayed(key, graph).compute()
    from distributed import as_completed

    # Markers, as a future for a chunk's own result would keep that in memory.
    marks = {
        ("done", *done): (_Opaque(lambda _, n=rows: n), done) for done, rows in rows_of.items()
    }
    result, *futures = client.get(graph | marks, [key, *marks], sync=False)
    for future in as_completed(futures, loop=client.loop):
        on_read(future.result())
    return result.result()


class _Opaque:
    """Keeps Dask from searching a function's arguments for tasks."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        with blas.limited(1), np.errstate(all="ignore"):
            return self._function(*arguments)


def _run(work: Callable[..., Any], recipe: _Recipe, start: int, *values: Any) -> Any:
    return work(recipe.rows(start, *values[:3]), *values[3:])


def _targets_alone(start: int, y: Any, w: Any) -> Block:
    weights = None if w is None else readable(w).reshape(-1)
    return without_features(readable(y).reshape(len(y), -1), weights, start)


def _height(part: Any) -> list[int]:
    return [len(part[0] if isinstance(part, list) else part)]


def _has_length(lazy: Any) -> bool:
    return not pairing.is_lazy_frame(lazy) and not np.isnan(lazy.shape[0])


def _with_heights(array: Any, heights: list[int]) -> Any:
    return dask.array.Array(array.dask, array.name, (tuple(heights), *array.chunks[1:]), meta=array)


def _sample(name: str, value: Any) -> Any:
    """A `Matrix` of the same columns, which need have no rows."""
    if not convert.is_dask(value):
        return convert.as_matrix(name, value, omit=True)
    if not pairing.is_lazy_frame(value):
        convert.check_array(name, value)
        matrix = convert.as_matrix(name, np.empty((0, *map(int, value.shape[1:])), value.dtype))
        matrix.names = convert.names_of(value)
        return matrix
    for label, column in frames.named_series(value._meta):
        if (
            column.dtype == "category"
            and not (value if value.ndim == 1 else value[label]).cat.known
        ):
            raise ValueError(
                f"{name} column {label!r} has unknown categories. Find them first, with "
                "frame = frame.categorize()"
            )
    return convert.as_matrix(name, value._meta, factors=name == "X")
