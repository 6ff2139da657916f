"""A CountSketch that is never stored: rows are folded into a tile, which joins the triangle.

The nested sketches are those of growing random subsamples, so all of them take one read. Each row
also adds its gradient, unfolded, at the solution of the subsample before. A step on a subsample is
then a Newton step with Ĥ, which errs in proportion to its length and not to the residuals.

Once the rows so far are well conditioned, later tiles only add to a Gram matrix, at half the cost.
"""

import functools
from collections.abc import Iterator
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ..._core import CENTRED, GRAM, HOUSEHOLDER, RUN, Absorber
from ..._types import Array
from ..arrays import readable
from ..block import Block, Centring, as_int64
from ..local import LocalRows, Subsample
from ..options import Options
from ..qr.compressed import Compressed
from ..qr.gram import Gram
from ..qr.householder import QR
from ..qr.lapack import row_norms
from ..qr.project import GRAM_ROUNDING
from ..qr.sweeps import sample_gram
from ..rows import Rows
from ..run import Run
from . import blind_step, flop_model, planner
from .blind_step import Hessian, Parts
from .pcg import PCG
from .sketch import PoorSketchError, Sketch
from .stopping import Accuracy, Spectrum, embedding_bound

_PARTS = 4  # of the last subsample, whose disagreement shows the error of Ĥ
_FEWEST_PARTS = 3  # that give a usable variance
_LARGEST_SHARE = 0.9  # of one part in Ĥ. Beyond it, the others cannot show its error
_THREADED_MERGE = 200  # columns, below which a merge is over before a thread starts
_SLOWEST_RATE = 0.9  # keeps the forecast of reads finite
_GRAM_MARGIN = 4.0  # on the condition, which later rows may raise. Beyond it the sketch is poor
_PROBE_ROWS = 1.5  # for each unknown, which overstate the condition about five times
_GRAM_NORMS = 1e100  # and its inverse: the squares of such columns are in range


class _Read(NamedTuple):
    """Of some rows, at one β."""

    parts: list[Hessian]
    targets: Compressed
    gradients: Array
    squares: Array
    rows: int
    collisions: int  # ordered pairs of rows that were added together

    def merged(self, other: "_Read", parts: list[Hessian]) -> "_Read":
        return _Read(
            parts=parts,
            targets=self.targets.merged(other.targets),
            gradients=self.gradients + other.gradients,
            squares=self.squares + other.squares,
            rows=self.rows + other.rows,
            collisions=self.collisions + other.collisions,
        )


class FoldedSketch(Sketch):
    def __init__(self, rows: Rows, options: Options, run: Run) -> None:
        super().__init__(rows, options, run)
        plan = options.plan
        system = self.system
        self._key = int(np.random.SeedSequence(run.seed).generate_state(1, np.uint64)[0])
        self._so_far: _Read | None = None
        self._is_local = isinstance(rows, LocalRows)  # or else rows cannot be picked
        self._is_tested = False  # whether a step with Ĥ has been followed by a read
        self._end = 0  # of the subsamples that have been read
        self._uncounted = 0  # rows of the pilot, whose flops go with the first step
        self._sums_gram = False  # rather than a triangle
        self._is_given = False  # whether all the gradients so far are at x0
        # At this condition, a Gram matrix's rounding would be as large as the sketch's own error.
        self._most_condition = (((plan.fold - 1) / rows.n) ** 0.5 / GRAM_ROUNDING) ** 0.5
        pilot = planner.pilot_rows(plan, rows.n, system.unknowns)
        unfolded = pilot if self._is_local else 0
        run.setup_flops += flop_model.folded(rows.n, system.unknowns, unfolded, plan.fold)

        given = self._given_start()
        self.start = np.zeros((rows.k, system.unknowns)) if given is None else given
        self._gradients = np.zeros_like(self.start)  # of the rows so far, at the current iterate
        if pilot or given is not None:
            self._read_pilot(pilot or planner.LEAST_PILOT * system.unknowns, given)
        elif not plan.sizes:  # no triangle comes before the one read, so a few rows decide
            size = int(_PROBE_ROWS * system.unknowns)
            probe = functools.partial(sample_gram, centring=system.centring, size=size)
            self._consider_gram(rows.on_a_chunk(probe).qr())

    def _read_pilot(self, size: int, given: Array | None) -> None:
        """It is not folded. Of rows that come in chunks, it is a sample that is read again."""
        system = self.system
        subsample = self._subsample(size, fold=1, tasks=1)
        work = functools.partial(_read, subsample, system.centring, self._key, self.start, False)
        read = system.rows.on_a_chunk(work)
        assert read is not None
        self._precondition_with(read.parts[0])
        self._consider_gram(read.parts[0])
        self._choose_start(given)
        self._is_given = given is not None and np.array_equal(given, self.start)
        if self._is_local:
            system.rows.counter.add(read.rows)
            self._so_far = read
            self._end = size
            self._uncounted = read.rows
            self._gradients = read.gradients if self._is_given else system.penalty * self.start

    def _subsample(self, end: int, fold: int, tasks: int) -> Subsample:
        return Subsample(self._key, self._end, end, self.options.plan.fold, fold, tasks)

    def _consider_gram(self, qr: QR | None) -> None:
        """From the triangle of some rows that Ĥ will have."""
        if self._sums_gram or qr is None or len(qr.triangle) < qr.size:
            return
        norms = qr.column_norms
        if ((norms > 1 / _GRAM_NORMS) & (norms < _GRAM_NORMS)).all():
            self._sums_gram = _GRAM_MARGIN * qr.condition <= self._most_condition

    def _whole(self, parts: list[Hessian]) -> Hessian:
        most = None if self.system.unknowns > _THREADED_MERGE else 1
        return self.system.rows.workers.reduce(lambda part: part, _stacked, parts, most)

    def _extend(self, end: int, beta: Array, tasks: int) -> tuple[list[Hessian], int]:
        """Reads the next subsample. Returns the parts of Ĥ, and the rows not yet counted."""
        system = self.system
        subsample = self._subsample(end, self.options.plan.fold, tasks)
        as_gram = self._sums_gram
        work = functools.partial(_read, subsample, system.centring, self._key, beta, as_gram)
        read = system.rows.map_chunks(work, _part_by_part)
        self._end = max(end, self._end)
        before = self._so_far
        if read is None:
            return (before.parts if before else []), 0
        self._gradients = self._gradients + read.gradients
        earlier = before.parts if before else []
        if as_gram:
            earlier = [Gram.of_qr(part) if isinstance(part, QR) else part for part in earlier]
        parts = read.parts + earlier
        whole = self._whole(parts)
        self._so_far = before.merged(read, [whole]) if before else read._replace(parts=[whole])
        qr = whole.qr() if as_gram else whole
        if qr is None or not np.isfinite(self._gradients).all():
            raise PoorSketchError
        if as_gram and not qr.condition <= self._most_condition:
            raise PoorSketchError
        self._precondition_with(qr)
        if end < system.rows.n:
            self._consider_gram(qr)
        rows = read.rows + self._uncounted
        self._uncounted = 0
        system.count_read(rows, beta)
        return parts, rows

    def _step(self, beta: Array) -> Array:
        """The Newton step, unless that is so long that the sketch's own solution errs less."""
        preconditioner = self.preconditioner
        whitened = preconditioner.whiten(self._gradients - self.system.penalty * beta)
        is_short = row_norms(whitened) < preconditioner.qr.residual_norms
        stepped = self._in_row_space(beta) + preconditioner.unwhiten(whitened)
        beta = np.where(is_short[:, None], stepped, preconditioner.solution)
        self._gradients = self.system.penalty * beta
        self._is_given = False
        return beta

    def iterates(self, size: int, beta: Array) -> Iterator[tuple[Array, float, int]]:
        n = self.system.rows.n
        if self._is_local and self._end < size < n:
            _, rows_read = self._extend(size, beta, tasks=1)
            if rows_read:
                yield (
                    self._step(beta),
                    planner.sample_error(n, self.system.unknowns, size),
                    rows_read,
                )

    def on_full_data(self, beta: Array) -> PCG:
        """The last subsample is all the rows, and its step is the first of Stage II."""
        system = self.system
        n = system.rows.n
        parts, rows_read = self._extend(n, beta, tasks=_PARTS)
        assert self._so_far is not None
        self.targets = self._so_far.targets
        self._parts = Parts.of(parts)
        shares = self._parts.shares
        if np.count_nonzero(shares) < _FEWEST_PARTS or not shares.max() <= _LARGEST_SHARE:
            raise PoorSketchError
        self._check_against_data()
        self.spectrum = self._spectrum(self._so_far.collisions / n**2)
        self._rows_before_stage2 = system.rows.counter.rows

        if self._is_given and not self.has_stage1 and self.preconditioner.basis is None:
            residual = self._gradients - system.penalty * beta, self._so_far.squares
            return PCG(system, self.preconditioner, beta, residual)
        if self.run.halted and self.run.history:
            return PCG(system, self.preconditioner, beta)
        if self.run.halted or not self.has_stage1:
            return PCG(system, self.preconditioner, self._in_row_space(beta))
        pcg = PCG(system, self.preconditioner, self._step(beta))
        self._is_tested = True
        error = Accuracy(self.rule, pcg, self.spectrum).error
        self.record(pcg.beta, error, stage=2, rows=n, read=rows_read)
        return pcg

    def _spectrum(self, share: float) -> Spectrum:
        fold = self.options.plan.fold
        size = max(self.preconditioner.rank, 1)
        rate = (size * share) ** 0.5
        bound = embedding_bound(rate, fold)
        if fold < 4:  # the bound is then √fold, which can be met, so leave room for rounding
            bound *= 1.1
        return Spectrum(size=size, share=share, rate=rate, embedding_bound=bound)

    def blind_error(self, pcg: PCG, accuracy: Accuracy) -> Array | None:
        if not (self.options.tol and (self._is_tested or pcg.steps)):
            return None
        return blind_step.error_after(pcg, accuracy, self.spectrum, self._parts)

    def is_poor(self, pcg: PCG, accuracy: Accuracy) -> bool:
        """Also if the reads so far, and those that ``tol`` is likely to need, are too many."""
        if accuracy.converged:
            return False
        rows = self.system.rows
        rate = np.clip(pcg.contraction.max(), max(self.spectrum.rate, 1e-9), _SLOWEST_RATE)
        steps = np.log(max(accuracy.excess, 1)) / -np.log(rate)
        steps -= bool(self.options.tol) and self.spectrum.excess <= 1  # the last may be blind
        so_far = (rows.counter.rows - self._rows_before_stage2) / rows.n
        work = planner.Workload.of(rows, self.system.unknowns, accuracy.tol)
        is_slow = so_far + max(steps, 1) > planner.read_budget(work, self.options.plan)
        return bool(is_slow) or self.spectrum.is_poor


def _read(
    subsample: Subsample, centring: Centring, key: int, beta: Array, as_gram: bool, rows: LocalRows
) -> _Read | None:
    fold = subsample.fold
    size = beta.shape[1]
    vectors = readable(np.ascontiguousarray(beta))

    def of_blocks(blocks: Iterator[Block]) -> _Read:
        sketch = Absorber(GRAM if as_gram else HOUSEHOLDER, size, rows.k)
        targets = Absorber(CENTRED, 1, rows.k)
        gradients = np.zeros(beta.shape)
        squares = np.zeros(rows.k)
        height = collisions = 0
        for block in blocks:
            assert block.runs is not None
            own = np.empty(beta.shape), np.empty(rows.k)
            sketch.fold(
                block.bind(centring), targets, as_int64(block.runs), fold, key, vectors, *own
            )
            gradients += own[0]
            squares += own[1]
            height += block.height
            tiles, rest = divmod(len(block.runs), fold)
            collisions += RUN * (tiles * fold * (fold - 1) + rest * (rest - 1))
        parts = [Gram.read(sketch) if as_gram else QR(*sketch.read()[:3])]
        return _Read(parts, Compressed.read(targets.read()), gradients, squares, height, collisions)

    def side_by_side(first: _Read, second: _Read) -> _Read:
        parts = first.parts + second.parts
        while len(parts) > max(subsample.tasks, 1):  # the earliest are merged, and go last
            parts = [*parts[2:], parts[0].stacked(parts[1])]
        return first.merged(second, parts)

    flops = 2 * size * (size + 2 * rows.k) / fold + 6 * size * rows.k
    return rows.accumulate_sample(of_blocks, side_by_side, subsample, flops)


def _stacked(first: Hessian, second: Hessian) -> Hessian:
    return first.stacked(second)


def _part_by_part(first: _Read | None, second: _Read | None) -> _Read | None:
    """Of two chunks, so that each part has rows from all of them."""
    assert first is not None
    assert second is not None
    pairs = zip_longest(first.parts, second.parts)
    return first.merged(second, [a.stacked(b) if a and b else a or b for a, b in pairs])
