"""Rows that this process reads itself: from memory, or block by block from anything sliceable."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._runtime.threads import Workers, slices
from .._types import MIB, Array
from .base import Combine, Rows, Storage, Value
from .block import Block, Centring, Csr, SparseSign, kernels_can_read, readable

# Tasks are short, so that Ctrl-C is seen soon and a slow thread holds up little.
_TASK_BYTES = 32 * MIB
_DENSE_TASK_FLOPS = 4e9
_WAVE_BYTES = 1024 * MIB

# X that has to be converted or fetched comes in blocks. Those in flight share a budget.
_CONVERTED_BLOCK_BYTES = 2 * MIB
_DISK_BLOCK_BYTES = 16 * MIB
_IN_FLIGHT_BYTES = 128 * MIB


class LocalRows(Rows):
    """``x`` is an array, a `Csr`, or any object with a shape that slices by rows."""

    def __init__(
        self, x: Any, y: Any, w: Any, workers: Workers, storage: Storage = "memory"
    ) -> None:
        self._x, self._y, self._w = x, y, w
        self._workers = workers
        self.storage = storage
        self.n, self.d = x.shape
        self.k = y.shape[1] if len(y.shape) == 2 else 1
        self._row_bytes: float = 8 * (self.d + self.k)
        if isinstance(x, Csr):
            self.nnz = int(x.indptr[-1] - x.indptr[0])
            # An entry takes about as long as 32 bytes of a dense row.
            self._row_bytes = 32 * self.nnz / self.n + 8 * self.k
        self._in_place = storage == "memory" and (isinstance(x, Csr) or kernels_can_read(x))

    def _targets(self, span: slice) -> tuple[Array, Array | None]:
        y = readable(self._y[span]).reshape(span.stop - span.start, self.k)
        return y, None if self._w is None else readable(self._w[span])

    def _block(self, span: slice) -> Block:
        x = self._x.rows(span) if isinstance(self._x, Csr) else readable(self._x[span])
        return Block(x, *self._targets(span), span.start)

    def _streamed_spans(self) -> tuple[list[slice], int]:
        """The blocks of an X that is not read in place, and how many may be held at once."""
        budget = _DISK_BLOCK_BYTES if self.storage == "disk" else _CONVERTED_BLOCK_BYTES
        height = max(int(budget // self._row_bytes), 1024)
        chunk = _chunk_height(self._x)
        if chunk * self._row_bytes <= 2 * _IN_FLIGHT_BYTES:
            height = max(height // chunk, 1) * chunk
        else:
            # Whole chunks do not fit, so touch each as few times as the budget allows.
            height = max(int(_IN_FLIGHT_BYTES // self._row_bytes), 1)
        return slices(self.n, height), max(int(_IN_FLIGHT_BYTES // (height * self._row_bytes)), 1)

    def reduce(
        self, task: Callable[[Block], Value], combine: Combine[Value], *, dense: bool = False
    ) -> Value:
        self.reads += 1
        most = None
        if not self._in_place:
            spans, most = self._streamed_spans()
        elif dense:
            # The split ignores the number of threads: each task ends with O(d²) numbers.
            height = int(min(_DENSE_TASK_FLOPS / self.d**2, _TASK_BYTES / 64 / self.d))
            spans = slices(self.n, -(-self.n // -(-self.n // max(height, 2048, self.d))))
        else:
            spans = self._workers.split(self.n, self._row_bytes, _TASK_BYTES)
        return self._workers.reduce(lambda span: task(self._block(span)), combine, spans, most)

    def reduce_targets(
        self, task: Callable[[Array, Array | None, int], Value], combine: Combine[Value]
    ) -> Value:
        budget = _TASK_BYTES // 4 if kernels_can_read(self._y) else _CONVERTED_BLOCK_BYTES
        spans = self._workers.split(self.n, 8 * self.k, budget)
        return self._workers.reduce(lambda s: task(*self._targets(s), s.start), combine, spans)

    def around(self, row: int, task: Callable[[Block], Value]) -> Value:
        spans = [slice(0, self.n)] if self._in_place else self._streamed_spans()[0]
        return task(self._block(spans[row // spans[0].stop]))

    def sketch(self, operator: SparseSign, centring: Centring) -> Array:
        """Threads own disjoint rows of the one sketch, and each visits a whole wave of blocks."""
        self.reads += 1
        if self._in_place:
            spans, held = slices(self.n, int(_WAVE_BYTES // self._row_bytes)), 1
        else:
            spans, held = self._streamed_spans()
            held = min(held, 4 * self._workers.count)
        out = None
        for first in range(0, len(spans), held):
            out = self._sketch_wave(spans[first : first + held], operator, centring, out)
        assert out is not None
        return out

    def _sketch_wave(
        self, spans: list[slice], operator: SparseSign, centring: Centring, out: Array | None
    ) -> Array:
        blocks: dict[int, Block] = {}
        self._workers.run(lambda span: blocks.update({span.start: self._block(span)}), spans)
        bound = [blocks[span.start].bind(centring) for span in spans]
        is_new = out is None
        sketch = blocks[0].empty_sketch(centring, operator.rows) if out is None else out
        height = spans[-1].stop - spans[0].start
        parts = len(self._workers.split(height, self._row_bytes, _TASK_BYTES))
        # Short runs of rows are slow to read, which matters more than balance does.
        parts = min(parts, max(operator.rows // operator.nonzeros // 1024, self._workers.count))

        def fill(part: int) -> None:
            for index, block in enumerate(bound):
                clear = is_new and index == 0
                block.sketch(operator.key, operator.nonzeros, sketch, part, parts, clear)

        self._workers.run(fill, range(parts))
        return sketch


def _chunk_height(x: Any) -> int:
    """The rows in a storage chunk of an HDF5 or Zarr array; 1 where there are none."""
    chunks = getattr(x, "chunks", None)
    return int(chunks[0]) if chunks and isinstance(chunks[0], int | np.integer) else 1
