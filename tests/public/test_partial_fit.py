"""`SPCGRegressor.partial_fit` gives the fit of all the rows so far."""

import pickle
import sys
from itertools import count, pairwise

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression, Ridge
from support import backward_error, conditioned, gaussian, lapack

import spcg
from spcg.sklearn import SPCGRegressor

EDGES = [0, 1, 2, 3, 9, 40, 41, 700, 701, 5000, 6000]


@pytest.mark.parametrize("alpha", [0, 30.0, [0.0, 30.0]])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array, pd.DataFrame])
def test_after_each_batch_from_one_row_on(alpha, fit_intercept, container):
    X, y = gaussian(d=6, targets=(2,))
    X = np.column_stack([X, X[:, 0] + X[:, 1], np.arange(6000) > 3000]) + 5
    weights = np.random.default_rng(1).lognormal(size=6000)
    model = SPCGRegressor(alpha, fit_intercept=fit_intercept)
    for first, end in pairwise(EDGES):
        model.partial_fit(container(X[first:end]), y[first:end], weights[first:end])
        model = pickle.loads(pickle.dumps(model))
        whole = SPCGRegressor(alpha, fit_intercept=fit_intercept).fit(
            X[:end], y[:end], weights[:end]
        )
        assert model.rank_ == whole.rank_
        assert_allclose(model.coef_, whole.coef_, 1e-8, 1e-11)
        assert_allclose(model.intercept_, whole.intercept_, 1e-8, 1e-11)
        assert_allclose(model.singular_, whole.singular_, 1e-8, 1e-9)
    for target, own in enumerate(np.broadcast_to(alpha, 2)):
        peer = Ridge(own, solver="svd") if own else LinearRegression()
        peer.set_params(fit_intercept=fit_intercept).fit(X, y[:, target], weights)
        assert_allclose(model.predict(container(X))[:, target], peer.predict(X), 0, 1e-9)


@pytest.mark.parametrize("condition", [1e6, 1e12])
def test_sorted_and_ill_conditioned(condition):
    X, y = conditioned(20_000, 15, condition, 1e-3, seed=0)
    order = np.argsort(y)
    model = SPCGRegressor(fit_intercept=False)
    for rows in np.array_split(order, 60):
        model.partial_fit(X[rows], y[rows])
    assert backward_error(X, y, model.coef_) < 1e-15
    whole = SPCGRegressor(fit_intercept=False).fit(X, y)
    assert_allclose(model.result_.stderr, whole.result_.stderr, 1e-3)


@pytest.mark.sweep
def test_many_single_rows_keep_a_dependence_exact():
    X, y = gaussian(1500, 2)
    X = np.column_stack([X, X.sum(axis=1)])
    model = SPCGRegressor()
    for row in range(len(y)):
        model.partial_fit(X[row, None], y[row, None])
    assert model.rank_ == 2
    assert model.singular_[2] < 1e-14 * model.singular_[0]


@pytest.mark.parametrize("alpha", [0, [1.0, 2.0]])
@pytest.mark.parametrize("first", [3, 100, 50_000])
def test_goes_on_from_fit_and_fit_starts_afresh(alpha, first):
    X, y = gaussian(60_000, 5, targets=(2,))
    model = SPCGRegressor(alpha).partial_fit(X[:9], -y[:9])
    model.fit(X[:first], y[:first]).partial_fit(X[first:], y[first:])
    assert_allclose(model.coef_, SPCGRegressor(alpha).fit(X, y).coef_, 1e-11)


def test_a_refused_batch_leaves_the_model_as_it_was():
    X, y = gaussian(d=3)
    model = SPCGRegressor().partial_fit(X[:3000], y[:3000])
    before = pickle.dumps(model)
    for arguments, message in [
        ((X[:9] * np.nan, y[:9]), "NaN"),
        ((X[:9], y[:9] * np.inf), "infinity"),
        ((X[:9], y[:9], -np.ones(9)), "negative"),
        ((X[:9, :2], y[:9]), "expecting 3 features"),
        ((X[:9], X[:9]), "3 targets"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.partial_fit(*arguments)
    assert pickle.dumps(model) == before
    coef = model.coef_
    assert_array_equal(model.partial_fit(X[:9] * 7, y[:9], np.zeros(9)).coef_, coef)
    with pytest.raises(ValueError, match="fit_intercept has changed"):
        model.set_params(fit_intercept=False).partial_fit(X, y)


def test_cannot_go_on_from_a_rough_hessian():
    X, y = gaussian(60_000, 200)
    model = SPCGRegressor(tol=0.1, random_state=0).fit(X, y)
    with pytest.raises(ValueError, match="tol=0"):
        model.partial_fit(X, y)


def test_float32_loses_the_rank_that_fit_loses():
    X, y = gaussian(d=2)
    X = np.column_stack([X, X.sum(axis=1)]).astype(np.float32)
    model = SPCGRegressor()
    with pytest.warns(spcg.RankWarning, match="float32"):
        assert model.partial_fit(X[:3000], y[:3000]).partial_fit(X[3000:], y[3000:]).rank_ == 2


def test_in_dask_mls_incremental():
    wrappers = pytest.importorskip("dask_ml.wrappers")
    X, y = gaussian()
    lazy = da.from_array(X, (700, -1)), da.from_array(y, 700)
    model = wrappers.Incremental(SPCGRegressor(), scoring="r2", random_state=0).fit(*lazy)
    peer = LinearRegression().fit(X, y)
    assert_allclose(model.coef_, peer.coef_, 1e-11)
    assert_allclose(model.predict(lazy[0]).compute(), peer.predict(X), 0, 1e-10)


@pytest.mark.parametrize("d", [4, 80])
def test_after_a_fit_with_little_noise_and_a_rare_event(d):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40_000, d))
    X[:, 2] = np.abs(np.arange(40_000) - 21_111) < 30
    y = X.sum(axis=1) + 500 * X[:, 2] + 1e-7 * rng.standard_normal(40_000)
    fit = SPCGRegressor().fit(X[:-50], y[:-50]).partial_fit(X[-50:], y[-50:]).result_
    A = np.column_stack([X, np.ones(40_000)])
    assert backward_error(A, y, np.append(fit.coef, fit.intercept)) < 4e-16
    assert fit.rss == pytest.approx(np.sum((y - A @ lapack(A, y)) ** 2), rel=1e-6)


@pytest.mark.parametrize("rows", [1, 40])
def test_a_batch_near_overflow_does_not_poison_the_model(rows):
    X, y = gaussian(900, 4)
    X[400 : 400 + rows, 1] = 1e308
    model = SPCGRegressor(alpha=1.0).partial_fit(X[:300], y[:300])
    if rows > 1:
        with pytest.raises(ValueError, match="overflow"):
            model.partial_fit(X[300:600], y[300:600])
    else:
        model.partial_fit(X[300:600], y[300:600])
    assert model.partial_fit(X[600:], y[600:]).result_.n_obs == (900 if rows == 1 else 600)
    assert np.isfinite(model.coef_).all()


def test_ctrl_c_at_any_line_leaves_the_model_with_or_without_the_batch():
    X, y = gaussian(90, 2)
    start = pickle.dumps(SPCGRegressor().partial_fit(X[:30], y[:30]))
    outcomes = set()
    for lines in count():
        model, left = pickle.loads(start), iter(range(lines))

        def interrupt(frame, event, _, left=left):
            if event == "line" and next(left, None) is None:
                raise KeyboardInterrupt
            return interrupt if frame.f_code.co_filename == spcg.sklearn.__file__ else None

        tracer = sys.gettrace()
        sys.settrace(interrupt)
        try:
            model.partial_fit(X[30:60], y[30:60])
            break
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(tracer)
        assert_array_equal(model.coef_, model.result_.coef)
        outcomes.add((model.result_.n_obs, model.partial_fit(X[60:], y[60:]).result_.n_obs))
    assert {(30, 60)} <= outcomes <= {(30, 60), (60, 90)}


def test_a_pickle_has_one_triangle():
    X, y = gaussian(3000, 200, targets=(3,))
    model = SPCGRegressor(alpha=[0.0, 1.0, 2.0]).fit(X, y)
    assert model.n_iter_ <= 2
    assert all(fit.cov.shape == (200, 200) for fit in model.result_)
    assert len(pickle.dumps(model)) < 1.3 * 8 * 200**2
