"""The paper's kernels and plans, beside their peers."""

import os
from functools import partial

import fht_cpu
import harness
import numpy as np
import scipy.linalg
from harness import Judge, at_least, at_most, coef_of, header, race, require, row, shape_name

import spcg


def by_halves(a: np.ndarray) -> np.ndarray:
    """The orthonormal transform of each row, from two dense Hadamard matrices."""
    n = a.shape[-1]
    low = 1 << n.bit_length() // 2
    left, right = (scipy.linalg.hadamard(size, float) for size in (n // low, low))
    return (left @ a.reshape(-1, n // low, low) @ right).reshape(a.shape) / n**0.5


def fwht() -> None:
    """In place, on one vector or on the rows of a batch. fht-cpu leaves the scaling out."""
    header("length", "vectors", "dtype", "spcg (µs)", "fht-cpu (µs)", "speed-up")
    for bits, count in [
        (10, 1),
        (16, 1),
        (20, 1),
        (24, 1),
        (4, 2**18),
        (10, 64),
        (11, 2048),
        (10, 4096),
        (16, 64),
        (20, 16),
    ]:
        for dtype in ("float64", "float32"):
            given = np.random.default_rng(0).standard_normal((count, 2**bits)).astype(dtype)
            given = given[0] if count == 1 else given
            own, other = given.copy(), given.copy()
            calls = {
                "spcg": lambda own=own: spcg.kernels.fwht(own, -1, out=own),
                "fht-cpu": lambda other=other: fht_cpu.fht(other),
            }
            for call, scale in zip(calls.values(), (1, 2 ** (bits / 2)), strict=True):
                require(np.allclose(call() / scale, by_halves(given), 0, 1e-4), "a wrong transform")
            other[...] = 0  # or it would overflow as it is repeated
            norm = np.linalg.norm(given.astype(float))

            def check(name: str, answer: np.ndarray, norm: float = norm) -> None:
                found = np.linalg.norm(answer.astype(float))
                require(np.isclose(found, norm * (name == "spcg"), 1e-2), f"{name} is wrong")

            t = race(calls, check)
            speed_up = at_least(t["fht-cpu"] / t["spcg"], 1)
            row(f"2^{bits}", count, dtype, 1e6 * t["spcg"], 1e6 * t["fht-cpu"], speed_up)


def small() -> None:
    """Whole calls on 64 × 4, which is next to no work."""
    X = np.random.default_rng(0).standard_normal((64, 4))
    v, y = np.ones(4), X[:, 0].copy()
    expected = {
        "countsketch": spcg.kernels.countsketch(np.eye(64), 8, rng=0) @ X,
        "normal_matvec": X.T @ (y - X @ v),
    }
    calls = {
        "countsketch": lambda: spcg.kernels.countsketch(X, 8, rng=0),
        "normal_matvec": lambda: spcg.kernels.normal_matvec(X, v, y)[0],
    }
    t = race(calls, lambda name, answer: require(np.allclose(answer, expected[name]), name))
    header("kernel", "µs")
    for name, seconds in t.items():
        row(name, at_most(1e6 * seconds, 20))


def countsketch() -> None:
    """Of 2^20 × 64."""
    X = np.random.default_rng(0).standard_normal((2**20, 64))
    norm = np.linalg.norm(X)
    header("rows", "spcg (s)", "SciPy (s)", "speed-up")
    for m in (1024, 16384):
        calls = {
            "spcg": partial(spcg.kernels.countsketch, X, m),
            "scipy": partial(scipy.linalg.clarkson_woodruff_transform, X, m),
        }
        t = race(calls, lambda name, S: require(abs(np.linalg.norm(S) / norm - 1) < 0.02, name))
        row(m, t["spcg"], t["scipy"], at_least(t["scipy"] / t["spcg"], 1.8))


def paper() -> None:
    """The paper's plans at tol=0.1, and its transform, in units of a read of the same X.

    A virtual machine may have to fetch fresh pages from its host, so those are timed alone too.
    """
    header(
        "shape",
        "a read (s)",
        "SRHT",
        "its fresh pages",
        "CountSketch",
        "FWHT",
        "SRHT's memory over X",
    )
    for n, d, dtype, order in [
        (2**20, 64, "float64", "C"),
        (2**21, 40, "float64", "C"),
        (1_000_003, 64, "float64", "C"),
        (2**20, 64, "float64", "F"),
        (2**20, 64, "float32", "C"),
    ]:
        X, y, _ = spcg.datasets.make_problem(n, d, rng=0)
        X = np.asarray(X, dtype, order)
        t = race_paper(X, y)
        srht = coef_of(X, y, plan=spcg.Plan.paper(n, d), rng=0)
        row(
            f"{shape_name(n, d)}, {dtype}, {order}",
            t["read"],
            at_most(t["srht"] / t["read"], 20),
            t["pages"] / t["read"] / os.cpu_count(),
            at_most(t["countsketch"] / t["read"], 13),
            at_most(t["fwht"] / t["read"], 4.5) if "fwht" in t else "",
            at_most(harness.peak_bytes(srht) / X.nbytes, 1.1),
        )


def race_paper(X: np.ndarray, y: np.ndarray) -> dict[str, float]:
    (n, d), judge = X.shape, Judge(np.asarray(X, float), y, {"srht": 0.1, "countsketch": 0.1})
    calls = {"read": lambda: spcg.kernels.normal_matvec(X, np.zeros(d), y)[0]}
    for sketch in judge.limits:
        calls[sketch] = coef_of(X, y, tol=0.1, plan=spcg.Plan.paper(n, d, sketch), rng=0)
    calls["pages"] = lambda: np.empty(n * (d + 1))[::512].fill(0.0)
    work, sums = X.copy("K"), X.sum(axis=0, dtype=float)
    if n & (n - 1) == 0:
        calls["fwht"] = lambda: spcg.kernels.fwht(work, out=work)[0]

    def check(name: str, answer: np.ndarray) -> None:
        if name == "read":
            require(np.allclose(answer, judge.gram @ judge.exact, rtol=1e-6), name)
        elif name == "fwht":  # its own inverse, whose first row is the sums
            rows = X[0], sums / n**0.5
            require(any(np.allclose(answer, known, 1e-2, 1e-3) for known in rows), name)
        elif name != "pages":
            judge(name, answer)

    return race(calls, check, rounds=7)


if __name__ == "__main__":
    harness.run_sections(__doc__, [fwht, small, countsketch, paper])
