"""``X @ coef + intercept`` for every storage, block by block."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._runtime.machine import default_workers
from .._runtime.threads import Workers
from .._types import Array
from . import convert, frames
from .block import Block
from .faults import find_fault
from .inputs import used_columns
from .local import LocalRows
from .matrix import Layout, Matrix, Names
from .table import Table, levels_in_use


def predict(
    X: Any,
    coef: Array,
    intercept: float | Array,
    names: Names | None = None,
    layout: Layout | None = None,
    omit: bool = False,
) -> Any:
    """``names`` and ``layout`` are the fit's. With ``omit``, an incomplete row gets NaN."""
    if convert.is_dask(X) and hasattr(X, "to_dask_array"):
        from .cluster import map_partitions

        return map_partitions(X, lambda x: predict(x, coef, intercept, names, layout, omit))
    given = convert.names_of(X)
    if layout and given is None and frames.is_series(X):
        given = (layout[0][0],)
    if layout and given:
        x = _with_fitted_levels(X, given, layout)
    else:
        if names is not None and given is not None and tuple(names) != given:
            coef = coef[_positions(given, names)]
        if convert.is_dask(X):
            lazy = convert.unwrapped(X)
            convert.check_array("X", lazy)
            return _checked(lazy[:, None] if lazy.ndim == 1 else lazy, coef) @ coef + intercept
        x = convert.as_matrix("X", X, omit=omit)
        given = x.names
    _checked(x, coef)
    out = np.empty((x.shape[0], coef[0].size))
    if len(out):
        vectors = np.ascontiguousarray(-coef.reshape(len(coef), -1).T)

        def fill(block: Block) -> None:
            block.negated_fits(vectors, out[block.start : block.start + block.height])

        workers = Workers(default_workers())
        LocalRows(x, None, None, workers).reduce(fill, lambda a, b: None)
        if not np.isfinite(out).all():
            rows = LocalRows(x, None, None, workers, omit)
            rows.names = names if layout else given
            if fault := find_fault(rows):
                raise fault
    out += intercept
    return out if coef.ndim == 2 else out[:, 0]


def _checked(x: Any, coef: Array) -> Any:
    if x.shape[1] != len(coef):
        raise ValueError(f"X has {x.shape[1]} columns, but the fit has {len(coef)}")
    return x


def _with_fitted_levels(frame: Any, given: Names, layout: Layout) -> Matrix:
    """Columns are matched by name, and levels by label."""
    fitted = [name for name, _, _ in layout]
    order = (
        list(range(len(fitted)))
        if list(given) == fitted
        else np.argsort(_positions(given, fitted)).tolist()
    )
    named, columns = frames.named_series(frame), []
    for position, (name, levels, _) in zip(order, layout, strict=True):
        series = named[position][1]
        series = series if levels is None else frames.as_categorical(series)
        columns.append(frames.to_column("X", name, series, factors=levels is not None))
        if levels is not None and columns[-1].levels is None:
            raise TypeError(f"X column {name!r} was fitted as categorical, and must be so here too")
    found = Table(columns, len(frame))
    if len(frame) and found.shape[1] and found.layout:
        used = used_columns(LocalRows(found, None, None, Workers(1)))
        for (name, levels, _), seen in zip(layout, levels_in_use(found.layout, used), strict=True):
            if unknown := set(seen or ()).difference(levels or ()):
                shown = ", ".join(sorted(map(repr, unknown))[:5])
                raise ValueError(f"X column {name!r} has levels that the fit has not seen: {shown}")
    return Table(columns, len(frame), layout)


def _positions(given: Sequence[Hashable], fitted: Sequence[Hashable]) -> list[int]:
    """Where each given column is among the fitted ones."""
    position = {name: index for index, name in enumerate(fitted)}
    present = set(given)
    missing = [name for name in fitted if name not in present]
    unknown = [name for name in given if name not in position]
    if missing or unknown:
        raise ValueError(
            f"the columns of X differ from the fit's: missing {missing}, unexpected {unknown}"
        )
    if not len(position) == len(fitted) == len(given):
        raise ValueError("the columns of X differ from the fit's, and repeated names hide how")
    return [position[name] for name in given]
