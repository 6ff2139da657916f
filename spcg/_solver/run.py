"""One call: its threads and its seed, the steps that it takes, and the fit that it ends with."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .blas import quiet_numerics
from .progress import Progress
from .qr.compressed import Compressed
from .qr.estimate import Estimate
from .threads import Workers


@dataclass(frozen=True, eq=False)
class Step:
    """One iteration, as the callback and `Result.history` see it.

    Attributes
    ----------
    stage
        1 on a sketch or a subsample of the rows, 2 on the full data.
    iteration
        Counts from 1, through both stages.
    rows
        Of the system being iterated on.
    flops
        This iteration's cost in the paper's model.
    elapsed
        Seconds since the call began, less the time spent in callbacks.
    coef, intercept
        The iterate. On the diagonal of a sparse X with over 10,000 coefficients, ``history`` keeps
        only the last ``coef``, and has None for the others.
    error_estimate
        In the units of ``tol``. In Stage I it is a typical value rather than a bound.
    """

    stage: int
    iteration: int
    rows: int
    flops: int
    elapsed: float
    coef: Any
    intercept: float | Array
    error_estimate: float


Step.__module__ = "spcg._result"  # where pickles look for it


class Fit(NamedTuple):
    """What either route finds. Each array has a last axis for the targets."""

    coef: Array
    intercept: Array
    residual_norms: Array
    error: float  # in the units of tol
    rank: Any  # None if only the triangle will show it
    rows: Compressed  # all of them. After Algorithm 1 they lack the columns of X
    estimate: Estimate | None  # of the rows or of their sketch, if either has had a triangle
    converged: bool = True
    failure: str | None = None  # why it has not, unless the caller asked for that
    pcg: Any = None  # the last `PCG`, if Algorithm 1 has found it
    poor_sketch: str | None = None  # why that gave way to the exact triangle


class Run:
    is_single_target = False  # whether y is 1-D, and so each step's coefficients
    stage1_iterations = 0  # that the plan has
    stage2_iterations = 300  # enough for tol=0 at a rate of 0.88, which is a barely usable sketch
    keeps_iterates = True  # in the history. If not, only its last step has one

    def __init__(
        self,
        workers: Workers,
        seed: int = 0,
        max_iter: int | None = None,
        callback: Callable[[Step], object] | None = None,
        progress: bool = False,
    ) -> None:
        self._started = time.perf_counter()
        self.seed = seed
        self.workers = workers
        self.max_iter = max_iter
        self.callback = callback
        self.progress = Progress(progress)
        self.history: list[Step] = []
        self.warnings: list[Warning] = []
        self.setup_flops = 0
        self.residual_flops = 0  # of each product, until an iteration takes over the one it used
        self._is_stopped = False  # by the callback

    @contextmanager
    def under_way(self) -> Iterator[None]:
        self.users_errstate: Any = np.geterr()
        with quiet_numerics(), closing(self.progress):
            yield

    @property
    def _most_iterations(self) -> int:
        default = self.stage1_iterations + self.stage2_iterations
        return default if self.max_iter is None else self.max_iter

    @property
    def halted(self) -> bool:
        """Whether no more iterations are wanted."""
        return self._is_stopped or len(self.history) >= self._most_iterations

    def record(
        self, coef: Array, intercept: Array, error: float, *, stage: int, rows: int, flops: int
    ) -> None:
        """An iteration on so many ``rows``. The clock stands still meanwhile."""
        paused = time.perf_counter()
        coef = (coef[:, 0] if self.is_single_target else coef).copy()
        coef.flags.writeable = False
        step = Step(
            stage=stage,
            iteration=len(self.history) + 1,
            rows=rows,
            flops=flops,
            elapsed=paused - self._started,
            coef=coef,
            intercept=shaped(intercept, self.is_single_target),
            error_estimate=error,
        )
        if self.history and not self.keeps_iterates:
            self.history[-1] = replace(self.history[-1], coef=None)
        self.history.append(step)
        self.progress.show(stage, error)
        if self.callback:
            try:
                with np.errstate(**self.users_errstate):
                    self.callback(step)
            except StopIteration:
                self._is_stopped = True
        self._started += time.perf_counter() - paused

    def failure(self, error: float, tol: float) -> str | None:
        """For `Fit.failure`, once it has halted."""
        if self._is_stopped:
            return None
        return (
            f"max_iter={self._most_iterations} was reached with an estimated error of {error:.3g}, "
            f"above tol={tol:g}"
        )

    def doubt(self, message: str) -> None:
        """Of the input. The warning comes once, when the call has succeeded."""
        if message not in map(str, self.warnings):
            self.warnings.append(UserWarning(message))

    def warn(self, stacklevel: int) -> None:
        """``stacklevel`` is that of the caller."""
        for warning in self.warnings:
            warnings.warn(warning, stacklevel=stacklevel + 1)


def shaped(of_targets: Array, is_single_target: bool) -> Any:
    return float(of_targets[0]) if is_single_target else of_targets
