"""Stage II: the iterations on the full data, with their restarts, mending and blind step."""

from dataclasses import replace

import numpy as np

from ..._types import Array
from .monitor import Monitor
from .pcg import PCG
from .records import Setup, Solution
from .stopping import Rule, Verdict, in_units

# Beyond this, rounding in the gradient can cost digits that QR would keep.
_ILL_CONDITIONED = 1e7


class Finish:
    def __init__(self, setup: Setup, beta: Array, tol: float, monitor: Monitor) -> None:
        self.rule = Rule(tol, setup.problem.survey.rows, setup.problem.system.rows.d)
        self._monitor = monitor
        self._adopt(setup, beta)

    def _adopt(self, setup: Setup, beta: Array) -> None:
        self._setup, self._system = setup, setup.problem.system
        if setup.spectrum is None:
            return
        self._spectrum, self._last_gradient = setup.spectrum, np.full(len(beta), np.inf)
        if not self.rule.tol and setup.preconditioner.condition > _ILL_CONDITIONED:
            self._system = replace(self._system, precise=True)
        self._restart(beta, setup.at_start if beta is setup.start else None)
        if setup.unreported and not self._monitor.halted:
            self._monitor.record(2, self._system.rows.n, beta, self.verdict.error, setup.unreported)

    def _restart(self, beta: Array, residual: tuple[Array, Array] | None = None) -> None:
        """Recurrences alone stall when X is ill-conditioned; a fresh residual cures that."""
        self.run = PCG(self._system, self._setup.preconditioner, beta, residual)
        if self._spectrum.is_exact and not (self._monitor.halted or self._setup.unreported):
            self.verdict = Verdict(np.inf, False)  # the exact answer is only a step away
        else:
            self.verdict = self.rule.judge(self.run, self._spectrum)

    @property
    def is_done(self) -> bool:
        if self._setup.spectrum is None or self.verdict.converged:
            return True
        return self._monitor.halted and not self.verdict.stale

    def iterate(self) -> None:
        if self.verdict.stale:
            self._restart(self.run.beta)
            return
        is_poor = self._newton_step() if self._spectrum.is_exact else self._conjugate_step()
        self._monitor.record(2, self._system.rows.n, self.run.beta, self.verdict.error)
        if is_poor and self._setup.mend and not self._monitor.halted:
            mended = self._setup.mend()
            self._adopt(mended, mended.start)

    def _newton_step(self) -> bool:
        """One step of iterative refinement. Returns whether that has ceased to help."""
        self.run.step_blindly(1.0)
        verdict = self.rule.judge_newton_step(self.run, self._spectrum.rounding)
        self.verdict = verdict._replace(stale=not verdict.converged)
        before, self._last_gradient = self._last_gradient, self.run.start_gradient_squared
        return not verdict.converged and bool((self._last_gradient >= before / 4).all())

    def _conjugate_step(self) -> bool:
        """One of PCG, or a blind one if that is sure to finish. Returns whether Ĥ proves poor."""
        if self.verdict.error_after_closing is None:
            self.run.step()
            self._spectrum.observe(self.run)
            self.verdict = self.rule.judge(self.run, self._spectrum)
        if self.verdict.error_after_closing is not None:
            self.run.step_blindly(self._spectrum.step_length)
            self.verdict = Verdict(self.verdict.error_after_closing, converged=True)
        return self._spectrum.is_poor

    def solution(self) -> Solution:
        if self._setup.spectrum is None:
            return self._by_qr()
        return conclude(self._setup, self.run, self.verdict, self.rule.tol, self._monitor)

    def _by_qr(self) -> Solution:
        factored, system, beta = self._setup.preconditioner, self._system, self._setup.start
        # Taking the penalty off the objective could cancel all its digits.
        rss = system.residual(beta)[1] if system.penalty[-1] else factored.objective
        error = self.rule.rounding_errors(factored, system.penalty, beta, rss)[1]
        return Solution(
            self._setup, beta, rss, in_units(error, self.rule.unit(factored.rank, rss)), True
        )


def conclude(setup: Setup, run: PCG, verdict: Verdict, tol: float, monitor: Monitor) -> Solution:
    failure = None
    if monitor.halted and not (verdict.converged or monitor.stopped_by_callback):
        failure = (
            f"max_iter={monitor.max_iter} was reached with an estimated error of "
            f"{verdict.error:.3g}, above tol={tol:g}"
        )
    return Solution(setup, run.beta, run.rss, verdict.error, verdict.converged, failure)
