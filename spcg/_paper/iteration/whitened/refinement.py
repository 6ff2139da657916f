"""Stage II with the triangle of the data itself: its solution, and Newton steps if need be."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._qr.lapack import row_norms
from ...._qr.whitening import Whitening
from ...._types import EPS, Array
from ...monitor import Monitor
from ...pcg import PCG
from ...stopping import REPEATED_ROWS, RSS_ACCURACY, StoppingRule, Verdict, in_units
from ..records import Iteration, Setup

# An exact Hessian has been paid for, so the answer should not be merely statistical.
LOOSEST_TOL = 1e-4

# Equal terms round alike, so a Gram matrix can err by far more than is typical.
_MARGIN = 16


class GramRounding(NamedTuple):
    """Of a triangle that came from the Gram matrix of ``Z = A · diag(scales) · U⁻¹``."""

    origin: Array  # where that read took its residuals
    whitening: Whitening
    scales: Array
    lengths: Array  # of the columns of Z
    epsilon: float  # the error of that matrix, with unit columns
    condition: float  # of Z
    growth: float  # of rounding errors in the whitening
    single: bool

    @property
    def distortion(self) -> float:
        return self.epsilon * self.condition**2

    def error_of(self, move: Array) -> Array:
        """What it adds to ``‖A(β - β̂)‖`` in a Newton step."""
        whitened = self.whitening.coefficients(move / self.scales) * self.lengths
        return self.epsilon * self.condition * row_norms(whitened)


@dataclass(frozen=True, kw_only=True)
class GramSetup(Setup):
    rounding: GramRounding
    new_rows: int = 0  # of the last subsample, which the first step is counted on

    @property
    def is_exact(self) -> bool:
        return not self.rounding.single

    def begin_stage2(self, beta: Array, rule: StoppingRule, monitor: Monitor) -> Iteration:
        return Refinement(self, beta, rule, monitor)


class Refinement(Iteration):
    def __init__(self, setup: GramSetup, beta: Array, rule: StoppingRule, monitor: Monitor) -> None:
        self._setup = setup
        self._system = setup.problem.system
        self._monitor = monitor
        self._rule = rule._replace(tol=min(rule.tol, LOOSEST_TOL)) if setup.is_exact else rule
        self._last_change: Array | None = None  # of the fitted values
        self.beta = beta
        self.rss = np.full(len(beta), np.inf)
        self.verdict = Verdict(np.inf, converged=False)
        if monitor.halted:
            self._judge_start()

    def _judge_start(self) -> None:
        preconditioner = self._setup.preconditioner
        source = preconditioner.source
        solution = preconditioner.solution
        distance = row_norms((solution - self.beta) @ source.triangle.T)
        unit = self._rule.unit(preconditioner.rank, source.rss(solution))
        self.rss = source.rss(self.beta)
        self.verdict = Verdict(in_units(1.01 * distance, unit), converged=False)

    def iterate(self) -> bool:
        if self._monitor.halted:  # only the RSS is still wanted
            self.rss = self._system.residual(self.beta).rss
            self.verdict = self.verdict._replace(needs_residual=False)
            return False
        if self._last_change is None:
            self._last_change = self._take_solution()
            return False
        change = self._newton_step()
        is_stalled = bool((change >= self._last_change / 2).all())
        self._last_change = change
        return is_stalled and not self.verdict.converged

    def _take_solution(self) -> Array:
        """Of the triangle, which is a Newton step from where the read took its residuals."""
        preconditioner = self._setup.preconditioner
        rounding = self._setup.rounding
        self.beta = preconditioner.solution
        self.rss = preconditioner.rss
        move = self.beta - rounding.origin
        change = row_norms(move @ preconditioner.source.triangle.T)
        growth = max(rounding.growth / 4, 1.0)  # its worst column's is seldom met
        self._judge(move, change, condition=rounding.condition, growth=growth)
        self._record(self._setup.new_rows)
        return change

    def _newton_step(self) -> Array:
        preconditioner = self._setup.preconditioner
        run = PCG(self._system, preconditioner, self.beta)
        run.step_by(1.0)
        self.beta = run.beta
        self.rss = run.rss
        change = np.sqrt(run.start_gradient_squared)
        self._judge(run.move, change, condition=preconditioner.condition, growth=1.0)
        self._record(self._system.rows.n)
        return change

    def _record(self, new_rows: int) -> None:
        rows = self._system.rows.n
        self._monitor.record(self.beta, self.verdict.error, stage=2, rows=rows, new_rows=new_rows)

    def _judge(self, move: Array, change: Array, condition: float, growth: float) -> None:
        """Rounding acts on the step alone, which has changed the fitted values by ``change``.

        ``condition`` and ``growth`` are of the columns that the gradient was summed in.
        """
        rule = self._rule
        rounding = self._setup.rounding
        preconditioner = self._setup.preconditioner
        penalty = self._system.penalty
        levels = rule.rounding_levels(preconditioner, penalty, self.beta, self.rss)
        residual_norm = np.sqrt(self.rss + (penalty * self.beta**2).sum(axis=1))

        of_hessian = rounding.error_of(move)
        of_gradient = EPS * row_norms(preconditioner.scales * move) * growth
        of_gradient += EPS * condition * np.maximum(change - residual_norm, 0.0)

        rss_error = 8 * EPS * change**2 + (of_gradient + of_hessian) * change
        # The RSS need be no better than the standard errors that it goes into.
        rss_accuracy = max(RSS_ACCURACY, min(rounding.distortion, 1e-4 * rule.tol))
        is_rss_reliable = levels.admit_rss(self.rss, rss_error, rss_accuracy)

        unit = rule.unit(preconditioner.rank, self.rss)
        bound = _MARGIN * of_hessian + of_gradient
        # Within this, the error is that of a change in A by rounding.
        stable = levels.floor + EPS * rounding.condition * residual_norm * rule.averaging
        is_stable = (of_hessian <= stable) & (of_gradient <= 2 * levels.floor)
        is_within = (bound <= rule.tol * unit) | is_stable
        self.verdict = Verdict(
            error=in_units(np.maximum(bound, REPEATED_ROWS * levels.expected), unit),
            converged=bool((is_within & is_rss_reliable).all()),
            needs_residual=not is_rss_reliable.all(),
        )
