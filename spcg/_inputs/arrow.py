"""pyarrow's tables, batches and arrays. pandas uses the functions for its Arrow columns."""

import sys
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from .._data.table import Chunk
from .._types import Array
from . import levels
from .frame import Frame, arrow_chunks
from .levels import Factor, Labels
from .source import is_a

OLDEST = "16"

_NUMERIC_KINDS = ("integer", "floating", "boolean", "decimal", "null")


class ArrowFrame(Frame):
    """Its series are chunked arrays."""

    @staticmethod
    def takes(value: Any) -> bool:
        return is_a(value, "pyarrow", "Table", "RecordBatch", "Array", "ChunkedArray")

    @classmethod
    def of(cls, argument: str, value: Any) -> Self:
        if is_a(value, "pyarrow", "Array", "ChunkedArray"):
            return cls(argument, (None,), [_chunked(value)], (len(value),), None)
        series = [_chunked(column) for column in value.columns]
        return cls(argument, tuple(value.schema.names), series, (len(value), len(series)), None)

    def _dtype(self, series: Any) -> Any:
        return series.type

    def _numbers(self, series: Any) -> list[Chunk] | None:
        return numbers(series)

    def _converter(self, series: Any) -> Callable[[slice], Array]:
        return converter(series)

    def _has_categories(self, series: Any) -> bool:
        return has_categories(series.type)

    def _categories(self, series: Any) -> Factor:
        return categories(series)

    def _encoded(self, series: Any) -> Factor:
        if not hasattr(series.type, "storage_type"):
            return _of_dictionary(series.dictionary_encode())
        pyarrow = sys.modules["pyarrow"]
        labels = _labels(series.combine_chunks())  # Arrow cannot hash an extension type
        return levels.of_dictionaries([(_chunks(pyarrow.array(range(len(labels)))), labels)])


def numbers(series: Any) -> list[Chunk] | None:
    types = sys.modules["pyarrow"].types
    if not any(getattr(types, f"is_{kind}")(series.type) for kind in _NUMERIC_KINDS):
        return None
    return _chunks(series) or [Chunk(len(series), converter(series))]


def converter(series: Any) -> Callable[[slice], Array]:
    def convert(span: slice) -> Array:
        rows = series[span]
        if hasattr(rows.type, "value_type"):
            rows = rows.cast(rows.type.value_type)
        return np.asarray(rows.cast("float64", safe=False))

    return convert


def has_categories(arrow_type: Any) -> bool:
    return sys.modules["pyarrow"].types.is_dictionary(arrow_type)


def categories(series: Any) -> Factor:
    factor = _of_dictionary(series)
    return factor if series.type.ordered else levels.in_sorted_order(factor)


def _of_dictionary(series: Any) -> Factor:
    """Each chunk may have a dictionary of its own."""
    parts: list[tuple[list[Chunk], Labels]] = []
    dictionary = None
    for chunk in series.chunks:
        if dictionary is None or not chunk.dictionary.equals(dictionary):
            dictionary = chunk.dictionary
            parts.append(([], _labels(dictionary)))
        own_chunks, _ = parts[-1]
        own_chunks += _chunks(chunk.indices)
    return levels.of_dictionaries(parts)


def _labels(values: Any) -> Labels:
    kind = values.type
    if getattr(kind, "extension_name", "").startswith("pandas."):  # intervals and periods
        series = values.to_pandas()
        return tuple(series.astype(object).where(series.notna(), None))
    if str(kind) == "time64[ns]" and (values.view("int64").fill_null(0).to_numpy() % 1000).any():
        return tuple(values.view("duration[ns]").to_pylist())  # `datetime.time` has no nanoseconds
    return levels.labels_of(values.to_pylist())


def _chunked(array: Any) -> Any:
    pyarrow = sys.modules["pyarrow"]
    return array if isinstance(array, pyarrow.ChunkedArray) else pyarrow.chunked_array([array])


def _chunks(array: Any) -> list[Chunk]:
    return arrow_chunks(_chunked(array), "pyarrow", OLDEST) or []
