"""Judges a read by its own sums, and says how the next one can do better."""

import numpy as np

from ...._data import Centring, Gram, Rows
from ...._data.centring import (
    LARGEST_SCALE,
    inverse_power,
    suits_targets,
    weight_scale,
    with_targets_centred,
)
from ...._linalg.whitening import MOST_GROWTH, WhitenedFactor, Whitening
from ...._types import Array
from ...iteration.system import from_model, to_model
from . import hessian
from .hessian import Request, Sums
from .thresholded import trial_solution

_FAR = 100.0  # standard deviations from the mean, at which a shift costs digits
_MEAN_ROUNDING = 1e-12  # no shift can be asked to be nearer than this, relatively
_DROWNED = 1e5  # the growth of rounding errors, from which a read says little of a column


class Review:
    def __init__(self, rows: Rows, sums: Sums, most_condition: float = np.inf) -> None:
        """``most_condition`` is of the whitened columns, beyond what the request itself needs."""
        self._rows = rows
        self._most_condition = most_condition
        self.sums = sums
        with rows.workers.lent_to_blas(rows.d > hessian.WIDE):
            factor = sums.factor(rows.gram_rounding(sums.request.gram.single))
        self.factor = factor if factor and factor.growth < _DROWNED else None

    @property
    def accurate_factor(self) -> WhitenedFactor | None:
        factor, most_distortion = self.factor, self.sums.request.most_distortion
        if (
            factor
            and factor.growth <= MOST_GROWTH
            and factor.cholesky.distortion <= most_distortion
            and factor.cholesky.condition <= self._most_condition
        ):
            return factor
        return None

    def trusted_factor(self, is_start_given: bool) -> WhitenedFactor | None:
        """The factor, if neither rounding, the shifts nor the start have cost digits."""
        if self.accurate_factor is None or self._centring() is not self.sums.request.centring:
            return None
        return self.factor if is_start_given or not self._is_start_wild() else None

    def next_request(self, penalty: Array, is_start_given: bool) -> Request:
        """For the exact Hessian."""
        old, factor, centring = self.sums.request, self.factor, self._centring()
        request = self.with_better_columns()._replace(centring=centring)
        if factor and centring.x_shift is not old.centring.x_shift:
            hint = factor.triangle.copy()
            hint[0, 1:] *= centring.x_shift == old.centring.x_shift
            limit = self._condition_to_aim_at(self._rows.gram_rounding(False)) / 4
            request = request._replace(whitening=Whitening.for_hint(hint, limit))

        beta = old.beta
        if not is_start_given:
            if factor is None or self._is_start_wild():
                return request._replace(beta=np.zeros_like(beta))
            none_rare = np.zeros(len(penalty), bool)
            beta = trial_solution(self.sums.factored(factor), self.sums.rows, penalty, none_rare)
        if centring is not old.centring:
            beta = from_model(centring, *to_model(old.centring, beta))
        return request._replace(beta=beta)

    def with_better_columns(self) -> Request:
        old, factor = self.sums.request, self.factor
        request = old._replace(gram=old.gram._replace(fold=1, single=False))
        if factor is None:
            return request._replace(gram=self._rescaled(request.gram), whitening=Whitening())
        if old.gram.single:  # float64 alone is then likely to do
            return request
        limit = self._condition_to_aim_at(factor.cholesky.rounding)
        with self._rows.workers.lent_to_blas(self._rows.d > hessian.WIDE):
            return request._replace(whitening=hessian.improved_whitening(old, factor, limit))

    def _condition_to_aim_at(self, rounding: float) -> float:
        size = self.sums.request.beta.shape[1]
        return min(hessian.exact_condition(rounding, size), self._most_condition / 2)

    def _rescaled(self, gram: Gram) -> Gram:
        """The sample may have misjudged the size of the weights, or of some columns."""
        old = self.sums.request
        for_weights = weight_scale(self.sums.survey.largest)
        if not gram.robust and not 2.0**-32 < for_weights / gram.weight_scale < 2.0**32:
            return gram._replace(weight_scale=for_weights)
        if old.gram.single:
            return gram
        lengths = np.sqrt(self.sums.diagonal())
        changes = np.where(np.isfinite(lengths), inverse_power(lengths), 1 / LARGEST_SCALE)
        changes[old.whitening.weak] = 1.0
        changes = changes[old.centring.intercept :]
        if self._rows.dummies is not None:
            changes[self._rows.dummies] = 1.0
        return gram._replace(scales=gram.scales * changes)

    def _centring(self) -> Centring:
        """The request's own, unless the sample has put some shift far from its column's mean."""
        centring, survey = self.sums.request.centring, self.sums.survey
        if not suits_targets(centring, survey):
            centring = with_targets_centred(centring, survey)
        if centring.x_shift is None or self.factor is None:
            return centring
        triangle = self.factor.triangle
        per_row = self.sums.request.scales[0] / self.sums.request.scales[1:] / triangle[0, 0]
        offsets = triangle[0, 1:] * per_row
        is_far = np.abs(triangle[0, 1:]) > self.factor.norms[1:] * (1 - 0.5 / _FAR**2)
        is_far &= np.abs(offsets) > _MEAN_ROUNDING * np.abs(centring.x_shift)
        if self._rows.dummies is not None:
            is_far &= ~self._rows.dummies
        if not is_far.any():
            return centring
        return centring._replace(x_shift=centring.x_shift + offsets * is_far)

    def _is_start_wild(self) -> bool:
        """Whether the residuals are so much larger than y that they have drowned it."""
        centring, survey = self.sums.request.centring, self.sums.survey
        reach = np.maximum(survey.high - centring.y_shift, centring.y_shift - survey.low)
        bound = reach * centring.y_scale * survey.weight**0.5
        return bool((np.sqrt(self.sums.squares) > _DROWNED * bound).any())
