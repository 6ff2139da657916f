"""The threaded Walsh–Hadamard transform: splits it into stages that fit in cache."""

from typing import NamedTuple

from ... import _core
from ..._runtime.threads import Workers
from ..._types import MIB, Array

_STRIP_BYTES = 256 << 10  # a strip and the next one share L2
_MOST_STRIDED_LEVELS = 7  # more would make a strip's runs of memory too short
_SLAB_BYTES = 8 * MIB  # a thread's share of L3
_TASK_BYTES = 16 * MIB


class _Stage(NamedTuple):
    length: int
    width: int
    strip: int
    scale: float = 1.0


def _stages(length: int, width: int, itemsize: int) -> list[_Stage]:
    """Factor H(length) into Kronecker factors, each of which is one sweep over the data."""
    capacity, levels = _STRIP_BYTES // itemsize, length.bit_length() - 1
    first = min(levels, max((capacity // width).bit_length() - 1, 0))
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
    stages[-1] = stages[-1]._replace(scale=length**-0.5)

    # A slab that one thread takes through several stages is read from memory only once.
    most = min(_SLAB_BYTES, flat.nbytes // (4 * workers.count)) // flat.itemsize
    early = [stage for stage in stages if stage.length * stage.width <= most]
    if len(early) > 1:
        slab, alone = early[-1].length * early[-1].width, Workers(1)

        def run_early_stages(span: slice) -> None:
            for stage in early:
                _run_stage(flat[span.start * slab : span.stop * slab], stage, alone)

        spans = workers.split(len(flat) // slab, slab * flat.itemsize, 2 * MIB)
        workers.run(run_early_stages, spans)
        stages = stages[len(early) :]
    for stage in stages:
        _run_stage(flat, stage, workers)


def _run_stage(flat: Array, stage: _Stage, workers: Workers) -> None:
    strips = len(flat) // (stage.length * stage.width) * -(-stage.width // stage.strip)
    spans = workers.split(strips, stage.length * stage.strip * flat.itemsize, _TASK_BYTES)
    workers.run(lambda span: _core.fwht_stage(flat, *stage, span.start, span.stop), spans)
