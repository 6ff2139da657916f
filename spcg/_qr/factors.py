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
from .._types import Array
from . import matrices
from .compressed import Compressed
from .factored import Factored
from .groups import GroupSums, factor_widths
from .lapack import ratio
from .matrices import AnyMatrix
from .project import Split, project

_TABLES = 4  # of a row for each level, which may be held at once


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
    per_weight = ratio(1.0, weights)
    means = sums.of_numbers[:groups, 1:] / np.where(weights > 0, weights, np.inf)[:, None]
    shares = matrices.times_rows(sums.of_dummies[:groups], per_weight)

    # The dummies of a factor add up to the ones, so its heaviest level follows from the others.
    counts = sums.by_dummy[:, 0]
    edges = list(pairwise([0, *accumulate(widths)]))
    heaviest = np.array([first + counts[first:end].argmax() for first, end in edges], int)
    others = np.setdiff1d(np.arange(len(counts)), heaviest, assume_unique=True)
    with rows.workers.lent_to_blas(len(others)):
        split = Split.of(_gram(sums, shares, others), counts[others])
    products = sums.by_dummy[:, 1 : 1 + means.shape[1]] - shares.T @ sums.of_numbers[:groups, 1:]

    def sweep(effects: Array, weak: Array) -> tuple[Factored, Array]:
        size = len(weak) + numbers
        of_dummies = np.zeros((len(counts), in_eights(effects.shape[1])))
        of_dummies[others, : effects.shape[1]] = effects
        of_groups = np.zeros((groups + 1, of_dummies.shape[1]))
        if len(counts):
            of_groups[:groups] = shares @ -of_dummies
        of_groups[:groups, len(weak) : size] += means[:, :numbers]
        of_groups[:groups, effects.shape[1] - rows.k : effects.shape[1]] += means[:, numbers:]
        left, products = _second_sweep(
            rows, centring, of_groups, of_dummies, size, effects.shape[1]
        )
        return left, products[others, : effects.shape[1]]

    of_numbers = matrices.weighted_norms(means[:, :numbers], weights)
    between = np.append(split.lengths, of_numbers)
    within, order = project(split, split.effects(products[others]), between, sweep)
    order = np.append(numbers + others, np.arange(numbers))[order]
    is_in_factor = [(numbers + first <= order) & (order < numbers + end) for first, end in edges]
    of_heaviest = within.triangle @ -np.reshape(is_in_factor, (len(edges), len(order))).T.astype(
        float
    )
    return Compressed(
        within=within._replace(triangle=np.hstack([within.triangle, of_heaviest])).square(),
        order=np.append(order, numbers + heaviest),
        weights=weights,
        means=matrices.side_by_side(means[:, :numbers], shares),
        target_means=means[:, numbers:].copy(),
        shift=centring.x_shift,
        target_shift=centring.y_shift * centring.y_scale,
        rows=int(sums.counts[0]),
        omitted=int(sums.counts[1]),
    )


def _gram(sums: GroupSums, shares: AnyMatrix, dummies: Array) -> Array:
    """Of those dummies, less their groups' means."""
    gram = matrices.dense(sums.of_dummies[:-1].T @ shares)[np.ix_(dummies, dummies)]
    np.negative(gram, out=gram)
    gram[np.diag_indices(len(gram))] += sums.by_dummy[dummies, 0]
    pairs = sums.by_dummy[:, in_eights(sums.of_numbers.shape[1]) :]
    if pairs.size:
        pairs = pairs[np.ix_(dummies, dummies)]
        gram += pairs
        gram += pairs.T
    return gram


def _second_sweep(
    rows: LocalRows, centring: Centring, of_groups: Array, of_dummies: Array, size: int, width: int
) -> tuple[Factored, Array]:
    """The factor of what the effects leave of so many columns, and its sums by dummy."""
    groups = rows.groups
    assert isinstance(groups, Table)
    if not width:
        return Factored.empty(0), of_dummies

    def of_blocks(blocks: Iterator[Block]) -> tuple[Factored, Array]:
        absorber = Absorber(HOUSEHOLDER, size, width - size)
        products = Sums(*of_dummies.shape)
        for block in blocks:
            of_row = groups.codes(rows.span_of(block))
            bound = block.bind(centring)
            absorber.subtract_by_group(bound, of_row, of_groups, of_dummies, products.bound)
        return Factored(*absorber.read()[:3]), products.finish()

    return rows.accumulate(
        of_blocks,
        lambda first, second: (first[0].stacked(second[0]), first[1] + second[1]),
        flops=2 * size * width + 50 * width * (1 + len(factor_widths(rows))),
        value_bytes=of_dummies.nbytes + 16 * size * width,
    )
