"""`solve_by`, `rolling` and `Fits` as users call them. The kernels' own tests have the numerics."""

import datetime
import pickle
import signal
import threading
import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.regression.rolling import RollingOLS, RollingWLS
from support import lapack

import spcg
from spcg import _machine as machine

MODEL = {"features": ["size", "value"], "fit_intercept": True}


def stocks(dates=40, count=25):
    """Sorted by date, with the names in no order."""
    rng = np.random.default_rng(0)
    n = dates * count
    names = rng.permutation([f"s{number:02}" for number in range(count)])
    table = pd.DataFrame({"date": np.arange(n) // count * 7 - 70, "stock": np.tile(names, dates)})
    table["size"] = rng.integers(1, 1000, n)
    table["value"] = rng.standard_t(3, n) + np.log(table["size"])
    table["w"] = rng.lognormal(size=n)
    return table.assign(y=table.value * np.sin(table.date) + rng.standard_t(4, n))


def by_statsmodels(table, by):
    return {
        key: sm.WLS(own.y, sm.add_constant(own[["size", "value"]]), own.w).fit()
        for key, own in table.groupby(by)
    }


def in_chunks(table):
    return pl.concat([pl.from_pandas(table[i : i + 170]) for i in range(0, len(table), 170)])


LIBRARIES = {
    "pandas": lambda table: table,
    "pandas on Arrow": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "short chunks": in_chunks,
    "arrow": pa.Table.from_pandas,
}


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("by", ["date", "stock"])
def test_groups_against_statsmodels(by, library):
    table = stocks()
    given = LIBRARIES[library](table)
    fits = spcg.solve_by(given, "y", by, weights="w", **MODEL)
    expected = by_statsmodels(table, by)
    assert fits.keys.tolist() == list(expected)
    assert fits.feature_names == ("size", "value")
    assert_allclose(fits.r2, [own.rsquared for own in expected.values()])
    long = pd.DataFrame(fits.table(0.9))
    assert long[by].tolist() == np.repeat(list(expected), 3).tolist()
    assert long.name.tolist() == ["intercept", "size", "value"] * len(expected)
    for column, name in [("estimate", "params"), ("stderr", "bse"), ("p", "pvalues")]:
        assert_allclose(long[column], np.ravel([getattr(own, name) for own in expected.values()]))
    assert_allclose(long.low, np.ravel([own.conf_int(0.1)[0] for own in expected.values()]))
    fitted = pd.concat(own.fittedvalues for own in expected.values()).sort_index()
    assert_allclose(fits.predict(given), fitted)
    assert_allclose(pickle.loads(pickle.dumps(fits)).predict(table[::-7]), fitted[::-7])


def test_columns_in_long_chunks_are_read_in_place():
    table = stocks(1200, 25)
    table.loc[::97, "value"] = np.nan
    parts = [pa.Table.from_pandas(table[i : i + 7001]) for i in range(0, len(table), 7001)]
    for by in ("date", "stock"):
        fits = spcg.solve_by(pa.concat_tables(parts), "y", by, nan_policy="omit", **MODEL)
        for number in (0, len(fits.keys) * 7001 // len(table), -1):
            own = table[table[by] == fits.keys[number]].dropna().assign(ones=1.0)
            expected = lapack(own[["size", "value", "ones"]].to_numpy(), own.y.to_numpy())
            assert_allclose(fits.coef[number], expected[:2])


@pytest.mark.parametrize("is_weighted", [False, True])
def test_rolling_against_statsmodels(is_weighted):
    table = stocks()
    table.loc[[100, 400, 401], "y"] = np.nan
    X, options = sm.add_constant(table[["size", "value"]]), {"window": 70, "min_nobs": 69}
    peer = (
        RollingWLS(table.y, X, weights=table.w, **options)
        if is_weighted
        else RollingOLS(table.y, X, **options)
    )
    expected = peer.fit()
    weights = "w" if is_weighted else None
    fits = spcg.rolling(table, "y", 70, min_rows=69, weights=weights, nan_policy="omit", **MODEL)
    full = slice(69, None)
    assert_allclose(fits.coef[full], expected.params.iloc[full, 1:], 1e-6)
    assert_allclose(fits.intercept_stderr[full], expected.bse.const[full], 1e-6)
    assert_allclose(
        fits.predict(table)[full], (expected.params * X).sum(axis=1, skipna=False)[full]
    )
    assert np.isnan(fits.coef[:68]).all()
    assert np.isnan(fits.coef[401:470]).all()


def test_min_rows_is_the_window_or_else_the_unknowns():
    table = stocks()
    for window, first in [(50, 49), (None, 2)]:
        fits = spcg.rolling(table, "y", window, **MODEL)
        assert np.isnan(fits.intercept).argmin() == first
        assert fits.rank[first - 1 : first + 1].tolist() == [0, 3]


def test_rolling_by_keeps_the_order_of_the_rows():
    table = stocks()
    table.loc[500, "stock"] = None
    fits = spcg.rolling(table, "y", 10, by="stock", nan_policy="omit", **MODEL)
    own = table[table.stock == table.stock[475]]
    peer = RollingOLS(own.y, sm.add_constant(own[["size", "value"]]), 10).fit()
    assert_allclose(fits.coef[own.index], peer.params.iloc[:, 1:], 1e-6)
    assert np.isnan(fits.coef[500]).all()
    long = pl.DataFrame(fits.table())
    assert long["row"].to_list()[::3] == fits.keys.tolist() == list(range(1000))
    assert long["stock"].to_list()[::3] == pl.from_pandas(table)["stock"].to_list()


@pytest.mark.parametrize("sectors", [2, 20_000])
def test_several_ways_and_targets(sectors):
    table = stocks().assign(z=lambda own: own.y**2)
    used = np.where(table.stock < "s13", sectors - 1, 0)
    table["name"] = pd.Categorical.from_codes(used, [f"n{-i}" for i in range(sectors)])
    table = table.drop(columns=["stock", "w"])
    fits = spcg.solve_by(table, ["y", "z"], ["name", "date"])
    groups = dict(iter(table.groupby(["name", "date"], observed=True)))
    assert fits.keys.tolist() == list(groups)
    pairs = [
        (own[["size", "value"]].to_numpy(), own[["y", "z"]].to_numpy()) for own in groups.values()
    ]
    assert_allclose(fits.coef, [lapack(*pair) for pair in pairs])
    last = list(groups.values())[-1]
    assert_allclose(fits.predict(last), pairs[-1][0] @ lapack(*pairs[-1]))
    long = pd.DataFrame(fits.table())
    assert long.iloc[-2, :3].tolist() == [*fits.keys[-1], "size"]
    assert (long.columns[0], long.target.iloc[-2]) == ("by_name", "z")
    assert long.estimate.iloc[-2] == fits.coef[-1, 0, 1]
    with pytest.raises(ValueError, match=r"by has levels that the fit has not seen: \('n0', 1\)"):
        fits.predict(table[:1].assign(name="n0", date=1))


DAYS = [datetime.date(2020, 1, day) for day in (9, 2, 5)]


@pytest.mark.parametrize(
    ("labels", "keys"),
    [
        ([2.5, -1.0, 0.0], [-1.0, 0.0, 2.5]),
        (["b", "a\0", " b "], ["a\0", "b"]),
        ([2**63, -1, 2**63 + 1], [-1, 2**63, 2**63 + 1]),
        (DAYS, sorted(DAYS)),
        (np.array(DAYS, "datetime64[ns]"), list(map(pd.Timestamp, sorted(DAYS)))),
        (pd.Categorical(["low", "high", "low"], ["low", "mid", "high"]), ["low", "high"]),
        (pl.Series(["b", "a", "b"], dtype=pl.Categorical), ["a", "b"]),
        (np.array([3, 1, 3], "datetime64[ns]"), list(map(pd.Timestamp, [1, 3]))),
    ],
)
def test_keys_are_in_the_order_of_a_factors_levels(labels, keys):
    assert spcg.solve_by([1, 1, 1], [1, 2, 3], labels).keys.tolist() == keys


def test_predict_after_labels_for_each_row():
    X, y = np.array([[1, 1], [2, 2], [1, 1], [1, 2], [5, 1], [1, 1]]), [2, 4, 1, 0, 7, 3]
    fits = spcg.solve_by(X, y, ["a", "a", "b", "b", "c", None], nan_policy="omit")
    assert_allclose(fits.coef, [[2, np.nan], [2, -1], [np.nan, np.nan]])
    assert_allclose(fits.predict(X), [2, 4, 1, 0, np.nan, np.nan], atol=1e-12)
    assert_allclose(fits.predict([[3, 3], [3, 3], [3, 3]], ["b", "a", None]), [3, 6, np.nan])
    with pytest.raises(ValueError, match="X has 2 rows, but 6 were fitted"):
        fits.predict(X[:2])
    with pytest.raises(ValueError, match="has not seen: 'd'"):
        fits.predict(X[:1], ["d"])


@pytest.mark.parametrize("form", ["float", "integers", "some columns", "table"])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_x_is_not_copied(form, is_sorted):
    rng = np.random.default_rng(0)
    X, y = rng.integers(100, size=(100_000, 20)), rng.standard_normal(100_000)
    groups = np.arange(len(X)) // 1000 if is_sorted else np.arange(len(X)) % 100
    features = list(range(19, 0, -1)) if form == "some columns" else None
    given = {"integers": X, "table": pd.DataFrame(X).astype({0: "float32"})}.get(form, 1.0 * X)
    tracemalloc.start()
    fits = spcg.solve_by(given, y, groups, features=features, workers=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 8
    assert_allclose(fits.coef[7], lapack(X[groups == 7][:, features or ...], y[groups == 7]))


BOTH = pytest.mark.parametrize(
    "fit",
    [spcg.solve_by, lambda X, y, by, **options: spcg.rolling(X, y, 30, by=by, **options)],
    ids=["solve_by", "rolling"],
)


@BOTH
@pytest.mark.parametrize(
    ("column", "value"),
    [("value", np.nan), ("value", np.inf), ("y", np.nan), ("w", -1), ("w", np.nan)],
)
def test_a_bad_entry_gets_the_error_of_solve(fit, column, value):
    table = stocks()
    table.loc[777, column] = value
    with pytest.raises(ValueError, match="row 777") as expected:
        spcg.solve(table, "y", weights="w", **MODEL)
    for by in ("date", "stock", np.arange(1000)):
        with pytest.raises(ValueError, match="row 777") as found:
            fit(table, "y", by, weights="w", **MODEL)
        assert str(found.value) == str(expected.value)


@BOTH
def test_what_is_not_numbers_in_memory_is_sent_to_compress(fit):
    table = stocks()
    numbers = table.drop(columns="stock")
    others = table, table.astype({"stock": "category"}), dd.from_pandas(numbers, 2)
    for X in (*others, pl.from_pandas(numbers).lazy(), iter([numbers])):
        with pytest.raises(TypeError, match=r"spcg\.compress"):
            fit(X, "y", "date")
    with pytest.raises(TypeError, match="X is sparse"):
        fit(scipy.sparse.csr_array(np.eye(3)), np.ones(3), [1, 1, 2])


@BOTH
def test_refusals(fit, monkeypatch):
    table = stocks()
    for by, error, message in [
        ("day", ValueError, "by names the column 'day'"),
        (np.arange(5), ValueError, "by has 5 rows, but X has 1000"),
        (table.date.where(table.index != 3), ValueError, "by has a missing value at row 3"),
        (table.date[::-1], ValueError, "the index of by differs"),
        (3, ValueError, "by must be 1-D or 2-D"),
    ]:
        with pytest.raises(error, match=message):
            fit(table, "y", by, **MODEL)
    with pytest.raises(ValueError, match="no row is left to fit: y"):
        fit(table.assign(y=np.nan), "y", "date", nan_policy="omit", **MODEL)
    with pytest.raises(ValueError, match="overflow"):
        fit(np.full(40, 1e-200), np.full(40, 1e200), np.zeros(40))
    with pytest.warns(UserWarning, match="differ only in case"):
        fit([1, 2], [1, 2], ["a", "A"])
    monkeypatch.setattr(machine, "available_memory", lambda: 1 << 30)
    with pytest.raises(MemoryError, match="a result of 1,000 fits"):
        fit(np.ones((1000, 20)), np.broadcast_to(1.0, (1000, 10_000)), np.arange(1000))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"window": 0}, ValueError, "window must be at least 1"),
        ({"window": "30D"}, TypeError, "window must be an integer"),
        ({"window": 2}, ValueError, "3 unknowns need"),
        ({"window": 5, "min_rows": 6}, ValueError, "min_rows is 6"),
        ({"halflife": 0}, ValueError, "halflife must be positive"),
        ({"halflife": np.nan}, ValueError, "halflife must be positive"),
    ],
)
def test_refusals_of_windows(options, error, message):
    with pytest.raises(error, match=message):
        spcg.rolling(stocks(), "y", **MODEL, **options)


@BOTH
def test_progress(fit, capsys):
    fit(stocks(), "y", "date", progress=True, **MODEL)
    assert "1.00k/1.00k" in capsys.readouterr().err


def test_ctrl_c_ends_an_expanding_window(sigint_raises):
    X = np.broadcast_to(np.random.default_rng(0).random((20_000, 1)), (20_000, 300))
    threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        spcg.rolling(X + np.eye(*X.shape), X[:, 0], ridge=1.0, workers=2)
    assert "spcg" not in [thread.name for thread in threading.enumerate()]
