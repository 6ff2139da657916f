"""The rows of a stream, whose length and columns are known once it has been read."""

import operator
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import closing
from typing import Any

import numpy as np

from .._solver import Combine, ReadCounter, Tree, Work, Workers, as_helper
from .._types import Value
from .checksum import Checksum
from .rows import NamedRows, TableRows

_LANES = 4  # chunks that may be worked on at once. More would only wait for the GIL

_THREAD_WORK = 1 << 30  # multiplications, or some 30 ms
_RADIX = 8  # of the tree of values. A binary one would hold three times as many


class StreamRows(NamedRows):
    """Each further read asks the source again, and checks that it gave the same data."""

    storage = "disk"
    is_stream = True
    has_float32 = False
    checksum: Checksum | None = None  # which the first read must be followed by, if another is

    def __init__(
        self,
        chunks: Callable[[], Generator[TableRows, None, None]],
        workers: Workers,
        can_repeat: bool,
    ) -> None:
        self._chunks = chunks
        self.workers = workers
        self.can_repeat = can_repeat
        self.counter = ReadCounter()
        self.value_entries = 0  # of the largest value so far, which a chunk has to outweigh

    def map_chunks(self, work: Work[Value], combine: Combine[Value]) -> Value:
        tree = Tree(combine, _RADIX)
        count = 0
        squares: Any = 0.0

        def visit(rows: TableRows) -> tuple[TableRows, Any, Value]:
            if self.checksum and not rows.n:
                raise _changed(f"0 rows when it was read again, and {self.n:,} at first")
            rows.workers = self.workers.limited(self._threads_for(rows))
            own = self.checksum.squares_of(rows) if self.checksum else 0.0
            if not np.isfinite(own).all():
                raise _changed("other values when it was read again")
            return rows, own, work(rows.arranged(self._arranged) if self._arranged else rows)

        with closing(self._chunks()) as chunks, closing(self._overlapped(chunks, visit)) as visited:
            for number, (rows, own, value) in enumerate(visited):
                if not self.checksum:
                    self.d, self.k, self.is_float32 = rows.d, rows.k, rows.is_float32
                    self.has_float32 |= rows.has_float32
                squares = squares + own
                tree.add(number, value)
                entries = (getattr(value, "entries", 0) for value in tree.waiting.values())
                self.value_entries = max(self.value_entries, *entries)
                count += rows.n
                self.counter.add(rows.n)
        if self.checksum and count != self.n:
            raise _changed(f"{count:,} rows when it was read again, and {self.n:,} at first")
        if self.checksum and not self.checksum.is_met_by(squares):
            raise _changed("other values when it was read again")
        self.n = count
        return tree.total()

    def _overlapped(
        self, chunks: Iterator[TableRows], task: Callable[[TableRows], Value]
    ) -> Generator[Value, None, None]:
        """Works on the chunks while the next ones are fetched, and gives their values in order.

        The fetching stays on this thread, as a database's connection may insist.
        """
        running: deque[tuple[int, Future[Value]]] = deque()  # each with the threads that it takes
        with ThreadPoolExecutor(self.workers.count, "spcg") as pool:
            for chunk in chunks:
                needed = self._threads_for(chunk)
                finished = []
                while needed + sum(taken for taken, _ in running) > self.workers.count:
                    finished.append(running[0][1].result())
                    running.popleft()
                running.append((needed, _started(pool, task, chunk)))
                if chunk.is_lent:
                    wait([running[-1][1]])
                yield from finished
            while running:
                yield running[0][1].result()
                running.popleft()

    def _threads_for(self, rows: TableRows) -> int:
        """Threads that share a small chunk would mostly wait for each other."""
        # The first may be the only one, and its value sets the size of the next.
        if rows.is_lent or not rows.first_row:
            return self.workers.count
        width = rows.schema.features + rows.k
        wanted = -(-rows.n * width * (width + 40) // _THREAD_WORK)
        return min(max(wanted, -(-self.workers.count // _LANES)), self.workers.count)

    def on_a_chunk(self, work: Work[Value]) -> Value:
        with closing(self._chunks()) as chunks:
            for rows in filter(operator.attrgetter("n"), chunks):
                return work(rows.arranged(self._arranged) if self._arranged else rows)
        raise _changed("no rows when it was read again")


def _started(pool: Executor, task: Callable[[TableRows], Value], chunk: TableRows) -> Future[Value]:
    try:
        return pool.submit(as_helper(task), chunk)
    except RuntimeError:  # a pool takes no task once the main thread has ended
        done: Future[Value] = Future()
        done.set_result(task(chunk))
        return done


def _changed(what: str) -> ValueError:
    return ValueError(
        f"X gave {what}. This cov or plan takes more than one pass, and so needs a source that "
        "gives the same rows each time. Write them to a file first"
    )
