"""The arguments of `solve`, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._exceptions import ConvergenceWarning
from .._inputs import as_array
from .._inputs.load import Arguments
from .._paper.system import Model
from .._plan import Plan
from .._result import Step
from .._rows import Rows
from .._rows.matrix import column_widths
from .._types import Array, SeedLike

# Exact standard errors rest on the residuals, which the default tol leaves too rough.
_TOL_FOR_EXACT_COV = 1e-6


class Caller(NamedTuple):
    """How the stand-ins for NumPy and scikit-learn differ from `solve`."""

    # Match rows by position, read categories as numbers, and warn only of rank lost to float32.
    as_arrays: bool = False
    float32_rcond: float | None = None  # the default for such X
    convergence_warning: type[Warning] = ConvergenceWarning


@dataclass
class Options:
    tol: float = 0.1
    fit_intercept: bool = False
    weights: Any = None
    categorical: Any = None
    ridge: float = 0.0
    rcond: float | None = None
    cov: str = "sketch"
    clusters: Any = None
    nan_policy: str = "raise"
    plan: Plan | None = None
    x0: Any = None
    max_iter: int | None = None
    rng: SeedLike = None
    workers: int | None = None
    callback: Callable[[Step], object] | None = None
    progress: bool = False

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        return cls(**{name: arguments[name] for name in cls.__dataclass_fields__})

    def __post_init__(self) -> None:
        self.tol = _checks.real("tol", self.tol)
        self.fit_intercept = _checks.flag("fit_intercept", self.fit_intercept)
        self.ridge = _checks.real("ridge", self.ridge)
        self.progress = _checks.flag("progress", self.progress)
        if _checks.choice("cov", self.cov, ("sketch", "exact", "HC1", "cluster")) != "sketch":
            self.tol = min(self.tol, _TOL_FOR_EXACT_COV)
        if self.cov == "cluster" and self.clusters is None:
            raise ValueError("cov='cluster' needs clusters: a column's name, or each row's label")
        if self.cov != "cluster" and self.clusters is not None:
            raise ValueError(f"clusters needs cov='cluster', but cov is {self.cov!r}")
        _checks.choice("nan_policy", self.nan_policy, ("raise", "omit"))
        if self.rcond is not None:
            self.rcond = _checks.real("rcond", self.rcond, below=1.0)
        if self.max_iter is not None:
            self.max_iter = _checks.integer("max_iter", self.max_iter, 0)
        if not isinstance(self.plan, Plan | None):
            raise TypeError(f"plan must be a spcg.Plan or None; got {self.plan!r}")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable; got {self.callback!r}")

    def arguments(self, X: Any, y: Any, caller: Caller) -> Arguments:
        return Arguments(
            X=X,
            y=y,
            weights=self.weights,
            clusters=self.clusters,
            categorical=self.categorical,
            intercept=self.fit_intercept,
            omit=self.nan_policy == "omit",
            as_arrays=caller.as_arrays,
        )

    def model(self, rows: Rows, caller: Caller) -> Model:
        rcond = self.rcond
        if rcond is None and np.all(rows.is_float32):
            rcond = caller.float32_rcond
        return Model(
            intercept=self.fit_intercept,
            ridge=self.ridge,
            rcond=rcond,
            x0=self._start(rows),
            allows_for_float32=not self.ridge,
        )

    def _start(self, rows: Rows) -> Array | None:
        if self.x0 is None:
            return None
        start = as_array("x0", self.x0).astype(np.float64)
        d = sum(column_widths(rows.layout)) if rows.layout else rows.d
        if start.shape not in ((d,), (d, rows.k)):
            raise ValueError(f"x0 must have the shape of coef, with {d} rows; got {start.shape}")
        if not np.isfinite(start).all():
            raise ValueError("x0 contains NaN or infinity")
        return start.reshape(d, -1).T
