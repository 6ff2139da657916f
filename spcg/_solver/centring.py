"""Shifts and scales from a sample, which keep sums over the data from cancelling or overflowing.

A shift need not be the mean, as the intercept is still solved for. Any point within a few standard
deviations of it avoids the cancellation, and the median of some rows near the heaviest is one.
Scales are powers of two, which round nothing.
"""

import numpy as np

from .._types import Array
from .block import Block, Centring
from .local import LocalRows

_SAMPLE = 31  # rows, whose median is within half a standard deviation of that of all
_STRETCH = 1024  # rows that they are taken from


def sample_centring(rows: LocalRows, *, intercept: bool) -> tuple[Centring, float]:
    """Also returns the largest weight. It is 1 if no row has any."""
    if not intercept and rows.has_own_weights:
        rows = rows.without_x()
    sample, weights = _sample(rows)
    heaviest = float(weights.max())
    shift = _medians(sample, weights) if intercept else np.zeros(sample.shape[1])
    x_shift = shift[: rows.d]
    if rows.x.unshifted is not None:
        x_shift[rows.x.unshifted] = 0.0
    elif rows.nnz is not None:  # a shift makes a sparse column dense
        x_shift *= np.abs(x_shift) > np.ptp(sample[:, : rows.d], axis=0)
    y_shift = shift[rows.d :]
    spread = np.abs(sample[:, rows.d :] - y_shift).max(axis=0)
    y_scale = inverse_power(spread * heaviest**0.5)
    return Centring(y_shift, y_scale, intercept, x_shift if intercept else None), heaviest


def _sample(rows: LocalRows) -> tuple[Array, Array]:
    """Some rows of ``[x y]`` and their weights; or a row of zeros, if none counts."""
    heaviest = _heaviest_row(rows)
    segment = next(part for part in rows.x.segments() if heaviest < part.stop)
    first = max(min(heaviest, segment.stop - _STRETCH), segment.start)
    block = rows.block(slice(first, min(first + _STRETCH, segment.stop)))
    weights = rows.weights_of(block)
    fitted = np.flatnonzero((weights > 0) & (weights < np.inf))
    picks = np.append(fitted[:: -(-len(fitted) // _SAMPLE) or 1], heaviest - first)
    sample, _ = block.expand(picks)
    weights = weights[picks]
    is_usable = (weights > 0) & (weights < np.inf) & np.isfinite(sample).all(axis=1)
    if not is_usable.any():
        return np.zeros_like(sample[:1]), np.ones(1)
    return sample[is_usable], weights[is_usable]


def _heaviest_row(rows: LocalRows) -> int:
    def of_block(block: Block) -> tuple[float, int]:
        weights = rows.weights_of(block)
        best = int(weights.argmax())
        return weights[best], -(rows.span_of(block).start + best)  # so that the first wins a tie

    if not rows.has_weights:
        stretches = rows.x.cut(16 * _STRETCH) if rows.omit else []
        found = (of_block(rows.block(span)) for span in stretches)
        return next((-negated for weight, negated in found if weight), 0)
    scanned = rows.without_x() if rows.has_own_weights else rows
    return -scanned.uncounted().accumulate(lambda b: max(map(of_block, b)), max, held_bytes=8)[1]


def _medians(sample: Array, weights: Array) -> Array:
    order = np.argsort(sample, axis=0)
    weight_below = np.cumsum(weights[order], axis=0)
    middle = np.argmax(weight_below >= weight_below[-1] / 2, axis=0)
    columns = np.arange(sample.shape[1])
    return sample[order[middle, columns], columns]


def inverse_power(sizes: Array | float) -> Array:
    """About ``1/sizes``, and 1 for zero."""
    _, exponents = np.frexp(sizes)
    return np.ldexp(1.0, -np.minimum(np.maximum(exponents, -1000), 1000))
