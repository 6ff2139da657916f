"""Dask's arrays and frames. What they declare is checked against each chunk that they give."""

import functools
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import dask.array
import numpy as np

from .._solver import Matrix
from .._types import Array
from .dask_past import Past, tells_apart
from .distributed import Opaque, new_key
from .labels import Names
from .numpy import ArraySource
from .pandas import PandasFrame
from .roles import positions_by_name
from .source import Reading, Source


class Partitions(NamedTuple):
    """Of one collection. Each has a list of keys: one for each group of its columns."""

    keys: list[list[Hashable]]
    tasks: Mapping[Hashable, Any]


class Declared(NamedTuple):
    """The columns that each chunk of an argument must have."""

    argument: str
    width: int
    names: Names | None  # of a DataFrame

    def source(self, chunk: Any) -> Source:
        if not PandasFrame.takes(chunk):
            return self._checked(ArraySource(self.argument, chunk))
        frame = PandasFrame.of(self.argument, chunk)
        if self.names is None or frame.ndim != 2:
            return self._checked(frame)
        subject = f"a partition of {self.argument} has other columns than the Dask frame declares"
        return frame.select(
            self.argument, positions_by_name(self.names, frame.names or (), subject)
        )

    def _checked(self, chunk: Source) -> Source:
        if chunk.width != self.width:
            raise ValueError(
                f"a chunk of {self.argument} has {chunk.width} columns, but Dask declares "
                f"{self.width}. Give map_blocks the right `chunks`, or map_partitions the right "
                "`meta`"
            )
        return chunk


class LazySource(Source):
    is_lazy = True
    collection: Any
    sample: Source  # with the declared columns, and no rows
    heights: list[int] | None = None  # of the chunks, if Dask knows them

    @property
    def declared(self) -> Declared:
        names = self.names if self.is_table and self.ndim == 2 else None
        return Declared(self.argument, self.width, names)

    def matrix(self, reading: Reading) -> Matrix:
        return self.sample.matrix(reading)

    def is_categorical(self, position: int) -> bool:
        return self.sample.is_categorical(position)

    def partitions(self) -> Partitions:
        raise NotImplementedError


class DaskArray(LazySource):
    def __init__(self, argument: str, array: Any) -> None:
        self.argument = argument
        self.collection = array
        self.shape = array.shape
        if np.isnan(array.shape[1:]).any():
            raise ValueError(
                f"the number of columns of {argument} is unknown; call compute_chunk_sizes() on it"
            )
        self.sample = ArraySource(argument, np.empty((0, *array.shape[1:]), array.dtype))
        if not np.isnan(array.shape[0]):
            self.heights = [int(height) for height in array.chunks[0]]

    def select(self, argument: str, positions: int | Sequence[int]) -> Source:
        assert not isinstance(positions, int)
        array = self.collection if self.ndim == 2 else self.collection[:, None]
        return DaskArray(argument, array[:, list(positions)]).labelled_like(self, positions)

    def partitions(self) -> Partitions:
        rows = self.collection.__dask_keys__()
        keys = [row if isinstance(row, list) else [row] for row in rows]
        return Partitions(keys, dict(self.collection.__dask_graph__()))

    def map_rows(self, work: Callable[[Source], Array], row_shape: tuple[int, ...]) -> Any:
        array = self.collection.rechunk({1: -1}) if self.ndim == 2 else self.collection
        run = Opaque(functools.partial(_on_source, work, self.declared, self.names))
        of_rows = "ik"[: 1 + len(row_shape)]
        options = {"new_axes": dict(zip("k", row_shape, strict=False)), "concatenate": True}
        meta = np.empty((0, *row_shape))
        name = new_key()
        return dask.array.blockwise(
            run, of_rows, array, "ij"[: self.ndim], name=name, meta=meta, **options
        )


class DaskFrame(LazySource):
    is_table = True

    def __init__(self, argument: str, frame: Any) -> None:
        from dask.dataframe.utils import make_meta

        self.argument = argument
        self.collection = frame
        self.sample = PandasFrame.of(argument, make_meta(frame))
        self.shape = np.nan, *self.sample.shape[1:]
        self.names = self.sample.names

    def select(self, argument: str, positions: int | Sequence[int]) -> Source:
        """Of the sample, but with the length still unknown."""
        selected = self.sample.select(argument, positions)
        selected.shape = np.nan, *selected.shape[1:]
        return selected

    def projected(self, names: Sequence[Hashable]) -> Source:
        return DaskFrame(self.argument, self.collection[list(names)]) if self.ndim == 2 else self

    def partitions(self) -> Partitions:
        return optimised_partitions(self.collection) or written_partitions(self.collection)

    def map_rows(self, work: Callable[[Source], Array], row_shape: tuple[int, ...]) -> Any:
        """With the frame's index, by which its rows and their values pair."""
        frame = self.collection
        is_reordered = Past.of(written_partitions(frame).tasks, True).shuffles > 0
        may_count = frame.known_divisions or frame.npartitions == 1
        run = functools.partial(_on_frame, work, self.declared, may_count if is_reordered else None)
        meta = _with_index(np.empty((0, *row_shape)), self.sample.index)
        return frame.map_partitions(Opaque(run), meta=meta, enforce_metadata=False)


def lazy_source(argument: str, value: Any) -> LazySource:
    is_frame = hasattr(value, "to_dask_array")
    return DaskFrame(argument, value) if is_frame else DaskArray(argument, value)


def written_partitions(frame: Any) -> Partitions:
    """As the user wrote them. Frames with a common past then share its tasks."""
    return _partitions_of(frame.to_delayed(optimize_graph=False))


def optimised_partitions(frame: Any) -> Partitions | None:
    """These read only the columns that are used. None if Dask's optimiser trips over itself."""
    try:
        return _partitions_of(frame.to_delayed())
    except Exception:  # a fault in the frame itself shows again without the optimiser
        return None


def _partitions_of(parts: list[Any]) -> Partitions:
    return Partitions([[part.key] for part in parts], dict(parts[0].dask))


def _on_source(
    work: Callable[[Source], Array], declared: Declared, names: Names | None, chunk: Any
) -> Array:
    source = declared.source(chunk)
    source.names = names  # xarray's
    return work(source)


def _on_frame(
    work: Callable[[Source], Array], declared: Declared, may_count: bool | None, chunk: Any
) -> Any:
    """``may_count`` is None if the rows have a definite order."""
    if may_count is not None and not tells_apart(chunk, may_count):
        raise ValueError(
            "after a merge, sort or shuffle, the rows of X can come in another order each time, "
            "and no unique index shows which prediction is whose. Persist X first, or use "
            "X.map_partitions(lambda part: part.assign(fitted=fit.predict(part)))"
        )
    return _with_index(work(declared.source(chunk)), chunk.index)


def _with_index(values: Array, index: Any) -> Any:
    pandas = sys.modules["pandas"]
    return (pandas.Series if values.ndim == 1 else pandas.DataFrame)(values, index)
