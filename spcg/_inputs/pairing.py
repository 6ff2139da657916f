"""Keeps the rows of lazy X, y and weights paired, or refuses them.

After a merge, a sort or a shuffle, Dask may give the rows in another order each time. So:

- Frames with a common past are computed as one, and share each such reordering.
- Wherever both have an index, each chunk's lengths and labels are compared.
- After a reordering that is not shared, the labels must also tell the rows apart. With no labels
  to compare, it is refused.
"""

import operator
import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import dask
import numpy as np

from .._rows.graph import new_key
from .choice import adapt
from .dask import LazySource, Partitions, optimised_partitions, written_partitions
from .source import Source, check_same_index

# An array keeps no record of the frame that it came from, but for the names of its tasks.
# Rechunking and indexing have tasks called "shuffle" and "merge" too, but keep a definite order.
_REORDERING = re.compile(
    r"(task|simple|disk|p2p)shuffle|hashjoin|broadcastjoin|sort_index|sort_?values"
)


class Past(NamedTuple):
    """What may have put a collection's rows in another order, by the names of its tasks."""

    reorderings: frozenset[str] = frozenset()
    persisted: frozenset[str] = frozenset()  # frames, whose earlier past is lost

    @classmethod
    def of(cls, tasks: Mapping[Hashable, Any], is_frame: bool) -> "Past":
        held = (key for key, task in tasks.items() if is_frame and _is_data(task))
        reorderings = filter(_REORDERING.search, set(map(_name_of, tasks)))
        return cls(frozenset(reorderings), frozenset(map(_name_of, held)))


class LabelCheck(NamedTuple):
    """What the index of each chunk has to show, beyond being that of X."""

    must_be_unique: bool
    must_not_count: bool  # 0, 1, 2, … is what a reset index has, whatever the order of the rows

    def run(self, name: str, index: Any, index_of_x: Any, start: int) -> None:
        if self.must_be_unique and not index_of_x.is_unique:
            raise unpaired(name)
        may_be_reset = self.must_not_count or (self.must_be_unique and start > 0)
        if may_be_reset and np.array_equal(index_of_x, np.arange(len(index_of_x))):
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


def in_memory(x: Source, partners: Mapping[str, Source]) -> dict[str, Source]:
    """Computes the lazy partners of an X that is in memory."""
    lazy = {name: source for name, source in partners.items() if isinstance(source, LazySource)}
    values = dask.compute(*(source.collection for source in lazy.values()))
    found = dict(partners)
    for (name, source), value in zip(lazy.items(), values, strict=True):
        found[name] = own = adapt(name, value)
        if source.index is not None:  # xarray's
            own.index = source.index
        if Past.of(source.collection.__dask_graph__(), source.is_table).reorderings:
            if own.index is None or x.index is None:
                raise unpaired(name)
            LabelCheck(True, False).run(name, own.index, x.index, 0)
    return found


def unpaired(name: str) -> ValueError:
    return ValueError(
        f"the rows of {name} cannot be paired with those of X: after a merge, set_index, sort or "
        "shuffle they can come in another order each time, and no unique index shows which is "
        f"which. Pass one Dask DataFrame as X, and the name of one of its columns as {name}"
    )


def _count_shuffles(past: Past) -> int:
    return sum("sort" not in name for name in past.reorderings)


def _as_tuple(*partitions: Any) -> tuple[Any, ...]:
    return partitions


def _name_of(key: Hashable) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def _is_data(task: Any) -> bool:
    return not (callable(task) or isinstance(task, tuple | list | str))
