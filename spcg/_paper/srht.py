"""The subsampled randomised Hadamard transform ``√(N/m)·(HDP)`` of ``√W [A B]``, in one array."""

from collections.abc import Sequence

import numpy as np

from .. import _core
from .._rows.block import Block
from .._rows.local import LocalRows
from .._runtime.threads import Workers
from .._types import MIB, Array
from .flop_model import padded_length
from .hadamard import transform_in_place
from .system import System

_TASK_BYTES = 16 * MIB  # so that threads share the work evenly, and Ctrl-C is seen soon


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
        spans = rows.workers.split(padded, 8 * width, _TASK_BYTES)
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
        spans = workers.split(count, 2 * matrix[0].nbytes, _TASK_BYTES)
        workers.run(lambda span: _core.swap_rows(matrix, *pairs[:, span]), spans)
