"""More rows, a file on disk, and a cluster. Prints the tables of docs/scaling.md."""

import gc
import os
import signal
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask.array as da
import harness
import numpy as np
import psutil
from distributed import Client, LocalCluster, wait
from harness import Judge, at_least, at_most, header, race, regression, row

import spcg

BLOCK = 2**16


@contextmanager
def owned_memory_peak() -> Iterator[list[int]]:
    """Samples the resident memory that is not a mapped file's, which the kernel can take back."""
    process, done, peak = psutil.Process(), threading.Event(), [0]

    def watch() -> None:
        while not done.wait(0.002):
            memory = process.memory_info()
            peak[0] = max(peak[0], memory.rss - memory.shared)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


def fill(X: np.ndarray, y: np.ndarray) -> Judge:
    """Fill in a problem block by block. The judge gets a small one with the same answer."""
    rng, (n, d) = np.random.default_rng(0), X.shape
    gram, beta = np.zeros((d + 1, d + 1)), rng.standard_normal(d)
    for start in range(0, n, BLOCK):
        span = slice(start, min(start + BLOCK, n))
        X[span] = rng.standard_normal((span.stop - start, d), dtype=X.dtype)
        y[span] = X[span] @ beta + rng.standard_normal(span.stop - start)
        block = np.column_stack([X[span], y[span]])
        gram += block.T @ block
    triangle = np.linalg.cholesky(gram).T
    judge = Judge(triangle[:, :d], triangle[:, d], {"spcg": 1e-4})
    judge.unit /= np.sqrt(n - d)  # the triangle has one degree of freedom
    return judge


def drop_from_cache(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def disk() -> None:
    """An 8 GiB file, 2^24 × 64, through np.load(mmap_mode="r")."""
    header("page cache", "seconds", "reads", "peak process-owned memory (MB)")
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "X.npy"), Path(folder, "y.npy")
        shapes = zip(paths, [(2**24, 64), (2**24,)], strict=True)
        judge = fill(*(np.lib.format.open_memmap(p, "w+", float, shape) for p, shape in shapes))
        drop_from_cache(paths[0])
        for cache in ("cold", "warm"):
            with owned_memory_peak() as peak:
                start = time.perf_counter()
                fit = spcg.solve(*(np.load(path, mmap_mode="r") for path in paths))
                seconds = time.perf_counter() - start
            judge("spcg", fit.coef)
            row(cache, seconds, at_most(fit.passes, 1), at_most(peak[0] / 1e6, 500))


def rows() -> None:
    """Ten times the rows, in memory, with d = 64."""
    problems = {"small": regression(2**20, 64), "large": regression(10 * 2**20, 64)}
    judges = {name: Judge(*problem, {name: 1e-4}) for name, problem in problems.items()}
    calls = {name: partial(spcg.solve, *problem) for name, problem in problems.items()}
    t = race(calls, lambda name, fit: judges[name](name, fit.coef), rounds=9)
    header("2^20 rows (s)", "10 × 2^20 rows (s)", "ratio")
    row(t["small"], t["large"], at_most(t["large"] / t["small"], 11))


def cluster() -> None:
    """2^22 × 64, persisted on two worker processes. Each solver gets its best chunking."""
    rng, times = da.random.default_rng(0), {}
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    header("chunks", "spcg (s)", "dask.array.linalg.lstsq (s)", "speed-up")
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as workers, Client(workers):
        for chunks in (16, 256):
            X = rng.standard_normal((2**22, 64), chunks=(2**22 // chunks, 64)).persist()
            y = (X.sum(axis=1) + rng.standard_normal(2**22, chunks=X.chunks[:1])).persist()
            wait([X, y])
            t = times[chunks] = race_on_cluster(X, y)
            row(chunks, t["spcg"], t["dask"], at_least(t["dask"] / t["spcg"], 8))
    ours, theirs = (min(t[name] for t in times.values()) for name in ("spcg", "dask"))
    row("the best of each", ours, theirs, at_least(theirs / ours, 8))


def race_on_cluster(X: da.Array, y: da.Array) -> dict[str, float]:
    calls = {
        "spcg": lambda: spcg.solve(X, y).coef,
        "dask": lambda: da.linalg.lstsq(X, y)[0].compute(),
    }
    return race(calls, Judge(X.compute(), y.compute(), {"spcg": 1e-4}), rounds=3)


def huge() -> None:
    """A float32 X of more than 2^31 elements, and how soon Ctrl-C ends a solve on it."""
    X, y = np.empty((2**25 + 1001, 65), np.float32), np.empty(2**25 + 1001)
    judge = fill(X, y)
    header("elements", "tol", "seconds", "reads", "error")
    for tol in (1e-4, 0.0):
        start = time.perf_counter()
        fit = spcg.solve(X, y, tol=tol)
        row(f"{X.size:,}", tol, time.perf_counter() - start, fit.passes, judge.error(fit.coef))
        judge("spcg" if tol else "exact", fit.coef)

    wide = X.reshape(-1)[: 2**17 * 2048].reshape(-1, 2048), y[: 2**17]
    header("interrupted", "longest delay of 5 (s)")
    for name, call in {
        "tol=0": partial(spcg.solve, X, y, tol=0),
        "Plan.direct()": partial(spcg.solve, X, y, plan=spcg.Plan.direct()),
        "2^17 × 2048, tol=0": partial(spcg.solve, *wide, tol=0),
    }.items():
        row(name, at_most(max(delay_of_ctrl_c(call, at) for at in np.linspace(0.05, 2, 5)), 1))


def delay_of_ctrl_c(call: harness.Call, after: float) -> float:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    gc.collect()  # Python drops an interrupt that lands in a finaliser, as of Dask's leftovers
    threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT)).start()
    start = time.perf_counter()
    try:
        while time.perf_counter() < start + after + 30:
            call()
    except KeyboardInterrupt:
        return time.perf_counter() - start - after
    raise SystemExit("Ctrl-C was lost")


if __name__ == "__main__":
    harness.run_sections(__doc__, [disk, rows, cluster, huge])
