"""The projection gives Householder's triangle, also where the Gram matrix could not."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from support import ErrorMeter, backward_error, conditioned, gaussian

import spcg

pytestmark = pytest.mark.filterwarnings("ignore::spcg.RankWarning")

N = 20_000


def designs():
    """Each is some factors' codes, numbers and weights."""
    rng = np.random.default_rng(0)
    fine, coarse = rng.integers(200, size=N), rng.integers(9, size=N)
    time, noise = np.linspace(0, 1, N), rng.standard_normal((N, 2))
    stairs = [(60 * time).astype(int), (60 * time + 0.03).astype(int)]
    return {
        "crossed": ([fine, coarse], noise, None),
        "dozens of nested levels": ([fine, fine // 4, coarse], noise, None),
        "nested but for a light row": (
            [fine, np.r_[1, fine[1:]] // 4],
            noise,
            np.r_[1e-9, time[1:]],
        ),
        "two components": ([fine, coarse + 9 * (fine % 2)], noise, None),
        "a number of the levels": ([fine, coarse], np.c_[noise, np.sqrt(fine) + coarse], None),
        "a chain": (stairs, np.c_[noise, time], None),
        "powers": ([coarse], (2 + time[:, None]) ** np.arange(1, 7), None),
        "wild weights": ([fine, coarse], noise + 1e3, np.exp(8 * rng.standard_normal(N))),
    }


@pytest.mark.parametrize("name", designs())
@pytest.mark.parametrize("storage", ["table", "csr"])
def test_rank_and_fitted_values_are_those_of_qr(name, storage):
    factors, numbers, weights = designs()[name]
    dummies = [np.eye(codes.max() + 1)[codes][:, int(j > 0) :] for j, codes in enumerate(factors)]
    dense = np.hstack([*dummies, numbers])
    y = dense @ np.cos(np.arange(dense.shape[1])) + np.random.default_rng(1).standard_normal(N)
    columns = [pd.Series(codes, dtype="category") for codes in factors] + [pd.DataFrame(numbers)]
    table = pd.concat(columns, axis=1, ignore_index=True)
    X = table if storage == "table" else scipy.sparse.csr_array(dense)
    fit = spcg.solve(X, y, weights=weights, tol=0)

    root = np.sqrt(np.ones(N) if weights is None else weights)
    A = dense * root[:, None]
    norms = np.linalg.norm(A, axis=0)
    coef, _, rank, _ = scipy.linalg.lstsq(A / norms, y * root, cond=1e-13)
    assert fit.rank == rank
    assert np.linalg.norm(A @ (fit.coef - coef / norms)) < 1e-12 * np.linalg.norm(y * root)
    assert fit.rss == pytest.approx(np.sum((y * root - A @ fit.coef) ** 2), rel=1e-10)


@pytest.mark.parametrize(("condition", "reads"), [(1, 1), (3, 1), (1e2, 2), (1e4, 2), (1e9, 1)])
@pytest.mark.parametrize("residual", [1e-2, 0.5])
def test_wide_rows_at_full_accuracy(condition, reads, residual):
    X, y = conditioned(30_000, 100, condition, residual, seed=0)
    fit = spcg.solve(X, y, tol=0)
    assert fit.passes == reads
    assert backward_error(X, y, fit.coef) < 4e-16
    inverse = np.linalg.inv(np.linalg.qr(X, mode="r"))
    assert_allclose(fit.stderr, np.linalg.norm(inverse, axis=1) * fit.rss**0.5 / 29_900**0.5, 1e-6)


@pytest.mark.parametrize("intercept", [False, True])
def test_a_ridge_on_correlated_wide_rows(intercept):
    X, y = conditioned(30_000, 100, 1e4, 0.5, seed=0)
    fit = spcg.solve(X, y, ridge=1e-6, fit_intercept=intercept, tol=0)
    A, b = X - intercept * X.mean(axis=0), y - intercept * y.mean()
    A, b = np.vstack([A, 1e-3 * np.eye(100)]), np.append(b, np.zeros(100))
    assert backward_error(A, b, fit.coef) < 4e-16


@pytest.mark.parametrize(("residual", "reads"), [(0.5, 1), (1e-7, 2)])
def test_the_default_spares_a_sweep_only_within_its_estimate(residual, reads):
    X, y = conditioned(100_000, 30, 1e3, residual, seed=0)
    fit = spcg.solve(X, y)
    assert fit.passes == reads
    assert ErrorMeter(X, y)(fit.coef) <= fit.error_estimate <= 1e-4
    assert fit.rss == pytest.approx(np.sum((y - X @ fit.coef) ** 2), rel=1e-8)


def sorted_panel(levels, noise, within):
    """Heavy-tailed, and with a number that is nearly one of the levels."""
    rng = np.random.default_rng(0)
    firm, month = np.sort((levels * rng.random(N) ** 2).astype(int)), rng.integers(5, size=N)
    x = rng.standard_t(3, N) + np.linspace(0, 9, N)
    table = pd.DataFrame({"x": x, "size": 1e3 + np.sqrt(firm) + within * (x + rng.random(N))})
    table = table.assign(firm=pd.Categorical(firm), month=pd.Categorical(month))
    dummies = pd.get_dummies(table, dtype=float).drop(columns="month_0").to_numpy()
    return table, dummies, x + np.cos(firm) + month + noise * rng.standard_t(4, N)


@pytest.mark.parametrize(
    ("noise", "within", "reads"), [(1, 1, 1), (0.1, 3, 1), (1e-6, 1, 2), (1, 1e-4, 2)]
)
@pytest.mark.parametrize("levels", [7, 150])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_factors_spare_a_sweep_only_within_the_estimate(is_weighted, levels, noise, within, reads):
    table, dummies, y = sorted_panel(levels, noise, within)
    root = np.random.default_rng(1).lognormal(size=N) ** 0.5 if is_weighted else np.ones(N)
    fit = spcg.solve(table, y, weights=root**2 if is_weighted else None)
    A, b = dummies * root[:, None], y * root
    assert fit.passes == reads
    assert ErrorMeter(A, b)(fit.coef) <= fit.error_estimate <= 1e-4
    rss = np.sum((b - A @ fit.coef) ** 2)
    assert fit.rss == pytest.approx(rss, rel=1e-8)
    inverse = np.linalg.inv(np.linalg.qr(A, mode="r"))
    assert_allclose(fit.stderr, np.linalg.norm(inverse, axis=1) * (rss / fit.df_resid) ** 0.5, 1e-8)
    assert spcg.solve(table, y, tol=0).passes == 2


@pytest.mark.parametrize("close_columns", ["numbers", "dummies"])
def test_one_sweep_keeps_track_of_strong_columns_that_pivots_have_moved(close_columns):
    """The close columns are too ill-conditioned for so few, but not for all the table's."""
    rng, n = np.random.default_rng(0), 5000
    numbers, months = (3, 30) if close_columns == "numbers" else (25, 4)
    for gap in np.geomspace(0.025, 0.015, 6):
        X = rng.standard_normal((n, numbers))
        firm, month = rng.integers(40, size=n), rng.integers(months, size=n)
        weights = np.ones(n)
        if close_columns == "numbers":
            X[:, 1] = X[:, 0] + gap * X[:, 1]
        else:  # only light rows tell the second month from its firms
            month = np.where(firm < 10, 1, np.where(month == 1, 0, month))
            month[:200] = rng.integers(months, size=200)
            weights[:200] = 8 * gap**2
        table = pd.DataFrame(X).add_prefix("x")
        table = table.assign(firm=pd.Categorical(firm), month=pd.Categorical(month))
        dummies = pd.get_dummies(table, dtype=float).drop(columns="month_0").to_numpy()
        y = X[:, 0] + np.cos(firm) + np.sin(month) + 3 * rng.standard_normal(n)
        fit = spcg.solve(table, y, weights=weights)
        root = np.sqrt(weights)
        assert ErrorMeter(dummies * root[:, None], y * root)(fit.coef) <= fit.error_estimate < 1e-6
        assert fit.passes == 1


@pytest.mark.parametrize("unit", [1e-200, 1e-130, 1e130, 1e200])
def test_numbers_whose_squares_are_out_of_range_beside_factors(unit):
    table, dummies, y = sorted_panel(7, 1, 1)
    fit = spcg.solve(table.assign(x=table.x * unit), y)
    assert ErrorMeter(dummies, y)(np.append(fit.coef[0] * unit, fit.coef[1:])) < 1e-8


def test_a_sample_that_misses_a_dependence_decides_only_the_speed():
    X, y = gaussian(30_000, 100)
    X[12_345] *= 1e9  # beside this row, all the columns are parallel
    assert backward_error(X, y, spcg.solve(X, y, tol=0).coef) < 4e-16


@pytest.mark.parametrize("unit", [1.0, 1e6, 1e12])
@pytest.mark.parametrize("d", [8, 40])
def test_a_mostly_zero_column_of_large_values_costs_no_read(unit, d):
    X, y = gaussian(100_000, d)
    X[:, 3] = (np.arange(100_000) % 211 == 100) * (1.6e9 + 1e6 * X[:, 3]) * unit
    fit = spcg.solve(X, y, fit_intercept=True, cov="exact")
    assert fit.passes == 1
    assert ErrorMeter(np.c_[X, np.ones(len(X))], y)(np.append(fit.coef, fit.intercept)) < 1e-6
