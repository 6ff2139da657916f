"""Joins what users pass as X, y and weights into checked rows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .._data import LocalRows, Rows
from .._data.layout import LeftOut, expanded_names, fitted_layout, survey_levels
from .._data.matrix import MAX_SPARSE_COLUMNS, Matrix, Names
from .._runtime.threads import Workers
from .libraries import adapt
from .roles import Roles
from .source import Reading, Source, check_same_index


class Arguments(NamedTuple):
    X: Any
    y: Any
    weights: Any = None
    categorical: Any = None
    intercept: bool = False
    omit: bool = False
    as_arrays: bool = False  # match the rows by position, and read categories as numbers


class Data(NamedTuple):
    rows: Rows
    single_target: bool  # y is 1-D
    target_names: Names | None
    spare_columns: Names  # of X, which are no features
    left_out: LeftOut


def load(arguments: Arguments, workers: Workers) -> Data:
    x = adapt("X", arguments.X)
    partners = {"y": arguments.y}
    if arguments.weights is not None:
        partners["weights"] = arguments.weights
    roles = Roles.of(x, partners, arguments.categorical)
    apart = {name: adapt(name, partners[name]) for name in partners if name not in roles.named}
    if not x.is_lazy and any(source.is_lazy for source in apart.values()):
        from .dask_pairing import in_memory

        apart = in_memory(x, apart)
    sources = roles.split(x) | apart
    _check_shapes(sources)
    for name, source in apart.items():
        _check_pairing(name, source, x, by_label=not arguments.as_arrays)

    reading = Reading(not arguments.as_arrays, roles.categorical, arguments.omit)
    rows: Rows
    if x.is_lazy:
        from .dask_rows import dask_rows

        rows = dask_rows(x, apart, roles, reading, workers, not arguments.as_arrays)  # type: ignore[arg-type]
    else:
        rows = _local_rows(sources, reading, workers)
    y = sources["y"]
    rows.names = sources["X"].names
    rows.target_names = y.names
    if not arguments.as_arrays:
        rows.advice_on_missing = "nan_policy='omit' leaves such rows out"

    left_out: LeftOut = ()
    if rows.layout:
        in_use, left_out = survey_levels(rows)
        rows.arrange(fitted_layout(rows.layout, in_use, arguments.intercept))
        rows.names = expanded_names(rows.layout)
    spare = tuple(x.names[j] for j in roles.taken) if x.names else ()
    return Data(rows, y.ndim == 1, y.names if y.ndim == 2 else None, spare, left_out)


def local_matrix(argument: str, value: Any) -> Matrix:
    """For the kernels, which take plain numbers in this process."""
    source = adapt(argument, value)
    if source.is_lazy:
        if source.ndim != 1:
            raise TypeError(f"{argument} is a Dask array; spcg.kernels takes local data only")
        source = adapt(argument, value.compute())
    matrix = source.matrix(Reading())
    if 0 in matrix.shape:
        raise ValueError(f"{argument} is empty: its shape is {matrix.shape}")
    return matrix


def _check_shapes(sources: Mapping[str, Source]) -> None:
    for name, source in sources.items():
        if source.ndim not in (1, 2):
            raise ValueError(f"{name} must be 1-D or 2-D; its shape is {source.shape}")
        if source.is_sparse and name != "X":
            raise TypeError(f"{name} is sparse, but must be dense; use {name}.toarray()")
    x = sources["X"]
    if not (x.shape[0] and x.width):
        raise ValueError(f"X is empty: its shape is {(x.shape[0], x.width)}")
    if not sources["y"].width:
        raise ValueError("y is empty: it has no columns")
    if "weights" in sources and (width := sources["weights"].width) != 1:
        raise ValueError(f"weights must be 1-D or one column; it has {width} columns")


def _check_pairing(name: str, partner: Source, x: Source, by_label: bool) -> None:
    if not (x.is_lazy or partner.shape[0] == x.shape[0]):
        raise ValueError(f"{name} has {partner.shape[0]} rows, but X has {x.shape[0]}")
    if by_label:
        check_same_index(name, partner.index, x.index)


def _local_rows(sources: Mapping[str, Source], reading: Reading, workers: Workers) -> LocalRows:
    x = sources["X"].matrix(reading)
    if x.nnz is not None and not x.layout and x.shape[1] > MAX_SPARSE_COLUMNS:
        raise ValueError(
            f"X is sparse with d={x.shape[1]} columns, but the preconditioner is a dense d × d "
            f"matrix, which limits d to {MAX_SPARSE_COLUMNS}. Use scipy.sparse.linalg.lsmr"
        )
    as_numbers = Reading(omit=reading.omit)
    weights = sources["weights"].matrix(as_numbers) if "weights" in sources else None
    return LocalRows(x, sources["y"].matrix(as_numbers), weights, workers, reading.omit)
