"""A scikit-learn regressor. Needs the ``sklearn`` extra."""

from typing import Any, Self

import numpy as np

from . import _checks, _driver
from ._data import frames as _frames
from ._exceptions import import_extra
from ._method import algorithm as _algorithm
from ._stats import predict as _predict
from ._types import Array

import_extra("sklearn", "sklearn", "spcg.sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["SPCGRegressor"]


class SPCGRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Least squares or ridge regression by `spcg.solve`.

    It stands in for ``LinearRegression``, and with ``alpha`` for ``Ridge``.

    Parameters
    ----------
    fit_intercept : bool
    alpha : float
        The ridge penalty.
    tol : float
        As in `spcg.solve`. The default is full accuracy.
    random_state : int, RandomState or Generator, optional
    n_jobs : int, optional
        Threads. None and -1 both mean every CPU allowed, as for BLAS in ``LinearRegression``.

    Attributes
    ----------
    coef_ : ndarray, shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    rank_ : int
        Of X, after centring if there is an intercept.
    result_ : spcg.Result
        The whole fit, with its standard errors and ``summary()``.
    n_features_in_, feature_names_in_
        As in any estimator.

    Examples
    --------
    >>> from spcg.sklearn import SPCGRegressor
    >>> model = SPCGRegressor().fit([[0], [1], [2]], [1, 3, 5])
    >>> model.predict([[3]]).round(12)
    array([7.])
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        alpha: float = 0.0,
        tol: float = 0.0,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.alpha = alpha
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. As everywhere in scikit-learn, rows are matched by position."""
        if y is None:
            raise ValueError("SPCGRegressor requires y to be passed, but the target y is None")
        X = self._validated(X, reset=True)
        if isinstance(sample_weight, int | float | np.number):
            sample_weight = np.broadcast_to(float(sample_weight), X.shape[0])
        options = _driver.Options(
            tol=self.tol,
            fit_intercept=self.fit_intercept,
            weights=None if sample_weight is None else _vector(sample_weight, "sample_weight"),
            ridge=_checks.real("alpha", self.alpha),
            rng=_checks.seed_from(self.random_state, "random_state"),
            workers=_checks.worker_count(self.n_jobs, "n_jobs"),
        )
        self.result_ = _driver.fit(_algorithm.spcg, X, _vector(y, "y"), options, warn_of_rank=False)
        self.coef_ = self.result_.coef.T.copy()
        self.intercept_ = self.result_.intercept
        self.rank_ = self.result_.rank - options.fit_intercept
        return self

    def predict(self, X: Any) -> Array:
        """``X @ coef_.T + intercept_``."""
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        return _predict.predict(X, self.coef_.T, self.intercept_, None)

    def _validated(self, X: Any, reset: bool) -> Any:
        # check_array would copy a mixed frame, and spend a pass on what the sketch shows anyway.
        if _frames.is_frame(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(self, X, reset=reset, accept_sparse=True, ensure_all_finite=False)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _vector(values: Any, name: str) -> Array:
    return check_array(values, ensure_2d=False, ensure_all_finite=False, input_name=name)
