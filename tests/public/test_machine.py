"""Machines and builds of the dependencies that differ from the usual."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import folded, gaussian, lapack, sketched
from threadpoolctl import threadpool_info, threadpool_limits

import spcg
from spcg import _machine as machine


@pytest.mark.parametrize(
    ("membership", "folder", "limit", "usage", "prefix"),
    [
        ("0::/", "", "memory.max", "memory.current", ""),
        ("3:memory:/", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
def test_a_container_s_memory_in_use_is_not_available(
    tmp_path, monkeypatch, membership, folder, limit, usage, prefix
):
    group = tmp_path / folder
    group.mkdir(exist_ok=True)
    (tmp_path / "membership").write_text(membership)
    (group / limit).write_text("1000")
    (group / usage).write_text("900")
    (group / "memory.stat").write_text(f"{prefix}inactive_file 30\n{prefix}active_file 20\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    assert machine.available_memory() == 150


def test_blas_is_limited_while_another_thread_holds_a_limit():
    def blas_threads():
        return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}

    seen = set()
    options = {"plan": sketched(), "workers": 1, "callback": lambda _: seen.update(blas_threads())}
    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        before = blas_threads()
        pool.submit(spcg.solve, *gaussian(), **options).result()
        assert (seen, blas_threads()) == ({1}, before)


@pytest.mark.parametrize("plan", [None, sketched(), folded(4, sizes=(8000,))])
def test_a_default_integer_of_32_bits(monkeypatch, plan):
    X, y = gaussian(32_000, 12)
    arange = np.arange

    def narrow(*arguments, **options):
        found = arange(*arguments, **options)
        return found.astype(np.int32) if found.dtype == np.int64 and not options else found

    monkeypatch.setattr(np, "arange", narrow)
    fit = spcg.solve(X, y, tol=0, plan=plan, rng=0)
    assert_allclose(fit.coef, lapack(X, y), rtol=1e-10)
