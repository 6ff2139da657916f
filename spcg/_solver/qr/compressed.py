"""All that least squares needs of some rows. It merges, and its size does not depend on theirs.

The rows are in groups: the levels of the largest factor, or else one group of all. The QR of
``√W [groups' dummies, X, Y]`` has a diagonal first block, of which this keeps the means::

    | √weights   √weights·means   √weights·target_means |
    |    0          within.triangle   within.projection |
"""

from typing import Any, NamedTuple

import numpy as np

from ..._levels import matrices
from ..._levels.matrices import AnyMatrix
from ..._types import EPS, Array
from .householder import QR
from .lapack import column_norms, ratio

_SHARE_ROUNDING = 64 * EPS  # of an entry in a dummy's column of R, relative to that column


class Compressed(NamedTuple):
    within: QR  # of the rows less their groups' means
    order: Array  # the column of X that each of its columns is
    weights: Array  # of the groups
    means: AnyMatrix  # less the shift, which spares them the rounding of a large mean
    target_means: Array
    shift: Array  # zero for a dummy
    target_shift: Array
    rows: int = 0  # with weight
    omitted: int = 0
    error: float = 0.0  # in the units of tol, if it serves one fit and has been spared a sweep

    @classmethod
    def read(cls, fields: tuple[Any, ...]) -> "Compressed":
        """From what a centred `Absorber` holds."""
        triangle, projection, residual_norms, shift, means, weight, rows, omitted = fields
        size = len(triangle)
        return cls(
            within=QR(triangle, projection, residual_norms),
            order=np.arange(size),
            weights=np.array([weight]),
            means=means[None, :size],
            target_means=means[None, size:],
            shift=shift[:size],
            target_shift=shift[size:],
            rows=rows,
            omitted=omitted,
        )

    @classmethod
    def of_qr(cls, qr: QR, has_ones: bool) -> "Compressed":
        """``has_ones`` if the first column is theirs. Without them, the one group is empty."""
        first_row = np.zeros(1 + qr.size + len(qr.projection))
        if has_ones:
            first_row = np.append(qr.triangle[0], qr.projection[:, 0])
        within = qr.after(has_ones)
        means = first_row[None, 1:] / (first_row[0] or 1.0)
        return cls(
            within=within,
            order=np.arange(within.size),
            weights=first_row[:1] ** 2,
            means=means[:, : within.size],
            target_means=means[:, within.size :],
            shift=np.zeros(within.size),
            target_shift=np.zeros(len(within.projection)),
        )

    @property
    def is_finite(self) -> bool:
        """Also the norms of the columns, with their means."""
        means = self.means.data if matrices.is_sparse(self.means) else self.means
        root = self.weights.sum() ** 0.5
        sizes = np.abs(self.within.triangle).sum(axis=0) + np.abs(self.shift[self.order]) * root
        parts = (
            sizes,
            self.within.target_norms,
            means,
            self.target_means,
            self.target_shift * root,
            root,
        )
        return all(np.isfinite(part).all() for part in parts)

    @property
    def shares(self) -> Array:
        """Of the groups in the weight."""
        return ratio(self.weights, self.weights.sum())

    @property
    def total_norms(self) -> Array:
        """Of the targets about their means."""
        gaps = self.target_means - self.shares @ self.target_means
        between = matrices.weighted_norms(gaps, self.weights)
        return np.hypot(self.within.target_norms, between)

    @property
    def column_norms(self) -> Array:
        """About the shift."""
        within = column_norms(self.within.triangle)[np.argsort(self.order)]
        return np.hypot(within, matrices.weighted_norms(self.means, self.weights))

    def residual_norms_at(self, slopes: Array, effects: Array, intercept: Array) -> Array:
        """Each has a column for each target. The intercept is the one at the shifts."""
        mean_residuals = self.target_means - self.means @ slopes - effects - intercept
        within = self.within.residual_norms_at(slopes[self.order].T)
        return np.hypot(within, matrices.weighted_norms(mean_residuals, self.weights))

    def merged(self, other: "Compressed") -> "Compressed":
        """Of the rows of both, which have the same groups and columns."""
        counts: dict[str, Any] = {
            "rows": self.rows + other.rows,
            "omitted": self.omitted + other.omitted,
        }
        heavy, light = (other, self) if other.weights.sum() > self.weights.sum() else (self, other)
        if not (light.rows or light.weights.any()):
            return heavy._replace(**counts)
        weights = heavy.weights + light.weights
        heavy_shares = ratio(heavy.weights, weights)
        light_shares = ratio(light.weights, weights)
        # A group that both have adds the row √(n₁n₂/(n₁ + n₂))·(mean₁ - mean₂).
        roots = np.sqrt(heavy.weights) * np.sqrt(light_shares)
        in_order = light.within.triangle[:, np.argsort(light.order)[heavy.order]]
        within = heavy.within.stacked(light.within._replace(triangle=in_order))
        is_sparse = matrices.is_sparse(heavy.means) or matrices.is_sparse(light.means)
        means = None if is_sparse else np.empty(heavy.means.shape)
        target_means = np.empty(heavy.target_means.shape)
        in_cache = matrices.row_spans(
            len(weights), 4 * (len(heavy.order) + len(heavy.target_shift))
        )
        for span in [slice(None)] if is_sparse else in_cache:
            first = heavy._of_groups(span)
            second = light._of_groups(span).shifted_to(heavy.shift, heavy.target_shift)
            shares = heavy_shares[span], light_shares[span]
            target_means[span] = matrices.mixed(first.target_means, second.target_means, *shares)
            if means is None:
                means = matrices.mixed(first.means, second.means, *shares)
            else:
                means[span] = matrices.mixed(first.means, second.means, *shares)
            shared = np.flatnonzero(roots[span])
            gaps = matrices.plus(first.means[shared], -second.means[shared])
            target_gaps = first.target_means[shared] - second.target_means[shared]
            within = heavy._replace(within=within)._absorbed(gaps, target_gaps, roots[span][shared])
        return heavy._replace(
            within=within, weights=weights, means=means, target_means=target_means, **counts
        )._recentred()

    def _of_groups(self, span: slice) -> "Compressed":
        return self._replace(means=self.means[span], target_means=self.target_means[span])

    def _absorbed(self, x: AnyMatrix, y: Array, roots: Array) -> QR:
        """`within`, with those rows times the roots of their weights."""
        x = matrices.times_rows(x, roots)[:, self.order]
        return self.within.with_rows(x, matrices.times_rows(y, roots))

    def _recentred(self) -> "Compressed":
        """Keeps the shifts of one group at its means, however far later rows drift."""
        if len(self.weights) > 1:
            return self
        shift = self.shift + np.where(self.shift, matrices.dense(self.means)[0], 0.0)
        return self.shifted_to(shift, self.target_shift + self.target_means[0])

    def shifted_to(self, shift: Array, target_shift: Array) -> "Compressed":
        return self._replace(
            means=matrices.plus_row(self.means, self.shift - shift),
            target_means=self.target_means + (self.target_shift - target_shift),
            shift=shift,
            target_shift=target_shift,
        )

    def unshifted(self) -> "Compressed":
        return self.shifted_to(np.zeros_like(self.shift), np.zeros_like(self.target_shift))

    def with_first_mean(self) -> QR:
        """As `within`, but the first group keeps its mean, less the shift."""
        return self._absorbed(self.means[:1], self.target_means[:1], np.sqrt(self.weights[:1]))

    def in_columns(self, columns: Array) -> "Compressed":
        if np.array_equal(columns, np.arange(len(self.order))):
            return self
        new_number = np.full(len(self.order), -1)
        new_number[columns] = np.arange(len(columns))
        kept = np.flatnonzero(new_number[self.order] >= 0)
        return self._replace(
            within=self.within.in_columns(kept),
            order=new_number[self.order[kept]],
            means=matrices.in_columns(self.means, columns),
            shift=self.shift[columns],
        )

    def of_targets(self, targets: slice | Array) -> "Compressed":
        return self._replace(
            within=self.within.of_targets(targets),
            target_means=self.target_means[:, targets],
            target_shift=self.target_shift[targets],
        )

    def placed(self, groups: Array, columns: Array, shape: tuple[int, int]) -> "Compressed":
        """Among more groups and columns, which these rows lack."""
        if all(map(np.array_equal, (groups, columns), map(np.arange, shape))):
            return self
        new = np.setdiff1d(np.arange(shape[1]), columns, assume_unique=True)
        triangle = np.pad(self.within.triangle, [(0, 0), (0, len(new))])
        targets = np.arange(len(self.target_shift))
        return self._replace(
            within=self.within._replace(triangle=triangle),
            order=np.append(columns[self.order], new),
            weights=np.bincount(groups, self.weights, shape[0]),
            means=matrices.placed(self.means, groups, columns, shape),
            target_means=matrices.dense(
                matrices.placed(self.target_means, groups, targets, (shape[0], len(targets)))
            ),
            shift=np.bincount(columns, self.shift, shape[1]),
        )

    def ungrouped(self) -> "Compressed":
        """With one group of all the rows."""
        shares = self.shares
        mean = shares @ self.means
        target_mean = shares @ self.target_means
        roots = np.sqrt(self.weights)[:, None]

        def gaps(span: slice) -> tuple[Array, Array]:
            of_x = matrices.dense(self.means[span]) - mean
            of_y = self.target_means[span] - target_mean
            return of_x[:, self.order] * roots[span], of_y * roots[span]

        spans = matrices.row_spans(len(shares), len(mean) + len(target_mean))
        return self._replace(
            within=self.within.with_pieces(map(gaps, spans)),
            weights=self.weights.sum(keepdims=True),
            means=mean[None],
            target_means=target_mean[None],
        )

    def with_dummies(self) -> "Compressed":
        """The groups' own, after the other columns."""
        groups, size = self.means.shape
        wider = self.placed(np.arange(groups), np.arange(size), (groups, size + groups))
        dummies = matrices.diagonal(np.ones(groups))
        return wider._replace(means=matrices.side_by_side(self.means, dummies))

    def grouped_by(self, dummies: Array, others: Array, numbers: int) -> "Compressed":
        """Of one group, by all the dummies of a factor. The ``others`` begin with the numbers."""
        columns = np.argsort(self.order)[np.append(dummies, others)]
        both = self.with_first_mean().in_columns(columns).square()
        groups = len(dummies)
        pivots = both.triangle.diagonal()[:groups, None]
        sums = both.triangle[:groups, groups:].copy()
        counts = sums[:, numbers:]
        counts[np.abs(counts) <= _SHARE_ROUNDING * column_norms(counts)] = 0.0
        return self._replace(
            within=both.after(groups),
            order=np.arange(len(others)),
            weights=pivots[:, 0] ** 2,
            means=sums / pivots,
            target_means=both.projection[:, :groups].T / pivots,
            shift=self.shift[others],
        )

    def to_plain(self) -> dict[str, Any]:
        """For pickles. The keys stay."""
        fields = self._asdict() | self.within._asdict()
        del fields["within"], fields["error"]
        return fields | {"means": matrices.to_plain(self.means)}

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> "Compressed":
        fields = dict(stored, means=matrices.from_plain(stored["means"]))
        return cls(QR(*map(fields.pop, QR._fields)), **fields)
