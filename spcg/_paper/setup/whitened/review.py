"""Judges a read by its own sums, and says how the next one can do better."""

import numpy as np

from ...._qr.whitening import MOST_GROWTH, WhitenedFactor, Whitening
from ...._rows import Centring, Rows
from ...._rows.centring import suits_targets, with_targets_centred
from ...._rows.faults import find_fault
from ...._types import Array
from ...system import from_model, to_model
from . import hessian
from .hessian import Request, Sums
from .thresholded import thresholded_solution

MOST_READS = 4  # of the same rows, before Householder QR, which by then costs no more

_FAR = 100.0  # standard deviations from the mean, at which a shift costs digits
_MEAN_ROUNDING = 1e-12  # no shift can be asked to be nearer than this, relatively
_SWAMPED = 1e5  # residuals so many times as large as y have lost five of its digits


class Review:
    def __init__(
        self,
        rows: Rows,
        sums: Sums,
        *,
        most_condition: float = np.inf,
        is_start_given: bool = False,
    ) -> None:
        """``most_condition`` is of the whitened columns, beyond what the request itself needs."""
        self._rows = rows
        self._most_condition = most_condition
        self._is_start_given = is_start_given  # by the user, and so to be kept
        self._request = sums.request
        self.sums = sums
        with rows.workers.lent_to_blas(rows.d > hessian.WIDE):
            self.factor = sums.factor(rows.gram_rounding(single=sums.request.gram.single))

    def accurate_factor(self) -> WhitenedFactor | None:
        """The factor, if rounding has cost it no digits."""
        factor = self.factor
        if factor is None:
            return None
        is_accurate = (
            factor.growth <= MOST_GROWTH
            and factor.cholesky.distortion <= self._request.most_distortion
            and factor.cholesky.condition <= self._most_condition
        )
        return factor if is_accurate else None

    def trusted_factor(self) -> WhitenedFactor | None:
        """The factor, if neither rounding, the shifts nor the start have cost digits."""
        if self.accurate_factor() is None or self._centring() is not self._request.centring:
            return None
        if not self._is_start_given and self._start_swamps_targets():
            return None
        return self.factor

    def raise_on_bad_entry(self) -> None:
        # Overflow gives infinity, so NaN is nearly sure to come from the data.
        if np.isnan(self.sums.squares).any() and (fault := find_fault(self._rows)):
            raise fault

    def next_request(self, penalty: Array) -> Request:
        """For the exact Hessian."""
        old_shift = self._request.centring.x_shift
        centring = self._centring()
        request = self.with_better_columns()._replace(centring=centring)
        if self.factor and centring.x_shift is not old_shift:
            hint = self.factor.triangle.copy()
            hint[0, 1:] *= centring.x_shift == old_shift  # a new shift is the column's mean
            limit = self._condition_to_aim_at(self._rows.gram_rounding()) / 4
            request = request._replace(whitening=Whitening.for_hint(hint, limit))
        return request._replace(beta=self._next_start(centring, penalty))

    def _next_start(self, centring: Centring, penalty: Array) -> Array:
        old = self._request
        if self._is_start_given:
            beta = old.beta
        elif self.factor is None or self._start_swamps_targets():
            return np.zeros_like(old.beta)
        else:
            beta = thresholded_solution(self.sums.factored(self.factor), self.sums.rows, penalty)
        if centring is old.centring:
            return beta
        coef, intercept = to_model(old.centring, beta)
        return from_model(centring, coef, intercept)

    def with_better_columns(self) -> Request:
        old = self._request
        request = old.made_exact()
        if self.factor is None:
            return request._replace(whitening=Whitening())
        limit = self._condition_to_aim_at(self.factor.cholesky.rounding)
        with self._rows.workers.lent_to_blas(self._rows.d > hessian.WIDE):
            return request._replace(whitening=hessian.improved_whitening(old, self.factor, limit))

    def _condition_to_aim_at(self, rounding: float) -> float:
        exact = hessian.exact_condition(rounding, self._request.unknowns)
        return min(exact, self._most_condition / 2)

    def _centring(self) -> Centring:
        """The request's own, unless the sample has put some shift far from its column's mean."""
        centring = self._request.centring
        if not suits_targets(centring, self.sums.moments):
            centring = with_targets_centred(centring, self.sums.moments)
        if centring.x_shift is None or self.factor is None:
            return centring

        # The first row of the triangle has each column's part along the ones.
        first_row = self.factor.triangle[0]
        scales = self._request.scales
        offsets = first_row[1:] * (scales[0] / scales[1:] / first_row[0])
        is_far = np.abs(first_row[1:]) > self.factor.norms[1:] * (1 - 0.5 / _FAR**2)
        is_far &= np.abs(offsets) > _MEAN_ROUNDING * np.abs(centring.x_shift)
        if self._rows.dummies is not None:
            is_far &= ~self._rows.dummies
        if not is_far.any():
            return centring
        return centring._replace(x_shift=centring.x_shift + offsets * is_far)

    def _start_swamps_targets(self) -> bool:
        """Whether the residuals are so much larger than y that its digits are lost in them."""
        centring = self._request.centring
        moments = self.sums.moments
        bound = moments.reach_from(centring.y_shift) * centring.y_scale * moments.weight**0.5
        return bool((np.sqrt(self.sums.squares) > _SWAMPED * bound).any())
