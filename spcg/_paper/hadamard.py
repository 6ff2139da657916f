"""The threaded Walsh–Hadamard transform: splits its rounds of butterflies into stages."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from .. import _core
from .._runtime.threads import Workers
from .._types import MIB, Array

# A strip and the next one share L2. Beyond 256 KiB, so that a column of y halves no strip.
_STRIP_BYTES = 288 << 10
_MOST_STRIDED_ROUNDS = 7  # more would make a strip's runs of memory too short
_TASK_BYTES = 64 * MIB  # so that threads share the work evenly, and Ctrl-C is seen soon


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
    return workers.split(strips, stage.length * stage.strip * flat.itemsize, _TASK_BYTES)
