"""One Dask graph for X, y and the weights, to which each read adds its tasks."""

import functools
import uuid
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import dask
import numpy as np
from dask.callbacks import Callback
from dask.delayed import Delayed

from .._runtime import blas
from .._runtime.threads import slices

_FAN_IN = 16  # values that one task merges. Fewer would make more tasks for the scheduler


class Opaque:
    """Keeps Dask from searching a function's arguments for tasks."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        with blas.limited(1), np.errstate(all="ignore"):
            return self._function(*arguments)


def new_key() -> str:
    return f"spcg-{uuid.uuid4().hex}"


def _itself(value: Any) -> Any:
    return value


def _listed(value: Any) -> list[Any]:
    return [value]


class Graph:
    def __init__(self) -> None:
        self._tasks: dict[Hashable, Any] = {}
        self._alive: list[Any] = []  # keys only name persisted data; these keep it on the workers
        self._shared = new_key()

    def add(self, tasks: Mapping[Hashable, Any], collection: Any) -> None:
        self._tasks |= tasks
        self._alive.append(collection)

    def send(self, values: Iterable[Any]) -> list[Hashable]:
        """Persisted, or each read would send them to the workers again."""
        sent = dask.persist(*(dask.delayed(value, pure=False, traverse=False) for value in values))
        self._alive.append(sent)
        for part in sent:
            self._tasks |= dict(part.dask)
        return [part.key for part in sent]

    def share(self, value: Any) -> Hashable:
        """The key of a task that gives it. It lasts until the next one."""
        self._tasks.pop(self._shared, None)
        self._shared = new_key()
        self._tasks[self._shared] = (Opaque(functools.partial(_itself, value)),)
        return self._shared

    def compute_each(self, tasks: Sequence[Any]) -> list[Any]:
        return self.compute([(_listed, task) for task in tasks], list.__add__)

    def compute(
        self,
        tasks: Sequence[Any],
        combine: Callable[[Any, Any], Any],
        on_done: Callable[[int], None] | None = None,
    ) -> Any:
        """Combine the tasks' values in a tree. ``on_done`` gets the number of each that ends."""
        name = new_key()
        pair = Opaque(combine)
        numbers: dict[Any, int] = {(name, i): i for i in range(len(tasks))}
        graph = self._tasks | dict(zip(numbers, tasks, strict=True))
        keys = list(numbers)
        while len(keys) > 1:
            groups = [keys[span] for span in slices(len(keys), _FAN_IN)]
            keys = [(name, len(graph) + i) for i in range(len(groups))]
            graph |= {k: (functools.reduce, pair, g) for k, g in zip(keys, groups, strict=True)}
        if on_done is None:
            return Delayed(keys[0], graph).compute()

        client: Any = getattr(dask.base.get_scheduler(), "__self__", None)
        if not hasattr(client, "futures"):
            with Callback(posttask=lambda key, *_: key in numbers and on_done(numbers[key])):
                return Delayed(keys[0], graph).compute()
        from distributed import as_completed

        # Markers, as a future for a task's own value would keep that in memory.
        marks = {("done", *k): (Opaque(lambda _, i=i: i), k) for k, i in numbers.items()}
        result, *futures = client.get(graph | marks, [keys[0], *marks], sync=False)
        for future in as_completed(futures, loop=client.loop):
            on_done(future.result())
        return result.result()
