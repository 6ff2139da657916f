"""Matches a new X to the columns and levels of a fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._solver.arrays import Matrix
from .._solver.local import LocalRows
from .._types import Array
from .frame import Frame
from .labels import Labels, keys_of, labels_of, union
from .layout import (
    Layout,
    Names,
    Variable,
    column_subject,
    expanded_names,
    factor_name,
    variable_names,
)
from .roles import positions_by_name
from .schema import Columns, positions_beside
from .source import Reading, Source, are_real
from .table import Table

_DIFFER = "the columns of X differ from the fit's"


def unseen_levels(subject: str, labels: Labels) -> ValueError:
    shown = ", ".join(sorted(map(repr, labels))[:5])
    return ValueError(f"{subject} has levels that the fit has not seen: {shown}")


class FittedColumns(NamedTuple):
    width: int  # the number of coefficients
    names: Names | None = None  # of the features, unless there is a layout
    layout: Layout | None = None
    array_width: int | None = None  # if the names are positions in an array of that width
    left_out: tuple[Labels, ...] = ()
    omit: bool = False

    @property
    def reading(self) -> Reading:
        return Reading(omit=self.omit)

    def features(self, source: Source) -> Source:
        """Of a table or a whole array, the columns that were fitted, in the fit's order."""
        fitted = self._fitted_names()
        if not self.width and source.ndim == 2:
            return source.select("X", [])
        if self.array_width and fitted:
            is_whole = source.ndim == 2 and source.width == self.array_width
            positions: Any = fitted
            return source.select("X", positions) if is_whole else source
        if not (source.is_table and source.names and fitted):
            return source
        self._check_vector(source, len(fitted))
        if fitted in ((None,), ("",)) and source.width == 1:
            return source
        positions = positions_by_name(fitted, source.names, _DIFFER, is_spare=lambda name: True)
        return source.select("X", positions)

    def positions_in(self, columns: Columns) -> list[int]:
        """Of the fit's features among those of a triangle, which may have others too."""
        fitted = self._fitted_names()
        width = len(columns.is_float32)
        names = columns.names or positions_beside(width, fitted, self.array_width)
        fitted = fitted or positions_beside(self.width, columns.names, columns.array_width)
        positions = list(range(len(fitted) if fitted else self.width))
        if not self.width:
            return []
        if fitted and names:
            positions = positions_by_name(fitted, names, _DIFFER, is_spare=lambda name: True)
        elif len(positions) != width:
            raise ValueError(f"X has {width} columns, but the fit has {len(positions)}")
        for i, j in enumerate(positions if columns.missing is None else ()):
            if (j in columns.factors) != bool(self.layout and self.layout[i].levels):
                subject = columns.subject_of(j)
                raise TypeError(f"{subject} is a factor in only one of the fit and these rows")
        return positions

    def order_in(self, source: Source) -> slice | Array:
        """Which coefficient each column of numbers has. An xarray may have them in any order."""
        self._check_vector(source, self.width)
        order: slice | Array = slice(None)
        if source.names and not (source.is_table or self.array_width):
            names = expanded_names(self.layout) if self.layout else self.names
            if names:
                order = np.argsort(positions_by_name(names, source.names, _DIFFER))
        if source.width != self.width:
            advice = ". Pass a table, as the fit has factors" if self.layout else ""
            raise ValueError(f"X has {source.width} columns, but the fit has {self.width}{advice}")
        return order

    def tables(self, source: Source) -> tuple[Table, Table]:
        """The table with its own levels, and with the fit's. A level that it lacks is missing."""
        assert self.layout
        assert isinstance(source, Frame)
        self._check_vector(source, len(self.layout))
        factors = frozenset(j for j, (_, levels, _) in enumerate(self.layout) if levels is not None)
        # Older pickles have the labels as their library gave them.
        layout = tuple(
            Variable(name, levels and labels_of(levels, keeps_text=True), has_reference)
            for name, levels, has_reference in self.layout
        )
        keeps_text = any(own and len(set(keys_of(own))) < len(own) for _, own, _ in layout)
        columns = source.columns(Reading(categorical=factors, keeps_text=keeps_text))
        return Table(columns, source.shape[0]), Table(columns, source.shape[0], layout)

    def refuse_unknown_levels(self, rows: LocalRows) -> None:
        """Looks only at the rows that count."""
        if not (rows.layout and self.layout):
            return
        found = Columns.of(rows)[0].factors
        for j, (name, levels, _) in enumerate(self.layout):
            known = labels_of(levels or (), keeps_text=True) + (
                self.left_out[j] if self.left_out else ()
            )
            given = found[j].fitted if j in found else ()
            if unknown := union(column_subject(name), known, given)[0][len(known) :]:
                raise unseen_levels(column_subject(name), unknown)

    def dummy_check(self, source: Source) -> Callable[[Matrix], None] | None:
        """For an array that is as wide as the fitted table, and may so be that table's values."""
        if self.layout and source.width == len(self.layout) and not source.names:
            return self._refuse_labels
        return None

    def _refuse_labels(self, x: Matrix) -> None:
        assert self.layout
        # A factor of 0 and 1 is its own dummy, and text cannot be in an array of numbers.
        doubtful = {
            j: np.array(levels, float)
            for j, (_, levels, has_reference) in enumerate(self.layout)
            if levels and are_real(levels) and not (has_reference and levels == (0, 1))
        }
        if not (doubtful and x.shape[0]) or x.nnz is not None:
            return
        for j, labels in doubtful.items():
            values = np.concatenate([np.unique(x.numbers(s)[:, j]) for s in x.cut(1 << 14)])
            values = values[~np.isnan(values)]
            if np.isin(values, labels).all() or ((values < 0) | (values > 1)).any():
                name = factor_name(self.layout[j].name, j)
                raise ValueError(
                    f"X is a plain array, whose column {j} may hold the labels of the factor "
                    f"{name!r} and not its dummy. Pass a table with the fit's column names"
                )

    def _fitted_names(self) -> Names | None:
        return variable_names(self.layout) if self.layout else self.names

    @staticmethod
    def _check_vector(source: Source, width: int) -> None:
        if source.ndim not in (1, 2):
            raise ValueError(f"X must be 1-D or 2-D; its shape is {source.shape}")
        if source.ndim == 1 and width != 1:
            raise ValueError(
                f"X is 1-D, and so one column, but the fit has {width}. For a single row, pass "
                "an array or a table that has one row"
            )
