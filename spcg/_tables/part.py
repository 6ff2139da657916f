"""Some rows as their triangle, with the names and levels of its columns. Two parts merge.

Threads, streams, Dask, `partial_fit` and `spcg.Triangle` all use this one value.
"""

import functools
from collections.abc import Sequence, Sized
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from .._levels.grouped import Grouped
from .._solver import (
    OVERFLOW,
    QR,
    Compressed,
    Options,
    compress_chunk,
    fault_or_overflow,
    find_fault,
)
from .._types import Array
from .factors import compress_grouped
from .labels import Names, union
from .match import unseen_levels
from .roles import positions_by_name
from .rows import NamedRows, TableRows
from .schema import Levels, Schema


class Part(NamedTuple):
    schema: Schema
    rows: Compressed

    @property
    def n_obs(self) -> int:
        return self.rows.rows

    @property
    def entries(self) -> int:
        """What merging costs, by which a stream sizes its chunks."""
        return self.rows.within.triangle.size + self.rows.means.size + 4 * np.size(self.rows.weight)

    def to_fit(self, keeps_groups: bool = False) -> Compressed:
        """Its rows, in the columns that the schema gives coefficients.

        Groups would only slow the fit of fewer rows than columns, and so become dummies.
        """
        schema = self.schema
        groups = schema.largest_factor
        if groups is None:
            return replace(self.rows, is_float32=schema.is_float32)
        columns, features = schema.fitted_columns()
        rows = replace(
            Grouped.of(self.rows).in_columns(columns),
            is_float32=schema.is_float32[features],
            has_reference=schema.factors[groups].has_reference,
            levels_at=int(np.count_nonzero(features < groups)),
        )
        if keeps_groups or not rows.is_short:
            return rows
        dummies = len(columns) + np.arange(rows.has_reference, len(rows.weight))
        in_order = np.insert(np.arange(len(columns)), rows.levels_at, dummies)
        plain = replace(rows, is_float32=False).with_dummies().ungrouped().in_columns(in_order)
        return replace(plain, is_float32=np.repeat(schema.is_float32, schema.widths))

    def with_rows(self) -> Self:
        """Raises if it has none."""
        if not self.n_obs:
            raise self.schema.no_rows_error()
        return self


def part_of(rows: NamedRows, aim: Options | None = None) -> Part:
    """It may have no rows. ``aim`` is for a triangle that serves one fit of rows in one piece."""
    return rows.map_chunks(functools.partial(_of_chunk, aim=aim), merged)


def _of_chunk(rows: TableRows, aim: Options | None) -> Part:
    schema, view = rows.with_own_levels()
    schema.check_width()
    found: Compressed | None
    if not (rows.n and all(own.fitted for own in schema.factors.values())):
        found = _without_rows(rows, schema)
    elif schema.factors:
        found = compress_grouped(rows.grouped(schema, view.columns), aim)
    else:
        found = compress_chunk(rows, aim)
    if found is None:
        raise fault_or_overflow(rows)
    missing = None if found.rows else np.append(rows.count_missing(), rows.n)
    return Part(schema._replace(missing=missing), found)


def _without_rows(rows: TableRows, schema: Schema) -> Compressed:
    """Of no rows, or of a factor that has no level with weight. The kernels take neither."""
    empty = Compressed.of_qr(QR.empty(0, rows.k), has_ones=False)
    if not rows.n:
        return empty
    if not rows.d:
        factors = {j: own._replace(fitted=(None,)) for j, own in schema.factors.items()}
        rows = rows.arranged(schema._replace(factors=factors))
    if fault := find_fault(rows):
        raise fault
    given = rows.w.numbers(slice(0, rows.n)) if rows.w else np.ones(rows.n)
    return replace(empty, omitted=int(np.count_nonzero(given)))


def merged(first: Part, second: Part) -> Part:
    """Columns are matched by name if they have names, and levels by label."""
    second = matched(second, first)
    schema, *levels = first.schema.merged(second.schema)
    pairs = zip((first, second), levels, strict=True)
    parts = [_placed(part, schema, own) for part, own in pairs if part.n_obs]
    rows = functools.reduce(Compressed.merged, parts) if parts else first.rows
    if not rows.is_finite:
        raise ValueError(OVERFLOW)
    return Part(schema, replace(rows, omitted=first.rows.omitted + second.rows.omitted))


def matched(part: Part, model: Part) -> Part:
    """With its features and targets in the order of the model's."""
    wanted = model.schema
    own = part.schema
    names = wanted.names_beside(own), own.names_beside(wanted)
    features = _order_of(*names, "columns", wanted.is_float32, own.is_float32)
    part = of_features(part, features)
    targets = model.rows.target_shift, part.rows.target_shift
    order = _order_of(wanted.target_names, own.target_names, "targets", *targets)
    target_names = own.target_names and tuple(own.target_names[j] for j in order)
    schema = part.schema._replace(target_names=target_names)
    return Part(schema, part.rows.of_targets(np.array(order, int)))


def _order_of(wanted: Names | None, own: Names | None, kind: str, *both: Sized) -> list[int]:
    """``both`` have an entry for each of the wanted, and of the own ones."""
    if wanted and own:
        return positions_by_name(wanted, own, f"the parts have different {kind}")
    first, second = map(len, both)
    if first != second:
        raise ValueError(f"the parts have different {kind}: one has {first}, the other {second}")
    return list(range(first))


def _placed(part: Part, schema: Schema, levels: dict[int, Array]) -> Compressed:
    """Its rows among more levels, given where each factor's own have gone."""
    groups = schema.largest_factor
    if groups is None:
        return part.rows
    rows = Grouped.of(_rearranged(part, range(schema.features), groups))
    moved = [own[levels[j]] if j in levels else own for j, own in schema.places(groups).items()]
    shape = len(schema.factors[groups].fitted), schema.width
    return rows.placed(levels[groups], _joined(moved), shape)


def of_features(part: Part, positions: Sequence[int]) -> Part:
    """Some of them, in that order."""
    if list(positions) == list(range(part.schema.features)):
        return part
    schema = part.schema.of_features(positions)
    if not part.n_obs:
        return Part(schema, part.rows)
    groups = None if schema.largest_factor is None else positions[schema.largest_factor]
    return Part(schema, _rearranged(part, positions, groups))


def by_target(part: Part) -> list[Part]:
    schema = part.schema._replace(target_names=None, is_single_target=True)
    targets = range(len(part.rows.target_shift))
    return [Part(schema, part.rows.of_targets(slice(j, j + 1))) for j in targets]


def followed_by(before: Part, batch: Part) -> Part:
    """Columns go by position, and the batch says what they are called and how y is shaped."""
    schema = batch.schema._replace(is_float32=before.schema.is_float32, missing=None)
    return merged(Part(schema, before.rows), batch)


def residual_norms(part: Part, fit: Schema, coef: Array, intercept: Array) -> Array:
    """Of a fit that has the part's features, and all its levels."""
    schema = part.schema
    rows = part.rows
    if not part.n_obs:
        return np.zeros(len(intercept))
    slopes = coef
    effects: Array | float = 0.0
    if fit.factors:
        slopes = np.empty((schema.width, len(intercept)))
        places = schema.places(schema.largest_factor)
        for j, own in enumerate(np.split(coef, np.cumsum(fit.widths)[:-1])):
            own = _of_levels(schema, j, fit.factors[j], own) if j in fit.factors else own
            if j in places:
                slopes[places[j]] = own
            else:
                effects = own
    at_shifts = intercept + (rows.shift @ slopes - rows.target_shift)
    return rows.residual_norms_at(slopes, effects + at_shifts)


def _of_levels(schema: Schema, position: int, fit: Levels, coef: Array) -> Array:
    """A coefficient for each level that the rows have."""
    subject = schema.subject_of(position)
    labels, places = union(subject, fit.fitted, schema.factors[position].fitted)
    if len(labels) > len(fit.fitted):
        raise unseen_levels(subject, labels[len(fit.fitted) :])
    return np.pad(coef, [(int(fit.has_reference), 0), (0, 0)])[places]


def _rearranged(part: Part, positions: Sequence[int], groups: int | None) -> Compressed:
    """The rows of those features, with that one as their groups."""
    schema = part.schema
    rows = part.rows
    before = schema.largest_factor
    places = schema.places(before)
    if before is not None and before != groups:
        grouped = Grouped.of(rows)
        places[before] = len(rows.order) + np.arange(len(grouped.weight))
        rows = (grouped.with_dummies() if before in positions else grouped).ungrouped()
    numbers = [j for j in positions if j not in schema.factors]
    others = [j for j in positions if j in schema.factors and j != groups]
    kept = _joined([places[j] for j in numbers + others])
    if groups is None or groups == before:
        return rows.in_columns(kept)
    return Grouped.by_dummies(rows, places[groups], kept, len(numbers))


def _joined(places: Sequence[Array]) -> Array:
    return np.concatenate([np.arange(0), *places])
