"""The threads of one call."""

import functools
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, TypeVar

import numpy as np

from .. import _machine as machine
from .._types import MIB
from . import blas

Item = TypeVar("Item")
Value = TypeVar("Value")

# Costs are in bytes: those that memory could deliver in the same time.
_THREAD_COST = 2 * MIB

THREADED_WIDTH = 1500  # below it, BLAS's threads gain less than their spinning costs the next read


class Workers:
    """Shares tasks among threads that last for one batch, so none is left for a fork or an exit.

    The calling thread takes tasks too, so Ctrl-C is seen between any two of them.
    """

    def __init__(self, count: int, *, is_asked_for: bool = False) -> None:
        self.count = count
        self.is_asked_for = is_asked_for  # by the user, and so also against a limit on BLAS

    @classmethod
    def of(cls, workers: Any, name: str = "workers") -> "Workers":
        return cls(machine.worker_count(workers, name), is_asked_for=workers is not None)

    def limited(self, count: int) -> "Workers":
        return Workers(min(count, self.count), is_asked_for=self.is_asked_for)

    def lent_to_blas(self, width: int) -> AbstractContextManager[None]:
        """For LAPACK's work on a matrix of that width."""
        if self.count == 1 or width < THREADED_WIDTH:
            return nullcontext()
        return blas.limited(min(self.count, machine.cpus()), may_raise=self.is_asked_for)

    def run(
        self, task: Callable[[Item], object], items: Sequence[Item], most: int | None = None
    ) -> None:
        """Call ``task`` on every item, on at most ``most`` threads."""
        queue = list(reversed(items))
        failures = []
        error_state: Any = np.geterr()

        def drain() -> None:
            while True:
                try:
                    item = queue.pop()
                except IndexError:
                    return
                task(item)

        def help_out() -> None:
            try:
                blas.limit_this_thread(1)
                with np.errstate(**error_state):
                    drain()
            except BaseException as failure:
                failures.append(failure)
                queue.clear()

        threads = min(self.count, len(items), most or self.count)
        helpers = [threading.Thread(target=help_out, name="spcg") for _ in range(threads - 1)]
        try:
            with suppress(RuntimeError):  # Python starts no thread once the main one has ended
                for helper in helpers:
                    helper.start()
            drain()
        finally:
            queue.clear()
            for helper in filter(threading.Thread.is_alive, helpers):
                helper.join()
        if failures:
            raise failures[0]

    def map(self, task: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        values: dict[int, Value] = {}
        self.run(lambda index: values.update({index: task(items[index])}), range(len(items)))
        return [values[index] for index in range(len(items))]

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
                nodes = (nodes + 1) // 2
                index = index // 2
            waiting[1, 0] = value

        self.run(run_and_merge, range(len(items)), most)
        return waiting[1, 0]

    def count_tasks(self, cost: float, overhead: float = 0) -> int:
        """Each costs far more than its ``overhead``. Within that, each thread gets several."""
        overhead = min(max(overhead, _THREAD_COST), max(cost, 1))
        several = 1 if self.count == 1 else min(4 * self.count, cost // (16 * overhead))
        tasks = int(max(several, min(self.count, cost // (2 * overhead)), 1))
        return tasks - tasks % self.count if tasks > self.count else tasks

    def split(self, length: int, unit_cost: float, most: float) -> list[slice]:
        """Cuts ``range(length)`` into tasks, which cost at ``most`` so much."""
        total = length * unit_cost
        tasks = self.count_tasks(total)
        return cuts(length, tasks * max(int(-(-total // (tasks * most))), 1))


def cuts(length: int, count: int) -> list[slice]:
    """Of ``range(length)`` into nearly equal parts, none of them empty."""
    count = min(count, length)
    return [slice(i * length // count, (i + 1) * length // count) for i in range(count)]


def slices(stop: int, step: int, start: int = 0) -> list[slice]:
    step = max(step, 1)
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]


def overlap(
    items: Iterator[Item],
    task: Callable[[Item], Value],
    threads: Callable[[Item], int],
    most: int,
    is_lent: Callable[[Item], bool] = lambda item: False,
) -> Generator[Value, None, None]:
    """Works on the items while the next ones are fetched, and gives their values in order.

    Each takes some ``threads``, of which there are so many at ``most``. The fetching stays on this
    thread, as a database's connection may insist. It waits for an item that is only lent.
    """
    running: deque[tuple[int, _Background]] = deque()
    try:
        for item in items:
            needed = threads(item)
            finished = []
            while running and needed + sum(taken for taken, _ in running) > most:
                finished.append(running[0][1].result())
                running.popleft()
            running.append((needed, _Background(functools.partial(task, item))))
            running[-1][1].start()
            if is_lent(item):
                running[-1][1].wait()
            yield from finished
        while running:
            yield running[0][1].result()
            running.popleft()
    finally:
        for _, background in running:
            background.wait()


class _Background:
    def __init__(self, task: Callable[[], object]) -> None:
        self._task = task
        self._error_state: Any = np.geterr()
        self._failure: BaseException | None = None
        self._has_ended = threading.Event()
        self._thread = threading.Thread(target=self._run, name="spcg")

    def start(self) -> None:
        try:
            self._thread.start()
        except RuntimeError:  # Python starts no thread once the main one has ended
            self._run()

    def _run(self) -> None:
        try:
            blas.limit_this_thread(1)
            with np.errstate(**self._error_state):
                self._value = self._task()
        except BaseException as failure:
            self._failure = failure
        finally:
            self._has_ended.set()

    def wait(self) -> None:
        if self._thread.ident is not None:
            self._has_ended.wait()  # a join that Ctrl-C has cut short could not be repeated
            self._thread.join()

    def result(self) -> Any:
        self.wait()
        if self._failure:
            raise self._failure
        return self._value
