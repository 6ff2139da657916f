"""The paper's sketches, which are stored: the SRHT, CountSketch and the sparse sign operator."""

from collections.abc import Iterator
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from ..._types import Array
from ..block import Centring, SparseSign
from ..local import LocalRows
from ..options import Options, Schedule
from ..qr.absorb import absorb_targets
from ..qr.compressed import Compressed
from ..qr.householder import QR
from ..rows import Rows
from ..run import Run
from ..threads import cuts
from . import flop_model, srht
from .pcg import PCG
from .sketch import Sketch
from .stopping import Spectrum, embedding_bound, in_units
from .system import System


class StoredSketch(Sketch):
    def __init__(self, rows: Rows, options: Options, run: Run) -> None:
        super().__init__(rows, options, run)
        system = self.system
        plan = options.plan
        seeds = np.random.SeedSequence(run.seed, spawn_key=(0,))
        nested, rows_of_hessian, self.targets = draw(system, plan, seeds)
        self.subproblems = {len(own): system.on_sketch(own, gain) for own, gain in nested}
        run.setup_flops += sketch_flops(plan, system.rows.n, system.unknowns)
        run.setup_flops += flop_model.qr(plan.preconditioner_size, system.unknowns)

        self._precondition_with(self._qr_of(rows_of_hessian))
        self._check_against_data()
        self._choose_start(self._given_start())
        self.start = self._in_row_space(self.start)

        size = max(self.preconditioner.rank, 1)
        rate = (size / plan.preconditioner_size) ** 0.5
        share = max(1 / plan.preconditioner_size - 1 / system.rows.n, 0.0)
        self.spectrum = Spectrum(
            size=size, share=share, rate=rate, embedding_bound=embedding_bound(rate)
        )

    def _qr_of(self, sketch: Array) -> QR:
        design, targets = np.split(sketch, [self.system.unknowns], axis=1)
        workers = self.system.rows.workers
        size = self.system.unknowns
        tasks = workers.count_tasks(len(design) * size * (8 + size / 2), size**3 / 5)
        return workers.reduce(
            lambda span: QR.of(design[span], targets[span]),
            QR.stacked,
            cuts(len(design), tasks),
        )

    def iterates(self, size: int, beta: Array) -> Iterator[tuple[Array, float, int]]:
        pcg = PCG(self.subproblems[size], self.preconditioner, beta)
        while True:
            pcg.step()
            yield pcg.beta, self.stage1_error(pcg), size

    def stage1_error(self, pcg: PCG) -> float:
        """The distance to the sketch's solution, and that solution's typical distance to β̂."""
        n = self.system.rows.n
        m = pcg.system.rows.n
        d = pcg.system.unknowns
        unit = np.sqrt(pcg.rss * d / n * m / (m - d))
        to_sketch = in_units(np.sqrt(pcg.gradient_squared), unit)
        from_sketch = (abs(n - m) / (m - d)) ** 0.5
        return float(np.hypot(to_sketch, from_sketch))

    def on_full_data(self, beta: Array) -> PCG:
        return PCG(self.system, self.preconditioner, beta)


# The nested sketches, smallest first, as Sᵢ [A B] = √gain · array; the rows of Ĥ; and all of y.
_Drawn: TypeAlias = tuple[list[tuple[Array, float]], Array, Compressed]


def draw(system: System, plan: Schedule, seeds: np.random.SeedSequence) -> _Drawn:
    """In one read."""
    keys = [int(key) for key in seeds.generate_state(len(plan.sizes) + 3, np.uint64)]
    return (_hadamard if plan.sketch == "srht" else _sparse)(system, plan, keys)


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


def _sparse(system: System, plan: Schedule, keys: list[int]) -> _Drawn:
    """Each is a sketch of a larger one: CountSketch halves by adding pairs of rows."""
    top = SparseSign(keys[0], plan.largest_size, plan.nonzeros)
    centring = system.centring
    last, targets = system.rows.map_chunks(
        lambda chunk: (chunk.sketch(top, centring), absorb_targets(chunk)),
        lambda first, second: (first[0] + second[0], first[1].merged(second[1])),
    )
    by_size = {top.rows: last}
    for (source, target), key in zip(_reductions(plan), keys[1:], strict=False):
        rows = LocalRows.of_arrays(by_size[source], None, system.rows.workers)
        last = rows.sketch(SparseSign(key, target, plan.nonzeros), Centring.identity(0))
        by_size.setdefault(target, last)
    r = plan.preconditioner_size
    nested = [(by_size[m], 1.0) for m in plan.sizes]
    return nested, last if r < top.rows else by_size[r], targets


def _hadamard(system: System, plan: Schedule, keys: list[int]) -> _Drawn:
    """One transform, from which each sketch is a sample of the next."""
    mixed = srht.transformed(system, keys[0])
    for_preconditioner = srht.sample(mixed, plan.preconditioner_size, keys[1])
    srht.nest_samples(mixed, plan.sizes, keys[2:], system.rows.workers)
    nested = [(mixed[:m], len(mixed) / m) for m in plan.sizes]
    return nested, for_preconditioner, system.rows.map_chunks(absorb_targets, Compressed.merged)
