"""The arguments of `solve`, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from . import _checks
from ._exceptions import ConvergenceWarning
from ._plan import Plan
from ._result import Step
from ._solver.qr.preconditioner import Model
from ._tables.numpy import as_array
from ._tables.roles import Arguments, listed
from ._types import DEFAULT_TOL, Array, SeedLike

# Standard errors rest on the residuals, and have six digits.
TOL_FOR_EXACT_COV = 1e-6


class Caller(NamedTuple):
    """How the stand-ins for NumPy and scikit-learn differ from `solve`."""

    # Match rows by position, read categories as numbers, and warn only of rank lost to float32.
    as_arrays: bool = False
    float32_rcond: float | None = None  # the default for such X
    is_estimator: bool = False  # it keeps the triangle for later fits, and never the rows
    only_compresses: bool = False
    convergence_warning: type[Warning] = ConvergenceWarning


@dataclass
class Options:
    tol: float = DEFAULT_TOL
    fit_intercept: bool = False
    weights: Any = None
    features: Any = None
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
        fields = cls.__dataclass_fields__
        return cls(**{name: value for name, value in arguments.items() if name in fields})

    def __post_init__(self) -> None:
        self.tol = _checks.real("tol", self.tol)
        self.fit_intercept = _checks.flag("fit_intercept", self.fit_intercept)
        self.ridge = _checks.real("ridge", self.ridge)
        self.progress = _checks.flag("progress", self.progress)
        if _checks.choice("cov", self.cov, ("sketch", "exact", "HC1", "cluster")) != "sketch":
            self.tol = min(self.tol, TOL_FOR_EXACT_COV)
        if self.cov == "cluster" and self.clusters is None:
            raise ValueError("cov='cluster' needs clusters: a column's name, or each row's label")
        if self.cov != "cluster" and self.clusters is not None:
            raise ValueError(f"clusters needs cov='cluster', but cov is {self.cov!r}")
        _checks.choice("nan_policy", self.nan_policy, ("raise", "omit"))
        if self.features is not None:
            self.features = listed("features", self.features)
        if self.categorical is not None:
            self.categorical = listed("categorical", self.categorical)
        if self.rcond is not None:
            self.rcond = _checks.real("rcond", self.rcond, below=1.0)
        if self.max_iter is not None:
            self.max_iter = _checks.integer("max_iter", self.max_iter, 0)
        if not isinstance(self.plan, Plan | None):
            raise TypeError(f"plan must be a spcg.Plan or None; got {self.plan!r}")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable; got {self.callback!r}")

    def draw_seed(self) -> int:
        """Users compare the runs of a default call, and researchers average those of a plan."""
        return 0 if self.rng is None and self.plan is None else _checks.seed_from(self.rng)

    @property
    def needs_residuals(self) -> bool:
        """For a sandwich, which takes one more read."""
        return self.cov in ("HC1", "cluster")

    @property
    def are_plain(self) -> bool:
        """Whether they ask for nothing but the fit of X and y as they are."""
        optional = self.weights, self.categorical, self.plan, self.x0, self.callback, self.max_iter
        is_classical = not self.needs_residuals and self.nan_policy == "raise"
        has_none = all(value is None for value in (*optional, self.features))
        has_any_workers = self.workers in (None, 1, -1) and self.workers is not True
        return is_classical and has_none and has_any_workers and not (self.ridge or self.progress)

    def arguments(self, y: Any, caller: Caller) -> Arguments:
        return Arguments(
            y=y,
            weights=self.weights,
            clusters=self.clusters,
            features=self.features,
            categorical=self.categorical,
            omit=self.nan_policy == "omit",
            needs_rows=not caller.only_compresses,
            needs_features=not (caller.only_compresses or self.fit_intercept),
            as_arrays=caller.as_arrays,
        )

    def model(self, is_float32: bool | Array, caller: Caller) -> Model:
        rcond = self.rcond
        if rcond is None and caller.float32_rcond and np.all(is_float32):
            rcond = caller.float32_rcond
        cuts_tiny = caller.as_arrays and not self.ridge and self.rcond is None
        return Model(self.fit_intercept, self.ridge, rcond, is_float32, cuts_tiny=cuts_tiny)

    def start(self, features: int, targets: int) -> Array | None:
        """``x0``, with a row for each target."""
        if self.x0 is None:
            return None
        start = as_array("x0", self.x0).astype(np.float64)
        if start.shape not in ((features,), (features, targets)):
            raise ValueError(
                f"x0 must have the shape of coef, with {features} rows; got {start.shape}"
            )
        if not np.isfinite(start).all():
            raise ValueError("x0 contains NaN or infinity")
        return np.broadcast_to(np.atleast_2d(start.T), (targets, features))
