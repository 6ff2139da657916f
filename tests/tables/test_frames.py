import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray
from layouts import matrix_of
from numpy.testing import assert_allclose
from support import every_repeatable_path, gaussian

import spcg

libraries = pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])


def mixed(library):
    X, y = gaussian(d=4)
    X[:, 1], X[:, 2], X[:, 3] = X[:, 1].round(), X[:, 2] > 0, X[:, 3].astype(np.float32)
    frame = library.DataFrame(dict(zip("abcd", X.T, strict=True)))
    if library is pd:
        frame = frame.astype({"a": "Float64", "b": "Int16", "c": "boolean", "d": "float32"})
    else:
        frame = frame.cast({"b": pl.Int16, "c": pl.Boolean, "d": pl.Float32})
        frame = pl.concat([frame[:100], frame[100:]], rechunk=False)
    return frame, library.Series(y), X, y


@libraries
@every_repeatable_path
def test_mixed_columns_give_the_arrays_answer_and_keep_their_names(library, plan):
    frame, series, X, y = mixed(library)
    options = {"fit_intercept": True, "plan": plan, "rng": 0}
    fit = spcg.solve(frame, series, weights=series.abs(), **options)
    assert_allclose(fit.coef, spcg.solve(X, y, weights=np.abs(y), **options).coef, rtol=1e-11)
    assert fit.feature_names == tuple("abcd")
    assert [line.split()[0] for line in fit.summary().splitlines()[-5:]] == ["intercept", *"abcd"]

    several = spcg.solve(frame[["a", "b"]], frame[["c", "d"]], **options)
    assert several.target_names == ("c", "d")
    assert_allclose(several.coef, spcg.solve(X[:, :2], X[:, 2:], **options).coef, rtol=1e-9)


@libraries
def test_predict_matches_columns_by_name(library):
    frame, series, X, _ = mixed(library)
    fit = spcg.solve(frame, series)
    assert_allclose(fit.predict(frame[["d", "a", "b", "c"]]), X @ fit.coef)
    with pytest.raises(ValueError, match=r"missing \['b'\]"):
        fit.predict(frame[["d", "a", "c"]])


@libraries
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["u", "v", "w"], "column 'bad' has dtype"),
        (["1", "2", "3"], "column 'bad' has dtype"),
        ([1, None, 3], "row 1, column 1 .'bad'|column 'bad' has a missing value.* row 1"),
        ([True, None, False], "column 'bad' has a missing value.* row 1"),
        ([1.0, np.nan, 3.0], r"NaN.* row 1, column 1 \('bad'\)"),
    ],
)
def test_a_bad_column_is_named(library, values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        spcg.solve(library.DataFrame({"good": [1.0, 2.0, 4.0], "bad": values}), [1, 2, 3])


@pytest.mark.parametrize("dtype", ["Int64", "category", "datetime64[ns]"])
def test_pandas_only_columns(dtype):
    frame = pd.DataFrame({"bad": pd.Series([1, None, 3], dtype=dtype)})
    with pytest.raises((TypeError, ValueError), match="column 'bad'"):
        spcg.solve(frame, [1, 2, 3])


def test_a_different_index_is_refused():
    frame, series, _, _ = mixed(pd)
    with pytest.raises(ValueError, match="index of y differs"):
        spcg.solve(frame, series[::-1])
    with pytest.raises(ValueError, match="index of weights differs"):
        spcg.solve(frame, series, weights=series.abs()[::-1])


@pytest.mark.parametrize("order", "CF")
def test_a_frame_over_one_array_is_read_in_place(order):
    X = np.array(gaussian()[0], order=order)
    view = matrix_of(pd.DataFrame(X, copy=False))[:]
    assert np.shares_memory(view, X)
    assert np.array_equal(view, X)


def test_arrow_tables_and_xarrays_are_matched_by_label():
    X, y = gaussian(50, 3)
    frame, series = pd.DataFrame(X, columns=list("abc")), pd.Series(y)
    for convert in (pa.table, xarray.DataArray):
        fit = spcg.solve(convert(frame), y)
        assert fit.feature_names == tuple("abc")
        assert_allclose(fit.predict(convert(frame[list("cab")])), X @ fit.coef)
    with pytest.raises(ValueError, match="index of y differs"):
        spcg.solve(xarray.DataArray(frame), xarray.DataArray(series[::-1]))


def test_an_xarray_in_memory_is_not_on_disk():
    X, y = gaussian()
    plan = spcg.Plan.paper(*X.shape)
    assert_allclose(
        spcg.solve(xarray.DataArray(X), y, plan=plan, rng=0).coef,
        spcg.solve(X, y, plan=plan, rng=0).coef,
    )


DECIMALS = [Decimal(1), Decimal(2), Decimal(4)]


@pytest.mark.parametrize(
    "column",
    [
        np.array([1, 2, 4]),
        [1, 2, 4],
        pd.Series([1, 2, 4]),
        pd.Series(DECIMALS),
        pd.Series([1, 2.0, Decimal(4)]),
        pd.Series([1, 2, 4], dtype="float16"),
        pd.Series([1, 2, 4], dtype="Sparse[int]"),
        pd.Series(DECIMALS, dtype=pd.ArrowDtype(pa.decimal128(5, 2))),
        pl.Series(DECIMALS),
        pl.Series([1, 2, 4]).cast(getattr(pl, "Int128", pl.Int64)),
        pl.Series([1, 2, 4]).cast(getattr(pl, "UInt128", pl.UInt64)),
        pa.array([1, 2, 4]),
        pa.chunked_array([[1], [], [2, 4]], pa.uint8()),
    ],
)
def test_a_vector_of_any_type_is_one_feature(column):
    fit = spcg.solve(column, [3.0, 6.0, 12.0])
    assert_allclose(fit.coef, [3])
    assert_allclose(fit.predict(column), [3, 6, 12])
    assert_allclose(spcg.solve([2.0, 4.0, 8.0], column).coef, [0.5])


def tables_with_awkward_buffers():
    rng, n = np.random.default_rng(0), 1 << 18
    numbers = {
        f"x{j}": rng.integers(9, size=n).astype(["f8", "i8", "f4", "?"][j % 4]) for j in range(24)
    }
    arrow = pa.table(numbers)
    arrow = pa.concat_tables([arrow[: n // 3], arrow[n // 3 :]])
    dummies = pd.get_dummies(rng.integers(24, size=n), sparse=True)
    return {
        "pandas": pd.DataFrame(numbers),
        "nullable": pd.DataFrame(numbers).convert_dtypes(),
        "arrow in pandas": arrow.to_pandas(types_mapper=pd.ArrowDtype),
        "arrow": arrow,
        "polars": pl.from_arrow(arrow, rechunk=False),
        "sparse": dummies,
        "partly sparse": dummies.assign(x=numbers["x0"]),
    }


def test_no_table_is_copied():
    y = np.random.default_rng(1).random(1 << 18)
    for name, frame in tables_with_awkward_buffers().items():
        before, during = pa.total_allocated_bytes(), []
        tracemalloc.start()
        try:
            fit = spcg.solve(
                frame,
                y,
                workers=2,
                callback=lambda _, seen=during: seen.append(pa.total_allocated_bytes()),
            )
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert peak + during[0] - before < 0.3 * 8 * 24 * len(y), name
        dense = np.column_stack([np.asarray(frame[c], float) for c in fit.feature_names])
        assert_allclose(fit.coef, np.linalg.solve(dense.T @ dense, dense.T @ y), atol=1e-10)
