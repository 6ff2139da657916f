"""The least-squares fit of some compressed rows."""

from dataclasses import replace

import numpy as np

from ..._cached import cached_property
from ..._levels import matrices
from ..._levels.penalty import NullSpace, Penalty, level_fits
from ..._types import EPS, Array
from .compressed import Compressed
from .lapack import column_norms, ratio, solve_upper
from .preconditioner import Design, Model, Preconditioner, damped
from .rank import rounding_of_entries


def intercept_rounding(shift: Array, target_shift: Array, slopes: Array) -> Array:
    """The intercept is found at the shifts. Moving it to zero rounds it by this much."""
    return EPS * (np.abs(target_shift) + np.abs(shift) @ np.abs(slopes))


class Estimate:
    """Of minimum norm, or with the ridge. Each value has a last axis for the targets."""

    preconditioner: Preconditioner  # with levels: of the unknowns that the data determine
    penalty: Penalty | None = None  # with levels
    loses_intercept = False  # to the levels, if the reference has next to no weight
    unknowns: Array

    def __init__(self, rows: Compressed, model: Model) -> None:
        self.rows = rows if model.intercept else rows.unshifted()
        self.model = model
        self.design = Design(self.rows, model)
        self.levels = len(rows.weights) - model.has_reference  # that have a coefficient
        if self.levels:
            self._fit_with_levels()
        else:
            self.preconditioner = self.design.preconditioner()
            self.unknowns = self.preconditioner.solution.T
        self.rank = self.preconditioner.rank + self.levels

    def _fit_with_levels(self) -> None:
        rows = self.rows
        design = self.design
        dependence = design.dependence and design.dependence.with_large_columns_free()
        free = np.sort(dependence.free) if dependence else np.arange(len(rows.order))
        found = design.with_intercept(design.centred.in_columns(free), free, None)
        self.loses_intercept = self.model.intercept and self._is_reference_lost()
        if self.loses_intercept:
            found = replace(found, qr=found.qr.after(1), places=found.places[1:])

        null_space = NullSpace.of(design, dependence, self.loses_intercept)
        self.penalty = Penalty(rows, self.shrinkage, null_space)
        if self.model.ridge and found.rank:
            origin = np.zeros((len(found.scales), len(rows.target_shift)))
            damping = self.penalty.qr(found.places, origin).after(null_space.size)
            damping = damping.times(self.model.ridge**0.5)
            found = replace(found, qr=damped(found.qr, damping))
        self.preconditioner = found
        self.unknowns = found.solution.T
        for _ in range(2 if null_space.size else 0):  # the first move may cancel most of the digits
            move = self.penalty.qr(np.arange(0), self.unknowns).solution
            self.unknowns = self.unknowns + null_space.vectors @ move.T

    def _is_reference_lost(self) -> bool:
        """Beside the other levels' centred dummies, whose sum its own stands for."""
        weights = self.rows.weights
        shares = self.rows.shares[1:]
        norm = (weights[1:] @ (1 - shares)) ** 0.5
        rounding = rounding_of_entries(self.model.rcond, False) * (weights[1:] @ shares) ** 0.5
        return bool(weights[0] ** 0.5 <= np.hypot(self.design.cutoff.relative * norm, rounding))

    @cached_property
    def shrinkage(self) -> Array:
        """The share of each group's mean residual that its coefficient takes."""
        weights = self.rows.weights
        shrinkage = ratio(weights, weights + self.model.ridge)
        shrinkage[: self.model.has_reference] = 0.0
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
    def slopes(self) -> Array:
        """The coefficients of the columns."""
        return self.unknowns[self.model.intercept :]

    @property
    def coef(self) -> Array:
        return self.spliced(self.slopes, self.effects) if self.levels else self.slopes

    @property
    def intercept(self) -> Array:
        if not self.model.intercept:
            return np.zeros(self.unknowns.shape[1])
        return self.unknowns[0] + (self.rows.target_shift - self.rows.shift @ self.slopes)

    @property
    def residual_norms(self) -> Array:
        """Taking the penalty off the objective could cancel all its digits."""
        rows = self.rows
        if not self.model.ridge:
            return self.preconditioner.qr.residual_norms
        unexplained = self.model.ridge / (rows.weights + self.model.ridge)
        unexplained[: self.model.has_reference] = 1.0
        between = matrices.weighted_norms(self._mean_residuals * unexplained[:, None], rows.weights)
        return np.hypot(rows.within.residual_norms_at(self.slopes[rows.order].T), between)

    @property
    def sizes(self) -> Array:
        """Of the terms of the fitted values, which set their rounding."""
        sizes = column_norms(self.preconditioner.scales[:, None] * self.unknowns)
        return sizes + self.rows.total_norms if self.levels else sizes  # their means round too

    def residual_norms_at(self, coef: Array, intercept: Array | None = None) -> tuple[Array, Array]:
        """Of any coefficients, and their intercept. By default that is the best one."""
        rows = self.rows
        slopes, effects = self._unspliced(coef)
        offset = rows.target_shift - rows.shift @ slopes
        if intercept is None:
            mean_residual = rows.shares @ (rows.target_means - rows.means @ slopes - effects)
            intercept = (offset + mean_residual) * self.model.intercept
        return rows.residual_norms_at(slopes, effects, intercept - offset), intercept

    def distances_to(self, coef: Array, intercept: Array) -> Array:
        """Between the fitted values of those coefficients and of these."""
        rows = self.rows
        no_targets = rows._replace(
            within=rows.within.times(1.0, 0.0), target_means=np.zeros_like(rows.target_means)
        )
        slopes, effects = self._unspliced(coef - self.coef)
        at_shifts = intercept - self.intercept + rows.shift @ slopes
        return no_targets.residual_norms_at(slopes, effects, at_shifts)

    def _unspliced(self, coef: Array) -> tuple[Array, Array]:
        """Those of the columns, and of all the groups."""
        levels = slice(self.model.levels_at, self.model.levels_at + self.levels)
        effects = np.pad(coef[levels], [(int(self.model.has_reference), 0), (0, 0)])
        return np.delete(coef, levels, axis=0), effects

    def spliced(self, of_columns: Array, of_groups: Array) -> Array:
        """In the order of the coefficients."""
        before, after = np.split(of_columns, [self.model.levels_at])
        return np.concatenate([before, of_groups[self.model.has_reference :], after])

    def aliased(self) -> Array:
        """Marks the coefficients that the data do not determine, with the intercept first."""
        ones = int(self.model.intercept)
        rows = self.rows
        if self.penalty:
            null = self.penalty.null_space
            of_levels = abs(null.contrasts) @ np.ones(null.size) > 0
            return np.append(null.aliased[:ones], self.spliced(null.aliased[ones:], of_levels))
        marks = np.zeros(ones + len(rows.order), bool)
        if dependence := self.design.dependence:
            marks[ones + rows.order] = dependence.aliased()
            means = self.design.first_means + rows.shift[rows.order]
            marks[:ones] = ones and dependence.involves_ones(means, rows.weights[0] ** 0.5)
        return marks

    def null_moves(self) -> Array:
        """How far a unit of each statistic moves the unknowns along each null vector.

        The unknowns are linear in a few statistics of y. The first come from the levels' means,
        one for each null vector, and the others are the preconditioner's whitened gradient.
        """
        size = self.penalty.null_space.size if self.penalty else 0
        if not (self.penalty and size):
            return np.empty((0, self.preconditioner.rank))
        qr = self.penalty.qr(np.arange(0), self.preconditioner.whitener(), with_targets=False)
        return solve_upper(qr.triangle, np.hstack([np.eye(size), qr.projection.T]))
