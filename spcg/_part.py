"""`Triangle`. Users pickle it, so this module and the keys of its state keep their names."""

import functools
from collections.abc import Sequence, Sized
from typing import Any

import numpy as np

from ._inputs.columns import Columns
from ._inputs.roles import positions_by_name
from ._qr.compress import compress
from ._qr.compressed import Compressed
from ._qr.factored import Factored
from ._qr.sweeps import Aim
from ._rows.faults import OVERFLOW, fault_or_overflow, find_fault
from ._rows.layout import Names
from ._rows.local import LocalRows
from ._rows.rows import Rows
from ._types import Array


class Triangle:
    """All that least squares needs of some rows, with the accuracy of QR."""

    def __init__(self, columns: Columns, rows: Compressed) -> None:
        self._columns = columns
        self._rows = rows

    @property
    def n_obs(self) -> int:
        """The rows with positive weight and no missing value."""
        return self._rows.rows

    @property
    def n_omitted(self) -> int:
        """The rows that ``nan_policy="omit"`` left out."""
        return self._rows.omitted

    @property
    def _entries(self) -> int:
        """What merging costs, by which a stream sizes its chunks."""
        return self._rows.within.triangle.size + self._rows.means.size + 4 * len(self._rows.weights)

    def __getstate__(self) -> dict[str, Any]:
        return {"columns": self._columns.to_plain(), "rows": self._rows.to_plain()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._columns = Columns.from_plain(state["columns"])
        self._rows = Compressed.from_plain(state["rows"])


def triangle_of(rows: Rows, aim: Aim | None = None, *, absorbs: bool = False) -> Triangle:
    """It may have no rows. ``aim`` is for a triangle that serves one fit of rows in one piece."""
    return rows.map_chunks(functools.partial(_of_chunk, aim=aim, absorbs=absorbs), merged)


def _of_chunk(rows: LocalRows, aim: Aim | None, absorbs: bool) -> Triangle:
    columns, factors = Columns.of(rows)
    columns.check_width()
    if all(factor.levels for factor in factors):
        found = compress(columns.grouped(rows, factors), aim, absorbs=absorbs)
        if found is None:
            raise fault_or_overflow(rows)
    else:
        found = _without_rows(rows)
    return Triangle(columns if found.rows else columns.with_missing_of(rows), found)


def _without_rows(rows: LocalRows) -> Compressed:
    """Of a table in which some factor has no level with weight, which the kernels cannot take."""
    if not rows.d:
        rows = rows.arranged(
            tuple(variable._replace(levels=(None,)) for variable in rows.layout or ())
        )
    if fault := find_fault(rows):
        raise fault
    given = rows.w.numbers(slice(0, rows.n)) if rows.w else np.ones(rows.n)
    empty = Compressed.of_factored(Factored.empty(0, rows.k), has_ones=False)
    return empty._replace(omitted=int(np.count_nonzero(given)))


def merged(first: Triangle, second: Triangle) -> Triangle:
    """Columns are matched by name if they have names, and levels by label."""
    second = _matched(second, first._columns, len(first._rows.target_shift))
    mine = first._columns if first.n_obs else first._columns.typed_like(second._columns)
    theirs = second._columns if second.n_obs else second._columns.typed_like(mine)
    if differing := mine.factors.keys() ^ theirs.factors.keys():
        subject = mine.subject_of(min(differing))
        raise TypeError(f"{subject} is a factor in one part, and numbers in the other")
    levels = {
        j: own.merged(theirs.factors[j], mine.subject_of(j)) for j, own in mine.factors.items()
    }
    has_no_rows = mine.missing is not None and theirs.missing is not None
    columns = mine._replace(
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
    rows = functools.reduce(Compressed.merged, parts) if parts else first._rows
    if not rows.is_finite:
        raise ValueError(OVERFLOW)
    return Triangle(columns, rows._replace(omitted=first.n_omitted + second.n_omitted))


def _matched(triangle: Triangle, wanted: Columns, targets: int) -> Triangle:
    """With its features and targets in that order."""
    own = triangle._columns
    features = _order_of(wanted.names, own.names, "columns", wanted.is_float32, own.is_float32)
    triangle = of_features(triangle, features)
    given = triangle._rows.target_shift
    order = _order_of(wanted.target_names, own.target_names, "targets", range(targets), given)
    return Triangle(triangle._columns, triangle._rows.of_targets(np.array(order, int)))


def _order_of(wanted: Names | None, own: Names | None, kind: str, *both: Sized) -> list[int]:
    """``both`` have an entry for each of the wanted, and of the own ones."""
    if wanted and own:
        return positions_by_name(wanted, own, f"the parts have different {kind}")
    first, second = map(len, both)
    if first != second:
        raise ValueError(f"the parts have different {kind}: one has {first}, the other {second}")
    return list(range(first))


def _placed(triangle: Triangle, columns: Columns, levels: dict[int, Array]) -> Compressed:
    """Its rows among more levels, given where each factor's own have gone."""
    groups = columns.largest_factor
    if groups is None:
        return triangle._rows
    rows = _rearranged(triangle, range(len(columns.is_float32)), groups)
    moved = [own[levels[j]] if j in levels else own for j, own in columns.places(groups).items()]
    shape = len(columns.factors[groups].fitted), columns.width
    return rows.placed(levels[groups], _joined(moved), shape)


def of_features(triangle: Triangle, positions: Sequence[int]) -> Triangle:
    """Some of them, in that order."""
    if list(positions) == list(range(len(triangle._columns.is_float32))):
        return triangle
    columns = triangle._columns.of_features(positions)
    if not triangle.n_obs:
        return Triangle(columns, triangle._rows)
    groups = None if columns.largest_factor is None else positions[columns.largest_factor]
    return Triangle(columns, _rearranged(triangle, positions, groups))


def of_target(triangle: Triangle, target: int) -> Triangle:
    columns = triangle._columns._replace(target_names=None, is_single_target=True)
    return Triangle(columns, triangle._rows.of_targets(slice(target, target + 1)))


def _rearranged(triangle: Triangle, positions: Sequence[int], groups: int | None) -> Compressed:
    """The rows of those features, with that one as their groups."""
    columns = triangle._columns
    rows = triangle._rows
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
