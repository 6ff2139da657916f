"""The table, `wald` and `interval` agree on what the data support."""

import os
import signal
import threading

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import gaussian

import spcg
from spcg._solver.qr.preconditioner import Preconditioner

pytestmark = pytest.mark.filterwarnings("ignore::spcg.RankWarning")


def f_by_comparing(y, smaller, larger):
    fits = [np.linalg.lstsq(A, y, rcond=1e-10) for A in (smaller, larger)]
    rss = [np.square(y - A @ fit[0]).sum() for A, fit in zip((smaller, larger), fits, strict=True)]
    df = fits[1][2] - fits[0][2]
    return (rss[0] - rss[1]) / df / (rss[1] / (len(y) - fits[1][2])), df


@pytest.mark.parametrize("n", [400, 400_000])
@pytest.mark.parametrize("offset", [0, 2020])
@pytest.mark.parametrize("as_factors", [[], ["after"]])
def test_two_clusters_leave_a_difference_in_differences_no_variance(n, offset, as_factors):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(2, size=(n, 2)), columns=["treated", "after"])
    table = table.assign(both=table.treated * table.after, after=table.after + offset)
    options = {"cov": "cluster", "clusters": table.treated, "categorical": as_factors}
    fit = spcg.solve(table, offset + rng.standard_normal(n), fit_intercept=True, **options)
    assert np.isnan([fit.table()[name] for name in ("stderr", "t", "p", "low")]).all()
    assert np.isnan([*fit.vcov.flat, *fit.interval(table[:3])[0]]).all()
    assert "the scores cancel" in fit.summary()
    with pytest.raises(ValueError, match="singular"):
        fit.wald(["both"])


@pytest.mark.parametrize("as_factor", [False, True])
def test_a_level_of_one_row_has_no_robust_error_and_a_quiet_one_has(as_factor):
    rng = np.random.default_rng(0)
    codes = np.append(np.arange(999) % 3, 3)
    y = 0.1 + np.where(codes == 1, 1e-9, 1) * rng.standard_normal(1000)
    X = pd.DataFrame({"g": pd.Categorical(codes)}) if as_factor else np.eye(4)[codes]
    expected = [y[codes == code].std() / (333 * 0.996) ** 0.5 for code in range(3)]
    assert_allclose(spcg.solve(X, y, cov="HC1").stderr, [*expected, np.nan], 1e-5)


@pytest.mark.parametrize("categorical", [[], ["week"]])
@pytest.mark.parametrize("two_ways", [False, True])
def test_restrictions_whose_robust_covariance_is_singular_are_refused(categorical, two_ways):
    rng = np.random.default_rng(0)
    shop, rows = rng.integers(30, size=20_000), np.arange(20_000)
    table = pd.DataFrame({f"pilot{k}": (shop == k) * 1.0 for k in range(3)})
    table["week"] = rng.integers(2, size=20_000)
    options = {"cov": "cluster", "clusters": (shop, rows) if two_ways else shop}
    fit = spcg.solve(
        table, rng.random(20_000), fit_intercept=True, categorical=categorical, **options
    )
    with pytest.raises(ValueError, match="singular"):
        fit.wald([[0, 1, -1, 0, 0], [0, 0, 1, -1, 0]])
    with pytest.raises(ValueError, match="singular"):
        fit.wald([[0, 1, -1, 0, 0], [0, 0, 0, 0, 1]])


def test_without_noise_a_coefficient_of_zero_is_not_significant():
    X, _ = gaussian(5000, 6)
    fit = spcg.solve(X, X[:, :2] @ [0.3, 0.7], fit_intercept=True)
    assert np.isnan(fit.table()["p"]).tolist() == [True, False, False, True, True, True, True]
    assert np.isnan(fit.wald(["x2", "x3"]).p)
    assert fit.wald(["x0", "x3"]).p == 0


@pytest.mark.parametrize("cov", ["exact", "HC1", "cluster"])
def test_a_cubic_in_calendar_years_is_tested_like_a_centred_one(cov):
    rng = np.random.default_rng(0)
    year, zone = rng.integers(2018, 2025, 6000) * 1.0, rng.integers(5, size=6000)
    y, shop = 0.02 * year + rng.standard_normal(6000), rng.integers(80, size=6000)
    centred = np.column_stack([np.vander(year - 2021, 4, True), np.eye(5)[zone][:, 1:]])
    kinds = {"exact": "nonrobust", "HC1": "HC1", "cluster": "cluster"}
    groups = {"groups": shop} if cov == "cluster" else None
    expected = sm.OLS(y, centred).fit(cov_type=kinds[cov], cov_kwds=groups).f_test(np.eye(8)[1:])
    table = pd.DataFrame({"t1": year, "t2": year**2, "t3": year**3, "zone": pd.Categorical(zone)})
    fit = spcg.solve(table, y, fit_intercept=True, cov=cov, clusters=shop if groups else None)
    assert fit.wald(["t1", "t2", "t3", "zone"]).statistic == pytest.approx(expected.fvalue, 1e-4)


@pytest.mark.parametrize("tested", [["year"], ["worker"], ["year", "x"], ["year", "after"]])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_a_factor_is_tested_on_what_is_left_of_it(tested, fit_intercept):
    rng = np.random.default_rng(0)
    year, worker = rng.integers(8, size=3000), rng.integers(40, size=3000)
    columns = {"x": rng.random(3000), "after": 1e6 * (year >= 4), "age": 0.1 * year + worker % 9}
    table = pd.DataFrame(columns | {"year": year, "worker": worker})
    y = table.x + 0.05 * year + rng.standard_normal(3000)
    fit = spcg.solve(table, y, categorical=["year", "worker"], fit_intercept=fit_intercept)
    columns |= {"ones": np.ones((3000, int(fit_intercept))), "after": year >= 4}
    columns |= {"year": np.eye(8)[year][:, fit_intercept:], "worker": np.eye(40)[worker][:, 1:]}
    smaller = np.column_stack([own for name, own in columns.items() if name not in tested])
    statistic, df = f_by_comparing(y, smaller, np.column_stack(list(columns.values())))
    test = fit.wald(tested)
    assert (test.statistic, test.df) == (pytest.approx(statistic, 1e-6), df)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("ridge", [0, 1])
def test_only_rows_with_the_fitted_dependence_have_an_interval(dtype, container, ridge):
    rng = np.random.default_rng(0)
    parts = 100 + rng.random((3000, 2))
    X = np.column_stack([parts, parts.sum(axis=1), np.zeros(3000)]).astype(
        float if ridge else dtype
    )
    y = parts[:, 0] + rng.standard_normal(3000)
    fit = spcg.solve(container(X), y, fit_intercept=True, ridge=ridge)
    low, high = fit.interval(container(X))
    expected = sm.OLS(y, sm.add_constant(parts)).fit().get_prediction().conf_int()
    assert_allclose(np.column_stack([low, high]), expected, 1e-4)
    assert np.isnan(fit.interval(container(X[:2] + 0.01 * np.eye(2, 4, 2)))).all()


def test_a_worker_at_a_firm_of_another_island_has_no_interval():
    rng = np.random.default_rng(0)
    island = rng.integers(2, size=4000)
    table = pd.DataFrame(rng.integers([20, 3], size=(4000, 2)) + np.outer(island, [20, 3]))
    fit = spcg.solve(table, rng.random(4000), categorical=[0, 1], fit_intercept=True)
    low, _ = fit.interval(pd.DataFrame([[1, 1], [1, 4], [25, 4], [25, 0]]))
    assert np.isnan(low).tolist() == [False, True, False, True]


@pytest.mark.parametrize("cov", ["nonrobust", "HC1"])
def test_vcov_has_the_intercept(cov):
    X, y = gaussian(500, 3, targets=(2,))
    fit = spcg.solve(X + 2, y, fit_intercept=True, cov=cov.replace("nonrobust", "exact"))
    for found, target in zip(fit.vcov, y.T, strict=True):
        assert_allclose(
            found, sm.OLS(target, sm.add_constant(X + 2)).fit(cov_type=cov).cov_params()
        )


@pytest.mark.parametrize("cov", ["nonrobust", "HC1", "cluster"])
@pytest.mark.parametrize(
    "library",
    [pd.DataFrame, lambda own: pl.from_pandas(own).lazy(), lambda own: dd.from_pandas(own, 3)],
)
def test_the_mean_alone(cov, library):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.random(500), "w": rng.random(500), "g": np.arange(500) // 10})
    groups = {"groups": table.g} if cov == "cluster" else None
    expected = sm.WLS(table.y, np.ones(500), table.w).fit(cov_type=cov, cov_kwds=groups, use_t=True)
    options = {"cov": cov.replace("nonrobust", "sketch"), "clusters": "g" if groups else None}
    fit = spcg.solve(library(table), "y", features=[], weights="w", fit_intercept=True, **options)
    assert_allclose([fit.intercept, fit.intercept_stderr], [*expected.params, *expected.bse])
    assert_allclose(fit.predict(table), expected.fittedvalues)
    assert_allclose(np.transpose(fit.interval(table[:1])), expected.conf_int())
    assert fit.wald(["intercept"]).statistic == pytest.approx(expected.tvalues.iloc[0] ** 2)
    assert (fit.r2, fit.rank, fit.error_estimate) == pytest.approx((0, 1, 0), abs=1e-9)
    assert "intercept" in fit.summary()


def test_the_mean_of_an_array_and_of_a_triangle():
    X, y = gaussian(100_000, 2, targets=(2,))
    triangle = spcg.compress(X, y)
    for fit in [
        spcg.solve(X, y, features=[], fit_intercept=True),
        spcg.solve(scipy.sparse.csr_array(X), y, features=[], fit_intercept=True, ridge=1),
        spcg.solve(X[:, :0], y, fit_intercept=True),
        triangle.solve(features=[], fit_intercept=True),
        spcg.compress(X, y, features=[]).solve(fit_intercept=True),
    ]:
        assert_allclose(fit.predict(X), np.broadcast_to(y.mean(axis=0), y.shape))
        assert_allclose(fit.table()["stderr"], y.std(axis=0, ddof=1) / len(y) ** 0.5)
        assert_allclose(triangle.rss(fit), len(y) * y.var(axis=0))
    for call in (lambda: spcg.solve(X, y, features=[]), lambda: triangle.solve(features=[])):
        with pytest.raises(ValueError, match="features is empty"):
            call()


def test_names_and_labels_stay_text():
    odd = "a\n\x1b[2J\u202eb"
    table = pd.DataFrame(
        {odd: np.arange(9.0), "g": [odd, "b", "c"] * 3, f"y{odd}": np.arange(9) ** 2}
    )
    fit = spcg.solve(table, [f"y{odd}"], categorical=["g"], fit_intercept=True)
    assert all(line.isprintable() for line in fit.summary().split("\n"))
    assert fit.summary().count(r"a\n\x1b[2J\u202eb") == 3
    assert fit.table()["name"][1] == odd
    labels = ["_warm", "run_$a_$"]
    fit = spcg.solve(*gaussian(), plan=spcg.Plan.paper(6000, 12), rng=0)
    ax = spcg.plot.convergence(fit, fit, labels=labels)
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == labels
    ax.figure.canvas.draw()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_that_is_forked_during_another_threads_statistics_can_fit(monkeypatch):
    X, y = gaussian(50, 2)
    has_begun, may_end, whitener = threading.Event(), threading.Event(), Preconditioner.whitener

    def held_up(preconditioner):
        if threading.current_thread() is thread:
            has_begun.set()
            may_end.wait(60)
        return whitener(preconditioner)

    monkeypatch.setattr(Preconditioner, "whitener", held_up)
    thread = threading.Thread(target=lambda: spcg.solve(X, y).stderr)
    thread.start()
    assert has_begun.wait(60)
    if not (child := os.fork()):
        signal.alarm(30)
        os._exit(len(spcg.solve(X, y).stderr))
    may_end.set()
    thread.join()
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 2
