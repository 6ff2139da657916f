"""The methods that the paper compares SPCG with.

Each takes the arguments of `spcg.solve` and returns a `spcg.Result`. They use its kernels,
preconditioner and stopping rule, so only the method differs. With the same ``plan`` and
``rng``, `ids` gets the very preconditioner and start that `spcg.solve` gets. So does `pcg` with
the SRHT; with a sparse sketch it draws the preconditioner's rows directly, and skips the others.
They need a sketch, and put a stored one in the place of an exact plan. All but `pcg` do so for a
``"fold"`` plan too. Where a sketch cannot serve, they raise `numpy.linalg.LinAlgError`.
"""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ParamSpec

import numpy as np

from ._fit import fit_data
from ._options import checked
from ._plan import Plan, stored_plan
from ._result import Result
from ._solve import solve
from ._solver import Options, Rows, competitors, planner, spcg

__all__ = ["direct", "ids", "pcg", "sketch_and_solve"]

_Arguments = ParamSpec("_Arguments")


def _called_like(
    model: Callable[_Arguments, Result],
) -> Callable[[Callable[..., Result]], Callable[_Arguments, Result]]:
    """Shows the model's arguments to `help` and to type checkers."""

    def decorate(function: Any) -> Any:
        function.__signature__ = inspect.signature(model)
        return function

    return decorate


@_called_like(solve)
def pcg(X: Any, y: Any, **options: Any) -> Result:
    """PCG on the full data: Stage II alone.

    Examples
    --------
    >>> X, y, _ = spcg.datasets.make_problem(4096, 8, rng=0)
    >>> fit = spcg.baselines.pcg(X, y, plan=spcg.Plan.paper(4096, 8), rng=0)
    >>> fit.converged, fit.flops.stage1
    (True, 0)
    """
    return fit_data(*checked(X, y, **options), spcg, _without_stage1)


@_called_like(solve)
def ids(X: Any, y: Any, **options: Any) -> Result:
    """Iterative double sketching (Wang, Ouyang and Xu, 2022).

    It steps ``β ← β + μ Ĥ⁻¹ (SX)ᵀ(Sy - SXβ)``, with ``μ = (1 - d/r)²/(1 + d/r)``, once on each
    of the plan's sketches and then on the full data. That fixed step can diverge on an unlucky
    sketch, which gives ``converged=False`` and a `spcg.ConvergenceWarning`. A step's
    ``error_estimate`` is that of the iterate it started from.
    """
    return fit_data(*checked(X, y, **options), competitors.ids, _one_step_each)


@_called_like(solve)
def sketch_and_solve(X: Any, y: Any, **options: Any) -> Result:
    """Solve the plan's largest sketch, and stop.

    A second read of ``X`` gives ``rss`` and ``error_estimate``. ``converged`` says whether the
    answer happens to be within ``tol``. It is not expected to be, so there is no warning.
    """
    return fit_data(*checked(X, y, **options), competitors.sketch_and_solve, _largest_only)


@_called_like(solve)
def direct(X: Any, y: Any, **options: Any) -> Result:
    """Householder QR of the data, whatever the ``plan``."""
    data, checked_options, run = checked(X, y, **options)
    return fit_data(data, checked_options._replace(plan=Plan.direct()), run)


def _stored_plan(rows: Rows, options: Options, *, stage1: bool) -> Plan:
    if options.plan and options.plan.sketch not in ("fold", "diagonal", None):
        return options.plan
    unknowns = rows.d + options.intercept
    plan = stored_plan(planner.Workload.of(rows, unknowns, options.tol), stage1)
    if plan.is_exact:
        raise np.linalg.LinAlgError(
            f"X has {rows.n} rows, which are too few to sketch for {unknowns} unknowns. Use "
            "spcg.solve"
        )
    return plan


def _without_stage1(rows: Rows, options: Options) -> Plan:
    plan = options.plan
    if plan is None or plan.fold == 1:
        plan = _stored_plan(rows, options, stage1=False)
    return replace(plan, sizes=(), iterations=())


def _one_step_each(rows: Rows, options: Options) -> Plan:
    plan = _stored_plan(rows, options, stage1=True)
    return replace(plan, iterations=(1,) * len(plan.sizes))


def _largest_only(rows: Rows, options: Options) -> Plan:
    plan = _stored_plan(rows, options, stage1=False)
    return replace(plan, sizes=(), iterations=(), preconditioner_size=plan.largest_size)
