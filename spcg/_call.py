"""One call: its threads, its seed, its plan and steps, and what it has to warn of."""

import time
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from ._options import Caller, Options
from ._plan import Plan
from ._result import Step
from ._solver import blas
from ._solver.paper.monitor import Monitor
from ._solver.progress import Progress
from ._solver.threads import Workers
from ._types import Array

_STAGE2_ITERATIONS = 300  # enough for tol=0 at a rate of 0.88, which is a barely usable sketch


class Call:
    plan: Plan
    monitor: Monitor

    def __init__(self, options: Options, caller: Caller) -> None:
        self._started = time.perf_counter()
        self.options = options
        self.caller = caller
        self.seed = options.draw_seed()
        self.workers = Workers.of(options.workers)
        self.users_errstate: Any = np.geterr()
        self.progress = Progress(options.progress)
        self.history: list[Step] = []
        self.warnings: list[Warning] = []

    @contextmanager
    def under_way(self) -> Iterator[None]:
        with np.errstate(all="ignore"), blas.limited(1), closing(self.progress):
            yield

    def warn(self, stacklevel: int) -> None:
        """``stacklevel`` is that of the caller."""
        for warning in self.warnings:
            warnings.warn(warning, stacklevel=stacklevel + 1)

    def doubt(self, message: str) -> None:
        """Of the input. The warning comes once, when the call has succeeded."""
        if message not in map(str, self.warnings):
            self.warnings.append(UserWarning(message))

    def fail_to_converge(self, why: str | None) -> None:
        if why:
            self.warnings.append(self.caller.convergence_warning(f"not converged: {why}"))

    def follow(self, plan: Plan, is_single_target: bool) -> None:
        def publish(coef: Array, intercept: Array, **fields: Any) -> None:
            coef = (coef[:, 0] if is_single_target else coef).copy()
            coef.flags.writeable = False
            step = Step(coef=coef, intercept=shaped(intercept, is_single_target), **fields)
            self.history.append(step)
            self.progress.show(step.stage, step.error_estimate)
            if self.options.callback:
                with np.errstate(**self.users_errstate):
                    self.options.callback(step)

        max_iter = self.options.max_iter
        if max_iter is None:
            max_iter = sum(plan.iterations) + _STAGE2_ITERATIONS
        self.plan = plan
        self.monitor = Monitor(publish, max_iter, self._started)


def shaped(of_targets: Array, is_single_target: bool) -> Any:
    return float(of_targets[0]) if is_single_target else of_targets
