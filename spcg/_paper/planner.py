"""The cost model behind `Plan.auto`.

It rests on two laws: the solution of m rows is ``√((n - m)/(m - d))`` units of ``tol`` from β̂,
and a step with a Hessian of r rows shrinks the error by ``√(d/r)``. The rates below are in
seconds on two cores, but only their ratios matter.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from .._core import RUN
from .._rows import Rows
from .._types import MIB
from . import blind_step
from .schedule import Schedule
from .spectrum import embedding_bound

DIRECT = Schedule(None)

_READ = 0.75e-9  # an element of X in a fused product
_SPARSE_READ = 2.5e-9  # a stored entry
_SLOW_READ = {"memory": 1.0, "disk": 12.0, "cluster": 4.0}  # relative to memory
_FILL = 0.2e-9  # adding an element to a tile
_GRAM_FLOP = 1 / 70e9  # in double precision
_TERM = 1 / 28e9  # of whitening, for each row
_CORRELATED = 1.7  # what a pilot or a folded tile costs more if it needs whitening, on average
_PAIR = 0.5e-9  # a product of two sparse entries
_FACTOR_ELEMENT = 80e-9  # summing, scaling and estimating the condition of a Gram matrix
_CHOLESKY_FLOP = 1 / 20e9

# Up to so many entries in a row, a Gram matrix is too cheap for float32, or for folding, to pay.
_ALWAYS_DOUBLE = 33
_ALWAYS_EXACT = 65
_SMALL_ELEMENTS = 1 << 16  # below this, QR is done before the other methods have started

# tol=0 ends where the error is about EPS·‖y‖. This is that level in units of σ̂√n.
_ROUNDING_LEVEL = 1e-15
_SINGLE_CONTRACTION = 1e-6  # of a Newton step with a float32 Hessian
_REFINED_TOL = 1e-7  # below it, a Gram matrix of correlated columns needs a second read

_SKETCH_BYTES = {"memory": 1024 * MIB, "disk": 192 * MIB, "cluster": 64 * MIB}

# The folded plans that are compared. A subsample has 1/share of the rows.
_FOLDS = 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64
_SHARES = (), (4,), (8,), (16, 4), (64, 16, 4, 2)


class Workload(NamedTuple):
    n: int
    d: int
    tol: float = 0.1
    nnz: int | None = None
    storage: str = "memory"
    chunks: int = 1
    targets: int = 1

    @classmethod
    def of(cls, rows: Rows, d: int, tol: float) -> "Workload":
        return cls(
            rows.n, d, tol, nnz=rows.nnz, storage=rows.storage, chunks=rows.chunks, targets=rows.k
        )

    @property
    def is_dense(self) -> bool:
        return self.nnz is None

    @property
    def entries_per_row(self) -> float:
        return self.d if self.nnz is None else self.nnz / self.n

    @property
    def read_time(self) -> float:
        if self.nnz is None:
            return self.n * self.d * _READ * _SLOW_READ[self.storage]
        return max(self.nnz, self.n) * _SPARSE_READ * _SLOW_READ[self.storage]


def fastest_exact(work: Workload) -> Schedule:
    """Of the ways that have the Hessian in full precision."""
    is_barely_tall = work.n < (4 if work.is_dense else 2) * work.d
    if work.n * work.d < _SMALL_ELEMENTS or is_barely_tall:
        return DIRECT
    if work.is_dense and work.targets > max(32, work.d / 2):  # BLAS suits them better
        return DIRECT
    pilot = max(min(work.n // 64, 64 * work.d), 3 * work.d)
    return Schedule("fold", preconditioner_size=_in_runs(pilot))


@functools.lru_cache(maxsize=256)
def fastest(work: Workload) -> Schedule:
    best = fastest_exact(work)
    if best is DIRECT or work.entries_per_row <= _ALWAYS_DOUBLE:
        return best
    pilot = best.preconditioner_size
    time = functools.partial(_time, work)
    in_double = time(best)

    # float32 has to be tried on the pilot, and gives up the last digits of the standard errors.
    single = Schedule("fold", preconditioner_size=pilot, single=True)
    if work.is_dense and time(single) < 0.95 * in_double:
        best = single
    if work.d <= _ALWAYS_EXACT or (work.storage == "cluster" and work.chunks < 4):
        return best

    # Correlated columns rule float32 out, so folding competes with the mean of both precisions.
    folded = min(_folded_plans(work, pilot), key=time, default=best)
    return folded if time(folded) < 0.9 * (time(best) + in_double) / 2 else best


def one_sketch(work: Workload) -> Schedule:
    """A plan with a stored sketch, and no Stage I."""
    rows = _at_least_usable(work, _affordable_rows(work))
    if rows > work.n // 2:
        return DIRECT
    return _with_operator(work, Schedule(None, preconditioner_size=rows))


def two_sketches(work: Workload) -> Schedule:
    """A plan with a Stage I, on a sketch four times as large as the preconditioner's."""
    rows = _at_least_usable(work, _affordable_rows(work) // 4)
    if rows > work.n // 4:
        return DIRECT
    sizes = (min(4 * rows, work.n // 2),)
    return _with_operator(work, Schedule(None, sizes, iterations=(2,), preconditioner_size=rows))


def _affordable_rows(work: Workload) -> int:
    """About 1% of X, but 4 MiB if X can spare that."""
    wanted = max(work.n // 80, MIB // (2 * work.d))
    return min(wanted, work.n // 8, _SKETCH_BYTES[work.storage] // (8 * work.d))


def _at_least_usable(work: Workload, rows: int) -> int:
    return max(rows, min(16 * work.d, work.n // 8), 2 * work.d, 16)


def _with_operator(work: Workload, plan: Schedule) -> Schedule:
    if work.storage == "memory" and work.is_dense:
        return replace(plan, sketch="countsketch")
    # Where a second sketch would be costly, pay for one that no rare category can break.
    return replace(plan, sketch="sparse_sign", nonzeros=4)


def terms_per_read(work: Workload) -> float:
    """The terms of whitening in a row that cost as much as the read that they may save."""
    if work.tol > _REFINED_TOL or not work.is_dense:
        return 0.0
    return work.d * _READ * _SLOW_READ[work.storage] / _TERM


def float32_terms(work: Workload, plan: Schedule) -> float:
    """The terms of whitening in a row that cost as much as float32 products save."""
    if plan.fold > 1:
        return 0.0
    saved = work.d**2 * _GRAM_FLOP / 2
    read_of_a_row = work._replace(n=1, nnz=None).read_time
    return (saved - (reads(work, plan) - 1) * read_of_a_row) / _TERM


def read_budget(work: Workload, plan: Schedule) -> float:
    """The reads after the first, beyond which a folded Hessian should give way to the exact one."""
    exact = Schedule("fold", preconditioner_size=work.d + 1)
    exact_reads = _time(work, exact) / work.read_time
    expected = reads(work, plan) - 1
    return expected + max(2, expected / 2, exact_reads / 3)


def reads(work: Workload, plan: Schedule) -> int:
    """The reads of X that the plan typically takes."""
    if plan.sketch is None:
        return 1
    if plan.sketch != "fold":
        return _reads_with_sketches(work, plan)
    if plan.fold > 1:
        return _reads_when_folded(work, plan)
    if plan.single:
        error = _sample_error(work, plan.preconditioner_size)
        return max(_steps(work, error, _SINGLE_CONTRACTION), 1)
    return 1


def _reads_with_sketches(work: Workload, plan: Schedule) -> int:
    error = _sample_error(work, plan.preconditioner_size)
    rate = (work.d / plan.preconditioner_size) ** 0.5
    for size, iterations in zip(plan.sizes, plan.iterations, strict=True):
        error = math.hypot(_sample_error(work, size), error * rate**iterations)
    return 2 + _steps(work, error * embedding_bound(rate), rate)


def _reads_when_folded(work: Workload, plan: Schedule) -> int:
    # Each subsample's rows are folded with the error of the solution at which they are read.
    error = _sample_error(work, plan.preconditioner_size)
    summed_squares = 0.0
    done = 0
    for size in (*(m for m in plan.sizes if m < work.n), work.n):
        summed_squares += (size - done) * error**2
        rate_squared = work.d * (plan.fold - 1) / size
        of_folding = (rate_squared * summed_squares / size) ** 0.5 / max(1 - rate_squared, 0.1)
        error = math.hypot(_sample_error(work, size), of_folding)
        done = size

    rate = min(rate_squared**0.5, 0.9)
    bound = embedding_bound(rate, plan.fold)
    if work.tol and rate <= blind_step.MOST_RATE:
        bound = min(bound, rate * blind_step.margin(work.d) * 1.1)
    return 2 + _steps(work, error * bound, rate)


def _steps(work: Workload, error: float, rate: float) -> int:
    target = max(work.tol, _ROUNDING_LEVEL * (work.n / work.d) ** 0.5)
    return math.ceil(math.log(max(error, target) / target) / -math.log(min(rate, 0.99)))


def _sample_error(work: Workload, rows: int) -> float:
    return (max(work.n - rows, 0) / max(rows - work.d, 1)) ** 0.5


def _in_runs(rows: int) -> int:
    return -(-rows // RUN) * RUN


def _folded_plans(work: Workload, pilot: int) -> Iterator[Schedule]:
    for fold, shares in product(_FOLDS, _SHARES):
        sizes = tuple(_in_runs(work.n // share) for share in shares)
        if min((work.n // 2, *sizes)) < 4 * max(work.d, RUN) * fold:
            continue
        for size in (pilot, _in_runs(pilot * 3 // 2), 2 * pilot, 4 * pilot):
            yield Schedule(
                sketch="fold",
                sizes=sizes,
                iterations=(1,) * len(sizes),
                preconditioner_size=size,
                fold=fold,
                single=work.is_dense,
            )


def _time(work: Workload, plan: Schedule) -> float:
    d = work.d
    dense_row = d * d * _GRAM_FLOP
    exact_row = dense_row if work.is_dense else min(dense_row, work.entries_per_row**2 * _PAIR)
    if plan.fold > 1:
        row = _CORRELATED * dense_row / plan.fold
    else:
        row = exact_row / 2 if plan.single else exact_row
    gram = work.n * row + (work.nnz or work.n * d) * _FILL
    pilot = plan.preconditioner_size * _CORRELATED * exact_row
    factoring = d * d * _FACTOR_ELEMENT + d**3 / 3 * _CHOLESKY_FLOP
    return reads(work, plan) * work.read_time + gram + pilot + (2 + len(plan.sizes)) * factoring
