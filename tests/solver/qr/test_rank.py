import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import conditioned, every_path, gaussian, lapack, may_give_way

import spcg


def deficient_designs():
    rng = np.random.default_rng(0)
    X, _ = gaussian(d=5)
    factors = [np.eye(levels)[rng.integers(levels, size=len(X))] for levels in (3, 7, 12)]
    return {
        "repeated": (np.column_stack([X, X[:, 0], 1e3 * X[:, 1]]), 5),
        "zero": (np.insert(X, 2, 0, axis=1), 5),
        "constants": (np.column_stack([X, np.full((len(X), 2), [0.1, 7])]), 6),
        "factors": (np.hstack([X, *factors]), 25),
        "low rank": (X[:, :2] @ rng.standard_normal((2, 9)), 2),
        "all zero": (0 * X, 0),
    }


@every_path
@pytest.mark.parametrize("name", deficient_designs())
def test_minimum_norm_solution(name, plan):
    X, rank = deficient_designs()[name]
    y = gaussian(d=5)[1]
    with pytest.warns(spcg.RankWarning, match=f"rank {rank} "):
        fit = spcg.solve(X, y, tol=0, plan=plan, x0=np.ones(X.shape[1]), rng=0)
    assert (fit.rank, fit.converged, fit.plan) == (rank, True, plan)
    assert fit.n_sketches <= 1
    assert_allclose(fit.coef, np.linalg.lstsq(X, y, rcond=1e-12)[0], atol=1e-10)


@every_path
@pytest.mark.parametrize("name", ["constants", "factors", "all zero"])
def test_the_intercept_is_no_part_of_the_norm(name, plan):
    X, rank = deficient_designs()[name]
    y = gaussian(d=5)[1] + 50
    with pytest.warns(spcg.RankWarning):
        fit = spcg.solve(X, y, tol=0, fit_intercept=True, plan=plan, rng=0)
    expected = np.linalg.lstsq(X - X.mean(axis=0), y - y.mean(), rcond=1e-10)[0]
    assert fit.rank == max(rank, 1)
    assert_allclose(fit.coef, expected, atol=1e-10)
    assert fit.intercept == pytest.approx(y.mean() - X.mean(axis=0) @ expected)


@every_path
def test_dependent_columns_among_extreme_scales(plan):
    X, y = gaussian(d=4)
    X *= [1e120, 1.0, 1e-30, 1e-120]
    a, b, c, d = lapack(X, y)
    with pytest.warns(spcg.RankWarning):
        fit = spcg.solve(np.column_stack([X, X[:, 0], 2 * X[:, 2]]), y, tol=0, plan=plan, rng=0)
    assert_allclose(fit.coef, [a / 2, b, c / 5, d, a / 2, 2 * c / 5], rtol=1e-10)


@every_path
@pytest.mark.parametrize("seed", range(20))
def test_dependencies_that_mix_scales(plan, seed):
    rng = np.random.default_rng(seed)
    base = rng.integers(-99, 99, (6000, 4))
    mixing = np.hstack([np.eye(4, dtype=int), rng.integers(-1, 2, (4, 3))])
    scales, y = 2.0 ** rng.integers(-80, 80, 7), rng.standard_normal(6000)
    with pytest.warns(spcg.RankWarning):
        fit = spcg.solve(base @ mixing * scales, y, tol=0, plan=plan, rng=0)
    with mpmath.workdps(300):
        M = mpmath.matrix(mixing * scales)
        exact = M.T * mpmath.lu_solve(M * M.T, mpmath.matrix(lapack(base * 1.0, y)))
    exact = np.array(exact.tolist(), float).ravel()
    assert_allclose(fit.coef * scales, exact * scales, atol=1e-14)
    assert np.linalg.norm(fit.coef - exact) <= 1e-10 * np.linalg.norm(exact)


@every_path
def test_rcond_overrides_the_cut_off(plan):
    X, y = gaussian(d=4)
    X[:, 3] = X[:, 0] + 1e-7 * X[:, 3]
    assert spcg.solve(X, y, plan=plan).rank == 4
    with pytest.warns(spcg.RankWarning):
        fit = spcg.solve(X, y, tol=0, rcond=1e-5, plan=plan, rng=0)
    assert fit.rank == 3
    assert_allclose(fit.coef, np.linalg.lstsq(X, y, rcond=1e-5)[0], atol=1e-6)

    X, y = conditioned(6000, 4, 1e14, 0, seed=0)
    assert spcg.solve(X, y, rcond=1e-15, plan=plan, rng=0).rank == 4


@pytest.mark.filterwarnings("ignore::spcg.RankWarning")
@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (6, 6), (6, 7), (20, 5000), (400, 450)])
@pytest.mark.parametrize("repeat_a_row", [False, True])
def test_no_more_rows_than_columns(shape, repeat_a_row):
    X, y = gaussian(*shape)
    if repeat_a_row:
        X[-1] = X[0]
    expected, _, rank, _ = np.linalg.lstsq(X, y, rcond=1e-12)
    fit = spcg.solve(X, y)
    assert fit.rank == rank
    assert_allclose(fit.coef, expected, atol=1e-10)

    centred = X - X.mean(axis=0)
    fit = spcg.solve(X, y, fit_intercept=True, ridge=2.0)
    dual = np.linalg.solve(centred @ centred.T + 2 * np.eye(len(X)), y - y.mean())
    assert_allclose(fit.coef, centred.T @ dual, atol=1e-10)


def test_one_row_with_an_intercept():
    with pytest.warns(spcg.RankWarning):
        fit = spcg.solve([[1, 2, 3]], [5], fit_intercept=True)
    assert_array_equal([*fit.coef, fit.intercept], [0, 0, 0, 5])


@pytest.mark.filterwarnings("ignore::spcg.RankWarning")
@pytest.mark.parametrize(("n", "rank"), [(60, 60), (60, 20), (399, 399)])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("ridge", [0.0, 2.0])
def test_hundreds_of_columns_and_fewer_rows(n, rank, fit_intercept, ridge):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((n, rank)) @ rng.standard_normal((rank, 400)), rng.random(n)
    U, s, Vt = np.linalg.svd(X - fit_intercept * X.mean(axis=0), full_matrices=False)
    filtered = np.where(s > 1e-10, s / (s**2 + ridge), 0.0)
    expected = Vt.T @ (filtered * (U.T @ (y - fit_intercept * y.mean())))
    fit = spcg.solve(X, y, fit_intercept=fit_intercept, ridge=ridge)
    assert_allclose(fit.coef, expected, atol=1e-9 * np.abs(expected).max())
    assert_allclose(fit.intercept, fit_intercept * np.mean(y - X @ expected), atol=1e-9)


@every_path
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", ["constant", "dependent"])
@may_give_way
def test_a_column_that_differs_only_by_its_own_rounding(plan, dtype, kind):
    X, y = gaussian(d=2)
    if kind == "constant":
        shares = np.random.default_rng(1).random((len(y), 3)).astype(dtype)
        X = np.column_stack([X, (shares / shares.sum(axis=1, keepdims=True)).sum(axis=1)]).astype(
            dtype
        )
        assert np.ptp(X[:, 2]) > 0
    else:
        X = (X + 1e-3 / np.finfo(dtype).eps ** 0.8).astype(dtype)
        X = np.column_stack([X, X[:, 0] / 3 + X[:, 1] / 7])
    with pytest.warns(spcg.RankWarning):
        fit = spcg.solve(X, y, tol=0, fit_intercept=True, plan=plan, rng=0)
    assert fit.rank == 3
    assert np.abs(fit.coef).max() < 10
    assert fit.rss == pytest.approx(spcg.solve(X[:, :2], y, fit_intercept=True).rss, rel=1e-3)


@every_path
def test_nanosecond_timestamps_with_a_real_spread(plan):
    X, y = gaussian(d=2)
    elapsed = np.sort(np.random.default_rng(1).integers(10**6, size=len(y))) * 1024.0
    fit = spcg.solve(
        np.column_stack([X, 1.7e18 + elapsed]),
        y + 1e-9 * elapsed,
        tol=0,
        fit_intercept=True,
        plan=plan,
        rng=0,
    )
    expected = lapack(np.column_stack([X, elapsed, np.ones(len(y))]), y + 1e-9 * elapsed)
    assert_allclose(fit.coef, expected[:3], rtol=1e-10)


@every_path
def test_ridge_leaves_the_rank_of_the_data(plan):
    X, rank = deficient_designs()["factors"]
    assert spcg.solve(X, gaussian(d=5)[1], ridge=1.0, plan=plan, rng=0).rank == rank


@every_path
@pytest.mark.filterwarnings("ignore:.*minimum-norm solution$")
@pytest.mark.parametrize("mean", [0, 1e6])
def test_float32_has_the_minimum_norm_of_the_same_numbers(plan, mean):
    rng = np.random.default_rng(0)
    base, fee = (
        rng.integers(500, 3000, 6000),
        rng.integers(20, size=6000) * (rng.random(6000) < 0.2),
    )
    X, y = np.column_stack([base + mean, fee, base + fee + mean]), rng.standard_normal(6000)
    fit = spcg.solve(X.astype(np.float32), y, fit_intercept=True, tol=0, plan=plan, rng=0)
    expected = np.linalg.lstsq(X - X.mean(axis=0), y - y.mean(), rcond=1e-10)[0]
    assert_allclose(fit.coef, expected, rtol=1e-9)


@every_path
@may_give_way
def test_a_rank_lost_to_float32_warns_and_a_ridge_loses_none(plan):
    rng = np.random.default_rng(0)
    year = rng.integers(2021, 2024, 6000) * 1.0
    X, y = np.column_stack([year, year**2]), (year - 2022) ** 2 + rng.standard_normal(6000)
    options = {"fit_intercept": True, "tol": 0, "plan": plan, "rng": 0}
    with pytest.warns(spcg.RankWarning, match="as float64, the same numbers have rank 3"):
        spcg.solve(X.astype(np.float32), y - (year - 2022) ** 2, **options)
    assert spcg.solve(X.astype(np.float32), y, **options).rank == 3
    single, double = (spcg.solve(X.astype(kind), y, ridge=1e-6, **options) for kind in "fd")
    assert_allclose(single.coef, double.coef, rtol=1e-9)


def marks(fit):
    return [line.endswith("aliased") for line in fit.summary().splitlines()[-len(fit.coef) - 1 :]]


@every_path
@pytest.mark.filterwarnings("ignore::spcg.RankWarning")
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("base", [0, 39])
def test_aliased_does_not_depend_on_units(plan, unit, base):
    X, y = gaussian(d=1)
    state = np.random.default_rng(1).integers(4, size=len(y))
    population = unit * (base + np.array([0, 5, 0, 12]))[state]
    X = np.column_stack([X, population, np.eye(4)[state][:, 1:]])
    fit = spcg.solve(X, y, fit_intercept=True, plan=plan, rng=0)
    assert marks(fit) == [base > 0, False, True, True, False, True]


@pytest.mark.filterwarnings("ignore::spcg.RankWarning")
def test_aliased_with_fewer_rows_than_columns():
    X = np.array([[0, 0, 0, 0], [1e9, 0, 0, 0], [0, 1, 1e-9, 0]])
    assert marks(spcg.solve(X, [1, 2, 4], fit_intercept=True)) == [False, False, True, True, True]


@pytest.mark.parametrize("d", [3, 300])
@pytest.mark.parametrize(("ulps", "is_kept"), [(2, False), (100, True)])
def test_the_allowance_for_a_large_mean_does_not_depend_on_the_width(d, ulps, is_kept):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 1)) + 0.05 * rng.standard_normal((3000, d))
    X[:, 1] = 2.0**60 + 256 * np.rint(ulps * rng.standard_normal(3000))
    fit = spcg.solve(X, rng.standard_normal(3000), fit_intercept=True, ridge=1e-9)
    assert (fit.rank, fit.coef[1] != 0) == (d + is_kept, is_kept)


@every_path
@pytest.mark.parametrize("as_table", [False, True])
def test_a_column_of_mere_rounding_is_named(plan, as_table):
    t = np.arange(6000) % 500
    X = np.column_stack([np.cos(t), np.sin(t), np.sin(np.pi * t) / 4, np.cos(np.pi * t)])
    X = pd.DataFrame(X, columns=list("abcd")) if as_table else X
    with pytest.warns(spcg.RankWarning, match=f"X column {'.c.' if as_table else 2} is kept"):
        spcg.solve(X, gaussian()[1], plan=plan, rng=0)
    spcg.solve(X, gaussian()[1], plan=plan, ridge=1.0, rng=0)
