"""DuckDB's relations."""

import glob
import os
import re
import sys
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from .._exceptions import import_extra
from .arrow import exported_batches, has_categories, saved_index_in
from .source import Stream, is_a

_PARQUET_PATTERN = re.compile(r"""['"]([^'"]+\.(?:parquet|parq|pq))['"]""", re.IGNORECASE)


def duckdb_stream(argument: str, value: Any) -> Stream | None:
    if not is_a(value, "duckdb", "DuckDBPyRelation"):
        return None
    return Stream(
        argument,
        value,
        _batches,
        list_columns=lambda: value.columns,
        find_saved_index=lambda: _saved_index(value),
    )


def _saved_index(relation: Any) -> frozenset[Hashable]:
    """Only the query's text names its files."""
    patterns = _PARQUET_PATTERN.findall(relation.sql_query())
    paths = (path for pattern in patterns for path in sorted(glob.glob(pattern))[:1])
    parquet = import_extra("pyarrow.parquet", "arrow", "Reading a DuckDB relation")
    found = (parquet.read_metadata(path).metadata or {} for path in paths if os.path.isfile(path))
    return frozenset().union(*(saved_index_in(own.get(b"pandas")) for own in found))


def _batches(relation: Any, wanted: list[Any] | None) -> Iterator[Any]:
    if wanted:
        quoted = ('"' + name.replace('"', '""') + '"' for name in wanted)
        relation = relation.project(", ".join(quoted))
    may_end_early = sys.modules["duckdb"].__version__.startswith(("0.", "1."))
    batches = _to_the_end(relation) if may_end_early else exported_batches(relation)
    yield from map(_with_ordered_enums, batches)


def _to_the_end(relation: Any) -> Iterator[Any]:
    """DuckDB 1 ends a stream silently when its connection runs another query.

    So one more row follows the relation's, and is marked in one more column.
    """
    width = len(relation.columns)
    last_row = relation.limit(0).aggregate("NULL, " * width + "count(*) + 1")
    has_ended = False
    for batch in exported_batches(relation.project("*, 0::BIGINT").union(last_row)):
        is_last = np.asarray(batch.column(width)) > 0
        rows = batch.select(range(width))
        if is_last.any():
            has_ended = True
            rows = rows.filter(~is_last)
        yield rows
    if not has_ended:
        raise ValueError(
            "X ended early, as another query has run on its DuckDB connection. Give that query "
            "a cursor of its own, or use DuckDB 2"
        )


def _with_ordered_enums(batch: Any) -> Any:
    """An ENUM comes as a dictionary in its declared order, but is not marked as ordered."""
    if not len(batch):
        return batch
    pyarrow = sys.modules["pyarrow"]
    ordered = pyarrow.DictionaryArray.from_arrays
    columns = [
        ordered(own.indices, own.dictionary, ordered=True) if has_categories(own.type) else own
        for own in batch.columns
    ]
    return pyarrow.RecordBatch.from_arrays(columns, batch.schema.names)
