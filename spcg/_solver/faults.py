"""Finds the entry that made a sum over the data NaN or infinite, or left it without rows."""

from collections.abc import Iterator

import numpy as np

from .block import Block, Centring
from .local import LocalRows, bad_weight

OVERFLOW = "X has entries so large that their sums overflow, or y or the weights do; rescale them"


class NoRowsError(ValueError):
    """No row has any weight."""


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
    if column < rows.d or not np.isfinite(marks[bad_rows[0], 0]):
        return rows.bad_entry("X", row, column, entries[column])
    return rows.bad_entry("y", row, column - rows.d, entries[column])
