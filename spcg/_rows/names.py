"""What the dummies of a table's factors are called."""

from collections.abc import Hashable

from .matrix import Layout, Names


def variable_names(layout: Layout) -> Names:
    return tuple(variable.name for variable in layout)


def expanded_names(layout: Layout, eliminated: int | None = None) -> Names:
    """The ``eliminated`` factor has one name for all its levels."""
    names: list[Hashable] = []
    for position, (name, levels, has_reference) in enumerate(layout):
        shown = factor_name(name, position)
        if levels is None:
            names.append(name)
        elif position == eliminated:
            names.append(shown)
        else:
            names += [f"{shown}[{label}]" for label in levels[has_reference:]]
    return tuple(names)


def factor_name(name: Hashable, position: int) -> str:
    return f"x{position}" if name in (None, "") else str(name)
