import gc
import multiprocessing
import os
import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import threadpoolctl
from numpy.testing import assert_array_equal
from support import gaussian, in_the_sweep, sketched

import spcg
from spcg._solver.block import Block


@pytest.fixture(scope="module")
def problem():
    return gaussian(150_000, 16)


def process_state():
    limits = [library["num_threads"] for library in threadpoolctl.threadpool_info()]
    return limits, [thread.name for thread in threading.enumerate() if "spcg" in thread.name]


@pytest.fixture(autouse=True)
def leaves_no_trace():
    with threadpoolctl.threadpool_limits(2):
        before = process_state()
        yield
        assert process_state() == before


def test_an_exception_in_the_callback(problem):
    during = []

    def fail(_):
        during.append(process_state())
        raise KeyError("from the callback")

    with pytest.raises(KeyError, match="from the callback"):
        spcg.solve(*problem, workers=3, callback=fail)
    assert 1 in during[0][0]


@pytest.mark.usefixtures("sigint_raises")
def test_ctrl_c_abandons_the_remaining_blocks(problem, monkeypatch):
    X, y = problem
    product, calls = Block.bind, []

    def interrupting(block, *arguments):
        calls.append(block.start)
        if len(calls) == 1:
            os.kill(os.getpid(), signal.SIGINT)
        return product(block, *arguments)

    monkeypatch.setattr(Block, "bind", interrupting)
    monkeypatch.setattr("spcg._solver.local._BLOCK_BYTES", 1 << 12)
    monkeypatch.setattr("spcg._solver.threads._THREAD_COST", 0)
    with pytest.raises(KeyboardInterrupt):
        spcg.solve(X, y, workers=2)
    assert len(calls) < X.nbytes >> 13


def test_overlapping_solves(problem):
    def run(seed):
        return spcg.solve(*problem, rng=seed, workers=2).coef

    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(run, range(12))), [run(seed) for seed in range(12)])


@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_a_fork_while_another_thread_is_solving(problem):
    expected, outside = spcg.solve(*problem, rng=0, workers=2).coef, process_state()[0]
    paused, resume = threading.Event(), threading.Event()

    def pause(_):
        paused.set()
        resume.wait(60)

    def child():
        assert_array_equal(spcg.solve(*problem, rng=0, workers=2).coef, expected)
        assert process_state()[0] == outside

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(spcg.solve, *problem, workers=2, callback=pause)
        assert paused.wait(60)
        process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
        process.start()
        process.join(60)
        resume.set()
        assert running.result().converged
    assert process.exitcode == 0


@pytest.mark.parametrize("solves", [100, *in_the_sweep(1000)])
def test_solves_leak_nothing(solves):
    X, y = gaussian(2000, 40)
    X = X.copy(order="F")  # its kernels allocate the most

    def usage_after(count):
        for seed in range(count):
            fit = spcg.solve(X, y, tol=1, plan=sketched(), rng=seed, fit_intercept=True)
            assert fit.stderr.all()  # which takes the exact triangle
        gc.collect()
        return tracemalloc.get_traced_memory()[0], psutil.Process().memory_info().rss

    tracemalloc.start()
    try:
        before, after = usage_after(solves // 2), usage_after(solves)
    finally:
        tracemalloc.stop()
    assert after[0] - before[0] < 50_000
    assert after[1] - before[1] < 10_000_000
