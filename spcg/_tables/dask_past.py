"""What a Dask graph shows of the order of its rows."""

import re
from collections.abc import Hashable, Iterator, Mapping
from itertools import filterfalse
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task

# An array keeps no record of the frame that it came from, but for the names of its tasks.
# Rechunking and indexing have tasks called "shuffle" and "merge" too, but keep a definite order.
_SHUFFLE = re.compile(r"(task|simple|disk|p2p)shuffle|hashjoin|broadcastjoin")
_REORDERING = re.compile(_SHUFFLE.pattern + r"|blockwisemerge|sort_?index|sort_?values|\bsample-")
_ARRAY_OF_A_FRAME = re.compile(r"(^|-)(values|to_records)-")
_AS_GIVEN = re.compile(r"(frompandas|array|original)-")


class Past(NamedTuple):
    """What may have put a collection's rows in another order, by the names of its tasks."""

    reorderings: frozenset[str] = frozenset()
    hidden: frozenset[str] = frozenset()  # rows of a frame, whose earlier past persisting has lost

    @classmethod
    def of(cls, tasks: Mapping[Hashable, Any], is_frame: bool) -> "Past":
        examples = {(_name_of(key), type(task)): task for key, task in tasks.items()}
        has_frames = is_frame or any(
            _ARRAY_OF_A_FRAME.search(name) or _works_on_frames(task)
            for (name, _), task in examples.items()
        )
        held = (name for (name, _), task in examples.items() if has_frames and _is_data(task))
        steps = (step for (name, _), task in examples.items() for step in _steps(name, task))
        reorderings = filter(_REORDERING.search, steps) if has_frames else ()
        return cls(frozenset(reorderings), frozenset(filterfalse(_AS_GIVEN.match, held)))

    @property
    def shuffles(self) -> int:
        """The reorderings whose outcome is a matter of timing."""
        return len(list(filter(_SHUFFLE.search, self.reorderings)))


def tells_apart(chunk: Any, may_count: bool) -> bool:
    """Whether its index does. One that counts from zero may have been reset."""
    index = chunk.index
    return index.is_unique and (may_count or not len(index) or not counts(index))


def counts(index: Any) -> bool:
    return np.array_equal(index, np.arange(len(index)))


def _steps(name: str, task: Any) -> Iterator[str]:
    """The task's name with its function's, and those of the tasks that are fused in it."""
    function = getattr(getattr(task, "func", None), "__qualname__", "")
    yield f"{function.lower()}-{name}"
    for part in task.args if isinstance(task, Task) else ():
        for key, inner in part.items() if isinstance(part, dict) else ():
            yield from _steps(_name_of(key), inner)


def _works_on_frames(task: Any) -> bool:
    """It may be several tasks that Dask has fused."""
    if isinstance(task, dict):
        return any(map(_works_on_frames, task.values()))
    if not isinstance(task, Task):
        return False
    module = getattr(task.func, "__module__", None) or ""
    return module.startswith(("dask.dataframe", "pandas")) or any(map(_works_on_frames, task.args))


def _name_of(key: Hashable) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def _is_data(task: Any) -> bool:
    return not (callable(task) or isinstance(task, tuple | list | str))
