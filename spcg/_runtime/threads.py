"""The threads of one call."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, Self, TypeVar

import numpy as np

from .. import _core
from . import blas as _blas

Item = TypeVar("Item")
Value = TypeVar("Value")

_SMALLEST_TASK_BYTES = 2 << 20


def default_workers() -> int:
    """The CPUs that this process may use, capped by ``OMP_NUM_THREADS``."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cap = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if cap.isdecimal() and int(cap) > 0:
        return min(cpus or 1, int(cap))
    return cpus or 1


def _leave_cpu(cpu: int) -> None:
    """Move this thread off ``cpu``, without pinning it.

    Linux often wakes a thread on its waker's CPU, and can take 10 ms to part the two.
    """
    if cpu >= 0 and cpu == _core.current_cpu():
        allowed = os.sched_getaffinity(0)
        with suppress(OSError):  # there may be no other CPU
            os.sched_setaffinity(0, allowed - {cpu})
            os.sched_setaffinity(0, allowed)


class Workers:
    """A thread pool that lives as long as its ``with`` block.

    The calling thread takes tasks too, so Ctrl-C is seen between any two of them.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            if self._pool is not None:
                self._pool.shutdown(cancel_futures=True)
        finally:
            _blas.release(self)

    def hold_blas(self) -> None:
        """Keep BLAS on one thread for the rest of the block."""
        _blas.hold(self)

    @contextmanager
    def lent_to_blas(self) -> Iterator[None]:
        """Run tasks one at a time, and let BLAS use its own threads instead of ours."""
        count = self.count
        if count == 1:
            yield
            return
        try:
            self.count = 1
            _blas.release(self)
            yield
        finally:
            _blas.hold(self)
            self.count = count

    def run(
        self, task: Callable[[Item], object], items: Sequence[Item], most: int | None = None
    ) -> None:
        """Call ``task`` on every item, on at most ``most`` threads."""
        threads = min(self.count, len(items), most or self.count)
        if threads <= 1:
            for item in items:
                task(item)
            return
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self.count - 1, thread_name_prefix="spcg")
        queue = list(reversed(items))
        error_state: Any = np.geterr()

        def drain() -> None:
            try:
                with np.errstate(**error_state):
                    while True:
                        try:
                            item = queue.pop()
                        except IndexError:
                            return
                        task(item)
            finally:
                queue.clear()

        def help_out(callers_cpu: int) -> None:
            _leave_cpu(callers_cpu)
            drain()

        try:
            helpers = [self._pool.submit(help_out, _core.current_cpu()) for _ in range(threads - 1)]
            drain()
        finally:
            queue.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()

    def reduce(
        self,
        task: Callable[[Item], Value],
        combine: Callable[[Value, Value], Value],
        items: Sequence[Item],
        most: int | None = None,
    ) -> Value:
        """Combine the tasks' results in a fixed binary tree, so timing cannot change a bit."""
        if len(items) == 1:
            return task(items[0])
        waiting: dict[tuple[int, int], Value] = {}
        lock = threading.Lock()

        def run_and_merge(index: int) -> None:
            value = task(items[index])
            nodes = len(items)
            while nodes > 1:
                if index ^ 1 < nodes:
                    with lock:
                        if (nodes, index ^ 1) not in waiting:
                            waiting[nodes, index] = value
                            return
                        sibling = waiting.pop((nodes, index ^ 1))
                    value = combine(sibling, value) if index & 1 else combine(value, sibling)
                nodes, index = (nodes + 1) // 2, index // 2
            waiting[1, 0] = value

        self.run(run_and_merge, range(len(items)), most)
        return waiting[1, 0]

    def split(self, length: int, unit_bytes: float, most_bytes: int) -> list[slice]:
        """Cut ``range(length)`` into tasks: worth a thread's wake-up, and several a thread."""
        total = length * unit_bytes
        if total < 2 * _SMALLEST_TASK_BYTES and total <= most_bytes:
            return [slice(0, length)]
        wanted = 1 if self.count == 1 else 4 * self.count
        tasks = max(min(wanted, int(total // _SMALLEST_TASK_BYTES)), -int(-total // most_bytes), 1)
        if tasks > self.count:
            tasks += -tasks % self.count
        return slices(length, -(-length // tasks))


def slices(length: int, step: int) -> list[slice]:
    step = max(step, 1)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]
