"""Rows that this process reads itself, on threads."""

import copy
import threading
from collections.abc import Callable
from itertools import takewhile
from typing import Any

import numpy as np

from .._core import RUN
from .._runtime.threads import Workers, slices
from .._types import MIB, Array
from .block import Block, Centring, SparseSign
from .dense import Dense
from .matrix import Layout, Matrix
from .rows import (
    AnyAccumulator,
    Combine,
    ReadCounter,
    Rows,
    Subsample,
    Value,
    View,
    without_features,
)
from .table import Table

# Tasks are short, so that Ctrl-C is seen soon and a slow thread holds up little.
_TASK_BYTES = 64 * MIB
_WAVE_BYTES = 1024 * MIB
_CONVERTED_BYTES = 2 * MIB  # of y and the weights
_IN_FLIGHT_BYTES = 128 * MIB  # of the blocks that are not read in place
_ACCUMULATOR_BYTES = 512 * MIB  # of all threads together, unless a single accumulator is larger
_ACCUMULATED_ROWS = 1 << 16  # in a block, for each of which it holds a group and a residual

# As many bytes could be read in the time of one operation, or of handling a byte of a result.
_FLOP_BYTES = 0.2
_RESULT_BYTES = 10


class LocalRows(Rows):
    first_row = 0  # the global number, if these rows are a chunk of more
    clusters: Table | None = None  # with one factor
    clustered_factor: int | None = None  # its position in X, if it is there too

    def __init__(
        self, x: Matrix, y: Matrix | None, w: Matrix | None, workers: Workers, omit: bool = False
    ) -> None:
        self._y = y or Dense(np.empty((x.shape[0], 0)))
        self._w = w
        self.k = self._y.shape[1]
        self.workers = workers
        self.omit = omit
        self.counter = ReadCounter()
        # Only an array gives `numbers` without a copy.
        self._converts_targets = not all(
            isinstance(given, Dense) and given.in_place for given in (self._y, w) if given
        )
        self._describe(x)

    @classmethod
    def of_arrays(cls, x: Array, y: Array | None, workers: Workers) -> "LocalRows":
        return cls(Dense(x), None if y is None else Dense(y), None, workers)

    def _describe(self, x: Matrix) -> None:
        super()._describe(x)
        self.x = x
        self.n = x.shape[0]
        self.storage = x.storage
        self.nnz = x.nnz
        # A sparse entry takes about as long as 32 bytes of a dense row.
        x_bytes = 8 * self.d if x.nnz is None else 8 + 32 * x.nnz / max(self.n, 1)
        self._row_bytes = x_bytes + 8 * self.k
        self._is_one_block = x.in_place and len(x.segments()) == 1

    @property
    def table(self) -> Table:
        """The columns as they were given, if there are factors."""
        assert isinstance(self.x, Table)
        return self.x

    def level_codes(self, span: slice) -> Array:
        """In the eliminated factor."""
        assert self.table.eliminated is not None
        return self.table.codes(self.table.eliminated, span)

    def viewed(self, view: View) -> "LocalRows":
        return view(self)

    def arranged(self, layout: Layout, eliminated: int | None = None) -> "LocalRows":
        """A view that gives dummies to these levels of the factors, and to no others."""
        arranged = copy.copy(self)
        arranged._describe(Table(self.table.columns, self.n, layout, eliminated))
        return arranged

    def null_at(self, row: int) -> tuple[Any] | None:
        return self.x.null_at(row - self.first_row)

    def count_missing(self) -> Array:
        of_weights = self._w.count_missing() if self._w else np.zeros(1, int)
        return np.concatenate([self.x.count_missing(), self._y.count_missing(), of_weights])

    def _targets(self, span: slice) -> tuple[Array, Array | None]:
        return self._y.numbers(span), None if self._w is None else self._w.numbers(span)[:, 0]

    def block(self, span: slice) -> Block:
        return Block(self.x[span], *self._targets(span), self.first_row + span.start, self.omit)

    def _spans(self, flops: float = 0, overhead: float = 0) -> tuple[list[slice], int | None]:
        """The blocks of a read, and how many may be held at once."""
        if not self.x.in_place:
            row_bytes = 8 * (self.d + self.k) if self.dummies is None else self._row_bytes
            spans = self.x.blocks(row_bytes, min(overhead, _IN_FLIGHT_BYTES / 2))
            tallest = max(span.stop - span.start for span in spans)
            return spans, max(int(_IN_FLIGHT_BYTES // (tallest * row_bytes)), 1)
        cost = self._row_bytes + flops * _FLOP_BYTES
        most = _CONVERTED_BYTES * cost / (8 * self.k + 8) if self._converts_targets else np.inf
        first = self.workers.split(self.n, cost, min(most, _TASK_BYTES), overhead)[0]
        return self.x.cut(first.stop), None

    def reduce(
        self,
        task: Callable[..., Value],
        combine: Combine[Value],
        *,
        flops: float = 0,
        result_bytes: float = 0,
        subsample: Subsample | None = None,
        pilot: Callable[[Block, Workers], Any] | None = None,
    ) -> Value:
        extra = () if pilot is None else (self.around(-1, pilot),)
        overhead = result_bytes * _RESULT_BYTES

        def run(block: Block) -> Value:
            value = task(block, *extra)
            self.counter.add(block.height)
            return value

        if subsample and self._is_one_block:
            shares = self._shares(subsample, self._row_bytes + flops * _FLOP_BYTES, overhead)
            return self.workers.reduce(run, combine, shares)

        def fetch_and_run(span: slice) -> Value:
            block = self.block(span)
            return run(subsample.shuffled(block) if subsample else block)

        spans, most = self._spans(flops, overhead)
        if subsample:
            spans = self._choose(subsample, spans)
        return self.workers.reduce(fetch_and_run, combine, spans, most)

    def _shares(self, subsample: Subsample, row_cost: float, overhead: float) -> list[Block]:
        """At least four tasks, each with runs from all over the rows."""
        whole = self.block(slice(0, self.n))
        runs = self._runs(subsample)
        groups = -(-len(runs) // subsample.group)
        group_cost = subsample.group * RUN * row_cost
        first_task, *_ = self.workers.split(groups, group_cost, _TASK_BYTES, overhead)
        least = 4 if subsample.begin == 0 and subsample.end >= self.n else 2
        step = min(first_task.stop, -(-groups // least)) * subsample.group
        return [whole._replace(runs=runs[span]) for span in slices(len(runs), step)]

    def _runs(self, subsample: Subsample) -> Array:
        runs = subsample.choose(np.full(self.n // RUN, RUN))
        return np.append(runs, self.n // RUN) if self.n % RUN and subsample.end >= self.n else runs

    def _choose(self, subsample: Subsample, spans: list[slice]) -> list[slice]:
        """A block belongs to the subsample that has its first row, however the rows are cut."""
        cells, _ = self._spans()
        chosen = subsample.choose([cell.stop - cell.start for cell in cells])
        if len(chosen) == len(cells):
            return [spans[i] for i in np.random.default_rng(subsample.seed).permutation(len(spans))]
        return [cells[i] for i in chosen]

    def has_rows(self, subsample: Subsample) -> bool:
        if self._is_one_block:
            return len(self._runs(subsample)) > 0
        spans, _ = self._spans()
        return len(self._choose(subsample, spans)) > 0

    def reduce_targets(self, task: Callable[[Block], Value], combine: Combine[Value]) -> Value:
        if self.omit:
            return self.reduce(task, combine)
        most = _CONVERTED_BYTES if self._converts_targets else _TASK_BYTES
        return self.workers.reduce(
            lambda span: task(without_features(*self._targets(span), self.first_row + span.start)),
            combine,
            self.workers.split(self.n, 8 * self.k + 8, most),
        )

    def around(self, row: int, task: Callable[[Block, Workers], Value]) -> Value:
        """For the row -1, any block will do."""
        row = max(row - self.first_row, -1)
        if self._converts_targets or not self.x.in_place:
            span = self._small_span_around(row)
        else:
            holding = [
                part for part in self.x.segments() if row < 0 or part.start <= row < part.stop
            ]
            span = max(holding, key=lambda part: part.stop - part.start)
        return task(self.block(span), self.workers)

    def _small_span_around(self, row: int) -> slice:
        """A sample that has to be fetched is a small share of the rows."""
        spans, _ = self._spans()
        holding = next(span for span in spans if row < span.stop)
        first = holding.start + max(row - holding.start, 0) // 1024 * 1024
        return slice(first, min(first + max(self.n // 32, 1024), holding.stop))

    def read_at_random(self) -> Block | None:
        if not self._is_one_block or self._converts_targets:
            return None
        block = self.block(slice(0, self.n))
        if not (isinstance(block.x, np.ndarray) and block.x.strides[1] == block.x.itemsize):
            return None
        self.counter.add(self.n)
        return block

    def accumulate(
        self, new_accumulator: Callable[["LocalRows"], AnyAccumulator]
    ) -> AnyAccumulator:
        """Each thread has an accumulator of its own, and so large ones get few threads."""
        first = new_accumulator(self)
        spans, most = self._spans()
        if self.x.in_place:
            spans = self.x.cut(min(spans[0].stop, _ACCUMULATED_ROWS))
        affordable = max(_ACCUMULATOR_BYTES // max(first.nbytes, 1), 1)
        threads = min(self.workers.count, affordable, most or len(spans))
        shares = slices(len(spans), -(-len(spans) // threads))
        has_failed = threading.Event()

        def fill(share: slice) -> AnyAccumulator:
            accumulator = new_accumulator(self) if share.start else first
            try:
                for span in takewhile(lambda _: not has_failed.is_set(), spans[share]):
                    accumulator.add(self, span)
                    self.counter.add(span.stop - span.start)
            except BaseException:  # such as Ctrl-C, which the other threads must heed too
                has_failed.set()
                raise
            return accumulator

        for accumulator in self.workers.map(fill, shares)[1:]:
            first.absorb(accumulator)
        return first

    def sketch(self, operator: SparseSign, centring: Centring) -> Array:
        """Threads own disjoint rows of the one sketch, and each visits a whole wave of blocks."""
        if self.x.in_place and not self._converts_targets:
            spans = self.x.cut(int(_WAVE_BYTES // self._row_bytes))
            held = 1
        else:
            spans, most = self._spans()
            held = min(most or len(spans), 4 * self.workers.count)
        out = None
        for wave in slices(len(spans), held):
            out = self._sketch_wave(spans[wave], operator, centring, out)
        assert out is not None
        return out

    def _sketch_wave(
        self, spans: list[slice], operator: SparseSign, centring: Centring, out: Array | None
    ) -> Array:
        blocks = self.workers.map(self.block, spans)
        bound = [block.bind(centring) for block in blocks]
        sketch = blocks[0].empty_sketch(centring, operator.rows) if out is None else out
        height = spans[-1].stop - spans[0].start
        parts = len(self.workers.split(height, self._row_bytes, _TASK_BYTES))
        # Short runs of rows are slow to read, which matters more than balance does.
        parts = min(parts, max(operator.rows // operator.nonzeros // 1024, self.workers.count))

        def fill(part: int) -> None:
            for index, block in enumerate(bound):
                clear = out is None and index == 0
                block.sketch(operator.key, operator.nonzeros, sketch, part, parts, clear)

        self.workers.run(fill, range(parts))
        self.counter.add(height)
        return sketch
