"""Each dimension at a usual size and at ten times that: time and memory should follow the job."""

import warnings
from collections.abc import Callable

import harness
import numpy as np
import pandas as pd
import scipy.sparse
from harness import Call, at_most, header, race, require, row

import spcg


def numbers(n: int, d: int, k: int = 1) -> Call:
    X, _ = harness.correlated(n, d)
    Y = X[:, :1] + np.random.default_rng(1).standard_normal((n, k))
    return lambda: slope_of(spcg.solve(X, Y))


def panel(n: int, levels: int, seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.standard_normal(n), "user": rng.permutation(n) % levels})
    return table.assign(y=table.x + np.sin(table.user) + rng.standard_normal(n))


def with_factors(table: pd.DataFrame, *names: str) -> Call:
    return lambda: slope_of(spcg.solve(table, "y", categorical=names, fit_intercept=True))


def nested(levels: int) -> Call:
    table = panel(5 * levels, levels)
    return with_factors(table.assign(firm=table.user % 300), "user", "firm")


def clustered(clusters: int) -> Call:
    n, rng = 4 * clusters, np.random.default_rng(0)
    places = np.column_stack([np.zeros(n, int), rng.integers(1, 300, size=(n, 2))])
    entries = rng.standard_normal(3 * n), places.ravel(), np.arange(0, 3 * n + 1, 3)
    X = scipy.sparse.csr_array(entries)
    y = X.data[::3] + rng.standard_normal(n)
    return lambda: slope_of(spcg.solve(X, y, cov="cluster", clusters=np.arange(n) % clusters))


def summed(days: int) -> Call:
    tables = [panel(2000, 1000, day) for day in range(days)]
    tables = [own.assign(user=own.user + 1000 * day) for day, own in enumerate(tables)]
    parts = [spcg.compress(own, "y", categorical=["user"]) for own in tables]
    return lambda: slope_of(sum(parts).solve())


def streamed(chunks: int) -> Call:
    tables = [panel(20_000, 100, seed) for seed in range(chunks)]
    return lambda: slope_of(spcg.solve(iter(tables), "y", categorical=["user"]))


def short(columns: int) -> Call:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((100, columns)))
    table["sex"] = pd.Categorical(np.arange(100) % 2)
    y = rng.standard_normal(100)
    return lambda: 1e6 * np.abs(spcg.solve(table, y, ridge=1e-9).predict(table) - y).max()


def slope_of(fit: spcg.Result) -> float:
    """How far the first coefficient is from 1, in standard errors."""
    return abs(fit.coef.flat[0] - 1) / fit.stderr.flat[0]


# The usual size, and by how much the arithmetic grows with ten times that.
DIMENSIONS: dict[str, tuple[Callable[[int], Call], int, int]] = {
    "rows": (lambda n: numbers(n, 30), 200_000, 10),
    "columns": (lambda d: numbers(50_000, d), 60, 100),
    "columns, of 100 rows": (short, 900, 10),
    "targets": (lambda k: numbers(50_000, 50, k), 50, 10),
    "levels": (lambda levels: with_factors(panel(5 * levels, levels), "user"), 50_000, 10),
    "levels, beside a nested factor": (nested, 10_000, 10),
    "clusters of sparse rows": (clustered, 25_000, 10),
    "triangles with new levels": (summed, 30, 10),
    "chunks of a stream": (streamed, 20, 10),
}


def dimensions() -> None:
    """From the data to the standard errors."""
    header("dimension", "usual size", "seconds", "time, at 10×", "MB", "memory, at 10×")
    for name, (make, size, growth) in DIMENSIONS.items():
        calls = {"usual": make(size), "large": make(10 * size)}
        t = race(calls, lambda _, error, name=name: require(error < 5, f"{name} is wrong"), 3)
        usual, large = map(harness.peak_bytes, calls.values())
        of_time = at_most(t["large"] / t["usual"], 2 * growth)
        row(name, size, t["usual"], of_time, usual / 1e6, at_most(large / usual, 2 * growth))


if __name__ == "__main__":
    warnings.simplefilter("ignore", spcg.RankWarning)  # of the nested factor
    harness.run_sections(__doc__, [dimensions])
