"""pyarrow's tables, arrays, datasets and files, and whatever else gives Arrow's batches.

pandas uses the functions for its Arrow columns.
"""

import functools
import importlib
import json
import sys
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np

from .._cached import cached_property
from .._exceptions import import_extra
from .._types import Array
from . import levels
from .frame import Frame, arrow_chunks, arrow_dictionaries, converted_pieces, is_fragmented
from .labels import Labels, is_sorted, labels_of
from .levels import Factor
from .source import Stream, is_a
from .table import Chunk, Order

OLDEST = "16"  # the first whose chunked arrays have the C stream interface

_NUMERIC_KINDS = ("integer", "floating", "boolean", "decimal", "null")
_WITH_COUNTS = ("ParquetFileFormat", "IpcFileFormat")  # of their rows, in their metadata
_BATCH_ROWS = 1 << 17  # a dataset's default


class ArrowFrame(Frame):
    """Its series are chunked arrays."""

    _metadata: Mapping[bytes, bytes] = {}

    @staticmethod
    def takes(value: Any) -> bool:
        return is_a(value, "pyarrow", "Table", "RecordBatch", "Array", "ChunkedArray")

    @classmethod
    def of(cls, argument: str, value: Any) -> Self:
        if is_a(value, "pyarrow", "Array", "ChunkedArray"):
            return cls(argument, (None,), [_chunked(value)], (len(value),), None)
        series = [_chunked(column) for column in value.columns]
        frame = cls(argument, tuple(value.schema.names), series, (len(value), len(series)), None)
        frame._metadata = value.schema.metadata or {}
        return frame

    @staticmethod
    def schema_of(table: Any) -> Any:
        schema = table.schema
        return schema.names, list(map(_kind_of, schema.types))

    @staticmethod
    def joined(tables: list[Any]) -> Any:
        pyarrow = sys.modules["pyarrow"]
        try:
            return pyarrow.concat_tables(map(_as_table, tables), promote_options="permissive")
        except pyarrow.ArrowException:
            return None

    @staticmethod
    def sliced(table: Any, span: slice) -> Any:
        return table[span]

    @staticmethod
    def copied(table: Any) -> Any:
        columns = list(map(copied, table.columns))
        return sys.modules["pyarrow"].Table.from_arrays(columns, schema=table.schema)

    def _order(self, series: Any) -> Order:
        return order_of(series.type)

    def _dtype(self, series: Any) -> Any:
        return series.type

    def _is_all_missing(self, series: Any) -> bool:
        return series.null_count == len(series)

    def _numbers(self, series: Any) -> list[Chunk] | None:
        return numbers(series)

    def _converter(self, series: Any) -> Callable[[slice], Array]:
        return converter(series)

    def _has_categories(self, series: Any) -> bool:
        return has_categories(series.type)

    def _categories(self, series: Any) -> Factor:
        return categories(series)

    def _encoded(self, series: Any) -> Factor:
        return encoded(series)

    @cached_property
    def saved_index(self) -> frozenset[Hashable]:  # type: ignore[override]
        return saved_index_in(self._metadata.get(b"pandas"))


def saved_index_in(pandas_metadata: str | bytes | None) -> frozenset[Hashable]:
    """An index that is only a range has a record there, and no column."""
    listed = json.loads(pandas_metadata or "{}").get("index_columns", ())
    return frozenset(name for name in listed if isinstance(name, str))


def encoded(series: Any) -> Factor:
    pyarrow = sys.modules["pyarrow"]
    series = _decoded(series)
    if not (hasattr(series.type, "storage_type") or pyarrow.types.is_decimal(series.type)):
        return _of_dictionary(series.dictionary_encode())
    labels = _labels(series.combine_chunks())  # Arrow can hash only some of those types
    return levels.of_dictionaries([(_chunks(pyarrow.array(range(len(labels)))), labels)])


def copied(series: Any) -> Any:
    pyarrow = sys.modules["pyarrow"]
    chunks = [pyarrow.concat_arrays([chunk]) for chunk in _chunked(series).chunks]
    return pyarrow.chunked_array(chunks, series.type)


def numbers(series: Any) -> list[Chunk] | None:
    is_whole = not is_fragmented(len(series), series.num_chunks)
    if is_whole and series.type.id in _plain_numbers():
        return _chunks(series)
    types = sys.modules["pyarrow"].types
    plain = _decoded(series[:0]).type
    if not any(getattr(types, f"is_{kind}")(plain) for kind in _NUMERIC_KINDS):
        return None
    in_place = _chunks(series) if is_whole and plain == series.type else []
    return in_place or converted_pieces(series, converter, types.is_float32(plain))


def converter(series: Any) -> Callable[[slice], Array]:
    def convert(span: slice) -> Array:
        rows = _decoded(series[span])
        if has_categories(rows.type):
            rows = rows.cast(rows.type.value_type)
        rows = rows if rows.type.id in _plain_numbers() else rows.cast("float64", safe=False)
        return np.asarray(rows.to_numpy(), float)

    return convert


def _decoded(series: Any) -> Any:
    """Of the encodings that only save space."""
    pyarrow = sys.modules["pyarrow"]
    if pyarrow.types.is_run_end_encoded(series.type):
        decode = importlib.import_module("pyarrow.compute").run_end_decode
        return pyarrow.chunked_array(map(decode, series.chunks), series.type.value_type)
    if getattr(series.type, "extension_name", None) == "arrow.bool8":
        return pyarrow.chunked_array((own.storage.cast("bool") for own in series.chunks), "bool")
    return series


def has_categories(arrow_type: Any) -> bool:
    return sys.modules["pyarrow"].types.is_dictionary(arrow_type)


def order_of(dictionary_type: Any) -> Order:
    return "ordered" if dictionary_type.ordered else "unsorted"


def categories(series: Any) -> Factor:
    """Orders that differ between the chunks, but are each sorted, have been inferred."""
    factor = _of_dictionary(series)
    is_inferred = series.type.ordered and all(is_sorted(own) for _, own in _dictionaries(series))
    return levels.in_sorted_order(factor) if is_inferred else factor


def _of_dictionary(series: Any) -> Factor:
    if is_fragmented(len(series), series.num_chunks):
        # It fails for dictionaries with nulls, or with too many labels for the codes.
        pyarrow = sys.modules["pyarrow"]
        with suppress(pyarrow.ArrowException):
            series = pyarrow.table({"": series}).combine_chunks().column(0)
    return levels.of_dictionaries(_dictionaries(series))


def _dictionaries(series: Any) -> list[tuple[list[Chunk], Labels]]:
    last: list[Any] = [None, ()]  # a dictionary, and its labels

    def labels_at(number: int) -> Labels:
        dictionary = series.chunk(number).dictionary
        if dictionary != last[0]:
            last[:] = dictionary, _labels(dictionary)
        return last[1]

    return arrow_dictionaries(series, "pyarrow", OLDEST, labels_at)


def _kind_of(arrow_type: Any) -> Any:
    """What stays the same, where a reader infers the type of each chunk."""
    if arrow_type.id in _plain_numbers():
        return "numbers"
    return (
        [arrow_type.value_type, arrow_type.ordered] if has_categories(arrow_type) else [arrow_type]
    )


@functools.cache
def _plain_numbers() -> set[int]:
    names = [f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)]
    return {sys.modules["pyarrow"].type_for_alias(name).id for name in [*names, "float", "double"]}


def _as_table(table: Any) -> Any:
    pyarrow = sys.modules["pyarrow"]
    return table if isinstance(table, pyarrow.Table) else pyarrow.Table.from_batches([table])


def _labels(values: Any) -> Labels:
    kind = values.type
    if getattr(kind, "extension_name", "").startswith("pandas."):  # intervals and periods
        series = values.to_pandas()
        return tuple(series.astype(object).where(series.notna(), None))
    if str(kind) == "time64[ns]" and (values.view("int64").fill_null(0).to_numpy() % 1000).any():
        return tuple(values.view("duration[ns]").to_pylist())  # `datetime.time` has no nanoseconds
    return labels_of(values.to_pylist(), keeps_text=True)


def _chunked(array: Any) -> Any:
    pyarrow = sys.modules["pyarrow"]
    return array if isinstance(array, pyarrow.ChunkedArray) else pyarrow.chunked_array([array])


def _chunks(array: Any) -> list[Chunk]:
    return arrow_chunks(_chunked(array), "pyarrow", OLDEST)


def arrow_stream(argument: str, value: Any) -> Stream | None:
    stream = functools.partial(Stream, argument, value)
    if is_a(value, "pyarrow.dataset", "Dataset"):
        has_counts = is_a(getattr(value, "format", None), "pyarrow.dataset", *_WITH_COUNTS)
        return stream(
            _of_dataset,
            list_columns=lambda: value.schema.names,
            count_rows=lambda: value.count_rows() if has_counts else None,
        )
    if is_a(value, "pyarrow.dataset", "Scanner"):
        return stream(_of_scanner)  # one from `from_batches` cannot repeat, as a second pass shows
    if is_a(value, "pyarrow.parquet", "ParquetFile"):
        return stream(
            _of_parquet_file,
            list_columns=lambda: value.schema_arrow.names,
            count_rows=lambda: value.metadata.num_rows,
        )
    if is_a(value, "pyarrow.ipc", "RecordBatchFileReader"):
        return stream(_of_ipc_file)
    is_array = hasattr(type(value), "__array__") and hasattr(type(value), "shape")
    if hasattr(type(value), "__arrow_c_stream__") and not is_array:  # a generator may be behind it
        return stream(exported_batches, can_repeat=not _is_reader(value), may_reuse_memory=True)
    return None


def _is_reader(value: Any) -> bool:
    """A reader is its own position in the rows. A query is not."""
    return hasattr(type(value), "__next__") or hasattr(type(value), "read_next_batch")


def _of_dataset(dataset: Any, wanted: list[Any] | None) -> Iterator[Any]:
    """A scan decodes ahead without limit, so each row group or file gets a scan of its own."""
    # Only these private names give the files of a dataset that has been filtered.
    condition = getattr(dataset, "_scan_options", {}).get("filter")
    files = dataset.get_fragments() if condition is None else dataset._get_fragments(condition)
    yield dataset.schema.empty_table()
    scan = {"schema": dataset.schema, "filter": condition}
    for file in files:
        if not is_a(file, "pyarrow.dataset", "ParquetFileFragment"):
            yield from file.to_batches(**scan, columns=wanted, use_threads=False)
            continue
        for group in file.split_by_row_group(**scan):
            yield from group.to_batches(**scan, columns=wanted)


def _of_scanner(scanner: Any, wanted: list[Any] | None) -> Iterator[Any]:
    yield scanner.projected_schema.empty_table()
    yield from scanner.to_batches()


def _of_parquet_file(file: Any, wanted: list[Any] | None) -> Iterator[Any]:
    yield file.schema_arrow.empty_table()
    for group in range(file.num_row_groups):  # or it could buffer the whole file
        yield from file.iter_batches(_BATCH_ROWS, [group], wanted)


def _of_ipc_file(file: Any, wanted: list[Any] | None) -> Iterator[Any]:
    yield file.schema.empty_table()
    yield from map(file.get_batch, range(file.num_record_batches))


def exported_batches(value: Any, wanted: list[Any] | None = None) -> Iterator[Any]:
    pyarrow = import_extra("pyarrow", "arrow", f"Reading a {type(value).__name__}")
    with pyarrow.RecordBatchReader.from_stream(value) as reader:
        yield from reader
        if not _is_reader(value):
            yield reader.schema.empty_table()
