"""Finds the entry that made a sum over the data NaN or infinite, or left it without rows."""

from collections.abc import Iterator

import numpy as np

from .._tables.layout import column_subject, expanded_names
from .._types import Array
from .block import Block, Centring
from .local import LocalRows, bad_weight

OVERFLOW = "X has entries so large that their sums overflow, or y or the weights do; rescale them"


def find_fault(rows: LocalRows) -> ValueError | None:
    """The error for the first bad entry in a row that counts. Costs a read of X."""

    def first_fault(blocks: Iterator[Block]) -> ValueError | None:
        return next(filter(None, (_fault_in(block, rows) for block in blocks)), None)

    return rows.accumulate(first_fault, lambda a, b: a or b, held_bytes=32 + rows.k)


def fault_or_overflow(rows: LocalRows) -> ValueError:
    return find_fault(rows) or ValueError(OVERFLOW)


def _fault_in(block: Block, rows: LocalRows) -> ValueError | None:
    weights = block.weights()
    # Zero times a row is not finite if any of its entries is not.
    marks = block.residuals(Centring.identity(rows.k), np.zeros((1, rows.d)), targets=False)
    has_bad_weight = ~np.isfinite(weights)
    has_bad_entry = ~np.isfinite(marks[:, 0]) | ~np.isfinite(block.y).all(axis=1)
    bad_rows = np.flatnonzero(has_bad_weight | (has_bad_entry & (weights != 0)))
    if not len(bad_rows):
        return None
    row = block.start + int(bad_rows[0])
    if has_bad_weight[bad_rows[0]]:
        return bad_weight(row, weights[bad_rows[0]])

    (entries,), _ = block.expand(bad_rows[:1])
    column = int(np.isfinite(entries).argmin())
    is_missing = np.isnan(entries[column])
    advice = rows.advice_on_missing
    is_in_x = column < rows.d or not np.isfinite(marks[bad_rows[0], 0])
    if is_in_x and (null := rows.x.null_at(row - rows.first_row)) and not np.isinf(entries[column]):
        where = column_subject(null[0])
        return ValueError(f"{where} has a missing value (NaN or null) at row {row}; {advice}")
    argument = "X" if is_in_x else "y"
    where = f"row {row}{_column(rows, argument, column if is_in_x else column - rows.d)}"
    if is_missing:
        return ValueError(f"{argument} contains NaN (a missing value) at {where}; {advice}")
    return ValueError(f"{argument} contains infinity at {where}")


def _column(rows: LocalRows, argument: str, column: int) -> str:
    if argument == "X" and rows.layout:
        return f", column {expanded_names(rows.layout)[column]!r}"
    names = rows.names if argument == "X" else rows.target_names
    number = "" if argument == "y" and rows.k == 1 else f", column {column}"
    return number + (f" ({names[column]!r})" if names else "")


def count_missing(rows: LocalRows) -> Array:
    """For each column of X, with a factor as one; then for each target, and the weights."""
    of_weights = rows.w.count_missing() if rows.w else np.zeros(1, int)
    return np.concatenate([rows.x.count_missing(), rows.y.count_missing(), of_weights])
