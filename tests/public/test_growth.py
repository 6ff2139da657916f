"""The shapes that have routes of their own, so that time and memory follow the job."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import conditioned, lapack

import spcg
from spcg import _machine as machine
from spcg._solver import Workers
from spcg._solver.qr import route
from spcg.sklearn import SPCGRegressor

pytestmark = pytest.mark.filterwarnings("ignore::spcg.RankWarning")


def peak_bytes(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def centred_minimum_norm(X, y, weights=None, rcond=1e-11):
    roots = np.sqrt(np.ones(len(y)) if weights is None else weights)
    X, y = X - np.average(X, 0, roots**2), y - np.average(y, 0, roots**2)
    return np.linalg.lstsq(X * roots[:, None], y * roots, rcond=rcond)[0]


def dummies_of(table, fit):
    dummies = pd.get_dummies(table, prefix_sep="[", dtype=float)
    return dummies[[name.removesuffix("]") for name in fit.feature_names]].to_numpy(float)


def test_sparse_x_with_many_clusters_stays_sparse():
    rng = np.random.default_rng(0)
    n, d = 20_000, 200
    dense = np.zeros((n, d))
    dense[np.arange(n).repeat(3), rng.integers(1, d, size=3 * n)] = rng.standard_t(3, 3 * n)
    dense[:, 0] = 1e4 + rng.random(n)
    y, labels, weights = rng.standard_normal(n), np.arange(n) // 2, rng.integers(3, size=n)
    X = scipy.sparse.csr_array(np.where(weights[:, None] | (dense == 0), dense, np.nan))
    options = {"cov": "cluster", "clusters": labels, "weights": weights, "fit_intercept": True}
    stderr, peak = peak_bytes(lambda: spcg.solve(X, y, **options).stderr)
    kept = weights > 0
    model = sm.WLS(y[kept], sm.add_constant(dense[kept] - dense.mean(axis=0)), weights[kept])
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": labels[kept]}).bse
    assert_allclose(stderr, expected[1:], 1e-7)
    assert peak < 8 * d * n // 2


@pytest.mark.parametrize("has_a_lone_row", [False, True])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_robust_errors_from_a_gram_matrix(fit_intercept, has_a_lone_row):
    rng = np.random.default_rng(0)
    X = rng.standard_t(4, (40_000, 40)) @ (np.eye(40) + 0.2) + 1e3 * fit_intercept
    if has_a_lone_row:  # whose residual is zero, which makes a weak column of its dummy
        X[:, 7] = np.arange(len(X)) == 99
    Y = X[:, :2] + rng.standard_normal((len(X), 2)) * np.abs(X[:, :2] - X[:, :2].mean(axis=0))
    fit = spcg.solve(X, Y, cov="HC1", fit_intercept=fit_intercept)
    design = sm.add_constant(X - X.mean(axis=0)) if fit_intercept else X
    for stderr, y in zip(fit.stderr.T, Y.T, strict=True):
        assert_allclose(stderr, sm.OLS(y, design).fit(cov_type="HC1").bse[-40:], 1e-7)


def test_what_has_a_matrix_for_each_target_is_refused_beyond_memory(monkeypatch):
    X, Y = np.random.default_rng(0).standard_normal((2, 400, 300))
    fit = spcg.solve(X, Y)
    monkeypatch.setattr(machine, "available_memory", lambda: 200 << 20)
    with pytest.raises(MemoryError, match="cov='HC1' with 300 targets"):
        spcg.solve(X, Y, cov="HC1")
    with pytest.raises(MemoryError, match="cov with 300 targets"):
        _ = fit.cov


def test_many_targets_of_well_conditioned_x_take_one_gram_matrix(monkeypatch):
    X, _ = conditioned(30_000, 100, 1.2, 0.5, seed=0)
    Y = np.random.default_rng(1).standard_normal((len(X), 150))
    monkeypatch.delattr(route, "absorb")
    model = SPCGRegressor(fit_intercept=False).fit(X, Y)
    assert model.n_iter_ == 1
    assert_allclose(model.coef_.T, lapack(X, Y), 0, 1e-12)


def test_nan_in_sparse_x_is_found_without_making_it_dense(monkeypatch):
    X = scipy.sparse.random(5000, 100, density=0.02, format="csr", random_state=0)
    X.data[-1] = np.nan
    monkeypatch.delattr(route, "absorb")
    with pytest.raises(ValueError, match=f"NaN.*column {X.indices[-1]}"):
        spcg.solve(X, np.ones(5000))


@pytest.mark.parametrize("ridge", [0.0, 0.5])
@pytest.mark.parametrize("movers", [0, 30])
def test_a_nested_factor_has_the_coefficients_of_its_dummies(ridge, movers):
    rng = np.random.default_rng(0)
    worker = rng.permutation(3000) % 900
    firm = worker % 80
    firm[:movers] = rng.integers(80, size=movers)
    table = pd.DataFrame({"worker": worker, "firm": firm}).astype("category")
    table["x"] = rng.standard_t(3, 3000) + firm
    y = table.x.to_numpy() + np.sin(worker) + rng.standard_normal(3000)
    fit = spcg.solve(table, y, fit_intercept=True, ridge=ridge)
    X = dummies_of(table, fit)
    X -= X.mean(axis=0)
    inverse = np.linalg.pinv(np.vstack([X, ridge**0.5 * np.eye(X.shape[1])]), 1e-10)[:, :3000]
    assert_allclose(fit.coef, inverse @ (y - y.mean()), 0, 1e-9)
    assert_allclose(fit.stderr, fit.sigma * np.linalg.norm(inverse, axis=1), 1e-7)


def short_table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_t(4, (30, 700)) + 100).add_prefix("gene")
    table.insert(3, "sex", pd.Categorical(np.arange(30) % 2))
    table.insert(9, "site", pd.Categorical(rng.integers(5, size=30)))
    return table, rng.standard_normal(30), rng.random(30) * (np.arange(30) != 4)


def test_a_short_table_with_factors_has_no_square_triangle():
    table, y, weights = short_table()
    table.iloc[7, 9] = np.nan
    options = {"weights": weights, "fit_intercept": True, "nan_policy": "omit"}
    fit, peak = peak_bytes(lambda: spcg.solve(table, y, **options))
    expected = centred_minimum_norm(dummies_of(table, fit), y, weights * (np.arange(30) != 7))
    assert_allclose(fit.coef, expected, 0, 1e-11)
    assert (fit.n_obs, fit.n_omitted, fit.rank) == (28, 1, 28)
    assert_allclose(fit.predict(table)[8:], y[8:], 0, 1e-9)
    assert peak < 8 * 700**2
    with pytest.raises(ValueError, match=r"'site' has a missing value.*row 7"):
        spcg.solve(table, y)


def test_short_parts_with_factors_add_up_to_a_tall_one():
    table, y, weights = short_table()
    table = table.iloc[:, :14].assign(y=y, w=weights)
    parts = [spcg.compress(table[i : i + 3], "y", weights="w") for i in range(0, 30, 3)]
    fit = sum(parts).solve(fit_intercept=True)
    assert_allclose(fit.coef, centred_minimum_norm(dummies_of(table, fit), y, weights), 1e-9)


def test_smooth_columns_of_deficient_rank():
    rng = np.random.default_rng(0)
    points, centres = rng.random((1500, 2)), rng.random((400, 2))
    X = np.exp(-10 * np.square(points[:, None] - centres).sum(axis=2))
    y = np.sin(5 * points[:, 0]) + 0.1 * rng.standard_normal(len(X))
    fit = spcg.solve(X, y, tol=0)
    left = np.linalg.svd(X / np.linalg.norm(X, axis=0), full_matrices=False)[0][:, : fit.rank]
    assert fit.rank < 350
    assert_allclose(np.sum((y - X @ fit.coef) ** 2), y @ y - np.sum((y @ left) ** 2), 2e-3)


def test_a_long_sum_with_new_levels_in_each_part():
    rng = np.random.default_rng(0)
    days = [
        pd.DataFrame({"user": 900 * day + np.arange(2000) % 1000, "x": rng.random(2000)})
        for day in range(12)
    ]
    days = [day.assign(y=day.x + np.sin(day.user) + rng.random(2000)) for day in days]
    parts = [spcg.compress(day, "y", categorical=["user"]) for day in days]
    table = pd.concat(days)
    within = table[["x", "y"]] - table.groupby("user")[["x", "y"]].transform("mean")
    for total in (sum(parts), sum(parts[6:]) + (parts[0] + sum(parts[1:6]))):
        assert total.n_obs == len(table)
        assert_allclose(total.solve().coef[-1], within.x @ within.y / (within.x @ within.x))

    total = sum(parts)
    with pytest.raises(ValueError, match="different columns"):
        total + spcg.compress(days[0].rename(columns={"x": "z"}), "y", categorical=["user"])
    with pytest.raises(TypeError, match="two levels with one name"):
        total + spcg.compress(days[0].astype({"user": str}), "y", categorical=["user"])


def test_predict_keeps_to_the_threads_of_the_fit(monkeypatch):
    X, y = conditioned(2000, 4, 10, 0.5, seed=0)
    models = spcg.solve(X, y, workers=3), SPCGRegressor(n_jobs=3).fit(X, y)
    counts = []
    monkeypatch.setattr(Workers, "count_tasks", lambda self, *_: counts.append(self.count) or 1)
    for model in models:
        model.predict(X)
    assert counts == [3, 3]
