"""The subsampled randomised Hadamard transform ``√(N/m)·(HDP)`` of ``√W [A B]``, in one array.

The Walsh–Hadamard transform H splits its rounds of butterflies into stages, which threads share.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._types import MIB, Array
from ..block import Block
from ..local import LocalRows
from ..threads import Workers
from .flop_model import padded_length
from .system import System

# A strip and the next one share L2. Beyond 256 KiB, so that a column of y halves no strip.
_STRIP_BYTES = 288 << 10
_MOST_STRIDED_ROUNDS = 7  # more would make a strip's runs of memory too short
_TASK_BYTES = 256 * MIB  # so that threads share the work evenly, and Ctrl-C is seen soon
_SCATTERED_BYTES = 16 * MIB  # likewise, for rows that lie apart or in fresh pages


class _Stage(NamedTuple):
    length: int
    width: int
    strip: int
    scale: float = 1.0

    def run(self, flat: Array, strips: slice) -> None:
        _core.fwht_stage(flat, **self._asdict(), begin=strips.start, end=strips.stop)


def _stages(length: int, width: int, itemsize: int) -> list[_Stage]:
    """H(length) as a Kronecker product, each part of which is one sweep over the data."""
    capacity = _STRIP_BYTES // itemsize
    rounds = length.bit_length() - 1
    # A contiguous vector is transformed depth first, and so may well exceed L2.
    first_rows = 4 * capacity if width == 1 else capacity // width
    taken = min(rounds, max(first_rows.bit_length() - 1, 0))
    stages = [_Stage(1 << taken, width, width)]
    strided_stages = -(-(rounds - taken) // _MOST_STRIDED_ROUNDS)
    for stages_left in range(strided_stages, 0, -1):
        width <<= taken
        rounds -= taken
        taken = rounds // stages_left
        stages.append(_Stage(1 << taken, width, min(width, capacity >> taken)))
    stages[-1] = stages[-1]._replace(scale=length**-0.5)
    return stages


def transform_in_place(
    flat: Array,
    length: int,
    width: int,
    workers: Workers,
    fill: Callable[[slice], None] | None = None,
) -> None:
    """Transform each ``length × width`` slab of the contiguous vector ``flat`` down its columns.

    ``fill`` is asked to write each range of rows just before that is first needed.
    """
    first, *others = _stages(length, width, flat.itemsize)

    def fill_and_transform(pieces: slice) -> None:
        assert fill is not None
        for piece in range(pieces.start, pieces.stop):
            fill(slice(piece * first.length, (piece + 1) * first.length))
            first.run(flat, slice(piece, piece + 1))

    if fill:
        workers.run(fill_and_transform, _tasks(flat, first, workers))
    elif first.length > 1:
        _run_stage(flat, first, workers)
    for stage in others:
        _run_stage(flat, stage, workers)


def _run_stage(flat: Array, stage: _Stage, workers: Workers) -> None:
    workers.run(functools.partial(stage.run, flat), _tasks(flat, stage, workers))


def _tasks(flat: Array, stage: _Stage, workers: Workers) -> list[slice]:
    slabs = len(flat) // (stage.length * stage.width)
    strips = slabs * -(-stage.width // stage.strip)
    cost = stage.length * stage.strip * flat.itemsize * stage.length.bit_length()  # for each round
    return workers.split(strips, cost, _TASK_BYTES)


def transformed(system: System, key: int) -> Array:
    """``HDP √W [A B]``, with N padded to a power of two."""
    rows = system.rows
    assert isinstance(rows, LocalRows)
    centring = system.centring
    padded = padded_length(rows.n)
    width = system.unknowns + rows.k
    mixed = np.empty((padded, width))
    flat = mixed.reshape(-1)

    # Gathering lets the first rounds of the transform find each piece still in cache.
    if whole := rows.read_at_random():
        bound = whole.bind(centring)

        def gather(span: slice) -> None:
            bound.gather(key, mixed, span.start, span.stop)

        transform_in_place(flat, padded, width, rows.workers, fill=gather)
        return mixed

    def scatter(block: Block) -> None:
        block.bind(centring).scatter(key, mixed)

    if padded > rows.n:
        spans = rows.workers.split(padded, 8 * width, _SCATTERED_BYTES)
        rows.workers.run(lambda span: mixed[span].fill(0.0), spans)
    rows.reduce(scatter, lambda a, b: None)
    transform_in_place(flat, padded, width, rows.workers)
    return mixed


def sample(mixed: Array, size: int, key: int) -> Array:
    """A copy of so many uniformly chosen rows, scaled by ``√(N/m)``."""
    picks = np.random.default_rng(key).choice(len(mixed), size, replace=False)
    chosen = mixed[picks]
    chosen *= (len(mixed) / size) ** 0.5
    return chosen


def nest_samples(mixed: Array, sizes: Sequence[int], keys: Sequence[int], workers: Workers) -> None:
    """Reorders the rows so that, for each size, the first so many are a uniform sample."""
    for size, key in zip(reversed(sizes), keys, strict=False):
        _move_sample_to_top(mixed, size, key, workers)
        mixed = mixed[:size]


def _move_sample_to_top(matrix: Array, size: int, key: int, workers: Workers) -> None:
    pairs = np.empty((2, min(size, len(matrix) - size) + 1), np.int64)
    count = _core.choose_rows(key, len(matrix), size, pairs)
    if count:
        spans = workers.split(count, 2 * matrix[0].nbytes, _SCATTERED_BYTES)
        workers.run(lambda span: _core.swap_rows(matrix, *pairs[:, span]), spans)
