"""The scores of clustered errors, from sums by cluster. Two ways give ``V₁ + V₂ - V₁₂``."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np

from .. import _core
from .._levels import matrices
from .._levels.matrices import AnyMatrix
from .._machine import require_memory
from .._solver import Block, Workers
from .._tables.groups import GroupSums, SparseGroupSums
from .._tables.labels import Labels, column_subject, look_alikes, union
from .._tables.rows import TableRows
from .._tables.table import Table
from .._types import Array
from .covariance import Scores
from .sandwich import Residuals, screened

# For a factor and a way in which it has been nested so far: the cluster of each level, or -1.
Nests = dict[tuple[int, int], Array]


class Cells(NamedTuple):
    """Sums of scores by cell: by cluster, or by pair of clusters if there are two ways."""

    subjects: list[str]  # what each way is called in messages
    labels: list[Labels]  # of each way
    keys: Array  # a row for each way, with the number of each cell's label
    is_used: Array  # by a row with weight
    sums: list[AnyMatrix]  # for each target: ``w·e`` times the columns of the unknowns
    by_level: list[AnyMatrix]  # likewise ``w·e`` by group and cell, if the groups are levels
    nests: Nests

    def merged(self, other: "Cells") -> "Cells":
        """Of two chunks, whose clusters are matched by label."""
        labels, places = zip(*map(union, self.subjects, self.labels, other.labels), strict=True)
        renumbered = [own[keys] for own, keys in zip(places, other.keys, strict=True)]
        keys, cells = _distinct(np.hstack([self.keys, renumbered]), labels)
        first = self._summed(keys, cells[: len(self.is_used)])
        second = other._summed(keys, cells[len(self.is_used) :])
        nests = {key: np.append(places[key[1]], -1)[own] for key, own in other.nests.items()}
        return self._replace(
            labels=list(labels),
            keys=keys,
            is_used=first.is_used | second.is_used,
            sums=list(map(matrices.plus, first.sums, second.sums)),
            by_level=list(map(matrices.plus, first.by_level, second.by_level)),
            nests=_common_nests(self.nests, nests),
        )

    def _summed(self, keys: Array, new_cells: Array) -> "Cells":
        """By other cells, given the one that each of these belongs to."""
        count = len(new_cells)
        shape = keys.shape[1], count
        members = matrices.from_entries(np.ones(count), new_cells, np.arange(count), shape)
        return self._replace(
            keys=keys,
            is_used=members @ self.is_used > 0,
            sums=[members @ own for own in self.sums],
            by_level=[matrices.sparse(own @ members.T) for own in self.by_level],
        )

    def ways(self) -> list["Cells"]:
        if len(self.labels) == 1:
            return [self]
        pairs = zip(self.labels, self.keys, strict=True)
        return [self._summed(np.arange(len(labels))[None], keys) for labels, keys in pairs]

    def doubts(self) -> tuple[str, ...]:
        """Of the labels."""
        return tuple(filter(None, map(look_alikes, self.subjects, self.labels)))

    def scores(self, target: int, sign: float, workers: Workers) -> Scores:
        sums = self.sums[target]
        no_rows = np.empty((0, sums.shape[1]))
        if self.by_level:
            return Scores(no_rows, sums, self.by_level[target], sign)
        return Scores(matrices.root_of(sums, workers), no_rows, None, sign)


def _distinct(keys: Array, labels: tuple[Labels, ...] | list[Labels]) -> tuple[Array, Array]:
    """The distinct columns, and which of them each is."""
    shape = tuple(map(len, labels))
    distinct, numbers = np.unique(np.ravel_multi_index(tuple(keys), shape), return_inverse=True)
    return np.array(np.unravel_index(distinct, shape)), numbers


def _common_nests(first: Nests, second: Nests) -> Nests:
    pairs = {key: (first[key], second[key]) for key in first.keys() & second.keys()}
    return {
        key: np.maximum(a, b)
        for key, (a, b) in pairs.items()
        if ((a == b) | (a < 0) | (b < 0)).all()
    }


def cells_of(residuals: Residuals, has_intercept: bool, chunk: TableRows) -> Cells:
    labelled = _Labelled(residuals, chunk)
    rows = labelled.rows
    flops, value_bytes = GroupSums.costs(rows, labelled.count, 0, by_dummy=False)
    if SparseGroupSums.suit(rows, labelled.count):
        value_bytes = 16 * ((rows.nnz or 0) + rows.n)
    subject = f"cov='cluster' with {labelled.count:,} clusters and {1 + rows.d:,} columns"
    require_memory(4 * rows.k * value_bytes, subject, "Use fewer of either")
    found = rows.accumulate(
        lambda blocks: _Sums(labelled, residuals, blocks),
        _Sums.merged,
        flops=2 * rows.k * flops,  # the residuals cost as much as their sums
        value_bytes=rows.k * value_bytes,
        held_bytes=8 + 8 * rows.k,
    )
    columns = np.append(np.zeros(int(has_intercept), int), 1 + residuals.chosen)
    by_level = [matrices.total(parts)[:-1, :-1] for parts in found.by_level if parts]
    if labelled.are_groups_cells and residuals.effects is not None:
        by_level = [matrices.diagonal(own.of_numbers[:-1, 0].copy()) for own in found.sums]
    sums = [own.in_columns(columns, np.ones(labelled.count), rows.workers) for own in found.sums]
    names = [way.columns[0].name for way in chunk.clusters]
    subjects = ["clusters" if name in (None, "") else column_subject(name) for name in names]
    is_used = found.is_used[:-1]
    return Cells(subjects, labelled.labels, labelled.keys, is_used, sums, by_level, found.nests)


class _Labelled:
    """A chunk's rows, with the fit's levels and with their cells."""

    def __init__(self, residuals: Residuals, chunk: TableRows) -> None:
        self.rows = chunk
        self.factors: dict[int, Table] = {}
        self.shared = chunk.clustered_factors
        self.are_groups_cells = False
        if schema := residuals.schema:
            columns = chunk.columns_with(schema)
            self.rows = chunk.grouped(schema, columns)
            self.factors = {j: Table([columns[j]], chunk.n) for j in schema.factors}
            self.are_groups_cells = self.shared == (schema.largest_factor,)
        pairs = zip(self.shared, chunk.clusters, strict=True)
        self.ways = [own if j is None else self.factors[j] for j, own in pairs]
        self.labels = [way.columns[0].levels or () for way in self.ways]
        self.keys = np.arange(len(self.labels[0]))[None]
        self.cells_of: Callable[[slice], Array] = self.ways[0].codes
        if len(self.ways) > 1:  # a row without a label has no weight, and may go anywhere
            codes = [way.codes(slice(0, chunk.n)).clip(max=way.shape[1] - 1) for way in self.ways]
            self.keys, cells = _distinct(np.array(codes), self.labels)
            self.cells_of = cells.astype(np.int32).__getitem__
        self.count = self.keys.shape[1]

    def empty_sums(self) -> Any:
        if SparseGroupSums.suit(self.rows, self.count):
            return SparseGroupSums(self.rows, self.count)
        return GroupSums(self.rows, self.count, 0, by_dummy=False)


class _Sums:
    """Of one task's blocks. Each table ends in a spare cell, for the rows without a label."""

    def __init__(self, labelled: _Labelled, residuals: Residuals, blocks: Iterator[Block]) -> None:
        self._labelled = labelled
        self._residuals = residuals
        targets = range(labelled.rows.k)
        self.sums = [labelled.empty_sums() for _ in targets]
        self.by_level: list[list[AnyMatrix]] = [[] for _ in targets]
        self.is_used = np.full(labelled.count + 1, labelled.are_groups_cells)
        pairs = product(labelled.factors.items(), range(len(labelled.ways)))
        self.nests = {(j, way): np.full(own.shape[1], -1, np.int32) for (j, own), way in pairs}
        for block in blocks:
            self._add(*screened(labelled.rows, block))
        for own in self.sums:
            own.finish()

    def _add(self, block: Block, groups: Array | None) -> None:
        labelled = self._labelled
        span = labelled.rows.span_of(block)
        scores = self._residuals.of_block(block, groups)
        cells = (
            groups if groups is not None and labelled.are_groups_cells else labelled.cells_of(span)
        )
        centring = self._residuals.centring._replace(intercept=False)
        for own, multipliers in zip(self.sums, scores.T, strict=True):
            own.add(Block(block.x, block.y[:, :0], multipliers), centring, cells)
        self._check_nests(block, span)
        if labelled.are_groups_cells:
            return
        cells = np.minimum(cells, labelled.count)
        self.is_used[cells if block.w is None else cells[block.w > 0]] = True
        if groups is not None and (effects := self._residuals.effects) is not None:
            shape = len(effects) + 1, labelled.count + 1
            groups = np.minimum(groups, len(effects))
            for parts, values in zip(self.by_level, scores.T, strict=True):
                parts.append(matrices.from_entries(values, groups, cells, shape))

    def _check_nests(self, block: Block, span: slice) -> None:
        labelled = self._labelled
        for j, way in [(j, way) for j, way in self.nests if j != labelled.shared[way]]:
            levels = labelled.factors[j].codes(span)
            clusters = labelled.ways[way].codes(span)
            if not _core.is_nested(levels, clusters, block.weights(), self.nests[j, way]):
                del self.nests[j, way]

    def merged(self, other: Self) -> Self:
        """In place."""
        self.sums = [own.merged(more) for own, more in zip(self.sums, other.sums, strict=True)]
        self.by_level = list(map(list.__add__, self.by_level, other.by_level))
        self.is_used |= other.is_used
        self.nests = _common_nests(self.nests, other.nests)
        return self
