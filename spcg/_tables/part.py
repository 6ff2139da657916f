"""Some rows as their triangle, with the names and levels of its columns. Two parts merge.

Threads, streams, Dask, `partial_fit` and `spcg.Triangle` all use this one value.
"""

import functools
from collections.abc import Sequence, Sized
from typing import Any, NamedTuple

import numpy as np

from .._solver.faults import OVERFLOW, fault_or_overflow, find_fault
from .._solver.local import LocalRows
from .._solver.qr.compressed import Compressed
from .._solver.qr.householder import QR
from .._solver.qr.route import compress
from .._solver.qr.sweeps import Aim
from .._solver.rows import Rows
from .._types import Array
from .fitted import unseen_levels
from .labels import union
from .layout import Layout, Names, Variable, column_widths
from .roles import positions_by_name
from .schema import Columns


class Part(NamedTuple):
    columns: Columns
    rows: Compressed

    @property
    def n_obs(self) -> int:
        return self.rows.rows

    @property
    def entries(self) -> int:
        """What merging costs, by which a stream sizes its chunks."""
        return self.rows.within.triangle.size + self.rows.means.size + 4 * len(self.rows.weights)

    def to_plain(self) -> dict[str, Any]:
        """For pickles. The keys stay."""
        return {"columns": self.columns.to_plain(), "rows": self.rows.to_plain()}

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> "Part":
        return cls(Columns.from_plain(stored["columns"]), Compressed.from_plain(stored["rows"]))


def part_of(rows: Rows, aim: Aim | None = None, *, absorbs: bool = False) -> Part:
    """It may have no rows. ``aim`` is for a triangle that serves one fit of rows in one piece."""
    return rows.map_chunks(functools.partial(_of_chunk, aim=aim, absorbs=absorbs), merged)


def _of_chunk(rows: LocalRows, aim: Aim | None, absorbs: bool) -> Part:
    columns, factors = Columns.of(rows)
    columns.check_width()
    if rows.n and all(factor.levels for factor in factors):
        found = compress(columns.grouped(rows, factors), aim, absorbs=absorbs)
        if found is None:
            raise fault_or_overflow(rows)
    else:
        found = _without_rows(rows)
    return Part(columns if found.rows else columns.with_missing_of(rows), found)


def _without_rows(rows: LocalRows) -> Compressed:
    """Of no rows, or of a factor that has no level with weight. The kernels take neither."""
    if not rows.n:
        return Compressed.of_qr(QR.empty(0, rows.k), has_ones=False)
    if not rows.d:
        rows = rows.arranged(
            tuple(variable._replace(levels=(None,)) for variable in rows.layout or ())
        )
    if fault := find_fault(rows):
        raise fault
    given = rows.w.numbers(slice(0, rows.n)) if rows.w else np.ones(rows.n)
    empty = Compressed.of_qr(QR.empty(0, rows.k), has_ones=False)
    return empty._replace(omitted=int(np.count_nonzero(given)))


def merged(first: Part, second: Part) -> Part:
    """Columns are matched by name if they have names, and levels by label."""
    second = _matched(second, first.columns, len(first.rows.target_shift))
    mine = first.columns if first.n_obs else first.columns.typed_like(second.columns)
    theirs = second.columns if second.n_obs else second.columns.typed_like(mine)
    if differing := mine.factors.keys() ^ theirs.factors.keys():
        subject = mine.subject_of(min(differing))
        raise TypeError(f"{subject} is a factor in one part, and numbers in the other")
    levels = {
        j: own.merged(theirs.factors[j], mine.subject_of(j)) for j, own in mine.factors.items()
    }
    has_no_rows = mine.missing is not None and theirs.missing is not None
    columns = mine._replace(
        names=mine.names or theirs.names,
        array_width=mine.array_width if mine.names else theirs.array_width,
        target_names=mine.target_names or theirs.target_names,
        factors={j: own[0] for j, own in levels.items()},
        is_float32=mine.is_float32 & theirs.is_float32,
        omit=mine.omit or theirs.omit,
        missing=mine.missing + theirs.missing if has_no_rows else None,  # type: ignore[operator]
    )
    columns.check_width()
    parts = [
        _placed(part, columns, {j: own[1:][side] for j, own in levels.items()})
        for side, part in enumerate((first, second))
        if part.n_obs
    ]
    rows = functools.reduce(Compressed.merged, parts) if parts else first.rows
    if not rows.is_finite:
        raise ValueError(OVERFLOW)
    return Part(columns, rows._replace(omitted=first.rows.omitted + second.rows.omitted))


def _matched(part: Part, wanted: Columns, targets: int) -> Part:
    """With its features and targets in that order."""
    own = part.columns
    names = wanted.names_beside(own), own.names_beside(wanted)
    features = _order_of(*names, "columns", wanted.is_float32, own.is_float32)
    part = of_features(part, features)
    given = part.rows.target_shift
    order = _order_of(wanted.target_names, own.target_names, "targets", range(targets), given)
    target_names = own.target_names and tuple(own.target_names[j] for j in order)
    columns = part.columns._replace(target_names=target_names)
    return Part(columns, part.rows.of_targets(np.array(order, int)))


def _order_of(wanted: Names | None, own: Names | None, kind: str, *both: Sized) -> list[int]:
    """``both`` have an entry for each of the wanted, and of the own ones."""
    if wanted and own:
        return positions_by_name(wanted, own, f"the parts have different {kind}")
    first, second = map(len, both)
    if first != second:
        raise ValueError(f"the parts have different {kind}: one has {first}, the other {second}")
    return list(range(first))


def _placed(part: Part, columns: Columns, levels: dict[int, Array]) -> Compressed:
    """Its rows among more levels, given where each factor's own have gone."""
    groups = columns.largest_factor
    if groups is None:
        return part.rows
    rows = _rearranged(part, range(len(columns.is_float32)), groups)
    moved = [own[levels[j]] if j in levels else own for j, own in columns.places(groups).items()]
    shape = len(columns.factors[groups].fitted), columns.width
    return rows.placed(levels[groups], _joined(moved), shape)


def of_features(part: Part, positions: Sequence[int]) -> Part:
    """Some of them, in that order."""
    if list(positions) == list(range(len(part.columns.is_float32))):
        return part
    columns = part.columns.of_features(positions)
    if not part.n_obs:
        return Part(columns, part.rows)
    groups = None if columns.largest_factor is None else positions[columns.largest_factor]
    return Part(columns, _rearranged(part, positions, groups))


def of_target(part: Part, target: int) -> Part:
    columns = part.columns._replace(target_names=None, is_single_target=True)
    return Part(columns, part.rows.of_targets(slice(target, target + 1)))


def residual_norms(part: Part, layout: Layout, coef: Array, intercept: Array) -> Array:
    """Of a fit that has the part's features, and all its levels."""
    columns = part.columns
    rows = part.rows
    if not part.n_obs:
        return np.zeros(len(intercept))
    slopes = coef
    effects = np.zeros((len(rows.weights), len(intercept)))
    if layout:
        slopes = np.empty((columns.width, len(intercept)))
        places = columns.places(columns.largest_factor)
        by_feature = np.split(coef, np.cumsum(column_widths(layout)))
        for j, (variable, own) in enumerate(zip(layout, by_feature, strict=False)):
            own = own if variable.levels is None else _of_levels(columns, j, variable, own)
            (slopes if j in places else effects)[places.get(j, slice(None))] = own
    at_shifts = intercept + (rows.shift @ slopes - rows.target_shift)
    return rows.residual_norms_at(slopes, effects, at_shifts)


def _of_levels(columns: Columns, position: int, fitted: Variable, coef: Array) -> Array:
    """A coefficient for each level that the rows have."""
    known = fitted.levels or ()
    subject = columns.subject_of(position)
    labels, places = union(subject, known, columns.factors[position].fitted)
    if len(labels) > len(known):
        raise unseen_levels(subject, labels[len(known) :])
    return np.pad(coef, [(int(fitted.has_reference), 0), (0, 0)])[places]


def _rearranged(part: Part, positions: Sequence[int], groups: int | None) -> Compressed:
    """The rows of those features, with that one as their groups."""
    columns = part.columns
    rows = part.rows
    before = columns.largest_factor
    places = columns.places(before)
    if before is not None and before != groups:
        places[before] = len(rows.order) + np.arange(len(rows.weights))
        rows = (rows.with_dummies() if before in positions else rows).ungrouped()
    numbers = [j for j in positions if j not in columns.factors]
    others = [j for j in positions if j in columns.factors and j != groups]
    kept = _joined([places[j] for j in numbers + others])
    if groups is None or groups == before:
        return rows.in_columns(kept)
    return rows.grouped_by(places[groups], kept, len(numbers))


def _joined(places: Sequence[Array]) -> Array:
    return np.concatenate([np.arange(0), *places])
