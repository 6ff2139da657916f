"""Chooses the shifts and scales that keep sums over the data from cancelling or overflowing.

A shift need not be the mean, as the intercept is still solved for. Any point within a few
standard deviations of it avoids the cancellation, and the median of a sample is one. Scales are
powers of two, which round nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from .._types import Array
from .block import Block, Centring, Gram
from .faults import find_fault, no_rows_error
from .moments import Moments
from .rows import Rows

_SAMPLE = 31

# For a column that the sample shows as zero, or nearly. Its squares then neither underflow to a
# false zero, nor overflow if it turns out to be of ordinary size.
_LARGEST_SCALE = 2.0**450


class CentringRule(NamedTuple):
    """Centres by a sample of a block, and by the ``moments`` of all rows if those are known."""

    intercept: bool
    keep_zeros: bool  # a shift would make a sparse column dense
    dummies: Array | None
    moments: Moments | None = None

    @classmethod
    def of(cls, rows: Rows, intercept: bool, moments: Moments | None = None) -> "CentringRule":
        is_sparse = rows.nnz is not None and rows.dummies is None
        return cls(intercept, keep_zeros=is_sparse, dummies=rows.dummies, moments=moments)

    def choose(self, block: Block, *_: object) -> tuple[Centring, Gram]:
        """The centring, and the scales for a Gram matrix."""
        cols = block.x.shape[1]
        sample, weights = self._sample(block)
        shift = _medians(sample, weights) if self.intercept else np.zeros(sample.shape[1])
        x_shift = shift[:cols]
        if self.keep_zeros:
            x_shift *= np.abs(x_shift) > np.ptp(sample[:, :cols], axis=0)
        spread = np.abs(sample - shift).max(axis=0)
        sizes = np.where(spread > 0, spread, np.abs(shift))
        x_scales = inverse_power(np.maximum(sizes[:cols], 0.5 / _LARGEST_SCALE))
        if self.dummies is not None:
            x_shift[self.dummies] = 0.0
            x_scales[self.dummies] = 1.0

        heaviest = self.moments.largest if self.moments else weights.max()
        centring = Centring(
            y_shift=shift[cols:],
            y_scale=inverse_power(spread[cols:] * heaviest**0.5),
            intercept=self.intercept,
            x_shift=x_shift if self.intercept else None,
        )
        if self.moments:
            centring = with_targets_centred(centring, self.moments)
        return centring, Gram(x_scales, weight_scale(heaviest))

    def _sample(self, block: Block) -> tuple[Array, Array]:
        """Some rows of ``[x y]`` and their weights; or a row of zeros, if none of them counts."""
        picks = np.arange(_SAMPLE) * (block.height - 1) // (_SAMPLE - 1)
        if self.moments:
            picks = np.append(picks, self.moments.heaviest - block.start)
        sample, weights = block.expand(Centring.identity(block.y.shape[1]), picks)
        is_usable = (weights > 0) & np.isfinite(sample).all(axis=1)
        if not is_usable.any():
            return np.zeros_like(sample[:1]), np.ones(1)
        return sample[is_usable], weights[is_usable]


def careful_centring(
    rows: Rows, intercept: bool, moments: Moments | None = None
) -> tuple[Centring, Moments]:
    """By all of y, and by the rows of X near the heaviest."""
    moments = checked(moments or rows.reduce_targets(Block.moments, Moments.merge), rows)
    if not intercept:
        return with_targets_centred(Centring.identity(rows.k), moments), moments
    rule = CentringRule.of(rows, intercept, moments)
    centring, _ = rows.around(moments.heaviest, rule.choose)
    return centring, moments


def with_targets_centred(centring: Centring, moments: Moments) -> Centring:
    y_shift, y_scale = _of_targets(moments, centring.intercept)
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


def checked(moments: Moments, rows: Rows) -> Moments:
    if not (moments.valid and np.isfinite(moments.mean).all() and moments.weight < np.inf):
        extreme = ValueError("y or the weights are too extreme in size to be summed; rescale them")
        raise find_fault(rows) or extreme
    if not moments.rows:
        raise no_rows_error(rows)
    return moments


def suits_targets(centring: Centring, moments: Moments) -> bool:
    """Whether a sample has centred and scaled y about as well as the moments would."""
    shift, scale = _of_targets(moments, centring.intercept)
    is_flat = (moments.low == shift) & (moments.high == shift) & (centring.y_shift == shift)
    is_near = np.abs(centring.y_shift - shift) <= 16 * np.sqrt(moments.squares / moments.weight)
    is_in_range = np.abs(np.log2(centring.y_scale / scale)) < 100
    return bool((is_flat | (is_near & is_in_range)).all())


def _of_targets(moments: Moments, intercept: bool) -> tuple[Array, Array]:
    """The shift and the scale."""
    if intercept:  # clipping makes the mean of a constant exact
        shift = np.minimum(np.maximum(moments.mean, moments.low), moments.high)
    else:
        shift = np.zeros(len(moments.mean))
    return shift, inverse_power(moments.reach_from(shift) * moments.largest**0.5)


def _medians(sample: Array, weights: Array) -> Array:
    order = np.argsort(sample, axis=0)
    weight_below = np.cumsum(weights[order], axis=0)
    middle = np.argmax(weight_below >= weight_below[-1] / 2, axis=0)
    columns = np.arange(sample.shape[1])
    return sample[order[middle, columns], columns]


def inverse_power(sizes: Array) -> Array:
    """About ``1/sizes``, and 1 for zero."""
    _, exponents = np.frexp(sizes)
    return np.ldexp(1.0, -np.minimum(np.maximum(exponents, -1000), 1000))
