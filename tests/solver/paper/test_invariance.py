"""What must not change a fit: the order of the rows, units, origins, storage, and absent rows."""

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import PATHS, every_path, gaussian, may_give_way

import spcg

pytestmark = pytest.mark.filterwarnings("ignore::spcg.RankWarning")


def named(X):
    return {f"x{j}": X[:, j].copy() for j in range(X.shape[1])}


STORAGES = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "masked": np.ma.masked_invalid,
    "csr": scipy.sparse.csr_array,
    "pandas": lambda X: pd.DataFrame(named(X)).astype({"x0": "Float64"}),
    "polars": lambda X: pl.DataFrame(named(X), nan_to_null=True),
    "arrow": lambda X: pa.concat_tables([pa.table(named(X[:999])), pa.table(named(X[999:]))]),
    "zarr": lambda X: zarr.array(X, chunks=(700, X.shape[1])),
    "dask": lambda X: da.from_array(X, (1700, -1)),
}


def realistic(rng, deficient):
    """Sorted, heavy-tailed and collinear, in numbers that a shift does not round."""
    n = 5000
    trend, amount = np.sort(rng.integers(10**6, size=n)), np.round(64 * rng.standard_t(2, n))
    groups = np.eye(5)[np.sort(rng.choice(5, n, p=[0.6, 0.3, 0.09, 0.007, 0.003]))]
    X = np.column_stack(
        [trend, amount, amount + rng.integers(2, size=n), groups[:, 1 - deficient :]]
    )
    return X, X / X.std(axis=0) @ rng.standard_normal(X.shape[1]) + rng.standard_t(3, n)


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**32),
    path=st.sampled_from(list(PATHS)),
    storage=st.sampled_from(list(STORAGES)),
    deficient=st.booleans(),
    cov=st.sampled_from(["sketch", "exact", "HC1"]),
    scale=st.sampled_from([1.0, 3e-9, 7e40]),
    shift=st.sampled_from([0.0, 1e12]),
)
@may_give_way
def test_order_units_origin_and_storage(seed, path, storage, deficient, cov, scale, shift):
    rng = np.random.default_rng(seed)
    X, y = realistic(rng, deficient)
    options = {"tol": 0, "fit_intercept": True, "cov": cov}
    expected = spcg.solve(X, y, plan=spcg.Plan.direct(), **options)
    order, changed = rng.permutation(len(y)) if seed % 2 else np.arange(len(y)), X.copy()
    changed[:, 0] += shift
    changed[:, 1] *= scale
    fit = spcg.solve(
        STORAGES[storage](changed[order]), y[order], plan=PATHS[path], rng=seed, **options
    )

    units = np.where(np.arange(X.shape[1]) == 1, scale, 1.0)
    assert fit.rank == expected.rank == 8
    assert_allclose(fit.coef * units / expected.stderr, expected.coef / expected.stderr, atol=1e-6)
    assert_allclose(fit.stderr * units, expected.stderr, rtol=1e-6)
    assert fit.rss == pytest.approx(expected.rss, rel=1e-9)


@every_path
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("by", ["nan_policy", "weights"])
@may_give_way
def test_rows_that_are_left_out_may_hold_nan(plan, storage, by):
    if storage == "masked" and by == "weights":
        pytest.skip("a mask needs nan_policy")
    X, y = gaussian(d=9, targets=(2,))
    w = np.abs(y[:, 0])
    X[:1500, 0] = X[4000, 8] = y[3000, 1] = w[5999] = np.nan
    kept = ~np.isnan(X.sum(axis=1) + y.sum(axis=1) + w)
    options = {"tol": 0, "fit_intercept": True, "cov": "HC1"}
    expected = spcg.solve(X[kept], y[kept], weights=w[kept], **options)
    how = (
        {"weights": w, "nan_policy": "omit"}
        if by == "nan_policy"
        else {"weights": np.where(kept, w, 0)}
    )
    fit = spcg.solve(STORAGES[storage](X), y, plan=plan, rng=0, **how, **options)
    assert_allclose([fit.coef, fit.stderr], [expected.coef, expected.stderr], rtol=1e-9)
    assert_allclose([fit.rss, fit.tss], [expected.rss, expected.tss])
    assert fit.n_obs == 4497
    assert ("1503 rows with missing values were left out" in fit.summary()) == (by == "nan_policy")


@every_path
@pytest.mark.parametrize("storage", ["C", "csr", "polars", "dask"])
def test_omit_refuses_infinity_and_an_empty_fit(plan, storage):
    X, y = gaussian(d=9)
    X[10, 1], X[4321, 7] = np.nan, np.inf
    with pytest.raises(ValueError, match="infinity at row 4321, column 7"):
        spcg.solve(STORAGES[storage](X), y, nan_policy="omit", plan=plan)
    with pytest.raises(ValueError, match="no row is left"):
        spcg.solve(STORAGES[storage](X), y * np.nan, nan_policy="omit", plan=plan)
