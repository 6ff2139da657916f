"""Stage II with a sketched or folded Hessian: PCG, with its restarts and its blind step."""

import numpy as np

from ..._types import Array
from .monitor import Monitor
from .pcg import PCG
from .records import Setup
from .spectrum import Spectrum
from .stopping import Rule, Verdict


class Conjugate:
    def __init__(
        self, setup: Setup, spectrum: Spectrum, beta: Array, rule: Rule, monitor: Monitor
    ) -> None:
        self._setup, self._spectrum = setup, spectrum
        self._rule, self._monitor = rule, monitor
        self._system, self._reads = setup.problem.system, 0
        self._restart(beta, setup.at_start if beta is setup.start else None)
        if setup.unreported and not monitor.halted:
            monitor.record(2, self._system.rows.n, beta, self.verdict.error, setup.unreported)

    @property
    def beta(self) -> Array:
        return self._run.beta

    @property
    def rss(self) -> Array:
        return self._run.rss

    def _restart(self, beta: Array, residual: tuple[Array, Array] | None = None) -> None:
        """Recurrences alone stall when X is ill-conditioned; a fresh residual cures that."""
        self._run = PCG(self._system, self._setup.preconditioner, beta, residual)
        self._reads += residual is None
        self.verdict = self._rule.judge(self._run, self._spectrum)

    def iterate(self) -> bool:
        """One step, or a blind one if that is sure to finish. Returns whether Ĥ proves poor."""
        run, spectrum = self._run, self._spectrum
        if self.verdict.stale:
            self._restart(run.beta)
            return False
        if self.verdict.error_after_closing is None:
            run.step()
            self._reads += 1
            spectrum.observe(run)
            self.verdict = self._rule.judge(run, spectrum)
        if self.verdict.error_after_closing is not None:
            run.step_blindly(spectrum.step_length)
            self.verdict = Verdict(self.verdict.error_after_closing, converged=True)
        self._monitor.record(2, self._system.rows.n, run.beta, self.verdict.error)
        is_slow = not self.verdict.converged and self._reads_in_all() > self._setup.patience
        return spectrum.is_poor or is_slow

    def _reads_in_all(self) -> float:
        """Those so far, and those that ``tol`` is likely to need at the present rate."""
        run, rule = self._run, self._rule
        target = rule.tol * rule.unit(run.preconditioner.rank, run.rss)
        excess = np.sqrt(run.gradient_squared) / np.where(target > 0, target, np.inf)
        rate = np.clip(run.contraction, self._spectrum.rate, 0.9)
        return self._reads + max(float((np.log(np.maximum(excess, 1)) / -np.log(rate)).max()), 1)
