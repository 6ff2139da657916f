"""pandas and polars objects as arrays, without a copy of the whole frame."""

import sys
from collections.abc import Hashable
from typing import Any

import numpy as np

from .._types import Array


def _is(value: object, module: str, *classes: str) -> bool:
    """Never imports: an object from a library that is not loaded cannot exist."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, c) for c in classes))


def is_frame(value: object) -> bool:
    return _is(value, "pandas", "DataFrame") or _is(value, "polars", "DataFrame")


def is_series(value: object) -> bool:
    return _is(value, "pandas", "Series") or _is(value, "polars", "Series")


def column_names(value: Any) -> tuple[Hashable, ...] | None:
    return tuple(value.columns) if is_frame(value) else None


def check_same_index(name: str, value: Any, X: Any) -> None:
    labelled = _is(X, "pandas", "DataFrame") and _is(value, "pandas", "DataFrame", "Series")
    if labelled and not value.index.equals(X.index):
        raise ValueError(
            f"the index of {name} differs from the index of X. Align them, as with "
            f"{name}.loc[X.index], or pass {name}.to_numpy() to match the rows by position"
        )


class Columns:
    """Separately stored columns. A slice of rows comes out as one float64 block."""

    dtype = np.dtype(np.float64)

    def __init__(self, columns: list[Any], length: int) -> None:
        self._columns = columns
        self.shape = length, len(columns)

    def __getitem__(self, span: slice) -> Array:
        block = np.empty((len(range(self.shape[0])[span]), self.shape[1]), order="F")
        for out, column in zip(block.T, self._columns, strict=True):
            out[...] = column[span]
        return block


def frame_to_matrix(name: str, frame: Any) -> Array | Columns:
    """A view if the frame is one 2-D array underneath, and `Columns` otherwise."""
    if _is(frame, "pandas", "DataFrame"):
        labelled = list(frame.items())
    else:
        labelled = [(series.name, series) for series in frame.get_columns()]
    columns = [_column(f"{name} column {label!r}", series) for label, series in labelled]
    view = _as_one_array(columns)
    return Columns(columns, len(frame)) if view is None else view


def series_to_vector(name: str, series: Any) -> Array:
    label = f"{name} (column {series.name!r})" if series.name not in (None, "") else name
    return np.asarray(_column(label, series))


def _column(label: str, series: Any) -> Any:
    if _is(series, "polars", "Series"):
        return _polars_column(label, series)
    if series.dtype == object:
        _refuse_missing(label, series.isna().to_numpy())
        series = series.infer_objects()
    if series.dtype.kind not in "biuf":
        raise _not_numeric(label, series.dtype)
    if isinstance(series.dtype, np.dtype):
        return series.to_numpy()  # a NaN here shows in the sketch
    _refuse_missing(label, series.isna().to_numpy())
    return series.to_numpy(dtype=getattr(series.dtype, "numpy_dtype", np.float64))


def _polars_column(label: str, series: Any) -> Any:
    polars = sys.modules["polars"]
    if not (series.dtype.is_numeric() or series.dtype in (polars.Boolean, polars.Null)):
        raise _not_numeric(label, series.dtype)
    if series.null_count():
        _refuse_missing(label, series.is_null().to_numpy())
    if series.dtype.is_decimal() or series.dtype == getattr(polars, "Int128", None):
        series = series.cast(polars.Float64)
    # Joining the chunks would copy the column, so those are sliced as they are needed.
    return series.to_numpy() if series.n_chunks() == 1 else series


def _not_numeric(label: str, dtype: object) -> TypeError:
    return TypeError(
        f"{label} has dtype {dtype}, which is not numeric or boolean. Encode it as numbers, "
        "such as dummies for text or categories, or drop it"
    )


def _refuse_missing(label: str, missing: Array) -> None:
    if missing.any():
        raise ValueError(f"{label} has a missing value (NaN or null) at row {missing.argmax()}")


def _as_one_array(columns: list[Any]) -> Array | None:
    if not columns or not all(isinstance(column, np.ndarray) for column in columns):
        return None
    first = columns[0]
    if len({(id(column.base), column.dtype, column.strides) for column in columns}) > 1:
        return None
    gaps = set(np.diff([column.ctypes.data for column in columns]).tolist()) or {first.itemsize}
    if len(gaps) > 1 or (len(columns) > 1 and first.base is None):
        return None
    # The columns share their owner, so the first one keeps them all alive.
    shape, strides = (len(first), len(columns)), (first.strides[0], gaps.pop())
    return np.lib.stride_tricks.as_strided(first, shape, strides, writeable=False)
