"""Stage II: iterates on the full data, and replaces a preconditioner that proves poor."""

from ..._types import Array
from ..monitor import Monitor
from ..stopping import StoppingRule, Verdict
from .records import Setup, Solution


class Stage2:
    def __init__(self, setup: Setup, beta: Array, tol: float, monitor: Monitor) -> None:
        self._rule = StoppingRule.of(setup.problem, tol)
        self._monitor = monitor
        self._begin(setup, beta)

    def _begin(self, setup: Setup, beta: Array) -> None:
        self._setup = setup
        self._iteration = setup.begin_stage2(beta, self._rule, self._monitor)

    @property
    def is_done(self) -> bool:
        verdict = self._iteration.verdict
        return verdict.converged or (self._monitor.halted and not verdict.needs_residual)

    def iterate(self) -> None:
        is_poor = self._iteration.iterate()
        if is_poor and self._setup.fall_back and not self._monitor.halted:
            better = self._setup.fall_back(self._iteration.beta)
            self._begin(better, better.start)

    def solution(self) -> Solution:
        last = self._iteration
        tol = self._rule.tol
        return conclude(self._setup, last.beta, last.rss, last.verdict, tol, self._monitor)


def conclude(
    setup: Setup, beta: Array, rss: Array, verdict: Verdict, tol: float, monitor: Monitor
) -> Solution:
    failure = None
    if monitor.halted and not (verdict.converged or monitor.stopped_by_callback):
        failure = (
            f"max_iter={monitor.max_iter} was reached with an estimated error of "
            f"{verdict.error:.3g}, above tol={tol:g}"
        )
    return Solution(
        setup, beta=beta, rss=rss, error=verdict.error, converged=verdict.converged, failure=failure
    )
