"""The threaded Walsh–Hadamard transform: splits it into stages that fit in cache."""

from typing import NamedTuple

from . import _core
from ._threads import Workers
from ._types import MIB, Array

_STRIP_BYTES = 256 << 10  # a strip and the next one share L2
_MOST_STRIDED_LEVELS = 7  # more would make a strip's runs of memory too short
_TASK_BYTES = 16 * MIB


class _Stage(NamedTuple):
    length: int
    width: int
    strip: int


def _stages(length: int, width: int, itemsize: int) -> list[_Stage]:
    """Factor H(length) into Kronecker factors, each of which is one sweep over the data."""
    capacity, levels = _STRIP_BYTES // itemsize, length.bit_length() - 1
    # A vector's first stage has the most arithmetic, and gains from a smaller strip.
    first = min(levels, max((capacity // max(width, 2)).bit_length() - 1, 0))
    stages = [_Stage(1 << first, width, width)] if first or not levels else []
    width, levels = width << first, levels - first
    for sweeps in range(-(-levels // _MOST_STRIDED_LEVELS), 0, -1):
        taken = levels // sweeps
        stages.append(_Stage(1 << taken, width, min(width, capacity >> taken)))
        width, levels = width << taken, levels - taken
    return stages


def transform_in_place(flat: Array, length: int, width: int, workers: Workers) -> None:
    """Transform each ``length × width`` slab of the contiguous vector ``flat`` down its columns."""
    stages = _stages(length, width, flat.itemsize)
    scales = [1.0] * (len(stages) - 1) + [length**-0.5]

    def run_stages(data: Array, threads: Workers) -> None:
        for stage, scale in zip(stages, scales, strict=True):
            _run_stage(data, stage, scale, threads)

    slab = length * width
    slabs = len(flat) // slab
    if len(stages) > 1 and slabs >= 4 * workers.count and slab * flat.itemsize <= _TASK_BYTES:
        # A slab that one thread finishes is still in cache for its later stages.
        alone = Workers(1)
        spans = workers.split(slabs, slab * flat.itemsize, 2 * MIB)
        workers.run(lambda s: run_stages(flat[s.start * slab : s.stop * slab], alone), spans)
    else:
        run_stages(flat, workers)


def _run_stage(flat: Array, stage: _Stage, scale: float, workers: Workers) -> None:
    strips = len(flat) // (stage.length * stage.width) * -(-stage.width // stage.strip)
    spans = workers.split(strips, stage.length * stage.strip * flat.itemsize, _TASK_BYTES)
    workers.run(lambda span: _core.fwht_stage(flat, *stage, scale, span.start, span.stop), spans)
