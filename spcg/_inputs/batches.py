"""Evens out a stream's batches: tiny ones are gathered, and huge ones are cut."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from .._rows.streamed import LANES
from .._runtime.threads import slices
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
    last_row: str | None  # as it was at first, if the source could change it

    @property
    def size(self) -> int:
        rows, width = self.table.shape
        return 8 * rows * max(width, 1)

    def check_unchanged(self) -> None:
        if self.last_row is not None and self.last_row != repr(self.adapter.last_row(self.table)):
            raise ValueError(
                "X has overwritten a batch with a later one, while spcg was still reading it. "
                "Yield a copy"
            )


def even_chunks(stream: Stream, count_entries: Callable[[], int], errstate: Any) -> Iterator[Frame]:
    """``count_entries`` gives the size of the triangle so far. The source gets ``errstate``."""
    in_use: deque[list[_Batch]] = deque()

    def wanted_bytes() -> int:
        return min(max(_BYTES_PER_ENTRY * count_entries(), _LEAST_BYTES), _MOST_BYTES)

    for group in _groups(_batches(stream, errstate), wanted_bytes):
        # By now, those that were handed out so long ago have been read.
        for batch in in_use.popleft() if len(in_use) > LANES else ():
            batch.check_unchanged()
        if stream.may_reuse_memory:
            in_use.append(group)
        yield from _joined(group) if len(group) > 1 else _cut(group[0], wanted_bytes())
    for batch in chain.from_iterable(in_use):
        batch.check_unchanged()


def _groups(batches: Iterator[_Batch], wanted_bytes: Callable[[], int]) -> Iterator[list[_Batch]]:
    """Runs of tiny batches with the same kind of schema, and the others alone."""
    waiting: list[_Batch] = []
    waiting_bytes = 0
    schema = None
    for batch in batches:
        is_tiny = 4 * batch.size < wanted_bytes()
        own_schema = is_tiny and (batch.adapter, batch.adapter.schema_of(batch.table))
        if waiting and own_schema != schema:
            yield waiting
            waiting, waiting_bytes = [], 0
        schema = own_schema
        waiting.append(batch)
        waiting_bytes += batch.size + 1024 * batch.table.shape[1]  # and its bookkeeping
        if not is_tiny or waiting_bytes >= wanted_bytes():
            yield waiting
            waiting, waiting_bytes = [], 0
    if waiting:
        yield waiting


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
