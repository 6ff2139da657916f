"""The covariance of the coefficients, from the triangle of the rows and that of their scores.

Any combination of the coefficients is ``ψ·unknowns + Σ α·h·ȳ`` over the levels of the largest
factor; see `penalty`. The unknowns are linear in a few statistics of y. So the covariance is a few
products with their root, and no matrix of levels × levels is needed. Nothing is squared before the
last step, which keeps a quiet group's errors beside a noisy one.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._cached import cached_property
from .._qr import matrices
from .._qr.compressed import Compressed
from .._qr.estimate import Estimate
from .._qr.householder import QR
from .._qr.lapack import column_norms, ratio, row_dots, row_norms, singular_values, solve_upper
from .._qr.matrices import AnyMatrix
from .._qr.preconditioner import Model
from .._qr.rank import DEFAULT_RCOND
from .._qr.route import root_of
from .._rows.layout import Layout, column_widths
from .._rows.matrix import MAX_SPARSE_COLUMNS
from .._runtime.threads import Workers
from .._types import Array

_ALONE = Workers(1)  # as the solve, with its threads, is over
_NO_TERM = 1e-9  # in a null vector of unit length


class Scores(NamedTuple):
    """Independent sums of ``w·e·[1, x - shift]``, with a column for each unknown."""

    within: Array  # rows in which every level's ``w·e`` adds up to zero
    sums: AnyMatrix  # the other rows
    by_level: AnyMatrix | None  # sparse: each level's ``w·e`` in each of those. None if no levels
    multiplier: float = 1.0  # of their covariance. It is negative for the overlap of two ways

    @classmethod
    def of_squares(cls, rows: Compressed, model: Model) -> "Scores":
        """Where the weights of the ``rows`` are the variances of ``w·e``."""
        ones = int(model.intercept)
        rows = rows if ones else rows.unshifted()
        within = np.pad(rows.within.triangle[:, np.argsort(rows.order)], [(0, 0), (ones, 0)])
        roots = np.sqrt(rows.weights)
        sums = matrices.times_rows(with_ones(rows.means, ones), roots)
        has_levels = len(roots) > model.has_reference
        return cls(within, sums, matrices.diagonal(roots) if has_levels else None)


def with_ones(means: AnyMatrix, ones: int) -> AnyMatrix:
    return matrices.side_by_side(np.ones((means.shape[0], ones)), means)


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


class Covariance:
    """Of the intercept, if there is one, and then of the coefficients."""

    def __init__(self, stored: dict[str, Any], estimate: Estimate | None = None) -> None:
        self._stored = stored
        self._sigma: Array = stored["sigma"]
        self.estimate = estimate or Estimate(
            Compressed.from_plain(stored["rows"]), Model(**stored["model"])
        )
        self._ones = int(self.estimate.model.intercept)
        self.size = len(self.estimate.unknowns) + self.estimate.levels

    @staticmethod
    def to_plain(
        rows: Compressed,
        model: Model,
        sigma: Array,
        scores: list[list[Scores]] | None = None,
        unknown: Array | None = None,
    ) -> dict[str, Any]:
        """What a `Result` keeps. The keys stay.

        ``sigma`` multiplies each target's errors, which are classical without its ``scores``. Those
        that are marked as ``unknown`` are NaN.
        """
        return {
            "x_shift": rows.shift if model.intercept else None,
            "ridge": model.ridge,
            "rows": rows.to_plain(),
            "model": model._asdict(),
            "sigma": sigma,
            "scores": scores and [[tuple(map(_to_plain, s)) for s in own] for own in scores],
            "unknown": unknown,
        }

    @property
    def unknown(self) -> Array:
        marks = self._stored["unknown"]
        return np.zeros(self.size, bool) if marks is None else marks

    @cached_property
    def _null_moves(self) -> Array:
        return self.estimate.null_moves()

    @cached_property
    def _loadings(self) -> Array:
        """Of the unknowns on the statistics."""
        whitener = self.estimate.preconditioner.whitener()
        if not (self.estimate.penalty and len(self._null_moves)):
            return whitener
        loadings = self.estimate.penalty.null_space.vectors @ self._null_moves
        loadings[:, len(self._null_moves) :] += whitener
        return loadings

    @cached_property
    def _of_null_scores(self) -> Array:
        """What the null space's columns of the scores add to the statistics."""
        null = len(self._null_moves)
        return np.hstack(
            [self._null_moves[:, :null], self._null_moves[:, null:] * self.estimate.model.ridge]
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
        stored = self._stored["scores"]
        if stored is None:
            return [self._classical]
        return [self._term(Scores(*map(matrices.from_plain, own))) for own in stored[target]]

    @cached_property
    def _classical(self) -> _Term:
        estimate = self.estimate
        if estimate.model.ridge:
            return self._term(Scores.of_squares(estimate.rows, estimate.model))
        # The preconditioner's statistics have unit variance, and those of the null space are of
        # the levels' means alone.
        loadings = self._loadings
        if not estimate.penalty:
            return _Term(loadings, None)
        per_root = ratio(estimate.shrinkage, np.sqrt(estimate.rows.weights))
        null = len(self._null_moves)
        if not null:
            return _Term(loadings, matrices.diagonal(per_root))
        shared = matrices.times_rows(estimate.penalty.null_space.contrasts, per_root)
        core = root_of(shared, _ALONE) @ self._null_moves[:, :null]
        root = np.hstack([loadings[:, :null] @ core.T, loadings[:, null:]])
        return _Term(root, matrices.diagonal(per_root), shared)

    def _term(self, scores: Scores) -> _Term:
        estimate = self.estimate
        size = len(estimate.unknowns)
        null = len(self._null_moves)
        shared = scores.sums
        by_level = scores.by_level
        if estimate.penalty and by_level is not None:
            # A row's score is less the share of its level's mean that the level takes.
            taken = matrices.times_rows(by_level, estimate.shrinkage)
            shared = matrices.add_to(-taken.T @ self._means_with_ones, shared)
            by_level = matrices.times_rows(taken, ratio(1.0, estimate.rows.weights))
            if null:
                shared = matrices.side_by_side(
                    shared, by_level.T @ estimate.penalty.null_space.contrasts
                )
        rows = root_of(shared, _ALONE)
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
        null = scores.shape[1]
        loadings = np.ascontiguousarray(self._loadings[:, :null])
        return scores @ self._null_moves[:, :null], combinations.of_unknowns @ loadings

    def combinations(self, matrix: AnyMatrix) -> Combinations:
        """The rows of that matrix, which has a column for each coefficient."""
        of_unknowns, of_levels = self._split(matrix)
        if of_levels is None:
            return Combinations(of_unknowns)
        means = of_levels @ matrices.diagonal(self.estimate.shrinkage) @ self._means_with_ones
        return Combinations(matrices.plus_like(-means, of_unknowns), of_levels)

    def _split(self, matrix: AnyMatrix) -> tuple[AnyMatrix, AnyMatrix]:
        """Its columns for the unknowns; and for the groups, if they are levels."""
        estimate = self.estimate
        first = self._ones + estimate.model.levels_at
        places = np.arange(self.size)
        is_level = (first <= places) & (places < first + estimate.levels)
        of_unknowns = matrix[:, places[~is_level]] if estimate.levels else matrix
        if self._ones:  # the first unknown is the intercept at the shift
            shift = np.append(0.0, -estimate.rows.shift)[None]
            moves = matrices.sparse(of_unknowns[:, [0]]) @ matrices.sparse(shift)
            of_unknowns = matrices.plus_like(of_unknowns, moves)
        if not estimate.levels:
            return of_unknowns, None
        reference = np.zeros((matrix.shape[0], int(estimate.model.has_reference)))
        of_levels = matrices.side_by_side(reference, matrices.sparse(matrix[:, places[is_level]]))
        return of_unknowns, of_levels

    @cached_property
    def _means_with_ones(self) -> AnyMatrix:
        return with_ones(self.estimate.rows.means, self._ones)

    def _for_each_target(self, work: Callable[[list[_Term]], Array]) -> Array:
        """With a column for each. Classical errors differ only in sigma."""
        count = 1 if self._stored["scores"] is None else len(self._sigma)
        return np.transpose([work(self._terms(target)) for target in range(count)]) * self._sigma

    def standard_errors(self) -> Array:
        """With a column for each target."""
        estimate = self.estimate
        ones = self._ones
        first = ones + estimate.model.levels_at

        def of_target(terms: list[_Term]) -> Array:
            of_unknowns = _combined(terms, [self._norms_of_unknowns(term.root) for term in terms])
            of_levels = np.full(len(estimate.rows.weights), np.nan)
            if not self.unknown[first : first + estimate.levels].all():
                of_levels = _combined(terms, list(map(self._norms_of_levels, terms)))
            return np.append(of_unknowns[:ones], estimate.spliced(of_unknowns[ones:], of_levels))

        errors = self._for_each_target(of_target)
        errors[self.unknown] = np.nan
        return errors

    def _norms_of_unknowns(self, root: Array) -> Array:
        norms = row_norms(root)
        if self._ones:
            norms[:1] = row_norms(root[:1] - self.estimate.rows.shift @ root[1:])
        return norms

    def _norms_of_levels(self, term: _Term) -> Array:
        """As `_norms`, for α = I, with no dense row for each level."""
        shrinkage = self.estimate.shrinkage
        of_unknowns = matrices.product_norms(self.estimate.rows.means, term.root) * shrinkage
        variances = of_unknowns**2 + matrices.sparse_row_norms(term.by_level) ** 2
        if term.shared is not None:
            each = matrices.diagonal(np.ones(len(shrinkage)))
            for levels in matrices.row_spans(len(shrinkage), term.shared.shape[1]):
                psi = matrices.times_rows(self._means_with_ones[levels], -shrinkage[levels])
                shared = self._shared_parts(term, Combinations(psi, each[levels]))
                variances[levels] += 2 * row_dots(*shared)
        return np.sqrt(np.maximum(variances, 0.0))

    def _norms(self, term: _Term, combinations: Combinations) -> Array:
        norms = row_norms(combinations.of_unknowns @ term.root)
        if combinations.of_levels is None:
            return norms
        variances = (
            norms**2 + matrices.sparse_row_norms(combinations.of_levels @ term.by_level) ** 2
        )
        if term.shared is not None:
            variances += 2 * row_dots(*self._shared_parts(term, combinations))
        return np.sqrt(np.maximum(variances, 0.0))

    @property
    def dense_width(self) -> int:
        """What each combination takes, beside its levels."""
        return max(len(self.estimate.unknowns), 1)

    def errors_of(self, blocks: Callable[[], Iterable[AnyMatrix]]) -> Array:
        """Of the combinations in the rows of those matrices, with a column for each target."""

        def of_target(terms: list[_Term]) -> Array:
            parts = (
                _combined(terms, [self._norms(term, own) for term in terms])
                for own in map(self.combinations, blocks())
            )
            return np.concatenate(list(parts))

        return self._for_each_target(of_target)

    def is_estimable(self, matrix: AnyMatrix) -> bool:
        """Whether no null vector changes the combinations in its rows."""
        design = self.estimate.design
        if not design.dependence:
            return not (abs(matrix) @ self.aliased()).any()
        vectors, noise = design.dependence.null_vectors()
        doubt = np.abs(design.as_unknowns(noise + _NO_TERM * np.abs(vectors)))
        if self._ones:
            doubt[0] = np.abs(design.first_means) @ doubt[1:][design.rows.order]
            doubt[0] += (
                _NO_TERM * (design.norms @ np.abs(vectors)) / design.rows.weights.sum() ** 0.5
            )
        of_unknowns, of_levels = self._split(matrix)
        changes = of_unknowns @ design.as_unknowns(vectors)
        allowed = abs(of_unknowns) @ doubt
        if of_levels is not None:  # which make up for the unknowns' move in their means
            changes -= of_levels @ self._means_with_ones @ design.as_unknowns(vectors)
            allowed += abs(of_levels) @ abs(self._means_with_ones) @ doubt
        is_exempt = abs(matrix) @ self.aliased() == 0
        return bool((np.abs(changes) <= allowed)[~is_exempt].all())

    def squared_distances(self, matrix: AnyMatrix, gaps: Array) -> Array:
        """``gᵀ(M V Mᵀ)⁻¹g`` for each target's column g of the gaps."""
        combinations = self.combinations(matrix)
        is_classical = self._stored["scores"] is None
        found = []
        for target in range(1 if is_classical else len(self._sigma)):
            own = (gaps / self._sigma)[:, slice(None) if is_classical else [target]]
            triangle = self._triangle_of(self._terms(target), combinations)
            found.append(column_norms(solve_upper(triangle, own, transposed=True)) ** 2)
        return np.concatenate(found)

    def _triangle_of(self, terms: list[_Term], combinations: Combinations) -> Array:
        """Of their covariance. Where that has one root, it is never squared."""
        has_levels = combinations.of_levels is not None and combinations.of_levels.nnz
        if len(terms) == 1 and not has_levels:
            root = combinations.of_unknowns @ terms[0].root
            triangle = QR.of(root.T).square().triangle
            least = DEFAULT_RCOND
        else:
            matrix = matrices.total([self._matrix(term, combinations, 1.0) for term in terms])
            triangle, failure = scipy.linalg.lapack.dpotrf(matrix)
            least = np.inf if failure else DEFAULT_RCOND**0.5
        if not (np.abs(triangle.diagonal()) > least * column_norms(triangle)).all():
            raise ValueError(
                "the restrictions cannot be estimated: their covariance is singular, or with "
                "two-way clusters not positive"
            )
        return triangle

    def matrices(self) -> Array:
        """One for each target."""
        if self.estimate.levels and self.size - self._ones > MAX_SPARSE_COLUMNS:
            raise too_wide_for_cov(self.size - self._ones)
        found = self._matrices_of(self.combinations(matrices.diagonal(np.ones(self.size))))
        diagonal = np.arange(self.size)
        variances = found[:, diagonal, diagonal]
        found[:, diagonal, diagonal] = np.where(variances < 0, np.nan, variances)
        found[:, self.unknown] = found[:, :, self.unknown] = np.nan
        return found

    def _matrices_of(self, combinations: Combinations) -> Array:
        def of_terms(terms: list[_Term], sigma: float) -> Array:
            return matrices.total([self._matrix(term, combinations, sigma) for term in terms])

        if self._stored["scores"] is None:
            largest = self._sigma.max() or 1.0
            return (
                of_terms([self._classical], largest) * ((self._sigma / largest) ** 2)[:, None, None]
            )
        return np.array([of_terms(self._terms(j), sigma) for j, sigma in enumerate(self._sigma)])

    def _matrix(self, term: _Term, combinations: Combinations, sigma: float) -> Array:
        """``sigma`` goes in first, as the squares may be out of range without it."""
        root = combinations.of_unknowns @ term.root * sigma
        matrix = root @ root.T
        if combinations.of_levels is not None:
            own = combinations.of_levels @ term.by_level * sigma
            matrix += matrices.dense(own @ own.T)
            if term.shared is not None:
                statistics, loadings = self._shared_parts(term, combinations)
                shared = (statistics * sigma) @ (loadings * sigma).T
                matrix += shared + shared.T
        matrix *= term.multiplier
        return matrix

    def singular_values(self) -> Array:
        """Of the weighted X, centred if there is an intercept."""
        triangle = self.estimate.design.centred.triangle
        count = min(self._stored["rows"]["rows"] or triangle.shape[1], triangle.shape[1])
        values = singular_values(triangle)[:count]
        return np.pad(values, (0, count - len(values)))  # centring takes a dimension from a wide X

    def aliased(self) -> Array:
        return self.estimate.aliased()

    def absorbed(self, layout: Layout) -> Array:
        """Marks the columns of which the other variables' factors leave nothing.

        A null vector then has that column, and no other but those factors' dummies.
        """
        estimate = self.estimate
        marks = np.zeros(self.size, bool)
        if not (dependence := estimate.design.dependence):
            return marks
        first = estimate.model.levels_at
        widths = column_widths(layout)
        owners = np.repeat([j if own.levels else -1 for j, own in enumerate(layout)], widths)
        coefficients = np.delete(np.arange(len(owners)), slice(first, first + estimate.levels))
        coefficients = coefficients[estimate.rows.order]
        vectors = dependence.null_vectors()[0] * dependence.norms[:, None]
        is_involved = vectors.any(axis=1)
        for owner in set(owners[coefficients[is_involved]].tolist()):
            is_barred = is_involved & np.isin(owners[coefficients], [owner, -1])
            basis = scipy.linalg.orth(ratio(vectors[is_barred], column_norms(vectors)), _NO_TERM)
            barred = coefficients[is_barred]
            is_absorbed = (row_norms(basis) > 1 - _NO_TERM) & (owners[barred] == owner)
            marks[self._ones + barred[is_absorbed]] = True
        return marks


def _to_plain(field: Any) -> Any:
    return matrices.to_plain(field) if hasattr(field, "shape") else field


def _combined(terms: list[_Term], norms: list[Array]) -> Array:
    """NaN where the variance of two-way clusters is negative."""
    if len(terms) == 1:
        return norms[0]
    unit = np.max(norms, axis=0)  # so that no square overflows
    shares = (
        term.multiplier * ratio(own, unit) ** 2 for term, own in zip(terms, norms, strict=True)
    )
    return unit * np.sqrt(sum(shares))


def too_wide_for_cov(columns: int) -> ValueError:
    return ValueError(
        f"cov would be a matrix of {columns:,} × {columns:,}, and is limited to "
        f"{MAX_SPARSE_COLUMNS:,} columns. stderr has the roots of its diagonal"
    )
