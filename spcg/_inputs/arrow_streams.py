"""pyarrow's datasets and files, and whatever else gives Arrow's batches."""

from collections.abc import Iterator
from typing import Any

from .._exceptions import import_extra
from .source import is_a
from .stream import Stream

_WITH_COUNTS = ("ParquetFileFormat", "IpcFileFormat")  # of their rows, in their metadata
_OF_A_READER = ("__next__", "read_next_batch")
_BATCH_ROWS = 1 << 17  # a dataset's default


class DatasetStream(Stream):
    """A scan decodes ahead without limit, so each row group or file gets a scan of its own."""

    can_repeat = True

    @staticmethod
    def takes(value: Any) -> bool:
        return is_a(value, "pyarrow.dataset", "Dataset")

    def column_names(self) -> list[str]:
        return self._value.schema.names

    def batches(self) -> Iterator[Any]:
        dataset = self._value
        # Only these private names give the files of a dataset that has been filtered.
        condition = getattr(dataset, "_scan_options", {}).get("filter")
        files = dataset.get_fragments() if condition is None else dataset._get_fragments(condition)
        scan = {"schema": dataset.schema, "filter": condition}
        for file in files:
            if not is_a(file, "pyarrow.dataset", "ParquetFileFragment"):
                yield from file.to_batches(**scan, columns=self._wanted, use_threads=False)
                continue
            for group in file.split_by_row_group(**scan):
                yield from group.to_batches(**scan, columns=self._wanted)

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


class ParquetFileStream(Stream):
    can_repeat = True

    @staticmethod
    def takes(value: Any) -> bool:
        return is_a(value, "pyarrow.parquet", "ParquetFile")

    def column_names(self) -> list[str]:
        return self._value.schema_arrow.names

    def batches(self) -> Iterator[Any]:
        for group in range(self._value.num_row_groups):  # or it could buffer the whole file
            yield from self._value.iter_batches(_BATCH_ROWS, [group], self._wanted)

    def count_rows(self) -> int:
        return self._value.metadata.num_rows


class IpcFileStream(Stream):
    can_repeat = True

    @staticmethod
    def takes(value: Any) -> bool:
        return is_a(value, "pyarrow.ipc", "RecordBatchFileReader")

    def batches(self) -> Iterator[Any]:
        return map(self._value.get_batch, range(self._value.num_record_batches))


class ExportedStream(Stream):
    """Whatever has Arrow's C stream interface."""

    def __init__(self, argument: str, value: Any) -> None:
        super().__init__(argument, value)
        # A reader is its own position in the rows. A query is not.
        self.can_repeat = not any(hasattr(type(value), name) for name in _OF_A_READER)

    @staticmethod
    def takes(value: Any) -> bool:
        is_array = hasattr(type(value), "__array__")
        return hasattr(type(value), "__arrow_c_stream__") and not is_array

    def batches(self) -> Iterator[Any]:
        return exported_batches(self._value)


def exported_batches(value: Any) -> Iterator[Any]:
    pyarrow = import_extra("pyarrow", "arrow", f"Reading a {type(value).__name__}")
    with pyarrow.RecordBatchReader.from_stream(value) as reader:
        yield from reader
