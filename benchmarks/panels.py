"""Tables with a large factor, from the table to the coefficients and standard errors."""

from functools import partial

import fereg
import harness
import numpy as np
import pandas as pd
from harness import at_least, at_most, header, race, require, row

import spcg

Fit = tuple[np.ndarray, np.ndarray]  # the coefficients of the numeric columns, and their errors

FORMULA = "y ~ x0 + x1 + x2 + x3 | firm + month"
CLUSTERED = {"cov": "cluster", "clusters": "firm"}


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


def by_fereg(table: pd.DataFrame, vcov: object = "iid") -> Fit:
    """At its leanest, and with the single rows that spcg keeps."""
    lean = {"lean": True, "copy_data": False, "store_data": False}
    fit = fereg.feols(FORMULA, table, vcov=vcov, fixef_rm="none", **lean)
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
            for errors, options, vcov in [
                ("classical", {}, "iid"),
                ("clustered", CLUSTERED, {"CRV1": "firm"}),
            ]:
                calls = {
                    "spcg": partial(by_spcg, table, **options),
                    "fereg": partial(by_fereg, table, vcov),
                    "fereg on integers": partial(by_fereg, as_integers, vcov),
                }
                t = race(calls, partial(check_against, calls["fereg"]()), rounds=9)
                best = min(t["fereg"], t["fereg on integers"])
                order = "sorted" if is_sorted else "shuffled"
                row(f"{levels:,}", order, errors, t["spcg"], best, at_least(best / t["spcg"], 2))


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
    harness.run_sections(__doc__, [peers, growth])
