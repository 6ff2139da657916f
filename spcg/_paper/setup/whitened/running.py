"""QR's triangle of rows that are seen only once: each chunk extends it while it is held.

The sums of a whitened read are simply added to, as long as they pass their review. If they do not,
the triangle so far is expressed in better columns, and only the chunk is read again. Nothing can
refine the answer later, so the review is stricter than for rows in memory.
"""

from typing import NamedTuple, Self

import numpy as np

from ...._qr.lapack import column_norms, householder, row_dots, row_norms, solve_upper, stack
from ...._qr.preconditioner import Factored
from ...._rows import Block, Centring, Gram, Moments, Rows
from ...._rows.centring import CentringRule, careful_centring, checked, with_targets_centred
from ...._types import EPS, Array
from ...flop_model import FlopCounter
from ...system import Model, System
from .. import direct
from . import hessian
from .hessian import Part, Request, Sums
from .pilot import Pilot
from .review import MOST_READS, Review
from .thresholded import thresholded_solution

_MOST_CONDITION = 40.0  # of the whitened columns, within which a Gram matrix is as good as QR
_MOST_CANCELLATION = 100.0  # the terms in Aβ over the size of y, whose rounding stays in the sums
_LONGEST_STEP = 1e4  # in squares over the RSS, which then keeps nine digits
_PILOT_ROWS = 64  # for each column, as for rows in memory


class RunningTriangle(NamedTuple):
    """Of ``√W [A B]`` for the rows so far."""

    factored: Factored
    centring: Centring
    moments: Moments
    # What it came from. Factoring sums anew adds no error, whereas updating a triangle would.
    sums: Sums | None = None

    def with_columns(self, places: Array, width: int) -> Self:
        """With ``width`` columns in x: the old ones at these ascending places, and zeros."""
        intercepts = int(self.centring.intercept)
        size = intercepts + width
        columns = np.append(np.arange(intercepts), intercepts + places)
        old = self.factored
        is_square = len(old.triangle) == len(columns)
        rows = columns if is_square else np.arange(len(old.triangle))
        triangle = np.zeros((size if is_square else len(rows), size), order="F")
        triangle[np.ix_(rows, columns)] = old.triangle
        projection = np.zeros((len(old.projection), len(triangle)))
        projection[:, rows] = old.projection

        centring = self.centring
        if centring.x_shift is not None:
            shift = np.zeros(width)
            shift[places] = centring.x_shift
            centring = centring._replace(x_shift=shift)
        factored = Factored(triangle, projection, old.residual_squares)
        return self._replace(factored=factored, centring=centring, sums=None)

    def of_columns(self, chosen: list[int]) -> Self:
        """Of these columns of x, in this order."""
        intercepts = int(self.centring.intercept)
        old = self.factored
        columns = [*range(intercepts), *(intercepts + column for column in chosen)]
        if columns == list(range(old.triangle.shape[1])):
            return self
        rows = np.hstack([old.triangle[:, columns], old.projection.T])
        factored = Factored.of(householder(rows, len(columns)), len(columns))
        shift = self.centring.x_shift
        return self._replace(
            factored=factored.with_residuals_of(old),
            centring=self.centring._replace(x_shift=None if shift is None else shift[chosen]),
            sums=None,
        )

    def of_target(self, target: int) -> Self:
        one = slice(target, target + 1)
        old = self.factored
        return self._replace(
            factored=Factored(old.triangle, old.projection[one], old.residual_squares[one]),
            centring=self.centring.for_target(target),
            moments=self.moments.for_target(target),
            sums=None,
        )

    def recentred(self, centring: Centring) -> Factored:
        """A shift takes a multiple of the ones from a column, and those are the first column."""
        old = self.centring
        factored = self.factored
        triangle = factored.triangle.copy(order="F")
        rescale = centring.y_scale / old.y_scale
        projection = factored.projection * rescale[:, None]
        if centring.x_shift is not None:
            triangle[0, 1:] -= triangle[0, 0] * (centring.x_shift - old.x_shift)
            projection[:, 0] -= triangle[0, 0] * (centring.y_shift - old.y_shift) * centring.y_scale
        return Factored(triangle, projection, factored.residual_squares * rescale * rescale)

    def sums_for(self, request: Request) -> Sums:
        """What a read of the rows so far would give."""
        if self.sums and self.sums.request is request:
            return self.sums
        factored = self.recentred(request.centring)
        whitened = request.whitening.gradients(factored.triangle * request.scales)
        residuals = factored.projection - request.beta @ factored.triangle.T
        return Sums(
            request=request,
            gradients=residuals @ whitened / request.scales,
            squares=factored.residual_squares + row_dots(residuals, residuals),
            moments=self.moments,
            parts=[Part(self.moments.rows, whitened.T @ whitened / 2)],
        )


def extended(
    past: RunningTriangle | None, rows: Rows, intercept: bool, flops: FlopCounter
) -> RunningTriangle:
    """By whitened reads. Without a ``past``, some row must have weight."""
    size = rows.d + intercept
    total = rows.n + (past.moments.rows if past else 0)
    if total < 8 * size + 256:  # too few to whiten by
        return extended_by_qr(past, rows, intercept, flops)

    request = _first_request(past, rows, intercept)
    for _ in range(MOST_READS):
        flops.count_exact_read(rows.n, request.beta, request.whitening.count_terms())
        sums = hessian.read(rows, request)
        if past:
            sums = past.sums_for(request).merge(sums)
        checked(sums.moments, rows)

        review = Review(rows, sums, most_condition=_most_condition(rows))
        if factor := review.trusted_factor():
            factored = sums.factored(factor)
            if _keeps_digits(factored, sums):
                return RunningTriangle(factored, request.centring, sums.moments, sums)
        review.raise_on_bad_entry()
        request = _next_request(review)
    return extended_by_qr(past, rows, intercept, flops)


def extended_by_qr(
    past: RunningTriangle | None, rows: Rows, intercept: bool, flops: FlopCounter
) -> RunningTriangle:
    size = rows.d + intercept
    own = rows.reduce_targets(Block.moments, Moments.merge)
    moments = checked(past.moments.merge(own) if past else own, rows)
    # As for rows in memory, x is centred near the heaviest.
    if past and own.largest <= past.moments.largest:
        centring = past.centring
    else:
        centring, _ = careful_centring(rows, intercept, own)
    centring = with_targets_centred(centring, moments)

    augmented = direct.augmented_factor(System(rows, centring, np.zeros(size), flops), rows)
    if past:
        augmented = stack(past.recentred(centring).augmented(), augmented, size)
    return RunningTriangle(Factored.of(augmented, size), centring, moments)


def _most_condition(rows: Rows) -> float:
    """Dummies have a condition number of about √levels, and only dense columns would lower it."""
    return _MOST_CONDITION if rows.nnz is None else _MOST_CONDITION * rows.d**0.5


def _first_request(past: RunningTriangle | None, rows: Rows, intercept: bool) -> Request:
    size = rows.d + intercept
    if past and past.sums:
        return past.sums.request
    pilot = Pilot(
        centring_rule=CentringRule.of(rows, intercept),
        model=Model(intercept),
        size=min(_PILOT_ROWS * size, max(rows.n // 8, 3 * size)),
        total=rows.n,
        gram=Gram(np.empty(0), 1.0),
        rounding=rows.gram_rounding(),
        terms_per_read=np.inf if rows.nnz is None else 0.0,
        float32_terms=0.0,
    )
    return rows.around(-1, pilot.fit)


def _next_request(review: Review) -> Request:
    sums = review.sums
    request = review.next_request(penalty=np.zeros(sums.request.unknowns))
    if review.factor is None or not request.beta.any():
        return request
    so_far = RunningTriangle(sums.factored(review.factor), sums.request.centring, sums.moments)
    return request._replace(beta=_safe_start(so_far.recentred(request.centring), sums.moments))


def _keeps_digits(factored: Factored, sums: Sums) -> bool:
    """Whether the residuals were taken at a β that is safe, and about as good as such can be."""
    if not _is_safe(sums.request.beta, factored, _MOST_CANCELLATION).all():
        return False
    rss = factored.residual_squares
    rounding = 16 * EPS * _MOST_CANCELLATION * factored.norms_of_targets()
    step = sums.squares - rss - rounding**2
    # `thresholded_solution` leaves each coefficient up to four standard errors from its own.
    share = 1 / 16 + 32 * len(factored.triangle) / sums.moments.rows
    is_near = step <= share * rss
    if is_near.all():
        return True
    best = _thresholded(factored, sums.moments)
    cannot_be_near = ~_is_safe(best, factored, _MOST_CANCELLATION / 2)
    return bool((is_near | (cannot_be_near & (step <= _LONGEST_STEP * rss))).all())


def _is_safe(beta: Array, factored: Factored, most_cancellation: float) -> Array:
    """For each target. Huge terms that cancel would leave their rounding in y for good."""
    terms = row_norms(beta * column_norms(factored.triangle))
    return terms <= most_cancellation * factored.norms_of_targets()


def _safe_start(factored: Factored, moments: Moments) -> Array:
    """The solution so far, with a ridge where that has too much cancellation."""
    beta = _thresholded(factored, moments)
    is_safe = _is_safe(beta, factored, _MOST_CANCELLATION / 2)
    if is_safe.all():
        return beta
    norms = column_norms(factored.triangle)
    damped = factored.damped(np.where(norms > 0, norms, 1.0) / _MOST_CANCELLATION)
    return np.where(is_safe[:, None], beta, solve_upper(damped.triangle, damped.projection.T).T)


def _thresholded(factored: Factored, moments: Moments) -> Array:
    return thresholded_solution(factored, moments.rows, penalty=np.zeros(len(factored.triangle)))
