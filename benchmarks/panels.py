"""Tables with a large factor, from the table to the coefficients and standard errors."""

from functools import partial
from typing import Any

import fereg
import harness
import numpy as np
import pandas as pd
import pyarrow as pa
import pyfixest
from harness import at_least, at_most, header, race, require, row

import spcg

Fit = tuple[np.ndarray, np.ndarray]  # the coefficients of the numeric columns, and their errors

FORMULA = "y ~ x0 + x1 + x2 + x3 | firm + month"
FEATURES = ["x0", "x1", "x2", "x3", "firm", "month"]
CLUSTERED = {"cov": "cluster", "clusters": "firm", "features": FEATURES}
ERRORS = [("classical", {}, "iid"), ("clustered", CLUSTERED, {"CRV1": "firm"})]


def panel(n: int, levels: int, is_sorted: bool = False) -> pd.DataFrame:
    """Unbalanced, with heavy tails, and columns that go with each other and with the firm."""
    rng = np.random.default_rng(0)
    firm = rng.permutation(levels)[(levels * rng.random(n) ** 1.3).astype(int)]
    firm = np.sort(firm) if is_sorted else firm
    month = rng.integers(12, size=n)
    effect = rng.standard_normal(levels)[firm]
    X = rng.standard_normal((n, 4)) + rng.standard_t(4, (n, 1)) + effect[:, None]
    table = pd.DataFrame({f"x{j}": X[:, j].copy() for j in range(4)})
    y = X.sum(axis=1) + effect + month / 10 + rng.standard_normal(n)
    return table.assign(firm=pd.Categorical(firm), month=pd.Categorical(month), y=y)


def by_spcg(table: pd.DataFrame, **options: object) -> Fit:
    fit = spcg.solve(table, "y", fit_intercept=True, **options)
    return fit.coef[:4], fit.stderr[:4]


def by_fereg(table: pd.DataFrame, vcov: object = "iid", library: Any = fereg) -> Fit:
    """At its leanest, and with the single rows that spcg keeps."""
    lean = {"lean": True, "copy_data": False, "store_data": False}
    fit = library.feols(FORMULA, table, vcov=vcov, fixef_rm="none", **lean)
    return fit.coef().to_numpy(), fit.se().to_numpy()


def check_against(expected: Fit, name: str, fit: Fit) -> None:
    require(np.allclose(fit, expected, rtol=1e-5, atol=0), f"{name} differs from fereg")


def peers() -> None:
    """10^6 rows, four numeric columns, and a factor of 12 levels beside the large one."""
    header("levels", "rows", "errors", "spcg (s)", "fereg (s)", "speed-up")
    for levels in (4_000, 150_000):
        for is_sorted in (False, True):
            table = panel(10**6, levels, is_sorted)
            # fereg is quicker on one of categories and plain integers, and gets that.
            as_integers = table.astype({"firm": int, "month": int})
            for errors, options, vcov in ERRORS:
                calls = {
                    "spcg": partial(by_spcg, table, **options),
                    "fereg": partial(by_fereg, table, vcov),
                    "fereg on integers": partial(by_fereg, as_integers, vcov),
                }
                t = race(calls, partial(check_against, calls["fereg"]()), rounds=9)
                best = min(t["fereg"], t["fereg on integers"])
                order = "sorted" if is_sorted else "shuffled"
                row(f"{levels:,}", order, errors, t["spcg"], best, at_least(best / t["spcg"], 2))


def workers_and_firms(n: int, firms: int) -> pd.DataFrame:
    """Ten rows to a worker, of which a fifth are at another firm. "month" is the firm here."""
    rng = np.random.default_rng(0)
    worker = rng.permutation(n) % (n // 10)
    firm = np.where(rng.random(n) < 0.2, rng.integers(firms, size=n), worker % firms)
    effect = rng.standard_normal(n // 10)[worker] + rng.standard_normal(firms)[firm]
    X = rng.standard_normal((n, 4)) + rng.standard_t(4, (n, 1)) + effect[:, None]
    table = pd.DataFrame({f"x{j}": X[:, j].copy() for j in range(4)})
    y = X.sum(axis=1) + effect + rng.standard_normal(n)
    return table.assign(firm=pd.Categorical(worker), month=pd.Categorical(firm), y=y)


def two_large() -> None:
    """Workers and firms. The peers give no coefficients or errors for the levels."""
    header("rows", "firms", "errors", "spcg (s)", "on fereg", "on pyfixest", "extra memory (MB)")
    for n, firms in [(10**5, 1000), (10**6, 5000)]:
        table = workers_and_firms(n, firms)
        for errors, options, vcov in ERRORS:
            calls = {
                "spcg": partial(by_spcg, table, **options),
                "fereg": partial(by_fereg, table, vcov),
                "pyfixest": partial(by_fereg, table, vcov, pyfixest),
            }
            t = race(calls, partial(check_against, calls["fereg"]()), rounds=9 if n < 10**6 else 3)
            gains = [t[peer] / t["spcg"] for peer in ("fereg", "pyfixest")]
            gains = list(map(at_least, gains, (0.5, 1))) if n < 10**6 else gains
            memory = at_most(harness.peak_bytes(calls["spcg"]) / 1e6, 1000)
            row(f"{n:,}", f"{firms:,}", errors, t["spcg"], *gains, memory)


def streamed() -> None:
    """In Arrow batches of 65,536 rows, with the factors as plain integers."""
    header("rows", "levels", "loaded (s)", "streamed (s)", "ratio", "memory of the stream (MB)")
    for n, levels in [(10**6, 4000), (10**7, 4000), (10**7, 10**6), (3 * 10**7, 10**6)]:
        table = pa.table(panel(n, levels).astype({"firm": int, "month": int}))
        named = {"categorical": ["firm", "month"]}
        calls = {
            "loaded": partial(by_spcg, table, **named),
            "streamed": lambda t=table, named=named: by_spcg(iter(t.to_batches(65_536)), **named),
        }
        t = race(calls, partial(check_against, by_fereg(table.to_pandas())), rounds=5)
        ratio = at_most(t["streamed"] / t["loaded"], 3)
        memory = harness.peak_bytes(calls["streamed"]) / 1e6
        row(f"{n:,}", f"{levels:,}", t["loaded"], t["streamed"], ratio, memory)


def growth() -> None:
    """Ten times the rows and the levels."""
    tables = {"small": panel(10**6, 10**5), "large": panel(10**7, 10**6)}
    expected = {name: by_fereg(table) for name, table in tables.items()}
    calls = {name: partial(by_spcg, table) for name, table in tables.items()}
    t = race(calls, lambda name, fit: check_against(expected[name], name, fit), rounds=7)
    header("10^6 rows (s)", "10^7 rows (s)", "ratio", "extra memory (MB)")
    memory = at_most(harness.peak_bytes(calls["large"]) / 1e6, 1000)
    row(t["small"], t["large"], at_most(t["large"] / t["small"], 15), memory)


if __name__ == "__main__":
    harness.run_sections(__doc__, [peers, two_large, streamed, growth])
