"""Sparse X with a ridge, by PCG on the diagonal, against dense solutions."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import spcg

DIAGONAL = spcg.Plan("diagonal")


def words(n, d, targets=(), seed=0):
    """Counts that follow Zipf's law, with repeated entries."""
    rng = np.random.default_rng(seed)
    frequencies = 1 / np.arange(3, d + 3)
    indices = rng.choice(d, 12 * n, p=frequencies / frequencies.sum())
    X = scipy.sparse.csr_array((np.ones(12 * n), indices, np.arange(0, 12 * n + 1, 12)), (n, d))
    return X, X @ rng.standard_normal((d, *targets)) + rng.standard_t(4, (n, *targets)) + 5


def by_lapack(X, y, ridge, intercept=True, weights=None):
    """The coefficients, and the centred and weighted X and y."""
    X = X.toarray().astype(float)
    weights = np.ones(len(y)) if weights is None else weights
    for _ in range(2 * intercept):
        X, y = X - np.average(X, 0, weights), y - np.average(y, 0, weights)
    X, y = (X.T * weights**0.5).T, (y.T * weights**0.5).T
    Q, R = np.linalg.qr(np.vstack([ridge**0.5 * np.eye(X.shape[1]), X]))
    return scipy.linalg.solve_triangular(R, Q[X.shape[1] :].T @ y), X, y


def widened(X, columns=20_000):
    """With so many empty columns that there can be no triangle."""
    return scipy.sparse.csr_array((X.data, X.indices, X.indptr), (X.shape[0], columns))


def awkward(X):
    """With copies, a constant, timestamps, and columns that are empty, huge and tiny."""
    rng = np.random.default_rng(1)
    dense = X.toarray()
    dense[:, 10], dense[:, 11], dense[:, 12] = dense[:, 0], 3 * dense[:, 1], 0.0
    dense[:, 13] = 0.1
    dense[:, 14] = 1.7e9 + 1e3 * rng.random(len(dense))
    dense[:, 15:18] *= [1e7, 1e-9, 1e-200]
    return scipy.sparse.csr_array(dense)


@pytest.mark.parametrize("tol", [0.1, 1e-4, 0])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("ridge", [0.01, 1.0, 1e6, 1e40])
@pytest.mark.parametrize("shape", [(2000, 300), (150, 500)])
def test_tol_keeps_its_meaning(shape, ridge, intercept, tol):
    X, Y = words(*shape, targets=(2,))
    weights = np.random.default_rng(0).lognormal(size=len(Y)) * (np.arange(len(Y)) != 7)
    options = {"ridge": ridge, "fit_intercept": intercept, "weights": weights}
    fit = spcg.solve(widened(X), Y, tol=tol, **options)
    coef, A, B = by_lapack(X, Y, ridge, intercept, weights)
    assert (fit.converged, fit.plan, fit.n_obs) == (True, DIAGONAL, len(Y) - 1)
    assert not fit.coef[shape[1] :].any()
    gaps = fit.coef[: shape[1]] - coef
    rss = np.sum((B - A @ coef) ** 2, axis=0)
    errors = np.linalg.norm(A @ gaps, axis=0) / np.sqrt(rss * min(shape[1] / len(Y), 1))
    assert errors.max() <= max(min(tol, fit.error_estimate), 1e-10)
    assert np.linalg.norm(gaps) <= max(tol * (shape[0] > shape[1]), 1e-11) * np.linalg.norm(coef)
    assert_allclose(fit.rss, rss, 1e-5 if tol else 1e-10)
    residuals = Y - fit.predict(widened(X))
    assert_allclose(weights @ residuals**2, fit.rss, 1e-10)


@pytest.mark.parametrize("tol", [1e-4, 0])
@pytest.mark.parametrize("ridge", [1.0, 1e-4])
def test_awkward_columns(ridge, tol):
    X, y = words(3000, 200)
    X = awkward(X)
    fit = spcg.solve(widened(X), y, ridge=ridge, fit_intercept=True, tol=tol)
    coef, A, b = by_lapack(X, y, ridge)
    assert fit.converged
    assert np.linalg.norm(A @ (fit.coef[:200] - coef)) <= max(tol, 1e-12) * np.linalg.norm(b) / 20
    assert_allclose(fit.coef[:200], coef, 0, max(tol, 1e-11 / ridge))
    assert_allclose(y - fit.predict(widened(X)), b - A @ coef, 0, 1e-3 if tol else 1e-8)


def one_hot(n=3000):
    rng = np.random.default_rng(0)
    indices = (rng.random((n, 3)) ** 2 * [5, 40, 200]).astype(int) + np.array([0, 5, 45])
    X = scipy.sparse.csr_array((np.ones(3 * n), indices.ravel(), np.arange(0, 3 * n + 1, 3)))
    return X, X @ rng.standard_normal(245) + rng.standard_normal(n)


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("ridge", [1e-8, 1e-13, 1e-30, 1e-300])
def test_a_tiny_ridge_on_dependent_columns(ridge, noise):
    X, y = one_hot()
    y = y if noise else X @ np.arange(245.0)
    centred = X.toarray() - X.mean(axis=0)
    shortest = np.linalg.lstsq(centred, y - y.mean(), rcond=1e-10)[0]
    fit = spcg.solve(widened(X), np.column_stack([y, 0 * y, y**2]), ridge=ridge, fit_intercept=True)
    assert fit.converged
    assert_allclose(fit.predict(widened(X))[:, 0], centred @ shortest + y.mean(), 0, 1e-6)
    assert np.linalg.norm(fit.coef[:, 0]) < 3 * np.linalg.norm(shortest)

    # Where there can be a triangle, it settles what the iteration leaves open.
    fit = spcg.solve(widened(X, 1500), y, ridge=ridge, fit_intercept=True, tol=0)
    assert fit.plan == DIAGONAL
    assert_allclose(fit.coef[:245], shortest, 0, 1e-5)


def test_slow_convergence_gives_way_to_the_triangle_or_warns():
    n = 4000
    X = scipy.sparse.csr_array(scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (n, n)))
    y = np.random.default_rng(0).standard_normal(n)
    with pytest.warns(spcg.ConvergenceWarning, match="max_iter=3000"):
        assert not spcg.solve(widened(X, 10_001), y, ridge=1e-9).converged
    X, y = X[:300, :300], y[:300]
    with pytest.warns(UserWarning, match="converges too slowly"):
        fit = spcg.solve(X, y, ridge=1e-9, plan=DIAGONAL)
    assert_allclose(fit.coef, by_lapack(X, y, 1e-9, intercept=False)[0], 1e-7)


def test_the_planner_takes_the_triangle_unless_this_is_clearly_faster():
    for d, is_diagonal in [(100, False), (3000, True)]:
        X, y = words(20_000, d)
        assert (spcg.solve(X, y, ridge=1.0).plan == DIAGONAL) == is_diagonal


def test_the_rank_and_the_errors_come_from_the_triangle_on_first_use():
    X, y = words(2000, 150)
    X = scipy.sparse.csr_array(scipy.sparse.hstack([X, X[:, :2]]))
    fit = spcg.solve(X, y, ridge=2.0, fit_intercept=True, plan=DIAGONAL, tol=0)
    assert "rank=…" in repr(fit)
    coef, A, b = by_lapack(X, y, 2.0)
    influence = np.linalg.solve(A.T @ A + 2 * np.eye(152), A.T)
    sigma = np.linalg.norm(b - A @ coef) / np.sqrt(2000 - 150)
    for own in (pickle.loads(pickle.dumps(fit)), fit):
        assert own.rank == 150  # each row sums to 12
        assert_allclose(own.stderr, sigma * np.linalg.norm(influence, axis=1), 1e-8)
    fit = spcg.solve(X, y, ridge=2.0, plan=DIAGONAL)
    X.data[5] += 1
    with pytest.raises(ValueError, match="have changed"):
        _ = fit.rank


def test_a_million_hashed_columns():
    X, y = words(400, 900)
    places = np.random.default_rng(0).choice(2**20, 900, replace=False)
    hashed = scipy.sparse.csr_array((X.data, places[X.indices], X.indptr), (400, 2**20))
    tracemalloc.start()
    fit = spcg.solve(hashed, y.tolist(), ridge=30.0, fit_intercept=True, workers=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 24 * 8 * 2**20
    coef, A, _ = by_lapack(X, y, 30.0)
    pickled = pickle.dumps(fit)
    assert len(pickled) < 3 * 8 * 2**20
    for own in (fit, pickle.loads(pickled)):
        assert_allclose(own.predict(hashed), A @ coef + y.mean(), 1e-10)
        assert own.rank is None
        assert "rank=None" in str(own)
        for name in ("stderr", "sigma", "cov", "df_resid"):
            with pytest.raises(ValueError, match="at most 10,000 columns"):
                getattr(own, name)
        for call in (own.summary, own.table, lambda own=own: own.wald(["x0"])):
            with pytest.raises(ValueError, match="at most 10,000 columns"):
                call()


def test_x0_callback_progress_and_flops(capsys):
    X, y = words(2000, 300)
    options = {"ridge": 1.0, "fit_intercept": True}
    X, steps = widened(X), []
    fit = spcg.solve(X, y, callback=steps.append, progress=True, **options)
    assert "stage II" in capsys.readouterr().err
    assert all(step.coef.shape == (20_000,) for step in steps)
    assert_array_equal(fit.history[-1].coef, fit.coef)
    assert 4 * X.nnz < fit.flops.stage2 / len(steps) < 4 * X.nnz + 20 * 20_001
    exact = spcg.solve(X, y, tol=0, **options).coef
    assert spcg.solve(X, y, x0=exact, **options).n_iter == 0
    far = spcg.solve(X, y, x0=np.full(20_000, 1e12), tol=0, **options)
    assert_allclose(far.coef, exact, 0, 1e-11)
    assert not spcg.solve(X, 0 * y + 3, x0=exact, **options).coef.any()

    def stop(step):
        if step.iteration == 3:
            raise StopIteration

    stopped = spcg.solve(X, y, callback=stop, **options)
    assert not stopped.converged
    assert_array_equal(stopped.coef, steps[2].coef)


@pytest.mark.parametrize("scale", [1e-140, 1.0, 1e140])
def test_float32_omitted_rows_and_extreme_units(scale):
    X, y = words(500, 100)
    X.data *= np.random.default_rng(0).random(X.nnz)
    X = scipy.sparse.csr_array((X.data.astype(np.float32), X.indices, X.indptr))
    as_float64 = scipy.sparse.csr_array((X.data.astype(float), X.indices, X.indptr))
    expected = by_lapack(as_float64[2:], y[2:], 1.0)[0]
    X.data[0] = y[1] = np.nan
    options = {"nan_policy": "omit", "weights": np.full(500, scale), "fit_intercept": True}
    fit = spcg.solve(widened(X), y * scale, ridge=scale, tol=0, **options)
    assert (fit.n_obs, fit.n_omitted) == (498, 2)
    assert_allclose(fit.coef[:100] / scale, expected, 0, 1e-11)


def test_refusals():
    X, y = words(100, 50)
    X = widened(X)
    for call in [
        lambda: spcg.solve(X, y),
        lambda: spcg.solve(X, y, ridge=1.0, cov="HC1"),
        lambda: spcg.baselines.direct(X, y, ridge=1.0),
        lambda: spcg.compress(X, y),
    ]:
        with pytest.raises(ValueError, match="A ridge lifts that limit"):
            call()
    for given, ridge in [(X[:, :50], 0.0), (X[:, :50].toarray(), 1.0)]:
        with pytest.raises(ValueError, match="needs a sparse X and a ridge"):
            spcg.solve(given, y, ridge=ridge, plan=DIAGONAL)
    with pytest.raises(ValueError, match="weights are all zero"):
        spcg.solve(X, y, ridge=1.0, weights=0 * y, fit_intercept=True)
    with pytest.raises(ValueError, match="y contains infinity at row 3"):
        spcg.solve(X, np.where(np.arange(100) == 3, np.inf, y), ridge=1.0)
    for value, message in [(np.nan, f"row 1, column {X.indices[12]}"), (1e200, "overflow")]:
        X.data[12] = value
        with pytest.raises(ValueError, match=message):
            spcg.solve(X, y, ridge=1.0)
    X.indices[12] = 20_000
    with pytest.raises(ValueError, match="corrupt"):
        spcg.solve(X, y, ridge=1.0)
