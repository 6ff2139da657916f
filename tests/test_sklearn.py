import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import gaussian

from spcg.sklearn import SPCGRegressor


@parametrize_with_checks([SPCGRegressor(), SPCGRegressor(alpha=0.5, fit_intercept=False)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("alpha", [0, 300.0])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("targets", [(), (2,)])
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csc_matrix, pd.DataFrame])
def test_agrees_with_linear_regression_and_ridge(alpha, fit_intercept, targets, container):
    X, y = gaussian(140_000, 4, targets=targets)
    weights = np.random.default_rng(1).random(len(y))
    theirs = Ridge(alpha) if alpha else LinearRegression()
    theirs.set_params(fit_intercept=fit_intercept).fit(X + 1, y, weights)
    ours = SPCGRegressor(alpha=alpha, fit_intercept=fit_intercept, random_state=0)
    ours.fit(container(X + 1), y, weights)
    assert ours.result_.plan.method == "spcg"
    assert (ours.coef_.shape, ours.rank_) == (theirs.coef_.shape, 4)
    assert_allclose(ours.coef_, theirs.coef_, rtol=1e-10)
    assert_allclose(ours.predict(container(X[:9])), theirs.predict(X[:9]), rtol=1e-9)


def test_in_a_parallel_grid_search_and_a_pickle(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y = gaussian(20_000, 12)
    pipeline = make_pipeline(StandardScaler(), SPCGRegressor())
    search = GridSearchCV(pipeline, {"spcgregressor__alpha": [1e5, 1.0]}, n_jobs=2).fit(X, y)
    assert search.best_params_ == {"spcgregressor__alpha": 1.0}
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


def test_feature_names_are_checked():
    X, y = gaussian(50, 2)
    model = SPCGRegressor().fit(pd.DataFrame(X, columns=["a", "b"]), y)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(pd.DataFrame(X, columns=["b", "a"]))


@pytest.mark.parametrize("kind", ["float32", "int", "mixed frame"])
def test_validation_does_not_copy_x(kind):
    X = np.random.default_rng(0).integers(100, size=(1 << 20, 32), dtype=np.int32)
    y, size = X.sum(axis=1), X.nbytes
    if kind != "int":
        X = X.astype(np.float32) if kind == "float32" else pd.DataFrame(X).astype({3: float})
    tracemalloc.start()
    try:
        SPCGRegressor(n_jobs=2).fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < size / 2
