"""`compress` and `Triangle`, against LAPACK on the rows themselves."""

import pickle
import pickletools

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.dataset
import pyarrow.parquet
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from support import backward_error, conditioned, gaussian, lapack

import spcg
from spcg._solver.qr.householder import QR

FACTORS = {"categorical": ["zone", "driver"], "weights": "w"}


def day(number, zones, drivers, n=900):
    rng = np.random.default_rng(number)
    table = pd.DataFrame({"miles": rng.lognormal(size=n), "zone": rng.choice(zones, n)})
    table = table.assign(time=2e9 + 86_400 * number + 1e4 * rng.random(n), w=rng.random(n))
    table["driver"] = rng.choice(drivers, n)
    table["fare"] = 3 * table.miles + table.driver % 5 + table.zone % 3 + rng.standard_t(4, n)
    return table.assign(tip=np.sqrt(table.miles) + rng.random(n))


def week():
    """The larger factor changes from day to day."""
    return [
        day(0, range(30), range(5)),
        day(1, range(20, 33), range(3, 80)),
        day(2, [7], range(90)),
    ]


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("ridge", [0.0, 2.0])
@pytest.mark.parametrize(
    "features", [None, ["miles"], ["zone", "miles"], ["driver"], ["driver", "time", "zone"]]
)
def test_a_sum_is_solved_as_its_rows_are(features, ridge, fit_intercept):
    days = week()
    days[1] = days[1].iloc[:, ::-1]
    parts = [spcg.compress(table, ["fare", "tip"], **FACTORS) for table in days]
    before = pickle.dumps(parts)
    fit = sum(parts).solve(fit_intercept=fit_intercept, ridge=ridge, features=features)
    assert pickle.dumps(parts) == before

    whole = pd.concat(days)
    columns = []
    for name in features or ["miles", "zone", "time", "driver"]:
        drops = fit_intercept or any(own.ndim == 2 for own in columns)
        is_factor = name in FACTORS["categorical"]
        columns.append(pd.get_dummies(whole[name], drop_first=drops) if is_factor else whole[name])
    X, Y = np.column_stack(columns).astype(float), whole[["fare", "tip"]].to_numpy()
    options = {"weights": whole.w.to_numpy(), "ridge": ridge, "fit_intercept": fit_intercept}
    expected = spcg.solve(X, Y, plan=spcg.Plan.direct(), **options)
    for name in ("coef", "intercept", "stderr", "rss", "tss", "rank", "n_obs"):
        assert_allclose(getattr(fit, name), getattr(expected, name), 1e-7, err_msg=name)
    assert (fit.passes, fit.cov_type) == (0, "exact")
    for part, table in zip(parts, days, strict=True):
        squares = table.w @ (table[["fare", "tip"]] - fit.predict(table)) ** 2
        assert_allclose(part.rss(fit), squares, 1e-8)


@pytest.mark.parametrize("condition", [1e4, 1e12])
def test_a_long_sum_is_as_backward_stable_as_qr(condition):
    X, y = conditioned(20_000, 12, condition, 1e-3, seed=0)
    total = sum(map(spcg.compress, np.split(X, 200), np.split(y, 200)))
    assert backward_error(X, y, total.solve().coef) < 1e-15


def test_every_kind_of_input_adds_up():
    X, y = gaussian(5000, 3)
    X[7, 1] = np.nan
    frame = pd.DataFrame(X, columns=list("abc")).assign(y=y)
    omit = {"nan_policy": "omit"}
    parts = [
        spcg.compress(scipy.sparse.csr_array(X[:1000]), y[:1000], **omit),
        spcg.compress(dd.from_pandas(frame[1000:2000], npartitions=3), "y"),
        spcg.compress(iter([frame[2000:3000]]), "y", features=["c", "a", "b"]),
        spcg.compress(pl.from_pandas(frame[3000:]), "y", workers=1),
        spcg.compress(frame[7:8], "y", **omit),
    ]
    fit = sum(parts).solve()
    assert (fit.n_obs, fit.n_omitted, fit.feature_names) == (4999, 2, tuple("abc"))
    assert_allclose(fit.coef, lapack(np.delete(X, 7, 0), np.delete(y, 7)))
    assert parts[-1].rss(fit) == 0
    with pytest.raises(ValueError, match="'b' is missing in 1 of the 1 rows"):
        parts[-1].solve(features=["b"])


def test_features_of_an_array_are_positions():
    X, y = gaussian(500, 4)
    triangle = spcg.compress(X, y)
    fit = triangle.solve(features=[2, 0])
    assert_allclose(fit.coef, lapack(X[:, [2, 0]], y))
    assert_allclose(triangle.rss(fit), np.sum((y - fit.predict(X)) ** 2))


def test_the_pickle_is_plain_and_does_not_grow_with_the_rows():
    few, many = (
        spcg.compress(day(0, range(9), range(99), n), "fare", **FACTORS) for n in (2000, 90_000)
    )
    assert len(pickle.dumps(many)) < 1.01 * len(pickle.dumps(few))
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(many)) if isinstance(word, str)}
    assert {word for word in words if "." in word and "numpy" not in word} == {"spcg._triangle"}
    assert_allclose(pickle.loads(pickle.dumps(many)).solve().coef, many.solve().coef, 0, 0)


def test_refusals():
    first, second, _ = week()
    monday = spcg.compress(first, "fare", **FACTORS)

    def other(y="fare", features=("miles", "zone", "time", "driver", "tip"), **options):
        factors = {"categorical": [name for name in FACTORS["categorical"] if name in features]}
        return spcg.compress(second, y, features=features, **FACTORS | factors | options)

    X, y = gaussian(50, 3)
    for call, error, message in [
        (lambda: monday + other(features=["miles"]), ValueError, r"columns: missing \['zone'"),
        (lambda: monday + other(categorical=["zone"]), TypeError, "'driver' is a factor in one"),
        (lambda: other("tip", ["miles"]) + other("fare", ["miles"]), ValueError, "targets"),
        (lambda: spcg.compress(X, y) + spcg.compress(X[:, 1:], y), ValueError, "one has 3"),
        (lambda: spcg.compress(X, y) + spcg.compress(X, X), ValueError, "targets: one has 1"),
        (lambda: monday - monday, TypeError, "unsupported"),
        (lambda: 1 + monday, TypeError, "unsupported"),
        (lambda: monday.solve(features=["mile"]), ValueError, "Did you mean 'miles'"),
        (lambda: monday.solve(ridge=-1), ValueError, "ridge"),
        (lambda: other().rss(monday.solve()), ValueError, "'zone' has levels.*not seen: 30"),
        (lambda: other(features=["miles"]).rss(monday.solve()), ValueError, r"missing \['zone'"),
        (lambda: other(categorical=[]).rss(monday.solve()), TypeError, "'zone' is a factor in"),
        (lambda: monday.rss(other("tip", ["miles"]).solve()), ValueError, r"missing \['tip'\]"),
        (lambda: monday.rss(spcg.solve(X, y)), ValueError, "5 columns, but the fit has 3"),
        (lambda: monday.rss(y), TypeError, "must be a spcg.Result"),
        (lambda: spcg.Triangle(X), TypeError, "spcg.compress"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_array_columns_are_matched_by_the_positions_that_features_gave():
    X, y = gaussian(2000, 3)
    swapped, plain = (
        spcg.compress(X[:900], y[:900], features=[2, 0, 1]),
        spcg.compress(X[900:], y[900:]),
    )
    for whole in (swapped + plain, plain + swapped):
        fit = whole.solve()
        assert_allclose(fit.coef, lapack(X, y)[list(fit.feature_names)])
        assert_allclose(fit.predict(X), X @ lapack(X, y))
    for triangle, span in [(swapped, slice(900)), (plain, slice(900, None))]:
        for fit in (swapped.solve(), plain.solve()):
            assert_allclose(triangle.rss(fit), np.square(y - fit.predict(X))[span].sum())
    with pytest.raises(ValueError, match="in that order or in another"):
        spcg.compress(X, y, features=[1, 0]) + spcg.compress(X[:, :2], y)


def test_no_rows_add_nothing(tmp_path):
    day = pd.DataFrame({"x": np.arange(30.0) ** 2, "g": list("abc") * 10, "y": np.arange(30.0)})
    csv, parquet = tmp_path / "day.csv", tmp_path / "day.parquet"
    day[:0].to_csv(csv, index=False)
    day[:0].to_parquet(parquet, index=False)
    full = spcg.compress(day, "y", categorical=["g"])
    expected = lapack(np.column_stack([day.x, np.eye(3)[np.arange(30) % 3]]), day.y)
    for empty in [
        pd.read_csv(csv),
        pl.read_csv(csv),
        pl.scan_csv(csv),
        duckdb.read_csv(str(csv)),
        pyarrow.dataset.dataset(parquet),
        pyarrow.parquet.ParquetFile(parquet),
        dd.read_parquet(parquet),
        [day[:0], day[:0]],
    ]:
        nothing = pickle.loads(pickle.dumps(spcg.compress(empty, "y", categorical=["g"])))
        assert_allclose((nothing + full + nothing).solve().coef, expected)
        assert nothing.rss(full.solve()) == 0
        for call in (nothing.solve, lambda own=empty: spcg.solve(own, "y", categorical=["g"])):
            with pytest.raises(ValueError, match=r"no rows|empty"):
                call()
    X, y = gaussian(50, 3)
    assert_allclose((spcg.compress(X[:0], y[:0]) + spcg.compress(X, y)).solve().coef, lapack(X, y))


def test_rows_are_absorbed_into_a_triangle_with_negative_pivots():
    rows = np.vstack([-np.triu(np.ones((4, 4))), 1e-9 * np.ones((1, 4))])
    qr = QR(rows[:4], np.empty((0, 4)), np.empty(0)).with_rows(rows[4:], np.empty((1, 0)))
    assert_allclose(np.abs(qr.triangle), np.abs(np.linalg.qr(rows, "r")), 1e-14)


@pytest.mark.parametrize("ridge", [0.0, 2.0])
def test_a_multiple_has_its_weights_multiplied(ridge):
    total = 0
    for table in week():
        total = np.float64(0.25) * total if total else 0
        total += spcg.compress(table, "fare", **FACTORS) * 3
    table = pd.concat([own.assign(w=3 * own.w / 4 ** (2 - i)) for i, own in enumerate(week())])
    X = pd.get_dummies(
        table.drop(columns=["fare", "w"]), columns=["zone", "driver"], drop_first=True, dtype=float
    )
    expected = Ridge(ridge, solver="svd").fit(X - X.mean(), table.fare, table.w)
    fit = total.solve(fit_intercept=True, ridge=ridge)
    assert fit.n_obs == len(table)
    assert_allclose(fit.predict(table), expected.predict(X - X.mean()), 1e-7)
    assert_allclose(fit.rss, table.w @ (table.fare - expected.predict(X - X.mean())) ** 2)


def test_a_level_that_has_been_forgotten_keeps_its_coefficient():
    old, new = (pd.DataFrame({"g": [g, g], "y": [y, y + 2]}) for g, y in [("b", 5), ("a", 1)])
    total = spcg.compress(old, "y", categorical=["g"])
    for _ in range(5):
        total = 1e-100 * total + spcg.compress(new, "y", categorical=["g"])
    assert_allclose(total.solve(fit_intercept=True).predict(old), 6)


def test_a_multiplier_is_a_positive_number():
    triangle = spcg.compress([1.0, 2.0], [1.0, 3.0])
    for multiplier in (0, -1.0, np.nan, np.inf, 1e308, 1e-320):
        with pytest.raises(ValueError, match=r"must be positive|out of range"):
            multiplier * triangle
    for multiplier in (True, "2", triangle, np.ones(2)):
        with pytest.raises(TypeError):
            multiplier * triangle
