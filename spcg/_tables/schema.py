"""The columns and the levels of some rows. Those of two chunks merge by name and by label."""

from collections.abc import Container, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._types import MAX_SPARSE_COLUMNS, Array
from .labels import (
    Labels,
    Names,
    column_subject,
    is_sorted,
    look_alikes,
    sorting_order,
    taken,
    union,
)


class Levels(NamedTuple):
    """Of one factor."""

    fitted: Labels  # that a row with weight has, in their order
    left_out: Labels  # that only other rows have
    declared: Labels | None  # all of them, as listed by the chunks. None if they are to be sorted
    is_ordered: bool  # whether the dtype says that the list has a meaning
    has_reference: bool = False  # whether the first has no dummy in the fit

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


class Schema(NamedTuple):
    """The features, and the targets.

    Their triangle has the largest factor as its groups. Its columns are the numbers, and then all
    the levels of each other factor.
    """

    is_float32: Array  # for each feature
    names: Names | None = None
    factors: Mapping[int, Levels] = {}  # by position, ascending
    target_names: Names | None = None
    is_single_target: bool = False  # y is 1-D
    array_width: int | None = None  # if the names are positions in an array of that width
    omit: bool = False
    missing: Array | None = None  # if no row has weight: `TableRows.count_missing`, and the rows

    @property
    def features(self) -> int:
        return len(self.is_float32)

    def no_rows_error(self) -> ValueError:
        """Names the column that leaves out the most rows."""
        assert self.missing is not None
        *counts, total = self.missing.tolist()
        if not total:
            return ValueError("there are no rows to fit")
        if not any(counts):
            return ValueError("no row is left to fit: the weights are all zero")
        features = self.names or range(self.features)
        targets = self.target_names or range(len(counts) - len(features) - 1)
        described = [f"X column {name!r}" for name in features]
        described += ["y"] if targets == range(1) else [f"y column {name!r}" for name in targets]
        worst = [*described, "the weight, the cluster or the group"][int(np.argmax(counts))]
        return ValueError(
            f"no row is left to fit: {worst} is missing in {max(counts):,} of the {total:,} rows"
        )

    @property
    def largest_factor(self) -> int | None:
        """Its position."""
        return max(self.factors, key=lambda j: len(self.factors[j].fitted), default=None)

    @property
    def numbers(self) -> int:
        return self.features - len(self.factors)

    @property
    def width(self) -> int:
        """Of the triangle."""
        sizes = sorted(len(levels.fitted) for levels in self.factors.values())
        return self.numbers + sum(sizes[:-1])

    def places(self, groups: int | None) -> dict[int, Array]:
        """The columns of the triangle that each feature has, if that factor gives the groups."""
        numbers = [j for j in range(self.features) if j not in self.factors]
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

    def names_beside(self, other: "Schema") -> Names | None:
        """An array's columns go by their positions, where ``features`` gave the other's."""
        if self.names or not (other.names and other.array_width):
            return self.names
        picked: Any = list(other.names)
        if self.features == other.array_width:
            return tuple(range(self.features))
        if self.features == len(picked) and picked != sorted(picked):
            raise ValueError(
                f"an array of {self.features} columns may have the features {picked} in that order "
                "or in another. Pass the same features for both"
            )
        return None

    def name_of(self, position: int) -> Any:
        return self.names[position] if self.names else None

    def subject_of(self, position: int) -> str:
        return column_subject(self.name_of(position))

    def doubts(self) -> list[str]:
        """Of the labels."""
        found = (look_alikes(self.subject_of(j), own.fitted) for j, own in self.factors.items())
        return list(filter(None, found))

    def _typed_like(self, other: "Schema") -> "Schema":
        """For a part with no rows, which says nothing of the types of its columns."""
        kept = other.factors.keys() | (self.factors.keys() if other.missing is not None else ())
        factors = {j: self.factors.get(j, _NO_LEVELS) for j in sorted(kept)}
        return self._replace(factors=factors, is_float32=other.is_float32)

    def merged(self, other: "Schema") -> tuple["Schema", dict[int, Array], dict[int, Array]]:
        """Of the same features. Also returns where the levels of each one's factors have gone."""
        mine = self if self.missing is None else self._typed_like(other)
        theirs = other if other.missing is None else other._typed_like(mine)
        if differing := mine.factors.keys() ^ theirs.factors.keys():
            subject = mine.subject_of(min(differing))
            raise TypeError(f"{subject} is a factor in one part, and numbers in the other")
        factors, of_mine, of_theirs = {}, {}, {}
        for j, own in mine.factors.items():
            factors[j], of_mine[j], of_theirs[j] = own.merged(theirs.factors[j], mine.subject_of(j))
        missing = None
        if mine.missing is not None and theirs.missing is not None:
            missing = mine.missing + theirs.missing
        both = mine._replace(
            names=mine.names or theirs.names,
            array_width=mine.array_width if mine.names else theirs.array_width,
            target_names=mine.target_names or theirs.target_names,
            factors=factors,
            is_float32=mine.is_float32 & theirs.is_float32,
            omit=mine.omit or theirs.omit,
            missing=missing,
        )
        both.check_width()
        return both, of_mine, of_theirs

    def for_fit(self, intercept: bool) -> "Schema":
        """Each factor drops its first level, except the first factor of a fit with no intercept."""
        first = None if intercept else min(self.factors, default=None)
        factors = {j: own._replace(has_reference=j != first) for j, own in self.factors.items()}
        fitted = self._replace(factors=factors)
        if factors and not fitted.widths.any():
            listed = ", ".join(repr(self.name_of(j)) for j in factors)
            raise ValueError(f"X has no column to fit: only one level is in use in {listed}")
        return fitted

    @property
    def widths(self) -> Array:
        """How many coefficients each feature has."""
        widths = np.ones(self.features, int)
        for j, own in self.factors.items():
            widths[j] = len(own.fitted) - own.has_reference
        return widths

    def fitted_columns(self) -> tuple[Array, Array]:
        """The triangle's columns that have coefficients, in order; and the feature of each."""
        places = self.places(self.largest_factor)
        for j in places.keys() & self.factors.keys():
            places[j] = places[j][self.factors[j].has_reference :]
        features = np.array(sorted(places), int)
        columns = np.concatenate([np.arange(0), *(places[j] for j in features)])
        return columns, np.repeat(features, self.widths[features])

    def factor_name(self, position: int) -> str:
        name = self.name_of(position)
        return f"x{position}" if name in (None, "") else str(name)

    def expanded_names(self, skipped: Container[int] = ()) -> Names:
        """With a name for each dummy, but for those of the factors in the ``skipped`` positions."""
        names: list[Hashable] = []
        for j in range(self.features):
            if j not in self.factors:
                names.append(self.name_of(j))
            elif j not in skipped:
                levels, shown = self.factors[j], self.factor_name(j)
                names += [f"{shown}[{label}]" for label in levels.fitted[levels.has_reference :]]
        return tuple(names)

    def of_features(self, positions: Sequence[int]) -> "Schema":
        """Columns without names are then called by their former positions."""
        names = self.names or range(self.features)
        return self._replace(
            names=tuple(names[j] for j in positions),
            factors={i: self.factors[j] for i, j in enumerate(positions) if j in self.factors},
            is_float32=self.is_float32[list(positions)],
            array_width=self.array_width if self.names else len(names),
            missing=None if self.missing is None else self._missing_of(positions),
        )

    def _missing_of(self, positions: Sequence[int]) -> Array:
        assert self.missing is not None
        return np.append(self.missing[list(positions)], self.missing[self.features :])
