"""Other libraries' arrays and queries, and faults that every route must refuse alike."""

import threading
import time

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import statsmodels.api as sm
import xarray
from numpy.testing import assert_allclose
from support import folded, gaussian, lapack, sketched

import spcg
from spcg.sklearn import SPCGRegressor, SPCGRidgeCV


class Unsafe:
    """Like a netCDF variable, it shares state between files. Like PyTables', it is an iterator."""

    in_use = threading.Lock()

    def __init__(self, array):
        self.shape, self.dtype, self._array = array.shape, array.dtype, array

    def __getitem__(self, span):
        assert self.in_use.acquire(blocking=False), "two threads are reading"
        time.sleep(0.002)
        self.in_use.release()
        return self._array[span]

    def __iter__(self):
        return self

    def __next__(self):
        raise StopIteration


def test_foreign_arrays_are_sliced_by_one_thread_at_a_time():
    X, y = gaussian(1 << 20, 6)
    fit = spcg.solve(Unsafe(X), Unsafe(y), workers=4)
    assert_allclose(fit.coef, np.linalg.solve(X.T @ X, X.T @ y))
    assert_allclose(fit.predict(Unsafe(X)), X @ fit.coef, atol=1e-12)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("kind", ["netCDF", "rows"])
def test_masks_are_missing_values(kind, tmp_path):
    X, y = gaussian(900, 3)
    is_whole = np.arange(900) % 9 > 0
    masked = np.ma.array(X, mask=np.outer(~is_whole, [0, 1, 0]))
    given = list(masked)
    if kind == "netCDF":
        file = pytest.importorskip("netCDF4").Dataset(tmp_path / "x.nc", "w")
        sizes = [file.createDimension(name, size) for name, size in [("row", 900), ("column", 3)]]
        given = file.createVariable("X", "f8", sizes, fill_value=-999.0)
        given[:] = masked
    for features in (None, [1, 0]):
        fit = spcg.solve(given, y, features=features, nan_policy="omit")
        assert_allclose(fit.coef, lapack(X[is_whole][:, features or slice(None)], y[is_whole]))
        assert np.isnan(fit.predict(given)).tolist() == (~is_whole).tolist()
    for call in (spcg.solve, spcg.lstsq, SPCGRegressor().fit, SPCGRidgeCV().fit):
        with pytest.raises(ValueError, match=r"masked|missing"):
            call(given, y)


def test_a_query_that_can_also_become_an_array_is_a_stream():
    table = pa.table({"x": [1.0, 2, 3], "y": [2.0, 4, 6]})

    class Query:
        def __array__(self, dtype=None, copy=None):
            raise AssertionError("it was loaded")

        def __arrow_c_stream__(self, requested_schema=None):
            return table.__arrow_c_stream__(requested_schema)

    assert_allclose(spcg.solve(Query(), "y").coef, 2)


def test_clusters_in_a_file_as_a_pair_and_as_a_multiindex(tmp_path):
    X, y = gaussian(600, 2)
    firm, year = np.arange(600, dtype="i4") % 30, np.arange(600, dtype="i4") // 40
    one, two = (
        sm.OLS(y, X).fit(cov_type="cluster", cov_kwds={"groups": groups}).bse
        for groups in (firm, np.column_stack([firm, year]))
    )
    xarray.Dataset({"firm": ("t", firm)}).to_netcdf(tmp_path / "d.nc", engine="scipy")
    with xarray.open_dataset(tmp_path / "d.nc", engine="scipy") as data:
        assert_allclose(spcg.solve(X, y, cov="cluster", clusters=data.firm).stderr, one)
    expected = spcg.solve(X, y, cov="cluster", clusters=np.column_stack([firm, year])).stderr
    assert_allclose(expected, two, 0.05)  # statsmodels has another correction
    for clusters in [
        (firm, year),
        [pd.Series(firm.astype(str)), year.tolist()],
        pd.MultiIndex.from_arrays([firm, year]),
    ]:
        for given in (X, da.from_array(X, (200, 2))):
            assert_allclose(spcg.solve(given, y, cov="cluster", clusters=clusters).stderr, expected)
    with pytest.raises(ValueError, match="equally long"):
        spcg.solve(X, y, cov="cluster", clusters=(firm, year[1:]))
    with pytest.raises(ValueError, match="index of clusters differs"):
        spcg.solve(pd.DataFrame(X), y, cov="cluster", clusters=(firm, pd.Series(year)[::-1]))


def _with_a_factor(X):
    return pd.DataFrame(X).assign(g=pd.Categorical(np.arange(len(X)) % 7))


ROUTES = {
    "Householder": lambda X, y, w: spcg.solve(X[:, :3], y, weights=w),
    "Gram": lambda X, y, w: spcg.solve(X, y, weights=w, cov="exact"),
    "short": lambda X, y, w: spcg.solve(X[:20], y[:20], weights=w[:20]),
    "sparse": lambda X, y, w: spcg.solve(scipy.sparse.csr_array(X[:, :4]), y, weights=w),
    "factor": lambda X, y, w: spcg.solve(_with_a_factor(X[:, :3]), y, weights=w),
    "folded": lambda X, y, w: spcg.solve(X, y, weights=w, plan=folded(4)),
    "stored": lambda X, y, w: spcg.baselines.pcg(X, y, weights=w, plan=sketched()),
    "SRHT": lambda X, y, w: spcg.solve(X, y, weights=w, plan=sketched(sketch="srht")),
    "Dask": lambda X, y, w: spcg.compress(da.from_array(X, (30_000, -1)), y, weights=w),
    "stream": lambda X, y, w: spcg.solve(
        [pd.DataFrame(X[:, :3]).assign(y=y, w=w)], "y", weights="w"
    ),
    "estimator": lambda X, y, w: SPCGRegressor().fit(scipy.sparse.csr_array(X[:, :4]), y, w),
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_refuses_the_same_entries(route):
    X, y = gaussian(60_000, 30)
    weights = np.ones(len(y))
    for array, name in [(X[:, 1], "X"), (y, "y"), (weights, "weights")]:
        for value in (np.nan, np.inf, -np.inf, *[-5.0, -1e-300] * (name == "weights")):
            array[7] = value
            with pytest.raises(ValueError, match=f"^{name} .*row 7"):
                ROUTES[route](X, y, weights)
        array[7] = 1.0
