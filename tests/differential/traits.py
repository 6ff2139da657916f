"""A seeded generator of problems that have several ordinary traits at once."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import scipy.sparse

import spcg


@dataclass
class Design:
    """Numeric columns and the codes of factors, to which each trait adds."""

    rng: np.random.Generator
    n: int
    numbers: list[np.ndarray] = field(default_factory=list)
    factors: list[np.ndarray] = field(default_factory=list)

    def power_of_ten(self, low: float, high: float) -> float:
        return 10.0 ** self.rng.uniform(low, high)

    def any_number(self) -> np.ndarray:
        return self.numbers[self.rng.integers(len(self.numbers))]

    def any_factor(self) -> np.ndarray:
        if not self.factors:
            factor(self)
        return self.factors[self.rng.integers(len(self.factors))]


def correlated(design):
    rng, d = design.rng, design.rng.choice([2, 5, 12, 40], p=[0.3, 0.35, 0.3, 0.05])
    rotation = np.linalg.qr(rng.standard_normal((d, d)))[0]
    spectrum = np.geomspace(1, design.power_of_ten(-11, 0), d)
    design.numbers += list((rng.standard_normal((design.n, d)) * spectrum @ rotation).T)


def powers_of_time(design):
    time = np.linspace(design.rng.choice([-1, 0, 3]), 5, design.n)
    design.numbers += [time**power for power in range(1, design.rng.integers(2, 8))]


def years(design):
    year = np.sort(design.rng.integers(design.rng.choice([1990, 2020]), 2025, design.n)) * 1.0
    design.numbers += [year, year**2]


def decays(design):
    for start in design.rng.integers(design.n - 1, size=design.rng.integers(1, 5)):
        since = np.arange(design.n) - start
        decay = (since >= 0) * np.exp(-np.abs(since) / design.power_of_ten(0.5, 2))
        # If only smaller entries had weight, the coefficient would overflow.
        design.numbers.append(decay * (decay > 1e-250))


def bumps(design):
    count, time = design.rng.integers(3, 12), np.linspace(0, 1, design.n)
    design.numbers += [np.exp(-(((time - at) * count) ** 2)) for at in np.linspace(0, 1, count)]


def factor(design):
    codes = design.rng.integers(design.rng.integers(2, 9), size=design.n)
    design.factors.append(np.sort(codes) if design.rng.random() < 0.4 else codes)


def panel_id(design):
    """Unbalanced, so that some levels have a single row."""
    codes = (design.rng.integers(15, 90) * design.rng.random(design.n) ** 0.3).astype(int)
    codes = codes.max() - codes if design.rng.random() < 0.7 else codes
    design.factors.append(np.sort(codes) if design.rng.random() < 0.5 else codes)


def rare_levels(design):
    codes = np.minimum(design.rng.zipf(3.5, design.n), 12) - 1
    design.factors.append(codes.max() - codes if design.rng.random() < 0.5 else codes)


def nested_factor(design):
    design.factors.append(design.any_factor() // 2)


def constant_within_levels(design):
    codes = design.any_factor()
    prices = design.rng.uniform(5, 100, codes.max() + 1).round(2) * design.rng.choice([1, 1e6])
    cuts = design.rng.choice([0, 0.01]) * (design.rng.random(design.n) < 0.003)
    design.numbers.append(prices[codes] * (1 - cuts))


def total(design):
    base = design.rng.integers(500, 3000, design.n)
    fee = design.rng.integers(1, 20, design.n) * (design.rng.random(design.n) < 0.2)
    design.numbers += [base * 1.0, fee * 1.0, (base + fee) * 1.0]


def shares(design):
    logits = 3 * design.rng.standard_normal((4, design.n))
    logits[3] = np.where(design.rng.random(design.n) < 2e-3, 10, logits[3] - 60)
    design.numbers += list(np.exp(logits) / np.exp(logits).sum(axis=0))


def copy(design):
    design.numbers.append(design.any_number() * design.rng.choice([1, -2, 0.3]))


def near_copy(design):
    column = design.any_number()
    is_changed = design.rng.random(design.n) < design.rng.choice([1, 1e-3])
    change = design.power_of_ten(-9, -2) * column.std() * design.rng.standard_normal(design.n)
    design.numbers.append(column + change * is_changed)


def constant(design):
    design.numbers.append(np.full(design.n, design.rng.choice([0, 0.1, 1])))


def large_mean(design):
    spread = np.round(1000 * design.rng.standard_normal(design.n))
    design.numbers.append(np.round(design.power_of_ten(4, 11)) + spread)


def outliers(design):
    column = design.rng.standard_t(1.5, design.n)
    column[design.rng.integers(design.n, size=3)] = design.rng.choice([-999, 1e9])
    design.numbers.append(column)


def other_units(design):
    design.numbers.append(design.power_of_ten(-9, 9) * design.rng.lognormal(0, 1, design.n))


TRAITS = [
    correlated,
    powers_of_time,
    years,
    decays,
    bumps,
    factor,
    rare_levels,
    nested_factor,
    constant_within_levels,
    total,
    shares,
    copy,
    near_copy,
    constant,
    large_mean,
    outliers,
    other_units,
]


class OnDisk:
    def __init__(self, array):
        self.shape, self.dtype, self._array = array.shape, array.dtype, array

    def __getitem__(self, span):
        return self._array[span]


ARRAYS = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "csr": scipy.sparse.csr_array,
    "disk": OnDisk,
    "dask": lambda X: da.from_array(X, (len(X) // 3, -1)),
}
STORAGES = {
    "C": 0.3,
    "F": 0.13,
    "csr": 0.17,
    "disk": 0.06,
    "dask": 0.02,
    "pandas": 0.22,
    "polars": 0.1,
}


@dataclass
class Case:
    description: str
    X: Any  # as the user passes it
    y: np.ndarray
    options: dict[str, Any]
    dense: np.ndarray  # the same design in float64, with its dummies
    is_float32: np.ndarray  # for each column
    factors: list[np.ndarray]  # the codes, if X is a table
    eliminates: bool  # the largest factor, which so few levels would not repay
    stream: tuple[Any, Any, dict[str, Any]] | None  # X, y and options, to be passed instead


def make_case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    design = Design(rng, int(10 ** rng.uniform(3.4, 4.3)))
    design.numbers.append(rng.standard_normal(design.n))
    traits = [TRAITS[i] for i in rng.integers(len(TRAITS), size=rng.integers(2, 5))]
    uses = np.random.default_rng([seed, 1])
    eliminates = uses.random() < 0.25
    if eliminates:
        traits.insert(uses.integers(2), panel_id)
        traits += [nested_factor, constant_within_levels][: uses.choice(3, p=[0.6, 0.2, 0.2])][-1:]
    for trait in traits:
        trait(design)
    numbers = np.array(design.numbers).T[:, rng.permutation(len(design.numbers))]
    numbers = numbers.astype(np.float32 if rng.random() < 0.2 else np.float64)
    options = {
        "fit_intercept": rng.random() < 0.7,
        "weights": _weights(rng, design.n),
        "ridge": rng.choice([0, 1e-6, 1, 1e4], p=[0.7, 0.1, 0.1, 0.1]),
        "tol": rng.choice([0.1, 1e-5, 0], p=[0.45, 0.1, 0.45]),
        "cov": str(rng.choice(["sketch", "exact", "HC1"], p=[0.65, 0.1, 0.25])),
        "workers": rng.integers(1, 3),
        "rng": seed,
    }
    storage = rng.choice(list(STORAGES), p=list(STORAGES.values()))
    if eliminates:
        storage = uses.choice(["pandas", "polars", "dask frame"], p=[0.65, 0.3, 0.05])
    elif uses.random() < 0.25:
        storage = "stream"
    if uses.random() < 0.15:
        options |= {"cov": "cluster", "clusters": _clusters(uses, design, options["weights"])}
    if storage in ARRAYS:
        dummies = [np.eye(codes.max() + 1)[codes][:, rng.integers(2) :] for codes in design.factors]
        dense = np.hstack([numbers, *dummies]).astype(numbers.dtype)
        X, float32_columns = ARRAYS[storage](dense), dense.shape[1]
    else:
        X = _table(storage, numbers, design.factors)
        dense = np.hstack([numbers, *_dummies_in_use(design.factors, options)])
        float32_columns = numbers.shape[1]
    is_float32 = (np.arange(dense.shape[1]) < float32_columns) & (numbers.dtype == np.float32)
    dense = dense.astype(np.float64)
    options["plan"] = _plan(rng, design.n, dense.shape[1] + 1)
    description = f"seed {seed}: {[t.__name__ for t in traits]}, {storage}, {numbers.dtype}"
    factors = [] if storage in ARRAYS else design.factors
    y = _targets(rng, dense)
    stream = _as_stream(uses, X, y, options) if storage == "stream" else None
    return Case(description, X, y, options, dense, is_float32, factors, eliminates, stream)


def rare_dummies(design):
    """Of a row or a few each, whose leverage a sketch can lose."""
    rng, each = design.rng, design.rng.choice([1, 2, 5, 30])
    for _ in range(rng.integers(3, 30)):
        design.numbers.append(np.isin(np.arange(design.n), rng.integers(design.n, size=each)) * 1.0)


def heavy_rows(design):
    rows = design.rng.integers(design.n, size=design.rng.choice([3, 40]))
    size = design.power_of_ten(1, 4)
    for column in design.numbers:
        column[rows] *= size


def make_wide_case(seed: int, most_columns: int = 600) -> Case:
    """An array of 40 columns or more, which nearly always iterates."""
    rng = np.random.default_rng([seed, 2])
    d = int(40 * (most_columns / 40) ** rng.random())
    design = Design(rng, max(int(d * rng.uniform(25, 60)), 9000))
    design.numbers.append(rng.standard_normal(design.n))
    kinds = [rare_dummies] * 4 + [heavy_rows, outliers, copy] * 2
    kinds += [near_copy, total, constant, large_mean, other_units, decays, bumps, years]
    traits = [kinds[i] for i in rng.integers(len(kinds), size=rng.integers(1, 4))]
    rotation = np.linalg.qr(rng.standard_normal((d, d)))[0]
    spectrum = np.geomspace(1, design.power_of_ten(rng.choice([-2, -9]), 0), d)
    design.numbers += list((rng.standard_normal((design.n, d)) * spectrum @ rotation).T)
    for trait in traits:
        trait(design)
    X = np.array(design.numbers[-most_columns:]).T
    X = X[:, rng.permutation(X.shape[1])].astype(np.float32 if rng.random() < 0.15 else float)
    dense = X.astype(float)
    y = _targets(rng, dense)
    options = {
        "fit_intercept": rng.random() < 0.7,
        "weights": _weights(rng, design.n),
        "ridge": rng.choice([0, 1e-6, 1, 1e4], p=[0.7, 0.1, 0.1, 0.1]),
        "cov": "sketch",
        "rng": seed,
    }
    if options["weights"] is not None and np.count_nonzero(options["weights"] > 1e-6) < 4 * d:
        options["weights"] = rng.random(design.n)
    if rng.random() < 0.5:
        options["tol"] = rng.choice([0.1, 0])
    pilot = 8 * X.shape[1]
    sizes = (design.n // 3,) * int(design.n > 6 * pilot and rng.random() < 0.5)
    folded = spcg.Plan("fold", sizes, 1, pilot, fold=int(rng.choice([2, 4, 6])))
    options["plan"] = None if d > 200 and rng.random() < 0.7 else folded
    if rng.random() < 0.3:
        options["x0"] = _start(rng, dense, y, options["fit_intercept"])
    storage = rng.choice(["C", "F", "disk", "dask"], p=[0.7, 0.2, 0.05, 0.05])
    description = f"wide seed {seed}: {[t.__name__ for t in traits]}, {storage}, {X.shape}"
    is_float32 = np.full(X.shape[1], X.dtype == np.float32)
    return Case(description, ARRAYS[storage](X), y, options, dense, is_float32, [], False, None)


def _start(rng, X, y, is_centred):
    """Zero, or the unweighted solution, which may have been spoilt."""
    centred = X - X.mean(axis=0) * is_centred
    sizes = np.linalg.norm(centred, axis=0)
    sizes[sizes < 1e-9 * np.linalg.norm(X, axis=0) + 1e-100] = np.inf
    solution = (np.linalg.lstsq(centred / sizes, y, rcond=1e-12)[0].T / sizes).T
    return solution * rng.choice([0, 1, 1 + 1e-5, 3])


class Batches:
    """Can be read again, like a query."""

    def __init__(self, table, edges):
        self._batches = [pa.record_batch(table[a:b]) for a, b in pairwise(edges)]

    def __arrow_c_stream__(self, requested_schema=None):
        reader = pa.RecordBatchReader.from_batches(self._batches[0].schema, self._batches)
        return reader.__arrow_c_stream__(requested_schema)


def _as_stream(rng, table, y, options):
    targets = {f"y{k}": column for k, column in enumerate(y.reshape(len(y), -1).T)}
    named = {name: name for name in ("weights", "clusters") if options.get(name) is not None}
    table = table.assign(**targets, **{name: options[name] for name in named})
    cuts = rng.integers(len(y), size=rng.choice([1, 5, 20])) ** rng.choice([1, 0.9])
    edges = [0, *np.sort(cuts).astype(int), len(y)]
    plan = spcg.Plan.direct() if rng.random() < 0.15 else None
    options["plan"] = options["plan"] if rng.random() < 0.1 else plan
    return Batches(table, edges), list(targets) if y.ndim == 2 else "y0", options | named


def _clusters(rng, design, weights):
    """Some are the levels of a factor, or have those nested in them."""
    kinds = [rng.integers(30, size=design.n), np.arange(design.n) // rng.choice([1, 7, 100])]
    kinds += [codes // merged for codes in design.factors if codes.max() > 9 for merged in (1, 2)]
    clusters = kinds[rng.integers(len(kinds))]
    fitted = clusters if weights is None else clusters[weights > 0]
    return clusters if np.ptp(fitted) else kinds[0]


def _weights(rng, n):
    kinds = [
        rng.random(n),
        np.full(n, 0.1),
        rng.integers(0, 4, n) * 1.0,
        rng.lognormal(0, 4, n),
        0.995 ** np.arange(n)[::-1],
        (np.arange(n) > n - 700) * 1.0,
    ]
    return None if rng.random() < 0.6 else kinds[rng.integers(len(kinds))]


def _table(library, numbers, factors):
    columns = {f"x{j}": column.copy() for j, column in enumerate(numbers.T)}
    columns |= {
        f"f{j}": pd.Categorical(np.char.zfill(c.astype(str), 2)) for j, c in enumerate(factors)
    }
    frame = pd.DataFrame(columns)
    if library == "dask frame":
        return dd.from_pandas(frame, npartitions=3)
    return pl.from_pandas(frame) if library == "polars" else frame


def _dummies_in_use(factors, options):
    counts = slice(None) if options["weights"] is None else options["weights"] > 0
    for j, codes in enumerate(factors):
        drops_first = int(options["fit_intercept"] or j > 0)
        yield codes[:, None] == np.unique(codes[counts])[drops_first:]


def _plan(rng, n, unknowns):
    """Mostly what `Plan.auto` gives to tall data, which these few rows would not get."""
    pilot = max(n // 64, 3 * unknowns)
    plans = [
        (0.7, spcg.Plan("fold", (), 1, pilot)),
        (0.08, spcg.Plan("fold", (), 1, pilot, fold=3)),
        (0.07, spcg.Plan("fold", (1024,), 1, pilot, fold=2)),
        (0.03, spcg.Plan("fold", (1024,), 1, pilot)),
        (0.04, spcg.Plan("sparse_sign", (), 1, n // 4)),
        (0.08, None),
    ]
    return plans[rng.choice(len(plans), p=[share for share, _ in plans])][1]


def _targets(rng, X):
    shape = () if rng.random() < 0.85 else (2,)
    sizes = np.where(X.std(axis=0) > 1e-9 * np.abs(X.mean(axis=0)), X.std(axis=0), np.inf)
    signal = (X - X.mean(axis=0)) / sizes @ rng.standard_normal((X.shape[1], *shape))
    noise = rng.standard_t(rng.choice([2, 30]), signal.shape)
    y = signal + rng.choice([0, 1e-7, 1e-2, 1, 30], p=[0.05, 0.1, 0.2, 0.5, 0.15]) * noise
    y += rng.choice([0, 1e6], p=[0.85, 0.15])
    return np.round(y).astype(np.int64) if rng.random() < 0.2 else y
