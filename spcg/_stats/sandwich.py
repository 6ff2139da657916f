"""The scores of robust and of clustered errors. Each takes a read."""

import functools
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from .. import _core
from .._inputs.columns import Columns
from .._inputs.levels import union
from .._qr import matrices
from .._qr.absorb import absorb_versions, merged_each
from .._qr.compress import compress
from .._qr.compressed import Compressed
from .._qr.estimate import Estimate
from .._qr.factored import Factored
from .._qr.groups import GroupSums
from .._qr.matrices import AnyMatrix
from .._rows.block import Block, Centring
from .._rows.centring import inverse_power
from .._rows.faults import fault_or_overflow
from .._rows.layout import Labels
from .._rows.local import LocalRows
from .._rows.rows import Rows
from .._rows.table import Table
from .._runtime.machine import require_memory
from .._types import Array
from .covariance import Scores


class Residuals(NamedTuple):
    """How to get ``w·e`` of any chunk. They are multiplied by ``scales``, to be near 1 in sum."""

    columns: Columns
    chosen: Array  # the model's among the columns that have every level
    centring: Centring
    vectors: Array
    effects: Array | None  # of the groups
    weight_scale: float

    @classmethod
    def of(cls, estimate: Estimate, columns: Columns, chosen: Array) -> "Residuals":
        rows = estimate.rows
        weight = rows.weights.sum()
        y_scale = inverse_power(estimate.residual_norms / weight**0.5)
        shift = np.zeros(columns.width)
        shift[chosen] = rows.shift
        vectors = np.zeros((len(y_scale), 1 + columns.width))
        vectors[:, 0] = estimate.unknowns[0] if estimate.model.intercept else 0.0
        vectors[:, 1 + chosen] = estimate.slopes.T
        centring = Centring(rows.target_shift, y_scale, True, shift if shift.any() else None)
        effects = estimate.effects * y_scale if estimate.levels else None
        weight_scale = float(inverse_power(weight))
        return cls(columns, chosen, centring, vectors * y_scale[:, None], effects, weight_scale)

    @property
    def scales(self) -> Array:
        return self.centring.y_scale * self.weight_scale

    def of_block(self, rows: LocalRows, block: Block, targets: slice) -> tuple[Array, Array]:
        """Also returns the weights. A row without any has a zero, whatever it holds."""
        weights = rows.weights_of(block)
        centring = self.centring._replace(
            y_shift=self.centring.y_shift[targets], y_scale=self.centring.y_scale[targets]
        )
        own = block._replace(y=block.y[:, targets])
        residuals = own.residuals(centring, np.ascontiguousarray(self.vectors[targets]), True)
        if self.effects is not None and rows.groups:
            codes = rows.groups.codes(rows.span_of(block))
            residuals -= self.effects[:, targets].take(codes, axis=0, mode="clip")
        residuals *= (weights * self.weight_scale)[:, None]
        if not weights.all():
            residuals[weights == 0] = 0.0
        return residuals, weights


def robust(rows: Rows, estimate: Estimate, residuals: Residuals) -> list[list[Scores]]:
    """For each target, from the triangle of the rows with the weights ``(w·e)²``."""

    found = rows.map_chunks(functools.partial(_squares_of, residuals), merged_each)
    shift = estimate.rows.shift
    chosen = (own.in_columns(residuals.chosen).shifted_to(shift, np.empty(0)) for own in found)
    return [[Scores.of_squares(own._replace(shift=shift), estimate.model)] for own in chosen]


def _squares_of(residuals: Residuals, chunk: LocalRows) -> list[Compressed]:
    rows = residuals.columns.grouped(chunk)

    def reweighted(block: Block, targets: slice = slice(None)) -> list[Block]:
        scores, _ = residuals.of_block(rows, block, targets)
        return [block._replace(y=block.y[:, :0], w=own**2) for own in scores.T]

    def projected(target: int) -> Compressed | None:
        own = slice(target, target + 1)
        return compress(rows.changed(lambda block: reweighted(block, own)[0], targets=0))

    if chunk.nnz is None and rows.n > rows.d:
        found: Sequence[Compressed | None] = absorb_versions(rows, reweighted, rows.k, targets=0)
    else:
        found = list(map(projected, range(rows.k)))
    if not all(own and own.is_finite for own in found):
        raise fault_or_overflow(chunk)
    return list(filter(None, found))


class _Cells(NamedTuple):
    """Sums of scores by cell: by cluster, or by pair of clusters if there are two ways."""

    labels: list[Labels]  # of each way
    keys: Array  # a row for each way, with the number of each cell's label
    is_used: Array  # by a row with weight
    sums: list[AnyMatrix]  # for each target: ``w·e·[1, x - shift]``
    by_level: list[AnyMatrix]  # likewise ``w·e`` by group and cell, if the groups are levels
    # For a factor and a way in which it has been nested so far: the cluster of each level, or -1.
    nests: dict[tuple[int, int], Array]

    def merged(self, other: "_Cells") -> "_Cells":
        if self.keys is not other.keys:
            self, other = self._aligned(other)
        pairs = {
            key: (own, other.nests[key]) for key, own in self.nests.items() if key in other.nests
        }
        return self._replace(
            is_used=self.is_used | other.is_used,
            sums=list(map(matrices.plus, self.sums, other.sums)),
            by_level=list(map(matrices.plus, self.by_level, other.by_level)),
            nests={
                key: np.maximum(first, second)
                for key, (first, second) in pairs.items()
                if ((first == second) | (first < 0) | (second < 0)).all()
            },
        )

    def _aligned(self, other: "_Cells") -> tuple["_Cells", "_Cells"]:
        """Both, with the cells of both."""
        labels, places = zip(*map(union, self.labels, other.labels), strict=True)
        renumbered = [own[keys] for own, keys in zip(places, other.keys, strict=True)]
        nests = {
            (factor, way): np.append(places[way], -1)[clusters]
            for (factor, way), clusters in other.nests.items()
        }
        keys, cells = _distinct(np.hstack([self.keys, renumbered]), labels)
        of_self, of_other = np.split(cells, [len(self.is_used)])
        return (
            self._placed(list(labels), keys, of_self),
            other._replace(nests=nests)._placed(list(labels), keys, of_other),
        )

    def _placed(self, labels: list[Labels], keys: Array, cells: Array) -> "_Cells":
        count = keys.shape[1]
        spread = matrices.from_entries(
            np.ones(len(cells)), cells, np.arange(len(cells)), (count, len(cells))
        )
        sums = [spread @ own for own in self.sums]
        by_level = [matrices.sparse(own @ spread.T) for own in self.by_level]
        return _Cells(labels, keys, spread @ self.is_used > 0, sums, by_level, self.nests)

    def by_way(self, way: int) -> "_Cells":
        keys = np.arange(len(self.labels[way]))[None]
        return self._placed([self.labels[way]], keys, self.keys[way])


def _distinct(keys: Array, labels: tuple[Labels, ...] | list[Labels]) -> tuple[Array, Array]:
    """The distinct columns, and which of them each is."""
    shape = tuple(map(len, labels))
    distinct, numbers = np.unique(np.ravel_multi_index(tuple(keys), shape), return_inverse=True)
    return np.array(np.unravel_index(distinct, shape)), numbers


class Clustered(NamedTuple):
    scores: list[list[Scores]]  # for each target
    clusters: int  # in the way that has fewer
    nested: list[int]  # the positions of the factors that are nested in the clusters


def clustered(rows: Rows, estimate: Estimate, residuals: Residuals) -> Clustered:
    """Two ways give ``V₁ + V₂ - V₁₂``."""
    cells = rows.map_chunks(functools.partial(_cells_of, residuals), _Cells.merged)
    ways = [cells] if len(cells.labels) == 1 else [cells.by_way(0), cells.by_way(1)]
    clusters = min(np.count_nonzero(way.is_used) for way in ways)
    if clusters < 2:
        raise ValueError("clusters has only one label in the fitted rows, but needs at least two")
    columns = np.append(np.zeros(int(estimate.model.intercept), int), 1 + residuals.chosen)

    def scores_of(own: _Cells, target: int, sign: float) -> Scores:
        sums = own.sums[target]
        if len(columns) < sums.shape[1]:
            sums = sums[:, columns]
        no_rows = np.empty((0, len(columns)))
        if own.by_level:
            return Scores(no_rows, sums, own.by_level[target], sign)
        return Scores(Factored.of(sums).triangle, no_rows, None, sign)

    terms = [(way, 1.0) for way in ways] + [(cells, -1.0)] * (len(ways) - 1)
    scores = [[scores_of(own, target, sign) for own, sign in terms] for target in range(rows.k)]
    return Clustered(scores, int(clusters), sorted({factor for factor, _ in cells.nests}))


def _cells_of(residuals: Residuals, chunk: LocalRows) -> _Cells:
    columns = residuals.columns
    factors = {j: Table([column], chunk.n) for j, column in columns.factors_of(chunk).items()}
    shared = chunk.clustered_factors
    ways = [own if j is None else factors[j] for j, own in zip(shared, chunk.clusters, strict=True)]
    labels = [way.columns[0].levels or () for way in ways]
    keys, cells_of = _cell_codes(ways, labels)
    count = keys.shape[1]
    rows = columns.grouped(chunk, [factor.columns[0] for factor in factors.values()])
    groups = rows.groups if residuals.effects is not None else None
    are_groups_cells = shared == (columns.largest_factor,)
    centring = residuals.centring._replace(
        y_shift=np.empty(0), y_scale=np.empty(0), intercept=False
    )

    def of_blocks(blocks: Iterator[Block]) -> _Cells:
        sums = [GroupSums(rows, count, 0, by_dummy=False) for _ in range(rows.k)]
        by_level: list[list[AnyMatrix]] = [[] for _ in range(rows.k if groups else 0)]
        is_used = np.zeros(count + 1, bool)
        pairs = product(factors.items(), range(len(ways)))
        nests = {(j, way): np.full(own.shape[1], -1, np.int32) for (j, own), way in pairs}
        for block in blocks:
            span = rows.span_of(block)
            scores, weights = residuals.of_block(rows, block, slice(None))
            cells = np.minimum(cells_of(span), count)
            is_used[cells if weights.all() else cells[weights > 0]] = True
            for own, multipliers in zip(sums, scores.T, strict=True):
                own.add(Block(block.x, block.y[:, :0], multipliers), centring, cells)
            if groups and not are_groups_cells:
                shape = groups.shape[1] + 1, count + 1
                of_row = np.minimum(groups.codes(span), shape[0] - 1)
                for parts, values in zip(by_level, scores.T, strict=True):
                    parts.append(matrices.from_entries(values, of_row, cells, shape)[:-1, :-1])
            for j, way in [key for key in nests if key[0] != shared[key[1]]]:
                inner = factors[j].codes(span)
                if not _core.is_nested(inner, ways[way].codes(span), weights, nests[j, way]):
                    del nests[j, way]
        for own in sums:
            own.finish()
        if are_groups_cells:
            by_level = [
                [matrices.diagonal(own.of_numbers[:-1, 0].copy())] for own in sums[: len(by_level)]
            ]
        tables = [matrices.side_by_side(own.of_numbers[:-1], own.of_dummies[:-1]) for own in sums]
        return _Cells(
            labels, keys, is_used[:-1], tables, list(map(matrices.total, by_level)), nests
        )

    flops, value_bytes = GroupSums.costs(rows, count, 0, by_dummy=False)
    subject = f"cov='cluster' with {count:,} clusters and {1 + rows.d:,} columns"
    require_memory(4 * rows.k * value_bytes, subject, "Use fewer of either")
    return rows.accumulate(
        of_blocks,
        _Cells.merged,
        flops=rows.k * flops,
        value_bytes=rows.k * value_bytes,
        held_bytes=16 + 8 * rows.k,
    )


def _cell_codes(ways: list[Table], labels: list[Labels]) -> tuple[Array, Callable[[slice], Array]]:
    """The keys of the cells, and the cell of each row. One without a label has no weight."""
    if len(ways) == 1:
        return np.arange(len(labels[0]))[None], ways[0].codes
    every_row = slice(0, ways[0].shape[0])
    codes = [np.minimum(way.codes(every_row), way.shape[1] - 1) for way in ways]
    keys, cells = _distinct(np.array(codes), labels)
    return keys, cells.astype(np.int32).__getitem__
