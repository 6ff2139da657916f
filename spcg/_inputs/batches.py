"""Evens out a stream's batches: tiny ones are gathered, and huge ones are cut."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._runtime.threads import slices
from .._types import MIB
from .choice import frame_type
from .frame import Frame
from .stream import Stream

_LEAST_BYTES = 8 * MIB  # that repay the Python around a chunk
_CUT_BYTES = 64 * MIB  # beyond which reading a chunk again, or waiting for Ctrl-C, would be long
_MOST_BYTES = 256 * MIB
_BYTES_PER_ENTRY = 200  # of the triangle, which each chunk factors anew


class _Batch(NamedTuple):
    adapter: type[Frame]
    table: Any
    last_row: str | None  # as it was at first, if the source could change it

    def check_unchanged(self) -> None:
        if self.last_row is not None and self.last_row != repr(self.adapter.last_row(self.table)):
            raise ValueError(
                "X has overwritten a batch with a later one, while spcg was still reading it. "
                "Yield a copy"
            )


def even_chunks(stream: Stream, count_entries: Callable[[], int], errstate: Any) -> Iterator[Frame]:
    """``count_entries`` gives the size of the triangle so far. The source gets ``errstate``."""
    waiting: list[_Batch] = []  # tiny, and all with this kind of schema
    schema = None
    waiting_bytes = 0
    handed_out: list[_Batch] = []

    def gathered() -> Iterator[Frame]:
        nonlocal waiting_bytes
        tiny = waiting.copy()
        handed_out.extend(waiting)
        waiting.clear()
        waiting_bytes = 0
        return _joined(tiny)

    for batch in _batches(stream, errstate):
        while handed_out:
            handed_out.pop().check_unchanged()
        rows, width = batch.table.shape
        size = 8 * rows * max(width, 1)
        wanted = min(max(_BYTES_PER_ENTRY * count_entries(), _LEAST_BYTES), _MOST_BYTES)
        if 4 * size >= wanted:
            yield from gathered()
            pieces = max(size // max(wanted, _CUT_BYTES), 1)
            for span in slices(rows, -(-rows // pieces)):
                table = batch.adapter.sliced(batch.table, span) if pieces > 1 else batch.table
                yield batch.adapter.of("X", table)
            handed_out.append(batch)
            continue

        own_schema = batch.adapter, batch.adapter.schema_of(batch.table)
        if own_schema != schema:
            yield from gathered()
        schema = own_schema
        waiting.append(batch)
        waiting_bytes += size + 1024 * width  # what the library keeps for each column
        if waiting_bytes >= wanted:
            yield from gathered()
    yield from gathered()
    for batch in handed_out:
        batch.check_unchanged()


def _joined(batches: list[_Batch]) -> Iterator[Frame]:
    """As one chunk, unless their dtypes have no common one."""
    if not batches:
        return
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
    """Those that have rows."""
    source = stream.batches()
    end = object()
    while True:
        with np.errstate(**errstate):
            table: Any = next(source, end)
        if table is end:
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
            last_row = repr(adapter.last_row(table)) if stream.may_reuse_memory else None
            yield _Batch(adapter, table, last_row)
