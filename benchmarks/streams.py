"""Parquet files and generators, fitted in one pass."""

import multiprocessing
import resource
import tempfile
import time
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import duckdb
import harness
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet
from harness import (
    Call,
    Judge,
    at_least,
    at_most,
    correlated,
    header,
    race,
    require,
    row,
    shape_name,
)

import spcg

SHAPES = [(2**22, 16), (2**20, 64)]
ROW_GROUP = 2**17


def as_table(X: np.ndarray, y: np.ndarray) -> pa.Table:
    return pa.table({f"x{j}": column for j, column in enumerate(X.T)} | {"y": y})


def by_spcg(source: object) -> np.ndarray:
    fit = spcg.solve(source, "y")
    require(fit.cov_type == "exact" and fit.stderr.all(), "no exact standard errors")
    return fit.coef


def by_intelex(batches: Iterable[pa.RecordBatch]) -> np.ndarray:
    import sklearn
    from sklearnex.linear_model import IncrementalLinearRegression

    model = IncrementalLinearRegression(fit_intercept=False, copy_X=False)
    with sklearn.config_context(assume_finite=True):
        for batch in batches:
            columns = batch.to_tensor(row_major=False).to_numpy()
            model.partial_fit(columns[:, :-1], columns[:, -1], check_input=False)
    return model.coef_.ravel()


def count_rows(batches: Iterator[pa.RecordBatch]) -> int:
    return sum(map(len, batches))


def race_file(path: str, n: int, judge: Judge) -> dict[str, float]:
    dataset = partial(pyarrow.dataset.dataset, path)
    relation = partial(duckdb.read_parquet, path)
    calls = {
        "pyarrow": lambda: by_spcg(dataset()),
        "pyarrow's batches": lambda: count_rows(dataset().to_batches()),
        "ParquetFile": lambda: by_spcg(pyarrow.parquet.ParquetFile(path)),
        "DuckDB": lambda: by_spcg(relation()),
        "DuckDB's batches": lambda: count_rows(pa.RecordBatchReader.from_stream(relation())),
        "polars": lambda: by_spcg(pl.scan_parquet(path)),
        "polars, loaded": lambda: spcg.solve(pl.read_parquet(path), "y", tol=0).coef,
        "polars' batches": lambda: count_rows(pl.scan_parquet(path).collect_batches()),
        "intelex": lambda: by_intelex(dataset().to_batches()),
    }

    def check(name: str, answer: object) -> None:
        if name.endswith("batches"):
            require(answer == n, f"{name} lost rows")
        else:
            judge(name, answer)

    return race(calls, check, rounds=7)


def parquet() -> None:
    """A file in the page cache, with row groups of 2^17."""
    header("shape", "through", "spcg (s)", "against", "its time (s)", "ratio")
    for n, d in SHAPES:
        X, y = correlated(n, d)
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder, "table.parquet"))
            pyarrow.parquet.write_table(as_table(X, y), path, row_group_size=ROW_GROUP)
            t = race_file(path, n, Judge(X, y, {}))
        for ours, other, most in [
            ("pyarrow", "pyarrow's batches", 1.5),
            ("ParquetFile", "pyarrow's batches", 1.5),
            ("DuckDB", "DuckDB's batches", 1.5),
            ("polars", "polars' batches", 1.5),
            ("polars", "polars, loaded", 1),
        ]:
            row(shape_name(n, d), ours, t[ours], other, t[other], at_most(t[ours] / t[other], most))
        speed_up = at_least(t["intelex"] / t["pyarrow"], 2)
        row(shape_name(n, d), "pyarrow", t["pyarrow"], "intelex", t["intelex"], speed_up)


def in_memory() -> None:
    """The same batches once they have been decoded, beside the same rows as one table."""
    header("shape", "batches (s)", "one table (s)", "ratio", "speed-up on intelex")
    for n, d in SHAPES:
        X, y = correlated(n, d)
        table = as_table(X, y)
        batches = table.to_batches(ROW_GROUP)
        calls = {
            "batches": partial(by_spcg, batches),
            "table": lambda table=table: spcg.solve(table, "y", tol=0).coef,
            "intelex": partial(by_intelex, batches),
        }
        t = race(calls, Judge(X, y, {}), rounds=11)
        ratio = at_most(t["batches"] / t["table"], 1.3)
        row(shape_name(n, d), t["batches"], t["table"], ratio, t["intelex"] / t["batches"])


def awkward_cases() -> Iterator[tuple[str, Call, Call]]:
    """Each gives the plain source, and the awkward one with the same rows."""
    rng = np.random.default_rng(0)
    for d in (8, 100):
        table = as_table(*correlated(100_000, d))
        for name, load in [("Arrow", pa.table), ("polars", partial(pl.from_arrow, rechunk=False))]:
            short = load(pa.Table.from_batches(table.to_batches(100)))
            combine = short.combine_chunks if name == "Arrow" else short.rechunk
            yield f"{name}, {d} columns in chunks of 100 rows", combine, lambda own=short: own

    frame = as_table(*correlated(200_000, 8)).to_pandas().round()
    frame["zone"] = rng.integers(800, size=len(frame))
    plain = [frame[first : first + 1000].copy() for first in range(0, len(frame), 1000)]
    few, many = (pd.CategoricalDtype(rng.permutation(count)) for count in (800, 100_800))
    retyped = [own.astype([int, float][i % 2]) for i, own in enumerate(plain)]
    cases = {
        "integers or floats": (plain, retyped),
        "categories of their own": (plain, [own.astype({"zone": "category"}) for own in plain]),
        "100,000 unused categories": [
            [own.assign(zone=pd.Categorical(own.zone, dtype=dtype)) for own in plain]
            for dtype in (few, many)
        ],
    }
    for case, both in cases.items():
        yield f"pandas batches with {case}", *(own.copy for own in both)
        as_arrow = [[pa.Table.from_pandas(own, preserve_index=False) for own in b] for b in both]
        yield f"Arrow batches with {case}", *(own.copy for own in as_arrow)


def awkward() -> None:
    """Short chunks, and batches of 1,000 rows whose dtypes differ."""
    header("case", "plain (s)", "awkward (s)", "ratio")
    for case, *sources in awkward_cases():
        options = {"categorical": ["zone"]} if "batches" in case else {}

        def fit(source: Call, options: dict = options) -> np.ndarray:
            return spcg.solve(source(), "y", tol=0, **options).coef

        expected = fit(sources[0])

        def check(name: str, coef: np.ndarray, expected: np.ndarray = expected) -> None:
            require(np.allclose(coef, expected), f"{name} gave another answer")

        t = race({"plain": partial(fit, sources[0]), "awkward": partial(fit, sources[1])}, check)
        row(case, t["plain"], t["awkward"], at_most(t["awkward"] / t["plain"], 3))


def held_by_arrow(path: str) -> float:
    """In MB, with a fit that is slower than the decoding."""
    spcg.solve(pyarrow.dataset.dataset(path), "y", workers=1, cov="HC1")
    return pa.default_memory_pool().max_memory() / 1e6


def dataset_memory() -> None:
    """The most that Arrow holds of a Dataset, each in a process of its own."""
    header("decoded (MB)", "held (MB)")
    group = as_table(*correlated(ROW_GROUP, 16))
    with tempfile.TemporaryDirectory() as folder:
        for groups in (12, 48):
            path = f"{folder}/{groups}.parquet"
            pyarrow.parquet.write_table(pa.concat_tables([group] * groups), path, ROW_GROUP)
            with multiprocessing.get_context("forkserver").Pool(1) as pool:
                row(groups * group.nbytes / 1e6, pool.apply(held_by_arrow, [path]))


def factor() -> None:
    """2^22 trips with four numbers and 260 zones, beside loading the file and solving."""
    X, y = correlated(2**22, 4)
    zone = (260 * np.random.default_rng(1).random(len(y)) ** 3).astype(np.int32)
    options = {"categorical": ["zone"], "fit_intercept": True}
    header("zones", "as a stream (s)", "loaded (s)", "ratio")
    for order, codes in [("shuffled", zone), ("sorted", np.sort(zone))]:
        table = as_table(X, y).append_column("zone", pa.array(codes))
        frame = table.to_pandas()
        within = frame - frame.groupby("zone").transform("mean")
        expected = harness.normal_equations(within[frame.columns[:4]].to_numpy(), within.y)

        def check(name: str, fit: spcg.Result, expected: np.ndarray = expected) -> None:
            require(np.allclose(fit.coef[:4], expected), f"{name} gave a wrong answer")

        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "table.parquet")
            pyarrow.parquet.write_table(table, path, row_group_size=ROW_GROUP)
            calls = {
                "stream": lambda path=path: spcg.solve(pl.scan_parquet(path), "y", **options),
                "loaded": lambda path=path: spcg.solve(pl.read_parquet(path), "y", **options),
            }
            t = race(calls, check)
        row(order, t["stream"], t["loaded"], t["stream"] / t["loaded"])


def fit_generated(rows: int) -> tuple[float, float]:
    """Seconds, and the peak memory of the process in MB."""
    rng = np.random.default_rng(0)

    def batches() -> Iterator[pd.DataFrame]:
        for _ in range(rows // 250_000):
            X = rng.random((8, 250_000)).cumsum(axis=0)
            columns = {f"x{j}": column for j, column in enumerate(X)}
            yield pd.DataFrame(columns | {"y": X.sum(axis=0) + rng.random(250_000)}, copy=False)

    start = time.perf_counter()
    fit = spcg.solve(batches(), "y", fit_intercept=True)
    seconds = time.perf_counter() - start
    require((np.abs(fit.coef - 1) < 5 * fit.stderr).all(), "the generator's fit is wrong")
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def generator() -> None:
    """10^7 and 10^8 rows of 8 columns, each in a process of its own."""
    # Such a process does not inherit this one's peak.
    with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
        runs = pool.map(fit_generated, [10**7, 10**8] * 3, chunksize=1)
    small, large = np.median(np.reshape(runs, (3, 2, 2)), axis=0)
    header("what", "10^7 rows", "10^8 rows", "ratio")
    row("seconds", small[0], large[0], at_most(large[0] / small[0], 11))
    row("peak memory (MB)", small[1], large[1], at_most(large[1] / small[1], 1.05))


if __name__ == "__main__":
    harness.run_sections(__doc__, [parquet, in_memory, awkward, dataset_memory, factor, generator])
