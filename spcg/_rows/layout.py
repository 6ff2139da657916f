"""Which levels of a table's factors get a dummy, and what those are called."""

from collections.abc import Hashable
from itertools import compress
from typing import TypeAlias

import numpy as np

from .._core import LEVEL_IS_FITTED
from .._types import Array
from .block import Block
from .faults import no_rows_error
from .matrix import Layout, Variable, column_widths
from .rows import Rows

# For each column of a table, some of its levels. None for a column of numbers.
Levels: TypeAlias = list[tuple[Hashable, ...] | None]

# For each column, the levels that only rows without weight have. Empty if there are none at all.
LeftOut: TypeAlias = tuple[tuple[Hashable, ...], ...]


def find_levels(rows: Rows) -> tuple[Levels, LeftOut]:
    """The levels that some fitted row has, and those that only other rows have."""
    assert rows.layout
    if not rows.d:
        raise ValueError(f"X has only missing values: column {rows.layout[0].name!r} has no level")
    flags = level_flags(rows)
    if not flags[-1]:
        raise no_rows_error(rows)
    is_fitted = (flags & LEVEL_IS_FITTED).astype(bool)
    is_left_out = flags.astype(bool) & ~is_fitted
    in_use = flagged_levels(rows.layout, is_fitted)
    if not is_left_out[: rows.d].any():
        return in_use, ()
    return in_use, tuple(levels or () for levels in flagged_levels(rows.layout, is_left_out))


def level_flags(rows: Rows) -> Array:
    """The kernel's flags for each column. The last entry says whether any row has weight."""
    return rows.reduce(Block.level_flags, np.bitwise_or, result_bytes=rows.d)


def flagged_levels(layout: Layout, flags: Array) -> Levels:
    """``flags`` has an entry for each column of a table in which every level has one."""
    found: Levels = []
    first = 0
    for _, levels, _ in layout:
        width = 1 if levels is None else len(levels)
        own = flags[first : first + width]
        found.append(levels if levels is None or own.all() else tuple(compress(levels, own)))
        first += width
    return found


def fitted_layout(layout: Layout, in_use: Levels, intercept: bool) -> Layout:
    """Each factor drops its first level, except the first factor of a fit with no intercept."""
    fitted = []
    spans_ones = intercept
    for variable, levels in zip(layout, in_use, strict=True):
        fitted.append(Variable(variable.name, levels, has_reference=bool(levels) and spans_ones))
        spans_ones |= levels is not None
    if not sum(column_widths(tuple(fitted))):
        listed = ", ".join(repr(variable.name) for variable in fitted)
        raise ValueError(f"X has no column to fit: only one level is in use in {listed}")
    return tuple(fitted)


def largest_factor(layout: Layout) -> int:
    """Its position."""
    sizes = [-1 if levels is None else len(levels) for _, levels, _ in layout]
    return sizes.index(max(sizes))
