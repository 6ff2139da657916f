"""Stage II: iterates on the full data, and replaces a preconditioner that proves poor."""

from ..._types import Array
from .monitor import Monitor
from .records import Setup, Solution
from .refinement import Refinement
from .restarted import Conjugate
from .stopping import REPEATED_ROWS, Rule, Verdict, in_units


class Finish:
    _method: Conjugate | Refinement | None

    def __init__(self, setup: Setup, beta: Array, tol: float, monitor: Monitor) -> None:
        self._rule = Rule(tol, setup.problem.survey.rows, setup.problem.system.rows.d)
        self._monitor = monitor
        self._adopt(setup, beta)

    def _adopt(self, setup: Setup, beta: Array) -> None:
        self._setup, self._method = setup, None
        if setup.spectrum:
            self._method = Conjugate(setup, setup.spectrum, beta, self._rule, self._monitor)
        elif setup.rounding:
            self._method = Refinement(setup, setup.rounding, beta, self._rule, self._monitor)

    @property
    def is_done(self) -> bool:
        if self._method is None or self._method.verdict.converged:
            return True
        return self._monitor.halted and not self._method.verdict.stale

    def iterate(self) -> None:
        assert self._method is not None
        is_poor = self._method.iterate()
        if is_poor and self._setup.mend and not self._monitor.halted:
            mended = self._setup.mend(self._method.beta)
            self._adopt(mended, mended.start)

    def solution(self) -> Solution:
        method, setup, rule = self._method, self._setup, self._rule
        if method is not None:
            return conclude(setup, method.beta, method.rss, method.verdict, rule.tol, self._monitor)
        factored, rss = setup.preconditioner, setup.preconditioner.rss
        error = rule.rounding_errors(factored, setup.problem.system.penalty, setup.start, rss)[1]
        reported = in_units(REPEATED_ROWS * error, rule.unit(factored.rank, rss))
        return Solution(setup, setup.start, rss, reported, True)


def conclude(
    setup: Setup, beta: Array, rss: Array, verdict: Verdict, tol: float, monitor: Monitor
) -> Solution:
    failure = None
    if monitor.halted and not (verdict.converged or monitor.stopped_by_callback):
        failure = (
            f"max_iter={monitor.max_iter} was reached with an estimated error of "
            f"{verdict.error:.3g}, above tol={tol:g}"
        )
    return Solution(setup, beta, rss, verdict.error, verdict.converged, failure)
