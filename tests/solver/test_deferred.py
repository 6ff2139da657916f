"""A fit that iterated reads its rows once more, when a statistic is first asked for."""

import copy
import dataclasses
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from support import folded, gaussian, sketched

import spcg
from spcg.sklearn import SPCGRegressor

ITERATES = {"plan": folded(4), "rng": 0, "fit_intercept": True}
USES = {
    "stderr": lambda fit: fit.stderr,
    "intercept_stderr": lambda fit: fit.intercept_stderr,
    "cov": lambda fit: fit.cov,
    "wald": lambda fit: fit.wald(["x0"]),
    "interval": lambda fit: fit.interval(np.ones((1, 12))),
    "table": lambda fit: fit.table(),
    "summary": lambda fit: fit.summary(),
    "pickle": pickle.dumps,
    "copy": copy.deepcopy,
}


class Counted:
    def __init__(self, array):
        self.shape, self.dtype, self._array, self.rows = array.shape, array.dtype, array, 0

    def __getitem__(self, span):
        self.rows += len(self._array[span])
        return self._array[span]


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array, da.from_array, Counted])
@pytest.mark.parametrize("tol", [0.1, 1e-4, 0])
def test_the_statistics_are_those_of_qr(container, tol):
    X, y = gaussian()
    weights = np.random.default_rng(0).exponential(size=len(y))
    options = ITERATES | {"plan": sketched(), "weights": weights, "tol": tol}
    fit = spcg.solve(container(X), y, **options)
    expected = sm.WLS(y, sm.add_constant(X), weights).fit(method="qr")
    assert fit.n_sketches == 1
    assert_allclose([fit.intercept_stderr, *fit.stderr], expected.bse, rtol=1e-10)
    assert_allclose(fit.cov, expected.cov_params()[1:, 1:], rtol=1e-8)
    assert "Standard errors: exact" in fit.summary()


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_the_first_use_lets_go_of_the_rows(use):
    X, y = gaussian()
    fit, reference = spcg.solve(X, y, **ITERATES), weakref.ref(X)
    del X
    gc.collect()
    assert reference() is not None
    use(fit)
    gc.collect()
    assert reference() is None
    for other in USES.values():
        other(fit)


def test_only_statistics_read_the_rows_and_several_threads_read_them_once():
    X, y = gaussian()
    rows = Counted(X)
    fit = spcg.solve(rows, y, **ITERATES | {"plan": sketched()})
    rows.rows = 0
    repr(fit), fit.predict(X), fit.r2, fit.sigma, fit.fit_intercept, dataclasses.asdict(fit)
    assert rows.rows == 0
    with ThreadPoolExecutor(8) as pool:
        errors = list(pool.map(lambda _: fit.stderr, range(8)))
    assert rows.rows == len(y)
    assert_array_equal(errors, [fit.stderr] * 8)


def _nudge(X, y, weights):
    X[1234, 5] += 1e-3


def _negate(X, y, weights):
    X[:, 0] *= -1


def _shift(X, y, weights):
    X += 1


def _spoil(X, y, weights):
    X[7, 7] = np.nan


def _reorder(X, y, weights):
    y[:] = y[::-1]


def _reweigh(X, y, weights):
    weights *= 2


def _drop(X, y, weights):
    weights[:] = 0


@pytest.mark.parametrize("change", [_nudge, _negate, _shift, _spoil, _reorder, _reweigh, _drop])
@pytest.mark.parametrize("x0", [None, np.zeros(12)])
def test_rows_that_have_changed_are_an_error_until_they_are_restored(change, x0):
    X, y = gaussian()
    arrays = X, np.random.default_rng(1).standard_normal(len(y)), np.ones(len(y))
    saved = copy.deepcopy(arrays)
    fit = spcg.solve(*arrays[:2], weights=arrays[2], x0=x0, **ITERATES)
    change(*arrays)
    for use in USES.values():
        with pytest.raises(ValueError, match="cov='exact'"):
            use(fit)
    assert "coef" in repr(fit)
    for array, before in zip(arrays, saved, strict=True):
        array[:] = before
    assert_allclose(fit.stderr, sm.OLS(arrays[1], sm.add_constant(X)).fit().bse[1:])


def test_a_file_that_is_closed_or_cut_short_is_an_error(tmp_path):
    X, y = gaussian()
    options = ITERATES | {"plan": sketched()}
    with h5py.File(tmp_path / "x.h5", "w") as file:
        closed = spcg.solve(file.create_dataset("X", data=X), y, **options)
    np.save(tmp_path / "x.npy", X)
    cut = spcg.solve(np.load(tmp_path / "x.npy", mmap_mode="r"), y, **options)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    unmapped = spcg.solve(mapped, y, features=range(5), **options)
    mapped.base.close()
    np.save(tmp_path / "x.npy", X[:10])
    for fit in (closed, cut, unmapped):
        with pytest.raises(ValueError, match=r"can no longer be read.*cov='exact'"):
            fit.summary()


def test_an_estimator_that_iterated_keeps_no_rows():
    X, y = gaussian(1 << 15, 300)
    model, reference = SPCGRegressor(tol=1e-4).fit(X, y), weakref.ref(X)
    assert_array_equal(SPCGRegressor(tol=1e-4).fit(X, y).coef_, model.coef_)
    assert model.result_.plan.fold > 1
    first = X[:3].copy()
    del X
    gc.collect()
    assert reference() is None
    for own in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(own.predict(first), first @ model.coef_ + model.intercept_)
        assert not hasattr(own, "singular_")
        for use in (lambda m: m.singular_, lambda m: m.result_.summary()):
            with pytest.raises(ValueError, match="tol=0"):
                use(own)
