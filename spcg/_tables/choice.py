"""Chooses the adapter for a value. No other file asks which library a value is from."""

import os
import re
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import is_sparse
from .._data import LABELS
from .._solver import Matrix, is_on_disk
from .arrow import ArrowFrame, arrow_stream
from .duckdb import duckdb_stream
from .frame import Frame
from .numpy import ArraySource, SparseSource
from .pandas import PandasFrame
from .polars import PolarsFrame, polars_stream
from .source import Reading, Source, Stream, is_a
from .table import Column

_FRAMES = PandasFrame, PolarsFrame, ArrowFrame
_STREAMS = polars_stream, duckdb_stream, arrow_stream  # each gives None for another's value
_CATEGORICAL_DTYPE = re.compile(r"categor|dictionary|enum", re.IGNORECASE)


def adapt(argument: str, value: Any) -> Source:
    if isinstance(value, list | tuple) and value and frame_type(value[0]):
        return Stream(argument, value, _itself, count_rows=lambda: sum(map(len, value)))
    if argument == "X":
        _refuse_paths(value)
    if isinstance(value, np.ndarray | list | tuple):
        return ArraySource(argument, value)
    if value is None:
        raise TypeError(f"{argument} must hold real numbers; got None")
    for frame in _FRAMES:
        if frame.takes(value):
            return frame.of(argument, value)
    if is_sparse(value):
        return SparseSource(argument, value)
    if is_a(value, "xarray", "DataArray"):
        return _of_xarray(argument, value)
    if _is_dask(value):
        from .dask import lazy_source

        return lazy_source(argument, value)
    if hasattr(type(value), "to_native"):  # a wrapper, such as Narwhals'
        return adapt(argument, value.to_native())
    if is_on_disk(value):  # PyTables' arrays are iterators too
        return ArraySource(argument, value)
    if isinstance(value, Iterator):
        return Stream(argument, value, _itself, can_repeat=False, may_reuse_memory=True)
    if argument == "X" or not hasattr(type(value), "__array__"):
        for stream_of in _STREAMS:
            if stream := stream_of(argument, value):
                return stream
    _refuse_unknown_categories(argument, value)
    source = ArraySource(argument, value)
    if argument == "X" and not source.ndim:
        raise ValueError(
            f"X must be 1-D or 2-D, but is a {type(value).__name__}. Pass an array, a table, or a "
            "list or an iterator of tables"
        )
    return source


def _itself(tables: Any, wanted: Any) -> Any:
    return tables


def _of_xarray(argument: str, array: Any) -> Source:
    """The array that it holds, with its labels."""
    # Asking for the data of an array that is still in its file would load all of it.
    is_in_file = not (array.chunks or array.variable._in_memory)
    source = ArraySource(argument, array) if is_in_file else adapt(argument, array.data)
    if array.ndim:
        source.index = array.indexes.get(array.dims[0])
    if array.ndim == 2 and array.dims[1] in array.indexes:
        source.names = tuple(array.indexes[array.dims[1]])
    return source


class Ways(Source):
    """Columns of labels that have been given one by one."""

    def __init__(self, argument: str, ways: list[Source]) -> None:
        if any(way.is_lazy for way in ways):
            raise TypeError(f"{argument} is a pair of Dask columns; name them as columns of X")
        shapes = [way.shape for way in ways]
        if len(set(shapes)) > 1 or len(shapes[0]) != 1:
            raise ValueError(f"the ways of {argument} must be 1-D and equally long; got {shapes}")
        self.argument = argument
        self.ways = ways
        self.shape = shapes[0][0], len(ways)

    def matrix(self, reading: Reading) -> Matrix:
        raise NotImplementedError

    def factors(self) -> list[Column]:
        return [column for way in self.ways for column in way.factors()]


def adapt_partner(argument: str, value: Any, x: Source) -> Source:
    """Labels may also be a MultiIndex, or a pair of columns."""
    if argument not in LABELS:
        return adapt(argument, value)
    if is_a(value, "pandas", "MultiIndex"):
        categorical = sys.modules["pandas"].Categorical.from_codes
        ways = list(map(categorical, value.codes, value.levels))
    elif isinstance(value, list | tuple) and len(value) == 2 != x.shape[0]:
        ways = list(value)
    else:
        return adapt(argument, value)
    return Ways(argument, [adapt(argument, way) for way in ways])


def _refuse_paths(value: Any) -> None:
    path = value[0] if isinstance(value, list | tuple) and value else value
    is_text_path = isinstance(path, str) and (path is value or os.path.exists(path))
    if is_text_path or isinstance(path, os.PathLike):
        raise TypeError(
            f"X is the path {os.fspath(path)!r}, but must be the data. For Parquet, pass "
            "pyarrow.dataset.dataset(path) or polars.scan_parquet(path); for CSV, "
            "polars.scan_csv(path) or pandas.read_csv(path, chunksize=100_000)"
        )


def frame_type(value: Any) -> type[Frame] | None:
    """The adapter of a table in memory, and not just of one column."""
    found = [frame for frame in _FRAMES if frame.takes(value)]
    return found[0] if found and len(getattr(value, "shape", ())) == 2 else None


def _is_dask(value: Any) -> bool:
    graph = getattr(type(value), "__dask_graph__", None)
    return graph is not None and graph(value) is not None and hasattr(value, "ndim")


def _refuse_unknown_categories(argument: str, value: Any) -> None:
    """As an array, their labels or their codes would pass for numbers."""
    dtypes = [value.dtype] if hasattr(value, "dtype") else getattr(value, "dtypes", ())
    if any(_CATEGORICAL_DTYPE.search(str(dtype)) for dtype in dtypes):
        kind = type(value)
        raise TypeError(
            f"{argument} is a {kind.__module__}.{kind.__name__} with categories, which spcg "
            "cannot read. Convert it to pandas, polars or Arrow"
        )
