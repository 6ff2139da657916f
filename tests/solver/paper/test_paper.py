"""The sketches, baselines, FLOP counts and bounds of the paper."""

import collections
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from support import ErrorMeter, gaussian, lapack, sketched

import spcg
from spcg import Plan, baselines, cost, theory
from spcg._solver.block import Block, Centring
from spcg._solver.local import LocalRows
from spcg._solver.paper import srht
from spcg._solver.paper import stored as _sketches
from spcg._solver.paper.system import System
from spcg._solver.run import Run
from spcg._solver.threads import Workers
from spcg.datasets import make_problem


def draw(X, y, plan, seed=0):
    rows = LocalRows.of_arrays(X, y, Workers(2))
    system = System(rows, Centring.identity(1), np.zeros(X.shape[1]), Run(rows.workers))
    nested, rows, _ = _sketches.draw(system, plan, np.random.SeedSequence(seed, spawn_key=(0,)))
    return SimpleNamespace(nested=nested, for_preconditioner=rows)


def operators(n, plan, seed=0):
    """Each nested sketch's S, and the preconditioner's, as dense matrices."""
    sketches = draw(np.eye(n), np.zeros(n), plan, seed)
    nested = [rows[:, :n] * gain**0.5 for rows, gain in sketches.nested]
    return nested, sketches.for_preconditioner[:, :n]


def test_the_srht_samples_rows_of_one_signed_and_permuted_hadamard_matrix():
    (small, large), independent = operators(256, Plan("srht", (32, 256), 1, 24))
    assert_allclose(large @ large.T, np.eye(256), atol=1e-14)
    assert_allclose(small, large[:32] * 8**0.5)
    # Only in a Walsh matrix are the rows closed under products.
    signs = np.rint(large * 16)
    walsh = {tuple(row) for row in signs * signs[0]}
    assert all(tuple(row * signs[0] * signs[1] * signs[0]) in walsh for row in signs)
    matches = np.argmax(independent @ large.T, axis=1)
    assert_allclose(independent, large[matches] * (256 / 24) ** 0.5)
    assert matches.max() >= 32


@pytest.mark.parametrize("kind", ["srht", "countsketch", "sparse_sign"])
def test_every_sketch_is_its_operator_times_the_data(kind):
    X, y = gaussian(300, 5)
    plan = Plan(kind, (40, 80, 150), 1, 30)
    (nested, independent), sketches = operators(300, plan), draw(X, y, plan)
    both = np.column_stack([X, y])
    for S, (rows, gain) in zip(nested, sketches.nested, strict=True):
        assert_allclose(rows * gain**0.5, S @ both, atol=1e-12)
    assert_allclose(sketches.for_preconditioner, independent @ both, atol=1e-12)


@pytest.mark.parametrize("n", [4096, 5000])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_srht_gives_the_same_bits_whether_it_gathers_or_scatters(n, dtype):
    X, y = gaussian(n, 19)
    X, weights = (X + 100).astype(dtype), np.random.default_rng(0).integers(3, size=n) * 0.7
    X[5, 3] = y[8] = weights[11] = np.nan
    X[weights == 0] = np.inf
    options = {"weights": weights, "nan_policy": "omit", "fit_intercept": True, "rng": 0}
    plan = Plan("srht", (), 1, 2048)
    first, *others = (
        baselines.sketch_and_solve(given, y, plan=plan, workers=workers, **options).coef
        for given in (X, np.asfortranarray(X), np.repeat(X, 2, axis=1)[:, ::2])
        for workers in (1, 3)
    )
    assert_allclose(first, spcg.solve(X, y, **options).coef, atol=0.2)
    for other in others:
        assert_array_equal(other, first)


def test_the_srht_samples_every_nested_pair_of_sets_equally_often():
    counts = collections.Counter()
    for seed in range(6000):
        rows = np.arange(5.0)[:, None]
        keys = np.random.SeedSequence(seed).generate_state(2, np.uint64).tolist()
        srht.nest_samples(rows, (1, 3), keys, Workers(1))
        assert sorted(rows.flat) == [0, 1, 2, 3, 4]
        counts[rows[0, 0], frozenset(rows[:3, 0])] += 1
    assert len(counts) == 30
    assert scipy.stats.chisquare(list(counts.values())).pvalue > 1e-3


def test_a_smaller_countsketch_adds_pairs_of_buckets():
    (small, large), _ = operators(400, Plan("countsketch", (50, 100), 1, 20))
    fold = small @ large.T / 4
    assert_array_equal(np.abs(fold).sum(axis=1), 2)
    assert_array_equal(fold @ large, small)


def test_the_srht_stays_within_its_memory_and_shares_the_rows_of_its_sketches():
    X, y = gaussian(30_000, 64)
    tracemalloc.start()
    try:
        nested = draw(X, y, Plan.paper(1 << 15, 64)).nested
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.1 * (1 << 15) * 64 * 8
    assert all(np.shares_memory(rows, nested[-1][0]) for rows, _ in nested)


@pytest.mark.parametrize("method", [spcg.solve, baselines.pcg, baselines.ids, baselines.direct])
@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize("x0", [None, np.zeros(32)], ids=["own start", "from zero"])
def test_every_method_reaches_ols_when_ill_conditioned(method, rotate, x0):
    X, y, _ = make_problem(1 << 13, 32, condition=1e8, rotate=rotate, rng=0)
    fit = method(X, y, plan=Plan.paper(*X.shape), x0=x0, rng=1)
    assert fit.converged
    assert ErrorMeter(X, y)(fit.coef) <= 0.1


def test_stage_one_is_textbook_pcg_and_ids_its_damped_step():
    X, y = gaussian(512, 8)
    plan = Plan.paper(512, 8)
    sketches = draw(X, y, plan)
    P, target = sketches.for_preconditioner[:, :8], sketches.for_preconditioner[:, 8]
    inverse, mu = np.linalg.inv(P.T @ P), (1 - 1 / 6) ** 2 / (1 + 1 / 6)
    beta = ids_beta = lapack(P, target)
    ours = iter(spcg.solve(X, y, plan=plan, rng=0).history)
    our_ids = iter(baselines.ids(X, y, plan=plan, rng=0).history)

    for rows, gain in sketches.nested:
        A, b = rows[:, :8] * gain**0.5, rows[:, 8] * gain**0.5
        ids_beta = ids_beta + mu * inverse @ A.T @ (b - A @ ids_beta)
        assert_allclose(next(our_ids).coef, ids_beta, rtol=1e-10)
        # CG minimises the residual over the Krylov space.
        start, krylov = beta, [inverse @ A.T @ (b - A @ beta)]
        for _ in range(3):
            K = np.column_stack(krylov)
            beta = start + K @ lapack(A @ K, b - A @ start)
            assert_allclose(next(ours).coef, beta, rtol=1e-8)
            krylov.append(inverse @ A.T @ A @ krylov[-1])


def test_ids_reports_divergence():
    X, y = gaussian(1024, 2)
    error = ErrorMeter(X, y)
    with pytest.warns(spcg.ConvergenceWarning, match="diverged") as caught:
        fits = [baselines.ids(X, y, plan=Plan.paper(1024, 2), rng=seed) for seed in range(100)]
    failed = [fit for fit in fits if not fit.converged]
    assert 0 < len(failed) == len(caught) < 50
    assert all(error(fit.coef) <= 0.1 for fit in fits if fit.converged)


@pytest.mark.parametrize("method", [baselines.pcg, baselines.ids, baselines.direct])
def test_baselines_take_the_options_of_solve(method):
    X, y = gaussian()
    options = {"tol": 0, "fit_intercept": True, "weights": np.abs(y), "ridge": 3.0, "rng": 0}
    assert_allclose(method(X, y, **options).coef, spcg.solve(X, y, **options).coef, rtol=1e-11)


@pytest.mark.parametrize("method", [spcg.solve, baselines.pcg, baselines.ids])
@pytest.mark.parametrize("kind", ["srht", "countsketch"])
@pytest.mark.parametrize("targets", [(), (2,)])
def test_flops_match_the_kernel_calls(monkeypatch, method, kind, targets):
    product, calls = Block.product, []

    def spy(block, vectors, **others):
        calls.append((block.height, len(vectors)))
        return product(block, vectors=vectors, **others)

    monkeypatch.setattr(Block, "product", spy)
    X, y = gaussian(2048, 16, targets=targets)
    fit = method(X, y, plan=Plan.paper(2048, 16, kind), rng=2, workers=1)

    k, d = calls[0][1], 16
    assert all(s.flops == k * ((4 * s.rows + 13) * d + 2 * d * d) for s in fit.history)
    iterations = collections.Counter((step.rows, k) for step in fit.history)
    assert not iterations - collections.Counter(calls)
    others = (collections.Counter(calls) - iterations).elements()
    assert fit.flops.residual == sum(k * (4 * m * d + 2 * d * d) for m, _ in others)
    assert fit.flops.stage1 == sum(s.flops for s in fit.history if s.rows < 2048)
    assert fit.flops.stage2 == sum(s.flops for s in fit.history if s.rows == 2048)
    assert fit.passes == 1 + calls.count((2048, k))


@pytest.mark.parametrize("plan", [Plan.paper(5000, 20), Plan.tuned(5000, 20, "countsketch")])
def test_cost_predicts_a_run(plan):
    fit = spcg.solve(*gaussian(5000, 20), plan=plan, rng=0)
    stage2 = sum(step.stage == 2 for step in fit.history)
    assert cost.predict(plan, 5000, 20, stage2_iterations=stage2) == fit.flops
    assert cost.predict(plan, 5000, 20).total == pytest.approx(fit.flops.total, rel=0.25)


def test_prediction_efficiency_against_simulation():
    n, m, d = 1024, 128, 16
    sketch_error = ols_error = 0
    for seed in range(300):
        X, y, beta = make_problem(n, d, noise=1, rng=seed)
        fit = baselines.sketch_and_solve(X, y, plan=sketched(m, "srht"), rng=seed)
        assert (fit.n_iter, fit.converged) == (0, False)
        sketch_error += np.sum((X @ (fit.coef - beta)) ** 2)
        ols_error += np.sum((X @ (lapack(X, y) - beta)) ** 2)
    assert sketch_error / ols_error == pytest.approx(theory.prediction_efficiency(n, m, d), rel=0.1)


def test_the_bounds_hold_for_a_sketch_large_enough():
    """Each column of y is one draw of the noise, so means over columns are the expectations."""
    n, d, draws = 1 << 15, 3, 100
    X, _, beta = make_problem(n, d, rng=0)
    y = X @ beta[:, None] + np.random.default_rng(1).standard_normal((n, draws))
    plan = Plan("srht", (8192, 16384), 2, 4096)
    fit = spcg.solve(X, y, tol=1e-6, plan=plan, x0=beta + 1e-3, rng=0)

    def error(coef):
        return np.linalg.norm(X @ (coef - beta[:, None]), axis=0).mean()

    ols, start = error(lapack(X, y)), error(beta[:, None] + 1e-3)
    deltas = [ols * theory.prediction_efficiency(n, m, d) ** 0.5 for m in plan.sizes]
    errors = [error(step.coef) for step in fit.history]
    assert errors[1] <= theory.stage_bound(start, deltas[0], 2)
    assert errors[3] <= 1.05 * theory.stage_bound(errors[1], deltas[1], 2)
    for s in (1, 2):
        bound = theory.global_bound(start, deltas, plan.iterations, ols, s)
        assert errors[3 + s] <= bound <= theory.global_bound_ols(start, deltas[0] / ols, ols, 4, s)


def test_the_formulas_at_values_worked_by_hand():
    assert theory.stage_bound(32, 16, 2) == 2 + 17
    assert theory.global_bound(256, [4, 2], [1, 2], 1, 1) == 1 + 5 / 64 + 17 / 32 + 1.25
    assert theory.global_bound_ols(64, 3, 2, 2, 1) == pytest.approx(1 + 5)
    assert theory.iteration_bound(14, 19, 10, 1) == pytest.approx(1)
    terms = theory.complexity(1024, 8, 128, 0.5, 1 / 128)
    assert terms == pytest.approx((81920, 32768 * theory.iteration_bound(128, 256, 8, 0.5), 65536))
    with pytest.raises(ValueError, match="sigma"):
        theory.complexity(1024, 8, 128, 0.5, 0.2)


def test_make_problem():
    def scaled_condition(X):
        return np.linalg.cond(X / np.linalg.norm(X, axis=0))

    X, y, beta = make_problem(5000, 8, condition=1e6, noise=0.5, rng=0)
    assert np.linalg.cond(X) == pytest.approx(1e6, rel=0.1)
    assert np.std(y - X @ beta) == pytest.approx(0.5, rel=0.05)
    assert scaled_condition(X) < 2
    assert scaled_condition(make_problem(5000, 8, condition=1e6, rotate=True, rng=0).X) > 1e5
    Q = scipy.linalg.qr(make_problem(5000, 8, coherent_rows=5, rng=0).X, mode="economic")[0]
    assert np.count_nonzero((Q**2).sum(axis=1) > 0.99) == 5
