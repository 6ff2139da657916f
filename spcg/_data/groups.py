"""Sums of rows by group: by the levels of the eliminated factor, or by cluster."""

from collections.abc import Hashable
from itertools import compress
from typing import NamedTuple, Self

import numpy as np

from .. import _core
from .._runtime.machine import require_memory
from .._types import Array
from .block import Block, Centring
from .local import LocalRows
from .rows import Tally


class _Terms(NamedTuple):
    """Rows to be added: each to its group, times its weight and any multiplier."""

    block: _core.BoundBlock
    groups: Array
    multipliers: Array | None = None


class LevelSums(Tally):
    """``scale · W [A B]``, with no loss of digits in a long sum."""

    def __init__(self, rows: LocalRows, centring: Centring, scale: float) -> None:
        self._centring = centring
        self._scale = scale
        shape = _count_levels(rows), rows.d + rows.k
        self.recent = np.zeros(shape)
        self.settled = np.zeros(shape)  # takes no memory as long as the levels are short
        self._counts = np.zeros(len(self.recent), np.uint8)

    def prepare(self, rows: LocalRows, span: slice) -> _Terms:
        return _Terms(rows.block(span).bind(self._centring), rows.level_codes(span))

    def add(self, prepared: _Terms, part: int, parts: int) -> None:
        prepared.block.sum_by_group(
            prepared.groups, None, self._scale, self.recent, self.settled, self._counts, part, parts
        )

    def absorb(self, other: Self) -> None:
        self.recent += other.recent
        self.settled += other.settled


class LevelScatter(Tally):
    """``W² t² [1 A]`` for each target's residuals t, which HC1 needs of each level."""

    def __init__(self, rows: LocalRows, centring: Centring, beta: Array) -> None:
        self._centring = centring
        self._beta = beta
        self._sums = np.zeros((rows.k, _count_levels(rows), 1 + rows.d + rows.k))
        self._counts = np.zeros(self._sums.shape[:2], np.uint8)

    @property
    def sums(self) -> Array:
        return self._sums[:, :, : 1 + self._beta.shape[1]]

    def prepare(self, rows: LocalRows, span: slice) -> list[_Terms]:
        block = rows.block(span)
        bound = block.bind(self._centring._replace(intercept=True))
        levels = rows.level_codes(span)
        residuals = block.residuals(self._centring, self._beta)
        return [_Terms(bound, levels, block.weights() * t * t) for t in residuals]

    def add(self, prepared: list[_Terms], part: int, parts: int) -> None:
        _add_each(prepared, self._sums, self._counts, part, parts)

    def absorb(self, other: Self) -> None:
        self._sums += other._sums


class _ClusteredRows(NamedTuple):
    terms: list[_Terms]  # for each target
    weights: Array
    levels: dict[int, Array]  # in each factor that may be nested


class ClusterScores(Tally):
    """``W t A`` for each target's residuals t, and which factors are nested in the clusters.

    ``sizes`` counts the levels of each factor, by its position. Each row of ``by_level`` is
    appended to the rows of A that have that level of the eliminated factor.
    """

    def __init__(
        self,
        rows: LocalRows,
        centring: Centring,
        beta: Array,
        sizes: dict[int, int],
        by_level: Array | None = None,
    ) -> None:
        assert rows.clusters is not None
        self._centring = centring
        self._beta = beta
        self._by_level = by_level
        self._labels = rows.clusters.columns[0].levels or ()
        self._numbers: dict[Hashable, int] | None = None  # of the labels, once others are absorbed
        self._width = beta.shape[1] + (0 if by_level is None else by_level.shape[1])
        self._sums = np.zeros((rows.k, 0, self._width + rows.k))
        self._counts = np.zeros((rows.k, 0), np.uint8)
        self._reserve(len(self._labels))
        # For each factor that is nested so far: the cluster of each level, or -1.
        self.nested = {position: np.full(size, -1, np.int32) for position, size in sizes.items()}

    @property
    def count(self) -> int:
        """Of the clusters that have a row with weight."""
        return int(np.count_nonzero(self._counts[0]))

    @property
    def scores(self) -> Array:
        """Shape (targets, clusters, columns). A cluster without rows is zero."""
        return self._sums[:, :, : self._width]

    def prepare(self, rows: LocalRows, span: slice) -> _ClusteredRows:
        assert rows.clusters is not None
        block = rows.block(span)
        residuals = block.residuals(self._centring, self._beta)
        if self._by_level is not None:
            block = self._widened(block, rows.level_codes(span))
        bound = block.bind(self._centring)
        clusters = rows.clusters.codes(0, span)
        levels = {position: rows.table.codes(position, span) for position in list(self.nested)}
        weights = block.weights() if levels else np.empty(0)
        return _ClusteredRows([_Terms(bound, clusters, t) for t in residuals], weights, levels)

    def _widened(self, block: Block, levels: Array) -> Block:
        assert self._by_level is not None
        return block._replace(x=np.hstack([block.x, self._by_level.take(levels, 0, mode="clip")]))

    def add(self, prepared: _ClusteredRows, part: int, parts: int) -> None:
        _add_each(prepared.terms, self._sums, self._counts, part, parts)
        clusters = prepared.terms[0].groups
        for position, levels in prepared.levels.items():
            if position % parts == part:
                self._check_nesting(position, levels, clusters, prepared.weights)

    def _check_nesting(self, position: int, levels: Array, clusters: Array, weights: Array) -> None:
        cluster_of = self.nested.get(position)
        if cluster_of is not None and not _core.is_nested(levels, clusters, weights, cluster_of):
            del self.nested[position]

    def absorb(self, other: Self) -> None:
        """The other rows have numbered their clusters in their own way."""
        is_seen = other._counts[0] > 0
        renumbered = np.full(len(is_seen), -1, np.int32)
        renumbered[is_seen] = numbers = self._numbers_of(list(compress(other._all_labels, is_seen)))
        self._sums[:, numbers] += other._sums[:, is_seen]
        self._counts[:, numbers] = 1
        for position in list(self.nested):
            if position not in other.nested:
                del self.nested[position]
                continue
            levels = np.flatnonzero(other.nested[position] >= 0).astype(np.int32)
            clusters = renumbered[other.nested[position][levels]]
            self._check_nesting(position, levels, clusters, np.ones(len(levels)))

    @property
    def _all_labels(self) -> tuple[Hashable, ...] | dict[Hashable, int]:
        return self._labels if self._numbers is None else self._numbers

    def _numbers_of(self, labels: list[Hashable]) -> list[int]:
        if self._numbers is None:
            self._numbers = {label: number for number, label in enumerate(self._labels)}
        numbers = [self._numbers.setdefault(label, len(self._numbers)) for label in labels]
        room = self._counts.shape[1]
        if len(self._numbers) > room:
            self._reserve(max(len(self._numbers), room + room // 2))
        return numbers

    def _reserve(self, clusters: int) -> None:
        targets, used, width = self._sums.shape
        require_memory(
            8 * targets * clusters * width,
            f"cov='cluster' with {clusters:,} clusters and {self._width:,} columns",
            "Use fewer of either",
        )
        sums = np.zeros((targets, clusters, width))
        sums[:, :used] = self._sums
        self._sums = sums
        self._counts = np.pad(self._counts, [(0, 0), (0, clusters - used)])


def _count_levels(rows: LocalRows) -> int:
    table = rows.table
    assert table.eliminated is not None
    return len(table.columns[table.eliminated].levels or ())


def _add_each(terms: list[_Terms], sums: Array, counts: Array, part: int, parts: int) -> None:
    for (block, groups, multipliers), own_sums, own_counts in zip(terms, sums, counts, strict=True):
        block.sum_by_group(groups, multipliers, 1.0, own_sums, None, own_counts, part, parts)
