"""One set of cases for every library of tables, against NumPy on explicit dummies."""

import datetime
import pickle
import zoneinfo

import dask
import dask.dataframe as dd
import narwhals
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spcg
from spcg.sklearn import SPCGRegressor


def in_chunks(columns):
    table = pa.table(columns)
    return pa.concat_tables([table[:3], table[3:3], table[3:]])


def in_partitions(columns):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(pa.table(columns).to_pandas(), npartitions=3)


LIBRARIES = {
    "pandas": lambda columns: pa.table(columns).to_pandas(),
    "nullable pandas": lambda columns: pa.table(columns).to_pandas().convert_dtypes(),
    "arrow in pandas": lambda columns: in_chunks(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda columns: pl.from_arrow(in_chunks(columns), rechunk=False),
    "arrow": in_chunks,
    "arrow batch": pa.RecordBatch.from_pydict,
    "narwhals": lambda columns: narwhals.from_native(pl.from_arrow(pa.table(columns))),
    "dask": in_partitions,
}


@pytest.fixture(params=LIBRARIES)
def make(request):
    return LIBRARIES[request.param]


def sales(n=600):
    rng = np.random.default_rng(0)
    city = np.array(["Oslo", "Bern", "Riga"])[np.sort(rng.integers(3, size=n))]
    year, x = rng.integers(2020, 2023, n), rng.standard_normal(n)
    y = 2 * x + (city == "Riga") + 0.5 * year + rng.standard_normal(n)
    columns = {"y": y, "city": city.tolist(), "x": x, "w": rng.random(n), "year": year}
    dummies = [np.ones(n), city == "Oslo", city == "Riga", x, year == 2021, year == 2022]
    return columns, np.column_stack(dummies)


OPTIONS = {"weights": "w", "categorical": ["city", "year"], "fit_intercept": True}


def test_columns_by_name_and_factors_of_any_dtype(make):
    columns, A = sales()
    root = np.sqrt(columns["w"])
    expected = np.linalg.lstsq(A * root[:, None], columns["y"] * root, rcond=None)[0]
    fit = pickle.loads(pickle.dumps(spcg.solve(make(columns), "y", **OPTIONS)))
    assert fit.feature_names == ("city[Oslo]", "city[Riga]", "x", "year[2021]", "year[2022]")
    assert_allclose([fit.intercept, *fit.coef], expected, rtol=1e-9)
    assert "Reference levels: city[Bern], year[2020]" in fit.summary()

    features = {name: columns[name] for name in ("year", "x", "city")}
    for other in LIBRARIES.values():
        assert_allclose(fit.predict(other(columns)), A @ expected)
        assert_allclose(fit.predict(other(features)), A @ expected)


def test_a_list_of_targets(make):
    columns, A = sales()
    fit = spcg.solve(make(columns), ["w", "y"], categorical=["city", "year"], fit_intercept=True)
    assert fit.target_names == ("w", "y")
    expected = np.linalg.lstsq(A, np.column_stack([columns["w"], columns["y"]]), rcond=None)[0]
    assert_allclose(fit.coef, expected[1:], rtol=1e-8)
    assert spcg.solve(make(columns), ["y"], **OPTIONS).coef.shape == (5, 1)


def test_a_dictionary_is_a_factor(make):
    columns, A = sales()
    columns["city"] = pa.array(columns["city"]).dictionary_encode()
    fit = spcg.solve(make(columns), "y", weights="w", categorical="year", fit_intercept=True)
    assert_allclose(
        fit.predict(make(columns)), spcg.solve(A, columns["y"], weights=columns["w"]).predict(A)
    )


def test_predict_takes_the_table_whose_rows_were_left_out(make):
    columns, _ = sales()
    columns = {name: list(values) for name, values in columns.items()}
    columns["city"][5], columns["x"][5] = "Rome", None
    columns["city"][6], columns["y"][6] = "Kyiv", None
    columns["city"][7], columns["w"][7] = "Baku", 0.0
    columns["city"][8] = columns["year"][9] = None
    fit = spcg.solve(make(columns), "y", nan_policy="omit", **OPTIONS)
    assert (fit.n_omitted, fit.n_obs, len(fit.coef)) == (4, 595, 5)
    for other in LIBRARIES.values():
        assert_array_equal(np.flatnonzero(np.isnan(fit.predict(other(columns)))), [5, 6, 7, 8, 9])
    columns["city"][10] = "Lima"
    with pytest.raises(ValueError, match=r"'city' has levels that the fit has not seen: 'Lima'$"):
        np.asarray(fit.predict(make(columns)))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"categorical": ["year"]}, r"column 'city' has dtype.*categorical=\['city'\]"),
        ({}, {"categorical": ["citi"]}, "categorical names the column 'citi'.*mean 'city'"),
        ({}, {"categorical": ["city", "w"]}, "'w', which is y or the weights"),
        ({}, {"weights": "mass"}, "weights names the column 'mass', which X lacks"),
        ({}, {"weights": "city", "categorical": []}, "weights column 'city' has dtype|X column"),
        ({"x": [None, *range(599)]}, {}, r"'x'.*row 0.*omit|row 0.*'x'.*omit"),
        ({"y": [1.5, None] * 300}, {}, r"y contains NaN.*row 1 \('y'\)"),
        ({"city": ["a", None] * 300}, {}, "column 'city' has a missing value.* row 1"),
        ({"x": [np.nan] * 600}, {"nan_policy": "omit"}, "X column 'x' is missing in 600 of"),
        ({"y": [np.nan] * 600}, {"nan_policy": "omit"}, "y column 'y' is missing in 600 of"),
        ({"w": [0.0] * 600}, {"nan_policy": "omit"}, "the weights are all zero"),
    ],
)
def test_an_error_names_the_column(make, change, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        spcg.solve(make(sales()[0] | change), "y", **OPTIONS | options)


def test_a_factor_that_is_left_with_one_level_is_named(make):
    columns, _ = sales()
    columns["x"] = np.where(np.array(columns["city"]) == "Bern", columns["x"], np.nan)
    summary = spcg.solve(make(columns), "y", nan_policy="omit", **OPTIONS).summary()
    assert "city has only the level Bern in the fitted rows, and so no coefficient" in summary


FALL_BACK = 1636261200  # one o'clock in New York, which comes again an hour later

LABELS = {
    "negative": pa.array([-5, 3]),
    "scattered": pa.array([7, 10**12]),
    "beyond float64": pa.array([2**60, 2**60 + 1]),
    "booleans": pa.array([False, True]),
    "floats": pa.array([0.5, 2.25]),
    "dates": pa.array([datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)]),
    "clocks go back": pa.array(
        [FALL_BACK * 10**6, (FALL_BACK + 3600) * 10**6], pa.timestamp("us", "America/New_York")
    ),
    "nanoseconds": pa.array([1, 2], pa.timestamp("ns")),
    "durations": pa.array([1, 2], pa.duration("ns")),
}


@pytest.mark.parametrize("kind", LABELS)
def test_levels_keep_their_identity_and_their_order(make, kind):
    columns = {"g": LABELS[kind].take([1, 0, 1, 0, 1, 0]), "y": [2.0, 1.0] * 3}
    fit = spcg.solve(make(columns), "y", categorical=["g"])
    assert_allclose(fit.coef, [1, 2])
    assert len(set(fit.feature_names)) == 2
    for other in LIBRARIES.values():
        assert_allclose(fit.predict(other(columns)), columns["y"])


@pytest.mark.parametrize(
    "values",
    [
        pd.cut([1, 50, 20, 2], [0, 9, 30, 100]),
        pd.Categorical(pd.period_range("2020-11", periods=4, freq="M")),
        pd.Categorical(
            pd.date_range("2021-11-07", periods=4, freq="h", tz=zoneinfo.ZoneInfo("US/Eastern"))
        ),
    ],
)
def test_arrow_gives_the_labels_of_the_frame_that_it_came_from(values):
    frame = pd.DataFrame({"g": values, "y": [1.0, 2.0, 4.0, 1.0]})
    try:
        table = pa.Table.from_pandas(frame)
    except pa.ArrowInvalid:
        pytest.skip("this pyarrow cannot convert such categories")
    if table["g"].type.value_type == pa.timestamp("ns"):
        pytest.skip("this pyarrow drops the time zone of categories")
    fit = spcg.solve(frame, "y")
    assert fit.feature_names == tuple(f"g[{level}]" for level in values.categories)
    assert spcg.solve(table, "y").feature_names == fit.feature_names
    assert_allclose(fit.predict(table), frame.y)


@pytest.mark.filterwarnings("ignore:the string cache")
def test_a_polars_categorical_among_many_other_categories():
    with pl.StringCache():
        others = pl.int_range(20_000, eager=True).cast(pl.String).cast(pl.Categorical)
        frame = pl.DataFrame({"g": pl.Series(["b", "7", None, "b"], dtype=pl.Categorical)})
    fit = spcg.solve(frame, [2.0, 1.0, 9.0, 2.0], nan_policy="omit")
    assert (fit.feature_names, len(others)) == (("g[7]", "g[b]"), 20_000)
    assert_allclose(fit.coef, [1, 2])


@pytest.mark.skipif(not hasattr(pl, "Categories"), reason="needs polars 1.32")
def test_named_polars_categories():
    city = pl.Series("city", list("BAB")).cast(pl.Categorical(pl.Categories("cities")))
    assert_allclose(spcg.solve(city, [2.0, 1.0, 2.0]).coef, [1, 2])


@pytest.mark.parametrize("wrap", [pd.Categorical, pd.CategoricalIndex, pa.array])
def test_a_bare_categorical_is_a_factor(wrap):
    fit = spcg.solve(wrap(pd.Categorical([3, 1, 2, 3])), [9.0, 5.0, 0.0, 9.0])
    assert fit.feature_names == ("x0[1]", "x0[2]", "x0[3]")
    assert_allclose(fit.predict(pd.Series([2, 3])), [0, 9], atol=1e-12)


def test_categories_of_an_unknown_library_are_refused():
    class Wrapper:
        def __init__(self, frame):
            self.dtypes, self._frame = frame.dtypes, frame

        def __array__(self, dtype=None, copy=None):
            return self._frame.to_numpy()

    frame = pd.DataFrame({"g": [1, 2, 4]})
    assert_allclose(spcg.solve(Wrapper(frame), [2, 4, 8]).coef, [2])
    with pytest.raises(TypeError, match="Wrapper with categories"):
        spcg.solve(Wrapper(frame.astype("category")), [2, 4, 8])


def test_an_array_of_labels_is_not_taken_for_dummies():
    frame = pd.DataFrame({"x": [0.0, 1, 2, 5], "g": pd.Categorical([1, 2, 1, 2])})
    fit = spcg.solve(frame, [0.0, 4, 2, 8], fit_intercept=True)
    for labels in (frame.to_numpy(), frame.to_numpy()[:1], dask.array.from_array(np.eye(2) + 1)):
        with pytest.raises(ValueError, match="labels of the factor 'g'"):
            np.asarray(fit.predict(labels))
    assert_allclose(fit.predict([[0, 0], [1, 1]]), [0, 4], atol=1e-12)


def test_a_row_as_a_series_is_refused():
    frame = pd.DataFrame({"a": [1.0, 2, 4], "b": [1.0, 0, 0]})
    with pytest.raises(ValueError, match="single row"):
        spcg.solve(frame, [1, 2, 3]).predict(frame.mean())


@pytest.mark.parametrize("marker", [None, pd.NA, np.nan])
@pytest.mark.parametrize("wrap", [list, np.array, pd.Series, lambda v: pd.Series(v, dtype=object)])
def test_a_missing_value_in_any_container(marker, wrap):
    gap, full = wrap([1, marker, 3.0]), [2.0, 5.0, 6.0]
    assert_allclose(spcg.solve(gap, full, nan_policy="omit").coef, [2])
    assert_allclose(spcg.solve(full, gap, nan_policy="omit").coef, [0.5])
    assert spcg.solve(full, full, weights=gap, nan_policy="omit").n_omitted == 1
    with pytest.raises(ValueError, match=r"missing value.*row 1"):
        spcg.solve(gap, full)


@pytest.mark.parametrize("fit", [spcg.lstsq, lambda X, y: SPCGRegressor().fit(X, y)])
@pytest.mark.parametrize("values", [[1, None, 3], ["a", "b", "c"]])
def test_the_stand_ins_advise_no_option_that_they_lack(fit, values):
    with pytest.raises((TypeError, ValueError), match="'x'") as error:
        fit(pd.DataFrame({"x": values}).convert_dtypes(), [1.0, 2.0, 3.0])
    assert "=" not in str(error.value)


def test_sparse_dummies_beside_sparse_numbers():
    frame = pd.get_dummies(pd.Series(list("ababab")), sparse=True)
    frame["x"] = pd.arrays.SparseArray([0, 1.5, 2, 0, 0, 4], fill_value=0.0)
    frame["y"] = frame.sparse.to_dense().to_numpy(float) @ [1, 2, 3]
    assert_allclose(spcg.solve(frame, "y").coef, [1, 2, 3])


def test_names_need_a_table():
    with pytest.raises(TypeError, match="y names the column 'y', but X is not a table"):
        spcg.solve(np.eye(3), "y")
    with pytest.raises(ValueError, match="of which X has 2"):
        spcg.solve(pd.DataFrame(np.eye(3), columns=list("aab")), "a")


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_the_table_of_a_fit(frame):
    import statsmodels.api as sm

    columns, A = sales()
    fit = spcg.solve(pa.table(columns), "y", **OPTIONS)
    table, model = fit.table(0.9), sm.WLS(columns["y"], A, columns["w"]).fit()
    assert list(table) == ["name", "estimate", "stderr", "t", "p", "low", "high", "aliased"]
    assert table["name"] == ["intercept", *fit.feature_names]
    expected = [model.params, model.bse, model.tvalues, model.pvalues, *model.conf_int(0.1).T]
    assert_allclose([table[name] for name in list(table)[1:-1]], expected, rtol=1e-7)
    assert frame(table).shape == (6, 8)

    both = spcg.solve(pa.table(columns), ["y", "x"], **OPTIONS)
    assert both.table()["target"] == ["y"] * 5 + ["x"] * 5
    assert_array_equal(both.table()["estimate"][6:], both.coef[:, 1])
    assert frame(both.table()).shape == (10, 9)
