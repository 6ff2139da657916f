"""The covariance of the coefficients, from the triangle of the rows and that of their scores.

Any combination of the coefficients is ``ψ·unknowns + Σ α·h·ȳ`` over the levels of the largest
factor; see `penalty`. The unknowns are linear in a few statistics of y. So the covariance is a few
products with their root, and no matrix of levels × levels is needed. Nothing is squared before the
last step, which keeps a quiet group's errors beside a noisy one.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._qr import matrices
from .._qr.compressed import Compressed
from .._qr.estimate import Estimate
from .._qr.factored import Factored
from .._qr.lapack import ratio, row_norms, singular_values
from .._qr.matrices import AnyMatrix
from .._qr.penalty import level_fits
from .._qr.preconditioner import Model
from .._rows.matrix import MAX_SPARSE_COLUMNS
from .._types import Array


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
    # Between the two, it is α·by_level·shared·whitener times ψ·loadings.
    shared: AnyMatrix = None
    whitener: Any = None
    loadings: Any = None
    multiplier: float = 1.0


class Combinations(NamedTuple):
    """ψ and α, as what they make of a matrix with a row for each unknown, or for each level."""

    of_unknowns: Callable[[Array], Array]
    of_levels: Callable[[AnyMatrix], AnyMatrix] | None = None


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
    def _influence(self) -> tuple[Array, Array]:
        return self.estimate.influence()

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
        loadings, of_null = self._influence
        if not estimate.penalty:
            return _Term(loadings, None)
        per_root = ratio(estimate.shrinkage, np.sqrt(estimate.rows.weights))
        by_level = matrices.diagonal(per_root)
        null = len(of_null)
        if not null:
            return _Term(loadings, by_level)
        shared = matrices.times_rows(estimate.penalty.null_space.contrasts, per_root)
        core = Factored.of(shared).triangle @ of_null[:, :null]
        root = np.hstack([loadings[:, :null] @ core.T, loadings[:, null:]])
        return _Term(root, by_level, shared, of_null[:, :null], loadings[:, :null])

    @cached_property
    def _whitener(self) -> Array:
        """From the columns of the scores, and then the null space's, to the statistics."""
        loadings, of_null = self._influence
        if not len(of_null):
            return loadings
        of_columns = np.pad(self.estimate.preconditioner.whitener(), [(0, 0), (len(of_null), 0)])
        return np.vstack([of_columns, of_null])

    def _term(self, scores: Scores) -> _Term:
        estimate = self.estimate
        loadings, _ = self._influence
        shared = scores.sums
        by_level = scores.by_level
        if estimate.penalty and by_level is not None:
            # A row's score is less the share of its level's mean that the level takes.
            taken = matrices.times_rows(by_level, estimate.shrinkage)
            shared = matrices.plus(shared, -(taken.T @ with_ones(estimate.rows.means, self._ones)))
            by_level = matrices.times_rows(taken, ratio(1.0, estimate.rows.weights))
            shared = matrices.side_by_side(
                shared, by_level.T @ estimate.penalty.null_space.contrasts
            )
        whitener = self._whitener
        core = np.vstack(
            [scores.within @ whitener[: len(loadings)], Factored.of(shared).triangle @ whitener]
        )
        return _Term(loadings @ core.T, by_level, shared, whitener, loadings, scores.multiplier)

    def _of_columns(self, matrix: Array) -> Array:
        """The first unknown is the intercept at the shift."""
        if not self._ones:
            return matrix
        return np.vstack([matrix[0] - self.estimate.rows.shift @ matrix[1:], matrix[1:]])

    def _of_levels(self, levels: slice) -> Combinations:
        def of_unknowns(matrix: Array) -> Array:
            fits = level_fits(self.estimate.rows, -matrix, levels)
            if self.estimate.model.ridge:
                fits *= self.estimate.shrinkage[levels, None]
            return fits

        return Combinations(of_unknowns, lambda matrix: matrix[levels])

    def combinations(self, matrix: AnyMatrix) -> Combinations:
        """The rows of that matrix, which has a column for each coefficient."""
        estimate = self.estimate
        first = self._ones + estimate.model.levels_at
        is_level = np.zeros(self.size, bool)
        is_level[first : first + estimate.levels] = True
        of_columns = matrix[:, np.flatnonzero(~is_level)] if estimate.levels else matrix
        if not estimate.levels:
            return Combinations(lambda root: of_columns @ self._of_columns(root))
        reference = np.zeros((matrix.shape[0], int(estimate.model.has_reference)))
        alpha = matrices.side_by_side(
            reference, matrices.sparse(matrix[:, np.flatnonzero(is_level)])
        )
        means = (
            alpha
            @ matrices.diagonal(estimate.shrinkage)
            @ with_ones(estimate.rows.means, self._ones)
        )
        return Combinations(
            lambda root: of_columns @ self._of_columns(root) - means @ root,
            lambda by_level: alpha @ by_level,
        )

    def for_each_target(self, work: Callable[[list[_Term]], Array]) -> Array:
        """The values, in a first axis. Classical errors differ only in sigma, and so get one."""
        count = 1 if self._stored["scores"] is None else len(self._sigma)
        return np.array([work(self._terms(target)) for target in range(count)])

    def standard_errors(self) -> Array:
        """With a column for each target."""
        estimate = self.estimate
        ones = self._ones
        first = ones + estimate.model.levels_at
        groups = len(estimate.rows.weights)

        def of_target(terms: list[_Term]) -> Array:
            of_columns = _errors(terms, Combinations(self._of_columns))
            of_levels = np.full(groups, np.nan)
            if not self.unknown[first : first + estimate.levels].all():
                for levels in matrices.row_spans(groups, terms[0].root.shape[1]):
                    of_levels[levels] = _errors(terms, self._of_levels(levels))
            return np.append(of_columns[:ones], estimate.spliced(of_columns[ones:], of_levels))

        errors = self.for_each_target(of_target).T * self._sigma
        errors[self.unknown] = np.nan
        return errors

    def matrices(self) -> Array:
        """One for each target."""
        if self.estimate.levels and self.size - self._ones > MAX_SPARSE_COLUMNS:
            raise too_wide_for_cov(self.size - self._ones)
        each = Combinations(self._of_columns)
        if self.estimate.levels:
            each = self.combinations(matrices.diagonal(np.ones(self.size)))
        found = self.matrices_of(each)
        found[:, self.unknown] = found[:, :, self.unknown] = np.nan
        return found

    def matrices_of(self, combinations: Combinations) -> Array:
        if self._stored["scores"] is None:  # sigma goes in first, as its square may be out of range
            largest = self._sigma.max() or 1.0
            matrix = _matrix([self._classical], combinations, largest)
            return matrix * ((self._sigma / largest) ** 2)[:, None, None]
        sigmas = enumerate(self._sigma)
        return np.array([_matrix(self._terms(j), combinations, sigma) for j, sigma in sigmas])

    def singular_values(self) -> Array:
        """Of the weighted X, centred if there is an intercept."""
        triangle = self.estimate.design.centred.triangle
        count = min(self._stored["rows"]["rows"] or triangle.shape[1], triangle.shape[1])
        values = singular_values(triangle)[:count]
        return np.pad(values, (0, count - len(values)))  # centring takes a dimension from a wide X

    def aliased(self) -> Array:
        return self.estimate.aliased()

    def absorbed(self) -> Array:
        """Marks the numbers of which the factors leave nothing."""
        return np.zeros(self.size, bool)


def _to_plain(field: Any) -> Any:
    return matrices.to_plain(field) if hasattr(field, "shape") else field


def _errors(terms: list[_Term], combinations: Combinations) -> Array:
    """In units of the first term's, so that no square overflows."""
    variance = np.zeros(())
    unit = None
    for term in terms:
        norms = row_norms(combinations.of_unknowns(term.root))
        twice_shared = np.zeros(())
        if combinations.of_levels:
            own = combinations.of_levels(term.by_level)
            norms = np.hypot(norms, np.sqrt(matrices.row_dots(own, own)))
            if term.shared is not None:
                loadings = combinations.of_unknowns(term.loadings)
                twice_shared = 2 * matrices.row_dots(own @ term.shared @ term.whitener, loadings)
        unit = np.where(norms > 0, norms, 1.0) if unit is None else unit
        variance = variance + term.multiplier * ((norms / unit) ** 2 + twice_shared / unit / unit)
    # Only the difference of two-way clusters can be negative by more than rounding.
    return unit * np.sqrt(variance if len(terms) > 1 else np.maximum(variance, 0.0))


def _matrix(terms: list[_Term], combinations: Combinations, sigma: float) -> Array:
    total = np.zeros(())
    for term in terms:
        root = combinations.of_unknowns(term.root) * sigma
        matrix = root @ root.T
        if combinations.of_levels:
            own = combinations.of_levels(term.by_level) * sigma
            matrix += matrices.dense(own @ own.T)
            if term.shared is not None:
                loadings = combinations.of_unknowns(term.loadings) * sigma
                shared = own @ term.shared @ term.whitener @ loadings.T
                matrix += shared + shared.T
        matrix *= term.multiplier
        total = matrix if not total.ndim else total + matrix
    return total


def too_wide_for_cov(columns: int) -> ValueError:
    return ValueError(
        f"cov would be a matrix of {columns:,} × {columns:,}, and is limited to "
        f"{MAX_SPARSE_COLUMNS:,} columns. stderr has the roots of its diagonal"
    )
