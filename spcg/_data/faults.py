"""Finds the entry that made a sum over the data NaN or infinite, or left it without rows."""

from typing import Any

import numpy as np

from .._types import Array
from .block import Block, Centring
from .names import expanded_names
from .rows import Rows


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
    features = [name for name, _, _ in rows.layout] if rows.layout else rows.names or range(rows.d)
    targets = rows.target_names or range(rows.k)
    columns = [f"X column {name!r}" for name in features]
    columns += [f"y column {name!r}" for name in targets] if targets != range(1) else ["y"]
    worst = [*columns, "the weight or the cluster"][int(counts.argmax())]
    return ValueError(
        f"no row is left to fit: {worst} is missing in {counts.max():,} of the {total:,} rows"
    )


def _first_fault(block: Block) -> tuple[str, int, int, float] | None:
    cols, targets = block.x.shape[1], block.y.shape[1]
    for piece in block.pieces(1 << 16):
        # Zero times a row is not finite if any of its entries is not.
        marks = np.empty((piece.height, 1))
        piece.negated_fits(np.zeros((1, cols)), marks)
        suspects = ~np.isfinite(marks[:, 0]) | ~np.isfinite(piece.y).all(axis=1)
        if piece.w is not None:
            suspects = (suspects | ~((piece.w > 0) & (piece.w < np.inf))) & (piece.w != 0)
        for picks in np.array_split(np.flatnonzero(suspects), suspects.sum() // 256 + 1):
            if len(picks) and (found := _among(piece, picks, cols, targets)):
                return found
    return None


def _among(block: Block, picks: Array, cols: int, targets: int) -> Any:
    entries, weights = block.expand(Centring.identity(targets), picks)
    bad = np.column_stack([~((weights >= 0) & (weights < np.inf)), ~np.isfinite(entries)])
    if not bad.any():
        return None
    i, j = np.argwhere(bad)[0].tolist()
    row = block.start + int(picks[i])
    if not j:
        return "weights", row, 0, weights[i]
    return (
        ("X", row, j - 1, entries[i, j - 1])
        if j <= cols
        else ("y", row, j - 1 - cols, entries[i, j - 1])
    )
