"""The rows of a stream that has been read once, and so has a known length and known levels."""

import functools
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from .._runtime.threads import Workers, overlap
from .._types import Array
from .block import Block, Centring, add_each
from .chunked import ChunkedRows
from .local import LocalRows
from .rows import AnyAccumulator, Combine, ReadCounter, Subsample, Value, View

_TOLERANCE = 1e-10  # of a checksum, relative to the largest that it could be


class Checksum(NamedTuple):
    """``AᵀWB`` and the squares of B, which do not depend on how the rows are ordered or cut."""

    centring: Centring
    products: Array  # a row for each target
    squares: Array
    norms: Array  # of the columns of A

    def of(self, rows: LocalRows) -> tuple[Array, ...]:
        origin = np.zeros_like(self.products)
        task = functools.partial(
            Block.product, centring=self.centring, vectors=origin, targets=True
        )
        return rows.reduce(task, add_each)

    def matches(self, products: Array, squares: Array) -> bool:
        largest = np.outer(np.sqrt(self.squares), self.norms)
        return bool(
            (np.abs(products - self.products) <= _TOLERANCE * largest).all()
            and (np.abs(squares - self.squares) <= _TOLERANCE * self.squares).all()
        )


class StreamRows(ChunkedRows):
    """Each further read asks the source again, and checks that it gave the same data."""

    storage = "disk"
    checksum: Checksum

    def __init__(
        self,
        chunks: Callable[[], Generator[LocalRows, None, None]],
        sample: LocalRows,
        counter: ReadCounter,
    ) -> None:
        self._chunks = chunks
        self.workers = sample.workers
        self.omit = sample.omit
        self.counter = counter
        self.n = counter.rows
        self.k = sample.k
        self._use(sample)

    def _add_view(self, view: View) -> None:
        raise NotImplementedError("a stream's chunks come arranged, and it eliminates no factor")

    def _read(self, work: Callable[[LocalRows], Value], combine: Combine[Value]) -> Value:
        values: list[Value] = []
        checksum: tuple[Array, ...] = np.zeros(()), np.zeros(())
        rows_before = self.counter.rows

        def visit(rows: LocalRows) -> None:
            nonlocal checksum
            value = work(rows)
            values.append(combine(values.pop(), value) if values else value)
            checksum = add_each(checksum, self.checksum.of(rows))
            self.counter.add(rows.n)

        with closing(self._chunks()) as chunks:
            overlap(chunks, visit)
        if (count := self.counter.rows - rows_before) != self.n:
            raise _changed(f"{count:,} rows when it was read again, and {self.n:,} at first")
        if not self.checksum.matches(*checksum):
            raise _changed("other values when it was read again")
        return values[0]

    def _at(self, row: int, work: Callable[[LocalRows], Value]) -> Value:
        with closing(self._chunks()) as chunks:
            for rows in chunks:
                if row < rows.first_row + rows.n:
                    return work(rows)
        raise _changed("fewer rows when it was read again")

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
        extra: list[Any] = []

        def run(block: Block) -> Value:
            return task(subsample.shuffled(block) if subsample else block, *extra)

        def work(rows: LocalRows) -> Value:
            if pilot and not extra:
                extra.append(rows.around(-1, pilot))
            return rows.reduce(run, combine, flops=flops, result_bytes=result_bytes)

        return self._read(work, combine)

    def has_rows(self, subsample: Subsample) -> bool:
        """Rows cannot be picked, so the first subsample has them all."""
        return subsample.begin == 0

    def reduce_targets(self, task: Callable[[Block], Value], combine: Combine[Value]) -> Value:
        return self.reduce(task, combine)

    def accumulate(self, new_accumulator: Callable[[LocalRows], AnyAccumulator]) -> AnyAccumulator:
        return self._read(lambda rows: rows.accumulate(new_accumulator), _absorbed)


def _absorbed(first: AnyAccumulator, second: AnyAccumulator) -> AnyAccumulator:
    first.absorb(second)
    return first


def _changed(what: str) -> ValueError:
    return ValueError(
        f"X gave {what}. This cov or plan takes more than one pass, and so needs a source that "
        "gives the same rows each time. Write them to a file first"
    )
