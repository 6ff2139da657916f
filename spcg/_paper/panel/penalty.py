"""The squared norm of all the coefficients, as a least-squares problem in the few that remain.

At its best, a level's coefficient is ``h·(ȳ - x̄·β)``, with ``h = n/(n + ridge)`` for its weight n.
That leaves ``ridge·h·(ȳ - x̄·β)²`` in the objective. So the penalty has a row ``√h [x̄ ȳ]`` for each
level, and a unit row for each column. Without a ridge, it only decides what the data leave open.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._qr.dependence import Dependence
from ..._qr.lapack import column_norms, householder, solve_upper, stack
from ..._qr.preconditioner import Factored, Preconditioner
from ..._qr.rank import Cutoff, row_space
from ..._types import Array
from .means import LevelMeans


class NullSpace:
    """Of the rows less their means: the combinations of columns that are constant in each level."""

    def __init__(self, means: LevelMeans, factored: Preconditioner, cutoff: Cutoff) -> None:
        self._means = means
        size = len(factored.scales)
        vectors = np.empty((size, 0))
        noise = np.empty((size, 0))
        bound = np.empty(0, int)
        self._aliased = np.zeros(size, bool)
        if factored.basis is not None:
            design = factored.source.triangle
            dependence = factored.dependence or Dependence.among_independent_rows(design)
            vectors, noise = dependence.null_vectors()
            bound = dependence.bound
            self._aliased = dependence.aliased()

        # What a mean is uncertain by, whatever its own size.
        spread = factored.scales @ noise
        rounding = (cutoff.ulps * means.between.offsets) @ np.abs(vectors)
        of_base = np.abs(means.base[:size]) @ noise
        least_noise = of_base + (spread + rounding) / means.moments.weight**0.5
        if means.intercept:
            loading = means.intercept_loading
            is_moved = np.abs(loading @ vectors) > np.abs(loading) @ noise + least_noise
            self._is_intercept_aliased = is_moved.any()

        # A column of zeros keeps a coefficient of exactly zero.
        matters = (factored.scales[bound] > 0) | (means.between.norms[bound] > 0)
        self.vectors = vectors[:, matters]
        self.bound = bound[matters]  # where each vector has its 1
        self._noise = noise[:, matters]
        self._least_noise = least_noise[matters]
        if self.size > 1:
            self._separate_dependent()

    def _separate_dependent(self) -> None:
        """Makes each combination that is zero in every level a vector of its own.

        Its contrasts are then exactly zero, and not what rounding leaves of large ones.
        """
        size = self.size

        def of_levels(span: slice) -> Array:
            contrasts = self.contrasts(span)
            if span.start == 0:
                contrasts[: self._means.has_reference] = 0.0
            return householder(contrasts, size)

        triangle = self._means.reduce(of_levels, functools.partial(stack, size=size))[:size]
        space = row_space(triangle, column_norms(triangle), Cutoff())
        dependence = space.dependence or Dependence.among_independent_rows(triangle)
        combinations, noise = dependence.null_vectors()
        bound = dependence.bound
        self._noise[:, bound] = self._noise @ np.abs(combinations) + np.abs(self.vectors) @ noise
        self._least_noise[bound] = self._least_noise @ np.abs(combinations)
        self.vectors[:, bound] = self.vectors @ combinations

    @property
    def size(self) -> int:
        return self.vectors.shape[1]

    def contrasts(self, span: slice) -> Array:
        """Exactly zero where they are within their noise."""
        contrasts = self._means.contrasts(self.vectors, span)
        sizes = np.abs(self._means.table[span, : len(self.vectors)])
        contrasts[np.abs(contrasts) <= sizes @ self._noise + self._least_noise] = 0.0
        return contrasts

    def aliased(self) -> Array:
        """Marks the coefficients that the data do not determine, with the intercept first."""
        means = self._means
        of_levels = np.zeros(len(means.weights), bool)
        if self.size:
            of_levels = np.concatenate(means.map(lambda span: self.contrasts(span).any(axis=1)))
        marks = means.spliced(self._aliased, of_levels)
        return np.append(self._is_intercept_aliased, marks) if means.intercept else marks


class Penalty:
    """For moves along the columns of ``basis``, and then along the null space."""

    def __init__(self, means: LevelMeans, shrinkage: Array, basis: Array, null: NullSpace) -> None:
        self._means = means
        self._roots = np.sqrt(shrinkage)
        self._basis = basis
        self._null = null
        self.directions = np.hstack([basis, null.vectors])

    def _of_levels(self, span: slice) -> Array:
        contrasts = self._means.contrasts(self._basis, span), self._null.contrasts(span)
        return np.hstack(contrasts) * self._roots[span, None]

    def factored(self, targets: Array) -> Factored:
        """The QR of the rows. Each target is a combination of the columns of the means."""
        size = self.directions.shape[1]

        def of_levels(span: slice) -> Array:
            values = self._means.contrasts(targets, span) * self._roots[span, None]
            return householder(np.hstack([self._of_levels(span), values]), size)

        triangle = self._means.reduce(of_levels, functools.partial(stack, size=size))
        of_columns = np.hstack([self.directions, targets[: len(self.directions)]])
        of_columns[self._means.ones] = 0.0  # the intercept is no part of the norm
        # With these as their pivots, unrelated null vectors get none of each other's rounding.
        pivots = self._null.bound
        others = np.vstack([triangle, np.delete(of_columns, pivots, axis=0)])
        before = self._basis.shape[1]
        rows = np.vstack([others[:before], of_columns[pivots], others[before:]])
        return Factored.of(householder(rows, size), size)

    def level_scores(self, triangle: Array) -> Array:
        """What a unit of ``w·y`` in each level adds to the projection of `factored`."""

        def of_levels(span: slice) -> Array:
            orthonormal = solve_upper(triangle, self._of_levels(span).T, transposed=True).T
            return orthonormal * (self._roots[span] / self._means.weights[span])[:, None]

        return np.vstack(self._means.map(of_levels))


class Influence(NamedTuple):
    """The small problem's coefficients are linear in two projections of y, which are the whitened
    gradient within the levels, and the projection of the penalty's rows."""

    within: Array  # a column for each entry of the first
    between: Array  # and of the second
    level_scores: Array  # see `Penalty.level_scores`

    @classmethod
    def unpenalised(cls, whitener: Array, levels: int) -> "Influence":
        return cls(whitener, np.empty((len(whitener), 0)), np.empty((levels, 0)))

    @classmethod
    def of_minimum_norm(cls, whitener: Array, penalty: Penalty) -> "Influence":
        """``penalty`` is for moves along the null space alone."""
        factored = penalty.factored(whitener)
        between = solve_upper(factored.triangle, penalty.directions.T, transposed=True).T
        within = whitener - between @ factored.projection.T
        return cls(within, between, penalty.level_scores(factored.triangle))

    @classmethod
    def of_ridge(cls, of_data: Array, penalty: Penalty, ridge: float) -> "Influence":
        """``of_data`` is the triangle of the rows within the levels, in the penalty's basis."""
        rank = len(of_data)
        size = penalty.directions.shape[1]
        of_penalty = penalty.factored(np.empty((len(penalty.directions), 0))).triangle
        design = np.vstack([np.pad(of_data, [(0, 0), (0, size - rank)]), ridge**0.5 * of_penalty])
        sides = scipy.linalg.block_diag(np.eye(rank), ridge**0.5 * np.eye(size))
        rows = np.hstack([design, sides])
        # Householder QR keeps the digits of small rows only if the large ones come first.
        penalty_over_data = ridge**0.5 * of_penalty.diagonal()[:rank] / of_data.diagonal()
        if rank and np.median(penalty_over_data) > 1:
            rows = np.roll(rows, size, axis=0)
        stacked = Factored.of(householder(rows, size), size)
        both = penalty.directions @ solve_upper(stacked.triangle, stacked.projection.T)
        return cls(both[:, :rank], both[:, rank:], penalty.level_scores(of_penalty))
