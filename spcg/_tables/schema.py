"""The columns and the levels of some rows. Those of two chunks merge by name and by label."""

import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._solver.arrays import MAX_SPARSE_COLUMNS
from .._solver.block import Block
from .._solver.faults import count_missing
from .._solver.local import LocalRows
from .._solver.qr.preconditioner import Model
from .._solver.rows import Rows
from .._types import Array
from .labels import Labels, is_sorted, look_alikes, sorting_order, taken, union
from .layout import Layout, Names, Variable, column_subject, column_widths
from .table import Column, renumbered, with_levels

_FEW_LEVELS = 10_000  # which the first rows are likely to show all of


class Levels(NamedTuple):
    """Of one factor."""

    fitted: Labels  # that a row with weight has, in their order
    left_out: Labels  # that only other rows have
    declared: Labels | None  # all of them, as listed by the chunks. None if they are to be sorted
    is_ordered: bool  # whether the dtype says that the list has a meaning

    def merged(self, other: "Levels", subject: str) -> tuple["Levels", Array, Array]:
        """Also returns where the fitted levels of each have gone."""
        labels, of_other = union(subject, self.fitted, other.fitted)
        declared, is_ordered = self._common_order(other, subject)
        if labels is self.fitted and declared is self.declared:
            fitted, places = labels, np.arange(len(labels))
        else:
            ranks = union(subject, declared, labels)[1] if declared else None
            order = sorting_order(labels) if ranks is None else np.argsort(ranks)
            fitted, places = taken(labels, order), np.argsort(order, kind="stable")
        left_out = union(subject, self.left_out, other.left_out)[0]
        if left_out:
            left_out = union(subject, fitted, left_out)[0][len(fitted) :]
        levels = Levels(fitted, taken(left_out, sorting_order(left_out)), declared, is_ordered)
        return levels, places[: len(self.fitted)], places[of_other]

    def _common_order(self, other: "Levels", subject: str) -> tuple[Labels | None, bool]:
        if () in (self.declared, other.declared):  # a chunk whose column is all missing
            listed = other if self.declared == () else self
            return listed.declared, listed.is_ordered
        is_ordered = self.is_ordered and other.is_ordered
        if self.declared == other.declared:
            return self.declared, is_ordered
        if not (is_ordered and self.declared and other.declared):
            return None, False
        labels, _ = union(subject, self.declared, other.declared)
        if is_sorted(self.declared) and is_sorted(other.declared):  # each may have been inferred
            labels = taken(labels, sorting_order(labels))
        return labels, True


_NO_LEVELS = Levels((), (), (), False)


class Columns(NamedTuple):
    """The features, and the targets.

    Their triangle has the largest factor as its groups. Its columns are the numbers, and then all
    the levels of each other factor.
    """

    names: Names | None
    factors: dict[int, Levels]  # by position, ascending
    is_float32: Array  # for each feature
    target_names: Names | None
    is_single_target: bool  # y is 1-D
    array_width: int | None  # if the names are positions in an array of that width
    omit: bool
    missing: Array | None = None  # if no row has weight: `count_missing`, and then the rows

    @classmethod
    def without_factors(cls, rows: Rows) -> "Columns":
        is_float32 = np.full(rows.d, rows.is_float32)
        given = rows.is_single_target, rows.array_width, rows.omit
        return cls(rows.names, {}, is_float32, rows.target_names, *given)

    @classmethod
    def of(cls, rows: LocalRows) -> tuple["Columns", list[Column]]:
        """Also returns the factors, with only their fitted levels."""
        columns = cls.without_factors(rows)
        if not rows.layout:
            return columns, []
        flags = _level_flags(rows) if rows.d else np.zeros(0, np.uint8)
        own_flags = np.split(flags, np.cumsum(column_widths(rows.layout)))
        factors = {}
        trimmed = []
        for position, column in enumerate(rows.columns):
            if column.levels is not None:
                factors[position], chunks = _levels_of(column, own_flags[position])
                trimmed.append(column._replace(chunks=chunks, levels=factors[position].fitted))
        is_float32 = np.array([c.levels is None and c.is_float32 for c in rows.columns], bool)
        return columns._replace(factors=factors, is_float32=is_float32), trimmed

    def with_missing_of(self, rows: LocalRows) -> "Columns":
        counts = (
            count_missing(rows)
            if rows.omit and rows.n
            else np.zeros(len(self.is_float32) + rows.k + 1, int)
        )
        return self._replace(missing=np.append(counts, rows.n))

    def no_rows_error(self) -> ValueError:
        """Names the column that leaves out the most rows."""
        assert self.missing is not None
        *counts, total = self.missing.tolist()
        if not total:
            return ValueError("there are no rows to fit")
        if not any(counts):
            return ValueError("no row is left to fit: the weights are all zero")
        features = self.names or range(len(self.is_float32))
        targets = self.target_names or range(len(counts) - len(features) - 1)
        described = [f"X column {name!r}" for name in features]
        described += ["y"] if targets == range(1) else [f"y column {name!r}" for name in targets]
        worst = [*described, "the weight or the cluster"][int(np.argmax(counts))]
        return ValueError(
            f"no row is left to fit: {worst} is missing in {max(counts):,} of the {total:,} rows"
        )

    @property
    def largest_factor(self) -> int | None:
        """Its position."""
        return max(self.factors, key=lambda j: len(self.factors[j].fitted), default=None)

    @property
    def numbers(self) -> int:
        return len(self.is_float32) - len(self.factors)

    @property
    def width(self) -> int:
        """Of the triangle."""
        sizes = sorted(len(levels.fitted) for levels in self.factors.values())
        return self.numbers + sum(sizes[:-1])

    def places(self, groups: int | None) -> dict[int, Array]:
        """The columns of the triangle that each feature has, if that factor gives the groups."""
        numbers = [j for j in range(len(self.is_float32)) if j not in self.factors]
        places = {j: np.array([place]) for place, j in enumerate(numbers)}
        first = len(numbers)
        for j, levels in self.factors.items():
            if j != groups:
                places[j] = first + np.arange(len(levels.fitted))
                first += len(levels.fitted)
        return places

    def check_width(self) -> None:
        references = len(self.factors.keys() - {self.largest_factor, min(self.factors, default=0)})
        if not self.factors or self.width - references <= MAX_SPARSE_COLUMNS:
            return
        *others, largest = sorted(self.factors, key=lambda j: (len(self.factors[j].fitted), -j))
        message = (
            f"X expands to {self.width - references:,} columns beside the levels of "
            f"{self.name_of(largest)!r}, but the limit is {MAX_SPARSE_COLUMNS:,}"
        )
        if others:
            message += (
                f". Its column {self.name_of(others[-1])!r} has "
                f"{len(self.factors[others[-1]].fitted):,} levels, and only one factor can be that "
                "large. Merge its rare levels, or use fereg or pyfixest, which absorb several"
            )
        raise ValueError(message)

    def names_beside(self, other: "Columns") -> Names | None:
        """An array's columns go by their positions, where ``features`` gave the other's."""
        return self.names or positions_beside(len(self.is_float32), other.names, other.array_width)

    def name_of(self, position: int) -> Any:
        return self.names[position] if self.names else None

    def subject_of(self, position: int) -> str:
        return column_subject(self.name_of(position))

    def doubts(self) -> list[str]:
        """Of the labels."""
        found = (look_alikes(self.subject_of(j), own.fitted) for j, own in self.factors.items())
        return list(filter(None, found))

    def typed_like(self, other: "Columns") -> "Columns":
        """For a part with no rows, which says nothing of the types of its columns."""
        kept = other.factors.keys() | (self.factors.keys() if other.missing is not None else ())
        factors = {j: self.factors.get(j, _NO_LEVELS) for j in sorted(kept)}
        return self._replace(factors=factors, is_float32=other.is_float32)

    def factors_of(self, rows: LocalRows) -> dict[int, Column]:
        """Those of any chunk, with these levels."""
        return {j: with_levels(rows.columns[j], own.fitted) for j, own in self.factors.items()}

    def grouped(self, rows: LocalRows, factors: Sequence[Column] | None = None) -> LocalRows:
        """A view of any chunk, with the columns and groups of the triangle."""
        if self.largest_factor is None:
            return rows
        factors = list(self.factors_of(rows).values()) if factors is None else factors
        replaced = dict(zip(self.factors, factors, strict=True))
        columns = [replaced.get(j, column) for j, column in enumerate(rows.columns)]
        return rows.grouped(columns, self.largest_factor)

    def layout(self, intercept: bool) -> Layout:
        """Each factor drops its first level, except the first factor of a fit with no intercept."""
        first = None if intercept else min(self.factors, default=None)
        layout = tuple(
            Variable(self.name_of(j), self.factors[j].fitted, has_reference=j != first)
            if j in self.factors
            else Variable(self.name_of(j), None)
            for j in range(len(self.is_float32))
        )
        if not sum(column_widths(layout)):
            listed = ", ".join(repr(variable.name) for variable in layout)
            raise ValueError(f"X has no column to fit: only one level is in use in {listed}")
        return layout

    def model(self, layout: Layout, model: Model) -> tuple[Model, Array]:
        """The ``model`` for that layout, and the triangle's columns that it has, in its order."""
        groups = self.largest_factor
        if groups is None:
            return model._replace(is_float32=self.is_float32), np.arange(self.numbers)
        places = self.places(groups)
        others = [j for j in range(len(layout)) if j != groups]
        chosen = [places[j][layout[j].has_reference :] for j in others]
        model = model._replace(
            is_float32=np.repeat(self.is_float32[others], [len(own) for own in chosen]),
            has_reference=layout[groups].has_reference,
            levels_at=sum(map(len, chosen[:groups])),
        )
        return model, np.concatenate([np.arange(0), *chosen])

    @property
    def left_out(self) -> tuple[Labels, ...]:
        """For each feature. Empty if there are none at all."""
        if not any(levels.left_out for levels in self.factors.values()):
            return ()
        features = range(len(self.is_float32))
        return tuple(self.factors[j].left_out if j in self.factors else () for j in features)

    def of_features(self, positions: Sequence[int]) -> "Columns":
        """Columns without names are then called by their former positions."""
        names = self.names or range(len(self.is_float32))
        return self._replace(
            names=tuple(names[j] for j in positions),
            factors={i: self.factors[j] for i, j in enumerate(positions) if j in self.factors},
            is_float32=self.is_float32[list(positions)],
            array_width=self.array_width if self.names else len(names),
            missing=None if self.missing is None else self._missing_of(positions),
        )

    def _missing_of(self, positions: Sequence[int]) -> Array:
        assert self.missing is not None
        return np.append(self.missing[list(positions)], self.missing[len(self.is_float32) :])

    def to_plain(self) -> dict[str, Any]:
        """For pickles. The keys stay."""
        return self._asdict() | {"factors": {j: own._asdict() for j, own in self.factors.items()}}

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> "Columns":
        factors = {j: Levels(**own) for j, own in stored["factors"].items()}
        return cls(**stored)._replace(factors=factors)


def positions_beside(width: int, picked: Any, array_width: int | None) -> Names | None:
    """For an array without names, beside some columns ``picked`` from one of that width."""
    if not (picked and array_width):
        return None
    if width == array_width:
        return tuple(range(width))
    if width == len(picked) and list(picked) != sorted(picked):
        raise ValueError(
            f"an array of {width} columns may have the features {list(picked)} in that order or in "
            "another. Pass the same features for both"
        )
    return None


def _level_flags(rows: LocalRows) -> Array:
    """For each column of a table. It reads the codes only until each level has been seen."""

    def of_blocks(blocks: Iterator[Block]) -> Array:
        flags = np.zeros(rows.d + 2, np.uint8)
        for block in blocks:
            block.bind().flag_levels(flags)
        return flags

    # Each task looks for all the levels anew. A few are found at once, and many take all the rows.
    overhead = 20.0 * rows.n if rows.d > _FEW_LEVELS else np.inf
    return rows.uncounted().accumulate(of_blocks, operator.or_, combine_flops=overhead)[:-2]


def _levels_of(column: Column, flags: Array) -> tuple[Levels, list[Any]]:
    """Also returns the column's chunks, with the fitted levels counted anew."""
    listed = column.levels or ()
    is_fitted = (flags & _core.LEVEL_IS_FITTED) > 0
    used = np.flatnonzero(is_fitted)
    fitted = listed if len(used) == len(listed) else taken(listed, used)
    left_out = taken(listed, np.flatnonzero((flags > 0) & ~is_fitted))
    declared: Labels | None = listed
    if column.order == "unsorted" and listed:
        order = sorting_order(fitted)
        if (np.diff(order) < 0).any():
            used, fitted = used[order], taken(fitted, order)
        declared = None
    levels = Levels(fitted, left_out, declared, column.order == "ordered")
    if fitted is listed:
        return levels, column.chunks
    numbers = np.full(len(listed), _core.MISSING)
    numbers[used] = np.arange(len(used))
    return levels, renumbered(column.chunks, numbers)
