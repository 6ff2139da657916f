"""A table: separate columns, each in chunks. A factor stands for dummies that are never formed."""

import bisect
from collections.abc import Callable, Hashable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._types import Array
from .block import Block, Centring
from .matrix import MAX_SPARSE_COLUMNS, Layout, Matrix, is_coarse


class Chunk(NamedTuple):
    """Consecutive rows of a column. ``values`` is an array, or converts a slice on request."""

    length: int
    values: Array | Callable[[slice], Array]
    packed: bool = False  # the values are bits
    valid: Array | None = None  # Arrow's bitmap
    first_bit: int = 0
    missing: Array | None = None  # pandas' mask
    labels: Sequence[Hashable] = ()  # of a factor's codes; None is missing
    below_zero: int = _core.CORRUPT  # what the code -1 means


class Column(NamedTuple):
    name: Hashable
    chunks: list[Chunk]
    levels: tuple[Hashable, ...] | None = None  # of a factor, in their order


class TableRows(NamedTuple):
    operand: tuple[_core.BoundTable, int, int]
    shape: tuple[int, int]

    def __getitem__(self, span: Any) -> "TableRows":  # type: ignore[override]
        (table, offset, _), rows = self.operand, span.stop - span.start
        return TableRows((table, offset + span.start, rows), (rows, self.shape[1]))


class Table(Matrix):
    """Without a ``layout``, each level of each factor has a dummy."""

    def __init__(self, columns: list[Column], rows: int, layout: Layout | None = None) -> None:
        self.columns = columns
        layout = layout or tuple((column.name, column.levels, False) for column in columns)
        widths = [1 if levels is None else len(levels) - drops for _, levels, drops in layout]
        self._firsts = [0, *accumulate(widths)]
        self._layout, self.shape = layout, (rows, self._firsts[-1])
        self._edges = [[0, *accumulate(chunk.length for chunk in c.chunks)] for c in columns]
        self._places: dict[tuple[int, int], Array] = {}
        held = (chunk.values for column in columns for chunk in column.chunks)
        self.in_place = all(isinstance(a, np.ndarray) and a.flags.aligned for a in held)
        firsts = [column.chunks[0].values if column.chunks else None for column in columns]
        coarse = [isinstance(a, np.ndarray) and is_coarse(a.dtype) for a in firsts]
        self.coarse = np.repeat(np.array(coarse, bool), widths)
        if any(column.levels is not None for column in columns):
            self.layout, self.nnz = layout, rows * len(columns)
            self.dummies = np.repeat([column.levels is not None for column in columns], widths)

    def segments(self) -> list[slice]:
        edges = {0, self.shape[0], *(edge for edges in self._edges for edge in edges)}
        return [slice(*pair) for pair in pairwise(sorted(edges))]

    def __getitem__(self, span: slice) -> TableRows:
        numbers: list[Any] = []
        factors: list[Any] = []
        for j, (column, edges) in enumerate(zip(self.columns, self._edges, strict=True)):
            index = bisect.bisect(edges, span.start) - 1
            chunk = column.chunks[index]
            own = slice(span.start - edges[index], span.stop - edges[index])
            if callable(chunk.values):
                values = chunk.values(own)
            else:
                values = chunk.values if chunk.packed else np.require(chunk.values[own], None, "A")
            missing = None if chunk.missing is None else np.ascontiguousarray(chunk.missing[own])
            given = values, chunk.packed, chunk.valid, chunk.first_bit + own.start, missing
            if column.levels is None:
                numbers.append((*given, self._firsts[j]))
            else:
                factors.append((*given, self._places_of(j, chunk)))
        shape = span.stop - span.start, self.shape[1]
        return TableRows((_core.BoundTable(*shape, numbers, factors), 0, shape[0]), shape)

    def _places_of(self, j: int, chunk: Chunk) -> Array:
        """The dummy of each code. Labels that the layout lacks belong to no row that counts."""
        if (key := (j, id(chunk.labels))) not in self._places:
            _, levels, drops = self._layout[j]
            place = {label: self._firsts[j] + i for i, label in enumerate((levels or ())[drops:])}
            place[None] = _core.MISSING
            places = (place.get(label, _core.BASELINE) for label in chunk.labels)
            self._places[key] = np.array([chunk.below_zero, *places], np.int32)
        return self._places[key]

    def numbers(self, span: slice) -> Array:
        edges = {edge for edges in self._edges for edge in edges if span.start < edge < span.stop}
        parts = [slice(*pair) for pair in pairwise([span.start, *sorted(edges), span.stop])]
        blocks = [Block.of(self[part]).expand(Centring.identity(0))[0] for part in parts]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def null_at(self, row: int) -> tuple[Hashable] | None:
        for column in self.columns:
            is_marked = any(
                c.valid is not None or c.missing is not None or callable(c.values)
                for c in column.chunks
            )
            if is_marked or column.levels is not None:
                alone = column._replace(levels=None if column.levels is None else (0,))
                if np.isnan(Table([alone], self.shape[0]).numbers(slice(row, row + 1))).any():
                    return (column.name,)
        return None


def levels_in_use(layout: Layout, used: Array) -> list[tuple[Hashable, ...] | None]:
    """``used`` has a flag for each column of a table in which every level has one."""
    flags = iter(used.tolist())
    kept = [[label for label in ((0,) if c[1] is None else c[1]) if next(flags)] for c in layout]
    return [None if c[1] is None else tuple(k) for c, k in zip(layout, kept, strict=True)]


def fitted_layout(layout: Layout, used: Array, intercept: bool) -> Layout:
    """Each factor drops its first level, except the first factor of a fit with no intercept."""
    fitted, spans_ones = [], intercept
    for (name, *_), levels in zip(layout, levels_in_use(layout, used), strict=True):
        fitted.append((name, levels, bool(levels) and spans_ones))
        spans_ones |= levels is not None
    width = sum(1 if levels is None else len(levels) - drops for _, levels, drops in fitted)
    if width > MAX_SPARSE_COLUMNS:
        name, levels, _ = max(fitted, key=lambda column: len(column[1] or ()))
        raise ValueError(
            f"X expands to {width:,} columns, but the limit is {MAX_SPARSE_COLUMNS:,}. Its column "
            f"{name!r} has the most levels, {len(levels or ()):,}: merge its rare ones, or drop it"
        )
    if not width:
        raise ValueError("X has no column to fit: each of its factors has only one level in use")
    return tuple(fitted)


def expanded_names(layout: Layout) -> tuple[Hashable, ...]:
    names: list[Hashable] = []
    for name, levels, drops in layout:
        names += [name] if levels is None else [f"{name}[{label}]" for label in levels[drops:]]
    return tuple(names)
