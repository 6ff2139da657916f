"""`Result`.

Users pickle it, with each `Step`. So this module and the fields keep their names, and a new field
needs a default, which older pickles then fall back on.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _checks, _stored
from ._cached import cached_property
from ._exceptions import UnavailableError
from ._flops import Flops
from ._plan import Plan
from ._solver import THREADED_WIDTH, Step, limit_blas, limit_blas_if_small
from ._stats import inference
from ._stats import summary as _summary
from ._stats.covariance import Covariance
from ._stats.predict import Predictor
from ._tables.labels import Labels
from ._tables.schema import Schema
from ._types import Array
from ._upgrade import LegacyCovariance

_CACHES = ("_covariance", "_schema", "_standard_errors", "_singular_values", "cov", "vcov")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A least-squares fit. For ``y`` of shape (N, k), values gain a last axis of length k.

    A fit that iterated keeps a reference to its rows. The first standard error, test, interval,
    summary or pickle reads them once more for the exact triangle, and then lets them go.

    Attributes
    ----------
    coef : ndarray, shape (d,)
    intercept : float
        Zero without ``fit_intercept``.
    converged : bool
        Whether the error is within ``tol``, or at rounding level.
    error_estimate : float
        A bound on ``‖X(coef - β̂)‖ / (σ̂ √d)``, for the worst target. For a noiseless ``y`` it
        can exceed ``tol``, since σ̂ is then rounding error too.
    rank : int or None
        Of the design, counting the intercept. After `Plan('diagonal')` it comes with the triangle,
        and is None if there can be none.
    rss, tss : float
        The weighted sums of squares of the residuals, and of ``y`` about its mean.
    n_obs : int
        The rows that were fitted: those with positive weight and no missing value.
    n_omitted : int
        The rows that ``nan_policy="omit"`` left out.
    n_iter : int
        Iterations, in both stages.
    passes : int
        Reads of ``X``.
    n_sketches : int
        Hessians formed: 1, or 2 if the exact one replaced a poor sketch; 0 for the direct method.
    flops : `spcg.cost.Flops`
    plan : `Plan`
    seed : int
        Replays the run, when given as ``rng``.
    history : tuple of `Step`
    feature_names, target_names : tuple or None
        The columns of ``X`` and ``y``, if they had names. A dummy's is like ``carrier[UA]``.
    cov_type : str
        ``"exact"``, ``"HC1"`` or ``"cluster"``. A fit that an earlier release stored may have
        ``"sketch"``.
    n_clusters : int or None
        With ``cov="cluster"``, how many the fitted rows are in. Of two ways, the fewer.
    stderr_error : float
        Zero, except in such a fit: the typical relative error of its `stderr`.
    """

    coef: Array
    intercept: float | Array
    converged: bool
    error_estimate: float
    rank: Any
    rss: float | Array
    tss: float | Array
    n_obs: int
    n_iter: int
    passes: int
    n_sketches: int
    flops: Flops
    plan: Plan
    seed: int
    history: tuple[Step, ...]
    feature_names: tuple[Hashable, ...] | None
    target_names: tuple[Hashable, ...] | None
    cov_type: str
    _factors: dict[str, Any]  # of the covariance; see `_stored` and `_upgrade`
    n_omitted: int = 0
    _layout: tuple[tuple[Any, ...], ...] | None = None  # see `_stored.fields_of_schema`
    _omits: bool = False
    stderr_error: float = 0.0
    _deferred: Callable[[], Covariance] | None = None  # until `_factors` has the covariance
    _array_width: int | None = None  # if `feature_names` are positions in such an array
    _left_out: tuple[Labels, ...] = ()
    _eliminated: int | None = None  # in format 4, the position of a factor that it took out
    n_clusters: int | None = None
    _nested: tuple[int, ...] = ()  # the positions of the factors that are nested in the clusters
    _singletons: int = 0  # levels with one row, if the errors are robust or clustered
    _ways: int = 1  # of clustering
    _target_name: tuple[Hashable, ...] | None = None  # of a single target
    _workers: int | None = None  # if the user chose how many

    def _settle(self) -> None:
        """Forms the exact triangle, if the solve has put that off."""
        if deferred := self._deferred:
            covariance = deferred()
            plain = _stored.covariance_to_plain(covariance)
            known = vars(self)["rank"]
            rank = covariance.estimate.rank if known is None else known
            vars(self).update(rank=rank, _factors=plain, _covariance=covariance, _deferred=None)

    def __getstate__(self) -> dict[str, Any]:
        self._settle()
        return {name: value for name, value in vars(self).copy().items() if name not in _CACHES}

    @property
    def fit_intercept(self) -> bool:
        """Whether an intercept was fitted."""
        return self._factors["x_shift"] is not None

    @cached_property
    def _schema(self) -> Schema:
        return _stored.schema_of_fields(self)

    @contextmanager
    def _after_the_solve(self) -> Iterator[None]:
        """BLAS's threads suit a wide triangle, and not the long, narrow products of levels."""
        self._settle()
        size = len(self.coef) - (int(self._schema.widths.max()) if self._layout else 0)
        is_long = size < min(len(self.coef) // 2, THREADED_WIDTH)
        with (
            np.errstate(all="ignore"),
            limit_blas(1) if is_long else limit_blas_if_small(size**3),
        ):
            yield

    @cached_property
    def _covariance(self) -> Covariance | LegacyCovariance:
        self._settle()
        if "unavailable" in self._factors:
            raise UnavailableError(self._factors["unavailable"])
        if "rows" in self._factors:
            return _stored.covariance_from_plain(self._factors)
        return LegacyCovariance(self._factors)

    @cached_property
    def _standard_errors(self) -> Array:
        with self._after_the_solve():
            errors = self._covariance.standard_errors()
        return errors if self.coef.ndim == 2 else errors[:, 0]

    @cached_property
    def _singular_values(self) -> Array:
        with self._after_the_solve():
            return self._covariance.singular_values()

    @property
    def stderr(self) -> Array:
        """The standard errors of `coef`, in its shape."""
        return self._standard_errors[self.fit_intercept :].copy()

    @property
    def intercept_stderr(self) -> float | Array:
        """The standard error of `intercept`."""
        first = self._standard_errors[0]
        return first.copy() if self.fit_intercept else np.zeros_like(first)[()]

    @cached_property
    def vcov(self) -> Array:
        """As `cov`, but with a row for each coefficient in `table`, and so any intercept first."""
        with self._after_the_solve():
            matrices = self._covariance.matrices()
        return matrices if self.coef.ndim == 2 else matrices[0]

    @property
    def cov(self) -> Array:
        """The covariance of `coef`: shape (d, d), or (k, d, d) for several targets.

        A ValueError for a table with more than 10,000 columns as dummies.
        """
        return self.vcov[..., self.fit_intercept :, self.fit_intercept :]

    @property
    def r2(self) -> float | Array:
        """``1 - rss/tss``: always about the mean of ``y``, with or without an intercept.

        NaN for a constant ``y``.
        """
        with np.errstate(all="ignore"):
            return 1 - np.divide(self.rss, np.where(self.tss, self.tss, np.nan))

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom, ``n_obs - rank``."""
        if self.rank is None:
            raise UnavailableError(self._factors["unavailable"])
        return self.n_obs - self.rank

    @property
    def sigma(self) -> float | Array:
        """The residual standard error, ``√(rss/df_resid)``. NaN if there is no freedom."""
        return np.sqrt(self.rss / (self.df_resid if self.df_resid > 0 else np.nan))

    @property
    def _df_of_tests(self) -> int:
        return self.n_clusters - 1 if self.n_clusters else self.df_resid

    @property
    def _predictor(self) -> Predictor:
        advice = "after a fit with nan_policy='omit', such rows get NaN"
        return Predictor(self.coef, self.intercept, self._schema, self._workers, advice)

    def predict(self, X: Any) -> Any:
        """``X @ coef + intercept``, for any ``X`` that `solve` takes.

        It is lazy for Dask: an array for an array, and for a frame a Series with its index, or a
        DataFrame if there are several targets.

        If the fit and ``X`` both have column names, the columns are matched by name, and the
        levels of a factor by label. Other columns are ignored.
        After ``nan_policy="omit"``, an incomplete row gets NaN. So does a row with a level that
        only the rows left out of the fit had.
        """
        return self._predictor.predict(X)

    def interval(
        self, X: Any, level: float = 0.95, *, observation: bool = False
    ) -> tuple[Array, Array]:
        """The confidence interval ``(low, high)`` for the mean of ``y`` in each row of ``X``.

        With ``observation``, it is the prediction interval for a new observation of weight 1.
        ``X`` is as for `predict`, but in memory. The covariance and the degrees of freedom are
        those of `summary`. A row that the data cannot determine gets NaN.
        """
        level = _checks.real("level", level, below=1.0)
        noise = self.sigma if _checks.flag("observation", observation) else 0.0
        covariance = self._covariance_for("interval")
        with self._after_the_solve():
            centres, errors = inference.predictions_with_errors(self._predictor, covariance, X)
            reach = inference.t_quantile(level, self._df_of_tests) * np.hypot(errors, noise)
        return centres - reach, centres + reach

    def wald(self, restrictions: Any, value: Any = 0) -> inference.WaldTest:
        """The F test of linear restrictions, with the fit's covariance.

        Parameters
        ----------
        restrictions : list of names, or array_like of shape (r, p)
            Names of coefficients, as in `table`, or of factors, which stand for all their dummies.
            A factor that is partly aliased is tested on what the other columns leave of it.
            A matrix has a column for each row of `table`, and so the intercept first.
        value : float or array_like of shape (r,)
            What each coefficient, or each row's combination, is under the hypothesis.

        Returns
        -------
        statistic, p, df, df_denom : named tuple
            ``df`` counts the independent restrictions. Several targets are each tested alone.
        """
        covariance = self._covariance_for("wald")
        with self._after_the_solve():
            return inference.wald(self, covariance, restrictions, value)

    def _covariance_for(self, method: str) -> Covariance:
        if not isinstance(self._covariance, Covariance):
            raise ValueError(
                f"this fit was stored by an older release, and has no {method}; fit it again"
            )
        return self._covariance

    def table(self, level: float = 0.95) -> dict[str, Any]:
        """The `summary` as a dict of columns, which pandas, polars and Arrow all take.

        They are ``name``, ``estimate``, ``stderr``, ``t``, ``p``, ``low``, ``high`` and
        ``aliased``, and ``target`` if there are several. The intercept comes first.
        """
        return self._report(level).table()

    def summary(self, level: float = 0.95, *, all_levels: bool = False) -> str:
        """A table of estimates, standard errors, t, p and confidence intervals at ``level``.

        A factor of over 30 levels gets one line, unless ``all_levels`` is set.
        """
        return self._report(level).summary(_checks.flag("all_levels", all_levels))

    def _report(self, level: float) -> _summary.Report:
        with self._after_the_solve():
            return _summary.Report(self, _checks.real("level", level, below=1.0))

    def __repr__(self) -> str:
        with np.printoptions(precision=5, threshold=8, edgeitems=3):
            shown = {
                "coef": np.array2string(self.coef, separator=", ", prefix="    coef="),
                "intercept": self.intercept,
                "converged": self.converged,
                "error_estimate": f"{self.error_estimate:.3g}",
                "rank": "…" if self._deferred and vars(self)["rank"] is None else self.rank,
                "rss": self.rss,
                "n_iter": self.n_iter,
                "passes": self.passes,
                "plan": self.plan,
            }
            return "Result(\n" + "".join(f"    {k}={v},\n" for k, v in shown.items()) + ")"


class _Late:
    """A field that is stored as None until it is first asked for."""

    def __init__(self, name: str, find: Callable[[Any], Any]) -> None:
        self._name = name
        self._find = find

    def __get__(self, result: Any, owner: type) -> Any:
        if result is None:
            return self
        stored = vars(result)
        if stored[self._name] is None:
            stored[self._name] = self._find(result)
        return stored[self._name]

    def __set__(self, result: Any, value: Any) -> None:
        vars(result)[self._name] = value


def _names_of_dummies(result: Result) -> tuple[Hashable, ...] | None:
    """There can be millions."""
    return result._schema.expanded_names() if result._layout else None


def _rank_of_triangle(result: Result) -> int | None:
    result._settle()
    return vars(result)["rank"]


# Only now, or `dataclass` would take them for the fields' defaults.
Result.feature_names = _Late("feature_names", _names_of_dummies)  # type: ignore[assignment]
Result.rank = _Late("rank", _rank_of_triangle)
