"""The columns of pandas, polars and Arrow tables, as views of their own buffers.

Narwhals would serve for all three, but its arrays are copies wherever a column has nulls,
booleans or several chunks.
"""

import numbers
import sys
from collections.abc import Callable, Hashable
from decimal import Decimal
from typing import Any

import numpy as np

from .. import _arrow, _core
from .._types import Array
from .table import Chunk, Column


def is_a(value: object, module: str, *classes: str) -> bool:
    """Never imports: an object from a library that is not loaded cannot exist."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, c) for c in classes))


def is_frame(value: object) -> bool:
    is_arrow = is_a(value, "pyarrow", "Table", "RecordBatch")
    return is_arrow or is_a(value, "pandas", "DataFrame") or is_a(value, "polars", "DataFrame")


def is_series(value: object) -> bool:
    is_arrow = is_a(value, "pyarrow", "Array", "ChunkedArray")
    return is_arrow or is_a(value, "pandas", "Series") or is_a(value, "polars", "Series")


def named_series(value: Any) -> list[tuple[Hashable, Any]]:
    if is_series(value):
        return [(getattr(value, "name", None), value)]
    if is_a(value, "pandas", "DataFrame"):
        return list(value.items())
    if is_a(value, "polars", "DataFrame"):
        return [(series.name, series) for series in value.get_columns()]
    return list(zip(value.column_names, value.columns, strict=True))


def to_column(argument: str, name: Hashable, series: Any, factors: bool) -> Column:
    """Without ``factors``, a categorical column is read as the numbers that label its levels."""
    library = type(series).__module__.partition(".")[0]
    read = {"polars": _from_polars, "pyarrow": _from_arrow}.get(library, _from_pandas)
    column = read(name, series)
    if column is not None and (factors or column.levels is None):
        return column
    if column is not None and all(map(is_real, column.levels or ())):
        return Column(name, [Chunk(len(series), _converting(series))])
    where = argument if name in (None, "") else f"{argument} column {name!r}"
    advice = (
        "If it holds categories, convert it with .astype('category') in pandas, "
        ".cast(pl.Categorical) in polars or .dictionary_encode() in Arrow. Otherwise convert it"
        if factors
        else "Convert it"
    )
    dtype = series.type if library == "pyarrow" else series.dtype
    raise TypeError(
        f"{where} has dtype {dtype}, which is not numeric or boolean. {advice} to numbers, or "
        "drop it"
    )


def as_categorical(series: Any) -> Any:
    if is_a(series, "pandas", "Series"):
        is_encoded = str(series.dtype).startswith(("category", "dictionary"))
        return series if is_encoded else series.astype("category")
    if is_a(series, "polars", "Series"):
        polars = sys.modules["polars"]
        return series.cast(polars.Categorical) if series.dtype == polars.String else series
    return series.dictionary_encode()


def is_real(entry: object) -> bool:
    return isinstance(entry, numbers.Real | Decimal | np.bool_)


def _converting(series: Any) -> Callable[[slice], Array]:
    """For the types that the kernels cannot read."""
    if is_a(series, "pandas", "Series"):
        return lambda span: series.iloc[span].to_numpy(np.float64, na_value=np.nan)
    if is_a(series, "polars", "Series"):
        return lambda span: series[span].cast(float).to_numpy()
    if hasattr(series.type, "value_type"):
        return lambda span: _converting(series[span].cast(series.type.value_type))(slice(None))
    return lambda span: np.asarray(series[span].cast("float64", safe=False))


def _from_pandas(name: Hashable, series: Any) -> Column | None:
    dtype, rows, held = series.dtype, len(series), series.array
    if is_a(dtype, "pandas", "ArrowDtype"):
        return _from_arrow(name, held.__arrow_array__())
    if is_a(dtype, "pandas", "CategoricalDtype"):
        labels = tuple(dtype.categories.tolist())
        chunk = Chunk(rows, held.codes, labels=labels, below_zero=_core.MISSING)
        return Column(name, [chunk], labels)
    if dtype.kind == "O" and isinstance(dtype, np.dtype):
        infer = sys.modules["pandas"].api.types.infer_dtype
        if infer(series) in ("floating", "integer", "boolean", "decimal") or all(
            map(is_real, series.dropna())
        ):
            return Column(name, [Chunk(rows, _converting(series))])
    if dtype.kind not in "biuf":
        return None
    if is_a(dtype, "pandas", "SparseDtype"):
        return Column(name, [Chunk(rows, _scattering(held))])
    values = series.to_numpy() if isinstance(dtype, np.dtype) else getattr(held, "_data", None)
    if isinstance(values, np.ndarray) and values.dtype.isnative:
        values = values.view(np.uint8) if values.dtype == bool else values
        if values.dtype.str[1:] in _core.COLUMN_TYPES:
            return Column(name, [Chunk(rows, values, missing=getattr(held, "_mask", None))])
    return Column(name, [Chunk(rows, _converting(series))])


def _scattering(sparse: Any) -> Callable[[slice], Array]:
    rows, values = sparse.sp_index.to_int_index().indices, sparse.sp_values
    fill = sparse.fill_value if is_real(sparse.fill_value) else np.nan

    def convert(span: slice) -> Array:
        own = slice(*np.searchsorted(rows, np.array([span.start, span.stop], rows.dtype)))
        out = np.full(span.stop - span.start, fill, np.float64)
        out[rows[own] - span.start] = values[own]
        return out

    return convert


def _from_polars(name: Hashable, series: Any) -> Column | None:
    polars, dtype = sys.modules["polars"], series.dtype
    if dtype == polars.Enum or dtype == polars.Categorical:
        held = dtype.categories if hasattr(dtype, "categories") else series.cat.get_categories()
        labels = tuple((held if is_series(held) else held.to_series()).to_list())
        chunks = _chunks(series.to_physical(), labels) or []
        levels = [label for label in labels if label is not None]
        return Column(name, chunks, tuple(levels if dtype == polars.Enum else sorted(levels)))
    if not (dtype.is_numeric() or dtype in (polars.Boolean, polars.Null)):
        return None
    return Column(name, _chunks(series) or [Chunk(len(series), _converting(series))])


def _from_arrow(name: Hashable, array: Any) -> Column | None:
    arrow = sys.modules["pyarrow"]
    array = array if isinstance(array, arrow.ChunkedArray) else arrow.chunked_array([array])
    if arrow.types.is_dictionary(array.type):
        chunks: list[Chunk] = []
        seen: dict[Any, None] = {}
        dictionary = None
        for part in array.chunks:  # each may have a dictionary of its own
            if dictionary is None or not part.dictionary.equals(dictionary):
                dictionary = part.dictionary
                labels = tuple(x if x == x else None for x in dictionary.to_pylist())
                seen.update(dict.fromkeys(labels))
            chunks += _chunks(arrow.chunked_array([part.indices]), labels) or []
        seen.pop(None, None)
        return Column(name, chunks, tuple(seen if array.type.ordered else sorted(seen)))
    kinds = ("integer", "floating", "boolean", "decimal", "null")
    if not any(getattr(arrow.types, f"is_{kind}")(array.type) for kind in kinds):
        return None
    return Column(name, _chunks(array) or [Chunk(len(array), _converting(array))])


def _chunks(column: Any, labels: tuple[Hashable, ...] = ()) -> list[Chunk] | None:
    found = _arrow.chunks(column)
    return None if found is None else [Chunk(*chunk, labels=labels) for chunk in found]
