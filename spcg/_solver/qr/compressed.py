"""All that least squares needs of some rows. It merges, and its size does not depend on theirs.

It is the QR of ``√W [1, X, Y]``, whose first row is kept as the means::

    | √weight   √weight·means     √weight·target_means |
    |    0      within.triangle   within.projection    |
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._types import Array
from .householder import QR
from .lapack import ratio

_LEAST_WEIGHT = 1e-300


@dataclass(eq=False)
class Compressed:
    within: QR  # of the rows less their means
    order: Array  # the column of X that each of its columns is
    weight: Any  # of all the rows
    means: Any  # less the shift, which spares them the rounding of a large mean
    target_means: Array
    shift: Array
    target_shift: Array
    rows: int = 0  # with weight
    omitted: int = 0
    error: float = 0.0  # in the units of tol, if it serves one fit and has been spared a sweep
    is_float32: Any = False  # for all the columns, or for each: whether they were so rounded

    @staticmethod
    def read(fields: tuple[Any, ...]) -> "Compressed":
        """From what a centred `Absorber` holds."""
        triangle, projection, residual_norms, shift, means, weight, rows, omitted = fields
        size = len(triangle)
        return Compressed(
            within=QR(triangle, projection, residual_norms),
            order=np.arange(size),
            weight=np.float64(weight),
            means=means[:size],
            target_means=means[size:],
            shift=shift[:size],
            target_shift=shift[size:],
            rows=rows,
            omitted=omitted,
        )

    @staticmethod
    def of_qr(qr: QR, has_ones: bool) -> "Compressed":
        """``has_ones`` if the first column is theirs. Without them, the weight is zero."""
        first_row = np.zeros(1 + qr.size + len(qr.projection))
        if has_ones:
            first_row = np.append(qr.triangle[0], qr.projection[:, 0])
        within = qr.after(has_ones)
        means = first_row[1:] / (first_row[0] or 1.0)
        return Compressed(
            within=within,
            order=np.arange(within.size),
            weight=first_row[0] ** 2,
            means=means[: within.size],
            target_means=means[within.size :],
            shift=np.zeros(within.size),
            target_shift=np.zeros(len(within.projection)),
        )

    @property
    def total_weight(self) -> float:
        return self.weight

    @property
    def total_norms(self) -> Array:
        """Of the targets about their means."""
        return self.within.target_norms

    @property
    def is_finite(self) -> bool:
        """Also the norms of the columns, with their means."""
        root = self.total_weight**0.5
        sizes = np.abs(self.within.triangle).sum(axis=0) + np.abs(self.shift[self.order]) * root
        of_targets = self.within.target_norms, self.target_means, self.target_shift * root
        return all(np.isfinite(part).all() for part in (root, sizes, self.means, *of_targets))

    def residual_norms_at(self, slopes: Array, intercept: Array) -> Array:
        """Each has a column for each target. The intercept is the one at the shifts."""
        mean_residuals = self.target_means - self.means @ slopes - intercept
        within = self.within.residual_norms_at(slopes[self.order].T)
        return np.hypot(within, self.weight**0.5 * mean_residuals)

    def merged(self, other: Self) -> Self:
        """Of the rows of both, which have the same columns."""
        heavy, light = (other, self) if other.total_weight > self.total_weight else (self, other)
        if light.rows or light.total_weight:
            in_order = light.within.triangle[:, np.argsort(light.order)[heavy.order]]
            within = heavy.within.stacked(light.within._replace(triangle=in_order))
            heavy = replace(heavy, within=within)._with_means_of(light)
        return replace(
            heavy,
            rows=self.rows + other.rows,
            omitted=self.omitted + other.omitted,
            is_float32=self.is_float32 & other.is_float32,
        )

    def _with_means_of(self, other: Self) -> Self:
        """Their gap adds the row ``√(n₁n₂/(n₁ + n₂))·(mean₁ - mean₂)``, for the weights n."""
        other = other.shifted_to(self.shift, self.target_shift)
        weight = self.weight + other.weight
        share = ratio(self.weight, weight)
        other_share = ratio(other.weight, weight)
        root = self.weight**0.5 * other_share**0.5
        both = replace(
            self,
            within=self._with_row(
                root * (self.means - other.means), root * (self.target_means - other.target_means)
            ),
            weight=weight,
            means=share * self.means + other_share * other.means,
            target_means=share * self.target_means + other_share * other.target_means,
        )
        # The shifts stay at the means, however far later rows drift.
        shift = both.shift + np.where(both.shift, both.means, 0.0)
        return both.shifted_to(shift, both.target_shift + both.target_means)

    def weighted(self, multiplier: float) -> Self:
        """However often that is done, no positive weight rounds to zero."""
        weight = np.maximum(self.weight * multiplier, _LEAST_WEIGHT * (self.weight > 0))
        return replace(self, within=self.within.times(multiplier**0.5), weight=weight)

    def _with_row(self, x: Array, y: Array) -> QR:
        return self.within.with_rows(x[None, self.order], y[None])

    def with_means(self) -> QR:
        """As `within`, but of the rows less only the shifts."""
        root = self.weight**0.5
        return self._with_row(root * self.means, root * self.target_means)

    def shifted_to(self, shift: Array, target_shift: Array) -> Self:
        return replace(
            self,
            means=self._means_plus(self.shift - shift),
            target_means=self.target_means + (self.target_shift - target_shift),
            shift=shift,
            target_shift=target_shift,
        )

    def _means_plus(self, row: Array) -> Any:
        return self.means + row

    def unshifted(self) -> Self:
        return self.shifted_to(np.zeros_like(self.shift), np.zeros_like(self.target_shift))

    def in_columns(self, columns: Array) -> Self:
        if np.array_equal(columns, np.arange(len(self.order))):
            return self
        new_number = np.full(len(self.order), -1)
        new_number[columns] = np.arange(len(columns))
        kept = np.flatnonzero(new_number[self.order] >= 0)
        return replace(
            self,
            within=self.within.in_columns(kept),
            order=new_number[self.order[kept]],
            means=self._means_in(columns),
            shift=self.shift[columns],
            is_float32=self.is_float32[columns] if np.ndim(self.is_float32) else self.is_float32,
        )

    def _means_in(self, columns: Array) -> Any:
        return self.means[columns]

    def of_targets(self, targets: slice | Array) -> Self:
        return replace(
            self,
            within=self.within.of_targets(targets),
            target_means=self.target_means[..., targets],
            target_shift=self.target_shift[targets],
        )
