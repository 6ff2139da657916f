import dataclasses
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import ErrorMeter, every_path, gaussian, lapack, may_give_way, sketched

import spcg


def reference(X, y, weights, ridge, fit_intercept):
    """Centre, weight and augment by hand, then ask LAPACK."""
    x_mean, y_mean = (np.average(a, axis=0, weights=weights) * fit_intercept for a in (X, y))
    root, d = np.sqrt(weights)[:, None], X.shape[1]
    A = np.vstack([root * (X - x_mean), np.sqrt(ridge) * np.eye(d)])
    coef = lapack(A, np.vstack([root * (y - y_mean), np.zeros((d, y.shape[1]))]))
    return coef, y_mean - x_mean @ coef


@settings(max_examples=250, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**32),
    n=st.integers(200, 900),
    d=st.integers(1, 20),
    k=st.integers(1, 3),
    sketch=st.sampled_from(["countsketch", "sparse_sign", "srht", "fold", "fold", None]),
    fold=st.integers(1, 4),
    stage1=st.booleans(),
    fit_intercept=st.booleans(),
    weighted=st.booleans(),
    ridge=st.sampled_from([0.0, 1e-3, 1e4]),
    noise=st.sampled_from([0.0, 1e-6, 1.0]),
    dtype=st.sampled_from([np.float64, np.float32]),
    order=st.sampled_from("CF"),
)
@may_give_way
def test_any_model_matches_lapack(
    seed, n, d, k, sketch, fold, stage1, fit_intercept, weighted, ridge, noise, dtype, order
):
    rng = np.random.default_rng(seed)
    scales = 10.0 ** rng.integers(-6, 7, d)
    X = ((rng.standard_t(3, (n, d)) + rng.normal(size=d)) * scales).astype(dtype, order=order)
    y = X / scales @ rng.standard_normal((d, k)) + noise * rng.standard_normal((n, k))
    weights = rng.random(n) * (rng.random(n) > 0.2) if weighted else None
    plan = spcg.Plan(sketch, (100, 177) * stage1, 2, 90) if sketch else spcg.Plan.direct()
    if sketch == "fold":
        plan = dataclasses.replace(plan, fold=fold)
    model = {"fit_intercept": fit_intercept, "weights": weights, "ridge": ridge}
    fit = spcg.solve(X, y, tol=0, plan=plan, rng=seed, **model)

    weights = np.ones(n) if weights is None else weights
    coef, intercept = reference(X.astype(float), y, weights, ridge, fit_intercept)
    assert fit.converged
    assert_allclose(fit.coef * scales[:, None], coef * scales[:, None], atol=1e-10)
    assert_allclose(fit.intercept, intercept, atol=1e-10)
    assert_allclose(fit.rss, weights @ (y - fit.predict(X)) ** 2, rtol=1e-6, atol=1e-20)


@every_path
@pytest.mark.parametrize("weighted", [False, True])
@may_give_way
def test_an_intercept_with_timestamps(plan, weighted):
    X, y = gaussian(d=3)
    X[:, 0] = 1.7e9 + np.sort(X[:, 0])
    y += 2 * (X[:, 0] - 1.7e9)
    weights = np.ones(len(y))
    if weighted:
        # Most rows are placeholders, which must not pull the centre away.
        weights[:5900] = X[:5900] = 0
    moved = X - [1.7e9, 0, 0]
    coef, _ = reference(moved, y[:, None], weights, 0, True)
    fit = spcg.solve(X, y, tol=0, fit_intercept=True, weights=weights, plan=plan, rng=0)
    assert_allclose(fit.coef, coef[:, 0], rtol=1e-12)


@every_path
def test_integer_weights_repeat_or_drop_rows(plan):
    X, y = gaussian()
    counts = np.random.default_rng(0).integers(0, 4, len(y))
    y[counts == 0] = 1e200
    fit = spcg.solve(X, y, tol=0, weights=counts, plan=plan, rng=0)
    assert_allclose(fit.coef, lapack(X.repeat(counts, axis=0), y.repeat(counts)), rtol=1e-11)
    assert fit.n_obs == np.count_nonzero(counts)


@every_path
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_y_and_of_the_weights_does_not_matter(plan, scale):
    X, y = gaussian()
    exact = lapack(X, y)
    assert_allclose(spcg.solve(X, y * scale, tol=0, plan=plan).coef, exact * scale, rtol=1e-11)
    weights = np.full(len(y), scale)
    assert_allclose(spcg.solve(X, y, tol=0, weights=weights, plan=plan).coef, exact, rtol=1e-11)


def test_targets_share_the_reads_and_each_meets_tol():
    X, y = gaussian(targets=(4,))
    y *= [1e-100, 1, 1e100, 0]
    fit = spcg.solve(X, y, plan=sketched(), rng=0)
    assert fit.coef.shape == fit.stderr.shape == (12, 4)
    assert fit.passes <= spcg.solve(X, y[:, 1], plan=sketched(), rng=0).passes + 1
    assert not fit.coef[:, 3].any()
    for j in range(3):
        assert ErrorMeter(X, y[:, j])(fit.coef[:, j]) <= fit.error_estimate <= 0.1


@pytest.mark.filterwarnings("ignore::spcg.RankWarning")
@pytest.mark.parametrize("dtype", ["f8", "f4", "i8", ">f8"])
def test_no_model_copies_x(dtype):
    rng = np.random.default_rng(0)
    X = rng.integers(100, size=(1 << 19, 40), dtype=np.int8).astype(dtype)
    X[:, 0] = X[:, 1]
    y, weights = rng.random((len(X), 2)), rng.random(len(X))
    tracemalloc.start()
    try:
        spcg.solve(X, y, fit_intercept=True, weights=weights, cov="HC1", workers=2, rng=0)
        spcg.solve(X, y, ridge=1.0, workers=2, rng=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.4 * X.nbytes


@every_path
@pytest.mark.parametrize("decay", [0.5, 0.88, 0.99])
@pytest.mark.parametrize("order", [1, -1])
@may_give_way
def test_weights_that_decay_to_nothing(plan, decay, order):
    X, y = gaussian(d=3)
    weights = decay ** np.arange(len(y))[::order]
    fit = spcg.solve(X, y, tol=0, fit_intercept=True, weights=weights[:, None], plan=plan, rng=0)
    assert_allclose(fit.coef, reference(X, y[:, None], weights, 0, True)[0][:, 0], rtol=1e-10)


@every_path
@pytest.mark.parametrize("ridge", [1e-30, 1e12, 1e40])
def test_any_ridge_keeps_its_digits(plan, ridge):
    X, y = gaussian(d=4)
    centred = X - X.mean(axis=0)
    expected = np.linalg.solve(centred.T @ centred + ridge * np.eye(4), centred.T @ y)
    fit = spcg.solve(X, y, tol=0, fit_intercept=True, ridge=ridge, plan=plan, rng=0)
    # An iteration may stop once the fitted values are at the rounding level of y.
    assert_allclose(fit.coef, expected, rtol=1e-9, atol=1e-15 * (not plan.is_exact))
