"""From a solution to the `Result`, and what to warn of."""

from typing import Any, NamedTuple

import numpy as np

from .._flops import Flops
from .._inputs.load import Data
from .._paper.iteration.records import Solution
from .._paper.panel.fit import Panel, PanelSolution
from .._paper.system import to_model
from .._plan import Plan
from .._qr.preconditioner import from_factored
from .._result import Result, Step
from .._rows import Layout, Moments
from .._stats import inference as plain_inference
from .._stats import panel as panel_inference
from .._stats.inference import Inference
from .._types import Array
from .options import Caller, Options


class Estimates(NamedTuple):
    solution: Solution
    coef: Array  # (d, targets)
    intercept: Array
    rank: int
    moments: Moments
    inference: Inference

    @classmethod
    def of(cls, solution: Solution, cov: str) -> "Estimates":
        problem = solution.setup.problem
        coef, intercept = to_model(problem.system.centring, solution.beta)
        return cls(
            solution=solution,
            coef=_finite(coef),
            intercept=intercept,
            rank=solution.setup.preconditioner.rank,
            moments=problem.moments,
            inference=plain_inference.infer(solution, cov),
        )

    @classmethod
    def of_panel(
        cls, panel: Panel, solution: PanelSolution, cov: str, layout: Layout
    ) -> "Estimates":
        within = solution.within
        small, _ = to_model(within.setup.problem.system.centring, within.beta)
        coef, intercept = panel.coefficients(small)
        return cls(
            solution=within,
            coef=_finite(coef),
            intercept=intercept,
            rank=solution.rank,
            moments=panel.means.moments,
            inference=panel_inference.infer(panel, solution, cov, layout),
        )


class Outcome(NamedTuple):
    data: Data
    estimates: Estimates
    plan: Plan
    seed: int
    history: list[Step]


def _finite(coef: Array) -> Array:
    if not np.isfinite(coef).all():
        raise OverflowError("the coefficients overflow float64; rescale X or y")
    return coef


def shaped(matrix: Array, vector: Array, single_target: bool) -> tuple[Array, Any]:
    return (matrix[:, 0], float(vector[0])) if single_target else (matrix, vector)


def result_of(outcome: Outcome) -> Result:
    data = outcome.data
    estimates = outcome.estimates
    rows = data.rows
    solution = estimates.solution
    moments = estimates.moments
    system = solution.setup.problem.system
    coef, intercept = shaped(estimates.coef, estimates.intercept, data.single_target)
    rss = solution.rss / system.centring.y_scale / system.centring.y_scale
    flops = Flops(
        setup=system.flops.setup,
        stage1=sum(step.flops for step in outcome.history if step.stage == 1),
        stage2=sum(step.flops for step in outcome.history if step.stage == 2),
        residual=system.flops.residual,
    )
    return Result(
        coef=coef,
        intercept=intercept,
        converged=solution.converged,
        error_estimate=solution.error,
        rank=estimates.rank,
        rss=float(rss[0]) if data.single_target else rss,
        tss=float(moments.squares[0]) if data.single_target else moments.squares.copy(),
        n_obs=moments.rows,
        n_omitted=moments.omitted,
        n_iter=len(outcome.history),
        passes=-(-rows.counter.rows // rows.n),
        n_sketches=solution.setup.hessians,
        flops=flops,
        plan=outcome.plan,
        seed=outcome.seed,
        history=tuple(outcome.history),
        feature_names=None if rows.layout else rows.names,
        target_names=data.target_names,
        cov_type=estimates.inference.kind,
        n_clusters=estimates.inference.clusters,
        _factors=estimates.inference.factors,
        _layout=rows.layout and tuple(map(tuple, rows.layout)),
        _eliminated=rows.eliminated,
        _omits=rows.omit,
        _stderr_error=estimates.inference.error,
        _spare_columns=data.spare_columns,
        _left_out=data.left_out,
    )


def rank_shortfall(outcome: Outcome, options: Options, caller: Caller) -> str | None:
    """What to warn of."""
    rank = outcome.estimates.rank
    unknowns = len(outcome.estimates.coef) + options.fit_intercept
    if rank == unknowns or options.ridge:
        return None
    design = "X with the intercept" if options.fit_intercept else "X"
    message = f"{design} has rank {rank} but {unknowns} columns; this is the minimum-norm solution"

    setup = outcome.estimates.solution.setup
    if np.any(setup.problem.system.rows.is_float32):
        cutoff = setup.problem.cutoff_for(options.rcond, is_float32=False)
        lost = from_factored(setup.preconditioner.source, cutoff).rank - setup.preconditioner.rank
        if lost > 0:
            return (
                f"{message}. Some columns differ by no more than the rounding of float32; as "
                f"float64, the same numbers have rank {rank + lost}"
            )
    return None if caller.as_arrays else message
