"""Chooses the shifts and scales that keep sums over the data from cancelling or overflowing.

A shift need not be the mean, as the intercept is still solved for. Any point within a few
standard deviations of it avoids the cancellation, and the median of a sample is one. Scales are
powers of two, which round nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from .._types import Array
from .block import Block, Centring, Gram, Survey
from .faults import find_fault, no_rows_error
from .rows import Rows

_SAMPLE = 31

# For a column that the sample shows as zero, or nearly. Its squares then neither underflow to a
# false zero, nor overflow if it turns out to be of ordinary size.
LARGEST_SCALE = 2.0**450


class Centrer(NamedTuple):
    """Centres by a sample of a block, and by the ``survey`` of all rows if there is one."""

    intercept: bool
    keep_zeros: bool  # a shift would make a sparse column dense
    dummies: Array | None
    survey: Survey | None = None

    @classmethod
    def of(cls, rows: Rows, intercept: bool, survey: Survey | None = None) -> "Centrer":
        return cls(intercept, rows.nnz is not None and rows.dummies is None, rows.dummies, survey)

    def choose(self, block: Block, *_: object) -> tuple[Centring, Gram]:
        cols, picks = block.x.shape[1], np.arange(_SAMPLE) * (block.height - 1) // (_SAMPLE - 1)
        if self.survey:
            picks = np.append(picks, self.survey.heaviest - block.start)
        sample, weights = block.expand(Centring.identity(block.y.shape[1]), picks)
        usable = (weights > 0) & np.isfinite(sample).all(axis=1)
        sample, weights = (
            (sample[usable], weights[usable])
            if usable.any()
            else (np.zeros_like(sample[:1]), np.ones(1))
        )

        shift = _medians(sample, weights) if self.intercept else np.zeros(sample.shape[1])
        if self.keep_zeros:
            shift[:cols] *= np.abs(shift[:cols]) > np.ptp(sample[:, :cols], axis=0)
        spread = np.abs(sample - shift).max(axis=0)
        sizes = np.where(spread > 0, spread, np.abs(shift))
        scales = inverse_power(np.maximum(sizes, 0.5 / LARGEST_SCALE))
        if self.dummies is not None:
            shift[:cols][self.dummies], scales[:cols][self.dummies] = 0.0, 1.0
        heaviest = self.survey.largest if self.survey else weights.max()
        x_shift = shift[:cols] if self.intercept else None
        y_scale = inverse_power(spread[cols:] * heaviest**0.5)
        centring = Centring(shift[cols:], y_scale, self.intercept, x_shift)
        if self.survey:
            centring = with_targets_centred(centring, self.survey)
        return centring, Gram(scales[:cols], weight_scale(heaviest))


def careful_centring(
    rows: Rows, intercept: bool, survey: Survey | None = None
) -> tuple[Centring, Survey]:
    """By all of y, and by the rows of X near the heaviest."""
    survey = checked(survey or rows.reduce_targets(Block.survey, Survey.merge), rows)
    if not intercept:
        return Centring(*_of_targets(survey, False)), survey
    return rows.around(survey.heaviest, Centrer.of(rows, True, survey).choose)[0], survey


def with_targets_centred(centring: Centring, survey: Survey) -> Centring:
    y_shift, y_scale = _of_targets(survey, centring.intercept)
    return centring._replace(y_shift=y_shift, y_scale=y_scale)


def weight_scale(weight: float) -> float:
    """About ``1/√weight``."""
    return math.ldexp(1.0, -math.frexp(weight**0.5)[1])


def scaling_for(rows: Rows, norms: Array, weight: float) -> Gram:
    """For columns whose norms are known, under weights of that sum."""
    scales = inverse_power(norms / weight**0.5)
    if rows.dummies is not None:
        scales[rows.dummies] = 1.0
    return Gram(scales, weight_scale(weight))


def checked(survey: Survey, rows: Rows) -> Survey:
    if not (survey.valid and np.isfinite(survey.mean).all() and survey.weight < np.inf):
        extreme = ValueError("y or the weights are too extreme in size to be summed; rescale them")
        raise find_fault(rows) or extreme
    if not survey.rows:
        raise no_rows_error(rows)
    return survey


def suits_targets(centring: Centring, survey: Survey) -> bool:
    """Whether a sample has centred and scaled y about as well as the survey would."""
    shift, scale = _of_targets(survey, centring.intercept)
    is_flat = (survey.low == shift) & (survey.high == shift) & (centring.y_shift == shift)
    is_near = np.abs(centring.y_shift - shift) <= 16 * np.sqrt(survey.squares / survey.weight)
    return bool((is_flat | (is_near & (np.abs(np.log2(centring.y_scale / scale)) < 100))).all())


def _of_targets(survey: Survey, intercept: bool) -> tuple[Array, Array]:
    # Clipping makes the mean of a constant exact.
    shift = (
        np.minimum(np.maximum(survey.mean, survey.low), survey.high)
        if intercept
        else np.zeros(len(survey.mean))
    )
    size = np.maximum(survey.high - shift, shift - survey.low) * survey.largest**0.5
    return shift, inverse_power(size)


def _medians(sample: Array, weights: Array) -> Array:
    order = np.argsort(sample, axis=0)
    below, columns = np.cumsum(weights[order], axis=0), np.arange(sample.shape[1])
    return sample[order[np.argmax(below >= below[-1] / 2, axis=0), columns], columns]


def inverse_power(sizes: Array) -> Array:
    """About ``1/sizes``, and 1 for zero."""
    return np.ldexp(1.0, -np.minimum(np.maximum(np.frexp(sizes)[1], -1000), 1000))
