"""Draws a plan's nested sketches of ``√W [A B]``."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._rows import Centring, LocalRows, SparseSign
from .._types import Array
from . import flop_model, srht
from .schedule import Schedule
from .system import System


class Sketches(NamedTuple):
    nested: list[tuple[Array, float]]  # S_i [A B] = √gain · array, smallest first
    for_preconditioner: Array


def draw(system: System, plan: Schedule, seeds: np.random.SeedSequence) -> Sketches:
    """Read the data once."""
    keys = [int(key) for key in seeds.generate_state(len(plan.sizes) + 3, np.uint64)]
    if plan.sketch == "srht":
        return _hadamard(system, plan, keys)
    return _sparse(system, plan, keys)


def _reductions(plan: Schedule) -> list[tuple[int, int]]:
    """``(source, target)`` sizes: how each smaller sketch is made from a larger one."""
    r = plan.preconditioner_size
    sizes = sorted({*plan.sizes, plan.largest_size}, reverse=True)
    reductions = list(pairwise(sizes))
    if r < sizes[0]:
        # From a far larger sketch, so that Ŝ is nearly independent of the first subproblems.
        source = min((m for m in sizes if m >= 4 * r), default=sizes[0])
        reductions.append((source, r))
    return reductions


def sketch_flops(plan: Schedule, n: int, d: int) -> int:
    if plan.sketch == "srht":
        return flop_model.srht(n, d)
    heights = n + sum(source for source, _ in _reductions(plan))
    return flop_model.sparse_sketch(heights, d, plan.nonzeros)


def _sparse(system: System, plan: Schedule, keys: list[int]) -> Sketches:
    """Each is a sketch of a larger one: CountSketch halves by adding pairs of rows."""
    top = SparseSign(keys[0], plan.largest_size, plan.nonzeros)
    by_size = {top.rows: system.rows.sketch(top, system.centring)}
    last = by_size[top.rows]
    for (source, target), key in zip(_reductions(plan), keys[1:], strict=False):
        rows = LocalRows.of_arrays(by_size[source], None, system.rows.workers)
        last = rows.sketch(SparseSign(key, target, plan.nonzeros), Centring.identity(0))
        by_size.setdefault(target, last)
    r = plan.preconditioner_size
    return Sketches(
        nested=[(by_size[m], 1.0) for m in plan.sizes],
        for_preconditioner=last if r < top.rows else by_size[r],
    )


def _hadamard(system: System, plan: Schedule, keys: list[int]) -> Sketches:
    """One transform, from which each sketch is a sample of the next."""
    mixed = srht.transformed(system, keys[0])
    for_preconditioner = srht.sample(mixed, plan.preconditioner_size, keys[1])
    srht.nest_samples(mixed, plan.sizes, keys[2:], system.rows.workers)
    return Sketches([(mixed[:m], len(mixed) / m) for m in plan.sizes], for_preconditioner)
