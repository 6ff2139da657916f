"""The cost model behind `Plan.auto`.

It rests on two laws: the solution of m rows is ``√((n - m)/(m - d))`` units of ``tol`` from β̂,
and a step with a Hessian of r rows shrinks the error by ``√(d/r)``. The rates below are in
seconds on two cores, but only their ratios matter.
"""

import functools
import math
from collections.abc import Iterator

from .._core import RUN
from .._types import MIB
from .iteration.spectrum import MAX_BLIND_RATE, closing_margin, stretch
from .schedule import Schedule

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

# Up to so many entries in a row, a Gram matrix is too cheap for anything less than the exact one.
_ALWAYS_DOUBLE, _ALWAYS_EXACT = 33, 65
_SMALL_ELEMENTS = 1 << 16  # below this, QR is done before the other methods have started

# tol=0 ends where the error is about EPS·‖y‖. This is that level in units of σ̂√n.
_ROUNDING_LEVEL = 1e-15
_SINGLE_CONTRACTION = 1e-6
_REFINED_TOL = 1e-7  # below it, a Gram matrix of correlated columns needs a second read

_SKETCH_BYTES = {"memory": 1024 * MIB, "disk": 192 * MIB, "cluster": 64 * MIB}


@functools.lru_cache(maxsize=256)
def choose(
    n: int,
    d: int,
    tol: float,
    nnz: int | None,
    storage: str,
    chunks: int,
    exact: bool = False,
    targets: int = 1,
) -> Schedule:
    """The fastest way. With ``exact``, the fastest that has the Hessian in full precision."""
    if n * d < _SMALL_ELEMENTS or n < (4 if nnz is None else 2) * d:
        return DIRECT
    if nnz is None and targets > max(32, d / 2):  # BLAS suits them better than our kernels
        return DIRECT
    pilot = _in_runs(max(min(n // 64, 64 * d), 3 * d))
    best = Schedule("fold", preconditioner_size=pilot)
    if exact or (d if nnz is None else nnz / n) <= _ALWAYS_DOUBLE:
        return best
    time = functools.partial(_time, n, d, tol, nnz, storage)
    # Correlated columns rule float32 out, so folding competes with the mean of both precisions.
    in_double = time(best)
    # float32 has to be tried on the pilot, and gives up the last digits of the standard errors.
    single = Schedule("fold", preconditioner_size=pilot, single=True)
    if nnz is None and time(single) < 0.95 * in_double:
        best = single
    if d <= _ALWAYS_EXACT or (storage == "cluster" and chunks < 4):
        return best
    folded = min(_folded(n, d, pilot, nnz is None), key=time, default=best)
    return folded if time(folded) < 0.9 * (time(best) + in_double) / 2 else best


def stored(n: int, d: int, nnz: int | None, storage: str, stage1: bool) -> Schedule:
    """A plan with a stored sketch: of about 1% of X, but of 4 MiB if X can spare that."""
    rows = min(max(n // 80, MIB // (2 * d)), n // 8, _SKETCH_BYTES[storage] // (8 * d))
    rows = max(rows // (4 if stage1 else 1), min(16 * d, n // 8), 2 * d, 16)
    if rows > n // (4 if stage1 else 2):
        return DIRECT
    sizes, iterations = (min(4 * rows, n // 2),) * stage1, (2,) * stage1
    if storage == "memory" and nnz is None:
        return Schedule("countsketch", sizes, iterations, rows)
    # Where a second sketch would be dear, pay for one that no rare category can break.
    return Schedule("sparse_sign", sizes, iterations, rows, 4)


def spare_terms(d: int, tol: float, nnz: int | None, storage: str) -> float:
    """The terms of whitening in a row that cost as much as the read that they may save."""
    if tol > _REFINED_TOL or nnz is not None:
        return 0.0
    return d * _READ * _SLOW_READ[storage] / _TERM


def float32_terms(n: int, d: int, tol: float, storage: str, plan: Schedule) -> float:
    """The terms of whitening in a row that cost as much as float32 products save."""
    if plan.fold > 1:
        return 0.0
    saved = d * d * _GRAM_FLOP / 2
    more_reads = reads(n, d, tol, plan) - 1
    return (saved - more_reads * _read_time(1, d, None, storage)) / _TERM


def patience(n: int, d: int, tol: float, nnz: int | None, storage: str, plan: Schedule) -> float:
    """The reads after the first, beyond which a folded Hessian should give way to the exact one."""
    exact = Schedule("fold", preconditioner_size=d + 1)
    exact_reads = _time(n, d, tol, nnz, storage, exact) / _read_time(n, d, nnz, storage)
    expected = reads(n, d, tol, plan) - 1
    return expected + max(2, expected / 2, exact_reads / 3)


def reads(n: int, d: int, tol: float, plan: Schedule) -> int:
    """The reads of X that the plan typically takes."""
    if plan.sketch is None:
        return 1
    target = max(tol, _ROUNDING_LEVEL * (n / d) ** 0.5)
    error = _sample_error(n, d, plan.preconditioner_size)
    if plan.sketch != "fold":
        rate = (d / plan.preconditioner_size) ** 0.5
        for size, iterations in zip(plan.sizes, plan.iterations, strict=True):
            error = math.hypot(_sample_error(n, d, size), error * rate**iterations)
        return 2 + max(_steps(error * stretch(rate), rate, target), 0)
    if plan.fold == 1:
        return max(_steps(error, _SINGLE_CONTRACTION, target), 1) if plan.single else 1

    # Each level's rows are folded with the error of the solution at which they are read.
    spread, done = 0.0, 0
    for size in (*(m for m in plan.sizes if m < n), n):
        spread += (size - done) * error**2
        noise = d * (plan.fold - 1) / size
        error = math.hypot(
            _sample_error(n, d, size), (noise * spread / size) ** 0.5 / max(1 - noise, 0.1)
        )
        done = size
    rate = min(noise**0.5, 0.9)
    bound = rate * closing_margin(d) * 1.1 if tol and rate <= MAX_BLIND_RATE else math.inf
    return 2 + max(_steps(error * min(bound, stretch(rate, plan.fold)), rate, target), 0)


def _steps(error: float, rate: float, target: float) -> int:
    return math.ceil(math.log(max(error, target) / target) / -math.log(min(rate, 0.99)))


def _sample_error(n: int, d: int, rows: int) -> float:
    return (max(n - rows, 0) / max(rows - d, 1)) ** 0.5


def _in_runs(rows: int) -> int:
    return -(-rows // RUN) * RUN


def _folded(n: int, d: int, pilot: int, single: bool) -> Iterator[Schedule]:
    for fold in (2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64):
        for shares in ((), (4,), (8,), (16, 4), (64, 16, 4, 2)):
            sizes = tuple(_in_runs(n // share) for share in shares)
            if min((n // 2, *sizes)) >= max(4 * d, 4 * RUN) * fold:
                for size in (pilot, _in_runs(pilot * 3 // 2), 2 * pilot, 4 * pilot):
                    yield Schedule("fold", sizes, (1,) * len(sizes), size, fold=fold, single=single)


def _read_time(n: int, d: int, nnz: int | None, storage: str) -> float:
    return (n * d * _READ if nnz is None else max(nnz, n) * _SPARSE_READ) * _SLOW_READ[storage]


def _time(n: int, d: int, tol: float, nnz: int | None, storage: str, plan: Schedule) -> float:
    read = _read_time(n, d, nnz, storage)
    dense_row = d * d * _GRAM_FLOP
    exact_row = dense_row if nnz is None else min(dense_row, (nnz / n) ** 2 * _PAIR)
    row = exact_row / (1 + plan.single) if plan.fold == 1 else _CORRELATED * dense_row / plan.fold
    gram = n * row + (nnz or n * d) * _FILL
    pilot = plan.preconditioner_size * _CORRELATED * exact_row
    factors = (2 + len(plan.sizes)) * (d * d * _FACTOR_ELEMENT + d**3 / 3 * _CHOLESKY_FLOP)
    return reads(n, d, tol, plan) * read + gram + pilot + factors
