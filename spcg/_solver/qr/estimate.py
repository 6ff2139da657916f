"""The least-squares fit of some compressed rows."""

import copy
from dataclasses import replace

import numpy as np

from ..._types import EPS, Array
from ..options import Options
from .compressed import Compressed
from .lapack import column_norms
from .preconditioner import Design


def intercept_rounding(shift: Array, target_shift: Array, slopes: Array) -> Array:
    """The intercept is found at the shifts. Moving it to zero rounds it by this much."""
    return EPS * (np.abs(target_shift) + np.abs(shift) @ np.abs(slopes))


class Estimate:
    """Of minimum norm, or with the ridge. Each value has a last axis for the targets."""

    def __init__(self, rows: Compressed, options: Options) -> None:
        self.rows = rows if options.intercept else rows.unshifted()
        self.options = options
        self.design = Design(self.rows, options)
        self.preconditioner = self.design.preconditioner()
        self.unknowns = self.preconditioner.solution.T
        self.rank = self.preconditioner.rank
        self.size = len(self.unknowns)  # the rank, if no column depends on others

    @property
    def slopes(self) -> Array:
        """The coefficients of the triangle's columns."""
        return self.unknowns[self.options.intercept :]

    @property
    def coef(self) -> Array:
        return self.slopes

    @property
    def intercept(self) -> Array:
        if not self.options.intercept:
            return np.zeros(self.unknowns.shape[1])
        return self.unknowns[0] + (self.rows.target_shift - self.rows.shift @ self.slopes)

    @property
    def residual_norms(self) -> Array:
        if not self.options.ridge:
            return self.preconditioner.qr.residual_norms
        # Taking the penalty off the objective could cancel all its digits.
        at_shifts = self.unknowns[0] if self.options.intercept else np.zeros(1)
        return self.rows.residual_norms_at(self.slopes, at_shifts)

    @property
    def sizes(self) -> Array:
        """Of the terms of the fitted values, which set their rounding."""
        return column_norms(self.preconditioner.scales[:, None] * self.unknowns)

    def residual_norms_at(self, coef: Array, intercept: Array | None = None) -> tuple[Array, Array]:
        """Of any coefficients, and their intercept. By default that is the best one."""
        rows = self.rows
        offset = rows.target_shift - rows.shift @ coef
        if intercept is None:
            intercept = (offset + (rows.target_means - rows.means @ coef)) * self.options.intercept
        return rows.residual_norms_at(coef, intercept - offset), intercept

    def distances_to(self, coef: Array, intercept: Array) -> Array:
        """Between the fitted values of those coefficients and of these."""
        rows = self.rows
        no_targets = copy.copy(self)
        no_targets.rows = replace(
            rows,
            within=rows.within.times(1.0, 0.0),
            target_means=np.zeros_like(rows.target_means),
            target_shift=np.zeros_like(rows.target_shift),
        )
        return no_targets.residual_norms_at(coef - self.coef, intercept - self.intercept)[0]

    def aliased(self) -> Array:
        """Marks the coefficients that the data do not determine, with the intercept first."""
        ones = int(self.options.intercept)
        rows = self.rows
        marks = np.zeros(ones + len(rows.order), bool)
        if dependence := self.design.dependence:
            marks[ones + rows.order] = dependence.aliased()
            means = self.design.means + rows.shift[rows.order]
            marks[:ones] = ones and dependence.involves_ones(means, rows.weight**0.5)
        return marks
