"""The covariance of the coefficients, from the triangle of the rows and that of their scores.

Any combination of the coefficients is ``ψ·unknowns + Σ α·h·ȳ`` over the levels of the largest
factor; see `penalty`. The unknowns are linear in a few statistics of y. So the covariance is a few
products with their root, and no matrix of levels × levels is needed. Nothing is squared before the
last step, which keeps a quiet group's errors beside a noisy one.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg

from .._cached import cached_property
from .._levels import matrices
from .._levels.estimate import LevelEstimate, estimate_of
from .._levels.grouped import Grouped
from .._levels.matrices import AnyMatrix
from .._machine import require_memory
from .._solver import (
    DEFAULT_RCOND,
    FLOAT64_ULPS,
    QR,
    Compressed,
    Estimate,
    Options,
    Workers,
    column_norms,
    inverse_norm,
    ratio,
    row_dots,
    row_norms,
    singular_values,
    solve_upper,
)
from .._types import MAX_SPARSE_COLUMNS, Array
from .estimable import NullVectors

_ALONE = Workers(1)  # as the solve, with its threads, is over
_CANCELLED = 1e-12  # a variance so far below its terms is what their rounding has left


Whiten: TypeAlias = Callable[[Array], Array]


class Scores(NamedTuple):
    """Independent sums of ``w·e·[1, x - shift]``, with a column for each unknown."""

    within: Array  # rows in which every level's ``w·e`` adds up to zero
    sums: AnyMatrix  # the other rows
    by_level: AnyMatrix | None  # sparse: each level's ``w·e`` in each of those. None if no levels
    multiplier: float = 1.0  # of their covariance. It is negative for the overlap of two ways

    @classmethod
    def of_squares(cls, squares: Compressed, estimate: Estimate) -> "Scores":
        """Where the weights of those rows are the variances of ``w·e``."""
        ones = int(estimate.options.intercept)
        rows = Grouped.of(squares if ones else squares.unshifted())
        within = np.pad(rows.within.triangle[:, np.argsort(rows.order)], [(0, 0), (ones, 0)])
        roots = np.sqrt(rows.weight)
        sums = matrices.times_rows(matrices.with_ones(rows.means, ones), roots)
        has_levels = isinstance(estimate, LevelEstimate)
        return cls(within, sums, matrices.diagonal(roots) if has_levels else None)


class _Term(NamedTuple):
    """The covariance that some `Scores` give, for combinations ψ and α."""

    root: Array  # ψ·root has that of ψ·unknowns as its Gram matrix
    by_level: AnyMatrix | None  # α·by_level has that of the levels' means
    shared: AnyMatrix = None  # α·by_level·shared are the scores that go with those means
    multiplier: float = 1.0


class Combinations(NamedTuple):
    """Some rows of ψ and of α."""

    of_unknowns: AnyMatrix
    of_levels: AnyMatrix = None

    @property
    def has_levels(self) -> bool:
        return self.of_levels is not None and self.of_levels.nnz > 0


@dataclass(eq=False)
class Covariance:
    """Of the intercept, if there is one, and then of the coefficients."""

    rows: Compressed
    options: Options
    sigma: Array  # multiplies each target's errors
    scores: list[list[Scores]] | None = None  # for each target, unless the errors are classical
    nested: Array | None = None  # marks the errors that are NaN for being nested in the clusters
    # An error below the classical one for this sigma is NaN. Rounding could make that much of
    # scores that cancel.
    floor: Array | None = None

    @cached_property
    def estimate(self) -> Estimate:
        """A fit sets it, if it has one."""
        return estimate_of(self.rows, self.options)

    @property
    def _levels(self) -> LevelEstimate | None:
        return self.estimate if isinstance(self.estimate, LevelEstimate) else None

    @property
    def _ones(self) -> int:
        return int(self.options.intercept)

    @property
    def size(self) -> int:
        return self.estimate.size

    @property
    def unknown(self) -> Array:
        return np.zeros(self.size, bool) if self.nested is None else self.nested

    @cached_property
    def _null_moves(self) -> Array:
        return self._levels.null_moves() if self._levels else np.empty((0, self.estimate.rank))

    @cached_property
    def _loadings(self) -> Array:
        """Of the unknowns on the statistics."""
        whitener = self.estimate.preconditioner.whitener()
        if not (self._levels and len(self._null_moves)):
            return whitener
        loadings = self._levels.penalty.null_space.vectors @ self._null_moves
        loadings[:, len(self._null_moves) :] += whitener
        return loadings

    @cached_property
    def _of_null_scores(self) -> Array:
        """What the null space's columns of the scores add to the statistics."""
        null = len(self._null_moves)
        return np.hstack(
            [self._null_moves[:, :null], self._null_moves[:, null:] * self.options.ridge]
        )

    @cached_property
    def _whitener(self) -> Array:
        """From all the columns of the scores to the statistics."""
        null = len(self._null_moves)
        if not null:
            return self._loadings
        of_unknowns = np.pad(self.estimate.preconditioner.whitener(), [(0, 0), (null, 0)])
        return np.vstack([of_unknowns, self._of_null_scores])

    def _terms(self, target: int) -> list[_Term]:
        if self.scores is None:
            return [self._classical]
        return list(map(self._term, self.scores[target]))

    @cached_property
    def _classical(self) -> _Term:
        if self.options.ridge:
            return self._term(Scores.of_squares(self.estimate.rows, self.estimate))
        # The preconditioner's statistics have unit variance, and those of the null space are of
        # the levels' means alone.
        loadings = self._loadings
        levels = self._levels
        if not levels:
            return _Term(loadings, None)
        per_root = ratio(levels.shrinkage, np.sqrt(levels.rows.weight))
        null = len(self._null_moves)
        if not null:
            return _Term(loadings, matrices.diagonal(per_root))
        shared = matrices.times_rows(levels.penalty.null_space.contrasts, per_root)
        core = matrices.root_of(shared, _ALONE) @ self._null_moves[:, :null]
        root = np.hstack([loadings[:, :null] @ core.T, loadings[:, null:]])
        return _Term(root, matrices.diagonal(per_root), shared)

    def _term(self, scores: Scores) -> _Term:
        levels = self._levels
        size = len(self.estimate.unknowns)
        null = len(self._null_moves)
        shared = scores.sums
        by_level = scores.by_level
        if levels and by_level is not None:
            # A row's score is less the share of its level's mean that the level takes.
            taken = matrices.times_rows(by_level, levels.shrinkage)
            shared = matrices.add_to(-taken.T @ self._means_with_ones, shared)
            by_level = matrices.times_rows(taken, ratio(1.0, levels.rows.weight))
            if null:
                contrasts = by_level.T @ levels.penalty.null_space.contrasts
                shared = matrices.side_by_side(shared, contrasts)
        rows = matrices.root_of(shared, _ALONE)
        if len(scores.within):
            rows = np.vstack([np.pad(scores.within, [(0, 0), (0, null)]), rows])
        root = np.empty((size, len(rows)))
        for span in matrices.row_spans(*rows.shape):  # so that no step takes a copy of them all
            root[:, span] = self._moves_of(rows[span])
        return _Term(root, by_level, shared, scores.multiplier)

    def _moves_of(self, scores: Array) -> Array:
        """How far each row moves the unknowns, as a column."""
        preconditioner = self.estimate.preconditioner
        of_unknowns, of_null = np.split(scores, [len(self.estimate.unknowns)], axis=1)
        statistics = preconditioner.whiten(of_unknowns)
        if not of_null.shape[1]:
            return preconditioner.unwhiten(statistics).T
        statistics = np.pad(statistics, [(0, 0), (of_null.shape[1], 0)])
        return self._loadings @ (statistics + of_null @ self._of_null_scores).T

    def _shared_parts(self, term: _Term, combinations: Combinations) -> tuple[Array, Array]:
        """The statistics that go with each combination's levels, and its loadings on them."""
        scores = combinations.of_levels @ term.by_level @ term.shared
        if scores.shape[1] > len(self._null_moves):
            return scores @ self._whitener, combinations.of_unknowns @ self._loadings
        moves, loadings = self._of_null_statistics
        return scores @ moves, combinations.of_unknowns @ loadings

    @cached_property
    def _of_null_statistics(self) -> tuple[Array, Array]:
        """The null moves and the loadings, in the order that a sparse product needs."""
        null = len(self._null_moves)
        return self._null_moves[:, :null].copy(), self._loadings[:, :null].copy()

    def combinations(self, matrix: AnyMatrix) -> Combinations:
        """The rows of that matrix, which has a column for each coefficient."""
        of_unknowns, of_levels = self._split(matrix)
        if not self._levels:
            return Combinations(of_unknowns)
        means = of_levels @ matrices.diagonal(self._levels.shrinkage) @ self._means_with_ones
        return Combinations(matrices.plus_like(-means, of_unknowns), of_levels)

    def _split(self, matrix: AnyMatrix) -> tuple[AnyMatrix, AnyMatrix]:
        """Its columns for the unknowns; and for the groups, if they are levels."""
        of_unknowns, of_levels = matrix, None
        if self._levels:
            is_level = self._levels.is_level
            of_unknowns = matrix[:, np.flatnonzero(~is_level)]
            reference = np.zeros((matrix.shape[0], int(self._levels.rows.has_reference)))
            of_levels = matrices.sparse(matrix[:, np.flatnonzero(is_level)])
            of_levels = matrices.side_by_side(reference, of_levels)
        if self._ones:  # the first unknown is the intercept at the shift
            shift = np.append(0.0, -self.rows.shift)[None]
            moves = matrices.sparse(of_unknowns[:, [0]]) @ matrices.sparse(shift)
            of_unknowns = matrices.plus_like(of_unknowns, moves)
        return of_unknowns, of_levels

    @cached_property
    def _means_with_ones(self) -> AnyMatrix:
        return matrices.with_ones(self.estimate.rows.means, self._ones)

    def _for_each_target(self, work: Callable[[list[_Term]], Array]) -> Array:
        """With a column for each. Classical errors differ only in sigma."""
        count = 1 if self.scores is None else len(self.sigma)
        errors = np.transpose([work(self._terms(target)) for target in range(count)]) * self.sigma
        if self.floor is not None:
            errors[errors < np.outer(work([self._classical]), self.floor)] = np.nan
        return errors

    def standard_errors(self) -> Array:
        """With a column for each target."""
        levels = self._levels
        ones = self._ones

        def of_target(terms: list[_Term]) -> Array:
            of_unknowns = _combined(terms, [self._norms_of_unknowns(term.root) for term in terms])
            if not levels:
                return of_unknowns
            of_levels = np.full(len(levels.shrinkage), np.nan)
            if not self.unknown[levels.is_level].all():
                of_levels = _combined(terms, [self._norms_of_levels(levels, own) for own in terms])
            return np.append(of_unknowns[:ones], levels.spliced(of_unknowns[ones:], of_levels))

        errors = self._for_each_target(of_target)
        errors[self.unknown] = np.nan
        return errors

    def _norms_of_unknowns(self, root: Array) -> Array:
        norms = row_norms(root)
        if self._ones:
            norms[:1] = row_norms(root[:1] - self.estimate.rows.shift @ root[1:])
        return norms

    def _norms_of_levels(self, estimate: LevelEstimate, term: _Term) -> Array:
        """As `_norms`, for α = I, with no dense row for each level."""
        shrinkage = estimate.shrinkage
        of_unknowns = matrices.product_norms(estimate.rows.means, term.root) * shrinkage
        variances = of_unknowns**2 + matrices.sparse_row_norms(term.by_level) ** 2
        if term.shared is not None:
            each = matrices.diagonal(np.ones(len(shrinkage)))
            for levels in matrices.row_spans(len(shrinkage), term.shared.shape[1]):
                psi = matrices.times_rows(self._means_with_ones[levels], -shrinkage[levels])
                shared = self._shared_parts(term, Combinations(psi, each[levels]))
                variances[levels] = _net(variances[levels], 2 * row_dots(*shared))
        return np.sqrt(np.maximum(variances, 0.0))

    def _norms(self, term: _Term, combinations: Combinations) -> Array:
        norms = row_norms(combinations.of_unknowns @ term.root)
        if combinations.of_levels is None:
            return norms
        variances = (
            norms**2 + matrices.sparse_row_norms(combinations.of_levels @ term.by_level) ** 2
        )
        if term.shared is not None:
            variances = _net(variances, 2 * row_dots(*self._shared_parts(term, combinations)))
        return np.sqrt(np.maximum(variances, 0.0))

    @property
    def dense_width(self) -> int:
        """What each combination takes, beside its levels."""
        return max(len(self.estimate.unknowns), 1)

    def errors_of(self, blocks: Callable[[], Iterable[AnyMatrix]]) -> Array:
        """Of the combinations in the rows of those matrices, with a column for each target.

        They are rows of X, and NaN if the data do not determine their fitted values.
        """

        def of_target(terms: list[_Term]) -> Array:
            parts = (
                _combined(terms, [self._norms(term, own) for term in terms])
                for own in map(self.combinations, blocks())
            )
            return np.concatenate(list(parts))

        errors = self._for_each_target(of_target)
        if self.aliased.any():
            is_open = [self.open_changes(block, are_rows=True).any(axis=1) for block in blocks()]
            errors[np.concatenate(is_open)] = np.nan
        return errors

    @cached_property
    def _null_vectors(self) -> NullVectors:
        return NullVectors(self.estimate)

    def open_changes(self, matrix: AnyMatrix, are_rows: bool = False) -> Array:
        """What each null vector does to each row's combination. All zero if that is determined."""
        aliased = self.aliased
        if not aliased.any():
            return np.empty((matrix.shape[0], 0))
        of_unknowns, of_levels = self._split(matrix)
        terms = [of_unknowns]
        if of_levels is not None:  # which make up for the unknowns' move in their means
            terms.append(-of_levels @ self._means_with_ones)
        changes = self._null_vectors.changes(terms, are_rows)
        changes[abs(matrix) @ aliased == 0] = 0.0
        return changes

    @cached_property
    def least_distances(self) -> Array:
        """In standard errors, for each target. Where y has no noise, less than this is rounding."""
        estimate = self.estimate
        rows = estimate.rows
        of_mean = np.abs(rows.target_shift) * rows.total_weight**0.5
        rounding = FLOAT64_ULPS * (estimate.sizes + of_mean)
        ratios = ratio(rounding, estimate.residual_norms)
        return np.where(ratios > 1, ratios * rows.rows**0.5, 0.0)

    def distances(self, matrix: AnyMatrix, gaps: Array) -> Array:
        """``√(gᵀ(M V Mᵀ)⁻¹g)`` for each target's column g of the gaps.

        The classical covariance's triangle has all the ill-conditioning. It is found without a
        square, and whitens whatever has to be squared.
        """
        combinations = self.combinations(matrix)
        classical = self._classical
        triangle = _uncorrelated_triangle(classical, combinations)
        _refuse_singular(triangle, DEFAULT_RCOND * column_norms(triangle))

        def whiten(columns: Array) -> Array:
            return solve_upper(triangle, columns, transposed=True)

        gaps = whiten(gaps) / self.sigma
        if self.scores is not None:
            for target, sigma in enumerate(self.sigma):
                floor = 0.0 if self.floor is None else self.floor[target] / sigma
                root = self._whitened_root(self._terms(target), combinations, whiten, floor)
                gaps[:, [target]] = solve_upper(root, gaps[:, [target]], transposed=True)
        elif self.options.ridge and combinations.has_levels:
            root = self._whitened_root([classical], combinations, whiten, 0.0)
            gaps = solve_upper(root, gaps, transposed=True)
        distances = column_norms(gaps)
        return np.where(distances < self.least_distances, np.nan, distances)

    def _whitened_root(
        self, terms: list[_Term], combinations: Combinations, whiten: Whiten, floor: float
    ) -> Array:
        """The triangle of the covariance of the whitened combinations."""
        if len(terms) == 1 and not combinations.has_levels:
            root = whiten(combinations.of_unknowns @ terms[0].root)
            triangle = QR.of(root.T).square().triangle
            least = DEFAULT_RCOND * column_norms(triangle)
        else:
            parts = [self._matrix(term, combinations, 1.0, whiten) for term in terms]
            triangle, failure = scipy.linalg.lapack.dpotrf(sum(matrix for matrix, _ in parts))
            least = np.sqrt(_CANCELLED * sum(sizes for _, sizes in parts))
            triangle *= not failure
        _refuse_singular(triangle, np.maximum(least, floor))
        return triangle

    def matrices(self) -> Array:
        """One for each target."""
        if self._levels and self.size - self._ones > MAX_SPARSE_COLUMNS:
            raise too_wide_for_cov(self.size - self._ones)
        subject = f"cov with {len(self.sigma):,} targets and {self.size:,} coefficients"
        require_memory(16 * len(self.sigma) * self.size**2, subject, "stderr needs far less")
        found = self._matrices_of(self.combinations(matrices.diagonal(np.ones(self.size))))
        is_nan = np.isnan(self.standard_errors()).T
        found[is_nan[:, :, None] | is_nan[:, None, :]] = np.nan
        return found

    def _matrices_of(self, combinations: Combinations) -> Array:
        def of_terms(terms: list[_Term], sigma: float) -> Array:
            return matrices.total([self._matrix(term, combinations, sigma)[0] for term in terms])

        if self.scores is None:
            largest = self.sigma.max() or 1.0
            return (
                of_terms([self._classical], largest) * ((self.sigma / largest) ** 2)[:, None, None]
            )
        return np.array([of_terms(self._terms(j), sigma) for j, sigma in enumerate(self.sigma)])

    def _matrix(
        self, term: _Term, combinations: Combinations, sigma: float, whiten: Whiten = np.asarray
    ) -> tuple[Array, Array]:
        """Also returns its diagonal before anything cancels.

        ``sigma`` goes in first, as the squares may be out of range without it.
        """
        root = whiten(combinations.of_unknowns @ term.root * sigma)
        matrix = root @ root.T
        if combinations.has_levels:
            own = combinations.of_levels @ term.by_level * sigma
            matrix += whiten(whiten(matrices.dense(own @ own.T)).T)
        sizes = matrix.diagonal().copy()
        if combinations.has_levels and term.shared is not None:
            statistics, loadings = self._shared_parts(term, combinations)
            shared = whiten(statistics * sigma) @ whiten(loadings * sigma).T
            matrix += shared + shared.T
        matrix *= term.multiplier
        return matrix, sizes

    def singular_values(self) -> Array:
        """Of the weighted X, centred if there is an intercept."""
        triangle = self.estimate.design.centred.triangle
        count = min(self.rows.rows or triangle.shape[1], triangle.shape[1])
        values = singular_values(triangle)[:count]
        return np.pad(values, (0, count - len(values)))  # centring takes a dimension from a wide X

    @cached_property
    def aliased(self) -> Array:
        return self.estimate.aliased()


def _combined(terms: list[_Term], norms: list[Array]) -> Array:
    """NaN where the variance of two-way clusters is negative."""
    if len(terms) == 1:
        return norms[0]
    unit = np.max(norms, axis=0)  # so that no square overflows
    first, second, overlap = (ratio(own, unit) ** 2 for own in norms)
    return unit * np.sqrt(_net(first + second, -overlap))


def _net(variances: Array, change: Array) -> Array:
    total = variances + change
    return np.where(np.abs(total) <= _CANCELLED * variances, 0.0, total)


def _uncorrelated_triangle(term: _Term, combinations: Combinations) -> Array:
    """Of their covariance, but for what the levels' means share with the unknowns."""
    qr = QR.of((combinations.of_unknowns @ term.root).T)
    if combinations.has_levels:
        by_level = matrices.sparse((combinations.of_levels @ term.by_level).T)
        by_level = by_level[np.flatnonzero(np.diff(by_level.indptr))]
        qr = qr.with_rows(by_level, np.empty((by_level.shape[0], 0)))
    return qr.square().triangle


def _refuse_singular(triangle: Array, rounding: Array) -> None:
    """``rounding`` is that of each column."""
    if not (triangle.diagonal().all() and inverse_norm(triangle / rounding) < 1):
        raise ValueError(
            "the restrictions cannot be estimated: their covariance is singular, or with two-way "
            "clusters not positive"
        )


def too_wide_for_cov(columns: int) -> ValueError:
    return ValueError(
        f"cov would be a matrix of {columns:,} × {columns:,}, and is limited to "
        f"{MAX_SPARSE_COLUMNS:,} columns. stderr has the roots of its diagonal"
    )
