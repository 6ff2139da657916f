"""One table, as readers cut and retype it, gives one fit."""

import datetime
import io
from itertools import pairwise

import dask.array as da
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.dataset as ds
import pyarrow.parquet
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import xarray
from numpy.testing import assert_allclose
from support import gaussian, in_the_sweep, lapack

import spcg
from spcg._tables import batches

LABELS = {
    "integers": [3, 10, 7, 21],
    "long integers": [10**17 + k for k in (3, 10, 7, 21)],
    "text": ["north", "east", "west", "south"],
    "dates": [datetime.date(2024, month, 1) for month in (5, 2, 11, 7)],
    "booleans": [True, False],
}


def generated(rng, labels):
    """Lists with blanks, some of them in long runs."""
    n = int(rng.integers(150, 400))
    codes = rng.integers(len(labels), size=n)
    codes = np.sort(codes) if rng.random() < 0.3 else codes
    count = rng.poisson(4, n)
    x = rng.standard_t(3, n) + codes
    y = x - count + codes**2 + rng.standard_normal(n)
    columns = {"x": x, "g": np.array(labels, object)[codes], "count": count, "y": y}
    columns = {name: values.tolist() for name, values in columns.items()}
    for values in columns.values():
        first = int(rng.integers(n)) * (rng.random() < 0.7)
        for row in range(n)[first : first + rng.choice([0, 1, 12])]:
            values[row] = None
    return columns


def by_pandas(columns, rng):
    """Blanks make floats of integers, and objects of booleans."""
    table = pd.DataFrame({name: pd.Series(values) for name, values in columns.items()})
    if isinstance(table.g.iloc[0], datetime.date) and rng.random() < 0.5:
        table["g"] = pd.to_datetime(table.g)
    return table.astype({"g": "category"}) if rng.random() < 0.3 else table


def by_polars(columns, rng):
    table = pl.DataFrame(columns)
    table = table.cast({pl.Null: pl.String}) if rng.random() < 0.5 else table
    return table.cast({"count": pl.Float32}) if rng.random() < 0.3 else table


def by_arrow(columns, rng):
    arrays = {name: pa.array(values) for name, values in columns.items()}
    if rng.random() < 0.3 and arrays["g"].type != pa.null():
        arrays["g"] = arrays["g"].dictionary_encode()
    if rng.random() < 0.3:
        arrays["count"] = pc.run_end_encode(arrays["count"].cast("int16"))
    return pa.table(arrays)


def has_floats(table):
    return isinstance(table, pd.DataFrame) and float in map(type, table.g.dropna().tolist())


@pytest.mark.parametrize("seed", [*range(20), *in_the_sweep(*range(20, 60))])
def test_any_cuts_and_types_give_the_fit_of_the_whole_table(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    if seed % 2:
        monkeypatch.setattr(batches, "_LEAST_BYTES", 1)
        monkeypatch.setattr(batches, "_BYTES_PER_ENTRY", 0)
    kind = list(LABELS)[seed % len(LABELS)]
    columns = generated(rng, LABELS[kind])
    kept = pd.DataFrame(columns, dtype=object).dropna()
    dummies = pd.get_dummies(pd.Categorical(kept.g, sorted(set(kept.g))), drop_first=True)
    design = np.column_stack([np.ones(len(kept)), kept.x, dummies, kept["count"]]).astype(float)
    expected = lapack(design, kept.y.to_numpy(float))

    n = len(columns["y"])
    edges = np.unique(
        [0, n, *rng.integers(n, size=rng.integers(1, 40)), *range(rng.choice([0, 9]))]
    )
    pieces = [
        {name: values[start:stop] for name, values in columns.items()}
        for start, stop in pairwise(edges)
    ]
    readers = by_pandas, by_polars, by_arrow
    sources = [[read(piece, rng) for piece in pieces] for read in readers]
    sources.append([readers[rng.integers(3)](piece, rng) for piece in pieces])
    whole = pa.table(columns)
    chunked = pa.concat_tables(whole[start:stop] for start, stop in pairwise(edges))
    sources += [chunked, pl.from_arrow(chunked, rechunk=False), duckdb.from_arrow(chunked)]
    options = {"categorical": ["g"], "fit_intercept": True, "nan_policy": "omit", "cov": "HC1"}
    errors = spcg.solve(design, kept.y.to_numpy(float), cov="HC1").stderr
    for source in sources:
        if kind == "long integers" and isinstance(source, list) and any(map(has_floats, source)):
            with pytest.raises(TypeError, match=r"column 'g' has both 1000000000.*too few digits"):
                spcg.solve(source, "y", **options)
            continue
        fit = spcg.solve(source, "y", **options)
        assert (fit.n_obs, fit.n_omitted) == (len(kept), n - len(kept))
        assert_allclose(fit.table()["estimate"], expected, 1e-9)
        assert_allclose(fit.table()["stderr"], errors, 1e-8)


@pytest.mark.parametrize("blank", [pl.Null, pl.String, pl.Float64, pl.Categorical])
@pytest.mark.parametrize("column", ["x", "g"])
def test_a_first_chunk_that_is_all_missing_says_nothing_of_the_type(blank, column):
    sizes = pl.Enum(["small", "large"])
    table = pl.DataFrame({"x": [1.0, 2, 4, 8], "g": pl.Series(["small", "large"] * 2, dtype=sizes)})
    table = table.with_columns(y=np.array([1.0, 4, 3, 9]))
    first = table.with_columns(pl.lit(None, blank).alias(column))
    options = {"fit_intercept": True, "nan_policy": "omit", "cov": "HC1"}
    fit, expected = (spcg.solve(own, "y", **options) for own in ([first, table, first], table))
    assert fit.feature_names == ("x", "g[large]")
    assert_allclose([fit.coef, fit.stderr], [expected.coef, expected.stderr])


@pytest.mark.parametrize("library", [pd.DataFrame, pa.table])
def test_orders_that_each_chunk_has_inferred_end_sorted(library):
    grades = [pd.Categorical([grade] * 2, ordered=True) for grade in (2, 3, 1, 2)]
    parts = [library(pd.DataFrame({"g": own, "y": np.asarray(own) * 10})) for own in grades]
    assert spcg.solve(parts, "y", fit_intercept=True).feature_names == ("g[2]", "g[3]")


def test_an_enum_keeps_its_order():
    query = "SELECT ['s', 'm', 'l'][range % 3 + 1]::ENUM('s', 'm', 'l') g, range y FROM range(9)"
    assert spcg.solve(duckdb.sql(query), "y").feature_names == ("g[s]", "g[m]", "g[l]")


def test_a_duckdb_1_stream_that_ends_early_is_refused(monkeypatch):
    relation = duckdb.sql("SELECT range x, 2 * range y FROM range(100)")
    monkeypatch.setattr(duckdb, "__version__", "1.4.0")
    assert spcg.solve(relation, "y").n_obs == 100
    whole = spcg._tables.duckdb.exported_batches
    monkeypatch.setattr(spcg._tables.duckdb, "exported_batches", lambda r: [next(whole(r))[:50]])
    with pytest.raises(ValueError, match="ended early"):
        spcg.solve(relation, "y")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A filtered frame, which is saved with its index."""
    X, y = gaussian(3000, 3)
    frame = pd.DataFrame(X, columns=["a", "^b.*$", 'c"']).assign(note="text", y=y)
    frame = frame[frame.a > -1]
    path = tmp_path_factory.mktemp("saved") / "table.parquet"
    frame.to_parquet(path, row_group_size=700)
    return frame, path


def as_ipc(path, new, opened):
    table, file = pq.read_table(path), io.BytesIO()
    with new(file, table.schema) as writer:
        writer.write_table(table)
    return opened(file.getvalue())


SOURCES = {
    "table": pq.read_table,
    "list": lambda path: pq.read_table(path).to_batches(),
    "ParquetFile": pq.ParquetFile,
    "Dataset": ds.dataset,
    "filtered Dataset": lambda path: ds.dataset(path).filter(pc.field("a") > -1),
    "IPC file": lambda path: as_ipc(path, pa.ipc.new_file, pa.ipc.open_file),
    "IPC stream": lambda path: as_ipc(path, pa.ipc.new_stream, pa.ipc.open_stream),
    "polars": pl.scan_parquet,
    "DuckDB": lambda path: duckdb.read_parquet(str(path)),
    "Dask": dd.read_parquet,
    "pandas": pd.read_parquet,
}


@pytest.mark.parametrize("source", SOURCES)
def test_features_pick_the_columns_and_their_order(source, saved):
    frame, path = saved
    features = ['c"', "^b.*$"]
    fit = spcg.solve(SOURCES[source](path), "y", features=features)
    with pytest.raises(ValueError, match="categorical names 'note', but features does not"):
        spcg.solve(SOURCES[source](path), "y", features=features, categorical=["note"])
    assert fit.feature_names == tuple(features)
    assert_allclose(fit.coef, lapack(frame[features].to_numpy(), frame.y.to_numpy()))
    assert_allclose(fit.predict(frame), frame[features] @ fit.coef)
    with pytest.raises(ValueError, match=r"'aa', which X lacks. Did you mean 'a'"):
        spcg.solve(SOURCES[source](path), "y", features=["aa"])


@pytest.mark.parametrize("source", SOURCES)
def test_a_saved_index_is_no_feature(source, saved):
    fit = spcg.solve(SOURCES[source](saved[1]), "y", categorical=["note"], fit_intercept=True)
    assert fit.feature_names == ("a", "^b.*$", 'c"')


@pytest.mark.parametrize("source", ["ParquetFile", "Dataset", "polars", "DuckDB", "Dask"])
def test_other_columns_are_not_decoded(source, saved, tmp_path):
    frame, path = saved
    column = pq.read_metadata(path).row_group(0).column(1)
    spoilt = bytearray(path.read_bytes())
    start = column.dictionary_page_offset
    spoilt[start : start + 64] = b"\xff" * 64
    (tmp_path / "spoilt.parquet").write_bytes(spoilt)
    fit = spcg.solve(SOURCES[source](tmp_path / "spoilt.parquet"), "y", features=["a"])
    assert_allclose(fit.coef, lapack(frame[["a"]].to_numpy(), frame.y.to_numpy()))


def test_a_dataset_keeps_its_filter_and_partitions(tmp_path):
    frame = pd.DataFrame(dict(zip("xy", gaussian(600, 2)[0].T, strict=True)), dtype=float)
    frame["month"] = np.arange(600) % 4
    kept = frame[(frame.x > 0) & (frame.month > 0)]
    for form in ("parquet", "csv", "ipc"):
        options = {"format": form, "partitioning": ["month"]}
        ds.write_dataset(pa.table(frame), tmp_path / form, **options)
        dataset = ds.dataset(tmp_path / form, **options)
        fit = spcg.solve(dataset.filter((pc.field("x") > 0) & (pc.field("month") > 0)), "y")
        assert_allclose(fit.coef, lapack(kept[["x", "month"]].to_numpy(), kept.y.to_numpy()))


ARRAYS = {
    "array": np.asarray,
    "integers": lambda X: X.astype(int),
    "objects": lambda X: np.where([0, 1, 0, 0], "text", X.astype(object)),
    "sparse": scipy.sparse.csc_array,
    "Dask": lambda X: da.from_array(X, (200, 3)),
    "xarray": xarray.DataArray,
}


@pytest.mark.parametrize("kind", ARRAYS)
def test_features_of_an_array_are_positions(kind):
    X, y = gaussian(500, 4)
    X = np.round(10 * X)
    fit = spcg.solve(ARRAYS[kind](X), y, features=[3, 0])
    assert_allclose(fit.coef, lapack(X[:, [3, 0]], y))
    assert fit.feature_names == (3, 0)
    for new in (ARRAYS[kind](X), X[:, [3, 0]]):
        assert_allclose(fit.predict(new), X[:, [3, 0]] @ fit.coef)


def test_refusals(saved):
    frame, path = saved
    X = frame[["a", "y"]].to_numpy()
    for given, y, features, error, message in [
        (frame, "y", ["a", "y"], ValueError, "features names 'y', which is y"),
        (frame, "y", ["a", "a"], ValueError, "'a' more than once"),
        (frame, "y", [], ValueError, "features is empty"),
        (X, X[:, 1], ["a"], TypeError, "must be positions"),
        (X, X[:, 1], [True, False], TypeError, "must be positions"),
        (X, X[:, 1], [2], ValueError, "position 2, but X has 2"),
        (path, "y", None, TypeError, r"is the path.*dataset\(path\)"),
        (str(path), "y", None, TypeError, r"is the path.*scan_csv"),
        ([str(path)] * 2, "y", None, TypeError, "is the path"),
        ({"y": [1.0]}, "y", None, ValueError, "but is a dict. Pass an array, a table"),
    ]:
        with pytest.raises(error, match=message):
            spcg.solve(given, y, features=features)


@pytest.mark.parametrize("levels", [1, 2])
def test_the_unnamed_columns_that_start_a_csv_file_are_no_features(saved, tmp_path, levels):
    path = tmp_path / "table.csv"
    table = saved[0][["a", "y"]].rename_axis(None)
    (table if levels == 1 else pd.concat({2020: table})).to_csv(path)
    readers = pd.read_csv, pl.scan_csv, pyarrow.csv.read_csv, lambda own: duckdb.read_csv(str(own))
    for read in readers:
        assert_allclose(spcg.solve(read(path), "y").coef, lapack(table[["a"]].to_numpy(), table.y))
    assert len(spcg.solve(pd.read_csv(path), "y", features=["Unnamed: 0", "a"]).coef) == 2
    table.to_csv(path, header=False, index=False)
    assert spcg.solve(duckdb.read_csv(str(path)), "column1").feature_names == ("column0",)


@pytest.mark.parametrize("source", SOURCES)
def test_an_index_that_the_metadata_name_is_no_feature(source, saved, tmp_path):
    table = saved[0][["a", "y"]].set_axis(pd.Index(np.arange(len(saved[0])) ** 2, name="id"))
    table.to_parquet(path := tmp_path / "indexed.parquet")
    if isinstance(SOURCES[source](path), pl.DataFrame):
        pytest.skip("polars keeps no metadata in memory")
    assert spcg.solve(SOURCES[source](path), "y").feature_names == ("a",)
    assert len(spcg.solve(pyarrow.parquet.read_table(path), "y", features=["id", "a"]).coef) == 2


@pytest.mark.parametrize("library", [pd.DataFrame, pa.table, "enum"])
def test_categorical_keeps_a_declared_order(library):
    order = ["none", "after", "before"]
    codes, y = np.arange(90) % 3, np.random.default_rng(0).random(90)
    table = pd.DataFrame({"g": pd.Categorical.from_codes(codes, order, ordered=True)})
    enum = pl.DataFrame({"g": pl.Series(table.g.tolist(), dtype=pl.Enum(order))})
    table = enum if library == "enum" else library(table)
    fit = spcg.solve(table, y, categorical=["g"], fit_intercept=True)
    assert fit.feature_names == ("g[after]", "g[before]")
    assert fit.intercept == pytest.approx(y[codes == 0].mean())


def test_the_dtype_of_the_clusters_does_not_make_them_a_feature(saved):
    table = saved[0][["a", "y"]].assign(month=lambda own: pd.Categorical(own.index % 12))
    options = {"cov": "cluster", "clusters": "month"}
    assert len(spcg.solve(table, "y", **options).coef) == 1
    assert len(spcg.solve(table, "y", categorical=["month"], **options).coef) == 13
    assert len(spcg.solve(table, "y", features=["a"], categorical=["month"], **options).coef) == 1
    assert len(spcg.solve(table, "y", features=["a"], **options).coef) == 1
    assert len(spcg.solve(table, "y", features=["a", "month"], **options).coef) == 13


@pytest.mark.skipif(not hasattr(pa, "bool8"), reason="this pyarrow lacks it")
def test_bool8():
    stored = pa.array([0, 1, -3, 0, None], "int8")
    flags = pa.ExtensionArray.from_storage(pa.bool8(), stored)
    table = pa.table({"x": flags, "y": [0, 3, 3, 0, 9]})
    assert_allclose(spcg.solve(table, "y", nan_policy="omit").coef, 3)
    fit = spcg.solve(table, "y", categorical=["x"], nan_policy="omit")
    assert fit.feature_names == ("x[False]", "x[True]")


def test_short_chunks_keep_the_allowance_for_float32():
    X = gaussian(3000, 2)[0].astype(np.float32) + 1000
    table = pa.table({"a": X[:, 0], "b": X[:, 1], "sum": X.sum(axis=1), "y": X[:, 0]})
    with pytest.warns(spcg.RankWarning, match="float32"):
        spcg.solve(pa.Table.from_batches(table.to_batches(100)), "y", fit_intercept=True)


CSV = "miles,city,fare\n" + "".join(
    f"{k % 7}.5,{'abc'[k % 3]},{k % 5 + k % 7}\n" for k in range(30)
)
FORMS = {
    "a byte-order mark": ("\ufeff" + CSV.replace("\n", "\r\n"), None),
    "empty rows": (CSV + ",,\n" * 9, None),
    "a total": (CSV + "Total,,147\n", "'miles'"),
    "a currency": (CSV.replace(",7\n", ",$7\n"), "'fare'"),
}
CSV_READERS = {
    "pandas": lambda path: pd.read_csv(path, chunksize=4),
    "polars": pl.scan_csv,
    "DuckDB": lambda path: duckdb.read_csv(str(path)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("reader", CSV_READERS)
def test_a_spreadsheets_csv_is_fitted_or_refused_by_name(reader, form, tmp_path):
    text, column = FORMS[form]
    (tmp_path / "trips.csv").write_bytes(text.encode())
    stream = CSV_READERS[reader](tmp_path / "trips.csv")
    options = {"categorical": ["city"], "nan_policy": "omit"}
    if column:
        with pytest.raises(TypeError, match=column):
            spcg.solve(stream, "fare", **options)
        return
    table = pd.get_dummies(pd.read_csv(io.StringIO(CSV)), dtype=float)
    expected = lapack(table.drop(columns="fare").to_numpy(), table.fare.to_numpy(float))
    assert_allclose(spcg.solve(stream, "fare", **options).coef, expected)
