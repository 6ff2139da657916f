"""The rows of a stream, whose length and columns are known once it has been read."""

import operator
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from .._solver.block import Centring
from .._solver.local import LocalRows
from .._solver.rows import Combine, ReadCounter, Rows, Value, Work
from .._solver.threads import Workers, overlap
from .._types import Array
from .layout import Layout

_IS_LENT = operator.attrgetter("is_lent")
LANES = 4  # chunks that may be worked on at once. More would only wait for the GIL

_THREAD_WORK = 1 << 30  # multiplications, or some 30 ms
_RADIX = 8  # values are merged in runs of so many, so that none is rounded or copied often


class Checksum(NamedTuple):
    """The norms of some random combinations of all the columns, whatever the order of the rows."""

    layout: Layout | None
    centring: Centring
    vectors: Array
    norms: Array
    tolerance: Array

    def squares_of(self, rows: LocalRows) -> Array:
        rows = rows.arranged(self.layout) if self.layout else rows
        return rows.reduce(
            lambda block: block.product(self.centring, self.vectors, True)[1], np.add
        )


class StreamRows(Rows):
    """Each further read asks the source again, and checks that it gave the same data."""

    storage = "disk"
    is_stream = True
    has_float32 = False
    checksum: Checksum | None = None  # which the first read must be followed by, if another is

    def __init__(
        self,
        chunks: Callable[[], Generator[LocalRows, None, None]],
        workers: Workers,
        can_repeat: bool,
    ) -> None:
        self._chunks = chunks
        self.workers = workers
        self.can_repeat = can_repeat
        self.counter = ReadCounter()
        self.value_entries = 0  # of the largest value so far, which a chunk has to outweigh

    def map_chunks(self, work: Work[Value], combine: Combine[Value]) -> Value:
        runs: list[tuple[int, Value]] = []  # each with the number of its chunks
        count = 0
        squares: Any = 0.0

        def visit(rows: LocalRows) -> tuple[LocalRows, Any, Value]:
            if self.checksum and not rows.n:
                raise _changed(f"0 rows when it was read again, and {self.n:,} at first")
            rows.workers = self.workers.limited(self._threads_for(rows))
            own = self.checksum.squares_of(rows) if self.checksum else 0.0
            if not np.isfinite(own).all():
                raise _changed("other values when it was read again")
            return rows, own, work(rows.arranged(self._layout) if self._layout else rows)

        with (
            closing(self._chunks()) as chunks,
            closing(
                overlap(chunks, visit, self._threads_for, self.workers.count, _IS_LENT)
            ) as visited,
        ):
            for rows, own, value in visited:
                if not self.checksum:
                    self._describe(rows.x)
                    self.k = rows.k
                    self.has_float32 |= rows.has_float32
                squares = squares + own
                _add_to_runs(runs, value, combine)
                entries = (getattr(value, "entries", 0) for _, value in runs)
                self.value_entries = max(self.value_entries, *entries)
                count += rows.n
                self.counter.add(rows.n)
        if self.checksum and count != self.n:
            raise _changed(f"{count:,} rows when it was read again, and {self.n:,} at first")
        if (
            self.checksum
            and (abs(squares**0.5 - self.checksum.norms) > self.checksum.tolerance).any()
        ):
            raise _changed("other values when it was read again")
        self.n = count
        _, value = runs.pop()
        while runs:
            value = combine(runs.pop()[1], value)
        return value

    def _threads_for(self, rows: LocalRows) -> int:
        """Threads that share a small chunk would mostly wait for each other."""
        # The first may be the only one, and its value sets the size of the next.
        if rows.is_lent or not rows.first_row:
            return self.workers.count
        width = (len(rows.layout) if rows.layout else rows.d) + rows.k
        wanted = -(-rows.n * width * (width + 40) // _THREAD_WORK)
        return min(max(wanted, -(-self.workers.count // LANES)), self.workers.count)

    def on_a_chunk(self, work: Work[Value]) -> Value:
        with closing(self._chunks()) as chunks:
            for rows in filter(operator.attrgetter("n"), chunks):
                return work(rows.arranged(self._layout) if self._layout else rows)
        raise _changed("no rows when it was read again")


def _add_to_runs(runs: list[tuple[int, Value]], value: Value, combine: Combine[Value]) -> None:
    """Like adding one to a number: the runs are its digits, and a full one carries over."""
    chunks = 1
    full = _RADIX
    while runs and runs[-1][0] < full:
        before, earlier = runs.pop()
        value = combine(earlier, value)
        chunks += before
        if chunks == full:
            full *= _RADIX
    runs.append((chunks, value))


def _changed(what: str) -> ValueError:
    return ValueError(
        f"X gave {what}. This cov or plan takes more than one pass, and so needs a source that "
        "gives the same rows each time. Write them to a file first"
    )
