import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from support import every_repeatable_path, gaussian

import spcg
from spcg._data.convert import as_matrix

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
    view = as_matrix("X", pd.DataFrame(X, copy=False))[:]
    assert np.shares_memory(view, X)
    assert np.array_equal(view, X)
