"""Whether to eliminate a factor, and the limits on the columns that remain."""

from ..._rows.layout import largest_factor
from ..._rows.matrix import MAX_SPARSE_COLUMNS, Layout, column_widths
from ..._runtime.machine import require_memory

# Up to here, the levels keep their clustered standard errors, which elimination cannot give.
_MOST_CLUSTERED_LEVELS = 1000

# Seconds on two cores. Only their ratios matter.
_PER_ELEMENT = 130e-9  # of a dense Hessian, for its sums, copies and estimates
_PER_CUBE = 2.5e-11  # of its width, for its factor and inverse
_PER_ENTRY = 3e-9  # of a row that is made dense to lose its means
_PER_PAIR = 1 / 70e9  # of such entries
_PER_ROW = 15e-9  # for the further reads
_FIXED = 4e-3  # of the Python that elimination adds

_TABLES = 4  # of a row for each level, which may be held at once


def factor_to_eliminate(layout: Layout, rows: int, targets: int, is_clustered: bool) -> int | None:
    """Its position. Raises if the table is too large either way."""
    position = largest_factor(layout)
    name, levels, _ = layout[position]
    assert levels is not None
    width = sum(column_widths(layout))
    remaining = sum(column_widths(layout, position))
    if width <= MAX_SPARSE_COLUMNS:
        keeps_errors = is_clustered and len(levels) <= _MOST_CLUSTERED_LEVELS
        if keeps_errors or len(levels) < 2 or not is_faster(rows, width, remaining):
            return None
    elif remaining - 1 > MAX_SPARSE_COLUMNS:
        raise _too_wide(layout, position, remaining - 1)
    require_memory(
        8 * _TABLES * len(levels) * (remaining + targets),
        f"X column {name!r}, with {len(levels):,} levels beside {remaining - 1:,} other columns,",
        "Use fewer columns, or a package that absorbs several factors, such as fereg or pyfixest",
    )
    return position


def is_faster(rows: int, width: int, remaining: int) -> bool:
    """Than a dense Hessian of the full ``width``."""
    per_row = _PER_ROW + _PER_ENTRY * remaining + _PER_PAIR * remaining**2
    return _FIXED + rows * per_row + _factoring(remaining) < _factoring(width)


def _factoring(width: int) -> float:
    return _PER_ELEMENT * width**2 + _PER_CUBE * width**3


def _too_wide(layout: Layout, eliminated: int, others: int) -> ValueError:
    message = (
        f"X expands to {others:,} columns beside the levels of {layout[eliminated].name!r}, but "
        f"the limit is {MAX_SPARSE_COLUMNS:,}"
    )
    rest = layout[:eliminated] + layout[eliminated + 1 :]
    name, levels, _ = rest[largest_factor(rest)]
    if levels is None:
        return ValueError(message)
    return ValueError(
        f"{message}. Its column {name!r} has {len(levels):,} levels, and only one factor can be "
        "that large. Merge its rare levels, or use fereg or pyfixest, which absorb several factors"
    )
