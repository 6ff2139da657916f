"""What users pickled with a released version opens, whole, in this one."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score
from support import ROOT

import spcg

DROPPED = {"single", "factorization"}  # fields of a plan that did nothing


@pytest.fixture(params=["format1", "format2", "format3", "format4", "format5", "format6"])
def stored(request):
    return pickle.loads((ROOT / f"tests/stored/{request.param}.pickle").read_bytes())


def check_equal(actual, expected):
    if isinstance(expected, dict):
        for name in expected.keys() - DROPPED:
            check_equal(getattr(actual, name), expected[name])
    elif isinstance(expected, list):
        for pair in zip(actual, expected, strict=True):
            check_equal(*pair)
    elif isinstance(expected, np.ndarray | float):
        assert np.shape(actual) == np.shape(expected)
        assert_allclose(actual, expected, rtol=1e-10)
    else:
        assert actual == expected


def test_a_new_pickle_names_only_the_modules_that_stay():
    X, y, _ = spcg.datasets.make_problem(4096, 3, rng=0)
    table = pd.DataFrame(X).assign(y=y, g=pd.Categorical(np.arange(4096) % 40), c=y > 0)
    objects = [
        spcg.solve(X, y, plan=spcg.Plan.paper(4096, 3)),
        spcg.solve(table, "y", cov="cluster", clusters="c"),
        spcg.compress(table, "y"),
        spcg.sklearn.SPCGRegressor().fit(X, y),
        spcg.solve_by(table, "y", ["g", "c"]),
    ]
    words = (word for _, word, _ in pickletools.genops(pickle.dumps(objects)))
    modules = {word for word in words if str(word).startswith(("spcg.", "scipy", "pandas"))}
    assert modules == {
        f"spcg.{name}" for name in ["_result", "_plan", "_flops", "_triangle", "_fits", "sklearn"]
    }


def test_results_and_plans(stored):
    for fresh, expected, used in stored["objects"]:
        for item in map(pickle.loads, (fresh, used)):
            check_equal(item, expected)
            if isinstance(item, spcg.Plan):
                assert item == spcg.Plan(**{k: expected[k] for k in expected.keys() - DROPPED})
                assert eval(repr(item), vars(spcg)) == item
            else:
                assert_allclose(item.predict(stored["X"]), stored["X"] @ item.coef + item.intercept)
                assert "x2" in item.summary()


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_the_estimator(stored):
    pickled, predictions = stored["model"]
    model = pickle.loads(pickled)
    assert_allclose(model.predict(stored["X"]), predictions)
    assert model.get_params()["alpha"] == 0.5
    assert model.result_.stderr.shape == (3,)
    if model.result_._factors.keys() & {"design", "rows"}:
        assert model.singular_.shape == (3,)
    else:
        with pytest.raises(AttributeError, match="fit it again"):
            _ = model.singular_
    assert clone(model).get_params()["rcond"] is None
    assert model.fit(stored["X"], predictions).coef_.shape == (3,)


@pytest.mark.parametrize(
    "stored", ["format2", "format3", "format4", "format5", "format6"], indirect=True
)
def test_a_fit_with_factors(stored):
    pickled, table, predictions = stored["factors"]
    fit = pickle.loads(pickled)
    assert_allclose(fit.predict(pd.DataFrame(table)), predictions)
    assert "1 rows with missing values" in fit.summary()


@pytest.mark.parametrize("stored", ["format4", "format5", "format6"], indirect=True)
def test_panels_clusters_and_streams(stored):
    for pickled, table, corner, rows, predictions in stored["panels"]:
        fit = pickle.loads(pickled)
        assert fit.table()["name"] == table["name"]
        for column in ("estimate", "stderr", "p", "aliased"):
            assert_allclose(fit.table()[column], table[column], rtol=1e-9)
        assert_allclose(fit.cov[:3, :3], corner, rtol=1e-9)
        assert_allclose(fit.predict(pd.DataFrame(rows)), predictions)
        assert "Reference levels" in fit.summary()


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("stored", ["format4", "format5", "format6"], indirect=True)
def test_partial_fit_goes_on(stored):
    X, y, models = stored["partial_fits"]
    expected = np.linalg.lstsq(np.column_stack([X, np.ones(len(X))]), y, rcond=None)[0]
    for rows, pickled in models.items():
        model = pickle.loads(pickled).partial_fit(X[rows:], y[rows:])
        assert_allclose(np.append(model.coef_, model.intercept_), expected, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("stored", ["format1", "format2", "format3"], indirect=True)
def test_partial_fit_refuses_an_estimator_that_kept_no_rows(stored):
    pickled, predictions = stored["model"]
    with pytest.raises(ValueError, match="stored by an older release"):
        pickle.loads(pickled).partial_fit(stored["X"], predictions)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("index", range(4))
def test_format4_goes_on_without_an_intercept_and_with_an_alpha_for_each_target(index):
    X, Y, models = pickle.loads((ROOT / "tests/stored/format4_estimators.pickle").read_bytes())
    rows, pickled = models[index]
    model = pickle.loads(pickled).partial_fit(X[rows:350], Y[rows:350])
    model = pickle.loads(pickle.dumps(model)).partial_fit(X[350:], Y[350:])
    expected = Ridge(model.alpha, fit_intercept=model.fit_intercept, solver="svd").fit(X, Y)
    assert_allclose(model.predict(X), expected.predict(X), rtol=1e-9)
    fits = model.result_ if isinstance(model.result_, tuple) else [model.result_]
    assert_allclose(
        np.hstack([fit.r2 for fit in fits]),
        r2_score(Y, expected.predict(X), multioutput="raw_values"),
    )


@pytest.mark.parametrize("stored", ["format5", "format6"], indirect=True)
def test_a_triangle_adds_up_and_a_fit_gives_its_tests(stored):
    table, cases = stored["triangles"]
    frame = pd.DataFrame(table)
    for options, triangle, fit, (wald, interval) in cases:
        whole = pickle.loads(triangle) + spcg.compress(frame[300:], "y", **options)
        assert_allclose(whole.solve().coef, spcg.solve(frame, "y", **options).coef, 1e-8)
        assert_allclose(pickle.loads(fit).wald(["x"]), wald)
        assert_allclose(pickle.loads(fit).interval(frame[:3]), interval)


@pytest.mark.parametrize("stored", ["format1", "format2", "format3", "format4"], indirect=True)
def test_an_older_fit_gives_inference_or_asks_to_be_fitted_again(stored):
    fit = pickle.loads(stored["objects"][-2][0])
    assert f"{fit.df_resid} residual degrees" in fit.summary()
    assert_allclose(fit.sigma**2 * (200 - 4), fit.rss)
    for call in (lambda: fit.wald(["x0"]), lambda: fit.interval(stored["X"])):
        with pytest.raises(ValueError, match="fit it again"):
            call()


@pytest.fixture(scope="module")
def sketched():
    """From commit 15dde45, whose default took the errors of a wide fit from its sketch."""
    return pickle.loads((ROOT / "tests/stored/format5_sketched.pickle").read_bytes())


@pytest.mark.parametrize("name", ["default", "ridge", "dependent", "timestamps", "labels"])
def test_a_fit_of_format5_keeps_the_numbers_that_it_had(sketched, name):
    sample = sketched["fits"][name]
    rows = pd.DataFrame(sample["rows"]) if name == "labels" else sample["rows"]
    opened = pickle.loads(sample["pickled"])
    for fit in (opened, pickle.loads(pickle.dumps(opened))):
        check_equal(fit, sample["known"])
        assert_allclose(fit.predict(rows), sample["predictions"])
        assert_allclose(fit.interval(rows), sample["interval"])
        assert_allclose(fit.wald(sample["names"]).statistic, sample["wald"][0])
        table = sample["table"]
        assert_allclose(
            fit.table()["p"], np.where(table["aliased"], np.nan, table["p"]), atol=1e-12
        )
        assert ("approximate, from the sketch" in fit.summary()) == (fit.stderr_error > 0)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_a_sketched_estimator_of_format5(sketched):
    sample = sketched["estimator"]
    model = pickle.loads(sample["pickled"])
    assert_allclose(model.predict(sample["rows"]), sample["predictions"])
    assert_allclose(model.singular_, sample["singular"])
    assert_allclose(model.result_.stderr, sample["stderr"])


@pytest.mark.filterwarnings("ignore:X column .shop")
def test_a_triangle_of_format5_keeps_its_levels_and_meets_tidy_labels(sketched):
    sample = sketched["triangle"]
    triangle = pickle.loads(sample["labels"])
    assert_allclose(triangle.solve(fit_intercept=True).coef, sample["known"])
    more = spcg.compress(pd.DataFrame(sample["table"]), "y", categorical=["shop", "flag"])
    with pytest.warns(UserWarning, match="'a' and 'a '"):
        names = (triangle + more).solve(fit_intercept=True).feature_names
    assert names == ("x", "shop[a ]", "shop[b]", "shop[e\u0301]", "flag[True]")


@pytest.mark.parametrize("stored", ["format6"], indirect=True)
def test_many_fits(stored):
    table, cases = stored["many_fits"]
    for pickled, known, long, predictions in cases:
        fits = pickle.loads(pickled)
        check_equal(fits, known)
        pd.testing.assert_frame_equal(pd.DataFrame(fits.table()), pd.DataFrame(long))
        assert_allclose(fits.predict(pd.DataFrame(table)), predictions)
    assert pickle.loads(cases[1][0]).keys[1] == (table["day"][0], "b")


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("stored", ["format6"], indirect=True)
def test_a_fit_without_a_covariance(stored):
    arrays, cases = stored["without_covariance"]
    for pickled, predictions in cases:
        opened = pickle.loads(pickled)
        assert_allclose(opened.predict(scipy.sparse.csr_array(arrays, (50, 10_001))), predictions)
        fit = getattr(opened, "result_", opened)
        assert (fit.rank, fit.plan) == (None, spcg.Plan("diagonal"))
        with pytest.raises(ValueError, match="at most 10,000 columns"):
            fit.summary()
