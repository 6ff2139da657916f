"""Draws a plan's nested sketches of ``√W [A B]``."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._data import Block, Centring, LocalRows, SparseSign
from ..._types import MIB, Array
from ..iteration import ledger
from ..iteration.system import System
from ..schedule import Schedule
from .hadamard import transform_in_place


class Sketches(NamedTuple):
    levels: list[tuple[Array, float]]  # S_i [A B] = √gain · array, smallest first
    for_preconditioner: Array


def draw(system: System, plan: Schedule, seeds: np.random.SeedSequence) -> Sketches:
    """Read the data once."""
    keys = [int(key) for key in seeds.generate_state(len(plan.sizes) + 3, np.uint64)]
    if plan.sketch == "srht":
        return _hadamard(system, plan, keys)
    return _sparse(system, plan, keys)


def _foldings(plan: Schedule) -> list[tuple[int, int]]:
    """``(source, target)`` sizes: how each smaller sketch is made from a larger one."""
    r = plan.preconditioner_size
    sizes = sorted({*plan.sizes, plan.largest_size}, reverse=True)
    folds = list(pairwise(sizes))
    if r < sizes[0]:
        # From a far larger sketch, so that Ŝ is nearly independent of the first levels.
        folds.append((min((m for m in sizes if m >= 4 * r), default=sizes[0]), r))
    return folds


def sketch_flops(plan: Schedule, n: int, d: int) -> int:
    if plan.sketch == "srht":
        return ledger.srht(n, d)
    heights = n + sum(source for source, _ in _foldings(plan))
    return ledger.sparse_sketch(heights, d, plan.nonzeros)


def _sparse(system: System, plan: Schedule, keys: list[int]) -> Sketches:
    """Each smaller level is a sketch of a larger: CountSketch halves by adding pairs of rows."""
    top = SparseSign(keys[0], plan.largest_size, plan.nonzeros)
    by_size = {top.rows: system.rows.sketch(top, system.centring)}
    last = by_size[top.rows]
    for (source, target), key in zip(_foldings(plan), keys[1:], strict=False):
        rows = LocalRows.of_arrays(by_size[source], None, system.rows.workers)
        last = rows.sketch(SparseSign(key, target, plan.nonzeros), Centring.identity(0))
        by_size.setdefault(target, last)
    r = plan.preconditioner_size
    return Sketches(
        [(by_size[m], 1.0) for m in plan.sizes],
        last if r < top.rows else by_size[r],
    )


def _hadamard(system: System, plan: Schedule, keys: list[int]) -> Sketches:
    """One transform. Its rows are sampled once, in random order, so each level is a prefix."""
    rows, workers = system.rows, system.rows.workers
    padded, width = ledger.padded_length(rows.n), system.unknowns + rows.k
    mixed = np.zeros((padded, width))

    def scatter(block: Block) -> None:
        for piece in block.pieces(max(MIB // (32 * width), 1)):
            _core.scatter(piece.augmented(system.centring, "C"), piece.start, keys[0], mixed)

    rows.reduce(scatter, lambda a, b: None)
    transform_in_place(mixed.reshape(-1), padded, width, workers)

    def sample(size: int, key: int, scale: float) -> Array:
        out = np.empty((size, width))
        spans = workers.split(size, 8 * width, 16 * MIB)
        workers.run(lambda s: _core.gather(mixed, key, scale, out, s.start, s.stop), spans)
        return out

    largest = sample(max(plan.sizes, default=1), keys[1], 1.0)
    r = plan.preconditioner_size
    return Sketches(
        [(largest[:m], padded / m) for m in plan.sizes],
        sample(r, keys[2], (padded / r) ** 0.5),
    )
