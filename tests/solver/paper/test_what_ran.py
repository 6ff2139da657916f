"""A fit says what ran, and how far it got."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hard_problems import singleton_dummies
from numpy.testing import assert_allclose, assert_array_equal
from support import ErrorMeter, conditioned, every_path, folded, gaussian, may_give_way, sketched

import spcg
from spcg import baselines

every_baseline = pytest.mark.parametrize(
    "method", [baselines.pcg, baselines.ids, baselines.sketch_and_solve]
)


@every_baseline
def test_a_baseline_whose_sketch_cannot_serve_raises(method):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"firm": pd.Categorical(rng.integers(1500, size=20_000))})
    problems = [
        (*singleton_dummies(rng, 8192), sketched(), "rank"),
        (table, rng.random(20_000), None, "levels"),
        (*gaussian(20, 12), None, "too few"),
    ]
    for X, y, plan, cause in problems:
        with pytest.raises(np.linalg.LinAlgError, match=cause):
            method(X, y, plan=plan, rng=0)
    with pytest.raises(ValueError, match="NaN"):
        method(np.full((5000, 3), np.nan), np.ones(5000))


@every_baseline
@pytest.mark.parametrize("plan", [spcg.Plan.direct(), folded()], ids=repr)
def test_a_baseline_draws_a_sketch_in_the_place_of_an_exact_plan(method, plan):
    fit = method(*gaussian(), plan=plan, rng=0)
    assert fit.plan.sketch == "countsketch"
    assert fit.passes > 1


def test_a_plan_that_takes_no_factors_gives_way_and_the_fit_has_the_one_that_ran():
    X, y = gaussian()
    table = pd.DataFrame({"x": X[:, 0], "sign": pd.Categorical(X[:, 1] > 0)})
    with pytest.warns(UserWarning, match="given way"):
        fit = spcg.solve(table, y, plan=folded(4))
    assert fit.plan.fold == 1


@may_give_way
@pytest.mark.parametrize("condition", [1e12, 1e13, 1e14])
def test_a_rank_in_doubt_comes_from_the_triangle(condition):
    X, y = conditioned(8192, 30, condition, 0.5, seed=0)
    singular = np.linalg.svd(X / np.linalg.norm(X, axis=0), compute_uv=False)
    for seed in range(4):
        fit = spcg.solve(X, y, plan=folded(8), ridge=1e-300, rng=seed)
        assert (fit.rank, fit.n_sketches) == (np.sum(singular > 1e-13 * singular[0]), 2)


def test_a_copied_column_leaves_no_doubt():
    X, y = gaussian()
    fit = spcg.solve(X[:, [*range(12), 3]], y, plan=folded(4), ridge=1e-300, rng=0)
    assert (fit.rank, fit.n_sketches) == (12, 1)


@may_give_way
@pytest.mark.parametrize("is_poor", [False, True])
@pytest.mark.parametrize("targets", [(), (2,)])
def test_a_callback_that_stops_a_solve_gets_its_last_iterate(is_poor, targets):
    X, y = gaussian(16_384, targets=targets)
    if is_poor:
        X[:, 0] = X[:, 1] + 1e-12 * X[:, 0]

    def stop(_):
        raise StopIteration

    plan = folded(4, sizes=(4096,))
    fit = spcg.solve(X, y + 5, fit_intercept=True, plan=plan, callback=stop, rng=0)
    assert (fit.n_iter, fit.n_sketches, fit.converged) == (1, 1 + is_poor, False)
    assert_array_equal(fit.coef, fit.history[0].coef)
    assert_array_equal(fit.intercept, fit.history[0].intercept)
    assert_allclose(fit.rss, np.square(y + 5 - fit.predict(X)).sum(axis=0), rtol=1e-4)


@pytest.mark.parametrize("tol", [0.1, 1e-4])
@pytest.mark.parametrize("ridge", [1, 100, 1e4])
def test_the_rss_with_a_ridge_has_its_digits(tol, ridge):
    X, _ = gaussian(13_000, 60)
    X[:, :30] = np.random.default_rng(0).random((13_000, 30)) < 0.01
    y = X.sum(axis=1)
    coef = np.linalg.solve(X.T @ X + ridge * np.eye(60), X.T @ y)
    for seed in range(5):
        fit = spcg.solve(X, y, tol=tol, ridge=ridge, plan=folded(8), rng=seed)
        expected = np.square(y - X @ coef).sum()
        assert fit.rss == pytest.approx(expected, rel=max(tol**2 * 60 / 12_940, 1e-5))


@every_path
@pytest.mark.parametrize("is_small", [False, True])
def test_the_error_estimate_counts_the_rounding_of_the_intercept(plan, is_small):
    X, _ = gaussian(d=3)
    y = X @ [1.1, 2.3, 0.7] + 1e-5 * np.random.default_rng(1).standard_normal(len(X))
    X[:, 0] += 1.7e9
    fit = spcg.solve(X, y, fit_intercept=True, plan=None if is_small else plan, rng=0)
    at_epoch = float(Fraction(fit.intercept) + Fraction(1.7e9) * Fraction(fit.coef[0]))
    meter = ErrorMeter(np.column_stack([np.ones(len(y)), X - [1.7e9, 0, 0]]), y)
    assert 1e-3 < meter(np.append(at_epoch, fit.coef)) <= fit.error_estimate
