"""The squared norm of all the coefficients, where the groups have theirs too.

At its best, a level's coefficient is ``h·(ȳ - x̄·β)``, with ``h = n/(n + ridge)`` for its weight n.
That leaves ``ridge·h·(ȳ - x̄·β)²`` in the objective. So the penalty has a row ``√h [x̄ ȳ]`` for each
level, and a unit row for each column. Without a ridge, it only decides what the data leave open.
"""

from typing import NamedTuple

import numpy as np

from .._solver import (
    DEFAULT_RCOND,
    QR,
    TERM_ROUNDING,
    Cutoff,
    Dependence,
    Design,
    column_norms,
    row_space,
)
from .._types import Array
from . import matrices
from .grouped import Grouped
from .matrices import AnyMatrix


def level_fits(rows: Grouped, unknowns: Array, levels: slice = slice(None)) -> Array:
    """``x̄·β`` of those levels, with any intercept, for each column of ``unknowns``."""
    ones = len(unknowns) - len(rows.order)
    fits = rows.means[levels] @ unknowns[ones:]
    if ones:
        fits += unknowns[0]
    return fits


def null_vectors(dependence: Dependence) -> tuple[AnyMatrix, AnyMatrix]:
    """A sparse column for each bound column, in the user's coordinates; and each entry's noise."""
    free, bound, terms, noise, norms = dependence
    unscale = norms[bound] / norms[free, None]
    places = np.argsort(np.append(free, bound))
    units = matrices.diagonal(np.ones(len(bound)))
    vectors = matrices.one_below_another([-terms * unscale, units])[places]
    of_terms = np.where(terms, noise, 0.0) * unscale
    noise = matrices.one_below_another([of_terms, 0.0 * units])[places]
    return vectors, noise + TERM_ROUNDING * abs(vectors)


class NullSpace(NamedTuple):
    """The moves of the unknowns that the levels' coefficients can make up for."""

    vectors: Array  # as columns
    contrasts: AnyMatrix  # their `level_fits`, which are exactly zero where they are noise
    aliased: Array  # marks the unknowns that take part, but the intercept proper

    @classmethod
    def of(
        cls, rows: Grouped, design: Design, dependence: Dependence | None, loses_intercept: bool
    ) -> "NullSpace":
        """``loses_intercept`` if the reference level has next to no weight."""
        size = len(rows.order)
        dependence = dependence or Dependence.none(size)
        vectors, noise = map(matrices.dense, null_vectors(dependence))
        # What a mean is uncertain by, whatever its own size.
        of_columns = design.norms @ noise + design.cutoff.rounding @ np.abs(vectors)
        least_noise = of_columns / design.weight**0.5
        aliased = dependence.aliased()[np.argsort(rows.order)]
        if design.options.intercept:
            least_noise += np.abs(design.means) @ noise
            means = design.means + rows.shift[rows.order]
            is_moved = np.abs(means @ vectors) > np.abs(means) @ noise + least_noise
            aliased = np.append(is_moved.any() or loses_intercept, aliased)

        # A column of zeros keeps a coefficient of exactly zero.
        matters = design.cutoff.norms[dependence.bound] > 0
        noise = noise[np.argsort(rows.order)][:, matters]
        moves = _Moves(design.as_unknowns(vectors[:, matters]), noise, least_noise[matters])
        if loses_intercept:
            moves = moves.with_intercept()
        if len(moves.least_noise) > 1:
            moves = moves.separated(rows)
        return cls(moves.vectors, moves.contrasts(rows), aliased)

    @property
    def size(self) -> int:
        return self.vectors.shape[1]


class _Moves(NamedTuple):
    """Null vectors, with the noise of their entries."""

    vectors: Array
    noise: Array  # without a row for the intercept
    least_noise: Array  # of a contrast

    def with_intercept(self) -> "_Moves":
        vectors = np.column_stack([self.vectors, np.eye(len(self.vectors), 1)])
        return _Moves(vectors, np.pad(self.noise, [(0, 0), (0, 1)]), np.append(self.least_noise, 0))

    def contrasts(self, rows: Grouped) -> AnyMatrix:
        shape = len(rows.weight), len(self.least_noise)
        if not shape[1]:
            return np.empty(shape)

        if matrices.is_sparse(rows.means) and not matrices.suits_an_array(shape, 0):
            return self._sparse_contrasts(rows)

        def of_levels(levels: slice) -> AnyMatrix:
            contrasts = level_fits(rows, self.vectors, levels)
            noise = abs(rows.means[levels]) @ self.noise + self.least_noise
            contrasts[np.abs(contrasts) <= noise] = 0.0
            if levels.start == 0:
                contrasts[: rows.has_reference] = 0.0
            return contrasts if matrices.suits_an_array(shape, 0) else matrices.sparse(contrasts)

        return matrices.one_below_another(list(map(of_levels, matrices.row_spans(*shape))))

    def _sparse_contrasts(self, rows: Grouped) -> AnyMatrix:
        """Of a nested factor, whose vectors are sparse too."""
        means = matrices.with_ones(rows.means, len(self.vectors) - len(rows.order))
        contrasts = means @ matrices.sparse(self.vectors)
        is_real = abs(contrasts) - abs(rows.means) @ matrices.sparse(self.noise)
        is_real.data = is_real.data > self.least_noise[is_real.indices]
        is_real.data[: is_real.indptr[int(rows.has_reference)]] = False
        return matrices.sparse(contrasts.multiply(is_real))

    def separated(self, rows: Grouped) -> "_Moves":
        """Makes each combination that is zero in every level a vector of its own.

        Its contrasts are then exactly zero, and not what rounding leaves of large ones.
        """
        triangle = matrices.qr_of(self.contrasts(rows)).triangle
        space = row_space(triangle, Cutoff(DEFAULT_RCOND, column_norms(triangle)))
        dependence = space.dependence or Dependence.among_independent_rows(triangle)
        combinations, noise = map(matrices.dense, null_vectors(dependence))
        bound = dependence.bound
        sizes = np.abs(self.vectors[len(self.vectors) - len(self.noise) :])
        moves = _Moves(*map(np.copy, self))
        moves.vectors[:, bound] = self.vectors @ combinations
        moves.noise[:, bound] = self.noise @ np.abs(combinations) + sizes @ noise
        moves.least_noise[bound] = self.least_noise @ np.abs(combinations)
        return moves


class Penalty(NamedTuple):
    rows: Grouped
    shrinkage: Array  # h
    null_space: NullSpace

    def qr(self, places: Array, at: Array, with_targets: bool = True) -> QR:
        """For moves from the columns of ``at``: along the null space, and of those unknowns."""
        rows = self.rows
        null = self.null_space
        ones = len(at) - len(rows.order)
        size = null.size + len(places)
        units = np.zeros((len(at), size))
        units[:, : null.size] = null.vectors
        units[places, null.size + np.arange(len(places))] = 1.0

        def left(levels: slice) -> Array:
            fits = level_fits(rows, at, levels)
            return rows.target_means[levels] - fits if with_targets else -fits

        columns = null.contrasts
        if len(places):
            means = matrices.in_columns(matrices.with_ones(rows.means, ones), places)
            columns = matrices.side_by_side(columns, means)
        of_levels = matrices.qr_of(columns, self.shrinkage, left, at.shape[1])
        # The units first, as a heavy ridge makes them the large rows.
        return QR.of(units[ones:], -at[ones:]).stacked(of_levels)
