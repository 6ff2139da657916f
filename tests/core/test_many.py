"""The kernels of `solve_by` and `rolling`, against LAPACK and against exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import spcg
from spcg._solver import many


def panel(n, d, targets=2, seed=0):
    """Correlated and heavy-tailed, with uneven weights, some of them zero, and with gaps."""
    rng = np.random.default_rng(seed)
    X = rng.standard_t(3, (n, d)) @ (np.eye(d) + 0.5) + 10
    Y = X @ rng.standard_normal((d, targets)) + rng.standard_t(3, (n, targets))
    weights = rng.lognormal(size=n) * (rng.random(n) > 0.05)
    X[rng.random(n) < 0.04, d // 2 :] = np.nan
    Y[rng.random(n) < 0.02, 0] = np.nan
    return X, Y, weights


def by_lapack(X, Y, weights, intercept, ridge=0.0, least_rows=1):
    """The estimates and their errors, with the intercept first; the RSS, R² and rows."""
    kept = (weights > 0) & ~np.isnan(X).any(axis=1) & ~np.isnan(Y).any(axis=1)
    X, Y, weights = X[kept], Y[kept], weights[kept]
    n, size = len(X), X.shape[1] + intercept
    if n < max(least_rows, 1 if ridge else size):
        return (*np.full((2, size, Y.shape[1]), np.nan), *np.full((2, Y.shape[1]), np.nan), n)
    roots = np.sqrt(weights)[:, None]
    A = np.hstack([np.ones((n, int(intercept))), X]) * roots
    Q, R = np.linalg.qr(np.vstack([A, ridge**0.5 * np.eye(size)[intercept:]]))
    influence = scipy.linalg.solve_triangular(R, Q[:n].T)
    estimates = influence @ (Y * roots)
    rss = np.sum((Y * roots - A @ estimates) ** 2, axis=0)
    sigma = np.sqrt(rss / (n - size)) if n > size else rss * np.nan
    tss = weights @ (Y - np.average(Y, 0, weights)) ** 2 if n > 1 else np.nan
    return estimates, np.outer(np.linalg.norm(influence, axis=1), sigma), rss, 1 - rss / tss, n


def check(fits, expected, at=slice(None), rtol=1e-7):
    estimates, errors, rss, r2, rows = map(np.array, zip(*expected, strict=True))
    ones = int(fits.fit_intercept)
    assert_array_equal(fits.n_obs[at], rows)
    assert_allclose(fits.coef[at], estimates[:, ones:], rtol, 1e-9)
    assert_allclose(fits.stderr[at], errors[:, ones:], rtol)
    assert_allclose(fits.rss[at], rss, rtol, 1e-12)
    assert_allclose(fits.r2[at], r2, rtol, 1e-9)
    if ones:
        assert_allclose(fits.intercept[at], estimates[:, 0], rtol, 1e-8)
        assert_allclose(fits.intercept_stderr[at], errors[:, 0], rtol)


@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("ridge", [0.0, 2.0])
@pytest.mark.parametrize(("d", "intercept"), [(0, True), (1, False), (4, True), (11, False)])
def test_unequal_and_tiny_groups(d, intercept, ridge, is_sorted):
    sizes = [*range(1, 20), 255, 256, 257, 700, 3, 1100]
    groups = np.repeat(np.arange(len(sizes)), sizes)
    groups = groups if is_sorted else np.random.default_rng(0).permutation(groups)
    X, Y, weights = panel(len(groups), d)
    options = {"fit_intercept": intercept, "ridge": ridge, "nan_policy": "omit"}
    fits = spcg.solve_by(X, Y, groups, weights=weights, **options)
    members = [groups == key for key in range(len(sizes))]
    check(fits, [by_lapack(X[own], Y[own], weights[own], intercept, ridge) for own in members])


@pytest.mark.parametrize("order", ["sorted", "in blocks", "shuffled"])
def test_large_groups_are_shared_among_the_threads(order, monkeypatch):
    monkeypatch.setattr(many, "_STEP_COST", 1 << 20)
    groups = np.repeat([0, 1, 2, 3] if order == "sorted" else [2, 0, 3, 1], [9000, 50, 45_000, 70])
    groups = np.random.default_rng(0).permutation(groups) if order == "shuffled" else groups
    X, Y, weights = panel(len(groups), 40)
    options = {"fit_intercept": True, "nan_policy": "omit", "workers": 3}
    fits = spcg.solve_by(X, Y, groups, weights=weights, **options)
    members = [groups == key for key in range(4)]
    check(fits, [by_lapack(X[own], Y[own], weights[own], True) for own in members])


def windows_by_lapack(X, Y, weights, groups, rows, window, halflife, **model):
    for row in rows:
        own = np.flatnonzero(groups[: row + 1] == groups[row])[-(window or 0) :]
        decay = 0.5 ** (np.arange(len(own))[::-1] / halflife) if halflife else 1.0
        yield by_lapack(X[own], Y[own], weights[own] * decay, **model)


@pytest.mark.parametrize("halflife", [None, 25.0])
@pytest.mark.parametrize("window", [None, 9, 64, 65, 200, 10**30])
@pytest.mark.parametrize(("d", "intercept", "ridge"), [(3, True, 0), (5, False, 0), (2, True, 0.7)])
def test_windows_in_interleaved_groups(d, intercept, ridge, window, halflife, monkeypatch):
    monkeypatch.setattr(many, "_FIT_COST", 1 << 19)  # for several tasks, each of several steps
    groups = np.random.default_rng(0).choice(3, 900, p=[0.8, 0.01, 0.19])
    X, Y, weights = panel(len(groups), d)
    options = {"fit_intercept": intercept, "ridge": ridge, "nan_policy": "omit", "workers": 5}
    fits = spcg.rolling(
        X, Y, window, halflife=halflife, min_rows=7, by=groups, weights=weights, **options
    )
    model = {"intercept": intercept, "ridge": ridge, "least_rows": 7}
    rows = np.arange(len(X))
    check(fits, windows_by_lapack(X, Y, weights, groups, rows, window, halflife, **model))


def exactly(X, y):
    """With the intercept first, by Gauss-Jordan elimination on fractions."""
    A = np.array([[Fraction(1), *map(Fraction, row)] for row in np.column_stack([X, y])])
    system = A[:, :-1].T @ A
    for j in range(len(system)):
        pivot_row = system[j] / system[j, j]
        system -= np.outer(system[:, j], pivot_row)
        system[j] = pivot_row
    return system[:, -1].astype(float)


@pytest.mark.parametrize("window", [20, 150])
@pytest.mark.parametrize("size", [1e9, 1e100])
def test_an_outlier_leaves_no_trace_beside_timestamps(window, size):
    rng = np.random.default_rng(0)
    X = np.column_stack([1.7e9 + np.cumsum(rng.random(700)), rng.standard_normal(700)])
    y = 0.01 * (X[:, 0] - 1.7e9) + X[:, 1] + rng.standard_normal(700)
    for outlier in (0, window - 1, window, 2 * window + 7):
        spoilt, spoilt_y = X.copy(), y.copy()
        spoilt[outlier] = spoilt_y[outlier] = size
        fits = spcg.rolling(spoilt, spoilt_y, window, fit_intercept=True)
        after = slice(outlier + 1, outlier + window + 1)
        found = np.append(fits.intercept[after.stop - 1], fits.coef[after.stop - 1])
        assert_allclose(found, exactly(X[after], y[after]), 1e-12)


def test_an_outlier_fades_with_its_weight():
    X, Y, _ = (np.nan_to_num(own) for own in panel(3000, 3))
    spoilt = X.copy()
    spoilt[0] = 1e30
    fits = spcg.rolling(spoilt, Y, halflife=5, fit_intercept=True)
    weights = 0.5 ** (np.arange(3000)[::-1] / 5)
    check(fits, [by_lapack(X, Y, weights, True)], [-1], rtol=1e-10)


def last_fits(X, y, **options):
    """Each has all the rows in its last fit."""
    return spcg.solve_by(X, y, np.zeros(len(X), int), **options), spcg.rolling(X, y, **options)


@pytest.mark.parametrize("n", [30, 100_000])
def test_a_column_that_depends_on_earlier_ones_is_left_out(n):
    rng = np.random.default_rng(0)
    start, x = 1.7e9 + 1e7 * rng.random(n), rng.standard_t(3, (2, n))
    length, flag = 100 * rng.random(n), rng.random(n) < 0.5
    columns = [np.full(n, 0.1), start, start + length, length, x[0], flag, ~flag, 0.3 * x[0], x[1]]
    X, y = np.column_stack(columns), x.sum(axis=0) + rng.standard_normal(n)
    free = [1, 2, 4, 5, 8]
    coef, errors, *_ = by_lapack(X[:, free] - X[0, free], y[:, None], np.ones(n), True)
    for fits in last_fits(X, y, fit_intercept=True):
        assert_array_equal(np.flatnonzero(~np.isnan(fits.coef[-1])), free)
        assert fits.rank[-1] == 6
        assert_allclose(fits.coef[-1, free], coef[1:, 0], 1e-7)
        assert_allclose(fits.stderr[-1, free], errors[1:, 0], 1e-7)


@pytest.mark.parametrize("ridge", [1e-20, 1.0, 1e20])
def test_a_ridge_shares_among_dependent_columns(ridge):
    x, noise = np.random.default_rng(0).standard_normal((2, 50))
    y = x + noise
    expected = x @ y / (10 * x @ x + ridge) * np.array([1, 3, 0])
    for fits in last_fits(np.outer(x, [1, 3, 0]), y, ridge=ridge):
        assert_allclose(fits.coef[-1], expected, 1e-10)
        assert fits.rank[-1] == 1


def test_variation_within_rounding_is_fitted_only_if_it_explains_y():
    rng = np.random.default_rng(0)
    ticks, noise = rng.integers(8, size=200), rng.standard_normal(200)
    for fits in last_fits(2.0**60 + 256 * ticks, ticks + noise, fit_intercept=True):
        assert_allclose(256 * fits.coef[-1], np.polyfit(ticks, ticks + noise, 1)[0], 1e-9)
    for fits in last_fits(2.0**60 + 256 * ticks, noise, fit_intercept=True):
        assert np.isnan(fits.coef[-1])


@pytest.mark.parametrize("condition", [1e4, 1e11])
def test_ill_conditioned_columns_keep_the_digits_of_qr(condition):
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.standard_normal((4, 4)))[0]
    X = rng.standard_normal((300, 4)) * np.geomspace(1, 1 / condition, 4) @ rotation
    y = X.sum(axis=1) + 1
    for fits in last_fits(X, y, fit_intercept=True):
        assert_allclose(fits.coef[-1], exactly(X, y)[1:], 2e-15 * condition)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_units(scale):
    X, Y, _ = (np.nan_to_num(own) for own in panel(100, 3))
    coef, errors, *_ = by_lapack(X, Y, np.ones(100), True)
    for fits in last_fits(X * scale, Y * scale, fit_intercept=True):
        assert_allclose(fits.coef[-1], coef[1:], 1e-10)
        assert_allclose(fits.stderr[-1], errors[1:], 1e-10)
        assert_allclose(fits.intercept_stderr[-1], errors[0] * scale, 1e-10)
