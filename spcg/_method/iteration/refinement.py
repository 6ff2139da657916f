"""Stage II with the triangle of the data itself: its solution, and Newton steps if need be."""

import numpy as np

from ..._linalg.triangle import row_norms
from ..._types import EPS, Array
from .monitor import Monitor
from .pcg import PCG
from .records import Rounding, Setup
from .stopping import REPEATED_ROWS, RSS_ACCURACY, Rule, Verdict, in_units

# An exact Hessian has been paid for, so the answer should not be merely statistical.
_LOOSEST_TOL = 1e-4

# Equal terms round alike, so a Gram matrix can err by far more than is typical.
_MARGIN = 16


class Refinement:
    def __init__(
        self, setup: Setup, rounding: Rounding, beta: Array, rule: Rule, monitor: Monitor
    ) -> None:
        self._setup, self._rounding, self._monitor = setup, rounding, monitor
        self._rule = rule if rounding.single else rule._replace(tol=min(rule.tol, _LOOSEST_TOL))
        self._last_change: Array | None = None  # of the fitted values
        self.beta = beta
        self.verdict = Verdict(np.inf, False)
        self.rss = np.full(len(beta), np.inf)
        if monitor.halted:
            self._judge_start()

    def _judge_start(self) -> None:
        factored = self._setup.preconditioner
        source, solution = factored.source, factored.solution
        distance = row_norms((solution - self.beta) @ source.triangle.T)
        unit = self._rule.unit(factored.rank, source.rss(solution))
        self.rss = source.rss(self.beta)
        self.verdict = Verdict(in_units(1.01 * distance, unit), False)

    def iterate(self) -> bool:
        """Returns whether refinement has ceased to help."""
        setup, before = self._setup, self._last_change
        factored, system = setup.preconditioner, setup.problem.system
        if self._monitor.halted:  # only the RSS is still wanted
            self.rss = system.residual(self.beta)[1]
            self.verdict = self.verdict._replace(stale=False)
            return False
        if before is None:
            self.beta, self.rss = factored.solution, factored.rss
            move = self.beta - self._rounding.origin
            change = row_norms(move @ factored.source.triangle.T)
            self.verdict = self._judge(move, change, self._rounding.condition)
        else:
            run = PCG(system, factored, self.beta)
            run.step_blindly(1.0)
            self.beta, self.rss = run.beta, run.rss
            change = np.sqrt(run.start_gradient_squared)
            self.verdict = self._judge(run.move, change, factored.condition)
        read = setup.unreported if before is None else 0
        self._monitor.record(2, system.rows.n, self.beta, self.verdict.error, read)
        self._last_change = change
        is_stalled = before is not None and bool((change >= before / 2).all())
        return is_stalled and not self.verdict.converged

    def _judge(self, move: Array, change: Array, gradient_condition: float) -> Verdict:
        """Rounding acts on the step alone, which has changed the fitted values by ``change``."""
        rule, rounding, rss = self._rule, self._rounding, self.rss
        factored, penalty = self._setup.preconditioner, self._setup.problem.system.penalty
        floor, expected = rule.rounding_errors(factored, penalty, self.beta, rss)
        residual = np.sqrt(rss + (penalty * self.beta**2).sum(axis=1))

        error = rounding.error_of(move)
        drift = EPS * row_norms(factored.scales * move)
        if self._last_change is None:
            drift *= max(rounding.growth / 4, 1.0)  # its worst column's, which is seldom met
        drift += EPS * gradient_condition * np.maximum(change - residual, 0.0)
        rss_error = 8 * EPS * change**2 + (drift + error) * change
        # The RSS need be no better than the standard errors that it goes into.
        accuracy = max(RSS_ACCURACY, min(rounding.distortion, 1e-4 * rule.tol))
        is_reliable = rss_error <= accuracy * rss + 4 * floor * (np.sqrt(rss) + floor)

        unit, bound = rule.unit(factored.rank, rss), _MARGIN * error + drift
        # Within this, the error is that of a change in A by rounding.
        stable = floor + EPS * rounding.condition * residual * rule.averaging
        is_within = (bound <= rule.tol * unit) | ((error <= stable) & (drift <= 2 * floor))
        reported = in_units(np.maximum(bound, REPEATED_ROWS * expected), unit)
        return Verdict(reported, bool((is_within & is_reliable).all()), not is_reliable.all())
