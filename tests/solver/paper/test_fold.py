"""The exact and the folded Hessian."""

import pickle
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import ErrorMeter, backward_error, conditioned, folded, gaussian, lapack, may_give_way

import spcg
from spcg import baselines, cost
from spcg._solver.qr.gram import Gram


@pytest.mark.parametrize("condition", [1, 1e9])
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_narrow_data_gives_the_same_bits_with_any_seed(condition, container):
    X, y = conditioned(40_000, 8, condition, 0.5, seed=0)
    first, second = (spcg.solve(container(X), y, rng=seed) for seed in range(2))
    assert_array_equal([first.coef, first.stderr], [second.coef, second.stderr])


@pytest.mark.parametrize(("condition", "reads"), [(1, 1), (1e2, 2), (1e5, 2)])
@pytest.mark.parametrize("residual", [1e-8, 0.5])
def test_qrs_accuracy_in_a_read_or_two(condition, reads, residual):
    X, y = conditioned(1 << 17, 16, condition, residual, seed=0)
    fit = spcg.solve(X, y, tol=0)
    assert fit.passes <= reads
    assert backward_error(X, y, fit.coef) < 4e-16


def test_a_singular_pilot_costs_at_most_a_read():
    rng = np.random.default_rng(0)
    groups = np.sort(rng.zipf(2.0, 100_000).clip(max=25))
    X = np.column_stack([np.eye(26)[groups][:, 1:], np.linspace(0, 1, 100_000) ** 3])
    y = 1e6 * groups + rng.standard_normal(100_000)
    fit = spcg.solve(X, y)
    assert fit.passes <= 2
    assert ErrorMeter(X, y)(fit.coef) <= 0.1
    assert fit.rss == pytest.approx(np.sum((y - X @ fit.coef) ** 2), rel=1e-8)


@pytest.mark.parametrize(("gap", "rank"), [(0, 12), (1e-10, 13), (1e-6, 13)])
def test_one_read_tells_a_weak_direction_from_a_null_one(gap, rank):
    rng = np.random.default_rng(0)
    X = np.column_stack(
        [np.eye(10)[rng.integers(10, size=60_000)], rng.standard_normal((60_000, 2))]
    )
    X = np.column_stack([X, 1 + gap * rng.standard_normal(60_000)])
    fit = spcg.solve(X, rng.standard_normal(60_000), ridge=1e-300)
    assert (fit.rank, fit.passes) == (rank, 1)


def test_the_default_on_wide_data_is_folded_and_replays():
    X, y = gaussian(1 << 16, 300)
    fit = spcg.solve(X, y)
    assert fit.plan.fold > 1
    assert ErrorMeter(X, y)(fit.coef) <= fit.error_estimate <= 1e-4
    assert_array_equal(spcg.solve(X, y).coef, fit.coef)
    fresh = spcg.solve(X, y, plan=fit.plan)
    assert not np.array_equal(fresh.coef, fit.coef)
    assert_array_equal(spcg.solve(X, y, plan=fit.plan, rng=fresh.seed).coef, fresh.coef)
    assert len(pickle.dumps(fit)) < 1.2 * 8 * 300**2


@pytest.mark.parametrize("condition", [1e3, 1e8])
def test_tol_zero_iterates_on_wide_data_and_is_backward_stable(condition):
    assert spcg.Plan.auto(1 << 17, 1024, tol=0).fold > 1
    X, y = conditioned(1 << 14, 200, condition, 0.5, seed=0)
    fit = spcg.solve(X, y, tol=0, plan=folded(6, 256), rng=0)
    assert (fit.converged, fit.n_sketches) == (True, 1)
    assert backward_error(X, y, fit.coef) < 4e-16


def test_a_sample_of_the_condition_decides_where_the_routes_are_close():
    rng = np.random.default_rng(0)
    X, y = gaussian(1 << 19, 128)
    assert spcg.solve(X, y, tol=0).plan.fold == 1
    X[:, 1:40] = X[:, :1] + 1e-7 * rng.standard_normal((len(y), 39))
    assert spcg.solve(X, y, tol=0).plan.fold > 1


WITH_AND_WITHOUT_A_PILOT = pytest.mark.parametrize(
    "plan", [folded(8, 1024), folded(8, 50), folded(8, 50, sizes=(8192,))], ids=repr
)


@WITH_AND_WITHOUT_A_PILOT
@pytest.mark.parametrize(("condition", "is_gram"), [(1, True), (1e4, True), (1e8, False)])
@pytest.mark.parametrize("residual", [1e-9, 0.5])
def test_only_well_conditioned_tiles_go_to_a_gram_matrix(plan, condition, is_gram, residual):
    X, y = conditioned(1 << 15, 40, condition, residual, seed=0)
    with mock.patch.object(Gram, "hessian_times", autospec=True) as spy:
        spy.side_effect = lambda gram, vectors: vectors @ gram.matrix
        fit = spcg.solve(X, y, tol=0.1, plan=plan, rng=0)
    assert (spy.called, fit.n_sketches) == (is_gram, 1)
    assert ErrorMeter(X, y)(fit.coef) <= fit.error_estimate <= 0.1


@WITH_AND_WITHOUT_A_PILOT
@pytest.mark.parametrize("size", [1e4, 1e8, 1e12, 1e200])
@may_give_way
def test_a_row_that_spoils_the_gram_matrix_decides_only_the_speed(plan, size):
    X, y = gaussian(1 << 15, 40)
    X[23_456] *= size
    fit = spcg.solve(X, y, plan=plan, rng=0, rcond=1e-15, ridge=1e-300)
    exact = spcg.solve(X, y, plan=spcg.Plan.direct(), rcond=1e-15, ridge=1e-300)
    others = np.delete(X, 23_456, axis=0)
    assert fit.rank == exact.rank
    assert np.linalg.norm(others @ (fit.coef - exact.coef)) <= 0.1 * exact.sigma * 40**0.5


def test_each_subsample_with_an_exact_hessian_solves_the_rows_so_far():
    X, y = gaussian(8192, 5)
    fit = spcg.solve(X, y, plan=folded(sizes=(1024, 4096)), rng=0)
    assert [(s.stage, s.rows) for s in fit.history[:3]] == [(1, 1024), (1, 4096), (2, 8192)]
    assert_allclose(fit.history[2].coef, lapack(X, y), rtol=1e-12)
    errors = [ErrorMeter(X, y)(step.coef) for step in fit.history[:2]]
    assert_allclose(errors, [s.error_estimate for s in fit.history[:2]], rtol=0.7)


@pytest.mark.parametrize(
    "plan", [folded(), folded(4, 4096), folded(8, 2048, sizes=(8192,))], ids=repr
)
def test_cost_predicts_the_run(plan):
    X, y = gaussian(1 << 16, 64)
    fit = spcg.solve(X, y, plan=plan, rng=0)
    assert (
        cost.predict(plan, *X.shape, stage2_iterations=sum(s.stage == 2 for s in fit.history))
        == fit.flops
    )
    assert cost.predict(plan, *X.shape).total == pytest.approx(fit.flops.total, rel=0.25)
    assert_array_equal(fit.history[-1].coef, fit.coef)
    assert len(spcg.plot.convergence(fit, x="flops").lines[0].get_xdata()) == fit.n_iter


@pytest.mark.parametrize("plan", [folded(), folded(2), folded(2, sizes=(1024, 2048))], ids=repr)
def test_stopping_early_reports_the_iterate_it_returns(plan):
    X, y = gaussian()
    x0 = np.ones(12)
    with pytest.warns(spcg.ConvergenceWarning):
        unmoved = spcg.solve(X, y, plan=plan, x0=x0, max_iter=0, rng=0)
    assert_allclose(unmoved.coef, x0)

    def stop(_):
        raise StopIteration

    stopped = spcg.solve(X, y, tol=0, plan=plan, x0=1e9 * x0, callback=stop, rng=0)
    assert (stopped.n_iter, unmoved.n_iter) == (1, 0)
    assert_array_equal(stopped.coef, stopped.history[0].coef)
    for fit in (unmoved, stopped):
        assert fit.rss == pytest.approx(np.sum((y - X @ fit.coef) ** 2))
    assert unmoved.error_estimate >= ErrorMeter(X, y)(x0)


@pytest.mark.parametrize("method", [baselines.pcg, baselines.ids, baselines.direct])
def test_baselines_take_a_folded_plan(method):
    X, y = gaussian()
    assert ErrorMeter(X, y)(method(X, y, plan=folded(2), rng=0).coef) <= 1e-4
