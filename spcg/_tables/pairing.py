"""Keeps the rows of lazy X, y and weights paired.

Dask may give a frame's rows in another order each time. Two arguments pair by position if the
same steps, or none, may have reordered them, and nothing else is hidden in their pasts. Frames pair
also if their chunks have the same index, and that tells the rows apart. All else is refused.
"""

import operator
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import dask

from .choice import adapt
from .dask import LazySource, Partitions, optimised_partitions, written_partitions
from .dask_past import Past, counts
from .distributed import new_key
from .source import Source, check_same_index


class LabelCheck(NamedTuple):
    """What the index of each chunk has to show, beyond being that of X."""

    must_be_unique: bool
    must_not_count: bool  # 0, 1, 2, … is what a reset index has, whatever the order of the rows

    def run(self, name: str, index: Any, index_of_x: Any, start: int) -> None:
        if self.must_be_unique and not index_of_x.is_unique:
            raise unpaired(name)
        may_be_reset = self.must_not_count or (self.must_be_unique and start > 0)
        if may_be_reset and counts(index_of_x):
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
    if is_reordered and Past.of(bundles.tasks, True).shuffles > pasts["X"].shuffles:
        return None
    found = {}
    for position, argument in enumerate(frames):
        name = new_key()
        tasks: dict[Hashable, Any] = {
            (name, i): (operator.getitem, key, position) for i, (key,) in enumerate(bundles.keys)
        }
        found[argument] = Partitions([[key] for key in tasks], {**bundles.tasks, **tasks})
    return found


def label_check(past: Past, past_of_x: Past, may_count: bool) -> LabelCheck:
    """For an argument that has an index, as X has. ``may_count`` is for the first chunk's."""
    return LabelCheck(past != past_of_x, past != past_of_x and not may_count)


def check_same_order(name: str, past: Past, past_of_x: Past) -> None:
    """For an argument that is paired by position."""
    if past != past_of_x:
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
        past = Past.of(source.collection.__dask_graph__(), source.is_table)
        has_labels = own.index is not None and x.index is not None
        if past != Past():
            if not has_labels:
                raise unpaired(name)
            may_count = source.is_table and source.collection.known_divisions
            LabelCheck(True, not may_count).run(name, own.index, x.index, 0)
    return found


def unpaired(name: str) -> ValueError:
    return ValueError(
        f"the rows of {name} cannot be paired with those of X: after a merge, set_index, sort or "
        "shuffle they can come in another order each time, persisting hides whether there was one, "
        "and no unique index shows which is which. Pass one Dask DataFrame as X, and the name of "
        f"one of its columns as {name}"
    )


def _as_tuple(*partitions: Any) -> tuple[Any, ...]:
    return partitions
