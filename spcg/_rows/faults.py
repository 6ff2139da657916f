"""Finds the entry that made a sum over the data NaN or infinite, or left it without rows."""

from typing import NamedTuple

import numpy as np

from .._runtime.threads import slices
from .._types import Array
from .block import Block, Centring
from .names import expanded_names, variable_names
from .rows import Rows


class _Fault(NamedTuple):
    argument: str
    row: int
    column: int
    value: float


def find_fault(rows: Rows) -> ValueError | None:
    """The error for the first bad entry in a row that counts. Costs a read of X."""
    found = rows.reduce(_first_fault, lambda a, b: a or b)
    if found is None:
        return None
    argument, row, column, value = found
    advice = rows.advice_on_missing
    if argument == "weights":
        return ValueError(f"weights must be finite and not negative; row {row} is {value}")
    if argument == "X" and np.isnan(value) and (null := rows.null_at(row)):
        where = "X" if null[0] in (None, "") else f"X column {null[0]!r}"
        return ValueError(f"{where} has a missing value (NaN or null) at row {row}; {advice}")
    where = f"row {row}{_column(rows, argument, column)}"
    if np.isnan(value):
        return ValueError(f"{argument} contains NaN (a missing value) at {where}; {advice}")
    return ValueError(f"{argument} contains infinity at {where}")


def _column(rows: Rows, argument: str, column: int) -> str:
    if argument == "X" and rows.layout:
        return f", column {expanded_names(rows.layout, rows.eliminated)[column]!r}"
    names = rows.names if argument == "X" else rows.target_names
    number = "" if argument == "y" and rows.k == 1 else f", column {column}"
    return number + (f" ({names[column]!r})" if names else "")


def no_rows_error(rows: Rows) -> ValueError:
    return explain_no_rows(rows, rows.count_missing() if rows.omit else np.zeros(1), rows.n)


def explain_no_rows(rows: Rows, counts: Array, total: int) -> ValueError:
    """Names the column that leaves out the most rows, by the `Rows.count_missing` of all."""
    if not counts.any():
        return ValueError("no row is left to fit: the weights are all zero")
    features = variable_names(rows.layout) if rows.layout else rows.names or range(rows.d)
    targets = rows.target_names or range(rows.k)
    columns = [f"X column {name!r}" for name in features]
    columns += [f"y column {name!r}" for name in targets] if targets != range(1) else ["y"]
    worst = [*columns, "the weight or the cluster"][int(counts.argmax())]
    return ValueError(
        f"no row is left to fit: {worst} is missing in {counts.max():,} of the {total:,} rows"
    )


def _first_fault(block: Block) -> _Fault | None:
    for piece in block.pieces(1 << 16):
        suspects = _suspect_rows(piece)
        for span in slices(len(suspects), 256):
            if found := _among(piece, suspects[span]):
                return found
    return None


def _suspect_rows(block: Block) -> Array:
    # Zero times a row is not finite if any of its entries is not.
    marks = np.empty((block.height, 1))
    block.negated_fits(np.zeros((1, block.x.shape[1])), marks)
    is_suspect = ~np.isfinite(marks[:, 0]) | ~np.isfinite(block.y).all(axis=1)
    if block.w is not None:
        is_suspect |= ~((block.w > 0) & (block.w < np.inf))
        is_suspect &= block.w != 0
    return np.flatnonzero(is_suspect)


def _among(block: Block, picks: Array) -> _Fault | None:
    entries, weights = block.expand(Centring.identity(block.y.shape[1]), picks)
    has_bad_weight = ~((weights >= 0) & (weights < np.inf))
    is_bad = ~np.isfinite(entries)
    bad_rows = np.flatnonzero(has_bad_weight | is_bad.any(axis=1))
    if not len(bad_rows):
        return None
    first = bad_rows[0]
    row = block.start + int(picks[first])
    if has_bad_weight[first]:
        return _Fault("weights", row, 0, weights[first])
    column = int(is_bad[first].argmax())
    value = entries[first, column]
    features = block.x.shape[1]
    if column < features:
        return _Fault("X", row, column, value)
    return _Fault("y", row, column - features, value)
