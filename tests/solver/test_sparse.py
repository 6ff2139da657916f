import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import every_path, every_repeatable_path, gaussian, sketched

import spcg


def design():
    X, y = gaussian(3000, 10)
    X[np.abs(X) < 1] = 0
    return X, y


@every_repeatable_path
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
@pytest.mark.parametrize("container", ["array", "matrix"])
def test_every_format_gives_the_dense_answer(plan, layout, container):
    X, y = design()
    options = {"fit_intercept": True, "weights": np.abs(y), "ridge": 2.0, "plan": plan, "rng": 0}
    sparse = getattr(scipy.sparse, f"{layout}_{container}")(X)
    fit, dense = spcg.solve(sparse, y, **options), spcg.solve(X, y, **options)
    assert_allclose(fit.coef, dense.coef, rtol=1e-10)
    assert_allclose(fit.stderr, dense.stderr, rtol=1e-8)
    assert_allclose(fit.predict(sparse), dense.predict(X), atol=1e-10)


@every_path
@pytest.mark.parametrize("layout", ["coo", "csr"])
def test_duplicates_add_up_without_overflow_and_stay_in_the_input(plan, layout):
    rng = np.random.default_rng(0)
    columns, values = rng.integers(3, size=(2000, 5)), rng.integers(128, size=(2000, 5), dtype="i1")
    rows, y = np.arange(2000).repeat(5), rng.random(2000)
    X = np.zeros((2000, 3))
    np.add.at(X, (rows, columns.ravel()), values.ravel())
    if layout == "coo":
        sparse = scipy.sparse.coo_array((values.ravel(), (rows, columns.ravel())))
    else:
        sparse = scipy.sparse.csr_array((values.ravel(), columns.ravel(), np.arange(2001) * 5))
    before = sparse.data.copy()
    fit = spcg.solve(sparse, y, tol=0, plan=plan, rng=0)
    assert_allclose(fit.coef, np.linalg.lstsq(X, y, rcond=None)[0], rtol=1e-11)
    assert_allclose(fit.predict(sparse), X @ fit.coef)
    assert_array_equal(sparse.data, before)


@every_path
def test_timestamps_in_a_sparse_matrix(plan):
    X, y = design()
    X[:, 0] = 1.7e9 + np.arange(len(X)) % 7
    options = {"tol": 0, "fit_intercept": True, "plan": plan, "rng": 0}
    fit = spcg.solve(scipy.sparse.csr_array(X), y, **options)
    assert_allclose(fit.coef, spcg.solve(X - X[0], y, **options).coef, rtol=1e-10)


def test_nan_is_located():
    X, y = design()
    X[1234, 5] = np.nan
    with pytest.raises(ValueError, match="row 1234, column 5"):
        spcg.solve(scipy.sparse.csr_array(X), y, plan=sketched())


def test_it_is_never_densified():
    n, d = 500_000, 200
    groups = np.random.default_rng(0).integers(d, size=n)
    X = scipy.sparse.csr_array((np.ones(n), groups, np.arange(n + 1)))
    tracemalloc.start()
    try:
        fit = spcg.solve(X, groups, tol=0, workers=2, rng=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_allclose(fit.coef, np.arange(d), atol=1e-10)
    assert peak < 0.1 * 8 * n * d


def test_the_limits_are_stated():
    with pytest.raises(ValueError, match="limits d to 10000"):
        spcg.solve(scipy.sparse.csr_array((10**6, 10_001)), np.ones(10**6))
    X, y = design()
    with pytest.raises(ValueError, match=r"SRHT.*sparse_sign"):
        spcg.solve(scipy.sparse.csr_array(X), y, plan=sketched(sketch="srht"))


@pytest.mark.parametrize("layout", ["csr", "coo"])
def test_repeated_booleans_mean_what_they_do_to_scipy(layout):
    X = scipy.sparse.csr_array(([True] * 4, [1, 1, 0, 1], [0, 3, 4]), shape=(2, 2))
    assert_allclose(spcg.solve(X.asformat(layout), [1.0, 2.0]).coef, [-1, 2])
    assert len(X.data) == 4


def test_wide_dummies_need_no_pilot():
    rng = np.random.default_rng(0)
    groups = np.r_[np.arange(2100), rng.integers(2100, size=20_000)]
    X = scipy.sparse.csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)))
    y, counts = 1e7 + rng.standard_normal(len(groups)), np.bincount(groups)
    fit = spcg.solve(X, y)
    assert_allclose(fit.coef, np.bincount(groups, y - 1e7) / counts + 1e7, rtol=1e-14)
    assert_allclose(fit.stderr, np.sqrt(np.sum((y - fit.coef[groups]) ** 2) / 20_000 / counts))
