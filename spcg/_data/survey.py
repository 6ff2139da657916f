"""What is learnt of the data before solving: moments of y, a centre for X, and bad entries."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _core
from .._types import Array
from . import Block, Centring, Csr, Rows

_CENTRE_SAMPLE = 127


class Survey(NamedTuple):
    """Weighted moments of the targets, over the rows with positive weight."""

    rows: int
    weight: float
    mean: Array
    squares: Array  # about the mean
    low: Array
    high: Array
    heaviest: tuple[float, int]  # the largest weight, and its first row
    fault: str | None = None


def survey(rows: Rows) -> Survey:
    """Read y and the weights, and refuse them if they are unusable."""
    found = rows.reduce_targets(_survey_block, _merge)
    if found.fault:
        raise ValueError(found.fault)
    if not found.rows:
        raise ValueError("weights are all zero; at least one must be positive")
    return found


def _survey_block(y: Array, w: Array | None, start: int) -> Survey:
    moments = np.empty((y.shape[1], 4))
    valid, rows, weight, largest, row = _core.moments(y, w, moments)
    mean, squares, low, high = moments.T
    fault = None
    if w is not None and not valid:
        bad = int(np.argmin((w >= 0) & (w < np.inf)))
        fault = f"weights must be finite and not negative; row {start + bad} is {w[bad]}"
    elif not all(map(math.isfinite, mean.tolist())):
        fault = _first_bad_target(y, start)
    return Survey(rows, weight, mean, squares, low, high, (largest, start + row), fault)


def _merge(a: Survey, b: Survey) -> Survey:
    if a.fault or not b.rows:
        return a._replace(fault=a.fault or b.fault)
    if b.fault or not a.rows:
        return b
    weight, gap = a.weight + b.weight, b.mean - a.mean
    share = b.weight / weight
    return Survey(
        a.rows + b.rows,
        weight,
        a.mean + gap * share,
        a.squares + b.squares + gap**2 * (a.weight * share),
        np.minimum(a.low, b.low),
        np.maximum(a.high, b.high),
        a.heaviest if a.heaviest[0] >= b.heaviest[0] else b.heaviest,
    )


def choose_centring(rows: Rows, found: Survey, intercept: bool) -> Centring:
    """Scale y to about 1, by a power of two, and with an intercept move X and y near zero.

    The shift need not be the mean, as the intercept is still solved for. Any point within a
    few standard deviations of it avoids the cancellation, and a median of a sample is one.
    """
    y_shift, y_scale = np.zeros(rows.k), np.empty(rows.k)
    for target, (low, high) in enumerate(zip(found.low.tolist(), found.high.tolist(), strict=True)):
        # Clipping makes the mean of a constant exact.
        y_shift[target] = shift = min(max(found.mean[target], low), high) if intercept else 0.0
        size = max(high - shift, shift - low) * found.heaviest[0] ** 0.5
        y_scale[target] = math.ldexp(1.0, -max(math.frexp(size)[1], -1000))
    if not intercept:
        return Centring(y_shift, y_scale)
    row = found.heaviest[1]
    return Centring(y_shift, y_scale, True, rows.around(row, lambda b: _centre(b, row - b.start)))


def _centre(block: Block, heaviest: int) -> Array:
    picks = np.append(np.arange(0, block.height, block.height // _CENTRE_SAMPLE | 1), heaviest)
    sample = block.x.take(picks) if isinstance(block.x, Csr) else block.x[picks].astype(np.float64)
    weights = np.ones(len(picks)) if block.w is None else block.w[picks].astype(np.float64)
    sample, weights = sample[weights > 0], weights[weights > 0]
    order = np.argsort(sample, axis=0)
    below = np.cumsum(weights[order], axis=0)
    columns = np.arange(sample.shape[1])
    median = sample[order[np.argmax(below >= below[-1] / 2, axis=0), columns], columns]
    # A shift makes a sparse column dense, so it is kept for those that are far from zero.
    needed = np.abs(median) > np.ptp(sample, axis=0) if isinstance(block.x, Csr) else True
    return np.where(needed & np.isfinite(median), median, 0.0)


def non_finite_error(rows: Rows, names: Sequence[object] | None) -> ValueError:
    """The error for an X whose sketch or triangle is not finite. Costs a read of X."""
    found = rows.reduce(_first_bad_feature, lambda a, b: a or b)
    if found is None:
        return ValueError("X has entries so large that their weighted sums overflow; rescale it")
    row, column, value = found
    label = f"{column}" if names is None else f"{column} ({names[column]!r})"
    return ValueError(f"X contains {_describe(value)} at row {row}, column {label}")


def _describe(value: float) -> str:
    return "NaN (a missing value)" if np.isnan(value) else "infinity"


def _first_bad_entry(values: Array) -> tuple[int, int, float] | None:
    finite = np.isfinite(values)
    if finite.all():
        return None
    row = int(np.argmin(finite.all(axis=1)))
    column = int(np.argmin(finite[row]))
    return row, column, float(values[row, column])


def _first_bad_target(y: Array, start: int) -> str | None:
    if (found := _first_bad_entry(y)) is None:
        return "y or the weights are too extreme in size to be summed; rescale them"
    column = f", column {found[1]}" if y.shape[1] > 1 else ""
    return f"y contains {_describe(found[2])} at row {start + found[0]}{column}"


def _first_bad_feature(block: Block) -> tuple[int, int, float] | None:
    for piece in block.pieces(max((1 << 20) // block.x.shape[1], 1)):
        if isinstance(piece.x, Csr) and np.isfinite(piece.x.values[piece.x.entries]).all():
            continue
        if found := _first_bad_entry(piece.dense_x()):
            return piece.start + found[0], found[1], found[2]
    return None
