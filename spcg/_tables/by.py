"""The rows of `solve_by` and `rolling`, and the groups that their labels make."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data import Data
from .._solver import Dense, Grouping, Run, Workers
from .._types import MIB, Array
from .choice import adapt, adapt_partner
from .labels import Labels, taken, union
from .levels import Factor, in_sorted_order
from .load import table_rows
from .match import unseen_levels
from .roles import positions_among
from .rows import TableRows
from .source import Source
from .table import Chunk, Column, Table

_INSTEAD = "give each part of the rows to spcg.compress, and solve or add up their triangles"


class Groups(NamedTuple):
    """Those that have a row, in the order of their labels. There may be several ways of labels."""

    names: tuple[Hashable, ...]  # of the ways
    levels: tuple[Labels, ...]  # of each way
    keys: Array  # a row for each way, with the number of each group's label

    def labels(self) -> list[Array]:
        """For each way, those of the groups."""
        return [_as_array(levels)[own] for levels, own in zip(self.levels, self.keys, strict=True)]


def _as_array(labels: Labels) -> Array:
    """NumPy would cut text, round long integers, and unpack tuples."""
    if set(map(type, labels)) in ({int}, {float}, {bool}):
        numbers = np.array(labels)
        if isinstance(numbers.item(0), type(labels[0])):
            return numbers
    return np.fromiter(labels, object, len(labels))


def rows_in_memory(data: Data, run: Run, function: str) -> TableRows:
    """Refuses all but numbers."""
    x = adapt("X", data.X)
    if x.is_stream or x.is_lazy or x.is_sparse:
        kind = "a stream" if x.is_stream else "a Dask collection" if x.is_lazy else "sparse"
        raise TypeError(
            f"X is {kind}, but {function} takes dense numbers in memory. Load it, or {_INSTEAD}"
        )
    takes_none = f"{function} takes no factors. Leave it out of features, or {_INSTEAD}"
    rows = table_rows(data._replace(advice_on_text=takes_none), run)
    assert isinstance(rows, TableRows)
    if rows.has_factors:
        name = next(column.name for column in rows.columns if column.levels is not None)
        raise TypeError(f"X column {name!r} is categorical, but {takes_none}")
    if isinstance(rows.x, Dense) and not rows.x.in_place and (views := rows.x.column_views()):
        return rows.with_x(Table([Column(None, [Chunk(rows.n, own)]) for own in views], rows.n))
    return rows


def groups_of(rows: TableRows) -> tuple[Groups, Array, Grouping]:
    """Also returns each row's group. Those without a label are in one more, which may be empty."""
    ways = [_in_order(way.columns[0]) for way in rows.clusters]
    levels = tuple(way.levels or () for way in ways)
    keys = np.arange(len(levels[0]))[None]
    of_row = _codes(ways[0], rows.n, rows.workers)
    for way in ways[1:]:
        codes = _codes(way, rows.n, rows.workers)
        keys, of_row = _crossed(keys, of_row, codes, len(way.levels or ()))
    grouping = Grouping.of(of_row, keys.shape[1] + 1)
    is_kept = np.append(np.diff(grouping.edges[:-1]) > 0, True)
    if not is_kept.all():
        of_row = (np.cumsum(is_kept, dtype=np.int32) - 1)[of_row]
        grouping = grouping._replace(edges=grouping.edges[np.append(True, is_kept)])
    return Groups(tuple(way.name for way in ways), levels, keys[:, is_kept[:-1]]), of_row, grouping


def _in_order(way: Column) -> Column:
    if way.order != "unsorted":
        return way
    chunks, levels = in_sorted_order(Factor(way.chunks, way.levels or ()))
    return way._replace(chunks=chunks, levels=levels)


def _codes(way: Column, rows: int, workers: Workers) -> Array:
    """A missing label has the number after the last."""
    table = Table([way._replace(levels=way.levels or (None,))], rows)
    codes = np.empty(rows, np.int32)

    def fill(span: slice) -> None:
        np.minimum(table.codes(span), len(way.levels or ()), out=codes[span])

    workers.run(fill, workers.split(rows, 16, 2 * MIB))
    return codes


def _crossed(keys: Array, groups: Array, codes: Array, levels: int) -> tuple[Array, Array]:
    """The groups split by one more way: their keys, and each row's."""
    spare = keys.shape[1] * levels
    cells = np.where(codes < levels, np.minimum(groups * np.int64(levels) + codes, spare), spare)
    distinct = np.arange(spare)
    if spare > len(groups):
        distinct, cells = np.unique(cells, return_inverse=True)
        distinct = distinct[distinct < spare]
    return np.vstack([keys[:, distinct // levels], distinct % levels]), cells.astype(np.int32)


def match_groups(groups: Groups, x: Source, by: Any, omit: bool) -> Array:
    """The group of each row of a new X. With ``omit``, a row without a label gets -1."""
    if by is None:
        positions = positions_among(x.names or (), "the fit's by", list(groups.names))
        source = x.select("by", positions)
    else:
        source = adapt_partner("by", by, x)
    if (source.shape[:1], source.width) != (x.shape[:1], len(groups.names)):
        wanted = f"{len(groups.names)} label for each of the {x.shape[0]} rows of X"
        raise ValueError(f"by must have {wanted}; its shape is {source.shape}")
    ways = source.factors()
    codes = np.array([_codes(way, x.shape[0], Workers(1)) for way in ways])
    is_missing = (codes == [[len(way.levels or ())] for way in ways]).any(axis=0)
    if is_missing.any() and not omit:
        raise ValueError(f"by has a missing value at row {is_missing.argmax()}")

    pairs = zip(groups.levels, ways, strict=True)
    labels, places = zip(*(union("by", own, way.levels or ()) for own, way in pairs), strict=True)
    keys = np.array([own[at[~is_missing]] for own, at in zip(places, codes, strict=True)])
    found = np.full(x.shape[0], -1)
    found[~is_missing] = _find(groups.keys, keys, labels)
    return found


def _find(known: Array, keys: Array, labels: Sequence[Labels]) -> Array:
    """Where each column of ``keys`` is among the ``known`` ones."""
    both = np.hstack([known, keys])
    cells = both[0]
    for own, way in zip(both[1:], labels[1:], strict=True):
        cells = np.unique(cells * len(way) + own, return_inverse=True)[1]
    number = np.full(cells.max(initial=0) + 1, -1)
    number[cells[: known.shape[1]]] = np.arange(known.shape[1])
    found = number[cells[known.shape[1] :]]
    if (found < 0).any():
        unseen = zip(*map(taken, labels, np.unique(keys[:, found < 0], axis=1)), strict=True)
        raise unseen_levels("by", tuple(own if own[1:] else own[0] for own in unseen))
    return found
