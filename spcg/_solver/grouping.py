"""Rows in groups. They are reached through their order, and never moved."""

from typing import NamedTuple

import numpy as np

from .. import _core
from .._machine import require_memory
from .._types import Array
from .arrays import Matrix
from .block import Block
from .local import LocalRows


class Grouping(NamedTuple):
    """Group g has the positions from ``edges[g]`` to ``edges[g + 1]``."""

    edges: Array
    order: Array | None = None  # the row at each position, unless the two are the same

    @classmethod
    def of(cls, groups: Array, count: int) -> "Grouping":
        """From each row's group. The rows of one keep their order."""
        edges = np.zeros(count + 1, np.int64)
        are_sorted = _core.count_groups(groups, edges[1:])
        np.cumsum(edges, out=edges)
        if are_sorted:
            return cls(edges)
        order = np.empty(len(groups), np.int32 if len(groups) < 2**31 else np.int64)
        _core.sort_groups(groups, edges.copy(), order)
        return cls(edges, order)

    def bind(self, rows: LocalRows, span: slice | None = None) -> tuple[_core.BoundBlocks, ...]:
        """X, y and any weights, for the kernels. Rows that are in order need only that span."""
        span = span or slice(0, rows.n)
        return tuple(self._bound(matrix, span) for matrix in (rows.x, rows.y, rows.w) if matrix)

    def _bound(self, matrix: Matrix, span: slice) -> _core.BoundBlocks:
        if not matrix.in_place:
            needed = 8 * (span.stop - span.start) * matrix.shape[1]
            require_memory(needed, "converting the rows", "Load them as float64 columns")
        blocks = [Block.of(matrix[part]).bind() for part in _segments_in(matrix, span)]
        return _core.BoundBlocks(blocks, span.start, self.order)

    def rows_of(
        self, group: int, rows: LocalRows, bound: tuple[_core.BoundBlocks, ...]
    ) -> LocalRows:
        """Scattered ones are gathered from all the ``bound`` rows, as they are read."""
        span = slice(*self.edges[group : group + 2].tolist())
        given = [matrix for matrix in (rows.x, rows.y, rows.w) if matrix]
        first, last = span.start, span.stop - 1
        if self.order is not None:
            first, last = self.order[[first, last]].tolist()
        taken: list[Matrix] = [_Range(matrix, slice(first, last + 1)) for matrix in given]
        if last - first >= span.stop - span.start:
            taken = [_Gathered(own, at, span) for own, at in zip(given, bound, strict=True)]
        x, y, *weights = taken
        return LocalRows(x, y, weights[0] if weights else None, rows.workers, rows.omit)


def _segments_in(matrix: Matrix, span: slice) -> list[slice]:
    parts = (
        slice(max(own.start, span.start), min(own.stop, span.stop)) for own in matrix.segments()
    )
    return [part for part in parts if part.start < part.stop]


def _moved(span: slice, by: int) -> slice:
    return slice(span.start + by, span.stop + by)


class _Range(Matrix):
    def __init__(self, whole: Matrix, span: slice) -> None:
        self._whole = whole
        self._span = span
        self.shape = span.stop - span.start, whole.shape[1]
        self.in_place = whole.in_place
        self.gives_views = whole.gives_views

    def __getitem__(self, span: slice) -> object:
        return self._whole[_moved(span, self._span.start)]

    def numbers(self, span: slice) -> Array:
        return self._whole.numbers(_moved(span, self._span.start))

    def segments(self) -> list[slice]:
        return [_moved(part, -self._span.start) for part in _segments_in(self._whole, self._span)]


class _Gathered(Matrix):
    in_place = False

    def __init__(self, whole: Matrix, bound: _core.BoundBlocks, positions: slice) -> None:
        self._bound = bound
        self._first = positions.start
        self.shape = positions.stop - positions.start, whole.shape[1]

    def __getitem__(self, span: slice) -> Array:
        return self._bound.take(self._first + span.start, self._first + span.stop)
