import dataclasses
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT, ErrorMeter, every_path, folded, gaussian, lapack, sketched

import spcg
from spcg._machine import cpus, default_workers

PLANS = [
    sketched(),
    sketched(sketch="sparse_sign"),
    sketched(sketch="srht"),
    sketched(200, sizes=(333, 1000, 2500), iterations=(1, 2, 3)),
    sketched(2000, sizes=(500,), iterations=2),
    spcg.Plan.paper(6000, 12),
    spcg.Plan.tuned(6000, 12, "sparse_sign"),
]


@pytest.mark.parametrize("plan", PLANS, ids=repr)
@pytest.mark.parametrize("tol", [1.0, 0.1, 1e-8])
def test_the_error_is_within_tol_and_its_estimate(plan, tol):
    X, y = gaussian()
    error = ErrorMeter(X, y)
    for seed in range(10):
        fit = spcg.solve(X, y, tol=tol, plan=plan, rng=seed)
        assert fit.converged
        assert error(fit.coef) - 1e-13 <= fit.error_estimate <= tol  # LAPACK rounds too
        assert fit.rss == pytest.approx(np.sum((y - X @ fit.coef) ** 2), rel=2e-3 * tol + 1e-9)


@pytest.mark.sweep
def test_the_flights(flights):
    X, y = flights
    error = ErrorMeter(X, y)
    for seed in range(5):
        fit = spcg.solve(X, y, rng=seed)
        assert fit.plan.method == "spcg"
        assert error(fit.coef) <= fit.error_estimate <= 0.1


def test_a_large_problem_takes_few_reads():
    X, y, _ = spcg.datasets.make_problem(1 << 18, 32, rng=0)
    fit = spcg.solve(X, y, rng=0)
    assert fit.passes <= 3
    assert ErrorMeter(X, y)(fit.coef) <= fit.error_estimate <= 0.1
    assert fit.rss == pytest.approx(np.sum((y - X @ fit.coef) ** 2), rel=1e-5)
    assert_array_equal(fit.history[-1].coef, fit.coef)


@pytest.mark.parametrize("shape", [(50, 3), (900, 500), (1500, 400)])
def test_small_or_barely_tall_problems_go_to_lapack(shape):
    X, y = gaussian(*shape)
    fit = spcg.solve(X, y)
    assert fit.plan == spcg.Plan.direct()
    assert (fit.n_iter, fit.passes, fit.converged) == (0, 1, True)
    assert_allclose(fit.coef, lapack(X, y), atol=1e-12)


def test_seeds_replay():
    X, y = gaussian()

    def run(rng):
        return spcg.solve(X, y, plan=sketched(), rng=rng)

    used = np.random.default_rng(3)
    fresh, later = run(used), run(used)
    assert_array_equal(fresh.coef, run(3).coef)
    assert not np.array_equal(fresh.coef, later.coef)
    assert not np.array_equal(run(None).coef, run(None).coef)
    for fit in (fresh, later, run(None), run([1, 2]), run(np.random.RandomState(0))):
        assert_array_equal(run(fit.seed).coef, fit.coef)


def test_workers_change_only_the_rounding():
    X, y = gaussian(200_000, 20)
    one, many, again = (spcg.solve(X, y, rng=0, workers=count) for count in (1, 7, 7))
    assert_array_equal(many.coef, again.coef)
    assert_allclose(one.coef, many.coef, rtol=1e-12)


@pytest.mark.parametrize(("setting", "cap"), [("1", 1), ("1,4", 1), ("", 9999), ("no", 9999)])
def test_workers_respect_omp_num_threads(monkeypatch, setting, cap):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)  # the mark of a Dask cluster
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert default_workers() == min(cap, cpus())


def test_the_callback_sees_every_iteration():
    X, y = gaussian()
    steps = []
    plan = sketched(100, sizes=(300, 900), iterations=(2, 1))
    fit = spcg.solve(X, y, plan=plan, rng=0, callback=steps.append)
    assert tuple(steps) == fit.history
    assert [s.iteration for s in steps] == list(range(1, fit.n_iter + 1))
    assert [(s.stage, s.rows) for s in steps[:4]] == [(1, 300), (1, 300), (1, 900), (2, 6000)]
    assert 0 < steps[0].elapsed < steps[-1].elapsed
    assert_array_equal(steps[-1].coef, fit.coef)


@pytest.mark.parametrize("last", [1, 4])
def test_stop_iteration_ends_the_solve(last):
    def stop(step):
        if step.iteration == last:
            raise StopIteration

    X, y = gaussian()
    fit = spcg.solve(X, y, tol=0, plan=sketched(100, sizes=(300,)), rng=0, callback=stop)
    assert (fit.n_iter, fit.converged) == (last, False)
    assert_array_equal(fit.coef, fit.history[-1].coef)
    assert fit.rss == pytest.approx(np.sum((y - X @ fit.coef) ** 2))


@pytest.mark.parametrize("max_iter", [0, 2])
def test_running_out_of_iterations_warns(max_iter):
    X, y = gaussian()
    with pytest.warns(spcg.ConvergenceWarning, match="max_iter") as caught:
        fit = spcg.solve(X, y, tol=1e-9, plan=sketched(), max_iter=max_iter, rng=0)
    assert caught[0].filename == __file__
    assert (fit.n_iter, fit.converged) == (max_iter, False)
    assert fit.error_estimate >= ErrorMeter(X, y)(fit.coef) > 1e-9


def test_x0_is_the_start():
    X, y = gaussian()
    exact = lapack(X, y)
    fit = spcg.solve(X, y, plan=sketched(), x0=exact, rng=0)
    assert fit.n_iter == 0
    assert_allclose(fit.coef, exact, rtol=1e-14)
    far = spcg.solve(X, y, tol=0, plan=sketched(), x0=np.full(12, 1e20), rng=0)
    assert_allclose(far.coef, exact, rtol=1e-12)


@every_path
def test_the_result_is_frozen_and_readable(plan):
    X, y = gaussian()
    fit = spcg.solve(X, y, plan=plan)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.rank = 3
    assert "converged=True" in repr(fit)
    assert len(repr(fit)) < 500
    assert fit.intercept == 0
    assert_allclose(fit.predict(X), X @ fit.coef)


def python(code, *flags, **options):
    command = [sys.executable, *flags, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def test_the_unbuilt_source_folder_explains_itself():
    assert "pip install ." in python("import spcg", "-S", "-B", cwd=ROOT).stderr


@pytest.mark.parametrize(
    ("setting", "expected"), [("baseline", "set: baseline"), ("mmx", "SPCG_SIMD must be")]
)
def test_the_environment_caps_the_instruction_set(setting, expected):
    run = python("import spcg; spcg.show_config()", "-P", env=os.environ | {"SPCG_SIMD": setting})
    assert expected in run.stdout + run.stderr


def test_no_extra_is_imported_and_a_missing_one_is_named():
    code = """if True:
        import sys, spcg
        extras = ["dask", "matplotlib", "pandas", "polars", "sklearn", "tqdm"]
        print([name for name in extras if name in sys.modules])
        sys.modules.update(dict.fromkeys(extras))
        for use in ("spcg.plot", "spcg.sklearn", "spcg.solve([[1]], [1], progress=True)"):
            try:
                eval(use)
            except ImportError as error:
                print(str(error).split()[-1])
    """
    expected = ["[]", "'spcg[plot]'", "'spcg[sklearn]'", "'spcg[progress]'"]
    assert python(code, "-P").stdout.split() == expected


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(
    "plan", [folded(4, sizes=(4096,)), spcg.Plan.paper(16_384, 13)], ids=["fold", "paper"]
)
def test_a_start_within_tol_is_kept(plan, intercept):
    X, y = gaussian(16_384, 12)
    exact = spcg.solve(X + 1, y, fit_intercept=intercept, tol=0)
    fit = spcg.solve(X + 1, y, fit_intercept=intercept, x0=exact.coef, plan=plan, rng=0)
    assert (fit.converged, fit.n_iter) == (True, 0)
    assert_array_equal(fit.coef, exact.coef)
    assert fit.intercept == pytest.approx(exact.intercept, abs=1e-12)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("targets", [(), (3,)])
@pytest.mark.parametrize("n", [30, 20_000])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16])
def test_small_arrays_give_what_the_general_path_gives(intercept, targets, n, dtype):
    X, y = gaussian(n, 5, targets=targets)
    X = (10 * X + 30).astype(dtype)
    small = spcg.solve(X, y, fit_intercept=intercept)
    general = spcg.solve(X, y, fit_intercept=intercept, weights=np.ones(n))
    for name in ("coef", "intercept", "rss", "tss", "stderr", "intercept_stderr", "cov"):
        assert_allclose(getattr(small, name), getattr(general, name), 1e-9, 1e-13)
        assert np.shape(getattr(small, name)) == np.shape(getattr(general, name))
    for name in ("rank", "n_obs", "n_iter", "passes", "n_sketches", "plan", "flops", "cov_type"):
        assert getattr(small, name) == getattr(general, name)
    assert small.error_estimate < 1e-8
