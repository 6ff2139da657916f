"""Rows whose columns have names, and may be factors."""

import copy
import operator
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from .. import _core
from .._solver import Block, LocalRows, Matrix, Rows, Workers
from .._types import Array
from .labels import Labels, column_subject, sorting_order, taken
from .schema import Levels, Schema
from .table import Column, Table, count_missing, factor_widths, renumbered, with_levels

_FEW_LEVELS = 10_000  # which the first rows are likely to show all of


class NamedRows(Rows):
    """In this process, in a stream or in Dask."""

    schema: Schema  # without the factors, whose levels only a read shows
    has_factors: bool = False
    is_stream: bool = False  # if so, even ``n``, ``d`` and the names are known only after a read
    _arranged: Schema | None = None  # that each chunk is given

    def arranged(self, schema: Schema) -> Self:
        """A view that gives dummies to those levels of the factors, and to no others."""
        view = copy.copy(self)
        view._arranged = schema
        view.d = int(schema.widths.sum())
        view.nnz = self.n * schema.features
        view.is_float32 = np.repeat(schema.is_float32, schema.widths)
        return view


class TableRows(LocalRows, NamedRows):
    """Those of one chunk."""

    is_lent = False  # by a stream, which may overwrite them when it is asked for more
    groups: Table | None = None  # a factor that x has been relieved of
    clusters: tuple[Table, ...] = ()  # each with one factor
    clustered_factors: tuple[int | None, ...] = ()  # their positions in X, if they are there too

    def __init__(
        self, x: Matrix, y: Matrix | None, w: Matrix | None, workers: Workers, schema: Schema
    ) -> None:
        super().__init__(x, y, w, workers, schema.omit)
        is_float32 = np.full(self.d, x.is_float32)
        if isinstance(x, Table):
            is_float32 = np.array(
                [own.levels is None and own.is_float32 for own in x.columns], bool
            )
        self.schema = schema._replace(is_float32=is_float32)
        self.has_factors = bool(factor_widths(x))

    @property
    def columns(self) -> list[Column]:
        assert isinstance(self.x, Table)
        return self.x.columns

    @property
    def has_float32(self) -> bool:
        return any(np.any(own.is_float32) for own in (self.x, self.y, self.w) if own)

    def with_own_levels(self) -> tuple[Schema, Self]:
        """The levels that these rows have, and a view with a dummy for each."""
        if not self.has_factors:
            return self.schema, self
        flags = _level_flags(self) if self.d else np.zeros(0, np.uint8)
        own_flags = np.split(flags, np.cumsum([column.width for column in self.columns]))
        factors = {}
        columns = list(self.columns)
        for j, column in enumerate(self.columns):
            if column.levels is not None:
                factors[j], chunks = _levels_of(column, own_flags[j])
                columns[j] = column._replace(chunks=chunks, levels=factors[j].fitted)
        return self.schema._replace(factors=factors), self.with_x(Table(columns, self.n))

    def arranged(self, schema: Schema) -> Self:
        return self.with_x(Table(arranged(self.columns, schema), self.n))

    def columns_with(self, schema: Schema) -> list[Column]:
        """With a dummy for each of those levels, the reference too."""
        return [own._replace(has_reference=False) for own in arranged(self.columns, schema)]

    def grouped(self, schema: Schema, columns: list[Column] | None = None) -> Self:
        """A view with the groups and the columns of the triangle; or those, if they are known."""
        position = schema.largest_factor
        if position is None:
            return self
        columns = columns or self.columns_with(schema)
        others = columns[:position] + columns[position + 1 :]
        others.sort(key=lambda column: column.levels is not None)
        view = self.with_x(Table(others, self.n))
        view.groups = Table([columns[position]], self.n)
        view.more_entries = 1
        return view

    def without_x(self) -> Self:
        view = super().without_x()
        view.groups = None
        view.more_entries = 0
        return view

    def groups_of(self, block: Block) -> Array:
        """Each row's. That of a missing label is beyond the last."""
        assert self.groups is not None
        return self.groups.codes(self.span_of(block))

    def weights_of(self, block: Block) -> Array:
        weights = block.weights()
        if self.groups and self.omit:
            weights[self.groups_of(block) >= self.groups.shape[1]] = 0.0
        return weights

    def count_missing(self) -> Array:
        """For each feature, for each target, and for the weights."""
        if not (self.omit and self.n):
            return np.zeros(self.schema.features + self.k + 1, int)
        of_weights = count_missing(self.w) if self.w else np.zeros(1, int)
        return np.concatenate([count_missing(self.x), count_missing(self.y), of_weights])

    def bad_entry(self, argument: str, row: int, column: int, entry: float) -> ValueError:
        may_be_null = argument == "X" and not np.isinf(entry)
        null = may_be_null and isinstance(self.x, Table) and self.x.null_at(row - self.first_row)
        if not null:
            return super().bad_entry(argument, row, column, entry)
        return ValueError(
            f"{column_subject(null[0])} has a missing value (NaN or null) at row {row}; "
            f"{self.advice_on_missing}"
        )

    def column_clause(self, argument: str, column: int) -> str:
        if argument == "X" and isinstance(self.x, Table) and self.x.factor_widths:
            return f", column {self.x.name_at(column)!r}"
        names = self.schema.names if argument == "X" else self.schema.target_names
        return super().column_clause(argument, column) + (f" ({names[column]!r})" if names else "")


def arranged(columns: list[Column], schema: Schema) -> list[Column]:
    """With the levels of those factors."""
    columns = list(columns)
    for j, own in schema.factors.items():
        columns[j] = with_levels(columns[j], own.fitted)._replace(has_reference=own.has_reference)
    return columns


def _level_flags(rows: TableRows) -> Array:
    """For each column of a table. It reads the codes only until each level has been seen."""

    def of_blocks(blocks: Iterator[Block]) -> Array:
        flags = np.zeros(rows.d + 2, np.uint8)
        for block in blocks:
            block.bind().flag_levels(flags)
        return flags

    # Each task looks for all the levels anew. A few are found at once, and many take all the rows.
    overhead = 20.0 * rows.n if rows.d > _FEW_LEVELS else np.inf
    return rows.uncounted().accumulate(of_blocks, operator.or_, combine_flops=overhead)[:-2]


def _levels_of(column: Column, flags: Array) -> tuple[Levels, list[Any]]:
    """Also returns the column's chunks, with the fitted levels counted anew."""
    listed = column.levels or ()
    is_fitted = (flags & _core.LEVEL_IS_FITTED) > 0
    used = np.flatnonzero(is_fitted)
    fitted = listed if len(used) == len(listed) else taken(listed, used)
    left_out = taken(listed, np.flatnonzero((flags > 0) & ~is_fitted))
    declared: Labels | None = listed
    if column.order == "unsorted" and listed:
        order = sorting_order(fitted)
        if (np.diff(order) < 0).any():
            used, fitted = used[order], taken(fitted, order)
        declared = None
    levels = Levels(fitted, left_out, declared, column.order == "ordered")
    if fitted is listed:
        return levels, column.chunks
    numbers = np.full(len(listed), _core.MISSING)
    numbers[used] = np.arange(len(used))
    return levels, renumbered(column.chunks, numbers)
