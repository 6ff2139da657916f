import numpy as np
import pytest
import statsmodels.api as sm
from hard_problems import (
    dummies_of_two_rows,
    heavy_tails,
    huge_rows,
    nearly_singleton_dummies,
    sorted_rows,
)
from numpy.testing import assert_allclose
from support import (
    NIST_DIGITS,
    ErrorMeter,
    conditioned,
    digits,
    every_path,
    folded,
    gaussian,
    may_give_way,
    nist,
    sketched,
)

import spcg


def heteroscedastic(targets=()):
    X, y = gaussian(d=5, targets=targets)
    return X + np.arange(5), (y.T * (1 + X[:, 0] ** 2)).T


@every_path
@pytest.mark.parametrize(("cov", "theirs"), [("exact", "nonrobust"), ("HC1", "HC1")])
@pytest.mark.parametrize("weighted", [False, True])
def test_against_statsmodels(plan, cov, theirs, weighted):
    X, y = heteroscedastic(targets=(2,))
    w = np.random.default_rng(0).random(len(y)) if weighted else None
    fit = spcg.solve(X, y, fit_intercept=True, weights=w, cov=cov, plan=plan, rng=0)
    for j in range(2):
        model = sm.WLS(y[:, j], sm.add_constant(X), 1.0 if w is None else w).fit(cov_type=theirs)
        assert_allclose([fit.intercept_stderr[j], *fit.stderr[:, j]], model.bse, rtol=1e-7)
        assert_allclose(fit.cov[j], model.cov_params()[1:, 1:], rtol=1e-6, atol=1e-10)
        assert fit.r2[j] == pytest.approx(model.rsquared)


@every_path
def test_the_summary_has_the_figures_of_statsmodels(plan):
    X, y = heteroscedastic()
    model = sm.OLS(y, sm.add_constant(X)).fit()
    text = spcg.solve(X, y, fit_intercept=True, cov="exact", plan=plan, rng=0).summary(0.9)
    table = np.array([line.split()[1:] for line in text.splitlines()[-6:]], float)
    columns = [model.params, model.bse, model.tvalues, model.pvalues, model.conf_int(0.1)]
    assert_allclose(table, np.column_stack(columns), rtol=5e-3, atol=1e-300)
    assert f"R² = {model.rsquared:.6f}" in text
    assert "approximate" not in text


@every_path
def test_ridge_gives_the_sandwich(plan):
    X, y = heteroscedastic()
    fit = spcg.solve(X, y, ridge=3000.0, cov="exact", plan=plan, rng=0)
    smoother = np.linalg.solve(X.T @ X + 3000 * np.eye(5), X.T)
    assert_allclose(fit.cov, fit.rss / (len(y) - 5) * smoother @ smoother.T, rtol=1e-8)
    assert_allclose(spcg.solve(X, y, ridge=3000.0, plan=plan, rng=0).stderr, fit.stderr, rtol=0.1)


@every_path
@pytest.mark.filterwarnings("ignore:.*rank")
def test_aliased_columns_give_the_pseudo_inverse(plan):
    X, y = heteroscedastic()
    X = np.column_stack([X, X[:, 0] + X[:, 1], np.zeros(len(y))])
    fit = spcg.solve(X, y, cov="exact", plan=plan, rng=0)
    assert_allclose(fit.stderr, sm.OLS(y, X).fit().bse, rtol=1e-7, atol=1e-12)
    assert "Aliased" in fit.summary()


def test_a_saturated_fit_has_no_standard_errors():
    fit = spcg.solve(*gaussian(3, 3))
    assert np.isnan(fit.stderr).all()
    assert "nan" in fit.summary()


@every_path
def test_extreme_scales_do_not_overflow(plan):
    X, y = heteroscedastic()
    scales = np.logspace(-200, 200, 5)
    plain, scaled = (spcg.solve(A, y, cov="exact", plan=plan, rng=0) for A in (X, X * scales))
    assert_allclose(scaled.stderr * scales, plain.stderr, rtol=1e-9)


@pytest.mark.parametrize("name", [name for name in NIST_DIGITS if name[-2:] not in ("r1", "r2")])
@pytest.mark.parametrize("copies", [1, 400])
def test_nist_standard_errors(name, copies):
    X, y, _, certified = nist(name)
    (n, d), plan = X.shape, sketched(512) if copies > 1 else None
    fit = spcg.solve(np.tile(X, (copies, 1)), np.tile(y, copies), cov="exact", plan=plan, rng=0)
    assert digits(fit.stderr * np.sqrt((copies * n - d) / (n - d)), certified) >= 5


@every_path
@pytest.mark.parametrize("ridge", [1e-20, 1e-8, 1.0, 1e6, 1e30])
@pytest.mark.parametrize("cov", ["sketch", "exact", "HC1"])
def test_ridge_with_dependent_columns(plan, ridge, cov):
    rng = np.random.default_rng(0)
    amounts = np.round(rng.gamma(4, 500, (6000, 2)))
    X = np.column_stack([amounts, amounts.sum(axis=1), np.eye(4)[rng.integers(4, size=6000)]])
    y = rng.standard_normal(6000)
    U, s, Vt = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    smoother = Vt[:5].T * (s / (s**2 + ridge))[:5] @ U[:, :5].T
    smoother = np.vstack([1 / 6000 - X.mean(axis=0) @ smoother, smoother])
    residuals = y - (smoother @ y)[0] - X @ (smoother @ y)[1:]
    noise = np.abs(residuals) if cov == "HC1" else np.sqrt(np.mean(residuals**2))
    expected = np.linalg.norm(smoother * noise, axis=1) * np.sqrt(6000 / 5994)
    fit = spcg.solve(X, y, fit_intercept=True, ridge=ridge, cov=cov, plan=plan, rng=0)
    assert_allclose([fit.intercept_stderr, *fit.stderr], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "make", [dummies_of_two_rows, nearly_singleton_dummies, heavy_tails, huge_rows, sorted_rows]
)
@pytest.mark.parametrize(
    "plan",
    [sketched(2048), sketched(2048, "sparse_sign"), folded(4), folded(), None],
    ids=repr,
)
@may_give_way
def test_no_standard_error_comes_from_a_sketch(make, plan):
    X, y = make(np.random.default_rng(0), 8192)
    exact = np.linalg.norm(np.linalg.inv(np.linalg.qr(X, mode="r")), axis=1)
    sigma = ErrorMeter(X, y).unit / X.shape[1] ** 0.5
    for seed in range(3):
        fit = spcg.solve(X, y, tol=0.1, plan=plan, rng=seed)
        assert_allclose(fit.stderr, sigma * exact, rtol=1e-7)
        assert (fit.cov_type, fit.stderr_error) == ("exact", 0)


@pytest.mark.parametrize("condition", [1e2, 1e5, 1e7, 1e10])
@pytest.mark.parametrize("cov", ["sketch", "exact"])
def test_narrow_data_has_exact_standard_errors_at_any_condition(condition, cov):
    X, y = conditioned(40_000, 8, condition, 0.5, seed=0)
    exact = np.linalg.norm(np.linalg.inv(np.linalg.qr(X, mode="r")), axis=1)
    fit = spcg.solve(X, y, cov=cov)
    assert fit.cov_type == "exact"
    assert_allclose(
        fit.stderr,
        exact * np.sqrt(fit.rss / 39_992),
        rtol=1e-7 + 1e-15 * condition,
    )


@every_path
@pytest.mark.parametrize("weighted", [False, True])
def test_a_constant_y_has_no_r_squared(plan, weighted):
    X, y = gaussian(d=2)[0], np.full(6000, 0.1)
    options = {"weights": np.abs(X[:, 0]) if weighted else None, "plan": plan, "rng": 0}
    for fit in (spcg.solve(X, y, fit_intercept=True, **options), spcg.solve(X, y, **options)):
        assert fit.tss == 0
        assert np.isnan(fit.r2)


def test_the_summary_names_its_r_squared_and_marks_aliased_columns():
    X, y = gaussian(d=3)
    with pytest.warns(spcg.RankWarning):
        text = spcg.solve(np.column_stack([X, X[:, 0], 0 * y]), y).summary()
    rows = text.splitlines()[-5:]
    assert [row.endswith("aliased") for row in rows] == [True, False, False, True, True]
    assert rows[-1].split()[2:7] == ["nan"] * 5
    assert "about the mean of y" in text
    assert "about the mean" not in spcg.solve(X, y, fit_intercept=True).summary()


@every_path
def test_a_ridge_on_a_rounded_total_has_exact_standard_errors(plan):
    rng = np.random.default_rng(0)
    parts = rng.lognormal(3, 1, (30_000, 3))
    X = np.column_stack([parts, parts.sum(axis=1).round(4)])
    options = {"fit_intercept": True, "ridge": 1.0, "cov": "exact", "plan": plan, "rng": 0}
    fit = spcg.solve(X, rng.standard_normal(len(X)), **options)
    _, s, Vt = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    expected = np.linalg.norm(Vt.T * s / (s * s + 1), axis=1) * np.sqrt(fit.rss / (len(X) - 5))
    assert_allclose(fit.stderr, expected, rtol=1e-8)


@every_path
def test_hc1_where_a_rare_baseline_has_tiny_residuals(plan):
    rng, n = np.random.default_rng(0), 60_000
    level, x = rng.integers(1, 6, size=n), rng.standard_normal(n)
    level[[11, 30_011, 50_011]] = 0
    X, y = np.column_stack([np.eye(6)[level][:, 1:], x]), (rng.random(n) < 0.1 * level) * 1.0
    fit = spcg.solve(X, y, fit_intercept=True, cov="HC1", plan=plan, rng=0)
    expected = sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC1").bse
    assert_allclose([fit.intercept_stderr, *fit.stderr], expected, rtol=1e-6)
