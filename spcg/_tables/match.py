"""Matches a new X to the columns and levels of a fit."""

from typing import Any

import numpy as np

from .._arrays import are_real
from .._solver import Matrix
from .._types import Array
from .frame import Frame
from .labels import Labels, keys_of, union
from .roles import positions_by_name
from .rows import TableRows, arranged
from .schema import Schema
from .source import Reading, Source
from .table import Table

_DIFFER = "the columns of X differ from the fit's"


def unseen_levels(subject: str, labels: Labels) -> ValueError:
    shown = ", ".join(sorted(map(repr, labels))[:5])
    return ValueError(f"{subject} has levels that the fit has not seen: {shown}")


def fitted_features(fit: Schema, source: Source) -> Source:
    """Of a table or a whole array, the columns that were fitted, in the fit's order."""
    if not fit.features and source.ndim == 2:
        return source.select("X", [])
    if fit.array_width and fit.names:
        is_whole = source.ndim == 2 and source.width == fit.array_width
        positions: Any = fit.names
        return source.select("X", positions) if is_whole else source
    if not (source.is_table and source.names and fit.names):
        return source
    _check_vector(source, fit.features)
    if fit.names in ((None,), ("",)) and source.width == 1:
        return source
    positions = positions_by_name(fit.names, source.names, _DIFFER, is_spare=lambda name: True)
    return source.select("X", positions)


def positions_in(fit: Schema, other: Schema) -> list[int]:
    """Of the fit's features among those of a triangle, which may have others too."""
    if not fit.features:
        return []
    names = other.names_beside(fit)
    fitted = fit.names_beside(other)
    positions = list(range(fit.features))
    if fitted and names:
        positions = positions_by_name(fitted, names, _DIFFER, is_spare=lambda name: True)
    elif fit.features != other.features:
        raise ValueError(f"X has {other.features} columns, but the fit has {fit.features}")
    for i, j in enumerate(positions if other.missing is None else ()):
        if (j in other.factors) != (i in fit.factors):
            subject = other.subject_of(j)
            raise TypeError(f"{subject} is a factor in only one of the fit and these rows")
    return positions


def order_in(fit: Schema, source: Source) -> slice | Array:
    """Which coefficient each column of numbers has. An xarray may have them in any order."""
    width = int(fit.widths.sum())
    _check_vector(source, width)
    order: slice | Array = slice(None)
    if source.names and fit.names and not (source.is_table or fit.array_width):
        order = np.argsort(positions_by_name(fit.expanded_names(), source.names, _DIFFER))
    if source.width != width:
        advice = ". Pass a table, as the fit has factors" if fit.factors else ""
        raise ValueError(f"X has {source.width} columns, but the fit has {width}{advice}")
    return order


def tables_of(fit: Schema, source: Source) -> tuple[Table, Table]:
    """The table with its own levels, and with the fit's. A level that it lacks is missing."""
    assert isinstance(source, Frame)
    _check_vector(source, fit.features)
    levels = (own.fitted for own in fit.factors.values())
    keeps_text = any(len(set(keys_of(own))) < len(own) for own in levels)
    columns = source.columns(Reading(categorical=frozenset(fit.factors), keeps_text=keeps_text))
    return Table(columns, source.shape[0]), Table(arranged(columns, fit), source.shape[0])


def refuse_unknown_levels(fit: Schema, rows: TableRows) -> None:
    """Looks only at the rows that count."""
    for j, given in rows.with_own_levels()[0].factors.items():
        known = fit.factors[j].fitted + fit.factors[j].left_out
        if unknown := union(fit.subject_of(j), known, given.fitted)[0][len(known) :]:
            raise unseen_levels(fit.subject_of(j), unknown)


def refuse_labels_as_numbers(fit: Schema, x: Matrix) -> None:
    """For an array without names. As wide as the fitted table, it may be that table's values."""
    if x.shape[1] != fit.features or not x.shape[0] or x.nnz is not None:
        return
    for j, levels in fit.factors.items():
        # A factor of 0 and 1 is its own dummy, and text cannot be in an array of numbers.
        if not are_real(levels.fitted) or (levels.has_reference and levels.fitted == (0, 1)):
            continue
        values = np.concatenate([np.unique(x.numbers(s)[:, j]) for s in x.cut(1 << 14)])
        values = values[~np.isnan(values)]
        are_labels = np.isin(values, np.array(levels.fitted, float)).all()
        if are_labels or ((values < 0) | (values > 1)).any():
            raise ValueError(
                f"X is a plain array, whose column {j} may hold the labels of the factor "
                f"{fit.factor_name(j)!r} and not its dummy. Pass a table with the fit's column "
                "names"
            )


def _check_vector(source: Source, width: int) -> None:
    if source.ndim not in (1, 2):
        raise ValueError(f"X must be 1-D or 2-D; its shape is {source.shape}")
    if source.ndim == 1 and width != 1:
        raise ValueError(
            f"X is 1-D, and so one column, but the fit has {width}. For a single row, pass an "
            "array or a table that has one row"
        )
