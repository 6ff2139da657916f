import os
import signal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, wait
from numpy.testing import assert_allclose
from support import gaussian, lapack, sketched

import spcg

PLAN = sketched(2000, "sparse_sign", sizes=(3000,), iterations=1)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def on_cluster(client):
    with dask.config.set(scheduler=client), client.as_current():
        yield client


CHUNKINGS = {
    "even": ((1000, 12), 1000),
    "one chunk": (-1, -1),
    "uneven and empty": (((0, 1, 2500, 0, 3499, 0), 12), ((10, 0, 5990), -1)),
    "columns": ((2500, 5), (777, 1)),
    "many": ((90, 12), None),
}


def check_against_memory(chunking, plan, cov):
    X, y = gaussian(targets=(2,))
    w = np.abs(y[:, 0]) * (np.arange(6000) > 2600)
    options = {"fit_intercept": True, "ridge": 1.0, "cov": cov, "plan": plan, "rng": 0}
    x_chunks, y_chunks = CHUNKINGS[chunking]
    lazy = da.from_array(X, x_chunks)
    lazy_y, lazy_w = (y, w) if y_chunks is None else (da.from_array(y, y_chunks), da.from_array(w))
    fit = spcg.solve(lazy, lazy_y, weights=lazy_w, **options)
    expected = spcg.solve(X, y, weights=w, **options)
    assert_allclose(fit.coef, expected.coef, rtol=1e-10)
    assert_allclose(fit.stderr, expected.stderr, rtol=1e-9)
    assert_allclose(fit.predict(lazy).compute(), expected.predict(X), atol=1e-9)
    assert fit.passes == expected.passes


@pytest.mark.parametrize("chunking", CHUNKINGS)
@pytest.mark.parametrize(("plan", "cov"), [(PLAN, "sketch"), (spcg.Plan.direct(), "HC1")])
def test_any_chunking_gives_the_answer_in_memory(chunking, plan, cov):
    check_against_memory(chunking, plan, cov)


@pytest.mark.usefixtures("on_cluster")
@pytest.mark.parametrize("chunking", ["uneven and empty", "columns"])
def test_on_worker_processes(chunking):
    check_against_memory(chunking, PLAN, "HC1")


@pytest.mark.usefixtures("on_cluster")
def test_unknown_lengths_from_a_data_frame():
    X, y = gaussian(d=3)
    frame = dd.from_pandas(pd.DataFrame(X, columns=list("abc")).assign(y=y), npartitions=5)
    frame = frame[frame.a > 0]
    kept = X[:, 0] > 0
    lazy = frame[list("abc")].to_dask_array()
    fit = spcg.solve(lazy, frame.y.to_dask_array(), tol=0, plan=sketched(), rng=0)
    assert_allclose(fit.coef, lapack(X[kept], y[kept]), rtol=1e-12)
    assert np.isnan(lazy.shape[0])
    named = spcg.solve(frame[list("abc")], frame.y)
    assert named.feature_names == tuple("abc")
    assert_allclose(named.coef, fit.coef, rtol=1e-12)


@pytest.mark.usefixtures("on_cluster")
def test_errors():
    X, y = gaussian()
    X[4321, 7] = X[5999, 0] = np.nan
    lazy = da.from_array(X, (1000, 5))
    with pytest.raises(ValueError, match="row 4321, column 7"):
        spcg.solve(lazy, y, plan=PLAN)
    with pytest.raises(ValueError, match=r"SRHT.*Dask.*sparse_sign"):
        spcg.solve(lazy, y, plan=spcg.Plan.paper(6000, 12))


def test_an_iteration_moves_only_vectors(on_cluster):
    X = da.random.default_rng(0).standard_normal((400_000, 8), chunks=(50_000, 8)).persist()
    wait(X)

    def bytes_moved():
        logs = on_cluster.run(lambda dask_worker: list(dask_worker.transfer_incoming_log))
        return sum(entry["total"] for log in logs.values() for entry in log)

    moved = []
    y = np.random.default_rng(1).random(400_000)
    spcg.solve(
        X, y, tol=1e-8, plan=sketched(), rng=0, callback=lambda _: moved.append(bytes_moved())
    )
    assert np.median(np.diff(moved)) < 20_000


def test_a_worker_is_killed_in_mid_solve(on_cluster):
    X, y = gaussian()
    lazy = da.from_array(X, (500, 12)).persist()
    wait(lazy)
    victim = next(iter(on_cluster.run(os.getpid).values()))

    def kill(step):
        if step.iteration == 2:
            os.kill(victim, signal.SIGKILL)

    fit = spcg.solve(lazy, y, tol=0, plan=PLAN, rng=0, callback=kill)
    assert_allclose(fit.coef, lapack(X, y), rtol=1e-11)
    assert victim not in on_cluster.run(os.getpid).values()
