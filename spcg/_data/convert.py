"""Finds the storage of what a user passes, and checks that it holds real numbers."""

from typing import Any

import numpy as np

from .._types import Array
from . import frames
from .dense import Dense
from .disk import Disk, is_on_disk
from .matrix import Matrix, Names
from .sparse import Csr, is_sparse
from .table import Column, Table

_KINDS = {"c": "complex", "U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations"}


def is_dask(value: Any) -> bool:
    graph = getattr(type(value), "__dask_graph__", None)
    return graph is not None and graph(value) is not None


def as_matrix(name: str, value: Any, *, factors: bool = False, omit: bool = False) -> Matrix:
    """With ``factors``, categorical columns stand for dummies. With ``omit``, masks are NaN."""
    if (
        type(value) is np.ndarray
        and value.base is None
        and value.dtype.kind == "f"
        and 0 < value.ndim < 3
    ):
        return Dense(value)
    names = names_of(value)
    if frames.is_frame(value) or frames.is_series(value):
        matrix = _from_frame(name, value, factors)
    else:
        value = unwrapped(value)
        if not (is_sparse(value) or is_on_disk(value) or (omit and np.ma.is_masked(value))):
            value = as_array(name, value)
        check_array(name, value)
        if is_sparse(value):
            matrix = Csr.of(name, value)
        elif is_on_disk(value):
            matrix = Disk(value)
        else:
            matrix = Dense(value)
    matrix.names = names
    return matrix


def unwrapped(value: Any) -> Any:
    """What an xarray holds, unless asking for that would load a file."""
    if frames.is_a(value, "xarray", "DataArray") and (value.chunks or value.variable._in_memory):
        return value.data
    return value


def as_array(name: str, value: Any) -> Array:
    """An in-memory ndarray of real numbers."""
    if np.ma.is_masked(value):
        first = np.unravel_index(np.ma.getmaskarray(value).argmax(), value.shape)
        where = ", column ".join(str(index) for index in first)
        raise ValueError(
            f"{name} has masked entries, the first at row {where}; drop or fill them, or pass "
            "nan_policy='omit' to spcg.solve"
        )
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype == object:
        for entry in array.flat:
            if not frames.is_real(entry):
                kind = "text" if isinstance(entry, str | bytes) else type(entry).__name__
                raise TypeError(f"{name} must hold real numbers, not {kind}: found {entry!r:.60}")
        return array.astype(np.float64)
    _check_dtype(name, array.dtype)
    return array


def check_array(name: str, array: Any) -> None:
    _check_dtype(name, array.dtype)
    if len(array.shape) not in (1, 2):
        raise ValueError(f"{name} must be 1-D or 2-D; its shape is {array.shape}")


def _check_dtype(name: str, dtype: Any) -> None:
    if dtype.kind not in "biuf":
        found = _KINDS.get(dtype.kind, "non-numeric values")
        raise TypeError(f"{name} must hold real numbers, not {found} (dtype {dtype})")


def shape_and_precision(name: str, value: Any) -> tuple[tuple[Any, ...], bool]:
    """The shape, in which a lazy length is NaN, and whether all the numbers are float32."""
    if type(value) is np.ndarray:
        return value.shape, value.dtype.type is np.float32
    is_lazy = hasattr(value, "to_dask_array")
    held = value._meta if is_lazy else value
    if frames.is_frame(held) or frames.is_series(held):
        matrix = as_matrix(name, held)
        shape = (np.nan if is_lazy else matrix.shape[0], matrix.shape[1])
        return shape[: matrix.ndim], bool(np.all(matrix.coarse))
    array = value if hasattr(value, "shape") else as_array(name, value)
    return array.shape, array.dtype.type is np.float32


def as_local_matrix(name: str, value: Any) -> Matrix:
    if is_dask(value) and len(value.shape) != 1:
        raise TypeError(f"{name} is a Dask array; spcg.kernels takes local data only")
    matrix = as_matrix(name, np.asarray(value) if is_dask(value) else value)
    if 0 in matrix.shape:
        raise ValueError(f"{name} is empty: its shape is {matrix.shape}")
    return matrix


def names_of(value: Any) -> Names | None:
    """The labels of the columns."""
    if frames.is_a(value, "xarray", "DataArray"):
        labels = value.indexes.get(value.dims[1]) if value.ndim == 2 else None
        return None if labels is None else tuple(labels)
    if frames.is_series(value):
        return None if getattr(value, "name", None) in (None, "") else (value.name,)
    if not frames.is_frame(value):
        return None
    return tuple(
        value.column_names
        if frames.is_a(value, "pyarrow", "Table", "RecordBatch")
        else value.columns
    )


def index_of(value: Any) -> Any:
    """The labels of the rows, as a pandas index."""
    if frames.is_a(value, "xarray", "DataArray"):
        return value.indexes.get(value.dims[0]) if value.ndim else None
    return value.index if frames.is_a(value, "pandas", "DataFrame", "Series") else None


def check_same_index(name: str, index: Any, index_of_x: Any) -> None:
    if index is not None and index_of_x is not None and not index.equals(index_of_x):
        raise ValueError(
            f"the index of {name} differs from the index of X. Align them, as with "
            f"{name}.loc[X.index], or pass {name}.to_numpy() to match the rows by position"
        )


def _from_frame(name: str, frame: Any, factors: bool) -> Matrix:
    if factors and frames.is_a(frame, "pandas", "DataFrame") and frame.size:
        is_sparse_zero = (getattr(dtype, "fill_value", None) for dtype in frame.dtypes)
        if all(frames.is_real(fill) and fill == 0 for fill in is_sparse_zero):
            return as_matrix(name, frame.sparse.to_coo())
    columns = [frames.to_column(name, *named, factors) for named in frames.named_series(frame)]
    view = _as_one_array(columns)
    matrix = Table(columns, len(frame)) if view is None else Dense(view)
    if frames.is_series(frame):
        matrix = matrix if view is None else Dense(view[:, 0])
        matrix.ndim = 1
    return matrix


def _as_one_array(columns: list[Column]) -> Array | None:
    """A view, if the columns are those of one array of floats. It may well be in C order."""
    chunks = [chunk for column in columns for chunk in column.chunks]
    arrays: list[Any] = [chunk.values for chunk in chunks]
    if not columns or len(chunks) != len(columns) or any(map(callable, arrays)):
        return None
    if any(c.valid is not None or c.missing is not None for c in chunks):
        return None
    first = arrays[0]
    if first.dtype.kind != "f" or len({(id(a.base), a.dtype, a.strides) for a in arrays}) > 1:
        return None
    gaps = set(np.diff([array.ctypes.data for array in arrays]).tolist()) or {first.itemsize}
    if len(gaps) > 1 or (len(arrays) > 1 and first.base is None):
        return None
    # The columns share their owner, so the first one keeps them all alive.
    shape, strides = (len(first), len(arrays)), (first.strides[0], gaps.pop())
    return np.lib.stride_tricks.as_strided(first, shape, strides, writeable=False)
