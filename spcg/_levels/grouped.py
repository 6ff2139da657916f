"""Compressed rows that are in groups: the levels of the largest factor.

The QR of ``√W [groups' dummies, X, Y]`` has a diagonal first block. So `Compressed` serves, with a
``weight`` and a row of ``means`` and ``target_means`` for each group.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._solver import QR, Compressed, column_norms, ratio
from .._types import EPS, Array
from . import matrices
from .matrices import AnyMatrix

_SHARE_ROUNDING = 64 * EPS  # of an entry in a dummy's column of R, relative to that column


@dataclass(eq=False)
class Grouped(Compressed):
    """``within`` is of the rows less their groups' means. The ``shift`` of a dummy is zero."""

    # Which groups have coefficients, and where.
    has_reference: bool = True  # the first has none
    levels_at: int = 0  # the columns that come before them

    @staticmethod
    def of(rows: Compressed) -> "Grouped":
        """As one group, unless they have several."""
        if isinstance(rows, Grouped):
            return rows
        one = replace(rows, weight=np.array([rows.weight]), means=rows.means[None])
        return Grouped(**vars(replace(one, target_means=rows.target_means[None])))

    @property
    def first(self) -> Compressed:
        """With only the first group's weight and means."""
        means = matrices.dense(self.means[:1])[0]
        return self._as_one(self.within, self.weight[0], means, self.target_means[0])

    def _as_one(self, within: QR, weight: float, means: Array, target_means: Array) -> Compressed:
        same = Compressed(*(getattr(self, name) for name in Compressed.__dataclass_fields__))
        return replace(same, within=within, weight=weight, means=means, target_means=target_means)

    @property
    def levels(self) -> int:
        """That have a coefficient."""
        return len(self.weight) - self.has_reference

    @property
    def is_short(self) -> bool:
        """Whether the triangle has fewer rows than columns, even with one for each group."""
        return len(self.within.triangle) + len(self.weight) < self.within.size

    @property
    def total_weight(self) -> float:
        return self.weight.sum()

    @property
    def shares(self) -> Array:
        """Of the groups in the weight."""
        return ratio(self.weight, self.weight.sum())

    @property
    def total_norms(self) -> Array:
        gaps = self.target_means - self.shares @ self.target_means
        return np.hypot(self.within.target_norms, matrices.weighted_norms(gaps, self.weight))

    @property
    def column_norms(self) -> Array:
        """About the shift."""
        within = column_norms(self.within.triangle)[np.argsort(self.order)]
        return np.hypot(within, matrices.weighted_norms(self.means, self.weight))

    @property
    def is_finite(self) -> bool:
        if matrices.is_sparse(self.means):
            return replace(self, means=self.means.data).is_finite
        return super().is_finite

    def residual_norms_at(self, slopes: Array, intercept: Array) -> Array:
        """The intercept may have a row for each group."""
        mean_residuals = self.target_means - self.means @ slopes - intercept
        within = self.within.residual_norms_at(slopes[self.order].T)
        return np.hypot(within, matrices.weighted_norms(mean_residuals, self.weight))

    def _with_means_of(self, other: Self) -> Self:
        """Each group that both have adds a row."""
        weights = self.weight + other.weight
        own_shares = ratio(self.weight, weights)
        other_shares = ratio(other.weight, weights)
        roots = np.sqrt(self.weight) * np.sqrt(other_shares)
        within = self.within
        is_sparse = matrices.is_sparse(self.means) or matrices.is_sparse(other.means)
        means = None if is_sparse else np.empty(self.means.shape)
        target_means = np.empty(self.target_means.shape)
        in_cache = matrices.row_spans(len(weights), 4 * (len(self.order) + len(self.target_shift)))
        for span in [slice(None)] if is_sparse else in_cache:
            first = self._of_groups(span)
            second = other._of_groups(span).shifted_to(self.shift, self.target_shift)
            shares = own_shares[span], other_shares[span]
            target_means[span] = matrices.mixed(first.target_means, second.target_means, *shares)
            if means is None:
                means = matrices.mixed(first.means, second.means, *shares)
            else:
                means[span] = matrices.mixed(first.means, second.means, *shares)
            shared = np.flatnonzero(roots[span])
            gaps = matrices.plus(first.means[shared], -second.means[shared])
            target_gaps = first.target_means[shared] - second.target_means[shared]
            within = within.with_rows(
                matrices.times_rows(gaps, roots[span][shared])[:, self.order],
                matrices.times_rows(target_gaps, roots[span][shared]),
            )
        return replace(self, within=within, weight=weights, means=means, target_means=target_means)

    def _of_groups(self, span: slice) -> Self:
        return replace(self, means=self.means[span], target_means=self.target_means[span])

    def _means_plus(self, row: Array) -> AnyMatrix:
        return matrices.plus_row(self.means, row)

    def _means_in(self, columns: Array) -> AnyMatrix:
        return matrices.in_columns(self.means, columns)

    def placed(self, groups: Array, columns: Array, shape: tuple[int, int]) -> Self:
        """Among more groups and columns, which these rows lack."""
        if all(map(np.array_equal, (groups, columns), map(np.arange, shape))):
            return self
        new = np.setdiff1d(np.arange(shape[1]), columns, assume_unique=True)
        triangle = np.pad(self.within.triangle, [(0, 0), (0, len(new))])
        targets = np.arange(len(self.target_shift))
        return replace(
            self,
            within=self.within._replace(triangle=triangle),
            order=np.append(columns[self.order], new),
            weight=np.bincount(groups, self.weight, shape[0]),
            means=matrices.placed(self.means, groups, columns, shape),
            target_means=matrices.dense(
                matrices.placed(self.target_means, groups, targets, (shape[0], len(targets)))
            ),
            shift=np.bincount(columns, self.shift, shape[1]),
        )

    def ungrouped(self) -> Compressed:
        """As if they had no groups."""
        shares = self.shares
        mean = shares @ self.means
        target_mean = shares @ self.target_means
        roots = np.sqrt(self.weight)[:, None]

        def gaps(span: slice) -> tuple[Array, Array]:
            of_x = matrices.dense(self.means[span]) - mean
            of_y = self.target_means[span] - target_mean
            return of_x[:, self.order] * roots[span], of_y * roots[span]

        spans = matrices.row_spans(len(shares), len(mean) + len(target_mean))
        if self.is_short:
            within = self.within.with_rows(*gaps(slice(None)))
        else:
            within = self.within.with_pieces(map(gaps, spans))
        return self._as_one(within, self.total_weight, mean, target_mean)

    def with_dummies(self) -> Self:
        """The groups' own, after the other columns."""
        groups, size = self.means.shape
        wider = self.placed(np.arange(groups), np.arange(size), (groups, size + groups))
        dummies = matrices.diagonal(np.ones(groups))
        return replace(wider, means=matrices.side_by_side(self.means, dummies))

    @staticmethod
    def by_dummies(rows: Compressed, dummies: Array, others: Array, numbers: int) -> "Grouped":
        """By all the dummies of a factor. The ``others`` begin with so many numbers."""
        columns = np.argsort(rows.order)[np.append(dummies, others)]
        both = rows.with_means().in_columns(columns).square()
        groups = len(dummies)
        pivots = both.triangle.diagonal()[:groups, None]
        sums = both.triangle[:groups, groups:].copy()
        counts = sums[:, numbers:]
        counts[np.abs(counts) <= _SHARE_ROUNDING * column_norms(counts)] = 0.0
        return replace(
            Grouped.of(rows),
            within=both.after(groups),
            order=np.arange(len(others)),
            weight=pivots[:, 0] ** 2,
            means=sums / pivots,
            target_means=both.projection[:, :groups].T / pivots,
            shift=rows.shift[others],
        )
