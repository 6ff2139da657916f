"""A column at the edge of rounding is kept only if it explains y."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from support import every_path, folded, gaussian, lapack, may_give_way

import spcg
from spcg.sklearn import SPCGRegressor, SPCGRidgeCV


def harmonics(hours):
    """The last is sin(πt), which is only rounding."""
    t = np.arange(hours)
    return np.column_stack([f(np.pi * k * t / 12) for k in (1, 5, 12) for f in (np.cos, np.sin)])


@pytest.mark.parametrize("hours", [100, 5000, 200_000])
@pytest.mark.parametrize("noise", [0, 1])
def test_the_stand_ins_cut_what_their_models_cut(hours, noise):
    X = harmonics(hours)
    y = X[:, 1] + noise * np.random.default_rng(0).standard_normal(hours)
    x, _, rank, _ = spcg.lstsq(X, y)
    assert_allclose(x, np.linalg.lstsq(X, y, rcond=None)[0], atol=1e-9)
    assert rank == 5
    expected = LinearRegression().fit(X, y).coef_
    for model in [
        SPCGRegressor().fit(X, y),
        SPCGRegressor().fit(scipy.sparse.csr_array(X), y),
        SPCGRegressor().partial_fit(X[:50], y[:50]).partial_fit(X[50:], y[50:]),
        SPCGRidgeCV([0.0]).fit(X, y),
    ]:
        assert_allclose(model.coef_, expected, atol=1e-9)


def test_an_estimator_that_may_iterate_cuts_it_too():
    X, y = gaussian(1 << 15, 300)
    X[:, 7] = harmonics(1 << 15)[:, -1]
    assert SPCGRegressor(tol=1e-4).fit(X, y).coef_[7] == 0


@pytest.mark.parametrize("plan", [None, folded(4)])
@pytest.mark.parametrize("with_factor", [False, True])
@may_give_way
def test_solve_keeps_it_and_warns(plan, with_factor):
    table = pd.DataFrame(harmonics(40_000), columns=list("abcdef"))
    y = np.random.default_rng(0).standard_normal(40_000)
    table["a"] *= 1e-20  # which y needs
    y += 1e20 * table.a
    if with_factor:
        table.insert(0, "g", pd.Categorical(np.arange(40_000) % 7))
    with pytest.warns(spcg.RankWarning, match="column 'f' is kept"):
        fit = spcg.solve(table, y, plan=plan, fit_intercept=True, rng=0)
    assert abs(fit.coef[-1]) > 1e6


@pytest.mark.parametrize("n", [200, 50_000])
def test_small_units_are_kept_if_y_needs_them_alone_or_together(n):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 5))
    X[:, 3] = X[:, 2] + 1e-4 * X[:, 3]
    y = X[:, 1] + 1e4 * (X[:, 3] - X[:, 2]) + 0.1 * rng.standard_normal(n)
    units = np.array([1e9, 1e-9, 1e-9, 1e-9, 1e-9])
    x, _, rank, _ = spcg.lstsq(X * units, y)
    assert_allclose(x * units, [*lapack(X[:, :4], y), 0], 1e-7)
    assert rank == 4


@every_path
@may_give_way
@pytest.mark.parametrize("d", [1, 40])
@pytest.mark.parametrize("ridge", [0, 1e-9])
def test_timestamps_that_explain_y_are_fitted(plan, d, ridge):
    X, y = gaussian(d=d)
    X[:, 0] = 256 * np.round(3 * X[:, 0])
    y = y + X[:, 0] / 1000
    expected = lapack(np.column_stack([X, np.ones(len(y))]), y)[:-1]
    X[:, 0] += 1.7e18
    fit = spcg.solve(X, y, fit_intercept=True, ridge=ridge, plan=plan, tol=0, rng=0)
    assert_allclose(fit.coef, expected, 1e-9)
    assert fit.table()["p"][1] < 1e-20
    assert_allclose(SPCGRegressor().fit(X, y).coef_, expected, 1e-9)


@pytest.mark.parametrize("with_factor", [False, True])
def test_so_is_a_duration_between_two_timestamps(with_factor):
    rng = np.random.default_rng(0)
    start, duration = 256.0 * rng.integers(10**7, size=3000), 256.0 * rng.integers(4, size=3000)
    table = pd.DataFrame({"start": 1.7e18 + start, "end": 1.7e18 + start + duration})
    if with_factor:
        table["g"] = pd.Categorical(np.arange(3000) % 9)
    noise = rng.standard_normal(3000)
    assert spcg.solve(table, duration + noise, fit_intercept=True).coef[1] == pytest.approx(1, 1e-3)
    with pytest.warns(spcg.RankWarning):
        assert abs(spcg.solve(table, noise, fit_intercept=True).coef[1]) < 1e-9
