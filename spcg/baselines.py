"""The methods that the paper compares SPCG with.

Each takes the arguments of `spcg.solve` and returns a `spcg.Result`. They use its kernels,
preconditioner and stopping rule, so only the method differs. With the same ``plan`` and
``rng``, `ids` gets the very preconditioner and start that `spcg.solve` gets. So does `pcg` with
the SRHT; with a sparse sketch it draws the preconditioner's rows directly, and skips the levels.
"""

from dataclasses import replace
from typing import Any

from . import _driver
from ._data import Rows
from ._method import algorithm as _algorithm
from ._method import rivals as _rivals
from ._plan import Plan
from ._result import Result

__all__ = ["direct", "ids", "pcg", "sketch_and_solve"]


def pcg(X: Any, y: Any, **options: Any) -> Result:
    """PCG on the full data: Stage II alone.

    Examples
    --------
    >>> X, y, _ = spcg.datasets.make_problem(4096, 8, rng=0)
    >>> fit = spcg.baselines.pcg(X, y, plan=spcg.Plan.paper(4096, 8), rng=0)
    >>> fit.converged, fit.flops.stage1
    (True, 0)
    """
    checked = _driver.Options(**options)
    return _driver.fit(_algorithm.spcg, X, y, checked, choose_plan=_without_stage1)


def ids(X: Any, y: Any, **options: Any) -> Result:
    """Iterative double sketching (Wang, Ouyang and Xu, 2022).

    It steps ``β ← β + μ Ĥ⁻¹ (SX)ᵀ(Sy - SXβ)``, with ``μ = (1 - d/r)²/(1 + d/r)``, once on each
    of the plan's sketches and then on the full data. That fixed step can diverge on an unlucky
    sketch, which gives ``converged=False`` and a `spcg.ConvergenceWarning`. A step's
    ``error_estimate`` is that of the iterate it started from.
    """
    return _driver.fit(_rivals.ids, X, y, _driver.Options(**options), choose_plan=_one_step_each)


def sketch_and_solve(X: Any, y: Any, **options: Any) -> Result:
    """Solve the plan's largest sketch, and stop.

    A second read of ``X`` gives ``rss`` and ``error_estimate``. ``converged`` says whether the
    answer happens to be within ``tol``. It is not expected to be, so there is no warning.
    """
    checked = _driver.Options(**options)
    return _driver.fit(_rivals.sketch_and_solve, X, y, checked, choose_plan=_largest_only)


def direct(X: Any, y: Any, **options: Any) -> Result:
    """Householder QR by LAPACK, block by block, whatever the ``plan``."""
    checked = _driver.Options(**options)
    return _driver.fit(_rivals.direct, X, y, checked, choose_plan=lambda *_: Plan.direct())


def _without_stage1(rows: Rows, options: _driver.Options) -> Plan:
    plan = options.plan or _driver.auto_plan(rows, options, stage1=False)
    return replace(plan, sizes=(), iterations=())


def _one_step_each(rows: Rows, options: _driver.Options) -> Plan:
    plan = options.plan or _driver.auto_plan(rows, options, stage1=True)
    return replace(plan, iterations=(1,) * len(plan.sizes))


def _largest_only(rows: Rows, options: _driver.Options) -> Plan:
    plan = options.plan or _driver.auto_plan(rows, options, stage1=False)
    return replace(plan, sizes=(), iterations=(), preconditioner_size=plan.largest_size)
