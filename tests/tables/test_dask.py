import os
import signal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray
from distributed import Client, LocalCluster, wait
from numpy.testing import assert_allclose
from support import ErrorMeter, folded, gaussian, in_the_sweep, lapack, may_give_way, sketched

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
@pytest.mark.parametrize(
    ("plan", "cov"), [(PLAN, "sketch"), (spcg.Plan.direct(), "HC1"), (None, "HC1")]
)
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


@pytest.mark.parametrize("chunks", [1, 2, 16])
@may_give_way
def test_a_folded_plan_walks_the_chunks(chunks):
    X, y = gaussian(32_000, 12)
    fit = spcg.solve(
        da.from_array(X, (32_000 // chunks, 12)), y, plan=folded(4, sizes=(8000,)), rng=0
    )
    assert ErrorMeter(X, y)(fit.coef) <= fit.error_estimate <= 1e-4
    assert_allclose(fit.stderr, spcg.solve(X, y).stderr, rtol=1e-9)


@pytest.mark.parametrize("wrap", [lambda a: a, xarray.DataArray])
def test_a_lazy_x_is_computed_once_together_with_y(wrap):
    X, calls = gaussian(40_000, 4)[0], []
    lazy = da.from_array(X, (10_000, 4)).map_blocks(lambda b: (calls.append(1), b)[1], meta=X[:0])
    fit = spcg.solve(wrap(lazy), lazy.sum(axis=1) + da.sin(lazy[:, 0]), fit_intercept=True)
    assert (fit.passes, len(calls)) == (1, 4)


def test_progress_on_a_cluster(on_cluster, capsys):
    X, y = gaussian()
    assert_allclose(spcg.solve(da.from_array(X, (500, 12)), y, progress=True).coef, lapack(X, y))
    assert "6.00k/6.00k" in capsys.readouterr().err


@pytest.mark.parametrize("library", [pd, pl])
def test_a_frame_as_y(library):
    X, y = gaussian()
    targets = library.DataFrame({"u": y, "v": y > 0})
    fit = spcg.solve(da.from_array(X, (2500, 12)), targets)
    assert fit.target_names == ("u", "v")
    assert_allclose(fit.coef, lapack(X, np.column_stack([y, y > 0])))


COLUMNS = list("abc")


def table():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30_000, 3))
    return pd.DataFrame(X, columns=COLUMNS).assign(
        y=X @ [1, 2, 3.0], w=rng.random(30_000), k=rng.integers(500, size=30_000)
    )


REORDERINGS = {
    "merge": lambda f: f.merge(
        dd.from_pandas(pd.DataFrame({"k": range(500), "z": 1.0}), npartitions=4), on="k"
    ),
    "set_index": lambda f: f.set_index("k"),
    "shuffle": lambda f: f.shuffle("k"),
}


@pytest.mark.parametrize("reorder", REORDERINGS)
@pytest.mark.parametrize("scheduler", ["threads", *in_the_sweep("sync", "cluster")])
def test_rows_stay_paired_or_are_refused(reorder, scheduler, client):
    check_pairing(reorder, scheduler, client)


def test_shuffled_rows_stay_paired_on_a_cluster(client):
    """Its shuffle is another than that of the threads."""
    check_pairing("shuffle", "cluster", client)


def check_pairing(reorder, scheduler, client):
    with dask.config.set(scheduler=client if scheduler == "cluster" else scheduler):
        frame = REORDERINGS[reorder](dd.from_pandas(table(), npartitions=5))
        for whole, plan in [(frame, None), (frame, sketched()), (frame.persist(), None)]:
            fit = spcg.solve(whole[COLUMNS], whole.y, weights=whole.w * 2, plan=plan, rng=0)
            assert_allclose(fit.coef, [1, 2, 3])
        for X, y in [
            (frame[COLUMNS].persist(), frame.y),
            (frame[COLUMNS].persist(), frame.y.persist()),
            (frame[COLUMNS].values, frame.y.values),
            (frame[COLUMNS], frame.y.compute()),
            (frame[COLUMNS], frame.y.compute().to_numpy()),
            (frame[COLUMNS].compute(), frame.y),
        ]:
            try:
                assert_allclose(spcg.solve(X, y).coef, [1, 2, 3])
            except ValueError as error:
                assert "cannot be paired" in str(error) or "index of y differs" in str(error)


def test_separate_frames_are_paired_by_their_index():
    rows = table()
    X = dd.from_pandas(rows[COLUMNS], npartitions=4)
    for y in (
        rows.y,
        dd.from_pandas(rows.y, npartitions=4).persist(),
        dd.from_pandas(rows.y, npartitions=7),
    ):
        assert_allclose(spcg.solve(X, y).coef, [1, 2, 3])
    with pytest.raises(ValueError, match="index of y differs"):
        spcg.solve(X, rows.y[::-1])


def test_parquet(tmp_path):
    dd.from_pandas(table(), npartitions=8).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    fit = spcg.solve(frame[COLUMNS], frame.y)
    assert_allclose(fit.coef, [1, 2, 3])
    assert_allclose(fit.predict(frame[["c", "a", "b"]]).compute(), table().y, atol=1e-12)


def test_known_categories_and_missing_rows():
    rows = table().assign(k=lambda t: (t.k % 7).astype("category"), y=lambda t: t.y + t.w)
    rows.loc[rows.k == 3, "a"] = np.nan
    frame, options = (
        dd.from_pandas(rows, npartitions=4),
        {"fit_intercept": True, "nan_policy": "omit"},
    )
    fit, expected = (spcg.solve(t[["a", "k"]], t.y, **options) for t in (frame, rows))
    assert (
        fit.feature_names == expected.feature_names == ("a", "k[1]", "k[2]", "k[4]", "k[5]", "k[6]")
    )
    assert_allclose([fit.coef, fit.stderr], [expected.coef, expected.stderr])
    kept = frame[frame.k != 3][["a", "k"]]
    assert_allclose(fit.predict(kept).compute(), expected.predict(kept.compute()))


@pytest.mark.parametrize("reorder", REORDERINGS)
def test_columns_by_name_cannot_be_mispaired(reorder):
    frame = REORDERINGS[reorder](dd.from_pandas(table(), npartitions=5))
    assert_allclose(spcg.solve(frame[["y", *COLUMNS, "w"]], "y", weights="w").coef, [1, 2, 3])


@pytest.mark.parametrize("method", ["tasks", "disk"])
@pytest.mark.parametrize("reorder", ["set_index", "sort_values", "shuffle"])
def test_arrays_from_separate_shuffles_are_refused(reorder, method, tmp_path):
    dd.from_pandas(table(), npartitions=4).to_parquet(tmp_path)
    frame = getattr(dd.read_parquet(tmp_path), reorder)("k", shuffle_method=method)
    with pytest.raises(ValueError, match=r"cannot be paired.*the name of one of its columns"):
        spcg.solve(frame[COLUMNS].values, frame.y.values)
    assert_allclose(spcg.solve(frame[COLUMNS], frame.y).coef, [1, 2, 3])
    both = frame[[*COLUMNS, "y"]].to_dask_array()
    assert_allclose(spcg.solve(both[:, :3], both[:, 3]).coef, [1, 2, 3])


def test_plain_arrays_pair_by_position_after_indexing():
    rows, order = table(), np.random.default_rng(0).permutation(30_000)
    X, y = da.from_array(rows[COLUMNS].to_numpy(), (7000, 2)), da.from_array(rows.y.to_numpy(), 999)
    assert_allclose(spcg.solve(X[order].rechunk((5000, 3)), y[order]).coef, [1, 2, 3])


def test_a_common_past_is_computed_once():
    def noisy(part):
        part = part.assign(a=np.random.default_rng().random(len(part)))
        return part.assign(y=part.a + 2 * part.b + 3 * part.c)

    frame = dd.from_pandas(table(), npartitions=4).map_partitions(noisy)
    assert_allclose(spcg.solve(frame[COLUMNS], frame.y).coef, [1, 2, 3])


def test_a_filtered_x_is_not_aligned_with_y():
    rows = table()
    frame = dd.from_map(lambda i: rows[i : i + 10_000].reset_index(drop=True), [0, 10_000])
    with pytest.raises(ValueError, match="y has 20000 rows, but X has"):
        spcg.solve(frame[frame.a > 0][COLUMNS].reset_index(drop=True), frame.y)


def test_partitions_are_read_by_name_and_checked():
    rows = table()[[*COLUMNS, "y"]]

    def lazy(change):
        frame = dd.from_pandas(rows, npartitions=3)
        return frame.map_partitions(change, meta=rows[:0], enforce_metadata=False)

    backwards = lazy(lambda part: part.iloc[:, ::-1])
    fit = spcg.solve(backwards, "y")
    assert_allclose(fit.coef, [1, 2, 3])
    assert_allclose(fit.predict(backwards).compute(), rows.y, atol=1e-12)
    with pytest.raises(ValueError, match=r"other columns.*unexpected \['z'\]"):
        spcg.solve(lazy(lambda part: part.assign(z=1.0)), "y")
    with pytest.raises(TypeError, match=r"'b' is categorical.*as Dask declares"):
        spcg.solve(lazy(lambda part: part.assign(b=(part.b > 0).astype("category"))), "y")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: np.hstack([b, b]), "24 columns, but Dask declares 12"),
        (lambda b: b[1:], "999 rows"),
    ],
)
def test_chunks_of_another_shape_than_declared(change, message):
    X, y = gaussian()
    with pytest.raises(ValueError, match=message):
        spcg.solve(da.from_array(X, (1000, 12)).map_blocks(change), y)


@pytest.mark.usefixtures("on_cluster")
def test_levels_are_found_in_the_partitions(tmp_path):
    rows = table().assign(k=lambda t: np.sort(t.k % 3).astype(str), y=lambda t: t.y + t.w)
    expected = spcg.solve(rows[["a", "k"]], rows.y, categorical=["k"])
    frame = dd.from_pandas(rows, npartitions=4)
    frame.astype({"k": "category"}).to_parquet(tmp_path)
    for lazy in (
        frame.categorize(),
        frame.astype({"k": "category"}),
        dd.read_parquet(tmp_path, dtype_backend="pyarrow"),
    ):
        fit = spcg.solve(lazy[["a", "k"]], lazy.y)
        assert fit.feature_names == expected.feature_names
        assert_allclose(fit.coef, expected.coef)


def test_predictions_can_be_assigned_to_a_frame_with_empty_partitions():
    rows = table().assign(day=range(30_000))
    fit, frame = spcg.solve(rows[COLUMNS], rows.y), dd.from_pandas(rows, npartitions=4)
    recent = frame[frame.day >= 20_000]
    recent["fitted"] = fit.predict(recent[COLUMNS])
    assert_allclose(recent.compute().fitted, rows.y[20_000:], atol=1e-12)


def test_a_past_that_is_visible_and_reorders_nothing_is_sure(tmp_path):
    rows = table()
    for part in range(3):  # each file counts its rows from zero
        rows[part * 10_000 :][:10_000].to_parquet(tmp_path / f"{part}.parquet", index=False)
    frame, again = dd.read_parquet(tmp_path), dd.read_parquet(tmp_path, columns=["y", "w"])
    for X, y in [
        (frame[COLUMNS].values, frame.y.values),
        [dd.from_pandas(rows, 4)[name].to_dask_array(lengths=True) for name in (COLUMNS, "y")],
        (frame[COLUMNS].values.compute_chunk_sizes() * 1, rows.y.to_numpy()),
        (frame.map_partitions(lambda part: part[COLUMNS].to_numpy()), rows.y.to_numpy()),
        (frame[COLUMNS], again.y),
        (frame[COLUMNS], rows.y.to_numpy()),
        (rows[COLUMNS].to_numpy(), frame.y),
    ]:
        assert_allclose(spcg.solve(X, y).coef, [1, 2, 3])
    lookup = dd.from_pandas(pd.DataFrame({"k": range(500), "z": 1.0}), npartitions=1)
    merged, one = lookup.merge(frame, on="k"), frame.repartition(npartitions=1)
    hidden = frame.shuffle("k").repartition(npartitions=1).reset_index(drop=True)
    for X, y in [
        dask.persist(frame[COLUMNS].values, frame.y.values),
        (frame[COLUMNS].persist(), rows.y.to_numpy()),
        (rows[COLUMNS], hidden.y.persist()),
        (hidden[COLUMNS].persist(), hidden.y.persist()),
        (merged[COLUMNS], frame.y),
        (merged[COLUMNS].values, frame.y.values),
        (one.sort_values("k")[COLUMNS].values, one.y.values),
    ]:
        with pytest.raises(ValueError, match=r"cannot be paired.*one Dask DataFrame as X"):
            spcg.solve(X, y)
    whole = frame.persist()
    assert_allclose(spcg.solve(np.negative(whole[COLUMNS]), -whole.y).coef, [1, 2, 3])
    assert_allclose(spcg.solve(whole[COLUMNS].values, whole.y.values).coef, [1, 2, 3])


def test_the_predictions_of_a_frame_have_its_index():
    rows = table().set_axis(np.arange(30_000) * 2)
    frame = dd.from_pandas(rows, 6)
    fit, both = (spcg.solve(rows, y, features=COLUMNS) for y in ("y", ["y", "w"]))
    shuffled = frame.shuffle("k")
    pd.testing.assert_series_equal(
        fit.predict(shuffled).compute().sort_index(), rows.y, check_names=False
    )
    assert_allclose(both.predict(frame).compute(), both.predict(rows))
    merged = frame.merge(dd.from_pandas(pd.DataFrame({"k": range(500), "z": 1.0}), 5), on="k")
    with pytest.raises(ValueError, match=r"another order.*Persist"):
        fit.predict(merged).compute()
    for own in (merged.persist(), frame.merge(pd.DataFrame({"k": range(500)}), on="k")):
        assigned = own.assign(fitted=fit.predict(own)).compute()
        assert_allclose(assigned.fitted, assigned.y, atol=1e-9)


@pytest.mark.parametrize("targets", [(), (2,)])
def test_a_masked_array_is_predicted_as_it_was_fitted(targets):
    X, y = gaussian(600, 4, targets=targets)
    X[::9, 1] = np.nan
    lazy = da.ma.masked_equal(da.from_array(np.nan_to_num(X, nan=-999), (200, 3)), -999)
    fit = spcg.solve(lazy, y, nan_policy="omit")
    assert_allclose(fit.predict(lazy).compute(), X @ fit.coef)
