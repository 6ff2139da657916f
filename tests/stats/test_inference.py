import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import NIST_DIGITS, digits, every_path, gaussian, nist, sketched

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


def test_the_sketchs_standard_errors_on_the_flights(flights):
    exact = spcg.solve(*flights, cov="exact", rng=0)
    for seed in range(3):
        fit = spcg.solve(*flights, plan=spcg.Plan.auto(*flights[0].shape, stage1=False), rng=seed)
        errors = fit.stderr / exact.stderr - 1
        assert np.abs(errors).max() < 5 * fit.stderr_error
        assert np.sqrt(np.mean(errors**2)) < 2 * fit.stderr_error
    assert f"approximate, from the sketch, with an expected error of {fit.stderr_error:.1%}" in (
        fit.summary()
    )
