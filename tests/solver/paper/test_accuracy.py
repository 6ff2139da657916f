import mpmath
import numpy as np
import pytest
from hard_problems import HARD_PROBLEMS, ORDERED_PROBLEMS, singleton_dummies, volatile_stretches
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    NIST_DIGITS,
    ErrorMeter,
    backward_error,
    conditioned,
    digits,
    every_path,
    folded,
    gaussian,
    lapack,
    may_give_way,
    nist,
    sketched,
)

import spcg


@pytest.mark.parametrize("condition", [1, 1e3, 1e6, 1e7, 1e8, 1e10, 1e12])
@pytest.mark.parametrize("residual", [0, 1e-12, 1e-6, 1e-2, 0.7, 1])
@may_give_way
def test_tol_zero_is_backward_stable(condition, residual):
    X, y = conditioned(5000, 20, condition, residual, seed=0)
    for seed, plan in enumerate([sketched(), folded(), folded(4), spcg.Plan.paper(5000, 20), None]):
        fit = spcg.solve(X, y, tol=0, plan=plan, rng=seed)
        assert (fit.converged, fit.rank) == (True, 20)
        assert backward_error(X, y, fit.coef) <= 2e-15
        assert fit.n_sketches == 1 or condition > 1e11


def test_the_backward_error_tells_the_normal_equations_from_qr():
    X, y = conditioned(5000, 20, 1e7, 0, seed=0)
    assert backward_error(X, y, np.linalg.solve(X.T @ X, X.T @ y)) > 1e-12
    assert backward_error(X, y, lapack(X, y)) < 2e-15


def test_against_high_precision():
    X, y = conditioned(300, 4, 1e8, 1e-9, seed=1)
    with mpmath.workdps(60):
        exact = np.array(mpmath.qr_solve(mpmath.matrix(X), mpmath.matrix(y))[0].tolist(), float)
    fit = spcg.solve(X, y, tol=0, plan=sketched(64), rng=0)
    assert np.linalg.norm(fit.coef - exact.ravel()) < 1e-7 * np.linalg.norm(exact)


@pytest.mark.parametrize("name", NIST_DIGITS)
@pytest.mark.parametrize("repeated", [False, True])
def test_nist(name, repeated):
    X, y, certified, _ = nist(name)
    copies = 200_000 // len(y) if repeated else 1
    for seed in range(20 if name == "filip" else 3):
        fit = spcg.solve(np.tile(X, (copies, 1)), np.tile(y, copies), tol=0, rng=seed)
        assert fit.plan.method == ("spcg" if repeated else "direct")
        assert fit.converged
        assert digits(fit.coef, certified) >= NIST_DIGITS[name]


@pytest.mark.parametrize("make", HARD_PROBLEMS)
@pytest.mark.parametrize("tol", [0.1, 1e-4])
@may_give_way
@pytest.mark.filterwarnings("ignore:.*times smaller")
def test_tol_holds_on_hard_designs(make, tol):
    X, y = make(np.random.default_rng(0), 8192)
    error = ErrorMeter(X, y)
    for seed in range(12):
        plan = sketched(2048, ["countsketch", "sparse_sign", "countsketch", "srht"][seed % 4])
        plan = (
            [None, folded(), folded(3), folded(2, sizes=(4096,))][seed - 8] if seed >= 8 else plan
        )
        fit = spcg.solve(X, y, tol=tol, plan=plan, rng=seed)
        assert fit.converged
        assert error(fit.coef) - 1e-11 <= fit.error_estimate <= tol  # LAPACK rounds too


@pytest.mark.parametrize("make", ORDERED_PROBLEMS)
@pytest.mark.parametrize(
    "plan", [sketched(4096), folded(4, 4096), folded(8, 4096, sizes=(8192,))], ids=repr
)
@may_give_way
def test_tol_holds_on_rows_in_time_order(make, plan):
    X, y = make(np.random.default_rng(0), 1 << 15, 16)
    error, exact = ErrorMeter(X, y), np.sqrt(np.diag(np.linalg.inv(X.T @ X)))
    for seed in range(25):
        tol = 0.1 if seed % 3 else 1e-4
        fit = spcg.solve(X, y, tol=tol, plan=plan, rng=seed)
        assert fit.converged
        assert error(fit.coef) - 1e-13 <= fit.error_estimate <= tol
    assert_allclose(fit.stderr, exact * error.unit / 4, rtol=1e-8)


@pytest.mark.parametrize("background", [0, 1e-7])
def test_a_poor_countsketch_is_mended(background):
    rng = np.random.default_rng(0)
    X, y = singleton_dummies(rng, 8192)
    X += background * rng.standard_normal(X.shape)
    with pytest.warns(UserWarning, match="given way to the exact triangle"):
        fit = spcg.solve(X, y, plan=sketched(), rng=0)
    assert (fit.n_sketches, fit.rank) == (2, X.shape[1])
    assert fit.n_iter < 20
    assert ErrorMeter(X, y)(fit.coef) <= 0.1


@pytest.mark.parametrize("scale", [1e-170, 1.0])
@pytest.mark.filterwarnings("ignore:.*times smaller")
@may_give_way
def test_a_column_that_cancels_in_the_sketch_is_not_taken_for_zero(scale):
    X, y = gaussian(400, 2)
    X[:, 1] = 0
    X[[5, 300], 1] = scale
    fits = [spcg.solve(X, y, tol=0, plan=sketched(8), rng=seed) for seed in range(60)]
    assert any(fit.n_sketches > 1 for fit in fits)
    for fit in fits:
        assert_allclose(fit.coef, lapack(X, y), rtol=1e-10)


def test_sums_that_overflow_give_way_to_householder():
    X, y = gaussian(4096, 3)
    X[1001, 2] = 1e200
    fit = spcg.solve(X, y, plan=spcg.Plan("fold", preconditioner_size=256))
    assert_allclose(fit.coef, lapack(X, y), rtol=1e-10)


def test_the_parts_of_a_folded_hessian_show_where_sorted_rows_have_collided():
    """Without them, this blind step errs by more than its estimate."""
    X, y = volatile_stretches(np.random.default_rng(0), 2**16, 32)
    plan = spcg.Plan("fold", (8192,), 1, 1024, fold=4)
    fit = spcg.solve(X, y, tol=0.1, plan=plan, rng=104, workers=1)
    assert ErrorMeter(X, y)(fit.coef) <= fit.error_estimate


@every_path
@pytest.mark.parametrize("tol", [0.1, 0])
@pytest.mark.parametrize("d", [1, 9])
def test_noiseless_and_zero_targets(plan, tol, d):
    X, _ = gaussian(d=d)
    beta = np.arange(1.0, d + 1)
    for seed in range(10):
        fit = spcg.solve(X, X @ beta, tol=tol, plan=plan, rng=seed)
        assert fit.converged
        assert_allclose(fit.coef, beta, rtol=1e-13)
    for x0 in (None, beta):
        zero = spcg.solve(X, np.zeros(len(X)), tol=tol, plan=plan, x0=x0)
        assert (zero.converged, zero.rss, zero.error_estimate) == (True, 0, 0)
        assert_array_equal(zero.coef, 0)


@pytest.mark.parametrize("condition", [1, 1e3, 1e9])
def test_each_factorization_of_a_wide_sketch(condition):
    """Cholesky, and then blocked QR."""
    X, y = conditioned(6000, 400, condition, 1e-3, seed=0)
    fit = spcg.solve(X, y, tol=0, plan=sketched(3000), rng=0)
    assert backward_error(X, y, fit.coef) <= 2e-15


def test_float32_is_summed_in_float64():
    X = np.random.default_rng(0).integers(1000, 10001, (10**7, 3), np.int16).astype(np.float32)
    y = X @ np.float32([3, 1, -5]) + 2
    fit = spcg.solve(X, y, tol=0, fit_intercept=True, rng=0)
    assert_allclose([*fit.coef, fit.intercept], [3, 1, -5, 2], rtol=1e-10)
