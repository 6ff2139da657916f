"""The least-squares fit of grouped rows, in which each level has a coefficient too."""

from dataclasses import replace

import numpy as np

from .._cached import cached_property
from .._solver import (
    Compressed,
    Design,
    Estimate,
    Options,
    column_norms,
    damped,
    ratio,
    rounding_of_entries,
    solve_upper,
)
from .._types import Array
from . import matrices
from .grouped import Grouped
from .penalty import NullSpace, Penalty, level_fits


def estimate_of(rows: Compressed, options: Options) -> Estimate:
    if not isinstance(rows, Grouped):
        return Estimate(rows, options)
    return LevelEstimate(rows, options) if rows.levels else Estimate(rows.first, options)


class _Design(Design):
    """Of what the groups' means leave of the columns. Its ``rows`` are the first group."""

    def __init__(self, groups: Grouped, options: Options) -> None:
        self._groups = groups
        super().__init__(groups.first, options)

    def _centre(self) -> None:
        groups = self._groups
        keeps_mean = groups.has_reference and not self.options.intercept
        self.taken_out = len(groups.weight) - keeps_mean
        self.centred = (self.rows.with_means() if keeps_mean else groups.within).square()
        self.norms = column_norms(self.centred.triangle)
        between = matrices.weighted_norms(groups.means, groups.weight)
        self.whole_norms = np.hypot(self.norms, between[groups.order])
        self.means = self.rows.means[groups.order]
        self.whole_means = (groups.shares @ groups.means)[groups.order]
        self.weight = groups.total_weight


class LevelEstimate(Estimate):
    """Its preconditioner is of the unknowns that the data determine."""

    rows: Grouped

    def __init__(self, rows: Grouped, options: Options) -> None:
        self.rows = rows = rows if options.intercept else rows.unshifted()
        self.options = options
        self.design = design = _Design(rows, options)
        dependence = design.dependence and design.dependence.with_large_columns_free()
        free = np.sort(dependence.free) if dependence else np.arange(len(rows.order))
        found = design.with_intercept(design.centred.in_columns(free), free, None)
        self.loses_intercept = options.intercept and self._is_reference_lost()  # to the levels
        if self.loses_intercept:
            found = replace(found, qr=found.qr.after(1), places=found.places[1:])

        null_space = NullSpace.of(rows, design, dependence, self.loses_intercept)
        self.penalty = Penalty(rows, self.shrinkage, null_space)
        if self.options.ridge and found.rank:
            origin = np.zeros((len(found.scales), len(rows.target_shift)))
            damping = self.penalty.qr(found.places, origin).after(null_space.size)
            damping = damping.times(self.options.ridge**0.5)
            found = replace(found, qr=damped(found.qr, damping))
        self.preconditioner = found
        self.unknowns = found.solution.T
        for _ in range(2 if null_space.size else 0):  # the first move may cancel most of the digits
            move = self.penalty.qr(np.arange(0), self.unknowns).solution
            self.unknowns = self.unknowns + null_space.vectors @ move.T
        self.rank = found.rank + rows.levels
        self.size = len(self.unknowns) + rows.levels

    def _is_reference_lost(self) -> bool:
        """Beside the other levels' centred dummies, whose sum its own stands for."""
        weights = self.rows.weight
        shares = self.rows.shares[1:]
        norm = (weights[1:] @ (1 - shares)) ** 0.5
        rounding = rounding_of_entries(self.design.rcond, False) * (weights[1:] @ shares) ** 0.5
        return bool(weights[0] ** 0.5 <= np.hypot(self.design.cutoff.relative * norm, rounding))

    @cached_property
    def shrinkage(self) -> Array:
        """The share of each group's mean residual that its coefficient takes."""
        weights = self.rows.weight
        shrinkage = ratio(weights, weights + self.options.ridge)
        shrinkage[: self.rows.has_reference] = 0.0
        return shrinkage

    @cached_property
    def _mean_residuals(self) -> Array:
        """Of the groups, before their own coefficients."""
        return self.rows.target_means - level_fits(self.rows, self.unknowns)

    @cached_property
    def effects(self) -> Array:
        """The coefficient of each group, which is zero for the reference."""
        return self._mean_residuals * self.shrinkage[:, None]

    @property
    def coef(self) -> Array:
        return self.spliced(self.slopes, self.effects)

    @property
    def residual_norms(self) -> Array:
        rows = self.rows
        if not self.options.ridge:
            return self.preconditioner.qr.residual_norms
        unexplained = self.options.ridge / (rows.weight + self.options.ridge)
        unexplained[: self.rows.has_reference] = 1.0
        between = matrices.weighted_norms(self._mean_residuals * unexplained[:, None], rows.weight)
        return np.hypot(rows.within.residual_norms_at(self.slopes[rows.order].T), between)

    @property
    def sizes(self) -> Array:
        return super().sizes + self.rows.total_norms  # the levels' means round too

    def residual_norms_at(self, coef: Array, intercept: Array | None = None) -> tuple[Array, Array]:
        rows = self.rows
        slopes, effects = self._unspliced(coef)
        offset = rows.target_shift - rows.shift @ slopes
        if intercept is None:
            mean_residual = rows.shares @ (rows.target_means - rows.means @ slopes - effects)
            intercept = (offset + mean_residual) * self.options.intercept
        return rows.residual_norms_at(slopes, effects + (intercept - offset)), intercept

    def _unspliced(self, coef: Array) -> tuple[Array, Array]:
        """Those of the columns, and of all the groups."""
        levels = slice(self.rows.levels_at, self.rows.levels_at + self.rows.levels)
        effects = np.pad(coef[levels], [(int(self.rows.has_reference), 0), (0, 0)])
        return np.delete(coef, levels, axis=0), effects

    @property
    def is_level(self) -> Array:
        """Marks their coefficients among all, with the intercept first."""
        first = self.options.intercept + self.rows.levels_at
        marks = np.zeros(self.size, bool)
        marks[first : first + self.rows.levels] = True
        return marks

    def spliced(self, of_columns: Array, of_groups: Array) -> Array:
        """In the order of the coefficients."""
        before, after = np.split(of_columns, [self.rows.levels_at])
        return np.concatenate([before, of_groups[self.rows.has_reference :], after])

    def aliased(self) -> Array:
        ones = int(self.options.intercept)
        null = self.penalty.null_space
        of_levels = abs(null.contrasts) @ np.ones(null.size) > 0
        return np.append(null.aliased[:ones], self.spliced(null.aliased[ones:], of_levels))

    def null_moves(self) -> Array:
        """How far a unit of each statistic moves the unknowns along each null vector.

        The unknowns are linear in a few statistics of y. The first come from the levels' means,
        one for each null vector, and the others are the preconditioner's whitened gradient.
        """
        size = self.penalty.null_space.size
        if not size:
            return np.empty((0, self.preconditioner.rank))
        qr = self.penalty.qr(np.arange(0), self.preconditioner.whitener(), with_targets=False)
        return solve_upper(qr.triangle, np.hstack([np.eye(size), qr.projection.T]))
