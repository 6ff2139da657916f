"""From the solution within the levels to the coefficients of all the columns."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._qr.lapack import row_dots, row_norms
from ..._qr.preconditioner import Preconditioner, whitener
from ..._rows import Rows
from ..._types import EPS, Array
from ..iteration.records import Solution
from ..iteration.whitened.refinement import LOOSEST_TOL
from ..monitor import Monitor
from ..setup.whitened import triangles
from ..stopping import REPEATED_ROWS, StoppingRule, in_units
from ..system import Model, Problem
from .means import LevelMeans
from .penalty import Influence, NullSpace, Penalty

_MOST_RIDGE_STEPS = 5  # each gains six digits
_CONTRACTION = 1e-6  # a bound on the error that a Newton step leaves, over its length


class PanelSolution(NamedTuple):
    within: Solution  # with the coefficients, the RSS and the error of the whole fit
    factored: Preconditioner  # of the exact Hessian within the levels
    null_space: NullSpace
    influence: Influence
    rank: int


class Panel:
    """A table with an eliminated factor. A plan is run on its ``rows`` and ``model``."""

    def __init__(self, rows: Rows, model: Model) -> None:
        means = LevelMeans(rows, model.intercept)
        self.means = means
        self.ridge = model.ridge
        self.shrinkage = means.weights / (means.weights + model.ridge)
        self.shrinkage[: means.has_reference] = 0.0
        self._levels = len(means.weights) - means.has_reference  # that have a coefficient

        self.rows = means.within()
        x0 = model.x0
        if x0 is not None:
            zeros = np.zeros((len(x0), 1))
            x0 = np.hstack([x0[:, : means.ones], zeros, x0[:, means.ones + self._levels :]])
        self.model = model._replace(intercept=False, ridge=0.0, x0=x0, between=means.between)

    def coefficients(self, small: Array) -> tuple[Array, Array]:
        """Shapes (d, targets) and (targets,), from those of the small problem."""
        means = self.means
        residual = _residual_of(small.T, np.ones(small.shape[1]))
        effects = np.vstack(means.map(functools.partial(means.contrasts, residual)))
        if self.ridge:
            effects *= self.shrinkage[:, None]
        intercept = np.zeros(small.shape[1])
        if means.intercept:
            of_means = means.base[len(small) :] + means.intercept_loading @ small
            intercept = means.centring.y_shift + of_means
        return means.spliced(small, effects), intercept

    def complete(self, within: Solution, tol: float, monitor: Monitor) -> PanelSolution:
        problem = within.setup.problem
        solved = within.setup.preconditioner
        factored = triangles.exact_hessian(within.setup)
        null_space = NullSpace(self.means, solved, problem.cutoff)
        rank = solved.rank + self._levels
        features = self.rows.d - 1 + self._levels
        rule = StoppingRule(min(tol, LOOSEST_TOL), self.means.moments.rows, features)
        rule_within = rule._replace(features=self.rows.d)
        error = np.nan_to_num(within.error * rule_within.unit(solved.rank, within.rss))

        to_coefficients = whitener(factored.triangle, factored.basis)
        if self.ridge:
            basis = np.eye(self.rows.d) if factored.basis is None else factored.basis
            penalty = Penalty(self.means, self.shrinkage, basis, null_space)
            influence = Influence.of_ridge(factored.triangle, penalty, self.ridge)
            steps = _RidgeSteps(
                panel=self, problem=problem, factored=factored, penalty=penalty, influence=influence
            )
            within, error = steps.run(within, rule, rank, monitor)
        elif null_space.size:
            penalty = Penalty(self.means, self.shrinkage, np.empty((self.rows.d, 0)), null_space)
            influence = Influence.of_minimum_norm(to_coefficients, penalty)
            within = within._replace(beta=_shortest(within, penalty, influence))
        else:
            influence = Influence.unpenalised(to_coefficients, len(self.shrinkage))

        error = np.maximum(error, REPEATED_ROWS * self.rounding(problem, within.beta))
        within = within._replace(error=in_units(error, rule.unit(rank, within.rss)))
        return PanelSolution(
            within=within, factored=factored, null_space=null_space, influence=influence, rank=rank
        )

    def rounding(self, problem: Problem, beta: Array) -> Array:
        """What rounding the means does to the fitted values."""
        moments = self.means.moments
        y_scale = problem.system.centring.y_scale
        shift = self.means.centring.y_shift
        reach = moments.reach_from(shift) * y_scale
        of_y = np.fmin(np.sqrt(moments.squares) * y_scale, reach * moments.weight**0.5)
        of_mean = np.abs(moments.mean - shift) * y_scale * moments.weight**0.5
        return EPS * (of_y + of_mean + row_norms(self.means.between.norms * beta))

    def mean_residuals(self, problem: Problem, beta: Array) -> Array:
        """Of each level and scaled target, which only a ridge leaves."""
        unexplained = self.ridge / (self.means.weights + self.ridge)
        unexplained[: self.means.has_reference] = 0.0
        effects = self.means.contrasts(_residual_of(beta, problem.system.centring.y_scale))
        return effects * unexplained[:, None]

    def with_whole_residuals(self, problem: Problem, beta: Array) -> Problem:
        """The problem within the levels, with the residuals of the whole fit at ``beta``."""
        if not self.ridge:
            return problem
        residuals = self.mean_residuals(problem, beta) / problem.system.centring.y_scale
        return problem._replace(system=replace(problem.system, rows=self.means.within(residuals)))


def _residual_of(beta: Array, y_scale: Array) -> Array:
    """The combination of ``[x y]`` that is each target's residual."""
    return np.vstack([-beta.T, np.diag(y_scale)])


def _shortest(within: Solution, penalty: Penalty, influence: Influence) -> Array:
    y_scale = within.setup.problem.system.centring.y_scale
    beta = within.beta
    for _ in range(2):  # the first move may cancel most of the digits
        projection = penalty.factored(_residual_of(beta, y_scale)).projection
        beta = beta + projection @ influence.between.T
    return beta


class _RidgeSteps(NamedTuple):
    """Newton steps from the solution without a ridge."""

    panel: Panel
    problem: Problem
    factored: Preconditioner
    penalty: Penalty
    influence: Influence

    def run(
        self, within: Solution, rule: StoppingRule, rank: int, monitor: Monitor
    ) -> tuple[Solution, Array]:
        """Also returns a bound on the error of the fitted values."""
        panel = self.panel
        system = self.problem.system
        beta = within.beta + self._move(within.beta, np.zeros_like(within.beta))
        for _ in range(_MOST_RIDGE_STEPS):
            gradient, rss_within = system.residual(beta)
            move = self._move(beta, gradient)
            beta = beta + move

            fitted = move @ self.factored.source.triangle.T
            rss_within += row_dots(fitted, fitted) - 2 * row_dots(move, gradient)
            of_levels = panel.means.weights @ panel.mean_residuals(self.problem, beta) ** 2
            rss = np.maximum(rss_within, 0.0) + of_levels

            unit = rule.unit(rank, rss)
            error = _CONTRACTION * (row_norms(fitted) + row_norms(panel.means.between.norms * move))
            if not monitor.halted:
                monitor.record(beta, in_units(error, unit), stage=2, rows=system.rows.n)
            allowed = np.maximum(rule.tol * unit, panel.rounding(self.problem, beta))
            if (error <= allowed).all():
                break
        return within._replace(beta=beta, rss=rss), error

    def _move(self, beta: Array, gradient: Array) -> Array:
        residual = _residual_of(beta, self.problem.system.centring.y_scale)
        of_data = self.factored.whiten(gradient) @ self.influence.within.T
        return of_data + self.penalty.factored(residual).projection @ self.influence.between.T
