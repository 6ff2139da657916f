"""A table: separate columns, each in chunks. A factor stands for dummies that are never formed."""

import bisect
from collections.abc import Callable, Hashable
from itertools import accumulate, chain, pairwise
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .. import _core
from .._solver import Block, Csr, Matrix, is_float32_dtype, readable
from .._types import MIB, Array
from .labels import Labels, column_subject, union

# Of a factor's levels: they are yet to be sorted; or listed by its dtype; or that even says that
# their order has a meaning.
Order: TypeAlias = Literal["unsorted", "listed", "ordered"]

_CONVERTED_ROWS = 8192  # at a time, which repay a call to the library for each column


class Chunk(NamedTuple):
    """Consecutive rows of a column. ``values`` is an array, or converts a slice on request."""

    length: int
    values: Array | Callable[[slice], Array]
    packed: bool = False  # the values are bits
    valid: Array | None = None  # Arrow's bitmap
    first_bit: int = 0
    missing: Array | None = None  # pandas' mask
    level_of_code: Array = np.empty(0, np.int32)  # from code -1 on; or else MISSING or CORRUPT
    was_float32: bool = False  # before it is converted

    @property
    def dtype(self) -> Any:
        if callable(self.values):
            return np.dtype(np.float32 if self.was_float32 else float)
        return self.values.dtype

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
    levels: Labels | None = None  # of a factor
    order: Order = "listed"
    has_reference: bool = False  # the first level has no dummy

    @property
    def width(self) -> int:
        """How many columns of X it stands for."""
        return 1 if self.levels is None else len(self.levels) - self.has_reference

    @property
    def may_lack_a_level(self) -> bool:
        """In some row of a factor."""
        shared = {id(chunk.level_of_code): chunk.level_of_code for chunk in self.chunks}
        is_marked = any(own.valid is not None or own.missing is not None for own in self.chunks)
        return is_marked or any(_core.MISSING in own for own in shared.values())

    @property
    def is_float32(self) -> bool:
        return bool(self.chunks) and is_float32_dtype(self.chunks[0].dtype)


class _BoundRows:
    """Consecutive rows of a table that is bound for the kernels."""

    def __init__(self, table: _core.BoundTable, offset: int, shape: tuple[int, int]) -> None:
        self.operand = table, offset, shape[0]
        self.shape = shape

    def __getitem__(self, span: slice) -> "_BoundRows":
        table, offset, _ = self.operand
        return _BoundRows(table, offset + span.start, (span.stop - span.start, self.shape[1]))


class Table(Matrix):
    def __init__(self, columns: list[Column], rows: int) -> None:
        widths = [column.width for column in columns]
        self.columns = columns
        self.shape = rows, sum(widths)
        self.factor_widths = [column.width for column in columns if column.levels is not None]
        self._firsts = [0, *accumulate(widths)]
        self._edges = [[0, *accumulate(chunk.length for chunk in c.chunks)] for c in columns]
        self._all_edges = sorted({0, rows, *chain.from_iterable(self._edges)})
        self._places: dict[tuple[int, int], _core.Places] = {}
        self._bound: tuple[slice, _BoundRows] | None = None  # the segment last read

        held = (chunk.values for column in columns for chunk in column.chunks)
        self.in_place = all(isinstance(a, np.ndarray) and a.flags.aligned for a in held)
        chunks = [chunk for column in columns for chunk in column.chunks]
        self.gives_views = self.in_place and len(chunks) == 1 and chunks[0].is_plain_float
        is_float32 = np.array([column.is_float32 for column in columns], bool)
        self.is_float32 = np.repeat(is_float32, widths)
        if self.factor_widths:
            self.nnz = rows * len(columns)
            self.unshifted = np.repeat([column.levels is not None for column in columns], widths)

    def segments(self) -> list[slice]:
        return [slice(*pair) for pair in pairwise(self._all_edges)]

    def blocks(self, row_bytes: float, least_bytes: float) -> list[slice]:
        wanted = min(_CONVERTED_ROWS * row_bytes, 16 * MIB)
        return super().blocks(row_bytes, max(least_bytes, wanted))

    def __getitem__(self, span: slice) -> _BoundRows:
        if not self.in_place:
            return self._bind(span)
        # Binding costs as much as reading thousands of rows, so a segment's blocks share it.
        bound = self._bound
        if bound is None or not bound[0].start <= span.start < bound[0].stop:
            index = bisect.bisect(self._all_edges, span.start)
            segment = slice(self._all_edges[index - 1], self._all_edges[index])
            bound = self._bound = segment, self._bind(segment)
        segment, rows = bound
        return rows[span.start - segment.start : span.stop - segment.start]

    def _bind(self, span: slice) -> _BoundRows:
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
        return _BoundRows(_core.BoundTable(*shape, numbers, factors), 0, shape)

    def _chunk_at(self, j: int, span: slice) -> tuple[Chunk, slice]:
        """The chunk of column j that has these rows, and where they are in it."""
        edges = self._edges[j]
        index = bisect.bisect(edges, span.start) - 1
        first = edges[index]
        return self.columns[j].chunks[index], slice(span.start - first, span.stop - first)

    def _places_of(self, j: int, chunk: Chunk) -> _core.Places:
        """The dummy of each code. The negative markers stay as they are."""
        key = j, id(chunk.level_of_code)
        if key not in self._places:
            references = int(self.columns[j].has_reference)
            level = chunk.level_of_code
            places = level
            if offset := self._firsts[j] - references:
                places = np.where(level < references, level, level + offset)
            if references:
                places = np.where(level == 0, np.int32(_core.REFERENCE), places)
            self._places[key] = _core.Places(places)
        return self._places[key]

    def numbers(self, span: slice) -> Array:
        parts = [self._numbers(part) for part in self._within_segments(span)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def codes(self, span: slice) -> Array:
        """The number of each row's level in the one factor. A missing one is beyond the last."""
        codes = np.empty(span.stop - span.start, np.int32)
        for part in self._within_segments(span):
            out = codes[part.start - span.start : part.stop - span.start]
            Block.of(self[part]).bind().read_codes(0, out)
        return codes

    def _within_segments(self, span: slice) -> list[slice]:
        edges = self._all_edges
        inner = edges[bisect.bisect(edges, span.start) : bisect.bisect_left(edges, span.stop)]
        return [slice(*pair) for pair in pairwise([span.start, *inner, span.stop])]

    def _numbers(self, span: slice) -> Array:
        if len(self.columns) == 1:
            chunk, own = self._chunk_at(0, span)
            if chunk.is_plain_float or chunk.is_plain_integer:
                return readable(chunk.values[own, None])  # type: ignore[index]
        return Block.of(self[span]).expand()[0]

    def name_at(self, column: int) -> Hashable:
        """Of the table's column that gives that column of X."""
        return self.columns[bisect.bisect(self._firsts, column) - 1].name

    def null_at(self, row: int) -> tuple[Hashable] | None:
        """The name of a column that marks this row as missing by other means than NaN."""
        for column in self.columns:
            is_marked = not all(chunk.is_plain_float for chunk in column.chunks)
            if is_marked and np.isnan(self.alone(column).numbers(slice(row, row + 1))).any():
                return (column.name,)
        return None

    def alone(self, column: Column) -> "Table":
        """One column, in which a factor has all its levels merged."""
        if column.levels is not None:
            merged = [c._replace(level_of_code=c.level_of_code.clip(max=0)) for c in column.chunks]
            column = Column(column.name, merged, (0,))
        return Table([column], self.shape[0])


def factor_widths(x: Matrix) -> list[int]:
    """The dummies of each of its factors."""
    return x.factor_widths if isinstance(x, Table) else []


def count_missing(x: Matrix) -> Array:
    """For each column, with a factor as one."""
    if isinstance(x, Csr):
        values, indices, indptr, cols = x.operand
        stored = slice(indptr[0], indptr[-1])
        return np.bincount(indices[stored][np.isnan(values[stored])], minlength=cols)

    def count(own: Matrix) -> Array:
        spans = own.blocks(8 * own.shape[1], 0)
        return np.sum([np.isnan(own.numbers(span)).sum(axis=0) for span in spans], axis=0)

    parts = map(x.alone, x.columns) if isinstance(x, Table) else [x]
    return np.concatenate([np.arange(0), *map(count, parts)])


def renumbered(chunks: list[Chunk], new_numbers: Array) -> list[Chunk]:
    """The chunks of a factor, with a new number for each of its levels."""
    # The last entries serve the negative markers.
    lookup = np.append(new_numbers, np.arange(_core.CORRUPT, 0)).astype(np.int32)
    shared = {id(chunk.level_of_code): chunk.level_of_code for chunk in chunks}
    shared = {key: lookup[level_of_code] for key, level_of_code in shared.items()}
    return [chunk._replace(level_of_code=shared[id(chunk.level_of_code)]) for chunk in chunks]


def with_levels(column: Column, levels: Labels) -> Column:
    """A level that is not among them is missing."""
    if levels is column.levels or not column.chunks or levels == column.levels:
        return column._replace(levels=levels)
    _, numbers = union(column_subject(column.name), levels, column.levels or ())
    chunks = renumbered(column.chunks, np.where(numbers < len(levels), numbers, _core.MISSING))
    return column._replace(chunks=chunks, levels=levels)
