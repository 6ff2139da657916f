import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.exceptions
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import gaussian

import spcg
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


def test_the_arguments_of_linear_regression_and_ridge_are_accepted():
    X, y = gaussian(50, 2)
    for theirs in (
        LinearRegression(copy_X=False, n_jobs=-99),
        Ridge(2.0, solver="svd", max_iter=9),
    ):
        ours = SPCGRegressor(**theirs.get_params()).fit(X, y)
        assert_allclose(ours.coef_, theirs.fit(X.copy(), y.copy()).coef_)
    assert SPCGRegressor(2.0).alpha == 2.0
    with pytest.raises(ValueError, match="positive=True"):
        SPCGRegressor(positive=True).fit(X, y)


def test_an_alpha_for_each_target():
    X, y = gaussian(50, 2, targets=(3,))
    alpha = np.array([1.0, 90.0, 0.5])
    ours, theirs = SPCGRegressor(alpha).fit(X, y), Ridge(alpha).fit(X, y)
    assert_allclose(ours.coef_, theirs.coef_)
    assert_allclose(ours.predict(X), theirs.predict(X))
    with pytest.raises(ValueError, match="alpha has 2 entries, but y has 3"):
        SPCGRegressor(alpha[:2]).fit(X, y)


@pytest.mark.parametrize("n", [200, 100_000])
@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame])
def test_columns_that_are_dependent_in_float32(n, container):
    Z, y = gaussian(n, 2)
    X = np.column_stack([Z, Z.sum(axis=1)]).astype(np.float32)
    with pytest.warns(spcg.RankWarning, match="rounding of float32"):
        ours = SPCGRegressor().fit(container(X), y)
    assert ours.rank_ == SPCGRegressor(1.0, rcond=1e-6).fit(X, y).rank_ == 2
    assert_allclose(ours.coef_, np.linalg.lstsq(X - X.mean(axis=0), y, rcond=1e-5)[0], atol=1e-4)
    assert SPCGRegressor(rcond=1e-13).fit(container(X), y).rank_ == 3


def test_masked_entries_are_refused():
    X, y = gaussian(50, 2)
    for arguments in [(np.ma.masked_less(X, -1), y), (X, np.ma.masked_less(y, -1))]:
        with pytest.raises(ValueError, match="masked entries"):
            SPCGRegressor().fit(*arguments)
    assert_allclose(
        SPCGRegressor().fit(np.ma.array(X), y).coef_, LinearRegression().fit(X, y).coef_
    )


def test_categories_are_read_as_numbers():
    X, y = gaussian(50, 2)
    frame = pd.DataFrame({"a": X[:, 0], "b": pd.Categorical(10 * X[:, 1].round())})
    ours, theirs = SPCGRegressor().fit(frame, y), LinearRegression().fit(frame, y)
    assert_allclose(ours.coef_, theirs.coef_)
    assert_allclose(ours.predict(frame), theirs.predict(frame))
    with pytest.raises(TypeError, match="column 'b'"):
        SPCGRegressor().fit(frame.assign(b=pd.Categorical(["u", "v"] * 25)), y)


@pytest.mark.parametrize("shape", [(5, 9), (9, 9), (200, 4), (60_000, 6)])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("alpha", [0.0, 1e6])
def test_singular_values_are_those_of_linear_regression(shape, fit_intercept, alpha):
    X, y = gaussian(*shape)
    X, weights = X + np.arange(shape[1]), 1 + np.arange(len(y)) % 3
    X[:, -1] = X[:, 0] + 1e-7 * X[:, -1]
    model = SPCGRegressor(alpha, fit_intercept=fit_intercept)
    assert not hasattr(model, "singular_")
    expected = LinearRegression(fit_intercept=fit_intercept).fit(X, y, weights).singular_
    assert_allclose(model.fit(X, y, weights).singular_, expected, rtol=1e-6, atol=1e-13)


def test_a_failed_fit_leaves_none_behind():
    model = SPCGRegressor().fit([[0.0], [1.0]], [1.0, 2.0])
    with pytest.raises(ValueError, match="NaN"):
        model.fit([[0.0], [1.0], [2.0]], [1.0, np.nan, 3.0])
    with pytest.raises(sklearn.exceptions.NotFittedError):
        model.predict([[1.0]])


@pytest.mark.parametrize("kind", [spcg.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning])
def test_either_library_s_filter_catches_a_lack_of_convergence(kind):
    X, y, _ = spcg.datasets.make_problem(50_000, 8, noise=1.0, rng=0)
    with pytest.warns(kind):
        SPCGRegressor(max_iter=0).fit(X, y)


def test_no_intercept_is_a_plain_zero():
    model = SPCGRegressor(fit_intercept=False).fit([[1.0], [2.0]], [[1.0, 2.0], [2.0, 4.0]])
    assert type(model.intercept_) is float
    assert_allclose(model.predict([[3.0]]), [[3, 6]])


@pytest.mark.parametrize("alpha", [2.0, [0.5, 30.0]])
@pytest.mark.parametrize("columns", [5000, 70_000])
def test_a_wide_sparse_ridge(columns, alpha):
    rng = np.random.default_rng(0)
    used = scipy.sparse.csr_array(rng.poisson(5 / np.arange(5, 205), (3000, 200)).astype("float32"))
    X = scipy.sparse.csr_matrix((used.data, used.indices, used.indptr), (3000, columns))
    Y, weights = used @ rng.random((200, 2)) + rng.standard_normal((3000, 2)), rng.random(3000)
    model = pickle.loads(pickle.dumps(SPCGRegressor(alpha).fit(X, Y, weights)))
    dense = used.toarray().astype(float)
    expected = Ridge(np.array(alpha) if np.ndim(alpha) else alpha, solver="svd").fit(
        dense, Y, weights
    )
    assert_allclose(model.coef_[:, :200], expected.coef_, 0, 1e-11)
    assert_allclose(model.predict(X), expected.predict(dense), 1e-11)
    assert model.rank_ is None
    assert not hasattr(model, "singular_")
    with pytest.raises(ValueError, match="partial_fit cannot go on"):
        model.partial_fit(X, Y)
