"""The cost model behind `Plan.auto`.

It predicts each candidate's run time from the two laws of sketching: the solution of an m-row
sketch is ``√((n - m)/(m - d))`` units of ``tol`` from β̂, and a PCG iteration shrinks the error
by ``√(d/r)``. The rates below are in seconds on two cores, but only their ratios matter.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

from .._types import MIB
from . import spectrum as _spectrum

_READ = 0.55e-9  # an element of X in a fused product
_ROW = 2e-9  # each row, whatever its length
_SPARSE_READ = 2.5e-9  # a stored entry
_SLOW_READ = {"memory": 1.0, "disk": 12.0, "cluster": 2.0}  # relative to memory
_SKETCH_WRITE = 1.6e-9  # an element of a sketch: page faults, and the leverage test
_SKETCH_MOVE = 8e-9  # an element of a chunk's sketch, on a cluster
_GRAM_FLOP = 1 / 45e9  # in double precision
_GRAM_ELEMENT = 1.2e-9
_CHOLESKY_FLOP = 1 / 12e9
_QR_FLOP = 1 / 40e9
_QR_PANEL = 0.25e-9  # for each element and each column of a panel, up to 64
_QR_ELEMENT = 4e-9
_CALL = {"memory": 2e-4, "disk": 2e-4, "cluster": 0.1}  # each pass
_SKETCH_SETUP = 5e-4

# tol=0 ends where the error is about EPS·‖y‖. This is that level in units of σ̂√n.
_ROUNDING_LEVEL = 1e-15

_MIN_ROWS = 4096  # keeps the sketch's standard errors within about 1%
_SKETCH_BYTES = {"memory": 1024 * MIB, "disk": 192 * MIB, "cluster": 64 * MIB}
_SKETCH_SHARE = 0.11  # of a large X in memory
_ALWAYS_TALL = 1 << 17  # rows from which a tall X is always sketched


class Choice(NamedTuple):
    rows: int
    nonzeros: int
    sizes: tuple[int, ...] = ()
    iterations: tuple[int, ...] = ()


class _Problem(NamedTuple):
    n: int
    d: int
    tol: float
    nnz: int | None
    storage: str
    chunks: int


@functools.lru_cache(maxsize=256)
def choose(
    n: int, d: int, tol: float, nnz: int | None, storage: str, chunks: int, stage1: bool | None
) -> Choice | None:
    """The fastest candidate, or None for the direct method."""
    problem = _Problem(n, d, tol, nnz, storage, chunks)
    may_be_direct = stage1 is None and (n < _ALWAYS_TALL or n < 32 * d)
    direct = _direct_time(problem) if may_be_direct else math.inf
    if direct < _SKETCH_SETUP + 3 * _CALL[storage]:
        return None
    timed = [(_time(problem, c), c) for c in _candidates(problem, stage1)]
    time, best = min(timed, default=(math.inf, None))
    return best if time < direct else None


def stage2_passes(n: int, d: int, tol: float, choice: Choice) -> float:
    """The reads of X that Stage II typically needs; not rounded up."""
    rate = (d / choice.rows) ** 0.5
    error = _sketch_error(n, d, choice.rows)
    for size, iterations in zip(choice.sizes, choice.iterations, strict=True):
        error = math.hypot(_sketch_error(n, d, size), error * rate**iterations)

    regular = n * d >= _spectrum.LARGE_ELEMENTS and rate <= _spectrum.MAX_REGULAR_RATE
    bound = _spectrum.error_per_gradient(rate, choice.rows, regular)
    if regular:
        bound = min(bound, rate * _spectrum.closing_margin(d))
    target = max(tol, _ROUNDING_LEVEL * (n / d) ** 0.5)
    return 1 + max(math.log(error * bound / target) / -math.log(rate), -0.9)


def _sketch_error(n: int, d: int, rows: int) -> float:
    return (max(n - rows, 1) / (rows - d)) ** 0.5


def _candidates(problem: _Problem, stage1: bool | None) -> Iterator[Choice]:
    n, d = problem.n, problem.d
    # Where a second sketch would be dear, pay for one that no rare category can break.
    nonzeros = 1 if problem.storage == "memory" and problem.nnz is None else 4
    most = min(_SKETCH_BYTES[problem.storage] // (8 * d), n // 2)
    if 8 * n * d > 64 * MIB:
        most = min(most, int(n * _SKETCH_SHARE * d / (d + 2)))
    least = max(4 * d if n >= 12 * d else 2 * d, min(_MIN_ROWS, n // 8, most), 16)
    if least > n // 2:
        return
    most = max(most, min(8 * d, n // 2), least)
    for step in range(int(8 * math.log2(most / least)) + 1):
        rows = int(least * 2 ** (step / 8)) // nonzeros * nonzeros
        if not stage1:
            yield Choice(rows, nonzeros)
        if stage1 is not False and step % 2 == 0:
            sizes = [m for m in (2 * rows, 4 * rows, 8 * rows, 16 * rows) if m + rows <= most]
            for size in sizes or [2 * rows] * (bool(stage1) and step == 0):
                for iterations in (1, 2, 3):
                    yield Choice(rows, nonzeros, (size,), (iterations,))


def _pass_time(problem: _Problem) -> float:
    elements = problem.n * problem.d * _READ if problem.nnz is None else problem.nnz * _SPARSE_READ
    return (elements + problem.n * _ROW) * _SLOW_READ[problem.storage] + _CALL[problem.storage]


def _direct_time(problem: _Problem) -> float:
    n, d = problem.n, problem.d + 1
    per_element = _QR_ELEMENT + _QR_PANEL * min(d, 64) + 2 * d * _QR_FLOP
    return _pass_time(problem) + n * d * per_element - _CALL["memory"]


def _time(problem: _Problem, choice: Choice) -> float:
    n, d, rows = problem.n, problem.d, choice.rows
    largest = max((rows, *choice.sizes))
    gram_flop = _GRAM_FLOP / len(_spectrum.gram_precisions(rows, d))
    time = _SKETCH_SETUP + _pass_time(problem) + largest * (d + 1) * _SKETCH_WRITE
    time += rows * (d + 1) * (_GRAM_ELEMENT + d * gram_flop) + d**3 / 3 * _CHOLESKY_FLOP
    if problem.storage == "cluster":
        time += problem.chunks * largest * (d + 1) * _SKETCH_MOVE

    for size, iterations in zip(choice.sizes, choice.iterations, strict=True):
        time += rows * (d + 1) * _SKETCH_WRITE
        time += (iterations + 2) * (size * (d * _READ + _ROW) + _CALL["memory"])

    # The errors are random, the more so in few dimensions, so the last pass is a matter of odds.
    passes = stage2_passes(n, d, problem.tol, choice)
    spread = (passes / (2 * d)) ** 0.5 / (0.5 * math.log(rows / d)) + 0.03
    expected = sum(max(math.ceil(passes + z * spread), 1) for z in (-1.3, -0.5, 0, 0.5, 1.3, 2)) / 6
    return time + expected * (_pass_time(problem) + 2 * d * d * _READ)
