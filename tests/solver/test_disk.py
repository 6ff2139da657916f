import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose
from support import ErrorMeter, backward_error, conditioned, folded, gaussian, sketched

import spcg


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("spcg._solver.arrays._DISK_BLOCK_BYTES", 1 << 17)


@pytest.fixture(params=["npy", "fortran npy", "hdf5", "zarr"])
def store(request, tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:

        def put(name, array):
            chunks = (700, 5)[: array.ndim] if array.shape[-1] > 5 else True
            if request.param == "hdf5":
                return file.create_dataset(name, data=array, chunks=chunks)
            if request.param == "zarr":
                return zarr.array(array, store=str(tmp_path / name), chunks=(700, 5)[: array.ndim])
            np.save(tmp_path / name, np.array(array, order="CF"["fortran" in request.param]))
            return np.load(tmp_path / f"{name}.npy", mmap_mode="r")

        yield put


@pytest.mark.parametrize("plan", [sketched(2000, "sparse_sign"), spcg.Plan.direct(), None])
@pytest.mark.parametrize("cov", ["sketch", "HC1"])
def test_stored_data_gives_the_answer_in_memory(store, plan, cov):
    X, y = gaussian(9001, 12, targets=(2,))
    X, w = X.astype(np.float32) + 3, np.abs(y[:, 0]) * (np.arange(9001) > 3000)
    options = {"fit_intercept": True, "ridge": 1.0, "cov": cov, "plan": plan, "rng": 0}
    expected = spcg.solve(X, y, weights=w, **options)
    stored = store("X", X)
    fit = spcg.solve(stored, store("y", y), weights=store("w", w), **options)
    assert_allclose(fit.coef, expected.coef, rtol=1e-10)
    assert_allclose(fit.stderr, expected.stderr, rtol=1e-9)
    assert_allclose(fit.predict(stored), expected.predict(X), atol=1e-9)


def test_the_plan_knows_the_storage_and_errors_name_the_global_row(store):
    X, y = gaussian(9001, 12)
    assert spcg.solve(store("good", X), y).plan == spcg.Plan.auto(9001, 12, storage="disk")
    X[8000, 3] = np.inf
    stored = store("bad", X)
    with pytest.raises(ValueError, match="row 8000, column 3"):
        spcg.solve(stored, y, plan=sketched())
    with pytest.raises(ValueError, match=r"SRHT.*on disk.*sparse_sign"):
        spcg.solve(stored, y, plan=spcg.Plan.paper(9001, 12))


def test_reads_follow_the_chunks_and_are_counted():
    X, y = gaussian(20_000, 12)
    spans = []

    class Chunked:
        shape, dtype, chunks = X.shape, X.dtype, (300, 12)

        def __getitem__(self, span):
            spans.append(span)
            return X[span]

    fit = spcg.solve(Chunked(), y, plan=sketched(), rng=0)
    assert all(span.start % 300 == 0 and span.stop - span.start < 2000 for span in spans)
    assert sum(span.stop - span.start for span in spans) == fit.passes * len(X)


@pytest.mark.parametrize(
    ("d", "condition", "tol", "reads"),
    [(8, 1e5, 0.1, 1), (64, 1, 0.1, 1), (8, 1e5, 0, 2), (64, 1e5, 0, 2)],
)
def test_the_default_reads_the_source_once_or_twice(d, condition, tol, reads):
    X, y = conditioned(1 << 16, d, condition, 0.5, seed=0)
    fetched = []

    class Source:
        shape, dtype = X.shape, X.dtype

        def __getitem__(self, span):
            fetched.append(span.stop - span.start)
            return X[span]

    fit = spcg.solve(Source(), y, tol=tol)
    assert fit.passes <= reads
    assert fit.passes <= sum(fetched) / len(X) <= fit.passes + 0.05
    assert backward_error(X, y, fit.coef) < 2e-15 if not tol else ErrorMeter(X, y)(fit.coef) < 1e-3


def test_a_folded_plan_walks_the_blocks(store):
    X, y = gaussian(30_000, 12)
    fit = spcg.solve(store("X", X), y, plan=folded(4, sizes=(4000, 12_000)), rng=0)
    assert [step.stage for step in fit.history[:3]] == [1, 1, 2]
    assert ErrorMeter(X, y)(fit.coef) <= fit.error_estimate <= 0.1
