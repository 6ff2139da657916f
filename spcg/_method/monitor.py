"""Counts FLOPs, keeps the history, and calls the callback."""

import time
from collections.abc import Callable

import numpy as np

from .. import _flops
from .._result import Step
from .._types import Array
from .system import System


class Monitor:
    def __init__(
        self,
        present: Callable[[Array], tuple[Array, float | Array]],
        listeners: list[Callable[[Step], object]],
        max_iter: int,
        started: float,
    ) -> None:
        self._present, self._listeners = present, listeners
        self._started = started
        self.max_iter = max_iter
        self.history: list[Step] = []
        self.stopped_by_callback = False
        self.setup = self.residual = 0  # FLOPs

    @property
    def halted(self) -> bool:
        return self.stopped_by_callback or len(self.history) >= self.max_iter

    def count_residual(self, system: System, passes: int = 1) -> None:
        self.residual += passes * system.rows.k * _flops.residual(system.rows.n, system.unknowns)

    def record(self, stage: int, system: System, beta: Array, error: float) -> None:
        """Report an iteration on ``system``. The clock stands still meanwhile."""
        paused = time.perf_counter()
        coef, intercept = self._present(beta)
        coef.flags.writeable = False
        step = Step(
            stage=stage,
            iteration=len(self.history) + 1,
            rows=system.rows.n,
            flops=system.rows.k * _flops.iteration(system.rows.n, system.unknowns),
            elapsed=paused - self._started,
            coef=coef,
            intercept=intercept,
            error_estimate=error,
        )
        self.history.append(step)
        try:
            for listener in self._listeners:
                listener(step)
        except StopIteration:
            self.stopped_by_callback = True
        self._started += time.perf_counter() - paused

    def flops(self) -> _flops.Flops:
        stage1, stage2 = (
            sum(step.flops for step in self.history if step.stage == stage) for stage in (1, 2)
        )
        return _flops.Flops(self.setup, stage1, stage2, self.residual)


def under_current_errstate(callback: Callable[[Step], object]) -> Callable[[Step], object]:
    """The solver silences floating-point warnings; the user's callback keeps its own."""
    state = np.geterr()

    def call(step: Step) -> object:
        with np.errstate(**state):
            return callback(step)

    return call
