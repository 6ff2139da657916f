"""The columns of a table, which of its levels have a dummy, and what those are called."""

from collections.abc import Container, Hashable
from typing import NamedTuple, TypeAlias

from .labels import Labels

Names: TypeAlias = tuple[Hashable, ...]


class Variable(NamedTuple):
    """A column of a table."""

    name: Hashable
    levels: Labels | None  # of a factor
    has_reference: bool = False  # the first level has no dummy


Layout: TypeAlias = tuple[Variable, ...]


def column_widths(layout: Layout) -> list[int]:
    """How many columns of X each column of a table stands for."""
    return [1 if levels is None else len(levels) - reference for _, levels, reference in layout]


def variable_names(layout: Layout) -> Names:
    return tuple(variable.name for variable in layout)


def expanded_names(layout: Layout, skipped: Container[int] = ()) -> Names:
    """Without the dummies of the factors in the ``skipped`` positions."""
    names: list[Hashable] = []
    for position, (name, levels, has_reference) in enumerate(layout):
        if levels is None:
            names.append(name)
        elif position not in skipped:
            shown = factor_name(name, position)
            names += [f"{shown}[{label}]" for label in levels[has_reference:]]
    return tuple(names)


def factor_name(name: Hashable, position: int) -> str:
    return f"x{position}" if name in (None, "") else str(name)


def column_subject(name: Hashable) -> str:
    """For messages."""
    return "X" if name in (None, "") else f"X column {name!r}"
