"""Tables as they are, from the table to the coefficients and exact standard errors."""

from functools import partial

import harness
import numpy as np
import pandas as pd
import polars as pl
import scipy.linalg
import scipy.sparse
from harness import Judge, at_least, at_most, header, race, require, row

import spcg

Fit = tuple[np.ndarray, np.ndarray]  # the coefficients of the numeric columns, and their errors


def by_spcg(table: object, y: object, **options: object) -> Fit:
    fit = spcg.solve(table, y, fit_intercept=True, **options)
    require(fit.cov_type == "exact", "the standard errors are not exact")
    return fit.coef[:3], fit.stderr[:3]


def by_tabmat(table: pd.DataFrame, y: np.ndarray) -> Fit:
    import tabmat

    X = tabmat.from_pandas(table.assign(one=1.0), drop_first=True)
    factor = scipy.linalg.cho_factor(X.sandwich(np.ones(len(y))))
    coef = scipy.linalg.cho_solve(factor, X.transpose_matvec(y))
    residual, inverse = y - X.matvec(coef), scipy.linalg.cho_solve(factor, np.eye(len(coef)))
    return coef[:3], np.sqrt(np.diag(inverse) * (residual @ residual) / (len(y) - len(coef)))[:3]


def by_glum(table: pd.DataFrame, y: np.ndarray) -> Fit:
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(alpha=0, drop_first=True, robust=False).fit(table, y)
    return model.coef_[:3], model.std_errors(table, y, robust=False)[1:4]


def by_pyfixest(table: pd.DataFrame, y: np.ndarray) -> Fit:
    """It absorbs the factors, and so gives no coefficients or errors for their levels."""
    import pyfixest

    formula = f"y ~ {' + '.join(table.columns[:3])} | {' + '.join(table.columns[3:])}"
    fit = pyfixest.feols(formula, table.assign(y=y), vcov="iid", lean=True, copy_data=False)
    return fit.coef().to_numpy(), fit.se().to_numpy()


def flights() -> None:
    """The complete rows of the flights."""
    example = harness.flights_example()
    table, delay = example.load_flights()
    X, y = example.as_dummies(table, delay)
    table, y = table[table.notna().all(axis=1) & delay.notna()].reset_index(drop=True), y.copy()
    table = table.assign(
        **{name: table[name].cat.remove_unused_categories() for name in example.FACTORS}
    )
    judge = Judge(X, y, {})
    errors = np.sqrt(np.diag(np.linalg.inv(judge.gram)) / X.shape[1]) * judge.unit

    def check(name: str, fit: Fit) -> None:
        share = 10**-0.5 if name == "ten times the rows" else 1
        require(np.allclose(fit[0], judge.exact[1:4], rtol=1e-4, atol=0), f"{name}: coefficients")
        require(np.allclose(fit[1], errors[1:4] * share, rtol=1e-3, atol=0), f"{name}: errors")

    larger = pd.concat([table] * 10, ignore_index=True), np.tile(y, 10)
    calls = {
        "spcg": partial(by_spcg, table, y),
        "ten times the rows": partial(by_spcg, *larger),
        "spcg on the dummies": partial(by_spcg, X[:, 1:], y, cov="exact"),
        "spcg on CSR dummies": partial(by_spcg, scipy.sparse.csr_array(X[:, 1:]), y),
        **{f.__name__[3:]: partial(f, table, y) for f in (by_tabmat, by_glum, by_pyfixest)},
    }
    t = race(calls, check, rounds=9)
    header("what", "seconds", "over spcg")
    for name, seconds in t.items():
        row(name, seconds, seconds / t["spcg"])
    header("what", "measured")
    row("on tabmat", at_least(t["tabmat"] / t["spcg"], 3))
    row("ten times the rows, time", at_most(t["ten times the rows"] / t["spcg"], 11))
    for name in ("spcg", "ten times the rows"):
        row(f"{name}, extra memory (MB)", at_most(harness.peak_bytes(calls[name]) / 1e6, 16))


def mixed_table(numbers: int, levels: tuple[int, ...]) -> tuple[pd.DataFrame, np.ndarray]:
    """300,000 rows of correlated numbers and skewed factors, the first of which is sorted."""
    rng, n = np.random.default_rng(0), 300_000
    X = rng.standard_normal((n, numbers)) + rng.standard_t(4, (n, 1))
    table = pd.DataFrame(X).add_prefix("x")
    for j, count in enumerate(levels):
        codes = (count * rng.random(n) ** 2).astype(int)
        table[f"f{j}"] = pd.Categorical(np.sort(codes) if j == 0 else codes)
    return table, X.sum(axis=1) + table.f0.cat.codes.to_numpy() % 3 + rng.standard_normal(n)


def general() -> None:
    """Other tables of 300,000 rows, against tabmat."""
    header("numbers", "levels", "spcg (s)", "tabmat (s)", "speed-up")
    for numbers, levels in [(3, (12,)), (4, (12, 50)), (10, (5, 20, 100)), (20, (3,) * 8 + (200,))]:
        table, y = mixed_table(numbers, levels)
        dummies = pd.get_dummies(table, drop_first=True, dtype=float).assign(one=1.0)
        exact = Judge(dummies.to_numpy(), y, {}).exact[:3]
        calls = {"spcg": partial(by_spcg, table, y), "tabmat": partial(by_tabmat, table, y)}
        t = race(calls, lambda name, fit, x=exact: require(np.allclose(fit[0], x), name), rounds=9)
        row(numbers, levels, t["spcg"], t["tabmat"], at_least(t["tabmat"] / t["spcg"], 4))


def columns() -> None:
    """Separate columns and missing rows at 2^21 × 32, relative to a Fortran-order array."""
    rng, (X, y) = np.random.default_rng(0), harness.correlated(2**21, 32)
    X = np.asfortranarray(X)
    X[:, 16:] = X[:, 16:].round()
    gaps, missing = X.copy(order="F"), rng.choice(len(y), len(y) // 100, replace=False)
    gaps[missing, rng.integers(32, size=len(missing))] = np.nan
    named = {f"x{j}": X[:, j].copy() for j in range(32)}
    mixed = pd.DataFrame(named).astype(dict.fromkeys(list(named)[16:], np.int64))
    whole, rest = Judge(X, y, {}), Judge(np.delete(X, missing, 0), np.delete(y, missing), {})

    def fit(table: object, **options: object) -> np.ndarray:
        found = spcg.solve(table, y, **options)
        require(found.cov_type == "exact" and found.stderr.all(), "no exact standard errors")
        return found.coef

    calls = {
        "array": partial(fit, X),
        "polars": partial(fit, pl.DataFrame(named)),
        "pandas, floats and integers": partial(fit, mixed),
        "1% of the rows omitted": partial(fit, gaps, nan_policy="omit"),
    }
    t = race(calls, lambda name, coef: (rest if "omit" in name else whole)(name, coef), rounds=21)
    header("what", "seconds", "over the array")
    for name, seconds in t.items():
        row(name, seconds, at_most(seconds / t["array"], 1.3 if "omit" in name else 1.2))


if __name__ == "__main__":
    harness.run_sections(__doc__, [flights, general, columns])
