"""A table: separate columns, each in chunks. A factor stands for dummies that are never formed."""

import bisect
from collections.abc import Callable, Hashable
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._types import Array
from .block import Block, Centring
from .matrix import Layout, Matrix, is_coarse, readable


class Chunk(NamedTuple):
    """Consecutive rows of a column. ``values`` is an array, or converts a slice on request."""

    length: int
    values: Array | Callable[[slice], Array]
    packed: bool = False  # the values are bits
    valid: Array | None = None  # Arrow's bitmap
    first_bit: int = 0
    missing: Array | None = None  # pandas' mask
    level_of_code: Array = np.empty(0, np.int32)  # from code -1 on; or else MISSING or CORRUPT

    @property
    def is_plain_float(self) -> bool:
        return self._is_plain("f")

    @property
    def is_plain_integer(self) -> bool:
        return self._is_plain("iu") and not len(self.level_of_code)

    def _is_plain(self, kinds: str) -> bool:
        """Whether ``values`` are the rows as they are."""
        is_marked = self.packed or self.valid is not None or self.missing is not None
        return not (is_marked or callable(self.values)) and self.values.dtype.kind in kinds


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
    """Without a ``layout``, each level has a dummy. A level that the layout lacks is missing."""

    def __init__(self, columns: list[Column], rows: int, layout: Layout | None = None) -> None:
        self.columns = columns
        layout = layout or tuple((column.name, column.levels, False) for column in columns)
        widths = [1 if levels is None else len(levels) - drops for _, levels, drops in layout]
        self._firsts = [0, *accumulate(widths)]
        self._layout, self.shape = layout, (rows, self._firsts[-1])
        self._edges = [[0, *accumulate(chunk.length for chunk in c.chunks)] for c in columns]
        self._all_edges = sorted({0, rows, *chain.from_iterable(self._edges)})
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
        return [slice(*pair) for pair in pairwise(self._all_edges)]

    def __getitem__(self, span: slice) -> TableRows:
        numbers: list[Any] = []
        factors: list[Any] = []
        for j, column in enumerate(self.columns):
            chunk, own = self._chunk_at(j, span)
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

    def _chunk_at(self, j: int, span: slice) -> tuple[Chunk, slice]:
        """The chunk of column j that has these rows, and where they are in it."""
        edges = self._edges[j]
        index = bisect.bisect(edges, span.start) - 1
        first = edges[index]
        return self.columns[j].chunks[index], slice(span.start - first, span.stop - first)

    def _places_of(self, j: int, chunk: Chunk) -> Array:
        """The dummy of each code."""
        if (key := (j, id(chunk.level_of_code))) not in self._places:
            self._places[key] = self._places_of_levels(j)[chunk.level_of_code]
        return self._places[key]

    def _places_of_levels(self, j: int) -> Array:
        """The last entries serve the negative markers, which stay as they are."""
        if (key := (j, 0)) not in self._places:
            own = self.columns[j].levels or ()
            _, levels, drops = self._layout[j]
            places = np.arange(len(levels or ())) + (self._firsts[j] - drops)
            places[:drops] = _core.BASELINE
            if levels is not own and levels != own:
                place = dict(zip(levels or (), places.tolist(), strict=True))
                places = np.array([place.get(label, _core.MISSING) for label in own], int)
            self._places[key] = np.append(places, np.arange(_core.CORRUPT, 0)).astype(np.int32)
        return self._places[key]

    def numbers(self, span: slice) -> Array:
        edges = self._all_edges
        inner = edges[bisect.bisect(edges, span.start) : bisect.bisect_left(edges, span.stop)]
        parts = [self._numbers(slice(*pair)) for pair in pairwise([span.start, *inner, span.stop])]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _numbers(self, span: slice) -> Array:
        if len(self.columns) == 1:
            chunk, own = self._chunk_at(0, span)
            if chunk.is_plain_float or chunk.is_plain_integer:
                return readable(chunk.values[own, None])  # type: ignore[index]
        return Block.of(self[span]).expand(Centring.identity(0))[0]

    def count_missing(self) -> Array:
        alone = (self._alone(column) for column in self.columns)
        return np.concatenate([Matrix.count_missing(table) for table in alone])

    def null_at(self, row: int) -> tuple[Hashable] | None:
        for column in self.columns:
            is_marked = not all(chunk.is_plain_float for chunk in column.chunks)
            if is_marked and np.isnan(self._alone(column).numbers(slice(row, row + 1))).any():
                return (column.name,)
        return None

    def _alone(self, column: Column) -> "Table":
        """One column, in which a factor has all its levels merged."""
        if column.levels is not None:
            merged = [c._replace(level_of_code=c.level_of_code.clip(max=0)) for c in column.chunks]
            column = Column(column.name, merged, (0,))
        return Table([column], self.shape[0])
