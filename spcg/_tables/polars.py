"""polars' frames, series and lazy frames."""

import os
import re
import sys
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Self

from .._types import Array
from . import levels
from .arrow import saved_index_in
from .frame import Frame, arrow_chunks, converted_pieces, is_fragmented
from .labels import EXACT_INTEGERS, Labels
from .levels import Factor
from .source import Stream, is_a
from .table import Chunk, Order

OLDEST = "1.3"  # the first with Arrow's C stream interface
OLDEST_FOR_STREAMS = "1.37"  # before which a query that fails just ends its batches

_SCANNED_FILE = re.compile(r"Parquet SCAN \[(.+?)(?:, \.\.\. .*)?\]$", re.MULTILINE)


class PolarsFrame(Frame):
    @staticmethod
    def takes(value: Any) -> bool:
        return is_a(value, "polars", "DataFrame", "Series")

    @classmethod
    def of(cls, argument: str, value: Any) -> Self:
        series = value.get_columns() if is_a(value, "polars", "DataFrame") else [value]
        names = tuple(column.name for column in series)
        # Its methods would take a name such as "^x.*$" for a pattern.
        return cls(argument, names, [column.alias("") for column in series], value.shape, None)

    @staticmethod
    def schema_of(table: Any) -> Any:
        return table.columns, list(map(_kind_of, table.dtypes))

    @staticmethod
    def joined(tables: list[Any]) -> Any:
        whole = sys.modules["polars"].concat(tables, how="vertical_relaxed", rechunk=True)
        for j, series in enumerate(whole.get_columns()):
            ends = (series.min() or 0, series.max() or 0) if series.dtype.is_float() else ()
            is_long = any(abs(end) >= EXACT_INTEGERS for end in ends)
            if is_long and any(table.dtypes[j] != series.dtype for table in tables):
                return None
        return whole

    @staticmethod
    def sliced(table: Any, span: slice) -> Any:
        return table[span]

    @staticmethod
    def copied(table: Any) -> Any:
        halves = [table[:1], table[1:]] if len(table) > 1 else [table, table]
        return sys.modules["polars"].concat(halves, rechunk=True)[: len(table)]

    def _order(self, series: Any) -> Order:
        return "ordered" if is_a(series.dtype, "polars", "Enum") else "unsorted"

    def _dtype(self, series: Any) -> Any:
        return series.dtype

    def _is_all_missing(self, series: Any) -> bool:
        return series.null_count() == len(series)

    def _numbers(self, series: Any) -> list[Chunk] | None:
        polars = sys.modules["polars"]
        if not (series.dtype.is_numeric() or series.dtype in (polars.Boolean, polars.Null)):
            return None
        if _is_fragmented(series):
            return converted_pieces(series, self._converter, series.dtype == polars.Float32)
        return _chunks(series) or self._converted(series)

    def _converter(self, series: Any) -> Callable[[slice], Array]:
        def convert(span: slice) -> Array:
            rows = series.slice(span.start, span.stop - span.start)
            return rows.cast(float).to_numpy()

        return convert

    def _has_categories(self, series: Any) -> bool:
        return is_a(series.dtype, "polars", "Enum", "Categorical")

    def _categories(self, series: Any) -> Factor:
        if is_a(series.dtype, "polars", "Enum"):
            # Older releases cannot export one, and newer ones repeat its labels in each chunk.
            labels = tuple(series.dtype.categories.to_list())
            return levels.of_listed(_chunks(series.to_physical()), labels)
        # Its codes are shared by all the columns in the process, and an export would copy them.
        codes = series.to_physical()
        examples = series.gather(codes.arg_unique()).drop_nulls()
        order = examples.to_physical().arg_sort()
        present = examples.to_physical().gather(order).to_numpy()
        labels = tuple(examples.cast(str).gather(order).to_list())
        return levels.of_scattered(_chunks(codes), present, labels)

    def _encoded(self, series: Any) -> Factor:
        polars = sys.modules["polars"]
        if series.dtype.is_nested() or series.dtype == polars.Object:
            raise TypeError("they are not plain values")
        if series.dtype == polars.Null:
            series = series.cast(polars.String)
        if series.dtype.is_float():
            series = series.fill_nan(None)
        values = series.unique().drop_nulls().sort()
        if series.dtype == polars.String:
            codes = series.cast(polars.Enum(values)).to_physical()
        else:
            codes = series.to_physical().rank("dense") - 1
        return levels.of_listed(_chunks(codes), _labels(values))


def polars_stream(argument: str, value: Any) -> Stream | None:
    if not is_a(value, "polars", "LazyFrame"):
        return None
    return Stream(
        argument,
        value,
        _batches,
        list_columns=lambda: value.collect_schema().names(),
        find_saved_index=lambda: _saved_index(value),
    )


def _batches(query: Any, wanted: list[Any] | None) -> Iterator[Any]:
    found = sys.modules["polars"].__version__
    if _release(found) < _release(OLDEST_FOR_STREAMS):
        raise ImportError(
            f"spcg needs polars {OLDEST_FOR_STREAMS} or later to read a LazyFrame, not {found}"
        )
    if wanted:
        positions = map(query.collect_schema().names().index, wanted)  # a name could be a pattern
        query = query.select(sys.modules["polars"].nth(*positions))
    yield sys.modules["polars"].DataFrame(schema=query.collect_schema())
    yield from query.collect_batches()


def _saved_index(query: Any) -> frozenset[Hashable]:
    """Only the query's plan names its files."""
    paths = _SCANNED_FILE.findall(query.explain(optimized=False))
    found = map(sys.modules["polars"].read_parquet_metadata, filter(os.path.isfile, paths))
    return frozenset().union(*(saved_index_in(own.get("pandas")) for own in found))


def _release(version: str) -> list[int]:
    return [int(number) for number in version.split(".")[:2]]


def _kind_of(dtype: Any) -> Any:
    """What stays the same, where a reader infers the dtype of each chunk."""
    return "numbers" if dtype.is_integer() or dtype.is_float() else [dtype]


def _is_fragmented(series: Any) -> bool:
    return is_fragmented(len(series), series.n_chunks())


def _whole(series: Any) -> Any:
    return series.rechunk() if _is_fragmented(series) else series


def _chunks(series: Any) -> list[Chunk]:
    return arrow_chunks(_whole(series), "polars", OLDEST)


def _labels(values: Any) -> Labels:
    polars = sys.modules["polars"]
    dtype = values.dtype
    counts_nanoseconds = dtype == polars.Time or getattr(dtype, "time_unit", None) == "ns"
    if not (counts_nanoseconds and (values.to_physical() % 1000 != 0).any()):
        return tuple(values.to_list())
    nanoseconds = values.to_physical().to_list()
    if dtype == polars.Datetime:
        return tuple(levels.with_nanoseconds(nanoseconds, "Timestamp", tz=dtype.time_zone))
    return tuple(levels.with_nanoseconds(nanoseconds, "Timedelta"))
