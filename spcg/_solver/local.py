"""Rows that this process reads itself, on threads: all of them, or one chunk."""

import copy
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from .._core import RUN
from .._types import MIB, Array, Value
from .arrays import Csr, Dense, Matrix
from .block import Block, Centring, SparseSign
from .rows import Combine, ReadCounter, Rows, Work
from .threads import Workers, cuts, slices

Task: TypeAlias = Callable[[Iterator[Block]], Value]

_BLOCK_BYTES = 16 * MIB  # or as much work: Ctrl-C is seen between blocks
_SAMPLED_BYTES = 8 * MIB  # of a block, if a subsample has to take whole ones
_WAVE_BYTES = 1024 * MIB  # of rows, that all threads go through for their part of a sketch
_CONVERTED_BYTES = 2 * MIB  # of what a block needs beside x, so that it stays in cache
_IN_FLIGHT_BYTES = 128 * MIB  # of the blocks that are not read in place
_VALUE_BYTES = 512 * MIB  # of all threads together, unless a single value is larger

# As many bytes could be read in the time of one operation, of a sparse entry, or of handling a byte
# of a value.
_FLOP_COST = 0.2
_ENTRY_COST = 32
_VALUE_COST = 3
_SPARSE_COLUMN_COST = 100  # of the vectors that a kernel sets up for each block


def bad_weight(row: int, weight: float) -> ValueError:
    return ValueError(f"weights must be finite and not negative; row {row} is {weight}")


class Subsample(NamedTuple):
    """About the rows from ``begin`` to ``end``, in a random order of runs or of blocks."""

    seed: int
    begin: int
    end: int
    grain: int  # runs, that a block should have at least. It is the same for all the subsamples
    fold: int  # runs, of which a task takes a multiple
    tasks: int  # at least

    def choose(self, heights: Sequence[int] | Array) -> Array:
        """Which of the units with these heights it has."""
        order = np.random.default_rng(self.seed).permutation(len(heights))
        taken = np.asarray(heights)[order]
        starts = np.cumsum(taken) - taken
        return order[(self.begin <= starts) & (starts < self.end)]

    def shuffled(self, block: Block) -> Block:
        """All of the block, with its runs in random order."""
        generator = np.random.default_rng([self.seed, block.start])
        return block._replace(runs=generator.permutation(-(-len(block.y) // RUN)))


class LocalRows(Rows):
    first_row = 0  # the global number, if these rows are a chunk of more
    advice_on_missing = "drop or fill such rows"
    more_entries = 0  # of each row, that a task reads from elsewhere
    _changes: tuple[Callable[[Block], Block], ...] = ()

    def __init__(
        self, x: Matrix, y: Matrix | None, w: Matrix | None, workers: Workers, omit: bool = False
    ) -> None:
        self.y = y or Dense(np.empty((x.shape[0], 0)))
        self.w = w
        self.k = self.y.shape[1]
        self.workers = workers
        self.omit = omit
        self.counter = ReadCounter()
        self.storage = x.storage
        self._describe(x)

    @classmethod
    def of_arrays(cls, x: Array, y: Array | None, workers: Workers) -> "LocalRows":
        return cls(Dense(x), None if y is None else Dense(y), None, workers)

    def _describe(self, x: Matrix) -> None:
        self.x = x
        self.n, self.d = x.shape
        self.is_float32 = x.is_float32
        self.nnz = x.nnz

    def map_chunks(self, work: Work[Value], combine: Combine[Value]) -> Value:
        return work(self)

    def on_a_chunk(self, work: Work[Value]) -> Value:
        return work(self.uncounted())

    def with_x(self, x: Matrix) -> Self:
        view = copy.copy(self)
        view._describe(x)
        return view

    def without_x(self) -> Self:
        return self.with_x(Dense(np.empty((self.n, 0))))

    def changed(self, change: Callable[[Block], Block], targets: int) -> Self:
        """A view in which each block gets other weights or targets."""
        view = copy.copy(self)
        view._changes = (*self._changes, change)
        view.k = targets
        return view

    @property
    def has_own_weights(self) -> bool:
        """Whether they, and the rows that have any, can be told without x."""
        return not (self.omit or self._changes)

    @property
    def has_weights(self) -> bool:
        return bool(self.w or self._changes)

    def uncounted(self) -> Self:
        view = copy.copy(self)
        view.counter = ReadCounter()
        return view

    def block(self, span: slice) -> Block:
        w = None if self.w is None else self.w.numbers(span)[:, 0]
        if w is not None and (w < 0).any():  # sums would take it, where they refuse NaN
            raise self._first_negative_weight()
        block = Block(self.x[span], self.y.numbers(span), w, self.first_row + span.start, self.omit)
        for change in self._changes:
            block = change(block)
        return block

    def _first_negative_weight(self) -> ValueError:
        assert self.w is not None
        for span in self.w.cut(MIB):
            weights = self.w.numbers(span)[:, 0]
            if len(found := np.flatnonzero(weights < 0)):
                break
        return bad_weight(self.first_row + span.start + found[0], weights[found[0]])

    def bad_entry(self, argument: str, row: int, column: int, entry: float) -> ValueError:
        """The error for NaN or infinity in X or in y."""
        where = f"row {row}{self.column_clause(argument, column)}"
        if np.isnan(entry):
            advice = self.advice_on_missing
            return ValueError(f"{argument} contains NaN (a missing value) at {where}; {advice}")
        return ValueError(f"{argument} contains infinity at {where}")

    def column_clause(self, argument: str, column: int) -> str:
        return "" if argument == "y" and self.k == 1 else f", column {column}"

    def span_of(self, block: Block) -> slice:
        first = block.start - self.first_row
        return slice(first, first + len(block.y))

    def weights_of(self, block: Block) -> Array:
        """With zeros for the rows that are left out."""
        return block.weights()

    @property
    def is_one_block(self) -> bool:
        """Whether any rows can be reached from one block, at no cost."""
        return self.x.in_place and len(self.x.segments()) == 1

    @property
    def converts_targets(self) -> bool:
        are_views = all(given.gives_views for given in (self.y, self.w) if given)
        return bool(self._changes) or not are_views

    @property
    def _row_cost(self) -> float:
        of_x = 8 * self.d if self.nnz is None else _ENTRY_COST * self.nnz / max(self.n, 1)
        return of_x + 8 * self.k + 8 + _ENTRY_COST * self.more_entries

    def _blocks(
        self, height: int, held: int = 0, least_bytes: float = 0
    ) -> tuple[list[slice], int]:
        """The blocks of a read, and how many may be in flight. Each row needs ``held`` bytes."""
        if not self.x.in_place:
            row_bytes = self._row_cost
            spans = self.x.blocks(row_bytes, min(least_bytes, _IN_FLIGHT_BYTES / 2))
            tallest = max(span.stop - span.start for span in spans)
            return spans, max(int(_IN_FLIGHT_BYTES // (tallest * row_bytes)), 1)
        held += (8 * self.k + 8) * self.converts_targets + 4 * self.more_entries
        height = min(height, _CONVERTED_BYTES // held) if held else height
        return self.x.cut(max(-(-height // RUN), 1) * RUN), self.workers.count

    def accumulate(
        self,
        task: Task[Value],
        combine: Combine[Value],
        *,
        flops: float = 0,
        value_bytes: float = 0,
        combine_flops: float = 0,
        held_bytes: int = 0,
    ) -> Value:
        """Each task goes through a share of the blocks.

        It costs ``flops`` and holds ``held_bytes`` for each row of a block, and gives a value of
        ``value_bytes``. Here ``combine`` may change its arguments.
        """
        cost = self._row_cost + flops * _FLOP_COST
        overhead = value_bytes * _VALUE_COST + combine_flops * _FLOP_COST
        of_block = _SPARSE_COLUMN_COST * self.d * isinstance(self.x, Csr)
        tasks = self.workers.count_tasks(self.n * cost, overhead + of_block)
        if tasks < self.workers.count and of_block:  # the threads pay that side by side
            tasks = self.workers.count_tasks(self.n * cost, overhead + of_block / 4)
            tasks = min(tasks, self.workers.count)
        blocks = tasks * -(-self.n * cost // (tasks * max(_BLOCK_BYTES, 16 * of_block)))
        spans, threads = self._blocks(int(-(-self.n // blocks)), held_bytes)
        fetchers = [functools.partial(self.block, span) for span in spans]
        threads = min(threads, max(int(_VALUE_BYTES // max(value_bytes, 1)), 1))
        return self._share_out(task, combine, fetchers, tasks, threads)

    def accumulate_sample(
        self, task: Task[Value], combine: Combine[Value], subsample: Subsample, flops: float
    ) -> Value | None:
        """Like `accumulate`, with the blocks' runs in random order. None if no row falls to it."""
        cost = self._row_cost + flops * _FLOP_COST
        tasks = max(subsample.tasks, self.workers.count)
        fetchers: list[Callable[[], Block]]
        if self.is_one_block:
            whole = self.block(slice(0, self.n))
            runs = subsample.choose(np.full(self.n // RUN, RUN))
            if self.n % RUN and subsample.begin <= self.n - self.n % RUN < subsample.end:
                runs = np.append(runs, self.n // RUN)
            tiles = -(-len(runs) // subsample.fold)
            blocks = tasks * max(int(len(runs) * RUN * cost // (tasks * _BLOCK_BYTES)), 1)
            pieces = [
                slice(s.start * subsample.fold, s.stop * subsample.fold)
                for s in cuts(tiles, blocks)
            ]
            fetchers = [functools.partial(whole._replace, runs=runs[piece]) for piece in pieces]
            threads = self.workers.count
        else:
            least = RUN * subsample.grain
            height = max(int(_SAMPLED_BYTES // self._row_cost), least)
            spans, threads = self._blocks(height, least_bytes=least * self._row_cost)
            chosen = subsample.choose([span.stop - span.start for span in spans])
            fetchers = [lambda i=i: subsample.shuffled(self.block(spans[i])) for i in chosen]  # type: ignore[misc]
        return self._share_out(task, combine, fetchers, tasks, threads) if fetchers else None

    def _share_out(
        self,
        task: Task[Value],
        combine: Combine[Value],
        fetchers: Sequence[Callable[[], Block]],
        tasks: int,
        threads: int,
    ) -> Value:
        has_failed = threading.Event()

        def blocks(share: slice) -> Iterator[Block]:
            for fetch in fetchers[share]:
                block = fetch()
                yield block
                self.counter.add(block.height)
                if has_failed.is_set():
                    return

        def run(share: slice) -> Value:
            try:
                return task(blocks(share))
            except BaseException:  # such as Ctrl-C, which the other threads must heed too
                has_failed.set()
                raise

        return self.workers.reduce(run, combine, cuts(len(fetchers), tasks), threads)

    def read_at_random(self) -> Block | None:
        """All the rows, if each is contiguous and needs no conversion. It counts as a read."""
        if not (isinstance(self.x, Dense) and self.is_one_block) or self.converts_targets:
            return None
        whole = self.block(slice(0, self.n))
        if self.d > 1 and whole.x.strides[1] != whole.x.itemsize:
            return None
        self.counter.add(self.n)
        return whole

    def sketch(self, operator: SparseSign, centring: Centring) -> Array:
        """``S √W [A B]``. Threads own disjoint rows of it, and each visits a wave of blocks."""
        spans, most = self._blocks(int(_WAVE_BYTES // self._row_cost))
        is_fetched = self.converts_targets or not self.x.in_place
        out = None
        for wave in slices(len(spans), min(most, 4 * self.workers.count) if is_fetched else 1):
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
        parts = len(self.workers.split(height, self._row_cost, _BLOCK_BYTES))
        # Short runs of rows are slow to read, which matters more than balance does.
        parts = min(parts, max(operator.rows // operator.nonzeros // 1024, self.workers.count))

        def fill(part: int) -> None:
            for index, block in enumerate(bound):
                clear = out is None and index == 0
                block.sketch(operator.key, operator.nonzeros, sketch, part, parts, clear)

        self.workers.run(fill, range(parts))
        self.counter.add(height)
        return sketch
