"""Stage II with the Hessian of a sketch: PCG, restarted before its recurrences drift."""

from dataclasses import dataclass

from ..._types import Array
from ..monitor import Monitor
from ..pcg import PCG
from ..spectrum import Spectrum
from ..stopping import Accuracy, StoppingRule
from .records import Iteration, Setup


@dataclass(frozen=True, kw_only=True)
class SketchedSetup(Setup):
    sketch: Array  # S √W A, whose Hessian is the preconditioner
    spectrum: Spectrum

    @property
    def is_exact(self) -> bool:
        return False

    def begin_stage2(self, beta: Array, rule: StoppingRule, monitor: Monitor) -> Iteration:
        run = PCG(self.problem.system, self.preconditioner, beta)
        return RestartedPCG(run, self.spectrum, rule, monitor)


class RestartedPCG(Iteration):
    def __init__(self, run: PCG, spectrum: Spectrum, rule: StoppingRule, monitor: Monitor) -> None:
        self._run = run
        self._spectrum = spectrum
        self._rule = rule
        self._monitor = monitor
        self._judge()

    def iterate(self) -> bool:
        run = self._run
        if self.verdict.needs_residual:
            # Recurrences alone stall when X is ill-conditioned; a fresh residual cures that.
            self._run = PCG(run.system, run.preconditioner, run.beta)
            self._judge()
            return False
        self._step()
        self._monitor.record(self.beta, self.verdict.error, stage=2, rows=run.system.rows.n)
        return self._spectrum.is_poor

    def _step(self) -> None:
        self._run.step()
        self._spectrum.observe(self._run)
        self._judge()

    def _judge(self) -> None:
        run = self._run
        self.beta = run.beta
        self.rss = run.rss
        penalty = run.system.penalty
        rounding = self._rule.rounding_levels(run.preconditioner, penalty, self.beta, self.rss)
        self._accuracy = Accuracy(self._rule, run, self._spectrum, rounding)
        self.verdict = self._accuracy.verdict()
