"""Rows held by Dask: each chunk is worked on where it lives, and only sums travel."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np

from .._runtime.threads import Workers
from .._types import Array
from . import convert, frames, pairing
from .block import Block, Centring, SparseSign
from .graph import Graph, Opaque, has_length, is_lazy_frame, new_key
from .local import LocalRows
from .matrix import Layout, Matrix, readable
from .rows import Combine, Level, Rows, Value, without_features
from .table import Table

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
        x = _sample("X", X, omit)
        self.samples = x, _sample("y", y, omit), None if w is None else _sample("weights", w, omit)
        self.d, self.k = x.shape[1], self.samples[1].shape[1]
        self.coarse, self.dummies, self.layout = x.coarse, x.dummies, x.layout

        X, joined = convert.unwrapped(X), {}
        X = X.to_frame() if is_lazy_frame(X) and X.ndim == 1 else X
        features = X.shape[1] if X.ndim == 2 else 1
        for name, partner in given.items():
            if pairing.can_join(X, partner):
                X, joined[name] = pairing.join(X, partner)
        self._graph = Graph()
        chunks = self._graph.adopt(X)
        self.n = sum(chunks.heights)
        if not self.n or not (self.d or self.layout):
            raise ValueError(f"X is empty: its shape is {(self.n, self.d)}")
        self.rows_read, self.nnz = (
            0 if has_length(X) else self.n,
            self.n * features if x.layout else None,
        )

        apart = {
            name: pairing.pair(name, convert.unwrapped(partner), X, chunks, self._graph, labels)
            for name, partner in given.items()
            if partner is not None and name not in joined
        }
        labelled = {
            name: partner.strict for name, partner in apart.items() if partner.strict is not None
        }
        self._recipe = _Recipe(omit, features, joined, labelled, x.layout)
        self._y_needs_x = omit or bool(joined) or any(partner.needs_x for partner in apart.values())
        kept = np.flatnonzero(chunks.heights).tolist()
        self._parts = [
            [chunks.keys[i], *(apart[n].keys[i] if n in apart else None for n in _PARTNERS)]
            for i in kept
        ]
        self.chunks, self._heights = len(kept), [chunks.heights[i] for i in kept]
        self._starts = (np.cumsum(self._heights) - self._heights).tolist()
        self._tallest = int(np.argmax(self._heights))

    def arrange(self, layout: Layout) -> None:
        self._recipe = self._recipe._replace(layout=layout)
        x = Table(self.samples[0].columns, 0, layout)
        self.d, self.coarse, self.dummies, self.layout = x.shape[1], x.coarse, x.dummies, layout

    def _on_chunk(self, index: int, work: Callable[..., Any], *keys: Hashable) -> tuple[Any, ...]:
        """A task that calls ``work`` with the chunk's `LocalRows`, and the values of ``keys``."""
        run = functools.partial(_run, work, self._recipe, self._starts[index])
        return Opaque(run), *self._parts[index], *keys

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
        chosen = (
            level.choose(self._heights, self._tallest).tolist() if level else range(self.chunks)
        )
        return self._read(work, combine, chosen, first)

    def _read(
        self,
        work: Callable[..., Value],
        combine: Combine[Value],
        chosen: Sequence[int],
        first: Mapping[Hashable, Any],
    ) -> Value:
        heights, on_read = [self._heights[i] for i in chosen], self.on_read
        self.rows_read += sum(heights)
        tasks = [self._on_chunk(i, work, *first) for i in chosen]
        return self._graph.compute(
            tasks, combine, first, (lambda i: on_read(heights[i])) if on_read else None
        )

    def has_rows(self, level: Level) -> bool:
        return bool(len(level.choose(self._heights, self._tallest)))

    def reduce_targets(self, task: Callable[[Block], Value], combine: Combine[Value]) -> Value:
        if self._y_needs_x:
            return self.reduce(task, combine)
        chunks = zip(self._starts, self._parts, strict=True)
        tasks = [
            (Opaque(functools.partial(_on_targets, task, start)), *parts[1:])
            for start, parts in chunks
        ]
        return self._graph.compute(tasks, combine)

    def _at(self, row: int, work: Callable[[LocalRows, int], Value]) -> Value:
        """``work`` gets the chunk that has the row, and its number there."""
        index = int(np.searchsorted(self._starts, row, side="right")) - 1
        own = row - self._starts[index]
        return self._graph.compute([self._on_chunk(index, lambda rows: work(rows, own))])

    def around(self, row: int, task: Callable[[Block, Workers], Value]) -> Value:
        return self._at(row, lambda rows, own: rows.around(own, task))

    def null_at(self, row: int) -> tuple[Any] | None:
        return self._at(row, LocalRows.null_at)

    def sketch(self, operator: SparseSign, centring: Centring) -> Array:
        return self._read(
            lambda rows: rows.sketch(operator, centring), np.add, range(self.chunks), {}
        )


def map_partitions(frame: Any, work: Callable[[Any], Array]) -> Any:
    """A lazy array with a row for each of the frame's."""
    shape, parts = work(frame._meta).shape[1:], frame.to_delayed()
    heights = dask.compute(*map(dask.delayed(len), parts))
    chunks = (dask.delayed(work, pure=False)(part) for part in parts)
    arrays = map(
        dask.array.from_delayed, chunks, [(h, *shape) for h in heights], [float] * len(parts)
    )
    return dask.array.concatenate(list(arrays))


def _run(work: Callable[..., Any], recipe: _Recipe, start: int, *values: Any) -> Any:
    return work(recipe.rows(start, *values[:3]), *values[3:])


def _on_targets(task: Callable[[Block], Value], start: int, y: Any, w: Any) -> Value:
    weights = None if w is None else readable(w).reshape(-1)
    return task(without_features(readable(y).reshape(len(y), -1), weights, start))


def _sample(name: str, value: Any, omit: bool) -> Any:
    """A `Matrix` of the same columns, which need have no rows."""
    if not convert.is_dask(value):
        return convert.as_matrix(name, value, omit=omit)
    if not is_lazy_frame(value):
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
