"""The threads of one call."""

import math
import operator
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, Generic

import numpy as np

from .._cached import cached_property
from .._machine import cpus, default_workers, worker_count
from .._types import MIB, Item, Value
from .blas import limit_blas, limit_this_thread

# Costs are in bytes: those that memory could deliver in the same time.
_THREAD_COST = 2 * MIB

THREADED_WIDTH = 1500  # below it, BLAS's threads gain less than their spinning costs the next read


class Workers:
    """Shares tasks among threads that last for one batch, so none is left for a fork or an exit.

    The calling thread takes tasks too, so Ctrl-C is seen between any two of them.
    """

    def __init__(self, count: int | None, *, is_asked_for: bool = False) -> None:
        if count is not None:
            self.count = count
        self.is_asked_for = is_asked_for  # by the user, and so also against a limit on BLAS

    @classmethod
    def of(cls, workers: Any) -> "Workers":
        return cls(None) if workers is None else cls(worker_count(workers), is_asked_for=True)

    @cached_property
    def count(self) -> int:
        """By default. A small fit is over in the time that it takes to ask a few times."""
        return default_workers()

    @property
    def asked_for(self) -> int | None:
        """What `of` takes to give these again."""
        return self.count if self.is_asked_for else None

    def limited(self, count: int) -> "Workers":
        return Workers(min(count, self.count), is_asked_for=self.is_asked_for)

    def lent_to_blas(self, width: int) -> AbstractContextManager[None]:
        """For LAPACK's work on a matrix of that width."""
        if self.count == 1 or width < THREADED_WIDTH:
            return nullcontext()
        return limit_blas(min(self.count, cpus()), may_raise=self.is_asked_for)

    def run(
        self, task: Callable[[Item], object], items: Sequence[Item], most: int | None = None
    ) -> None:
        """Call ``task`` on every item, on at most ``most`` threads."""
        queue = list(reversed(items))
        failures = []

        def drain() -> None:
            while True:
                try:
                    item = queue.pop()
                except IndexError:
                    return
                task(item)

        def help_out() -> None:
            try:
                drain()
            except BaseException as failure:
                failures.append(failure)
                queue.clear()

        threads = min(self.count, len(items), most or self.count)
        helpers = [
            threading.Thread(target=as_helper(help_out), name="spcg") for _ in range(threads - 1)
        ]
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
        """Combines the tasks' values in a `Tree`, on the threads that have found them."""
        if len(items) == 1:
            return task(items[0])
        tree = Tree(combine)
        self.run(lambda index: tree.add(index, task(items[index])), range(len(items)), most)
        return tree.total()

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


def as_helper(task: Callable[..., Value]) -> Callable[..., Value]:
    """The task for another thread, with this one's settings of NumPy and BLAS."""
    error_state: Any = np.geterr()

    def run(*arguments: Any) -> Value:
        limit_this_thread(1)
        with np.errstate(**error_state):
            return task(*arguments)

    return run


class Tree(Generic[Value]):
    """Combines numbered values in an order that only their numbers set, so timing changes no bit.

    They merge one by one into runs of ``radix``, those into runs of ``radix²``, and so on. No value
    is then rounded or copied often, and few are held. Any thread may add one.
    """

    def __init__(self, combine: Callable[[Value, Value], Value], radix: int = 2) -> None:
        self._combine = combine
        self._radix = radix
        self._lock = threading.Lock()
        self.waiting: dict[range, Value] = {}  # by the numbers that each has

    def add(self, number: int, value: Value) -> None:
        own = range(number, number + 1)
        while True:
            with self._lock:
                pairs = (pair for other in self.waiting for pair in ((other, own), (own, other)))
                pair = next(filter(self._is_due, pairs), None)
                if pair is None:
                    self.waiting[own] = value
                    return
                first, second = (value if each is own else self.waiting.pop(each) for each in pair)
            value = self._combine(first, second)
            own = range(pair[0].start, pair[1].stop)
            del first, second  # which may be large

    def _is_due(self, pair: tuple[range, range]) -> bool:
        """Whether the second is a whole run, and the first has all before it in the next larger."""
        first, second = pair
        size = len(second)
        is_whole = self._radix ** round(math.log(size, self._radix)) == size
        start = second.start - second.start % (self._radix * size)
        return is_whole and (first.start, first.stop) == (start, second.start)

    def total(self) -> Value:
        """Once all have been added."""
        *earlier, last = sorted(self.waiting, key=operator.attrgetter("start"))
        value = self.waiting.pop(last)
        for numbers in reversed(earlier):
            value = self._combine(self.waiting.pop(numbers), value)
        return value


def cuts(length: int, count: int) -> list[slice]:
    """Of ``range(length)`` into nearly equal parts, none of them empty."""
    count = min(count, length)
    return [slice(i * length // count, (i + 1) * length // count) for i in range(count)]


def slices(stop: int, step: int, start: int = 0) -> list[slice]:
    step = max(step, 1)
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]
