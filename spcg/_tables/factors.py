"""The two sweeps of a projection, for a table with factors.

The largest factor gives the groups. Beside it the other dummies E have the Gram matrix
``EᵀE - CᵀΛ⁻¹C``, where C counts the pairs of levels and Λ the groups' rows. The table's numbers
and y are absorbed, less a few effects in each row, unless their own Gram matrix is enough.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .._core import GRAM, HOUSEHOLDER, Absorber
from .._levels import matrices
from .._levels.grouped import Grouped
from .._levels.matrices import AnyMatrix
from .._machine import require_memory
from .._solver import (
    QR,
    Block,
    Centring,
    Compressed,
    Dense,
    Gram,
    LocalRows,
    Options,
    Split,
    Sums,
    gram_of,
    in_eights,
    project,
    projected,
    require_triangle,
)
from .._types import Array
from .groups import SCATTER_FLOPS, GroupSums
from .rows import TableRows
from .table import factor_widths

_TABLES = 4  # of a row for each level, which may be held at once
_LIGHT = 1 / 8  # of the heaviest level, which triples the condition of the others


def compress_grouped(rows: TableRows, aim: Options | None = None) -> Compressed | None:
    """As `compress_chunk`, for `TableRows.grouped` rows."""
    is_short = 2 * rows.n < rows.d
    require_triangle(rows.n if is_short else rows.d, rows)
    found = projected(rows, aim, _of_short if is_short else _project)
    return found if found and found.is_finite else None


def _of_short(rows: TableRows, centring: Centring, aim: Options | None) -> Grouped | None:
    """As `_project`. A square triangle would be far larger than a copy of the rows."""
    assert rows.groups is not None and centring.x_shift is not None

    def read(block: Block) -> list[tuple[Array, ...]]:
        return [(block.expand()[0], rows.weights_of(block), rows.groups_of(block))]

    entries, weights, groups = map(
        np.concatenate, zip(*rows.reduce(read, list.__add__), strict=True)
    )
    given = rows.w.numbers(slice(0, rows.n))[:, 0] if rows.w else np.ones(rows.n)
    omitted = int(np.count_nonzero((weights == 0) & (given != 0)))
    entries, groups, weights = (own[weights != 0] for own in (entries, groups, weights))
    if (groups >= rows.groups.shape[1]).any():
        return None
    entries -= np.append(centring.x_shift, centring.y_shift)
    entries[:, rows.d :] *= centring.y_scale
    totals = np.bincount(groups, weights, rows.groups.shape[1])
    shape = len(totals), len(groups)
    shares = matrices.from_entries(weights / totals[groups], groups, np.arange(len(groups)), shape)
    means = shares @ entries
    left = (entries - means[groups]) * np.sqrt(weights)[:, None]
    return Grouped(
        within=QR.of(left[:, : rows.d], left[:, rows.d :]),
        order=np.arange(rows.d),
        weight=totals,
        means=means[:, : rows.d].copy(),
        target_means=means[:, rows.d :].copy(),
        shift=centring.x_shift,
        target_shift=centring.y_shift * centring.y_scale,
        rows=len(groups),
        omitted=omitted,
    )


def _project(rows: TableRows, centring: Centring, aim: Options | None) -> Grouped | None:
    """In the units of the ``centring``. None if an entry is bad."""
    centring = centring._replace(intercept=False)
    tol = aim.tol if aim and not aim.ridge else 0.0
    # With fewer rows, a second sweep costs less than a second copy of the triangle.
    sums, gram = _first_sweep(rows, centring, with_gram=tol > 0 and rows.n >= rows.d**2)
    weights = sums.of_numbers[:, 0]
    if weights[-1] != 0 or not np.isfinite(weights[:-1] @ sums.of_numbers[:-1]).all():
        return None
    projection = _Projection(rows, centring, sums)
    del sums, weights
    return (gram and projection.in_one_sweep(gram, tol)) or projection.in_two_sweeps()


def _first_sweep(
    rows: TableRows, centring: Centring, with_gram: bool
) -> tuple[GroupSums, Gram | None]:
    """The Gram matrix is of the ones and the numbers."""
    groups = rows.groups
    assert groups is not None
    numbers = rows.d - sum(factor_widths(rows.x))

    def of_blocks(blocks: Iterator[Block]) -> tuple[GroupSums, Gram | None]:
        sums = GroupSums(rows, groups.shape[1], rows.k, by_dummy=True)
        absorber = Absorber(GRAM, 1 + numbers, rows.k) if with_gram else None
        for block in blocks:
            sums.add(block, centring, rows.groups_of(block), absorber)
        return sums.finish(), Gram.read(absorber) if absorber else None

    def merged(first: Any, second: Any) -> tuple[GroupSums, Gram | None]:
        return first[0].merged(second[0]), first[1] and first[1].stacked(second[1])

    flops, value_bytes = GroupSums.costs(rows, groups.shape[1], rows.k, by_dummy=True)
    require_memory(
        _TABLES * value_bytes,
        f"X column {groups.columns[0].name!r}, with {groups.shape[1]:,} levels beside {rows.d:,} "
        "other columns,",
        "Use fewer columns, or a package that absorbs several factors, such as fereg or pyfixest",
    )
    return rows.accumulate(of_blocks, merged, flops=flops, value_bytes=value_bytes)


class _Projection:
    """What the first sweep gives: the groups' means, and the split of the other dummies."""

    _of_means: Array  # the numbers' means times those of the numbers and the targets

    def __init__(self, rows: TableRows, centring: Centring, sums: GroupSums) -> None:
        self._rows = rows
        self._centring = centring
        widths = factor_widths(rows.x)
        self._numbers = numbers = rows.d - sum(widths)
        self._counts = sums.counts.tolist()
        self._weights = sums.of_numbers[:-1, 0].copy()
        divisors = np.where(self._weights > 0, self._weights, np.inf)
        self._target_means = sums.of_numbers[:-1, 1 + numbers :] / divisors[:, None]
        self._means = sums.in_columns(1 + np.arange(rows.d), divisors, rows.workers)

        # The dummies of a factor add up to the ones, so one of them follows from the others.
        sizes = sums.by_dummy[:, 0]
        self._edges = list(pairwise([0, *accumulate(widths)]))
        implied = [first + _implied_level(sizes[first:end]) for first, end in self._edges]
        self._implied = np.array(implied, int)
        self._dummies = np.delete(np.arange(len(sizes)), self._implied)
        gram, self._products = self._without_means(sums)
        with rows.workers.lent_to_blas(len(gram)):
            self._split = Split.of(gram, sizes[self._dummies])

    def _without_means(self, sums: GroupSums) -> tuple[Array, Array]:
        """The Gram matrix of the dummies, and their products with the numbers and the targets."""
        numbers = self._numbers
        dummies = self._dummies
        width = sums.of_numbers.shape[1]
        between, of_targets = self._gram_of_means()
        with_numbers = np.hstack([matrices.dense(between[:, :numbers]), of_targets])
        self._of_means = with_numbers[:numbers]

        gram = matrices.dense(-between[numbers + dummies][:, numbers + dummies])
        gram[np.diag_indices(len(gram))] += sums.by_dummy[dummies, 0]
        pairs = sums.by_dummy[:, in_eights(width) :]
        if pairs.size:
            pairs = pairs[np.ix_(dummies, dummies)]
            gram += pairs
            gram += pairs.T
        return gram, (sums.by_dummy[:, 1:width] - with_numbers[numbers:])[dummies]

    def _gram_of_means(self) -> tuple[AnyMatrix, Array]:
        """``CᵀΛ⁻¹C``, for the numbers too; and the products with the targets' means."""
        means = self._means
        if matrices.is_sparse(means):
            transposed_sums = matrices.times_rows(means, self._weights).T
            return matrices.sparse(transposed_sums @ means), transposed_sums @ self._target_means
        workers = self._rows.workers
        groups = LocalRows(Dense(means), Dense(self._target_means), Dense(self._weights), workers)
        gram = gram_of(groups, Centring.identity(groups.k)._replace(intercept=True))
        return gram.matrix[1:, 1:], gram.products[:, 1:].T

    def in_one_sweep(self, gram: Gram, tol: float) -> Grouped | None:
        """None unless that is enough."""
        numbers = self._numbers
        if not gram.is_finite:
            return None
        within = np.hstack([gram.matrix[1:, 1:], gram.products[:, 1:].T]) - self._of_means
        beside, of_dummies = np.split(self._products, [numbers], axis=1)
        split = self._split.bordered(beside, within[:, :numbers], gram.matrix.diagonal()[1:])
        if split is None:
            return None

        products = np.vstack([of_dummies, within[:, numbers:]])
        between = matrices.weighted_norms(self._target_means, self._weights)
        rough = split.rough_qr(products, gram.target_squares - between**2)
        coef = split.effects(products)
        error = split.error_of(rough, coef, gram.target_squares, self._counts[0], tol)
        if error is None:
            return None
        wider = np.pad(rough.triangle, [(0, 0), (0, len(self._implied))])
        found = self._compressed(rough._replace(triangle=wider).square(), split.strong)
        return replace(found, error=error)

    def in_two_sweeps(self) -> Grouped:
        split = self._split
        of_numbers = matrices.weighted_norms(self._means[:, : self._numbers], self._weights)
        between = np.append(split.lengths, of_numbers)
        effects = split.effects(self._products)
        spare = len(self._implied)
        return self._compressed(*project(split, effects, between, self._sweep, spare))

    def _sweep(self, effects: Array, weak: Array) -> tuple[QR, Array]:
        rows = self._rows
        numbers = self._numbers
        width = effects.shape[1]
        of_dummies = np.zeros((rows.d - numbers, in_eights(width)))
        of_dummies[self._dummies, :width] = effects
        # A group's effect is its mean of what the dummies' effects leave.
        left = np.vstack([np.eye(numbers, in_eights(width), len(weak)), -of_dummies])
        of_groups = np.zeros((len(self._weights) + 1, in_eights(width)))
        matrices.multiply(self._means, left, of_groups[:-1], rows.workers)
        of_groups[:-1, width - rows.k : width] += self._target_means
        size = len(weak) + numbers
        rest, sums = _second_sweep(rows, self._centring, of_groups, of_dummies, size, width)
        return rest, sums[self._dummies, :width]

    def _compressed(self, within: QR, order: Array) -> Grouped:
        """Fills in the triangle's last columns, which are for the implied levels."""
        numbers = self._numbers
        order = np.append(numbers + self._dummies, np.arange(numbers))[order]
        filled = within.triangle[:, : len(order)]
        for place, (first, end) in enumerate(self._edges, len(order)):
            is_in_factor = (numbers + first <= order) & (order < numbers + end)
            within.triangle[:, place] = filled @ -is_in_factor.astype(float)
        centring = self._centring
        assert centring.x_shift is not None
        return Grouped(
            within=within,
            order=np.append(order, numbers + self._implied),
            weight=self._weights,
            means=self._means,
            target_means=self._target_means,
            shift=centring.x_shift,
            target_shift=centring.y_shift * centring.y_scale,
            rows=self._counts[0],
            omitted=self._counts[1],
        )


def _implied_level(weights: Array) -> int:
    """The reference, which a fit drops anyway. But a light one would leave the others dependent."""
    return 0 if weights[0] >= _LIGHT * weights.max() else int(weights.argmax())


def _second_sweep(
    rows: TableRows, centring: Centring, of_groups: Array, of_dummies: Array, size: int, width: int
) -> tuple[QR, Array]:
    """The QR of what the effects leave of so many columns, and its sums by dummy."""
    if not width:
        return QR.empty(0), of_dummies

    def of_blocks(blocks: Iterator[Block]) -> tuple[QR, Array]:
        absorber = Absorber(HOUSEHOLDER, size, width - size)
        products = Sums(*of_dummies.shape)
        for block in blocks:
            of_row = rows.groups_of(block)
            bound = block.bind(centring)
            absorber.subtract_by_group(bound, of_row, of_groups, of_dummies, products.bound)
        return QR(*absorber.read()[:3]), products.finish()

    return rows.accumulate(
        of_blocks,
        lambda first, second: (first[0].stacked(second[0]), first[1] + second[1]),
        flops=2 * size * width + SCATTER_FLOPS * width * (1 + len(factor_widths(rows.x))),
        value_bytes=of_dummies.nbytes + 16 * size * width,
    )
