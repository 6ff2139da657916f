import os
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from scipy.linalg import lapack
from support import gaussian

import spcg
from spcg import _machine as machine
from spcg._solver.threads import Tree


def blas_threads():
    return {i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"}


needs_blas_limits = pytest.mark.skipif(
    max(blas_threads(), default=1) < 2, reason="BLAS has no threads to limit"
)


def run(code, **environment):
    command = [sys.executable, "-P", "-c", "if True:" + code]
    left_by_a_cluster = ("OMP_NUM_THREADS", "MALLOC_TRIM_THRESHOLD_")
    clean = {name: value for name, value in os.environ.items() if name not in left_by_a_cluster}
    return subprocess.run(
        command, env=clean | environment, capture_output=True, text=True, check=True
    ).stdout.split()


@needs_blas_limits
def test_other_threads_keep_their_limits_after_a_solve():
    def limited():
        with threadpoolctl.threadpool_limits(1):
            return blas_threads()

    seen = []
    spcg.solve(*gaussian())
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {1}
        pool.submit(
            spcg.solve, *gaussian(), callback=lambda _: seen.append(blas_threads())
        ).result()
    assert seen[0] == {1}


@needs_blas_limits
def test_the_last_of_overlapping_solves_restores_the_limit():
    before, first_in, second_in, seen = blas_threads(), threading.Event(), threading.Event(), []
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(
            spcg.solve, *gaussian(), callback=lambda _: (first_in.set(), second_in.wait(60))
        )
        assert first_in.wait(60)
        spcg.solve(
            *gaussian(),
            callback=lambda _: (second_in.set(), first.result(), seen.append(blas_threads())),
        )
        assert (seen[0], blas_threads()) == ({1}, before)


@needs_blas_limits
@pytest.mark.parametrize("workers", [None, 1, 2])
def test_only_workers_raises_a_limit_on_blas(monkeypatch, workers):
    seen, real = [], lapack.dpocon
    monkeypatch.setattr("spcg._solver.threads.THREADED_WIDTH", 300)
    monkeypatch.setattr(
        lapack, "dpocon", lambda *a, **k: (seen.extend(blas_threads()), real(*a, **k))[1]
    )
    for limit in (1, 4):
        seen.clear()
        with threadpoolctl.threadpool_limits(limit):
            spcg.solve(*gaussian(900, 400), workers=workers)
        assert set(seen) == {min(workers or min(limit, machine.default_workers()), machine.cpus())}


@needs_blas_limits
def test_small_work_outside_a_solve_wakes_no_blas_thread(monkeypatch):
    fit, seen = spcg.solve(*gaussian(1000, 100)), []
    for name, call in [
        ("dgesdd", lambda: spcg.lstsq(*gaussian(400, 100))),
        ("dtrtrs", lambda: fit.stderr),
    ]:
        real = getattr(lapack, name)
        monkeypatch.setattr(
            lapack, name, lambda *a, f=real, **k: (seen.extend(blas_threads()), f(*a, **k))[1]
        )
        seen.clear()
        call()
        assert set(seen) == {1}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/pod/job", {"pod/cpu.max": "400000 100000", "pod/job/cpu.max": "max 100000"}, 4),
        (
            "3:cpu,cpuacct:/hidden",
            {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"},
            1,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_the_default_respects_a_cpu_quota(monkeypatch, tmp_path, membership, files, expected):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_cpu_quota", machine._cpu_quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert machine.cpus() == expected


@pytest.mark.parametrize("environment", [{}, {"OMP_NUM_THREADS": "1"}])
def test_the_default_survives_a_local_cluster(environment):
    code = """
        from distributed import LocalCluster
        from spcg._machine import default_workers
        print(default_workers())
        with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None):
            print(default_workers())
    """
    assert run(code, **environment) == [str(1 if environment else machine.cpus())] * 2


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux keeps the first environment")
@pytest.mark.parametrize("environment", [{}, {"OMP_NUM_THREADS": "1"}])
def test_the_default_if_the_cluster_comes_before_the_import(environment):
    code = """
        from distributed import LocalCluster
        with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None):
            from spcg._machine import default_workers
            print(default_workers())
    """
    assert run(code, **environment) == [str(1 if environment else machine.cpus())]


@pytest.mark.parametrize("radix", [2, 3, 8])
@pytest.mark.parametrize("count", [1, 2, 7, 8, 9, 65, 100])
def test_a_tree_brackets_its_values_alike_in_whatever_order_they_come(radix, count):
    def total(numbers):
        tree = Tree("({} {})".format, radix)
        for number in numbers:
            tree.add(number, number)
        return str(tree.total())

    expected = total(range(count))
    assert re.findall(r"\d+", expected) == list(map(str, range(count)))
    depths = np.cumsum([{"(": 1, ")": -1}.get(sign, 0) for sign in expected])
    assert depths.max() <= (radix - 1) * np.ceil(np.log(count) / np.log(radix) - 1e-9)
    for seed in range(5):
        assert total(np.random.default_rng(seed).permutation(count).tolist()) == expected


def test_a_solve_after_the_main_thread_has_ended():
    code = """
        import threading, pandas, spcg
        X, y, _ = spcg.datasets.make_problem(400_000, 16, rng=0)
        def job():
            threading.main_thread().join()
            print(spcg.solve(X, y, workers=2).converged, spcg.solve([table, table], "y").n_obs)
        table = pandas.DataFrame(X).assign(y=y)
        threading.Thread(target=job).start()
    """
    assert run(code) == ["True", "800000"]


def test_without_unix_calls_or_a_blas_that_can_be_limited():
    code = """
        import os, numpy, scipy.linalg, threadpoolctl, concurrent.futures.thread
        for name in "register_at_fork fork sysconf sched_getaffinity sched_setaffinity".split():
            vars(os).pop(name, None)
        nothing = threadpoolctl.ThreadpoolController().select(user_api=[])
        threadpoolctl.ThreadpoolController.select = lambda self, **_: nothing
        import spcg
        X, y, _ = spcg.datasets.make_problem(200_000, 64, rng=0)
        for plan in (None, spcg.Plan.direct(), spcg.Plan.paper(*X.shape)):
            print(spcg.solve(X, y, plan=plan, workers=2).converged)
        print(len(spcg.kernels.countsketch(X, 9)))
        spcg.show_config()
    """
    assert run(code)[:5] == ["True", "True", "True", "9", "spcg:"]
