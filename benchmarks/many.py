"""`solve_by` and `rolling` beside their peers, from the table to coefficients and errors."""

from functools import partial

import harness
import numpy as np
import polars as pl
import polars_ols
from harness import at_least, at_most, header, race, require, row
from statsmodels.regression.rolling import RollingOLS

import spcg


def table_of(n: int, d: int) -> tuple[pl.DataFrame, np.ndarray, np.ndarray]:
    X, y = harness.correlated(n, d)
    return pl.DataFrame(X, [f"x{j}" for j in range(d)]).with_columns(y=y), X, y


def stacked(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """NumPy on arrays that are already packed, with no standard errors."""
    R = np.linalg.qr(np.concatenate([X, y[..., None]], axis=2), mode="r")
    return np.linalg.solve(R[:, :-1, :-1], R[:, :-1, -1:])[..., 0]


def features_of(table: pl.DataFrame) -> list[pl.Expr]:
    return [pl.col(name) for name in table.columns if name.startswith("x")]


def polars_by_group(table: pl.DataFrame) -> np.ndarray:
    fit = polars_ols.compute_least_squares("y", *features_of(table), mode="coefficients")
    by_group = table.group_by("group").agg(fit.alias("coef")).sort("group")
    return by_group.select("coef").unnest("coef").to_numpy()


def polars_rolling(table: pl.DataFrame, window: int) -> np.ndarray:
    options = polars_ols.RollingKwargs(window_size=window, min_periods=window)
    fit = polars_ols.compute_rolling_least_squares(
        "y", *features_of(table), mode="coefficients", rolling_kwargs=options
    )
    return table.select(fit.alias("coef")).unnest("coef").to_numpy()


def race_groups(count: int, rows: int, d: int) -> dict[str, float]:
    table, X, y = table_of(count * rows, d)
    table = table.with_columns(group=np.arange(len(table)) // rows)
    shuffled = table.sample(fraction=1, shuffle=True, seed=0)
    X, y = X.reshape(count, rows, d), y.reshape(count, rows)
    expected = stacked(X, y)
    calls = {
        "sorted": lambda: spcg.solve_by(table, "y", "group").coef,
        "shuffled": lambda: spcg.solve_by(shuffled, "y", "group").coef,
        "NumPy": partial(stacked, X, y),
        "polars_ols": partial(polars_by_group, table),
    }
    return race(calls, lambda name, coef: require(np.allclose(coef, expected, 0, 1e-6), name), 3)


def groups() -> None:
    """Speed-ups on NumPy's stacked QR, and on polars_ols."""
    header("groups", "sorted (s)", "on NumPy", "on polars_ols", "shuffled (s)", "on NumPy")
    for count, rows, d in [(100_000, 30, 5), (3000, 500, 5), (1000, 1000, 40)]:
        t = race_groups(count, rows, d)
        peers = at_least(t["NumPy"] / t["sorted"], 2), at_least(t["polars_ols"] / t["sorted"], 20)
        shuffled = t["shuffled"], at_least(t["NumPy"] / t["shuffled"], 1)
        row(f"{count:,} of {rows} × {d}", t["sorted"], *peers, *shuffled)


def huge() -> None:
    """Four groups, as a multiple of the time of `solve` with exact errors on each."""
    header("each", "solve (s)", "sorted", "interleaved")
    for rows, d in [(2**21, 5), (2**20, 16), (2**18, 64), (2**16, 256)]:
        X, y = harness.correlated(4 * rows, d)
        parts = list(zip(np.split(X, 4), np.split(y, 4), strict=True))
        labels = np.arange(4 * rows) // rows
        mixed = np.arange(4 * rows).reshape(4, rows).T.ravel()
        calls = {
            "solve": lambda parts=parts: [spcg.solve(*own, cov="exact").coef for own in parts],
            "sorted": partial(coef_by, X, y, labels),
            "interleaved": partial(coef_by, X[mixed], y[mixed], labels[mixed]),
        }
        expected = [harness.normal_equations(*own) for own in parts]
        t = race(calls, lambda name, coef, x=expected: require(np.allclose(coef, x), name), 5)
        ratios = at_most(t["sorted"] / t["solve"], 1), t["interleaved"] / t["solve"]
        row(harness.shape_name(rows, d), t["solve"], *ratios)


def coef_by(X: np.ndarray, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return spcg.solve_by(X, y, labels).coef


def race_windows(n: int, window: int) -> dict[str, float]:
    table, X, y = table_of(n, 4)
    last = np.linalg.lstsq(X[-window:], y[-window:], rcond=None)[0]
    calls = {
        "spcg": lambda: spcg.rolling(table, "y", window).coef,
        "RollingOLS": lambda: RollingOLS(y, X, window).fit(params_only=True).params,
        "polars_ols": partial(polars_rolling, table, window),
    }
    return race(calls, lambda name, coef: require(np.allclose(coef[-1], last, 0, 1e-5), name), 3)


def windows() -> None:
    """At 4 columns. The peers give no standard errors."""
    header("rows", "window", "spcg (s)", "on RollingOLS", "on polars_ols")
    for n, window in [(2500, 250), *((500_000, window) for window in (20, 250, 5000, 100_000))]:
        t = race_windows(n, window)
        peers = at_least(t["RollingOLS"] / t["spcg"], 15), at_least(t["polars_ols"] / t["spcg"], 1)
        row(n, window, t["spcg"], *peers)


if __name__ == "__main__":
    harness.run_sections(__doc__, [groups, huge, windows])
