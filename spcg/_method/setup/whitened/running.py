"""QR's triangle of rows that are seen only once: each chunk extends it while it is held.

The sums of a whitened read are simply added to, as long as they pass their review. If they do not,
the triangle so far is expressed in better columns, and only the chunk is read again. Nothing can
refine the answer later, so the review is stricter than for rows in memory.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from ...._data import Block, Centring, Gram, Rows, Survey
from ...._data.centring import Centrer, careful_centring, checked, scaling_for, with_targets_centred
from ...._data.faults import find_fault
from ...._linalg.preconditioner import Factored
from ...._linalg.triangle import column_norms, householder, row_dots, row_norms, solve_upper, stack
from ...._linalg.whitening import Whitening
from ...._types import EPS, Array
from ...iteration import flop_model as ledger
from ...iteration.flop_model import Ledger
from ...iteration.system import Model, System
from .. import direct
from . import hessian
from .hessian import Request, Sums
from .pilot import Pilot
from .review import Review
from .thresholded import trial_solution

_MOST_READS = 4  # of a chunk, before Householder QR takes it
_MOST_CONDITION = 40.0  # of the whitened columns, within which a Gram matrix is as good as QR
_MOST_GROWTH = 100.0  # of the terms in Aβ, over the size of y
_LONGEST_STEP = 1e4  # in squares over the RSS, which then keeps nine digits
_PILOT_ROWS = 64  # for each column


class RunningTriangle(NamedTuple):
    """Of ``√W [A B]`` for the rows so far."""

    factored: Factored
    centring: Centring
    survey: Survey
    # What it came from. Factoring sums anew adds no error, whereas updating a triangle would.
    sums: Sums | None = None

    def with_columns(self, places: Array, width: int) -> Self:
        """With ``width`` columns in x: the old ones at these ascending places, and zeros."""
        lead = int(self.centring.intercept)
        columns = np.append(np.arange(lead), lead + places)
        old = self.factored
        is_square = len(old.triangle) == len(columns)
        rows = columns if is_square else np.arange(len(old.triangle))
        triangle = np.zeros((lead + width if is_square else len(rows), lead + width), order="F")
        triangle[np.ix_(rows, columns)] = old.triangle
        projection = np.zeros((len(old.projection), len(triangle)))
        projection[:, rows] = old.projection

        centring = self.centring
        if centring.x_shift is not None:
            shift = np.zeros(width)
            shift[places] = centring.x_shift
            centring = centring._replace(x_shift=shift)
        factored = Factored(triangle, projection, old.rest)
        return self._replace(factored=factored, centring=centring, sums=None)

    def of_columns(self, chosen: list[int]) -> Self:
        """Of these columns of x, in this order."""
        lead, old = int(self.centring.intercept), self.factored
        columns = [*range(lead), *(lead + column for column in chosen)]
        if columns == list(range(old.triangle.shape[1])):
            return self
        rows = np.hstack([old.triangle[:, columns], old.projection.T])
        factored = Factored.of(householder(rows, len(columns)), len(columns))
        shift = self.centring.x_shift
        return self._replace(
            factored=factored._replace(rest=factored.rest + old.rest),
            centring=self.centring._replace(x_shift=None if shift is None else shift[chosen]),
            sums=None,
        )

    def of_target(self, target: int) -> Self:
        one, old, survey = slice(target, target + 1), self.factored, self.survey
        moments: dict[str, Any] = {
            name: getattr(survey, name)[one] for name in ("mean", "squares", "low", "high")
        }
        return self._replace(
            factored=Factored(old.triangle, old.projection[one], old.rest[one]),
            centring=self.centring.for_target(target),
            survey=survey._replace(**moments),
            sums=None,
        )

    def recentred(self, centring: Centring) -> Factored:
        """A shift takes a multiple of the ones from a column, and those are the first column."""
        old, factored = self.centring, self.factored
        triangle = factored.triangle.copy(order="F")
        rescale = centring.y_scale / old.y_scale
        projection = factored.projection * rescale[:, None]
        if centring.x_shift is not None:
            triangle[0, 1:] -= triangle[0, 0] * (centring.x_shift - old.x_shift)
            projection[:, 0] -= triangle[0, 0] * (centring.y_shift - old.y_shift) * centring.y_scale
        return Factored(triangle, projection, factored.rest * rescale * rescale)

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
            squares=factored.rest + row_dots(residuals, residuals),
            survey=self.survey,
            parts=[(self.survey.rows, whitened.T @ whitened / 2)],
        )


def extended(
    past: RunningTriangle | None, rows: Rows, intercept: bool, costs: Ledger
) -> RunningTriangle:
    """By whitened reads. Without a ``past``, some row must have weight."""
    size = rows.d + intercept
    if rows.n + (past.survey.rows if past else 0) < 8 * size + 256:  # too few to whiten by
        return extended_by_qr(past, rows, intercept, costs)

    request = _first_request(past, rows, intercept)
    for _ in range(_MOST_READS):
        costs.setup += ledger.cholesky(rows.n, size)
        costs.setup += ledger.whitening(rows.n, int(request.whitening.weak.sum()))
        costs.book_read(rows.n, *request.beta.shape)
        sums = hessian.read(rows, request)
        if past:
            sums = past.sums_for(request).merge(sums)
        checked(sums.survey, rows)

        review = Review(rows, sums, _MOST_CONDITION)
        factor = review.trusted_factor(is_start_given=False)
        if factor and _keeps_digits(factored := sums.factored(factor), sums):
            return RunningTriangle(factored, request.centring, sums.survey, sums)
        if np.isnan(sums.squares).any() and (fault := find_fault(rows)):
            raise fault
        request = review.next_request(np.zeros(size), is_start_given=False)
        if review.factor and request.beta.any():
            so_far = RunningTriangle(
                sums.factored(review.factor), sums.request.centring, sums.survey
            )
            start = _tame_start(so_far.recentred(request.centring), sums.survey)
            request = request._replace(beta=start)
    return extended_by_qr(past, rows, intercept, costs)


def extended_by_qr(
    past: RunningTriangle | None, rows: Rows, intercept: bool, costs: Ledger
) -> RunningTriangle:
    size = rows.d + intercept
    own = rows.reduce_targets(Block.survey, Survey.merge)
    survey = checked(past.survey.merge(own) if past else own, rows)
    # As for rows in memory, x is centred near the heaviest.
    if past and own.largest <= past.survey.largest:
        centring = past.centring
    else:
        centring, _ = careful_centring(rows, intercept, own)
    centring = with_targets_centred(centring, survey)

    augmented = direct.augmented_factor(System(rows, centring, np.zeros(size), costs), rows)
    if past:
        before = past.recentred(centring)
        stacked = np.hstack([before.triangle, before.projection.T])
        if len(stacked) == size:
            stacked = np.vstack([stacked, np.append(np.zeros(size), np.sqrt(before.rest))])
        augmented = stack(stacked, augmented, size)
    return RunningTriangle(Factored.of(augmented, size), centring, survey)


def _first_request(past: RunningTriangle | None, rows: Rows, intercept: bool) -> Request:
    size = rows.d + intercept
    if past and past.sums:
        return past.sums.request
    if past and past.survey.rows >= rows.n and len(past.factored.triangle) == size:
        return _request_from(past, rows)
    pilot = Pilot(
        centrer=Centrer.of(rows, intercept),
        model=Model(intercept),
        size=min(_PILOT_ROWS * size, max(rows.n // 8, 3 * size)),
        total=rows.n,
        gram=Gram(np.empty(0), 1.0),
        rounding=rows.gram_rounding(False),
        spare_terms=np.inf,
        float32_terms=0.0,
    )
    return rows.around(-1, pilot.fit)


def _request_from(past: RunningTriangle, rows: Rows) -> Request:
    triangle, centring = past.factored.triangle, past.centring
    gram = scaling_for(rows, column_norms(triangle)[centring.intercept :], past.survey.weight)
    request = Request(centring, _tame_start(past.factored, past.survey), gram)
    whitening = Whitening.for_hint(triangle * request.scales, _MOST_CONDITION / 4)
    return request._replace(whitening=whitening.with_whole_terms(1 / request.scales, 1e-12))


def _keeps_digits(factored: Factored, sums: Sums) -> bool:
    """Whether the residuals were taken at a tame β, which is about as good as one can be."""
    if not _is_tame(sums.request.beta, factored).all():
        return False
    rounding = 16 * EPS * _MOST_GROWTH * _norms_of_targets(factored)
    step = sums.squares - factored.rest - rounding**2
    # `trial_solution` leaves each coefficient up to four standard errors from its own.
    share = 1 / 16 + 32 * len(factored.triangle) / sums.survey.rows
    is_near = step <= share * factored.rest
    if is_near.all():
        return True
    cannot_be_near = ~_is_tame(_trial(factored, sums.survey), factored, _MOST_GROWTH / 2)
    return bool((is_near | (cannot_be_near & (step <= _LONGEST_STEP * factored.rest))).all())


def _is_tame(beta: Array, factored: Factored, most: float = _MOST_GROWTH) -> Array:
    """For each target. Huge terms that cancel would leave their rounding in y for good."""
    terms = row_norms(beta * column_norms(factored.triangle))
    return terms <= most * _norms_of_targets(factored)


def _tame_start(factored: Factored, survey: Survey) -> Array:
    beta = _trial(factored, survey)
    is_tame = _is_tame(beta, factored, _MOST_GROWTH / 2)
    if is_tame.all():
        return beta
    norms = column_norms(factored.triangle)
    damped = factored.damped(np.where(norms > 0, norms, 1.0) / _MOST_GROWTH, False, 0)
    return np.where(is_tame[:, None], beta, solve_upper(damped.triangle, damped.projection.T).T)


def _trial(factored: Factored, survey: Survey) -> Array:
    size = len(factored.triangle)
    return trial_solution(factored, survey.rows, np.zeros(size), np.zeros(size, bool))


def _norms_of_targets(factored: Factored) -> Array:
    return np.sqrt(factored.rest + row_dots(factored.projection, factored.projection))
