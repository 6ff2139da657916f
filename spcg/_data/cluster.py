"""Rows held by Dask: each chunk is worked on where it lives, and only sums travel."""

import functools
from collections.abc import Callable
from typing import Any

import dask
import dask.array
import numpy as np

from .._runtime import blas as _blas
from .._types import Array
from .base import Combine, Rows, Value
from .block import Block, Centring, SparseSign, readable

_FAN_IN = 8


def with_known_length(array: Any) -> Any:
    if not any(np.isnan(size) for size in array.shape):
        return array
    return array.copy().compute_chunk_sizes()  # which works in place


class DaskRows(Rows):
    storage = "cluster"

    def __init__(self, x: Any, y: Any, w: Any) -> None:
        self.n, self.d = map(int, x.shape)
        self.k = int(y.shape[1]) if len(y.shape) == 2 else 1
        heights = x.chunks[0]
        kept = np.flatnonzero(heights)
        self.chunks = len(kept)
        self._starts = [int(start) for start in (np.cumsum(heights) - heights)[kept]]
        self._heights = tuple(int(heights[index]) for index in kept)
        self._x = [list(row) for row in x.to_delayed()[kept]]
        self._sources = y, w
        # Delayed chunks only name persisted data. The arrays are what keeps it on the workers.
        self._alive = [x]

    @functools.cached_property
    def _targets(self) -> list[tuple[Any, Any]]:
        """y and the weights, chunked like X. Persisted, or each pass would send or move them."""
        y, w = (None if a is None else self._aligned(a) for a in self._sources)
        y, w = dask.persist(y, w)
        self._alive += [y, w]
        weights = [None] * self.chunks if w is None else w.to_delayed().ravel()
        return list(zip(y.to_delayed().ravel(), weights, strict=True))

    def _aligned(self, array: Any) -> Any:
        chunks = (self._heights, *((size,) for size in array.shape[1:]))
        if isinstance(array, dask.array.Array):
            return array.rechunk(chunks)
        # Hashing the data to name it would cost more than a pass.
        return dask.array.from_array(array, chunks, name=False, asarray=True)

    def _on_chunk(self, task: Any, index: int) -> Any:
        return dask.delayed(_run_on_block, pure=False)(
            task, self._x[index], *self._targets[index], self._starts[index]
        )

    def reduce(
        self, task: Callable[[Block], Value], combine: Combine[Value], *, dense: bool = False
    ) -> Value:
        self.reads += 1
        return _tree([self._on_chunk(_Opaque(task), i) for i in range(self.chunks)], combine)

    def reduce_targets(
        self, task: Callable[[Array, Array | None, int], Value], combine: Combine[Value]
    ) -> Value:
        run = dask.delayed(_run_on_targets, pure=False)
        chunks = zip(self._targets, self._starts, strict=True)
        return _tree([run(_Opaque(task), y, w, start) for (y, w), start in chunks], combine)

    def around(self, row: int, task: Callable[[Block], Value]) -> Value:
        index = int(np.searchsorted(self._starts, row, side="right")) - 1
        return self._on_chunk(_Opaque(task), index).compute()

    def sketch(self, operator: SparseSign, centring: Centring) -> Array:
        def sketch_block(block: Block) -> Array:
            out = block.empty_sketch(centring, operator.rows)
            block.bind(centring).sketch(operator.key, operator.nonzeros, out, 0, 1, True)
            return out

        return self.reduce(sketch_block, np.add)


class _Opaque:
    """Keeps Dask from searching a function's arguments for tasks."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def run(self, *arguments: Any) -> Any:
        with _blas.single_threaded(), np.errstate(all="ignore"):
            return self._function(*arguments)


def _read_targets(y: Any, w: Any) -> tuple[Array, Array | None]:
    return readable(y).reshape(len(y), -1), None if w is None else readable(w)


def _run_on_block(task: _Opaque, columns: list[Any], y: Any, w: Any, start: int) -> Any:
    if any(hasattr(part, "nnz") for part in columns):
        raise TypeError("X is a Dask array of sparse chunks; only dense chunks are supported")
    parts = [readable(part) for part in columns]
    x = parts[0] if len(parts) == 1 else np.hstack(parts)
    return task.run(Block(x, *_read_targets(y, w), start))


def _run_on_targets(task: _Opaque, y: Any, w: Any, start: int) -> Any:
    return task.run(*_read_targets(y, w), start)


def _fold(combine: _Opaque, *values: Any) -> Any:
    return functools.reduce(combine.run, values)


def _tree(values: list[Any], combine: Combine[Any]) -> Any:
    fold = dask.delayed(_fold, pure=False)
    while len(values) > 1:
        groups = range(0, len(values), _FAN_IN)
        values = [fold(_Opaque(combine), *values[i : i + _FAN_IN]) for i in groups]
    return values[0].compute()
