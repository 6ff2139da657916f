"""Conventions, against statsmodels and pyfixest themselves on generated designs."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyfixest
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose

import spcg

pytestmark = pytest.mark.filterwarnings("ignore::spcg.RankWarning", "ignore:The inplace keyword")


def panel(seed, n=900):
    """Workers and plants overlap within regions. Some workers have one row."""
    rng = np.random.default_rng(seed)
    region = rng.integers(rng.integers(8, 15), size=n)
    table = pd.DataFrame({"region": region, "year": rng.integers(9, size=n)})
    table["worker"] = 20 * region + (12 * rng.random(n) ** 4).astype(int)
    table["plant"] = 3 * region + rng.integers(3, size=n)
    table["x"] = rng.standard_t(4, n) + table.worker % 5
    table["z"] = 100 + table.x + rng.standard_normal(n) + table.year
    noise = rng.standard_normal(n) * (1 + table.year % 3) + np.sin(region * table.year)
    return table.assign(y=table.x + table.plant % 4 + noise, w=rng.random(n) + 0.1, v=noise**2)


TIGHT = pyfixest.MapDemeaner(fixef_tol=1e-13)
FACTORS = [["worker"], ["worker", "year"], ["worker", "plant"], ["plant", "year", "worker"], []]
ERRORS = {
    "classical": ({}, "iid"),
    "HC1": ({"cov": "HC1"}, "HC1"),
    "region": ({"cov": "cluster", "clusters": "region"}, {"CRV1": "region"}),
    "worker": ({"cov": "cluster", "clusters": "worker"}, {"CRV1": "worker"}),
    "two ways": ({"cov": "cluster", "clusters": ["region", "year"]}, {"CRV1": "region+year"}),
}


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("seed", range(10))
def test_slopes_beside_factors_against_pyfixest(seed, errors):
    table, factors = panel(seed), FACTORS[seed % 5]
    options, vcov = ERRORS[errors]
    weights = "w" if seed >= 5 else None
    model = {"features": ["x", "z", *factors], "categorical": factors, "fit_intercept": True}
    sources = table, [table[:400], table[400:].iloc[:, ::-1]], dd.from_pandas(table, npartitions=3)
    fit = spcg.solve(sources[seed % 3], "y", weights=weights, **model, **options)

    # pyfixest counts the levels rather than their rank, which is the same only where the factors
    # are connected. So its own K is compared there, and LAPACK's ranks everywhere.
    def is_nested(name):
        ways = np.atleast_1d(options.get("clusters", []))
        return any(table.groupby(name)[way].nunique().max() == 1 for way in ways)

    def rank(names):
        dummies = pd.get_dummies(table[names].astype(str)) if names else np.ones((1, 1))
        return np.linalg.matrix_rank(np.asarray(dummies, float))

    formula = "y ~ x + z" + " | " * bool(factors) + " + ".join(factors)
    ssc = pyfixest.ssc(k_adj=False, G_adj=errors != "HC1")
    given = {"vcov": vcov, "weights": weights, "fixef_rm": "none", "demeaner": TIGHT}
    peer = pyfixest.feols(formula, table, ssc=ssc, **given)
    parameters = 2 + rank(factors) - rank(list(filter(is_nested, factors))) + 1
    correction = (len(table) - (errors != "HC1")) / (len(table) - parameters)
    assert_allclose(fit.coef[:2], peer.coef()[["x", "z"]], 1e-8)
    assert_allclose(fit.stderr[:2], peer.se()[["x", "z"]] * correction**0.5, 1e-8)
    if "plant" not in factors:
        peer = pyfixest.feols(formula, table, **given)
        rows = slice(1, 3)
        assert_allclose(fit.table()["stderr"][rows], peer.se()[["x", "z"]], 1e-8)
        assert_allclose(fit.table()["p"][rows], peer.pvalue()[["x", "z"]], 1e-6, 1e-15)


def by_statsmodels(table, target, design, errors):
    options = {"use_t": True}
    if errors == "HC1":
        options["cov_type"] = "HC1"
    elif errors != "classical":
        options |= {"cov_type": "cluster", "cov_kwds": {"groups": table.region}}
    return sm.WLS(table[target], design, table.w).fit(**options)


@pytest.mark.parametrize("errors", ["classical", "HC1", "region"])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("factors", [[], ["year"], ["shift", "year"]])
def test_tests_and_intervals_against_statsmodels(errors, fit_intercept, factors):
    table = panel(0).assign(year=lambda own: own.year % 5, shift=lambda own: own.index % 3)
    model = {"features": ["x", *factors, "z"], "categorical": factors, "weights": "w"}
    fit = spcg.solve(table, ["y", "v"], **model, fit_intercept=fit_intercept, **ERRORS[errors][0])
    dummies = [
        pd.get_dummies(table[name], drop_first=fit_intercept or j > 0)
        for j, name in enumerate(factors)
    ]
    design = np.column_stack([np.ones((900, int(fit_intercept))), table.x, *dummies, table.z])
    names = fit.table()["name"][: design.shape[1]]
    mixed = np.random.default_rng(0).standard_normal((2, len(names)))
    chosen = np.eye(len(names))[[name.startswith(("year", "z")) for name in names]]

    for k, target in enumerate(["y", "v"]):
        peer = by_statsmodels(table, target, design.astype(float), errors)
        assert_allclose([fit.df_resid, fit.sigma[k]], [peer.df_resid, peer.scale**0.5])
        for given, matrix, value in [
            (["z", *factors[-1:]], chosen, 0),
            (mixed, mixed, [1, 2]),
            (np.vstack([mixed, mixed[0] - mixed[1]]), mixed, 0),
        ]:
            found = fit.wald(given, value)
            expected = peer.f_test((matrix, np.broadcast_to(value, len(matrix))))
            assert_allclose(found.statistic[k], expected.fvalue, 1e-8)
            assert_allclose(found.p[k], expected.pvalue, 1e-6, 1e-300)
            assert (found.df, found.df_denom) == (expected.df_num, expected.df_denom)
        of_table = np.kron(np.eye(2)[k], mixed)
        assert_allclose(fit.wald(of_table).statistic, peer.f_test(mixed).fvalue, 1e-8)

        new = design[:50].astype(float)
        for given in (table[:50], scipy.sparse.csr_array(new[:, fit_intercept:])):
            found = np.transpose(fit.interval(given, 0.9))[k]
            assert_allclose(found, peer.t_test(new).conf_int(0.1), 1e-8)
        if errors != "region":  # for which get_prediction alone forgets that t has G - 1
            found = np.transpose(fit.interval(table[:50], observation=True))[k]
            assert_allclose(found, peer.get_prediction(new, weights=1).conf_int(obs=True), 1e-8)


def test_a_joint_test_of_nearly_parallel_columns_keeps_its_digits():
    rng = np.random.default_rng(0)
    base, other, noise = np.round(rng.standard_normal((3, 500)) * 2**10) / 2**10
    y = 0.1 * base + noise
    fit = spcg.solve(np.column_stack([base, base + other * 2.0**-30]), y, cov="exact")
    expected = sm.OLS(y, np.column_stack([base, other])).fit().fvalue
    assert_allclose(fit.wald(["x0", "x1"]).statistic, expected, 1e-5)


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("factors", [[], ["worker"], ["worker", "region"]])
def test_only_what_the_data_determine_is_tested(factors, fit_intercept):
    table = panel(1).assign(sum=lambda own: 0.1 * own.x + own.z, size=lambda own: own.worker % 7)
    options = {"categorical": factors, "fit_intercept": fit_intercept}
    fit = spcg.solve(table, "y", features=["x", "z", "sum", "size", *factors], **options)
    lean = spcg.solve(table, "y", features=["x", "z", "size", *factors], **options)
    names = fit.table()["name"]
    row = lambda **terms: [terms.get(name, 0) for name in names]  # noqa: E731
    assert_allclose(fit.wald([row(x=1, sum=0.1), row(z=1, sum=1)]), lean.wald(["x", "z"]), 1e-7)
    refused = [["x"], row(x=1, sum=1), *([["size"]] if factors else [])]
    for restrictions in refused:
        with pytest.raises(ValueError, match="cannot be estimated: the data do not determine"):
            fit.wald(restrictions)
    if factors:  # two workers of one region and size
        contrast = row(**{"worker[21]": 1, "worker[28]": -1})
        alone = spcg.solve(table, "y", features=["x", "z", "worker"], categorical=["worker"])
        expected = [{"worker[21]": 1, "worker[28]": -1}.get(n, 0) for n in alone.table()["name"]]
        assert_allclose(fit.wald(contrast), alone.wald(expected), 1e-7)


def test_a_negative_two_way_variance_is_nan_and_the_summary_says_why():
    ways = np.column_stack([np.arange(64) % 4, np.arange(64) // 16])
    y = (-1.0) ** ways.sum(axis=1) + np.arange(64) / 1e3  # it cancels within either way
    fit = spcg.solve(np.ones(64), y, cov="cluster", clusters=ways)
    assert np.isnan([fit.stderr[0], fit.cov[0, 0]]).all()
    assert "negative variances" in fit.summary()
    with pytest.raises(ValueError, match="not positive"):
        fit.wald(["x0"])


def test_what_the_summary_says_of_factors():
    table = panel(2).assign(size=lambda own: own.worker % 7)
    model = {"features": ["x", "size", "worker"], "categorical": ["worker"], "fit_intercept": True}
    singletons = (table.worker.value_counts() == 1).sum()
    for weights in (None, "w"):
        fit = spcg.solve(table, "y", **model, cov="HC1", weights=weights)
        assert f"Singletons: {singletons} levels" in fit.summary()
    fit = spcg.solve(table, "y", **model)
    assert "Singletons" not in fit.summary()
    assert np.isnan(fit.table()["p"]).tolist() == fit.table()["aliased"].tolist()
    assert fit.table()["aliased"][:3].tolist() == [False, False, True]
    assert fit.summary().count("\nworker[") == 1
    assert fit.summary(all_levels=True).count("\nworker[") == table.worker.nunique() - 1


def test_refusals():
    table = panel(3)
    model = {"features": ["x", "year", "plant"], "categorical": ["plant", "year"]}
    fit = spcg.solve(table, ["y", "v"], **model)
    nested = spcg.solve(table, "y", **model, cov="cluster", clusters="region")
    few = spcg.solve(table, "y", **model, cov="cluster", clusters=table.index % 3)
    size = len(fit.coef)
    for call, error, message in [
        (lambda: fit.wald(["yaer"]), ValueError, "'yaer', which the fit lacks"),
        (lambda: fit.wald([[1, 2]]), ValueError, f"2 columns, but needs {size}"),
        (lambda: fit.wald(np.ones(2 * size)), ValueError, "across targets"),
        (lambda: fit.wald([]), ValueError, "not all zero"),
        (lambda: fit.wald(["x"], [1, 2]), ValueError, "value must be"),
        (lambda: fit.wald(np.ones((2, size)), [1, 2]), ValueError, "contradict"),
        (lambda: nested.wald(["plant"]), ValueError, "nested in the clusters"),
        (lambda: nested.interval(table), ValueError, "nested in the clusters"),
        (lambda: few.wald("year"), ValueError, "3 clusters can test at most 2"),
        (lambda: fit.interval(table, 95), ValueError, "level"),
        (lambda: fit.interval(iter([table])), TypeError, "in memory"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_columns_that_are_named_by_integers():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((50, 3)), rng.standard_normal(50)
    fit, peer = spcg.solve(pd.DataFrame(X), y), sm.OLS(y, X).fit()
    assert_allclose(fit.wald([0, 2]).statistic, peer.f_test(np.eye(3)[[0, 2]]).fvalue, 1e-10)
    assert_allclose(fit.wald([0, 1, 1]).statistic, peer.f_test([0, 1, 1]).fvalue, 1e-10)
    with pytest.raises(ValueError, match="could be the names of columns, or a row"):
        fit.wald([0, 1, 2])
