"""pyarrow's tables, arrays and streams. pandas uses the functions for its Arrow columns."""

import sys
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from .._exceptions import import_extra
from .._rows.table import Chunk
from .._types import Array
from . import levels
from .frame import Frame, arrow_chunks
from .levels import Factor, Labels
from .source import is_a
from .stream import Stream

OLDEST = "16"

_NUMERIC_KINDS = ("integer", "floating", "boolean", "decimal", "null")
_WITH_COUNTS = ("ParquetFileFormat", "IpcFileFormat")  # of their rows, in their metadata
_OF_A_READER = ("__next__", "read_next_batch")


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

    @staticmethod
    def schema_of(table: Any) -> Any:
        return table.schema

    @staticmethod
    def joined(tables: list[Any]) -> Any:
        pyarrow = sys.modules["pyarrow"]
        whole = pyarrow.concat_tables(map(pyarrow.table, tables))
        try:
            return whole.combine_chunks()
        except pyarrow.ArrowException:  # dictionaries with nulls, or too many labels for the codes
            return whole

    @staticmethod
    def sliced(table: Any, span: slice) -> Any:
        return table[span]

    @staticmethod
    def last_row(table: Any) -> Any:
        return table[-1:].to_pylist()

    def is_ordered(self, position: int) -> bool:
        return bool(getattr(self._series[position].type, "ordered", False))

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


class DatasetStream(Stream):
    can_repeat = True

    @staticmethod
    def takes(value: Any) -> bool:
        return is_a(value, "pyarrow.dataset", "Dataset")

    def batches(self) -> Iterator[Any]:
        # The default would hold 64 batches.
        return iter(self._value.to_batches(batch_readahead=4, fragment_readahead=2))

    def count_rows(self) -> int | None:
        has_counts = is_a(getattr(self._value, "format", None), "pyarrow.dataset", *_WITH_COUNTS)
        return self._value.count_rows() if has_counts else None


class ScannerStream(Stream):
    can_repeat = True  # unless it is from `Scanner.from_batches`, which only a second pass shows

    @staticmethod
    def takes(value: Any) -> bool:
        return is_a(value, "pyarrow.dataset", "Scanner")

    def batches(self) -> Iterator[Any]:
        return iter(self._value.to_batches())


class ExportedStream(Stream):
    """Whatever has Arrow's C stream interface, such as a DuckDB relation."""

    def __init__(self, argument: str, value: Any) -> None:
        super().__init__(argument, value)
        # A reader is its own position in the rows. A query is not.
        self.can_repeat = not any(hasattr(type(value), name) for name in _OF_A_READER)

    @staticmethod
    def takes(value: Any) -> bool:
        is_array = hasattr(type(value), "__array__")
        return hasattr(type(value), "__arrow_c_stream__") and not is_array

    def batches(self) -> Iterator[Any]:
        pyarrow = import_extra("pyarrow", "arrow", f"Reading a {type(self._value).__name__}")
        with pyarrow.RecordBatchReader.from_stream(self._value) as reader:
            yield from reader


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
