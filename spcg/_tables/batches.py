"""Evens out a stream's batches: tiny ones are gathered, and huge ones are cut."""

from collections.abc import Callable, Iterator
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from .._solver import slices
from .._types import MIB
from .choice import frame_type
from .frame import Frame
from .source import Stream

_LEAST_BYTES = 8 * MIB  # that repay the Python around a chunk
_CUT_BYTES = 64 * MIB  # beyond which reading a chunk again, or waiting for Ctrl-C, would be long
_MOST_BYTES = 256 * MIB  # so that memory stays bounded, however many levels there are
_BYTES_PER_ENTRY = 200  # of the triangle, which each chunk has to merge


class _Batch(NamedTuple):
    adapter: type[Frame]
    table: Any

    @property
    def size(self) -> int:
        rows, width = self.table.shape
        return 8 * rows * max(width, 1)


def even_chunks(
    stream: Stream, count_entries: Callable[[], int], errstate: Any
) -> Iterator[tuple[Frame, bool]]:
    """Each with whether the stream may overwrite it once it is asked for the next.

    ``count_entries`` gives the size of the triangle so far. The source gets ``errstate``.
    """

    def wanted_bytes() -> int:
        return min(max(_BYTES_PER_ENTRY * count_entries(), _LEAST_BYTES), _MOST_BYTES)

    waiting: list[_Batch] = []  # tiny ones, with the same kind of schema
    waiting_bytes = 0
    schema = None
    for batch in _batches(stream, errstate):
        is_tiny = 4 * batch.size < wanted_bytes()
        own_schema = is_tiny and (batch.adapter, batch.adapter.schema_of(batch.table))
        if waiting and (own_schema != schema or waiting_bytes >= wanted_bytes()):
            yield from zip(_joined(waiting), repeat(False))
            waiting, waiting_bytes = [], 0
        schema = own_schema
        if not is_tiny:
            yield from zip(_cut(batch, wanted_bytes()), repeat(stream.may_reuse_memory))
            continue
        if stream.may_reuse_memory and len(batch.table):
            batch = batch._replace(table=batch.adapter.copied(batch.table))
        waiting.append(batch)
        waiting_bytes += batch.size + 1024 * batch.table.shape[1]  # and its bookkeeping
    if waiting:
        yield from zip(_joined(waiting), repeat(False))


def _cut(batch: _Batch, wanted_bytes: int) -> Iterator[Frame]:
    rows = batch.table.shape[0]
    pieces = max(batch.size // max(wanted_bytes, _CUT_BYTES), 1)
    for span in slices(rows, -(-rows // pieces)):
        table = batch.adapter.sliced(batch.table, span) if pieces > 1 else batch.table
        yield batch.adapter.of("X", table)


def _joined(batches: list[_Batch]) -> Iterator[Frame]:
    """As one chunk, unless their dtypes have no common one."""
    adapter = batches[0].adapter
    tables = [batch.table for batch in batches]
    table = adapter.joined(tables) if len(tables) > 1 else tables[0]
    if table is not None:
        yield adapter.of("X", table)
        return
    half = len(batches) // 2
    yield from _joined(batches[:half])
    yield from _joined(batches[half:])


def _batches(stream: Stream, errstate: Any) -> Iterator[_Batch]:
    """Those that have rows; or else one that has only the columns, if there is any."""
    source = stream.batches()
    end = object()
    header = None
    has_rows = False
    while True:
        with np.errstate(**errstate):
            table: Any = next(source, end)
        if table is end:
            yield from [header] if header and not has_rows else ()
            return
        if hasattr(type(table), "to_native"):
            table = table.to_native()
        adapter = frame_type(table)
        if adapter is None:
            raise TypeError(
                f"X gave a {type(table).__name__}, but a stream's batches must be tables of "
                "pandas, polars or Arrow. For arrays, use SPCGRegressor.partial_fit"
            )
        if table.shape[0]:
            has_rows = True
            yield _Batch(adapter, table)
        else:
            header = _Batch(adapter, table)
