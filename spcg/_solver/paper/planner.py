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

from ..._core import RUN
from ..._types import DEFAULT_TOL, MAX_SPARSE_COLUMNS, MIB
from ..options import Schedule
from ..rows import Rows
from . import blind_step
from .stopping import embedding_bound

_READ = 0.25e-9  # an element of X in a fused product
_SPARSE_READ = 2e-9  # a stored entry
_SLOW_READ = {"memory": 1.0, "disk": 20.0, "remote": 8.0}  # relative to memory
_FOLD = 0.11e-9  # adding an element to a tile
_FLOP = 1 / 68e9  # of Householder QR or of a Gram matrix
_PAIR = 0.5e-9  # a product of two sparse entries
_TRIANGLE_ENTRY = 15e-9  # copying a subsample's triangle, and estimating its condition
_SUBSAMPLE = 0.7e-3  # the Python and the threads of each
_STEP = 0.5e-3  # likewise
_SPARSE_COLUMN = 40e-9  # the vectors of a step on the diagonal

_DIAGONAL_STEPS = 60  # that text takes to rounding level
_ALWAYS_EXACT = 33  # entries in a row, up to which the docs promise the exact triangle
_MARGIN = 1.5  # on tol, or the fastest plan would be one that barely saves its last read
_WORTH_FOLDING = 0.92  # of the exact triangle's time, as that has the standard errors too
_ILL_CONDITIONED_STEPS = 0.75  # of those to tol=0, as large coefficients raise the rounding floor
_SMALL_ELEMENTS = 1 << 16  # below this, QR is done before the other methods have started

# tol=0 ends where the error is about EPS·‖y‖. This is that floor in units of σ̂√n.
_ROUNDING_FLOOR = 1e-15

# Who keeps X on disk is short of memory, and each remote chunk sends a whole sketch.
_SKETCH_BYTES = {"memory": 1024 * MIB, "disk": 192 * MIB, "remote": 64 * MIB}

# The folded plans that are compared. A subsample has 1/share of the rows.
_FOLDS = 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64
_SHARES = (), (4,), (8,), (16, 4), (64, 16, 4)
_PILOTS = 1, 4, 8, 16, 32  # rows for each unknown
LEAST_PILOT = 2  # whose solution is any nearer than a folded sketch's own


class Workload(NamedTuple):
    n: int
    d: int
    tol: float = DEFAULT_TOL
    nnz: int | None = None
    storage: str = "memory"
    chunks: int = 1
    targets: int = 1
    is_well_conditioned: bool | None = None  # enough for a Gram matrix. None if that is unknown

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


def is_small(work: Workload) -> bool:
    """Whether Householder QR is sure to be the fastest."""
    is_barely_tall = work.n < (4 if work.is_dense else 2) * work.d
    return work.n * work.d < _SMALL_ELEMENTS or is_barely_tall


@functools.lru_cache(maxsize=256)
def fastest(work: Workload) -> Schedule | None:
    """None stands for the exact triangle."""
    if is_small(work) or work.entries_per_row <= _ALWAYS_EXACT:
        return None
    work = work._replace(tol=work.tol / _MARGIN)
    unknown = work._replace(is_well_conditioned=None)
    folded = min(_folded_plans(work), key=functools.partial(_time, unknown), default=None)
    return folded if _time(work, folded) < _WORTH_FOLDING * _time(work, None) else None


def depends_on_condition(work: Workload) -> bool:
    return len({fastest(work._replace(is_well_conditioned=own)) for own in (True, False)}) > 1


def prefers_diagonal(work: Workload) -> bool:
    """For sparse X with a ridge. It has to be clearly faster, as the triangle has more to give."""
    return work.d > MAX_SPARSE_COLUMNS or step_budget(work) > 2 * _DIAGONAL_STEPS


def step_budget(work: Workload) -> float:
    """So many steps on the diagonal take as long as the triangle with a ridge."""
    short = min(work.n, work.d)
    triangle = 4 * short**2 * work.d * _FLOP + 4 * short * work.d * _TRIANGLE_ENTRY
    pairs = work.n * work.entries_per_row**2 * _PAIR
    step = _STEP + work.targets * (work.read_time / 2 + work.d * _SPARSE_COLUMN)
    return (triangle + pairs) / step


def one_sketch(work: Workload) -> Schedule | None:
    """A plan with a stored sketch, and no Stage I. None if X is too short."""
    rows = _at_least_usable(work, _affordable_rows(work))
    if rows > work.n // 2:
        return None
    return _with_operator(work, Schedule(None, preconditioner_size=rows))


def two_sketches(work: Workload) -> Schedule | None:
    """A plan with a Stage I, on a sketch four times as large as the preconditioner's."""
    rows = _at_least_usable(work, _affordable_rows(work) // 4)
    if rows > work.n // 4:
        return None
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


def read_budget(work: Workload, plan: Schedule) -> float:
    """The reads after the first, beyond which a folded Hessian should give way to the exact one."""
    exact_reads = _time(work, None) / work.read_time
    expected = reads(work, plan) - 1
    allowance = expected / 2 if work.tol else expected  # at rounding level, PCG may restart
    return expected + max(2, allowance, exact_reads / 10)


def reads(work: Workload, plan: Schedule) -> int:
    """The reads of X that the plan typically takes."""
    if plan.sketch == "diagonal":
        return _DIAGONAL_STEPS
    if plan.sketch == "fold":
        return _reads_when_folded(work, plan)
    return _reads_with_sketches(work, plan)


def _reads_with_sketches(work: Workload, plan: Schedule) -> int:
    error = sample_error(work.n, work.d, plan.preconditioner_size)
    rate = (work.d / plan.preconditioner_size) ** 0.5
    for size, iterations in zip(plan.sizes, plan.iterations, strict=True):
        error = math.hypot(sample_error(work.n, work.d, size), error * rate**iterations)
    return 2 + _steps(work, error * embedding_bound(rate), rate)


def _reads_when_folded(work: Workload, plan: Schedule) -> int:
    # Each subsample's rows are folded with the error of the solution at which they are read.
    done = pilot = pilot_rows(plan, work.n, work.d)
    error = sample_error(work.n, work.d, pilot)
    summed_squares = 0.0
    for size in (*(m for m in plan.sizes if pilot < m < work.n), work.n):
        summed_squares += (size - done) * min(error**2, work.n / work.d)  # or with its residuals
        of_a_row = work.d * (plan.fold - 1) / size**2
        rate_squared = of_a_row * (size - pilot)
        of_folding = (of_a_row * summed_squares) ** 0.5 / max(1 - rate_squared, 0.1)
        error = math.hypot(sample_error(work.n, work.d, size), of_folding)
        done = size

    rate = min(max(rate_squared**0.5, 1e-9), 0.9)
    bound = embedding_bound(rate, plan.fold)
    if work.tol and rate <= blind_step.MOST_RATE:
        bound = min(bound, rate * blind_step.margin(work.d) * 1.15)
    return 2 + _steps(work, error * bound, rate)


def _steps(work: Workload, error: float, rate: float) -> int:
    target = max(work.tol, _ROUNDING_FLOOR * (work.n / work.d) ** 0.5)
    return math.ceil(math.log(max(error, target) / target) / -math.log(min(rate, 0.99)))


def pilot_rows(plan: Schedule, n: int, d: int) -> int:
    """Of a folded plan."""
    rows = min(plan.preconditioner_size, -(-n // 2))
    return rows if rows >= LEAST_PILOT * d else 0


def sample_error(n: int, d: int, rows: int) -> float:
    """The typical distance of so many rows' solution from β̂, in units of ``tol``."""
    return (max(n - rows, 0) / max(rows - d, 1)) ** 0.5


def in_runs(rows: int) -> int:
    return -(-rows // RUN) * RUN


def _folded_plans(work: Workload) -> Iterator[Schedule]:
    all_shares = _SHARES[:1] if work.storage == "remote" else _SHARES  # its rows cannot be picked
    for fold, shares, pilot in product(_FOLDS, all_shares, _PILOTS):
        sizes = tuple(in_runs(work.n // share) for share in shares)
        pilot = in_runs(pilot * work.d + 1)
        if min((work.n // 2, *sizes)) >= max(2 * max(work.d, RUN) * fold, 2 * pilot):
            yield Schedule("fold", sizes, (1,) * len(sizes), pilot, fold=fold)


def _time(work: Workload, plan: Schedule | None) -> float:
    if work.is_well_conditioned is None:
        both = (_time(work._replace(is_well_conditioned=own), plan) for own in (True, False))
        return math.prod(both) ** 0.5
    d = work.d
    of_row = d * (d + 2 * work.targets) * _FLOP * (1 if work.is_well_conditioned else 2)
    read_time = work.read_time * (1 + (work.targets - 1) / 4)
    if plan is None and work.is_dense:
        refines = work.is_well_conditioned and not work.tol
        return 0.7 * work.read_time + work.n * of_row + 1.4 * read_time * refines
    if plan is None:
        return 2 * read_time + work.n * work.entries_per_row**2 * _PAIR + d**3 * _FLOP
    pilot = pilot_rows(plan, work.n, d)
    absorbed = (2 * pilot + (work.n - pilot) / plan.fold) * of_row
    subsamples = 1 + bool(pilot) + len(plan.sizes)
    merges = 2 * subsamples + 3 * work.chunks - 2
    triangles = subsamples * (_SUBSAMPLE + d * d * _TRIANGLE_ENTRY) + merges * d**3 * _FLOP
    steps = reads(work, plan) * (
        1 if work.tol or work.is_well_conditioned else _ILL_CONDITIONED_STEPS
    )
    return steps * (read_time + _STEP) + work.n * d * _FOLD + absorbed + triangles
