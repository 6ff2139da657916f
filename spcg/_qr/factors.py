"""The two sweeps of a projection, for a table with factors.

The largest factor gives the groups. Beside it the other dummies E have the Gram matrix
``EᵀE - CᵀΛ⁻¹C``, where C counts the pairs of levels and Λ the groups' rows. The table's numbers
and y are absorbed, less a few effects in each row.
"""

from collections.abc import Iterator
from itertools import accumulate, pairwise

import numpy as np

from .._core import HOUSEHOLDER, Absorber
from .._rows.block import Block, Centring
from .._rows.local import LocalRows
from .._rows.sums import Sums, in_eights
from .._rows.table import Table
from .._runtime.machine import require_memory
from .._runtime.threads import Workers
from .._types import Array
from . import matrices
from .compressed import Compressed
from .groups import GroupSums, factor_widths
from .householder import QR
from .matrices import AnyMatrix
from .project import Split, project

_TABLES = 4  # of a row for each level, which may be held at once
_LIGHT = 1 / 8  # of the heaviest level, which costs the others a factor of three in condition


def _first_sweep(rows: LocalRows, centring: Centring, groups: Table) -> GroupSums:
    def of_blocks(blocks: Iterator[Block]) -> GroupSums:
        sums = GroupSums(rows, groups.shape[1], rows.k, by_dummy=True)
        for block in blocks:
            sums.add(block, centring, groups.codes(rows.span_of(block)))
        return sums.finish()

    flops, value_bytes = GroupSums.costs(rows, groups.shape[1], rows.k, by_dummy=True)
    require_memory(
        _TABLES * value_bytes,
        f"X column {groups.columns[0].name!r}, with {groups.shape[1]:,} levels beside {rows.d:,} "
        "other columns,",
        "Use fewer columns, or a package that absorbs several factors, such as fereg or pyfixest",
    )
    return rows.accumulate(of_blocks, GroupSums.merged, flops=flops, value_bytes=value_bytes)


def project_factors(rows: LocalRows, centring: Centring) -> Compressed | None:
    """Of `LocalRows.grouped` rows, in the units of the ``centring``. None if an entry is bad."""
    assert rows.groups is not None
    assert centring.x_shift is not None
    groups = rows.groups.shape[1]
    widths = factor_widths(rows)
    numbers = rows.d - sum(widths)
    sums = _first_sweep(rows, centring, rows.groups)
    weights = sums.of_numbers[:groups, 0].copy()
    if sums.of_numbers[groups, 0] != 0 or not np.isfinite(weights @ sums.of_numbers[:groups]).all():
        return None
    divisors = np.where(weights > 0, weights, np.inf)[:, None]
    target_means = sums.of_numbers[:groups, 1 + numbers :] / divisors
    means = sums.in_columns(1 + np.arange(rows.d), divisors[:, 0], rows.workers)

    # The dummies of a factor add up to the ones, so one of them follows from the others.
    counts = sums.by_dummy[:, 0].copy()
    edges = list(pairwise([0, *accumulate(widths)]))
    implied = np.array([first + _implied_level(counts[first:end]) for first, end in edges], int)
    others = np.setdiff1d(np.arange(len(counts)), implied, assume_unique=True)
    gram, products = _without_means(sums, means, target_means, others, rows.workers)
    counted = sums.counts.tolist()
    del sums
    with rows.workers.lent_to_blas(len(others)):
        split = Split.of(gram, counts[others])

    def sweep(effects: Array, weak: Array) -> tuple[QR, Array]:
        width = effects.shape[1]
        of_dummies = np.zeros((len(counts), in_eights(width)))
        of_dummies[others, :width] = effects
        # A group's effect is its mean of what the dummies' effects leave.
        left = np.vstack([np.eye(numbers, in_eights(width), len(weak)), -of_dummies])
        of_groups = np.zeros((groups + 1, in_eights(width)))
        matrices.multiply(means, left, of_groups[:groups], rows.workers)
        of_groups[:groups, width - rows.k : width] += target_means
        rest, sums = _second_sweep(
            rows, centring, of_groups, of_dummies, len(weak) + numbers, width
        )
        return rest, sums[others, :width]

    between = np.append(split.lengths, matrices.weighted_norms(means[:, :numbers], weights))
    within, order = project(split, split.effects(products), between, sweep, spare=len(implied))
    order = np.append(numbers + others, np.arange(numbers))[order]
    for place, (first, end) in enumerate(edges, len(order)):
        is_in_factor = (numbers + first <= order) & (order < numbers + end)
        within.triangle[:, place] = within.triangle[:, : len(order)] @ -is_in_factor.astype(float)
    order = np.append(order, numbers + implied)
    shifts = centring.x_shift, centring.y_shift * centring.y_scale
    return Compressed(within, order, weights, means, target_means, *shifts, *counted)


def _implied_level(weights: Array) -> int:
    """The reference, which a fit drops anyway. But a light one would leave the others dependent."""
    return 0 if weights[0] >= _LIGHT * weights.max() else int(weights.argmax())


def _without_means(
    sums: GroupSums, means: AnyMatrix, target_means: Array, dummies: Array, workers: Workers
) -> tuple[Array, Array]:
    """The Gram matrix of those dummies, and their products with the numbers and the targets."""
    width = sums.of_numbers.shape[1]
    numbers = width - 1 - target_means.shape[1]
    of_means = matrices.crossed(means, sums.of_dummies[:-1], workers).T
    of_targets = matrices.crossed(sums.of_dummies[:-1], target_means, workers)
    products = np.hstack([matrices.dense(of_means[:, :numbers]), of_targets])
    gram = matrices.dense(-of_means[dummies][:, numbers + dummies])
    gram[np.diag_indices(len(gram))] += sums.by_dummy[dummies, 0]
    pairs = sums.by_dummy[:, in_eights(width) :]
    if pairs.size:
        pairs = pairs[np.ix_(dummies, dummies)]
        gram += pairs
        gram += pairs.T
    return gram, (sums.by_dummy[:, 1:width] - products)[dummies]


def _second_sweep(
    rows: LocalRows, centring: Centring, of_groups: Array, of_dummies: Array, size: int, width: int
) -> tuple[QR, Array]:
    """The QR of what the effects leave of so many columns, and its sums by dummy."""
    groups = rows.groups
    assert isinstance(groups, Table)
    if not width:
        return QR.empty(0), of_dummies

    def of_blocks(blocks: Iterator[Block]) -> tuple[QR, Array]:
        absorber = Absorber(HOUSEHOLDER, size, width - size)
        products = Sums(*of_dummies.shape)
        for block in blocks:
            of_row = groups.codes(rows.span_of(block))
            bound = block.bind(centring)
            absorber.subtract_by_group(bound, of_row, of_groups, of_dummies, products.bound)
        return QR(*absorber.read()[:3]), products.finish()

    return rows.accumulate(
        of_blocks,
        lambda first, second: (first[0].stacked(second[0]), first[1] + second[1]),
        flops=2 * size * width + 50 * width * (1 + len(factor_widths(rows))),
        value_bytes=of_dummies.nbytes + 16 * size * width,
    )
