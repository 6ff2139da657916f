"""Streams give the fit of the same table in memory, in one pass."""

import _thread
import sqlite3
import threading
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import tqdm
from numpy.testing import assert_allclose, assert_array_equal
from support import backward_error, conditioned, lapack, may_give_way

import spcg
from spcg._tables import batches

OPTIONS = {"categorical": ["zone"], "fit_intercept": True}


@pytest.fixture
def as_they_come(monkeypatch):
    """No batch is too small to be a chunk."""
    monkeypatch.setattr(batches, "_LEAST_BYTES", 1)
    monkeypatch.setattr(batches, "_BYTES_PER_ENTRY", 0)


@pytest.fixture(autouse=True)
def no_thread_is_left():
    yield
    assert "spcg" not in [thread.name for thread in threading.enumerate()]


def trips(n=12_000):
    """Sorted by time. The zones come one after another, and the reference level comes last."""
    rng, time = np.random.default_rng(0), np.linspace(2020, 2024, n)
    zone = np.array(list("dbeca"))[np.arange(n) * 5 // n]
    miles = rng.lognormal(size=n)
    fare = 3 * miles + (zone == "b") + (time - 2021) ** 2 + rng.standard_t(4, n) * miles
    columns = {"time": time, "zone": zone, "square": time**2, "miles": miles, "fare": fare}
    return pd.DataFrame(columns)


def in_batches(table, height=1000):
    return (table[first : first + height] for first in range(0, len(table), height))


def check_same(fit, expected, rtol=1e-7):
    for name in ("feature_names", "target_names", "rank", "n_obs", "n_omitted", "cov_type"):
        assert getattr(fit, name) == getattr(expected, name)
    for name in ("coef", "intercept", "stderr", "rss", "tss"):
        assert_allclose(getattr(fit, name), getattr(expected, name), rtol, 1e-11, err_msg=name)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trips")
    for number, part in enumerate(in_batches(trips(), 5000)):
        part.to_parquet(folder / f"{number}.parquet", row_group_size=1500, index=False)
    return folder


def by_duckdb(folder):
    return pytest.importorskip("duckdb").connect().read_parquet(str(folder / "*.parquet"))


def by_polars(folder):
    if not hasattr(pl.LazyFrame, "collect_batches"):
        with pytest.raises(ImportError, match=r"polars 1\.34"):
            spcg.solve(pl.scan_parquet(folder), "fare")
        pytest.skip("this polars cannot give batches")
    return pl.scan_parquet(folder)


def by_csv(folder):
    trips().to_csv(folder.parent / "trips.csv", index=False)
    return pd.read_csv(folder.parent / "trips.csv", chunksize=700)


def by_sqlite(folder):
    """Its connection refuses any other thread."""
    connection = sqlite3.connect(":memory:")
    trips().to_sql("trips", connection, index=False)
    return pd.read_sql("select * from trips", connection, chunksize=900)


REPEATABLE = {
    "LazyFrame": by_polars,
    "Dataset": ds.dataset,
    "Scanner": lambda folder: ds.dataset(folder).scanner(batch_size=400),
    "DuckDB": by_duckdb,
}
ONE_SHOT = {
    "reader": lambda folder: ds.dataset(folder).scanner().to_reader(),
    "CSV": by_csv,
    "SQL": by_sqlite,
    "polars frames": lambda folder: in_batches(pl.from_pandas(trips())),
    "Arrow tables": lambda folder: in_batches(pa.table(trips())),
}


@pytest.mark.parametrize("source", REPEATABLE | ONE_SHOT)
@pytest.mark.parametrize("gathers", [False, True])
def test_every_source_against_lapack(source, gathers, folder, request):
    if not gathers:
        request.getfixturevalue("as_they_come")
    fit = spcg.solve((REPEATABLE | ONE_SHOT)[source](folder), "fare", **OPTIONS)
    table = trips()
    dummies = pd.get_dummies(table.drop(columns="fare"), drop_first=True, dtype=float)
    design = np.column_stack([np.ones(len(table)), dummies.iloc[:, [0, 3, 4, 5, 6, 1, 2]]])
    coef = lapack(design, table.fare.to_numpy())
    sigma = np.linalg.norm(table.fare - design @ coef) / np.sqrt(len(table) - 8)
    inverse = np.linalg.inv(np.linalg.qr(design, mode="r"))
    assert fit.feature_names[:3] == ("time", "zone[b]", "zone[c]")
    assert (fit.passes, fit.cov_type, fit.converged) == (1, "exact", True)
    assert_allclose(fit.table()["estimate"], coef, 1e-6)
    assert_allclose(fit.table()["stderr"], sigma * np.linalg.norm(inverse, axis=1), 1e-6)
    assert_allclose(fit.predict(table), design @ coef, 0, 1e-6)


SECOND_PASS = [
    {"cov": "HC1"},
    {"cov": "cluster", "clusters": "zone"},
    {"plan": spcg.Plan("countsketch", [2000], 2, 500), "tol": 0, "cov": "exact", "rng": 0},
    {"plan": spcg.Plan("fold", [2048], 1, 256, fold=2), "tol": 0, "cov": "exact", "rng": 0},
]


@pytest.mark.parametrize("source", REPEATABLE)
@pytest.mark.parametrize("options", SECOND_PASS)
@may_give_way
def test_a_second_pass(source, options, folder, as_they_come):
    fit = spcg.solve(REPEATABLE[source](folder), "fare", **OPTIONS, **options)
    check_same(fit, spcg.solve(trips(), "fare", **OPTIONS, **options), 1e-5)
    assert fit.passes == 2 or "plan" in options


@pytest.mark.parametrize("source", ONE_SHOT)
def test_a_one_shot_source_is_refused_unread_and_then_spent(source, folder):
    stream = ONE_SHOT[source](folder)
    for options in SECOND_PASS:
        with pytest.raises(ValueError, match=r"second pass.*only once"):
            spcg.solve(stream, "fare", **OPTIONS, **options)
    assert spcg.solve(stream, "fare", **OPTIONS).n_obs == 12_000
    if source != "CSV":  # which says itself that its file is closed
        with pytest.raises(ValueError, match="spent"):
            spcg.solve(stream, "fare", **OPTIONS)


class Query:
    def __init__(self, *tables):
        self._tables = list(tables)

    def __arrow_c_stream__(self, requested_schema=None):
        table = pa.Table.from_pandas(self._tables.pop(0), preserve_index=False)
        return table.to_reader(max_chunksize=999).__arrow_c_stream__()


def test_the_second_pass_must_give_the_same_rows_in_any_order(as_they_come):
    table = trips()
    fit = spcg.solve(Query(table, table[::-1]), "fare", cov="HC1", **OPTIONS)
    check_same(fit, spcg.solve(table, "fare", cov="HC1", **OPTIONS), 1e-6)
    for column, value in [("miles", 1.0), ("fare", 1.0), ("zone", "a"), ("zone", "new")]:
        changed = table.copy()
        changed.loc[77, column] = value
        with pytest.raises(ValueError, match="other values when it was read again"):
            spcg.solve(Query(table, changed), "fare", cov="HC1", **OPTIONS)
    for later in (table[1:], table[:0]):
        with pytest.raises(ValueError, match=f"{len(later):,} rows when it was read again"):
            spcg.solve(Query(table, later), "fare", cov="HC1", **OPTIONS)


@pytest.mark.parametrize("condition", [1e3, 1e8, 1e12])
@pytest.mark.parametrize("residual", [0, 1e-6, 0.5])
def test_as_backward_stable_as_qr(condition, residual, as_they_come):
    X, y = conditioned(30_000, 20, condition, residual, seed=0)
    order = np.argsort(X[:, 0])
    X, y = X[order], y[order]
    fit = spcg.solve(in_batches(pd.DataFrame(X).add_prefix("x").assign(y=y), 1500), "y")
    assert backward_error(X, y, fit.coef) < 1e-15


def test_early_rows_with_huge_coefficients_leave_no_trace(as_they_come):
    time = np.linspace(1, 2, 40_000) ** 3
    X = time[:, None] ** np.arange(7)
    y = np.sin(300 * time) * np.exp(-time * 20) * 1e9 + time
    fit = spcg.solve(in_batches(pd.DataFrame(X).add_prefix("x").assign(y=y), 800), "y")
    assert np.linalg.norm(X @ (fit.coef - lapack(X, y))) < 1e-11 * np.linalg.norm(y)


@pytest.mark.filterwarnings("ignore::spcg.RankWarning")
@pytest.mark.parametrize("height", [1, 7, 500, 3000])
@pytest.mark.parametrize("ridge", [0, 5.0])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_all_options_at_once(height, ridge, fit_intercept, as_they_come):
    table = trips(300 if height < 10 else 6000).drop(columns="square")
    rows = np.arange(len(table))
    table = table.assign(tip=np.sqrt(table.miles), w=rows % 4 / 2, twice=2 * table.miles)
    table.loc[(rows < 20) | (rows % 50 == 49), "time"] = np.nan
    table.loc[:9, "zone"] = "only in rows left out"
    options = OPTIONS | {"fit_intercept": fit_intercept, "weights": "w", "nan_policy": "omit"}
    fit = spcg.solve(in_batches(table, height), ["fare", "tip"], ridge=ridge, **options)
    expected = spcg.solve(table, ["fare", "tip"], ridge=ridge, tol=0, **options)
    check_same(fit, expected)
    assert_array_equal(fit.table()["aliased"], expected.table()["aliased"])
    assert_allclose(fit.predict(table), expected.predict(table), 1e-7, 1e-8)


def test_fewer_rows_than_columns(as_they_come):
    table = pd.DataFrame(np.random.default_rng(0).random((5, 9))).add_prefix("x")
    with pytest.warns(spcg.RankWarning):
        fit = spcg.solve(in_batches(table, 2), "x8")
    assert_allclose(fit.coef, np.linalg.pinv(table.iloc[:, :8]) @ table.x8)


LOW_TO_HIGH = ["low", "mid", "high"]
FACTORS = {
    "pandas' order": (lambda v: pd.DataFrame({"g": pd.Categorical(v, LOW_TO_HIGH)}), LOW_TO_HIGH),
    "each its own": (lambda v: pd.DataFrame({"g": pd.Categorical(v)}), sorted(LOW_TO_HIGH)),
    "Enum": (lambda v: pl.DataFrame({"g": pl.Series(v, dtype=pl.Enum(LOW_TO_HIGH))}), LOW_TO_HIGH),
    "dictionary": (lambda v: pa.table({"g": pa.array(v).dictionary_encode()}), sorted(LOW_TO_HIGH)),
}


@pytest.mark.parametrize("kind", FACTORS)
@pytest.mark.parametrize("gathers", [False, True])
def test_levels_end_in_the_order_of_the_whole_table(kind, gathers, request):
    if not gathers:
        request.getfixturevalue("as_they_come")
    make, order = FACTORS[kind]
    means = {"low": 1.0, "mid": 2.0, "high": 4.0}

    def stream():
        for labels in (["mid", "mid"], ["high", "mid"], ["low", "high"]):
            table, y = make(labels), [means[label] for label in labels]
            if isinstance(table, pa.Table):
                yield table.append_column("y", [y])
            else:
                yield (
                    table.assign(y=y)
                    if hasattr(table, "assign")
                    else table.with_columns(y=np.array(y))
                )

    fit = spcg.solve(stream(), "y", fit_intercept=True)
    assert fit.feature_names == tuple(f"g[{level}]" for level in order[1:])
    assert_allclose(fit.coef, [means[level] - means[order[0]] for level in order[1:]])


def test_batches_may_differ_in_library_order_dtype_and_be_empty():
    table = trips(900).drop(columns=["square", "zone"]).assign(count=np.arange(900) % 7)
    table["kind"] = np.arange(900) % 3
    whole = table.astype({"count": float, "kind": float})
    whole.loc[500, ["count", "kind"]] = np.nan
    parts = [
        pd.DataFrame(),
        table[:300],
        table[:0].astype(object),
        pl.from_pandas(whole[300:600].iloc[:, ::-1]),
        pa.record_batch(table[600:].astype({"count": "int8"}).reset_index(drop=True)),
    ]
    options = {"categorical": ["kind"], "nan_policy": "omit"}
    check_same(spcg.solve(iter(parts), "fare", **options), spcg.solve(whole, "fare", **options))


def test_a_huge_batch_is_cut(monkeypatch, as_they_come):
    monkeypatch.setattr(batches, "_CUT_BYTES", 50_000)
    heights, of = [], batches.Frame.select
    monkeypatch.setattr(
        batches.Frame, "select", lambda self, *a: (heights.append(self.shape[0]), of(self, *a))[1]
    )
    for table in (trips(), pl.from_pandas(trips()), pa.table(trips())):
        fit = spcg.solve(iter([table]), "fare", **OPTIONS)
        assert max(heights) < 3000
        check_same(fit, spcg.solve(trips(), "fare", tol=0, **OPTIONS))
        heights.clear()


def with_stray_word(batch):
    return batch.assign(miles=batch.miles.astype(str).mask(batch.index == 3456, "n/a"))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda b: b.drop(columns="miles"), ValueError, r"row 3000.*missing \['miles'\]"),
        (lambda b: b.assign(more=1), ValueError, r"row 3000.*unexpected \['more'\]"),
        (with_stray_word, TypeError, r"'n/a' at row 3456.*'miles'"),
        (lambda b: b.astype({"fare": str}), TypeError, r"row 3000.*y column 'fare'"),
        (lambda b: b.astype({"miles": "category"}), TypeError, r"'miles'.*row 3000"),
        (lambda b: b.assign(zone=1), TypeError, r"'zone' has both 'b' and 1 "),
        (lambda b: b.assign(time=b.time.mask(b.index == 3456)), ValueError, r"3456.*'time'.*omit"),
        (lambda b: b.assign(zone=b.zone.mask(b.index == 3456)), ValueError, r"'zone'.*row 3456"),
        (lambda b: b.assign(fare=np.inf), ValueError, r"y contains infinity at row 3000"),
        (lambda b: b.to_numpy(), TypeError, "must be tables"),
        (lambda b: 1 / 0, ZeroDivisionError, "division"),
        (lambda b: (_thread.interrupt_main(), b)[1], KeyboardInterrupt, None),
    ],
)
def test_a_fault_in_a_later_batch(change, error, message, as_they_come, sigint_raises):
    stream = (change(batch) if batch.index[0] == 3000 else batch for batch in in_batches(trips()))
    with pytest.raises(error, match=message):
        spcg.solve(stream, "fare", **OPTIONS)


@pytest.mark.parametrize("gathers", [False, True])
@pytest.mark.parametrize("library", ["pandas", "Arrow in pandas", "polars", "Arrow", "reader"])
def test_a_generator_may_refill_its_buffer(gathers, library, request):
    if not gathers:
        request.getfixturevalue("as_they_come")
    rows = np.random.default_rng(0).random((2, 2101))

    def stream():
        buffer = np.empty((2, 700))
        for part in np.split(rows, [700, 701, 1401], axis=1):
            own = buffer[:, : part.shape[1]]
            own[:] = part
            batch = pa.record_batch({"x": own[0], "y": own[1]})
            yield {
                "pandas": pd.DataFrame(own.T, columns=["x", "y"], copy=False),
                "Arrow in pandas": batch.to_pandas(types_mapper=pd.ArrowDtype),
                "polars": pl.DataFrame({"x": own[0], "y": own[1]}),
            }.get(library, batch)
            buffer[:] = np.nan

    schema = pa.schema({"x": "f8", "y": "f8"})
    X = pa.RecordBatchReader.from_batches(schema, stream()) if library == "reader" else stream()
    assert_allclose(spcg.solve(X, "y").coef, rows[0] @ rows[1] / (rows[0] @ rows[0]))


def test_a_polars_that_hides_a_failure_is_refused(monkeypatch):
    monkeypatch.setattr(pl, "__version__", "1.36.1")
    with pytest.raises(ImportError, match=r"polars 1\.37"):
        spcg.solve(pl.LazyFrame({"x": [1.0], "y": [1.0]}), "y")


def test_a_second_large_factor_is_refused_at_once(as_they_come):
    def stream():
        yield pd.DataFrame({"id": np.arange(1000) % 10, "other": 0, "y": 1.0})
        yield pd.DataFrame({"id": np.arange(10_002), "other": np.arange(10_002), "y": 1.0})
        yield from [pd.DataFrame({"id": [1], "other": 0, "y": 1.0})] * 5
        raise AssertionError("it went on reading")

    with pytest.raises(ValueError, match=r"limit is 10,000.*'other' has 10,002 levels"):
        spcg.solve(stream(), "y", categorical=["id", "other"])


def test_refusals():
    table = trips(50)
    fit = spcg.solve(table, "fare", **OPTIONS)
    for call, error, message in [
        (lambda s: spcg.solve(s, table.fare), TypeError, "y must be the name"),
        (lambda s: spcg.solve(s, "fare", weights=table.miles), TypeError, "weights must be the"),
        (lambda s: spcg.solve(s, "far"), ValueError, "Did you mean 'fare'"),
        (lambda s: spcg.solve(table, s), TypeError, "y is a stream"),
        (lambda s: spcg.lstsq(s, table.fare), TypeError, "a is a stream"),
        (fit.predict, TypeError, "each of its batches"),
    ]:
        with pytest.raises(error, match=message):
            call(in_batches(table))
    with pytest.raises(ValueError, match="'zone' is missing in 50 of the 50 rows"):
        spcg.solve(in_batches(table.assign(zone=None), 9), "fare", nan_policy="omit", **OPTIONS)
    with pytest.raises(ValueError, match=r"'zone' has a missing value.*row 0"):
        spcg.solve(in_batches(table[["zone", "fare"]].assign(zone=None)), "fare", **OPTIONS)


def test_the_next_batch_is_fetched_while_this_one_is_read(monkeypatch, as_they_come):
    is_fetching, compress = threading.Event(), spcg._tables.part.compress_chunk

    def waiting_for_the_fetch(*arguments, **options):
        assert is_fetching.wait(30)
        return compress(*arguments, **options)

    def stream():
        yield trips()
        is_fetching.set()

    class Listed(list):
        """Unlike a generator, a list does not lend its tables."""

        __iter__ = staticmethod(stream)

    monkeypatch.setattr(spcg._tables.part, "compress_chunk", waiting_for_the_fetch)
    assert spcg.solve(Listed([trips()]), "fare", **OPTIONS).n_obs == 12_000


def test_memory_does_not_grow_with_the_rows():
    def peak(count):
        rng = np.random.default_rng(0)
        stream = (pd.DataFrame(rng.random((100_000, 3)), columns=list("aby")) for _ in range(count))
        tracemalloc.start()
        spcg.solve(stream, "y")
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(60) < 1.5 * peak(6)


@pytest.mark.parametrize(("source", "total"), [("Dataset", 24_000), ("Scanner", None)])
def test_progress_has_a_total_where_that_is_known(source, total, folder, monkeypatch, as_they_come):
    seen, update = [], tqdm.tqdm.update
    monkeypatch.setattr(
        tqdm.tqdm, "update", lambda bar, n: (update(bar, n), seen.append((bar.n, bar.total)))
    )
    spcg.solve(REPEATABLE[source](folder), "fare", cov="HC1", progress=True, **OPTIONS)
    assert (seen[0][1], seen[-1]) == (total, (24_000, 24_000))


@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.sweep
def test_a_factor_of_many_levels_stays_accurate(is_sorted, as_they_come):
    rng, n = np.random.default_rng(0), 40_000
    zone = (260 * rng.random(n) ** 2).astype(int)
    table = pd.DataFrame({"x": rng.random(n), "zone": np.sort(zone) if is_sorted else zone})
    table["y"] = table.x + table.zone % 7 + rng.standard_normal(n)
    fit = spcg.solve(in_batches(table, 8000), "y", **OPTIONS)
    design = np.column_stack([np.ones(n), table.x, np.eye(260)[table.zone][:, 1:]])
    found, y = np.append(fit.intercept, fit.coef), table.y.to_numpy()
    assert backward_error(design, y, found) <= 3 * backward_error(design, y, lapack(design, y))


@pytest.mark.parametrize("cov", ["exact", "HC1"])
def test_a_large_factor_against_demeaning(cov, as_they_come):
    rng, n = np.random.default_rng(0), 90_000
    table = pd.DataFrame({"zone": rng.integers(20_000, size=n)})
    table["x"] = rng.standard_normal(n) + table.zone % 9
    table["y"] = table.x + table.zone % 7 + rng.standard_normal(n)
    fit = spcg.solve(list(in_batches(table, 20_000)), "y", cov=cov, **OPTIONS)
    x, y = (table - table.groupby("zone").transform("mean"))[["x", "y"]].to_numpy().T
    residuals = y - x * (x @ y) / (x @ x)
    squares = x**2 @ residuals**2 * n if cov == "HC1" else (x @ x) * (residuals @ residuals)
    error = (squares / (n - 1 - table.zone.nunique())) ** 0.5 / (x @ x)
    assert_allclose([fit.coef[-1], fit.stderr[-1]], [(x @ y) / (x @ x), error], 1e-10)
    assert_allclose(fit.predict(table), table.y - residuals, atol=1e-9)
