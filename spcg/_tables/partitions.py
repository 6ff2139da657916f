"""Turns a lazy X and its partners into `DaskRows`, with all of them cut like X."""

import bisect
import functools
import sys
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from .._data import Data, check_length
from .._solver import Workers, readable
from .._types import Array
from . import pairing
from .dask import Declared, LazySource, Partitions
from .dask_past import Past
from .distributed import DaskRows, Graph, LazyChunk
from .pairing import LabelCheck
from .reader import Reader
from .rows import NamedRows, TableRows
from .source import Reading, Source
from .table import Column, Table


class _Recipe(NamedTuple):
    """How a worker makes rows of a chunk's values."""

    declared: dict[str, Declared]  # for X, and each argument that is no column of it
    reader: Reader
    checks: dict[str, LabelCheck]

    def rows(
        self, start: int, height: int, spans: Mapping[str, list[slice]], values: Mapping[str, Any]
    ) -> TableRows:
        sources = {}
        for name, pieces in values.items():
            sources[name] = self.declared[name].source(_joined(name, pieces, spans[name]))
            if sources[name].shape[0] != height:
                raise ValueError(
                    f"a chunk of {name} has {sources[name].shape[0]} rows, where {height} were "
                    "declared or counted. If its rows change each time, persist it"
                )
        for name, check in self.checks.items():
            check.run(name, sources[name].index, sources["X"].index, start)
        return self.reader.rows(sources | self.reader.split(sources["X"], start), Workers(1), start)


class _Piece(NamedTuple):
    """Some rows of a chunk."""

    keys: Any
    span: slice


def dask_rows(
    x: LazySource,
    apart: Mapping[str, Source],
    reader: Reader,
    data: Data,
    workers: Workers,
) -> NamedRows:
    """``apart`` has the partners that are no columns of X."""
    sources = {"X": x, **apart}
    lazy = {name: source for name, source in sources.items() if isinstance(source, LazySource)}
    graph = Graph()
    partitions = {}
    pasts = dict.fromkeys(sources, Past())
    for name, (own, past) in pairing.computed_together(lazy).items():
        graph.add(own.tasks, lazy[name].collection)
        partitions[name] = own
        pasts[name] = past
    may_count = x.is_table and (len(partitions["X"].keys) > 1 or x.collection.known_divisions)
    checks = _checks(sources, pasts, may_count, not data.as_arrays)

    recipe = _Recipe({name: _declared(source) for name, source in sources.items()}, reader, checks)
    samples = reader.split(x.sample, 0) | dict(apart)
    sample = samples["X"].matrix(reader.reading(samples["X"]))
    for name in lazy.keys() & {"y", "weights"}:
        lazy[name].matrix(Reading())  # refuses what is not numbers
    heights = _heights(graph, lazy, partitions)
    edges = [0, *accumulate(heights["X"])]
    if not edges[-1]:
        if data.needs_rows:
            raise ValueError(f"X is empty: its shape is {(0, x.width)}")
        return reader.rows(samples, workers)

    spans = [slice(*pair) for pair in pairwise(edges) if pair[0] < pair[1]]
    pieces = {}
    for name, source in sources.items():
        length = sum(heights[name]) if name in lazy else source.shape[0]
        check_length(name, length, edges[-1])
        if name in lazy:
            pieces[name] = _cut(partitions[name].keys, heights[name], spans)
        else:
            pieces[name] = _sent(graph, source, spans, data.omit, name in checks)
    chunks = [
        _chunk(recipe, span, {name: own[i] for name, own in pieces.items()})
        for i, span in enumerate(spans)
    ]

    no_rows = TableRows(sample, None, None, workers, reader.schema)
    rows = DaskRows(graph, chunks, no_rows, samples["y"].width)
    rows.counter.add(0 if x.heights else rows.n)
    return rows


def _declared(source: Source) -> Declared:
    if isinstance(source, LazySource):
        return source.declared
    return Declared(source.argument, source.width, None)


def _checks(
    sources: Mapping[str, Source], pasts: Mapping[str, Past], may_count: bool, by_label: bool
) -> dict[str, LabelCheck]:
    """For the partners that are paired by index. The others are paired by position, or refused."""
    checks = {}
    for name, source in list(sources.items())[1:]:
        has_index = source.is_table and (source.is_lazy or source.index is not None)
        if by_label and has_index and sources["X"].is_table:
            checks[name] = pairing.label_check(pasts[name], pasts["X"], may_count)
        else:
            pairing.check_same_order(name, pasts[name], pasts["X"])
    return checks


def _heights(
    graph: Graph, lazy: Mapping[str, LazySource], partitions: Mapping[str, Partitions]
) -> dict[str, list[int]]:
    """Of each argument's chunks."""
    unknown = [name for name, source in lazy.items() if source.heights is None]
    tasks = [(_height, keys[0]) for name in unknown for keys in partitions[name].keys]
    results = iter(graph.compute_each(tasks) if tasks else ())
    heights = {name: source.heights or [] for name, source in lazy.items()}
    return heights | {name: [next(results) for _ in partitions[name].keys] for name in unknown}


def _height(chunk: Any) -> int:
    return chunk.shape[0]


def _cut(keys: Sequence[Any], heights: list[int], spans: list[slice]) -> list[list[_Piece]]:
    """For each span of the rows, the parts of chunks that make it up."""
    edges = [0, *accumulate(heights)]
    cuts = []
    for span in spans:
        pieces = []
        for i in range(bisect.bisect(edges, span.start) - 1, bisect.bisect_left(edges, span.stop)):
            # An open end shows it if the chunk has more rows than it should.
            stop = span.stop - edges[i] if span.stop < edges[i + 1] else None
            if heights[i]:
                pieces.append(_Piece(keys[i], slice(max(span.start - edges[i], 0), stop)))
        cuts.append(pieces)
    return cuts


def _sent(
    graph: Graph, source: Source, spans: list[slice], omit: bool, keeps_index: bool
) -> list[list[_Piece]]:
    """Sends an argument that is in memory to the workers."""
    if source.argument == "clusters":
        parts = _numbered(source, spans)
    else:
        matrix = source.matrix(Reading(omit=omit))
        parts = [matrix.numbers(span) for span in spans]
    if keeps_index:
        frame = sys.modules["pandas"].DataFrame
        parts = [frame(part, source.index[span]) for part, span in zip(parts, spans, strict=True)]
    return [[_Piece([key], slice(None))] for key in graph.send(parts)]


def _numbered(labels: Source, spans: list[slice]) -> list[Array]:
    """For each of its columns, a number for each row's label, or NaN."""

    def numbers(column: Column, span: slice) -> Array:
        table = Table([column._replace(levels=column.levels or (None,))], labels.shape[0])
        codes = table.codes(span)
        return np.where(codes < len(column.levels or ()), codes, np.nan)

    columns = labels.factors()
    return [np.column_stack([numbers(column, span) for column in columns]) for span in spans]


def _chunk(recipe: _Recipe, span: slice, pieces: Mapping[str, list[_Piece]]) -> LazyChunk:
    height = span.stop - span.start
    keys = {name: [piece.keys for piece in own] for name, own in pieces.items()}
    spans = {name: [piece.span for piece in own] for name, own in pieces.items()}
    return LazyChunk(height, keys, functools.partial(recipe.rows, span.start, height, spans))


def _joined(name: str, pieces: list[list[Any]], spans: list[slice]) -> Any:
    """Each piece is a list of groups of columns."""
    first = pieces[0][0]
    if hasattr(first, "iloc"):
        parts = [part.iloc[span] for (part,), span in zip(pieces, spans, strict=True)]
        return parts[0] if len(parts) == 1 else sys.modules["pandas"].concat(parts)
    if hasattr(first, "nnz"):
        raise TypeError(f"{name} is a Dask array of sparse chunks; only dense ones are supported")
    wide = [groups[0] if len(groups) == 1 else np.ma.hstack(groups) for groups in pieces]
    parts = [part[span] for part, span in zip(wide, spans, strict=True)]
    whole = parts[0] if len(parts) == 1 else np.ma.concatenate(parts)
    is_missing = np.ma.is_masked(whole) and whole.dtype.kind in "biuf" and name != "clusters"
    return readable(whole) if is_missing else whole  # so that a fault gives the row's own number
