"""Sums of rows by group: by the levels of the largest factor, or by cluster."""

from typing import Self

import numpy as np

from .._core import Absorber
from .._levels import matrices
from .._levels.matrices import AnyMatrix
from .._solver import Block, Centring, Csr, LocalRows, Sums, Workers, in_eights
from .._types import Array
from .table import factor_widths

SCATTER_FLOPS = 50  # that could be done while a number is added to a scattered place


class GroupSums:
    """Of ``W [1 x y]``. A last, spare group has the rows with a missing label.

    A table's numbers must come before its factors. The attributes are set by `finish`.
    """

    of_numbers: Array  # a row for each group: the ones, the numbers and the targets
    of_dummies: AnyMatrix  # likewise
    by_dummy: Array  # a row for each dummy: the first, padded, and the earlier factors' dummies
    counts: Array  # of the rows with weight, and of those left out

    def __init__(self, rows: LocalRows, groups: int, targets: int, *, by_dummy: bool) -> None:
        self._factors = len(factor_widths(rows.x))
        self._dummies = sum(factor_widths(rows.x))
        self._numbers = rows.d - self._dummies
        self._width = 1 + self._numbers + targets
        self._groups = groups
        of_groups, of_dummies = self._shapes(rows, groups, targets, by_dummy)
        self._is_dense = of_groups[1] == in_eights(self._width) + in_eights(self._dummies)
        self._by_group = Sums(*of_groups)
        self._by_dummy = Sums(*of_dummies)
        self._crossed: list[AnyMatrix] = []
        self.counts = np.zeros(2, np.int64)

    @staticmethod
    def _shapes(
        rows: LocalRows, groups: int, targets: int, by_dummy: bool
    ) -> tuple[tuple[int, int], tuple[int, int]]:
        widths = factor_widths(rows.x)
        dummies = sum(widths)
        padded = in_eights(1 + rows.d - dummies + targets)
        is_dense = matrices.suits_an_array((groups, dummies), rows.n)
        of_dummies = dummies * by_dummy, padded + in_eights(dummies) * (len(widths) > 1)
        return (groups + 1, padded + in_eights(dummies) * is_dense), of_dummies

    @classmethod
    def costs(
        cls, rows: LocalRows, groups: int, targets: int, *, by_dummy: bool
    ) -> tuple[float, float]:
        """The work for each row, and the bytes of the sums."""
        (height, width), (dummies, padded) = cls._shapes(rows, groups, targets, by_dummy)
        widths = factor_widths(rows.x)
        entries = 1 + targets + rows.d - sum(widths) + len(widths)
        flops = SCATTER_FLOPS * entries * (1 + len(widths))
        return flops, 8 * (height * width + dummies * padded)

    def add(
        self, block: Block, centring: Centring, of_row: Array, gram: Absorber | None = None
    ) -> None:
        """``of_row`` has the groups. ``gram`` gets the ones, the numbers and the targets."""
        by_dummy = self._by_dummy.bound if self._by_dummy.rows else None
        bound = block.bind(centring)
        self.counts += bound.sum_by_group(of_row, self._by_group.bound, by_dummy, gram)
        if not self._is_dense:
            self._crossed.append(self._cross(block, of_row))

    def _cross(self, block: Block, of_row: Array) -> AnyMatrix:
        """The weight of each pair of group and dummy."""
        weights = block.weights()
        places = np.empty((self._factors, len(weights)), np.int32)
        for factor, out in enumerate(places):
            block.bind().read_codes(factor, out)
        places -= self._numbers
        is_kept = (places < self._dummies) & (weights != 0)
        groups = np.broadcast_to(np.minimum(of_row, self._groups), places.shape)[is_kept]
        weights = np.broadcast_to(weights, places.shape)[is_kept]
        shape = self._groups + 1, self._dummies
        return matrices.from_entries(weights, groups, places[is_kept], shape)

    def finish(self) -> Self:
        self._table = self._by_group.finish()
        self.of_numbers = self._table[:, : self._width]
        self.of_dummies = self._table[:, in_eights(self._width) :][:, : self._dummies]
        if not self._is_dense:
            self.of_dummies = matrices.total(self._crossed)
        self.by_dummy = self._by_dummy.finish()
        del self._by_group, self._by_dummy, self._crossed
        return self

    def in_columns(self, columns: Array, divisors: Array, workers: Workers) -> AnyMatrix:
        """Of ``[1 x]``, as a new matrix without the spare group, and with each row divided."""
        if self._is_dense:
            table = self._table[:-1]
            gap = in_eights(self._width) - 1 - self._numbers
            columns = columns + gap * (columns > self._numbers)
        else:
            numbers = self.of_numbers[:-1, : 1 + self._numbers]
            table = matrices.side_by_side(numbers, self.of_dummies[:-1])
        return matrices.divided_columns(table, columns, divisors, workers)

    def merged(self, other: Self) -> Self:
        """In place."""
        self._table += other._table
        if not self._is_dense:
            self.of_dummies += other.of_dummies
        self.by_dummy += other.by_dummy
        self.counts += other.counts
        return self


class SparseGroupSums:
    """As `GroupSums` of ``W [1 x]``, for a sparse X whose sums would leave an array empty."""

    def __init__(self, rows: LocalRows, groups: int) -> None:
        self._shape = groups, 1 + rows.d
        self._entries: list[tuple[Array, Array, Array]] = []  # their values, groups and columns

    @staticmethod
    def suit(rows: LocalRows, groups: int) -> bool:
        return isinstance(rows.x, Csr) and not matrices.suits_an_array(
            (groups, rows.d), rows.nnz or 0
        )

    def add(self, block: Block, centring: Centring, of_row: Array) -> None:
        assert block.w is not None
        values, indices, indptr, _ = block.x.operand
        stored = slice(indptr[0], indptr[-1])
        given = values[stored].astype(float), indices[stored], indptr - indptr[0]
        fitted = np.flatnonzero(block.w)  # the others may hold anything
        x = matrices.sparse(given, shape=block.x.shape)[fitted]
        if centring.x_shift is not None:
            x = matrices.plus_row(x, -centring.x_shift)
        terms = matrices.times_rows(matrices.with_ones(x, 1), block.w[fitted]).tocoo()
        self._entries.append((terms.data, of_row[fitted][terms.row], terms.col))

    def finish(self) -> Self:
        return self

    def merged(self, other: Self) -> Self:
        """In place."""
        self._entries += other._entries
        return self

    def in_columns(self, columns: Array, divisors: Array, workers: Workers) -> AnyMatrix:
        values, groups, places = map(np.concatenate, zip(*self._entries, strict=True))
        table = matrices.from_entries(values, groups, places, self._shape)
        return matrices.divided_columns(table, columns, divisors, workers)
