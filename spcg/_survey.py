"""What is learnt of the data before solving: moments of y, a centre for X, and bad entries."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._rows import Block, Centring, Csr, Rows
from ._types import Array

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
    targets = np.ascontiguousarray(y.T, dtype=np.float64)
    low, high = targets.min(axis=1), targets.max(axis=1)
    fault = None if np.isfinite(high - low).all() else _first_bad_target(y, start)
    if w is None:
        weight, heaviest = float(len(y)), (1.0, start)
        mean = targets.sum(axis=1) / weight
    else:
        w = np.asarray(w, dtype=np.float64)
        lightest, top = w.min(), int(w.argmax())
        if not (lightest >= 0 and w[top] < np.inf):
            row = int(np.argmin((w >= 0) & (w < np.inf)))
            fault = f"weights must be finite and not negative; row {start + row} is {w[row]}"
        if fault or w[top] == 0:
            return Survey(0, 0.0, low, low, low, high, (0.0, start), fault)
        heaviest = float(w[top]), start + top
        if lightest == 0:
            targets, w = targets[:, w > 0], w[w > 0]
            low, high = targets.min(axis=1), targets.max(axis=1)
        weight = float(w.sum())
        mean = targets @ (w / weight)
    centred = targets - mean[:, None]
    squares = np.einsum("ij,ij->i", centred, centred if w is None else centred * w)
    return Survey(targets.shape[1], weight, mean, squares, low, high, heaviest, fault)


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
    # Clipping makes the mean of a constant exact.
    y_shift = np.clip(found.mean, found.low, found.high) if intercept else np.zeros(rows.k)
    size = np.maximum(found.high - y_shift, y_shift - found.low) * found.heaviest[0] ** 0.5
    y_scale = np.ldexp(1.0, -np.maximum(np.frexp(size)[1], -1000))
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
        return "y has entries so large that their differences overflow; rescale it"
    column = f", column {found[1]}" if y.shape[1] > 1 else ""
    return f"y contains {_describe(found[2])} at row {start + found[0]}{column}"


def _first_bad_feature(block: Block) -> tuple[int, int, float] | None:
    for piece in block.pieces(max((1 << 20) // block.x.shape[1], 1)):
        if isinstance(piece.x, Csr) and np.isfinite(piece.x.values[piece.x.entries]).all():
            continue
        if found := _first_bad_entry(piece.dense_x()):
            return piece.start + found[0], found[1], found[2]
    return None
