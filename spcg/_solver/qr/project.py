"""The triangle from two sweeps, where the Gram matrix of some columns D is cheap.

::

    first sweep:   the Gram matrix
    Cholesky splits the columns into the strong ones D, and the rest Z, which has y
    Γ = (DᵀD)⁻¹ DᵀZ
    second sweep:  absorb Z - DΓ, and sum Dᵀ(Z - DΓ), which corrects Γ

So the weak columns and y are as accurate as by Householder QR. The triangle of D errs by ε·κ², and
that is why D has to be well conditioned. All columns are less their means.

If only y is left over, the second sweep is a step of refinement, and a bound may show that ``tol``
needs none.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ..._types import EPS, Array
from .householder import QR
from .lapack import column_norms, inverse_norm, ratio, row_norms, solve_upper, upper_times

# The second sweep. It gets Γ for [weak columns, numbers | probes, y], with -1 where a column is its
# own, and the weak columns. It returns the QR of what is left, and the products of that.
Sweep: TypeAlias = Callable[[Array, Array], tuple[QR, Array]]

# Limits on 1/σ_min of unit columns. The first is in units of √columns, which columns of zeros and
# ones reach. Within the second, standard errors keep six digits.
_FINISHED = 30.0
ONE_FIT = 4e4
_STRONG_PIVOT = 1e-2  # where columns have to be chosen

_FEWEST_PROBED = 8  # null columns. Fewer cost little as dense ones
_INTEGER_ROUNDING = 1e-6  # of such terms. A probe checks them, so it decides only the speed
_NOISE = 16 * EPS  # of a column in the second sweep
_LEAST_COSINE = 1e-4  # whose square the error of a strong triangle leaves a few digits
_NULL_SQUARES = 1e-9  # of a unit column, which the rounding of a Gram matrix stays below
LEAST_SQUARES = 1e-250  # of a column, whose terms underflow below that
_LIFT = 2.0**1000  # shows an entry whose square has underflowed

# Whether the first sweep is enough.
GRAM_ROUNDING = 16 * EPS  # of unit columns. Equal terms round alike, and so more than is typical
AS_GOOD_AS_QR = 3.0  # a condition that loses no digit by being squared
RSS_ACCURACY = 1e-9  # relative, which leaves the standard errors their digits
_LOOSEST_TOL = 1e-4  # the exact Hessian has been paid for, so the answer is not merely statistical


class Split(NamedTuple):
    """Of the columns in a Gram matrix."""

    strong: Array  # in the order of the pivots, also if none is weak
    top: Array  # their triangle
    weak: Array
    terms: Array  # Γ for the weak ones
    is_null: Array  # for each of them, whether the Gram matrix shows nothing of it to be left
    lengths: Array  # of all, before they lost their means
    condition: float = np.inf  # the `inverse_norm` of unit columns, if it shows none weak

    @classmethod
    def of(cls, gram: Array, squares: Array, limit: float = 0.0) -> "Split":
        """Overwrites ``gram``. ``squares`` is its diagonal with the means, which sets its error."""
        size = len(gram)
        gram = np.ascontiguousarray(gram)
        lengths = np.sqrt(squares)
        per_length = ratio(squares > LEAST_SQUARES, lengths)
        gram *= per_length
        gram *= per_length[:, None]
        diagonal = gram.diagonal().copy()

        # Each call overwrites one half. The first is faster, and keeps the columns in order.
        has_failed = size and lapack.dpotrf(gram.T, lower=True, clean=False, overwrite_a=True)[1]
        condition = np.inf if has_failed else inverse_norm(gram)
        if condition <= limit or is_finished(condition, size):
            for row in range(1, size):
                gram[row, :row] = 0.0
            gram *= lengths
            return cls._all_strong(np.arange(size), gram, lengths, condition)
        np.fill_diagonal(gram, diagonal)
        upper, order, count, _ = lapack.dpstrf(gram.T, tol=_STRONG_PIVOT**2, overwrite_a=True)
        count *= upper[0, 0] > _STRONG_PIVOT  # LAPACK takes any first pivot
        strong, weak = np.split(order.astype(int) - 1, [count])
        top = np.triu(upper[:count, :count])
        top *= lengths[strong]
        beside = upper[:count, count:]
        is_null = diagonal[weak] - column_norms(beside) ** 2 < _NULL_SQUARES
        return cls(strong, top, weak, solve_upper(top, beside * lengths[weak]), is_null, lengths)

    @classmethod
    def _all_strong(cls, order: Array, top: Array, lengths: Array, condition: float) -> "Split":
        none = np.arange(0)
        return cls(order, top, none, np.empty((len(top), 0)), none > 0, lengths, condition)

    def bordered(self, products: Array, gram: Array, squares: Array) -> "Split | None":
        """With more columns, given their products with these. None if any column is weak."""
        if len(self.weak):
            return None
        beside = solve_upper(self.top, products[self.strong], transposed=True)
        more = Split.of(gram - beside.T @ beside, squares)
        if len(more.weak):
            return None
        order = np.append(self.strong, len(self.strong) + more.strong)
        top = np.block([[self.top, beside[:, more.strong]], [np.zeros(beside.T.shape), more.top]])
        lengths = np.append(self.lengths, more.lengths)
        condition = inverse_norm(top / lengths[order])
        is_strong = is_finished(condition, len(top))
        return self._all_strong(order, top, lengths, condition) if is_strong else None

    def rough_qr(self, products: Array, target_squares: Array) -> QR:
        """Of the strong columns, from the first sweep alone."""
        return QR.of_cholesky(self.top, products[self.strong], target_squares)

    def error_of(
        self, rough: QR, coef: Array, target_squares: Array, rows: int, tol: float
    ) -> float | None:
        """Of the first sweep alone, at those coefficients and in tol's units. None if too large.

        Here the ``target_squares`` include the means.
        """
        sizes = column_norms(self.lengths[:, None] * coef) + np.sqrt(target_squares)
        if not (GRAM_ROUNDING * sizes**2 <= RSS_ACCURACY * rough.residual_norms**2).all():
            return None
        if self.condition <= AS_GOOD_AS_QR:
            return 0.0
        unit = rough.residual_norms * (rough.size / rows) ** 0.5
        error = float(ratio(GRAM_ROUNDING * self.condition * sizes, unit).max(initial=0.0))
        return error if tol and error <= min(tol, _LOOSEST_TOL) else None

    def effects(self, products: Array) -> Array:
        """Γ, with a row for every column."""
        effects = np.zeros(products.shape)
        whitened = solve_upper(self.top, products[self.strong], transposed=True)
        effects[self.strong] = solve_upper(self.top, whitened)
        return effects


def is_finished(condition: float, columns: int) -> bool:
    """Whether the root of their Gram matrix can serve as the triangle of such columns."""
    return condition <= _FINISHED * max(columns, 1) ** 0.5


def project(
    split: Split, effects: Array, between: Array, sweep: Sweep, spare: int = 0
) -> tuple[QR, Array]:
    """Also returns the order of the columns: those of the split, and then any dense numbers.

    ``between`` has the norms of their means. ``effects`` is Γ for the numbers and the targets. The
    triangle ends in so many ``spare`` columns of zeros.
    """
    numbers = len(between) - len(split.lengths)
    # Hundreds of columns may be sums of others. One random combination shows that for all.
    whole_terms = np.rint(split.terms)
    is_null = split.is_null & (np.abs(split.terms - whole_terms) < _INTEGER_ROUNDING).all(axis=0)
    is_null &= is_null.sum() >= _FEWEST_PROBED
    weak = split.weak[~is_null]
    null = split.weak[is_null]
    probes = _probes(split, null, whole_terms[:, is_null])

    of_weak = _less_own(split, weak, split.terms[:, ~is_null])
    swept = np.hstack([of_weak, effects[:, :numbers], probes, effects[:, numbers:]])
    rest, products = sweep(swept, weak)
    rounding = _NOISE * column_norms(probes * split.lengths[:, None]) * len(null) ** 0.5
    if (rest.target_norms[: probes.shape[1]] > rounding).any():
        return project(
            split._replace(is_null=np.zeros_like(is_null)), effects, between, sweep, spare
        )

    is_probe = np.zeros(swept.shape[1], bool)
    is_probe[rest.size : rest.size + probes.shape[1]] = True
    rest = rest.of_targets(slice(probes.shape[1], None)).square()
    missed = solve_upper(split.top, products[split.strong][:, ~is_probe], transposed=True)
    upper = upper_times(split.top, swept[split.strong][:, ~is_probe]) + missed
    order = np.concatenate([split.strong, weak, len(split.lengths) + np.arange(numbers), null])
    strong = len(split.strong)
    dense = strong + rest.size
    within = np.hypot(column_norms(upper[:, : rest.size]), column_norms(rest.triangle))
    bottom = _less(rest, missed, np.hypot(within, between[order[strong:dense]]))

    triangle = np.zeros((len(order) + spare,) * 2)
    triangle[:strong, :strong] = split.top
    triangle[:strong, strong:dense] = upper[:, : rest.size]
    triangle[:strong, dense : len(order)] = upper_times(split.top, whole_terms[:, is_null])
    triangle[strong:dense, strong:dense] = bottom.triangle
    of_null = np.zeros((len(bottom.projection), len(null) + spare))
    projection = np.hstack([upper[:, rest.size :].T, bottom.projection, of_null])
    return QR(triangle, projection, bottom.residual_norms), order


def _less_own(split: Split, columns: Array, terms: Array) -> Array:
    effects = np.zeros((len(split.lengths), len(columns)))
    effects[split.strong] = terms
    effects[columns, np.arange(len(columns))] = -1.0
    return effects


def _probes(split: Split, null: Array, terms: Array) -> Array:
    """One column of effects, or none."""
    probe = np.zeros((len(split.lengths), min(len(null), 1)))
    if len(null):
        lengths = split.lengths[null]
        mix = np.random.default_rng(0).uniform(1, 2, len(null))
        mix *= np.where(lengths > 0, ratio(1.0, lengths), _LIFT)
        probe[split.strong, 0] = terms @ mix
        probe[null, 0] = -mix
    return probe


def _less(rest: QR, missed: Array, lengths: Array) -> QR:
    """Takes out of ``Z - DΓ`` what the rounding of Γ has left of D, whose QR is ``missed``.

    That would hide a dependent column. The angles between the two spaces say how much it is.
    """
    size = rest.size
    lengths = np.hypot(lengths, column_norms(missed[:, :size]) * (_LEAST_COSINE**2 / _NOISE))
    of_columns = ratio(missed[:, :size], lengths)
    of_targets = missed[:, size:]
    taken = column_norms(of_targets)
    if of_columns.any():
        left, values, right = scipy.linalg.svd(ratio(rest.triangle, lengths), check_finite=False)
        shares = of_columns @ right.T / np.hypot(values, _NOISE)
        padded = np.pad(shares, [(0, max(size - len(shares), 0)), (0, 0)])
        in_d, sines, turn = scipy.linalg.svd(padded, full_matrices=False, check_finite=False)
        in_d = in_d[: len(shares)]
        rows = turn @ (values[:, None] * right)

        # No row shrinks below the noise, as the targets are divided by that ratio.
        least = np.maximum(_NOISE / np.maximum(row_norms(rows), _NOISE), _LEAST_COSINE)
        cosines = np.maximum(np.sqrt(np.maximum(1 - sines**2, 0.0)), least)[:, None]
        sines = np.minimum(sines[:, None], np.sqrt(1 - cosines**2))
        turned = turn @ (left.T @ rest.projection.T)
        shared = in_d.T @ of_targets
        taken = np.hypot(
            column_norms(of_targets - in_d @ shared),
            column_norms((shared - sines * turned) / cosines),
        )
        rest = rest._replace(projection=((turned - sines * shared) / cosines).T)
        rest = rest.of_product(cosines * rows * lengths)
    share = np.minimum(ratio(taken, rest.residual_norms), 1.0)
    return rest._replace(residual_norms=rest.residual_norms * np.sqrt(1 - share**2))
