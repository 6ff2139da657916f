"""The exact path where a sample misleads, and the folded path where it should give way."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from support import ErrorMeter, backward_error, conditioned, folded, lapack, may_give_way

import spcg

pytestmark = pytest.mark.filterwarnings("ignore::spcg.RankWarning")


def centred_minimum_norm(X, y):
    return np.linalg.lstsq(X - X.mean(axis=0), y - y.mean(), rcond=1e-10)[0]


def decays(rng, n, count):
    since = np.arange(n)[:, None] - rng.integers(n, size=count)
    return (since >= 0) * np.exp(-np.abs(since) / 24)


@pytest.mark.parametrize("condition", [1e4, 1e7, 1e12])
@pytest.mark.parametrize("residual", [0, 1e-6, 0.5])
@pytest.mark.parametrize("container", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
def test_qrs_accuracy_in_two_reads_at_any_condition(condition, residual, container):
    X, y = conditioned(30_000, 24, condition, residual, seed=1)
    fit = spcg.solve(container(X), y, tol=0)
    assert fit.passes <= 2
    assert backward_error(X, y, fit.coef) < 4e-16


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("has_trap", [False, True])
def test_columns_that_are_tiny_in_the_sample(seed, has_trap):
    rng, n = np.random.default_rng(seed), 20_000
    X = np.hstack([decays(rng, n, 4), np.eye(4)[rng.integers(4, size=n)][:, 1 - has_trap :]])
    y = X.sum(axis=1) + rng.standard_normal(n)
    fit = spcg.solve(X, y, fit_intercept=True)
    assert fit.passes <= 4
    assert_allclose(fit.coef, centred_minimum_norm(X, y), atol=1e-9)


@pytest.mark.parametrize("size", [1e-290, 1e-170, 1e170, 1e290])
def test_a_rare_column_of_any_size_is_kept(size):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((30_000, 3)), rng.standard_normal(30_000)
    X[:, 1] = 0
    X[[7001, 19_003], 1] = size
    assert_allclose(spcg.solve(X, y).coef, lapack(X, y), rtol=1e-10)


def test_a_dependence_that_rare_rows_break():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40_000, 5))
    X = np.hstack([X, X @ rng.standard_normal((5, 5))])
    X[[1001, 9001, 30_001], 5:] += rng.standard_normal((3, 5))
    y = X.sum(axis=1) + rng.standard_normal(len(X))
    fit = spcg.solve(X, y, tol=0)
    assert (fit.rank, fit.converged) == (8, True)
    assert_allclose(fit.coef, np.linalg.lstsq(X, y, rcond=1e-10)[0], atol=1e-9)


def test_a_price_that_is_nearly_constant_within_products():
    rng, n = np.random.default_rng(0), 100_000
    product, is_cut = rng.integers(2, size=n), rng.random(n) < 0.003
    price = np.array([12.5, 77.25])[product] - is_cut / 128
    y = product + is_cut + 0.1 * rng.standard_normal(n)
    fit = spcg.solve(
        pd.DataFrame({"p": pd.Categorical(product), "x": price}), y, fit_intercept=True
    )
    slope = -128 * lapack(np.column_stack([np.ones(n), product, is_cut]), y)[2]
    assert fit.coef[1] == pytest.approx(slope, rel=1e-10)


@pytest.mark.parametrize("condition", [1e6, 1e9, 1e10])
def test_a_folded_sketch_serves_wherever_the_rank_is_clear(condition):
    X, y = conditioned(1 << 16, 40, condition, 0.5, seed=0)
    fit = spcg.solve(X, y, tol=0.1, plan=folded(8, 4096), rng=0)
    assert fit.n_sketches == 1
    assert fit.passes <= 3
    assert ErrorMeter(X, y)(fit.coef) <= 0.1
    exact = np.linalg.norm(np.linalg.inv(np.linalg.qr(X, mode="r")), axis=1)
    assert_allclose(fit.stderr, exact * ErrorMeter(X, y).unit / 40**0.5, rtol=1e-15 * condition)


def splines(rng, n, d):
    knots = np.r_[0, 0, 0, np.linspace(0, 1, d - 2), 1, 1, 1]
    return BSpline.design_matrix(np.linspace(0, 1, n), knots, 3).toarray()


def bumps(rng, n, d):
    return np.exp(-(((np.linspace(0, 1, n)[:, None] - np.linspace(0, 1, d)) * d) ** 2) / 1.5)


def sentinels(rng, n, d):
    return np.where(rng.random((n, d)) < 3 / n, -99_999, rng.standard_normal((n, d)))


@pytest.mark.parametrize("make", [splines, bumps, sentinels])
@pytest.mark.sweep
@may_give_way
def test_a_poor_folded_hessian_gives_way(make):
    rng = np.random.default_rng(0)
    X = make(rng, 1 << 16, 260)
    y = np.sin(np.linspace(0, 20, len(X))) + X[:, 0] + rng.standard_normal(len(X))
    error = ErrorMeter(X, y)
    for sizes, seed in product([(), (16_384,)], range(3)):
        fit = spcg.solve(X, y, tol=0.1, plan=folded(12, 2048, sizes=sizes), rng=seed)
        assert fit.passes <= 6
        assert error(fit.coef) <= 0.1


@may_give_way
def test_weights_in_one_window_leave_no_parts_to_compare():
    rng, n = np.random.default_rng(0), 50_000
    X, weights = rng.standard_normal((n, 20)), (np.arange(n) > n - 200) * 1.0
    fit = spcg.solve(X, rng.standard_normal(n), weights=weights, plan=folded(4), rng=0)
    assert fit.n_sketches == 2


def test_sparse_rows_of_up_to_32_entries_get_the_exact_hessian():
    assert spcg.Plan.auto(10**6, 300, nnz=32 * 10**6).fold == 1
