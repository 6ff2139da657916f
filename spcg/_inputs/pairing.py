"""Keeps the rows of lazy X, y and weights paired.

Dask may give a frame's rows in another order each time. The pairing is sure for:

- columns of one frame, which are computed as one;
- frames whose chunks have the same index, if that tells the rows apart;
- arrays with no frame in their past, or with the very same.

Anything else gets a warning. It is refused if the indexes differ, or if only one side has been
shuffled and no index shows which row is which.
"""

import operator
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.task_spec import Task

from .._rows.distributed import new_key
from .choice import adapt
from .dask import LazySource, Partitions, optimised_partitions, written_partitions
from .source import Source, check_same_index

# An array keeps no record of the frame that it came from, but for the names of its tasks.
# Rechunking and indexing have tasks called "shuffle" and "merge" too, but keep a definite order.
_REORDERING = re.compile(
    r"(task|simple|disk|p2p)shuffle|hashjoin|broadcastjoin|sort_index|sort_?values"
)
_ARRAY_OF_A_FRAME = re.compile(r"(^|-)(values|to_records)-")


class Past(NamedTuple):
    """What may have put a collection's rows in another order, by the names of its tasks."""

    reorderings: frozenset[str] = frozenset()
    persisted: frozenset[str] = frozenset()  # frames, whose earlier past is lost
    frames: frozenset[str] = frozenset()  # that an array has been made from

    @classmethod
    def of(cls, tasks: Mapping[Hashable, Any], is_frame: bool) -> "Past":
        held = (key for key, task in tasks.items() if is_frame and _is_data(task))
        examples = {(_name_of(key), type(task)): task for key, task in tasks.items()}
        frames = (
            name
            for (name, _), task in examples.items()
            if not is_frame and (_ARRAY_OF_A_FRAME.search(name) or _works_on_frames(task))
        )
        reorderings = (name for name, _ in examples if _REORDERING.search(name))
        return cls(frozenset(reorderings), frozenset(map(_name_of, held)), frozenset(frames))


class LabelCheck(NamedTuple):
    """What the index of each chunk has to show, beyond being that of X."""

    must_be_unique: bool
    must_not_count: bool  # 0, 1, 2, … is what a reset index has, whatever the order of the rows

    def run(self, name: str, index: Any, index_of_x: Any, start: int) -> None:
        if self.must_be_unique and not index_of_x.is_unique:
            raise unpaired(name)
        may_be_reset = self.must_not_count or (self.must_be_unique and start > 0)
        if may_be_reset and _counts(index_of_x):
            raise unpaired(name)
        check_same_index(name, index, index_of_x)


def computed_together(lazy: Mapping[str, LazySource]) -> dict[str, tuple[Partitions, Past]]:
    """The partitions of each argument, such that whatever frames have in common is done once."""
    written = {name: written_partitions(s.collection) for name, s in lazy.items() if s.is_table}
    related = {name: own for name, own in written.items() if _is_related(own, written.get("X"))}
    found = {}
    if len(related) > 1:
        pasts = {name: Past.of(own.tasks, True) for name, own in related.items()}
        bundled = _bundled({name: lazy[name].collection for name in related}, pasts) or related
        found = {name: (bundled[name], pasts[name]) for name in related}
    for name in lazy.keys() - found.keys():
        partitions = lazy[name].partitions()
        found[name] = partitions, Past.of(partitions.tasks, lazy[name].is_table)
    return found


def _is_related(own: Partitions, of_x: Partitions | None) -> bool:
    return of_x is not None and not own.tasks.keys().isdisjoint(of_x.tasks)


def _bundled(frames: Mapping[str, Any], pasts: Mapping[str, Past]) -> dict[str, Partitions] | None:
    """Optimised as one collection. None unless that is sure to have kept the past in common."""
    import dask.dataframe

    is_reordered = any(past.reorderings for past in pasts.values())
    if len({frame.npartitions for frame in frames.values()}) > 1 or len(set(pasts.values())) > 1:
        return None
    options = {"enforce_metadata": False, "align_dataframes": False, "meta": (None, object)}
    bundles = optimised_partitions(
        dask.dataframe.map_partitions(_as_tuple, *frames.values(), **options)
    )
    if bundles is None:
        return None
    if is_reordered and _count_shuffles(Past.of(bundles.tasks, True)) > _count_shuffles(pasts["X"]):
        return None
    found = {}
    for position, argument in enumerate(frames):
        name = new_key()
        tasks: dict[Hashable, Any] = {
            (name, i): (operator.getitem, key, position) for i, (key,) in enumerate(bundles.keys)
        }
        found[argument] = Partitions([[key] for key in tasks], {**bundles.tasks, **tasks})
    return found


def label_check(past: Past, past_of_x: Past, chunks: int) -> LabelCheck:
    """For an argument that has an index, as X has."""
    is_reordered = past.reorderings != past_of_x.reorderings
    return LabelCheck(past != past_of_x, is_reordered and chunks == 1)


def check_same_order(name: str, past: Past, past_of_x: Past) -> None:
    """For an argument that is paired by position."""
    if past.reorderings != past_of_x.reorderings:
        raise unpaired(name)


def tells_apart(chunk: Any, may_count: bool) -> bool:
    """Whether its index does. One that counts from zero may have been reset."""
    index = chunk.index
    return index.is_unique and (may_count or not len(index) or not _counts(index))


def has_same_order(partner: Source, past: Past, x: Source, past_of_x: Past) -> bool:
    """Whether that is sure without an index."""
    frames: list[Any] = [own for own in (partner, x) if own.is_lazy and own.is_table]
    if not frames:
        return past.frames == past_of_x.frames
    return len(frames) == 2 and len(_origins(own.collection.expr for own in frames)) == 1


def _origins(expressions: Iterable[Any]) -> set[str]:
    """The frames that they have been made from, row by row."""
    from dask.dataframe.dask_expr import _expr

    row_by_row = _expr.Elemwise, _expr.UFuncElemwise
    waiting = list(expressions)
    is_origin = {}
    while waiting:
        expression = waiting.pop()
        if expression._name not in is_origin:
            is_origin[expression._name] = not isinstance(expression, row_by_row)
            if not is_origin[expression._name]:
                waiting += [own for own in expression.dependencies() if own.ndim]
    return set(filter(is_origin.get, is_origin))


def in_memory(
    x: Source, partners: Mapping[str, Source], warn: Callable[[str], None]
) -> dict[str, Source]:
    """Computes the lazy partners of an X that is in memory."""
    lazy = {name: source for name, source in partners.items() if isinstance(source, LazySource)}
    values = dask.compute(*(source.collection for source in lazy.values()))
    found = dict(partners)
    for (name, source), value in zip(lazy.items(), values, strict=True):
        found[name] = own = adapt(name, value)
        if source.index is not None:  # xarray's
            own.index = source.index
        past = Past.of(source.collection.__dask_graph__(), source.is_table)
        has_labels = own.index is not None and x.index is not None
        if past.reorderings:
            if not has_labels:
                raise unpaired(name)
            LabelCheck(True, False).run(name, own.index, x.index, 0)
        may_count = source.is_table and source.collection.known_divisions
        is_by_label = has_labels and tells_apart(own, may_count)
        if not (is_by_label or has_same_order(source, past, x, Past())):
            warn(doubt(name))
    return found


def doubt(name: str) -> str:
    return (
        f"the rows of {name} are paired with those of X by position, but Dask may give a frame's "
        f"rows in another order each time, and no unique index shows that it has not. {_safe(name)}"
    )


def unpaired(name: str) -> ValueError:
    return ValueError(
        f"the rows of {name} cannot be paired with those of X: after a merge, set_index, sort or "
        "shuffle they can come in another order each time, and no unique index shows which is "
        f"which. {_safe(name)}"
    )


def _safe(name: str) -> str:
    return f"Pass one Dask DataFrame as X, and the name of one of its columns as {name}"


def _counts(index: Any) -> bool:
    return np.array_equal(index, np.arange(len(index)))


def _works_on_frames(task: Any) -> bool:
    """It may be several tasks that Dask has fused."""
    if isinstance(task, dict):
        return any(map(_works_on_frames, task.values()))
    if not isinstance(task, Task):
        return False
    module = getattr(task.func, "__module__", None) or ""
    return module.startswith(("dask.dataframe", "pandas")) or any(map(_works_on_frames, task.args))


def _count_shuffles(past: Past) -> int:
    return sum("sort" not in name for name in past.reorderings)


def _as_tuple(*partitions: Any) -> tuple[Any, ...]:
    return partitions


def _name_of(key: Hashable) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def _is_data(task: Any) -> bool:
    return not (callable(task) or isinstance(task, tuple | list | str))
