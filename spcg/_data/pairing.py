"""Keeps the rows of lazy X, y and weights paired, or refuses them.

After a merge, ``set_index`` or a shuffle, Dask gives a partition's rows in another order each
time it is computed. Columns of one frame are therefore joined and computed as one. Anything else
is paired by its index, or by position if no shuffle comes between.
"""

import re
from typing import Any

import dask
import numpy as np

from . import convert

# Rechunking and shuffles by tasks keep their order.
_UNORDERED = re.compile(r"diskshuffle|shuffle-partition|p2pshuffle|shuffle-transfer|hash-?join")


def is_lazy_frame(value: Any) -> bool:
    return hasattr(value, "to_dask_array")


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
