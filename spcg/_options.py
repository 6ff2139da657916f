"""The arguments of `solve`, checked. Each goes to the one record that has a use for it."""

from typing import Any

import numpy as np

from . import _checks
from ._arrays import as_array
from ._data import Data
from ._plan import Plan
from ._solver import Options, Run, Workers
from ._stats.errors import TOL_FOR_EXACT_COV
from ._types import DEFAULT_TOL, Array


def checked(
    X: Any = None,
    y: Any = None,
    *,
    tol: Any = DEFAULT_TOL,
    fit_intercept: Any = False,
    weights: Any = None,
    features: Any = None,
    categorical: Any = None,
    ridge: Any = 0.0,
    rcond: Any = None,
    cov: Any = "sketch",
    clusters: Any = None,
    by: Any = None,
    nan_policy: Any = "raise",
    plan: Any = None,
    x0: Any = None,
    max_iter: Any = None,
    rng: Any = None,
    workers: Any = None,
    callback: Any = None,
    progress: Any = False,
) -> tuple[Data, Options, Run]:
    """The plan and ``x0`` are yet to be held against the rows."""
    tol = _checks.real("tol", tol)
    if _checks.choice("cov", cov, ("sketch", "exact", "HC1", "cluster")) != "sketch":
        tol = min(tol, TOL_FOR_EXACT_COV)
    if cov == "cluster" and clusters is None:
        raise ValueError("cov='cluster' needs clusters: a column's name, or each row's label")
    if cov != "cluster" and clusters is not None:
        raise ValueError(f"clusters needs cov='cluster', but cov is {cov!r}")
    if plan is not None and not isinstance(plan, Plan):
        raise TypeError(f"plan must be a spcg.Plan or None; got {plan!r}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable; got {callback!r}")

    options = Options(
        intercept=_checks.flag("fit_intercept", fit_intercept),
        ridge=_checks.real("ridge", ridge),
        tol=tol,
        x0=x0,
        plan=plan,
        rcond=None if rcond is None else _checks.real("rcond", rcond, below=1.0),
    )
    data = Data(
        X=X,
        y=y,
        weights=weights,
        clusters=clusters,
        features=None if features is None else _checks.listed("features", features),
        categorical=None if categorical is None else _checks.listed("categorical", categorical),
        cov=cov,
        omit=_checks.choice("nan_policy", nan_policy, ("raise", "omit")) == "omit",
        needs_features=not options.intercept,
        needs_triangle=not options.ridge or cov != "sketch",
        by=by,
    )
    run = Run(
        # Users compare the runs of a default call, and researchers average those of a plan.
        seed=0 if rng is None and plan is None else _checks.seed_from(rng),
        workers=Workers.of(workers),
        max_iter=None if max_iter is None else _checks.integer("max_iter", max_iter, 0),
        callback=callback,
        progress=_checks.flag("progress", progress),
    )
    return data, options, run


def standing_in(X: Any, y: Any, **arguments: Any) -> tuple[Data, Options, Run]:
    """As `checked`, for the functions that stand in for NumPy's and scikit-learn's."""
    data, options, run = checked(X, y, **arguments)
    cuts_tiny = not options.ridge and options.rcond is None
    return data._replace(as_arrays=True), options._replace(cuts_tiny=cuts_tiny), run


def checked_start(x0: Any, features: int, targets: int) -> Array | None:
    """With a row for each target."""
    if x0 is None:
        return None
    start = as_array("x0", x0).astype(np.float64)
    if start.shape not in ((features,), (features, targets)):
        raise ValueError(f"x0 must have the shape of coef, with {features} rows; got {start.shape}")
    if not np.isfinite(start).all():
        raise ValueError("x0 contains NaN or infinity")
    return np.broadcast_to(np.atleast_2d(start.T), (targets, features))
