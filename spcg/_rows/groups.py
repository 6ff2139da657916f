"""Sums of rows by group: by the levels of the eliminated factor, or by cluster."""

from collections.abc import Hashable
from itertools import compress
from typing import Self

import numpy as np

from .. import _core
from .._runtime.machine import require_memory
from .._types import Array
from .block import Centring
from .local import LocalRows
from .rows import Accumulator


class LevelSums(Accumulator):
    """``scale · W [A B]``, with no loss of digits in a long sum."""

    def __init__(self, rows: LocalRows, centring: Centring, scale: float) -> None:
        self._centring = centring
        self._scale = scale
        shape = _count_levels(rows), rows.d + rows.k
        self._recent = np.zeros(shape)
        self._settled = np.zeros(shape)  # takes no memory as long as the levels are short
        self._counts = np.zeros(len(self._recent), np.uint8)
        self.has_missing_level = False  # in a row with weight

    @property
    def nbytes(self) -> int:
        return self._recent.nbytes + self._settled.nbytes

    def add(self, rows: LocalRows, span: slice) -> None:
        block = rows.block(span)
        levels = rows.level_codes(span)
        bound = block.bind(self._centring)
        bound.sum_by_group(levels, None, self._scale, self._recent, self._settled, self._counts)
        if not rows.omit and levels.max() >= len(self._counts):
            self.has_missing_level |= bool(block.weights()[levels >= len(self._counts)].any())

    def absorb(self, other: Self) -> None:
        self.has_missing_level |= other.has_missing_level
        self._recent += other._recent
        settled = np.flatnonzero(other._counts & _core.HAS_SETTLED)
        self._settled[settled] += other._settled[settled]
        self._counts |= other._counts & _core.HAS_SETTLED

    def finish(self) -> Array:
        """A row for each level. The accumulator is of no further use."""
        settled = np.flatnonzero(self._counts & _core.HAS_SETTLED)
        self._recent[settled] += self._settled[settled]
        return self._recent


class LevelScatter(Accumulator):
    """``W² t² [1 A]`` for each target's residuals t, which HC1 needs of each level."""

    def __init__(self, rows: LocalRows, centring: Centring, beta: Array) -> None:
        self._centring = centring
        self._beta = beta
        self._sums = np.zeros((rows.k, _count_levels(rows), 1 + rows.d + rows.k))
        self._counts = np.zeros(self._sums.shape[1], np.uint8)

    @property
    def nbytes(self) -> int:
        return self._sums.nbytes

    @property
    def sums(self) -> Array:
        return self._sums[:, :, : 1 + self._beta.shape[1]]

    def add(self, rows: LocalRows, span: slice) -> None:
        block = rows.block(span)
        bound = block.bind(self._centring._replace(intercept=True))
        levels = rows.level_codes(span)
        residuals = block.residuals(self._centring, self._beta)
        for sums, t in zip(self._sums, residuals, strict=True):
            bound.sum_by_group(levels, block.weights() * t * t, 1.0, sums, None, self._counts)

    def absorb(self, other: Self) -> None:
        self._sums += other._sums


class ClusterScores(Accumulator):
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
        self._counts = np.zeros(0, np.uint8)
        self._reserve(len(self._labels))
        self.nested = set(sizes)  # as far as the rows so far show
        # For those of them that are not the clusters themselves: each level's cluster, or -1.
        self._cluster_of = {
            position: np.full(size, -1, np.int32)
            for position, size in sizes.items()
            if position != rows.clustered_factor
        }

    @property
    def nbytes(self) -> int:
        return self._sums.nbytes

    @property
    def count(self) -> int:
        """Of the clusters that have a row with weight."""
        return int(np.count_nonzero(self._counts))

    @property
    def scores(self) -> Array:
        """Shape (targets, clusters, columns). A cluster without rows is zero."""
        return self._sums[:, :, : self._width]

    def add(self, rows: LocalRows, span: slice) -> None:
        assert rows.clusters is not None
        block = rows.block(span)
        residuals = block.residuals(self._centring, self._beta)
        if self._by_level is not None:
            appended = self._by_level.take(rows.level_codes(span), axis=0, mode="clip")
            block = block._replace(x=np.hstack([block.x, appended]))
        bound = block.bind(self._centring)
        clusters = rows.clusters.codes(0, span)
        for sums, t in zip(self._sums, residuals, strict=True):
            bound.sum_by_group(clusters, t, 1.0, sums, None, self._counts)
        for position in list(self._cluster_of):
            levels = rows.table.codes(position, span)
            self._check_nesting(position, levels, clusters, block.weights())

    def _check_nesting(self, position: int, levels: Array, clusters: Array, weights: Array) -> None:
        if not _core.is_nested(levels, clusters, weights, self._cluster_of[position]):
            del self._cluster_of[position]
            self.nested.remove(position)

    def absorb(self, other: Self) -> None:
        if other._all_labels is self._all_labels:
            renumbered = np.arange(len(self._counts), dtype=np.int32)
            self._sums += other._sums
            self._counts |= other._counts > 0
        else:
            is_seen = other._counts > 0
            numbers = self._numbers_of(list(compress(other._all_labels, is_seen)))
            renumbered = np.full(len(is_seen), -1, np.int32)
            renumbered[is_seen] = numbers
            self._sums[:, numbers] += other._sums[:, is_seen]
            self._counts[numbers] = 1

        self.nested &= other.nested
        self._cluster_of = {j: own for j, own in self._cluster_of.items() if j in self.nested}
        for position in list(self._cluster_of):
            levels = np.flatnonzero(other._cluster_of[position] >= 0).astype(np.int32)
            clusters = renumbered[other._cluster_of[position][levels]]
            self._check_nesting(position, levels, clusters, np.ones(len(levels)))

    @property
    def _all_labels(self) -> tuple[Hashable, ...] | dict[Hashable, int]:
        return self._labels if self._numbers is None else self._numbers

    def _numbers_of(self, labels: list[Hashable]) -> list[int]:
        if self._numbers is None:
            self._numbers = {label: number for number, label in enumerate(self._labels)}
        numbers = [self._numbers.setdefault(label, len(self._numbers)) for label in labels]
        room = len(self._counts)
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
        self._counts = np.append(self._counts, np.zeros(clusters - used, np.uint8))


def _count_levels(rows: LocalRows) -> int:
    table = rows.table
    assert table.eliminated is not None
    return len(table.columns[table.eliminated].levels or ())
