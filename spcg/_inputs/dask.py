"""Dask's arrays and frames. What they declare is checked against each chunk that they give."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import dask.array
import numpy as np

from .._rows.distributed import Graph, Opaque, new_key
from .._rows.layout import Names
from .._rows.matrix import Dense, Matrix
from .._types import Array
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

    def times(self, coef: Array, check: Callable[[Matrix], None] | None) -> Any:
        """The lazy product. ``check`` sees each chunk first."""
        self.matrix(Reading())  # refuses what is not numbers
        array = self.collection if self.ndim == 2 else self.collection[:, None]
        if check:
            array = array.rechunk({1: -1}).map_blocks(_after, check, dtype=array.dtype)
        return array @ coef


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
        """A lazy array with the frame's partitions, so that it can be assigned to the frame."""
        partitions = self.partitions()
        if len(partitions.keys) != self.collection.npartitions:
            partitions = written_partitions(self.collection)
        keys = [key for (key,) in partitions.keys]
        graph = Graph()
        graph.add(partitions.tasks, self.collection)
        heights = tuple(graph.compute_each([(len, key) for key in keys]))
        name = new_key()
        run = Opaque(functools.partial(_on_source, work, self.declared))
        tasks = dict(partitions.tasks)
        for i, key in enumerate(keys):
            tasks[(name, i) + (0,) * len(row_shape)] = run, key
        chunks = heights, *((length,) for length in row_shape)
        return dask.array.Array(tasks, name, chunks, dtype=float)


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


def _on_source(work: Callable[[Source], Array], declared: Declared, chunk: Any) -> Array:
    return work(declared.source(chunk))


def _after(chunk: Array, check: Callable[[Matrix], None]) -> Array:
    check(Dense(chunk))
    return chunk
