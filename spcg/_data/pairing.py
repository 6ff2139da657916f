"""Keeps the rows of lazy X, y and weights paired, or refuses them.

After a merge, ``set_index`` or a shuffle, Dask gives a partition's rows in another order each
time it is computed. Columns of one frame are therefore joined and computed as one. Anything else
is paired by its index, or by position if no shuffle comes between.
"""

import re
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np

from . import convert, frames
from .graph import Chunks, Graph, has_length, is_lazy_frame

# Rechunking and shuffles by tasks keep their order.
_UNORDERED = re.compile(r"diskshuffle|shuffle-partition|p2pshuffle|shuffle-transfer|hash-?join")


def shuffles_in(graph: Any) -> set[str]:
    names = {str(key[0] if isinstance(key, tuple) else key) for key in graph}
    return set(filter(_UNORDERED.search, names))


def is_persisted(value: Any) -> bool:
    """Then its history, which may have a shuffle, is lost."""
    return is_lazy_frame(value) and any(type(e).__name__ == "FromGraph" for e in value.expr.walk())


def can_join(X: Any, other: Any) -> bool:
    if not (is_lazy_frame(X) and is_lazy_frame(other)):
        return False
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return bool(are_co_aligned(X.expr, other.expr))


def join(frame: Any, other: Any) -> tuple[Any, slice]:
    """The frame with the other's columns at its end, and their positions."""
    columns = [other] if other.ndim == 1 else [other[name] for name in other.columns]
    first = len(frame.columns)
    added = {f"__spcg_{first + i}": column for i, column in enumerate(columns)}
    return frame.assign(**added), slice(first, first + len(columns))


class Partner(NamedTuple):
    """y or the weights, in the chunks of X."""

    keys: list[Any]
    strict: bool | None  # for `check_labels`; None if the rows are paired by position
    needs_x: bool  # whether computing it computes X


def pair(name: str, partner: Any, X: Any, chunks: Chunks, graph: Graph, labels: bool) -> Partner:
    has_index = is_lazy_frame(partner) or frames.is_a(partner, "pandas", "Series", "DataFrame")
    own = graph.adopt(partner) if convert.is_dask(partner) else Chunks([], [], {})
    in_graph = bool(own.keys) and (own.heights == chunks.heights or not has_index)
    shuffles, own_shuffles, strict = shuffles_in(chunks.tasks), shuffles_in(own.tasks), None
    if has_index and is_lazy_frame(X) and labels:
        strict = bool(shuffles or own_shuffles or is_persisted(X) or is_persisted(partner))
    elif shuffles != own_shuffles or (shuffles and not in_graph):
        raise unpaired(name)

    if in_graph:
        _check_length(name, sum(own.heights), chunks)
        keys = own.keys if has_index else _rechunked(partner, own, chunks, graph)
        first = chunks.keys[0] if is_lazy_frame(X) else chunks.keys[0][0]
        return Partner(keys, strict, strict is not None or first in own.tasks)
    partner = partner.compute() if own.keys else partner
    matrix = convert.as_matrix(name, partner, omit=True)
    _check_length(name, matrix.shape[0], chunks)
    spans = [slice(*edges) for edges in pairwise(np.cumsum([0, *chunks.heights]).tolist())]
    if strict is not None:
        return Partner(graph.send(partner.iloc[span] for span in spans), strict, True)
    parts = (matrix.numbers(span) if span.stop > span.start else None for span in spans)
    return Partner(graph.send(parts), None, False)


def _check_length(name: str, length: int, chunks: Chunks) -> None:
    if length != sum(chunks.heights):
        raise ValueError(f"{name} has {length} rows, but X has {sum(chunks.heights)}")


def _rechunked(array: Any, own: Chunks, chunks: Chunks, graph: Graph) -> list[Any]:
    if not has_length(array):
        known = (tuple(own.heights), *array.chunks[1:])
        array = dask.array.Array(array.dask, array.name, known, meta=array)
    keys = graph.adopt(array.rechunk((tuple(chunks.heights), *array.shape[1:]))).keys
    return [key[0] for key in keys]


def unpaired(name: str) -> ValueError:
    return ValueError(
        f"the rows of {name} cannot be paired with those of X: a merge, set_index or shuffle "
        "gives them in another order each time, and no unique index shows which is which. Pass "
        "X, y and weights as columns of one Dask DataFrame, and if you persist, persist that frame"
    )


def check_labels(name: str, index: Any, index_of_x: Any, start: int, strict: bool) -> None:
    """``strict`` also wants the index to tell the rows apart."""
    restarts = start and np.array_equal(index_of_x, np.arange(len(index_of_x)))
    if strict and (restarts or not index_of_x.is_unique):
        raise unpaired(name)
    convert.check_same_index(name, index, index_of_x)


def compute_together(X: Any, y: Any, weights: Any) -> tuple[Any, ...]:
    """Lazy y and weights, for an X in memory."""
    computed = dask.compute(y, weights, traverse=False)
    for name, lazy, value in zip(("y", "weights"), (y, weights), computed, strict=True):
        if convert.is_dask(lazy) and shuffles_in(_optimised_graph(lazy)):
            index = convert.index_of(value)
            if index is None or convert.index_of(X) is None or not index.is_unique:
                raise unpaired(name)
    return computed


def _optimised_graph(lazy: Any) -> Any:
    return (lazy.optimize() if is_lazy_frame(lazy) else lazy).__dask_graph__()
