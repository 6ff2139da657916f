"""Stage II with a folded Hessian: PCG that may end in a blind step, or give up if it is slow."""

from dataclasses import dataclass

import numpy as np

from ...._types import Array
from ... import blind_step
from ...blind_step import Parts
from ...monitor import Monitor
from ...pcg import PCG
from ...spectrum import Spectrum
from ...stopping import StoppingRule, Verdict
from ...system import Residual
from ..records import Iteration, Setup
from ..restarted import RestartedPCG

_SLOWEST_RATE = 0.9  # keeps the forecast of reads finite


@dataclass(frozen=True, kw_only=True)
class FoldedSetup(Setup):
    spectrum: Spectrum
    parts: Parts | None  # unless the rows came in too few blocks
    read_budget: float  # in Stage II, beyond which the exact Hessian is faster
    residual: Residual | None = None  # at the start, if the first read has given it
    stepped_rows: int = 0  # of the last subsample, if the start is a step from there

    @property
    def is_exact(self) -> bool:
        return False

    def begin_stage2(self, beta: Array, rule: StoppingRule, monitor: Monitor) -> Iteration:
        return FoldedPCG(self, beta, rule, monitor)


class FoldedPCG(RestartedPCG):
    def __init__(
        self, setup: FoldedSetup, beta: Array, rule: StoppingRule, monitor: Monitor
    ) -> None:
        system = setup.problem.system
        run = PCG(system, setup.preconditioner, beta, setup.residual)
        super().__init__(run, setup.spectrum, rule, monitor)
        self._setup = setup
        self._reads = int(setup.residual is None)
        self._is_tested = setup.stepped_rows > 0  # a step with Ĥ has been followed by a read
        if setup.stepped_rows and not monitor.halted:
            error = self.verdict.error
            monitor.record(beta, error, stage=2, rows=system.rows.n, new_rows=setup.stepped_rows)

    def iterate(self) -> bool:
        if self.verdict.needs_residual:
            self._reads += 1
            return super().iterate()
        is_poor = super().iterate()
        is_slow = not self.verdict.converged and self._forecast_reads() > self._setup.read_budget
        return is_poor or is_slow

    def _step(self) -> None:
        if self._end_blindly():
            return
        super()._step()
        self._reads += 1
        self._is_tested = True
        self._end_blindly()

    def _end_blindly(self) -> bool:
        """Takes the blind step if that is sure to converge. Returns whether it has."""
        parts = self._setup.parts
        if parts is None or not self._may_end_blindly():
            return False
        run = self._run
        gradient = np.sqrt(run.gradient_squared)
        # The bound costs d² operations, and is never below this.
        if not self._accuracy.is_within_tol(gradient * self._spectrum.rate).all():
            return False
        error = gradient * blind_step.contraction(run, self._spectrum, parts)
        if not self._accuracy.is_within_tol(error).all():
            return False
        run.step_by(blind_step.length(self._spectrum))
        self.beta = run.beta
        self.rss = run.rss
        self.verdict = Verdict(self._accuracy.estimate(error), converged=True)
        return True

    def _may_end_blindly(self) -> bool:
        if self.verdict.converged or self.verdict.needs_residual or not self._rule.tol:
            return False
        is_gaussian_like = (
            self._spectrum.rate <= blind_step.MOST_RATE and self._spectrum.excess <= 1
        )
        return bool(self._is_tested and is_gaussian_like and self._accuracy.is_rss_reliable.all())

    def _forecast_reads(self) -> float:
        """Those so far, and those that ``tol`` is likely to need at the present rate."""
        run = self._run
        target = self._rule.tol * self._rule.unit(run.preconditioner.rank, run.rss)
        excess = np.sqrt(run.gradient_squared) / np.where(target > 0, target, np.inf)
        rate = np.clip(run.contraction, self._spectrum.rate, _SLOWEST_RATE)
        steps = np.log(np.maximum(excess, 1)) / -np.log(rate)
        return self._reads + max(float(steps.max()), 1)
