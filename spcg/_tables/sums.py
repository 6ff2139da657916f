"""Sums of many parts with new levels in each, in time that grows no faster than the levels."""

from dataclasses import replace
from typing import NamedTuple

from .._solver import Workers
from .part import Part, matched, merged

_FEW_ENTRIES = 20_000  # which merge in about the time that the call takes anyway


class Sum(NamedTuple):
    """Small parts wait beside a large one, until together they are as large."""

    parts: tuple[Part, ...]
    entries: int  # of all the parts
    most_entries: int  # of one

    @classmethod
    def of(cls, part: Part) -> "Sum":
        return cls((part,), part.entries, part.entries)

    def plus(self, other: "Sum") -> "Sum":
        most = max(self.most_entries, other.most_entries)
        both = Sum(self.parts + other.parts, self.entries + other.entries, most)
        first = self.parts[0]
        if most <= _FEW_ENTRIES or both.entries >= 2 * most or not first.n_obs:
            return both.settled()
        _check_match(first, other.parts[0])
        return both

    def settled(self) -> "Sum":
        """As one part."""
        return Sum.of(Workers(1).reduce(lambda part: part, merged, self.parts))


def _check_match(first: Part, second: Part) -> None:
    """Raises as merging would, for other columns or another kind of label."""
    first, second = _with_few_levels(first), _with_few_levels(second)
    first.schema.merged(matched(second, first).schema)


def _with_few_levels(part: Part) -> Part:
    """It passes for having no rows, which are then left as they are."""
    factors = {
        j: own._replace(fitted=own.fitted[:1], left_out=(), declared=None)
        for j, own in part.schema.factors.items()
    }
    return Part(part.schema._replace(factors=factors), replace(part.rows, rows=0))
