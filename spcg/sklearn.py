"""Regressors for scikit-learn. Needs the ``sklearn`` extra."""

import functools
import operator
from typing import Any, Self

import numpy as np
from scipy.sparse import issparse

from . import _checks, _stored
from ._arrays import as_array, missing_as_nan, with_masks
from ._cross_validation import Sides, mean_scores, triangles_of_splits
from ._data import Data
from ._exceptions import ConvergenceWarning, import_extra
from ._fit import fit_rows
from ._machine import default_workers, worker_count
from ._options import standing_in
from ._result import Result
from ._solver import Options, Run, is_on_disk, planner, quiet_numerics, slices, takes_diagonal
from ._stats.predict import Predictor
from ._tables.choice import frame_type
from ._tables.load import table_rows
from ._tables.part import Part, by_target, followed_by
from ._tables.schema import Schema
from ._triangle import Triangle, triangle_of
from ._types import Array
from ._upgrade import LegacyRows

import_extra("sklearn", "sklearn", "spcg.sklearn")

from sklearn import exceptions  # noqa: E402
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.model_selection import check_cv  # noqa: E402
from sklearn.utils import check_array, check_consistent_length  # noqa: E402
from sklearn.utils.metadata_routing import get_routing_for_object  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["SPCGRegressor", "SPCGRidgeCV"]

_SOLVERS = ("auto", "svd", "cholesky", "lsqr", "sparse_cg", "sag", "saga", "lbfgs")
_FLOAT32_RCOND = 1e-6  # LinearRegression's cut-off
_FITTED = ("result_", "coef_", "intercept_", "rank_", "n_iter_", "solver_", "_stored_rows")
_CHUNK_ENTRIES = 1 << 21  # of scattered rows that are gathered at a time


class _ConvergenceWarning(ConvergenceWarning, exceptions.ConvergenceWarning):
    """Caught by a filter for spcg's class, and by one for scikit-learn's."""


class _Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """What the two estimators share."""

    fit_intercept: bool
    n_jobs: int | None
    result_: Any
    coef_: Array
    intercept_: float | Array

    def _arguments(
        self, X: Any = None, y: Any = None, alpha: float = 0.0, **arguments: Any
    ) -> tuple[Data, Options, Run]:
        """Those of `spcg.solve`, as an estimator needs them."""
        data, options, run = standing_in(
            X,
            y,
            fit_intercept=self.fit_intercept,
            ridge=alpha,
            workers=self._workers(),
            **arguments,
        )
        float32_rcond = None if alpha else _FLOAT32_RCOND
        return data, options._replace(keeps_triangle=True, float32_rcond=float32_rcond), run

    def _workers(self) -> int | None:
        jobs = self.n_jobs
        if isinstance(jobs, int | np.integer) and jobs < -default_workers():
            jobs = 1  # as in joblib
        return None if jobs is None else worker_count(jobs, "n_jobs")

    def _compress(self, X: Any, y: Array, weights: Array | None) -> tuple[Triangle, int]:
        """Also returns the reads of X."""
        data, _, run = self._arguments(X, y, weights=weights)
        return triangle_of(data, run)

    def _solve(self, parts: list[Part], alphas: list[float], passes: int) -> list[Result]:
        """One fit for all the targets, or one for each."""
        if len(parts) == 1 and len(set(alphas)) > 1:
            parts = by_target(parts[0])
        fits = []
        for part, alpha in zip(parts, alphas, strict=False):
            data, options, run = self._arguments(alpha=alpha)
            fits.append(Triangle(part)._solve(data, options, run, passes))
            _warn(run, stacklevel=3)
        return fits

    def _coefficients_of(self, fits: list[Result]) -> dict[str, Any]:
        first = fits[0]
        is_one = len(fits) == 1
        intercept = first.intercept if is_one else np.array([fit.intercept for fit in fits])
        return {
            "result_": first if is_one else tuple(fits),
            "coef_": first.coef.T.copy() if is_one else np.array([fit.coef for fit in fits]),
            "intercept_": intercept if self.fit_intercept else 0.0,
        }

    def _checked_data(
        self, X: Any, y: Any, sample_weight: Any, reset: bool
    ) -> tuple[Any, Array, Array | None]:
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None")
        X = self._validated(X, reset)
        y = _vector(y, "y")
        if isinstance(sample_weight, int | float | np.number):
            sample_weight = np.broadcast_to(float(sample_weight), X.shape[0])
        weights = None if sample_weight is None else _vector(sample_weight, "sample_weight")
        if weights is not None and weights.ndim != 1:
            raise ValueError(f"sample_weight must be 1-D; its shape is {weights.shape}")
        return X, y, weights

    def _forget_fit(self) -> None:
        """So that a fit which fails leaves none behind."""
        for name in (*_FITTED, "alpha_", "best_score_"):
            self.__dict__.pop(name, None)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def predict(self, X: Any) -> Array:
        """``X @ coef_.T + intercept_``."""
        check_is_fitted(self)
        schema = Schema(np.zeros(self.coef_.shape[-1], bool))
        predictor = Predictor(self.coef_.T, self.intercept_, schema, self._workers())
        return predictor.predict(self._validated(X, reset=False))

    def _validated(self, X: Any, reset: bool) -> Any:
        # check_array would copy a mixed frame, and spend a pass on what the solve shows anyway.
        if frame_type(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        X = _with_missing_checked(X, "X")
        return validate_data(self, X, reset=reset, accept_sparse=True, ensure_all_finite=False)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class SPCGRegressor(_Regressor):
    """Least squares or ridge regression by `spcg.solve`.

    It stands in for ``LinearRegression``, and with ``alpha`` for ``Ridge``.

    Parameters
    ----------
    alpha : float or array_like of shape (n_targets,)
        The ridge penalty. With one, a sparse X can have any number of columns.
    fit_intercept : bool
    tol : float
        As in `spcg.solve`. The default is full accuracy.
    random_state : int, RandomState or Generator, optional
    n_jobs : int, optional
        Threads. None and -1 both mean every CPU allowed, as for BLAS in ``LinearRegression``.
    rcond : float, optional
        As in `spcg.solve`. Without a penalty, the default for float32 X is 1e-6, and a
        `spcg.RankWarning` says if that loses rank.
    max_iter : int, optional
        As in `spcg.solve`.
    copy_X, solver
        Accepted, with no effect: X is never copied or changed, and there is one solver.
    positive : bool
        Only False is supported.

    Attributes
    ----------
    coef_ : ndarray, shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    rank_ : int or None
        Of X, after centring if there is an intercept. None after iterating on a sparse X.
    singular_ : ndarray, shape (min(X.shape),)
        Of the same matrix, with the weights. Like the standard errors in ``result_``, it is an
        error after a fit that iterated, as it can with ``tol > 0``, or with a ridge on sparse X.
    n_iter_ : int
        The reads of X, or of the last batch.
    solver_ : str
        ``"spcg"`` or ``"direct"``.
    result_ : spcg.Result
        The whole fit, with its standard errors and ``summary()``. A tuple with one for each
        target, if their penalties differ.
    n_features_in_, feature_names_in_
        As in any estimator.

    Examples
    --------
    >>> from spcg.sklearn import SPCGRegressor
    >>> model = SPCGRegressor().fit([[0], [1], [2]], [1, 3, 5])
    >>> model.predict([[3]]).round(12)
    array([7.])
    """

    # An estimator that was pickled without a parameter finds it here.
    rcond: float | None = None
    max_iter: int | None = None
    copy_X: bool = True
    solver: str = "auto"
    positive: bool = False
    _stored_rows: Any = None  # the triangle, for `partial_fit`

    def __init__(
        self,
        alpha: Any = 0.0,
        *,
        fit_intercept: bool = True,
        tol: float = 0.0,
        random_state: Any = None,
        n_jobs: int | None = None,
        rcond: float | None = None,
        max_iter: int | None = None,
        copy_X: bool = True,
        solver: str = "auto",
        positive: bool = False,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.rcond = rcond
        self.max_iter = max_iter
        self.copy_X = copy_X
        self.solver = solver
        self.positive = positive

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. As everywhere in scikit-learn, rows are matched by position."""
        self._forget_fit()
        X, y, weights = self._checked_data(X, y, sample_weight, reset=True)
        alphas = self._alphas(y)
        part: Part | None = None
        fits: list[Result] = []
        if len(set(alphas)) == 1:
            fit, part = self._fit_with(alphas[0], X, y, weights)
            fits = [fit]
        elif self._iterates_on_each(alphas, X, y):
            fits = [
                self._fit_with(alpha, X, own, weights)[0]
                for alpha, own in zip(alphas, y.T, strict=True)
            ]
        else:
            triangle, passes = self._compress(X, y, weights)
            part = triangle._part
            fits = self._solve([part], alphas, passes)
        self._adopt(fits, part and _stored.kept_to_plain(part))
        return self

    def _fit_with(
        self, alpha: float, X: Any, y: Array, weights: Array | None
    ) -> tuple[Result, Part | None]:
        """Also returns the triangle, unless the fit has iterated."""
        data, options, run = self._arguments(X, y, alpha, weights=weights)
        with run.under_way():
            rows = table_rows(data._replace(needs_triangle=not alpha), run)
            if takes_diagonal(rows, options):
                data = data._replace(cov="sketch")
            result, exact = fit_rows(rows, data, options, run)
        _warn(run, stacklevel=3)
        return result, Part(rows.schema, exact.rows) if exact else None

    def _iterates_on_each(self, alphas: list[float], X: Any, y: Array) -> bool:
        """Whether that is faster than a triangle for all the targets."""
        if not (issparse(X) and all(alphas)):
            return False
        work = planner.Workload(len(y), X.shape[1], nnz=X.nnz, targets=y.shape[1])
        return planner.prefers_diagonal(work)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add a batch, and give the fit of all the rows so far, including those of any `fit`.

        It is always at full accuracy. A batch that is refused leaves the model as it was.
        """
        X, y, weights = self._checked_data(X, y, sample_weight, reset=not hasattr(self, "coef_"))
        alphas = self._alphas(y)
        stored = self._stored_so_far(y)
        batch, passes = self._compress(X, y, weights)
        part = batch._part
        if stored and (legacy := LegacyRows.among(stored)):
            with quiet_numerics():
                legacy = legacy.extended(part)
            fits = self._solve(legacy.parts, alphas, passes)
            legacy.set_total_squares(fits)
            self._adopt(fits, legacy.to_plain())
            return self
        if stored:
            with quiet_numerics():
                part = followed_by(_stored.kept_from_plain(stored), part)
        self._adopt(self._solve([part], alphas, passes), _stored.kept_to_plain(part))
        return self

    def _alphas(self, y: Array) -> list[float]:
        """One for each target."""
        alphas = [_checks.real("alpha", alpha) for alpha in np.ravel(self.alpha).tolist()]
        targets = y[0].size
        if len(alphas) not in (1, targets):
            raise ValueError(f"alpha has {len(alphas)} entries, but y has {targets} targets")
        return alphas * targets if len(alphas) == 1 else alphas

    def _stored_so_far(self, y: Array) -> Any:
        if not hasattr(self, "coef_"):
            return None
        if self._stored_rows is None:
            raise ValueError(
                "partial_fit cannot go on from this fit, which was stored by an older release or "
                "iterated. Fit a dense X again with tol=0, or start from a clone and give all the "
                "rows to partial_fit"
            )
        targets = self.coef_.size // self.coef_.shape[-1]
        if y[0].size != targets:
            raise ValueError(f"y has {y[0].size} targets, but the rows so far had {targets}")
        if self._first_result.fit_intercept != self.fit_intercept:
            raise ValueError("fit_intercept has changed since the rows so far; start from a clone")
        return self._stored_rows

    @property
    def _first_result(self) -> Result:
        return self.result_[0] if isinstance(self.result_, tuple) else self.result_

    def _adopt(self, fits: list[Result], stored_rows: Any) -> None:
        first = fits[0]
        # In one step, which Ctrl-C cannot cut in two.
        self.__dict__.update(
            self._coefficients_of(fits),
            rank_=None if first.rank is None else first.rank - self.fit_intercept,
            n_iter_=first.passes,
            solver_=first.plan.method,
            _stored_rows=stored_rows,
        )

    def _arguments(
        self, X: Any = None, y: Any = None, alpha: float = 0.0, **arguments: Any
    ) -> tuple[Data, Options, Run]:
        _checks.flag("copy_X", self.copy_X)
        _checks.choice("solver", self.solver, _SOLVERS)
        if _checks.flag("positive", self.positive):
            raise ValueError("positive=True is not supported; use LinearRegression or Ridge")
        state = self.random_state
        return super()._arguments(
            X,
            y,
            alpha,
            tol=self.tol,
            rcond=self.rcond,
            cov="sketch" if self.tol else "exact",
            max_iter=self.max_iter,
            rng=None if state is None else _checks.seed_from(state, "random_state"),
            **arguments,
        )

    @property
    def singular_(self) -> Array:
        """Computed when first asked for, as for wide X that can take longer than the fit."""
        check_is_fitted(self)
        return self._first_result._singular_values


class SPCGRidgeCV(_Regressor):
    """Ridge regression whose penalty is chosen by cross-validation, as by ``RidgeCV(cv=…)``.

    If the folds partition the rows, one read of X serves all the folds, alphas and targets.

    Parameters
    ----------
    alphas : array_like of shape (n_alphas,)
    cv : int, splitter, or iterable of (train, test)
        A number gives that many consecutive folds.
    fit_intercept : bool
    alpha_per_target : bool
        Choose a penalty for each target, rather than by their mean score.
    n_jobs : int, optional
        Threads. None and -1 both mean every CPU allowed.

    Attributes
    ----------
    alpha_ : float or ndarray of shape (n_targets,)
    best_score_ : float or ndarray of shape (n_targets,)
        The mean R² on the test folds, with any sample weights.
    coef_, intercept_, result_
        Of the fit of all the rows, as in `SPCGRegressor`.
    n_features_in_, feature_names_in_
        As in any estimator.

    Examples
    --------
    >>> from spcg.sklearn import SPCGRidgeCV
    >>> X, y, _ = spcg.datasets.make_problem(1000, 5, rng=0)
    >>> SPCGRidgeCV(alphas=[1e-3, 1e3]).fit(X, y).alpha_
    0.001
    """

    alpha_: float | Array
    best_score_: float | Array

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        cv: Any = 5,
        fit_intercept: bool = True,
        alpha_per_target: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.alphas = alphas
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.alpha_per_target = alpha_per_target
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the penalty, and fit all the rows with it. ``groups`` goes to the splitter."""
        self._forget_fit()
        X, y, weights = self._checked_data(X, y, sample_weight, reset=True)
        X = X.tocsr() if issparse(X) else X
        y = y[:, 0] if y.shape[1:] == (1,) else y  # as Ridge does
        alphas = [_checks.real("alphas", alpha) for alpha in np.ravel(self.alphas).tolist()]
        if not alphas:
            raise ValueError("alphas is empty")
        is_by_target = _checks.flag("alpha_per_target", self.alpha_per_target) and y.ndim == 2
        check_consistent_length(X, y, weights)
        splits = self._splits(X, y, groups)
        triangle_at = functools.partial(self._triangle_at, X, y, weights)
        whole, sides = triangles_of_splits(splits, len(y), triangle_at)
        whole._part.with_rows()
        scores = mean_scores(sides, self.fit_intercept, alphas)
        scores = scores if is_by_target else scores.mean(axis=1)
        chosen = np.take(alphas, scores.argmax(axis=0))
        fits = self._solve([whole._part], chosen.ravel().tolist(), passes=1)
        alpha = chosen if is_by_target else float(chosen)
        self.__dict__.update(self._coefficients_of(fits), alpha_=alpha, best_score_=scores.max(0))
        return self

    def get_metadata_routing(self) -> Any:
        """Asks for ``groups`` as the splitter does, unless `set_fit_request` has had its say."""
        request = super().get_metadata_routing()
        if request.fit.requests["groups"] is None:
            wanted = get_routing_for_object(self.cv).split.requests.get("groups")
            request.fit.add_request(param="groups", alias=wanted or False)
        return request

    def _splits(self, X: Any, y: Array, groups: Any) -> list[Sides]:
        if self.cv is None:
            raise ValueError("cv must be a number or a splitter; for leave-one-out, use RidgeCV")
        rows = np.arange(len(y))
        splits = [
            (rows[train], rows[test]) for train, test in check_cv(self.cv).split(X, y, groups)
        ]
        if any(len(test) == 1 for _, test in splits):
            raise ValueError("cv has a test fold of 1 sample, for which R² is not defined")
        return splits

    def _triangle_at(self, X: Any, y: Array, weights: Array | None, rows: Array) -> Triangle:
        """Consecutive rows of a dense X are read in place, and others a chunk at a time."""
        rows = np.sort(rows)
        chunks: list[Any] = [slice(rows[0], rows[-1] + 1)]
        if issparse(X) or not (np.diff(rows) == 1).all():
            entries = X.nnz / len(y) if issparse(X) else X.shape[1]
            height = max(int(_CHUNK_ENTRIES // (entries + 1)), 4 * X.shape[1])
            chunks = [rows[span] for span in slices(len(rows), height)]

        def of_chunk(chunk: Any) -> Triangle:
            own_weights = None if weights is None else weights[chunk]
            return self._compress(_rows_at(X, chunk), y[chunk], own_weights)[0]

        try:
            return functools.reduce(operator.add, map(of_chunk, chunks))
        except ValueError:  # a read of the whole of X says in which of its rows
            self._compress(X, y, weights)
            raise


def _warn(run: Run, stacklevel: int) -> None:
    for position, warning in enumerate(run.warnings):
        if isinstance(warning, ConvergenceWarning):
            run.warnings[position] = _ConvergenceWarning(*warning.args)
    run.warn(stacklevel + 1)


def _rows_at(X: Any, rows: Any) -> Any:
    if hasattr(type(X), "iloc"):
        return X.iloc[rows]
    return X.take(rows) if hasattr(X, "num_rows") and not isinstance(rows, slice) else X[rows]


def _vector(values: Any, name: str) -> Array:
    values = _with_missing_checked(values, name)
    return check_array(values, ensure_2d=False, ensure_all_finite=False, input_name=name)


def _with_missing_checked(values: Any, name: str) -> Any:
    """scikit-learn would read masked entries as if unmasked, and stumble over ``pandas.NA``."""
    is_foreign = is_on_disk(values) and not (issparse(values) or hasattr(type(values), "iloc"))
    if is_foreign or isinstance(values, list | tuple):
        values = with_masks(name, values)
    if np.ma.is_masked(values):
        return as_array(name, values)
    has_objects = isinstance(values, np.ndarray) and values.dtype == object
    return missing_as_nan(values) if has_objects else values
