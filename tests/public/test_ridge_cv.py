"""`SPCGRidgeCV`, against scikit-learn's `RidgeCV`."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import sklearn
from numpy.testing import assert_allclose
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    RepeatedKFold,
    ShuffleSplit,
    TimeSeriesSplit,
    cross_validate,
)
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import gaussian

from spcg.sklearn import SPCGRidgeCV

ALPHAS = np.geomspace(1e-2, 1e5, 8)
SPLITTERS = {
    "folds": 5,
    "two": 2,
    "shuffled": KFold(4, shuffle=True, random_state=0),
    "repeated": RepeatedKFold(n_splits=3, n_repeats=2, random_state=0),
    "overlapping": ShuffleSplit(3, random_state=0),
    "in time": TimeSeriesSplit(3),
    "bootstrap": [(np.arange(300) // 2, np.arange(150, 300))],
}


def problem(n=300, d=40):
    rng = np.random.default_rng(0)
    X = rng.standard_t(5, (n, d)) + rng.standard_normal((n, 1)) + np.linspace(0, 2, n)[:, None]
    X[rng.random(X.shape) < 0.3] = 0
    Y = X @ rng.standard_normal((d, 3)) + rng.standard_normal((n, 3)) * [0.3, 10, 100] + 5
    return X, Y, rng.random(n) * (rng.random(n) > 0.1)


def check(model, expected):
    assert model.alpha_ == expected.alpha_
    for name in ("coef_", "intercept_", "best_score_"):
        assert_allclose(getattr(model, name), getattr(expected, name), 1e-8, err_msg=name)
    assert model.coef_.shape == expected.coef_.shape


@pytest.mark.parametrize("cv", SPLITTERS.values(), ids=SPLITTERS)
@pytest.mark.parametrize(("fit_intercept", "targets"), [(True, 1), (False, [0, 1]), (True, [1])])
def test_any_splitter(cv, fit_intercept, targets):
    X, Y, weights = problem()
    options = {"cv": cv, "fit_intercept": fit_intercept}
    for w in (None, weights):
        expected = RidgeCV(ALPHAS, **options).fit(X, Y[:, targets], w)
        check(SPCGRidgeCV(ALPHAS, **options).fit(X, Y[:, targets], w), expected)


@pytest.mark.parametrize("cv", ["folds", "shuffled"])
@pytest.mark.parametrize("kind", [scipy.sparse.coo_array, pd.DataFrame, pl.from_pandas, pa.table])
def test_any_x(kind, cv):
    X, Y, _ = problem()
    given = kind(pd.DataFrame(X).add_prefix("x"))
    model = SPCGRidgeCV(ALPHAS, cv=SPLITTERS[cv]).fit(given, Y[:, 1])
    check(model, RidgeCV(ALPHAS, cv=SPLITTERS[cv]).fit(X, Y[:, 1]))
    assert_allclose(model.predict(given), X @ model.coef_ + model.intercept_)


def test_an_alpha_for_each_target_with_groups():
    X, Y, _ = problem()
    groups = np.arange(len(X)) % 7
    model = SPCGRidgeCV(ALPHAS, cv=GroupKFold(3), alpha_per_target=True).fit(X, Y, groups=groups)
    splits = list(GroupKFold(3).split(X, Y, groups))
    alone = [RidgeCV(ALPHAS, cv=splits).fit(X, y) for y in Y.T]
    assert len(set(model.alpha_)) == 3
    for name in ("alpha_", "best_score_", "coef_", "intercept_"):
        assert_allclose(getattr(model, name), [getattr(own, name) for own in alone], 1e-8)


@pytest.mark.parametrize("cv", ["folds", "shuffled"])
def test_x_is_not_copied(cv):
    X, Y, _ = problem(200_000, 60)
    tracemalloc.start()
    SPCGRidgeCV(cv=SPLITTERS[cv]).fit(X, Y[:, 0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 3


def test_refusals():
    X, Y, _ = problem()
    rows = np.arange(len(X))
    for options, weights, message in [
        ({"cv": [(rows, rows[:0])]}, None, "empty fold: split 0 has no rows"),
        ({}, rows >= 60, "empty fold: split 0 has no rows with weight"),
        ({"cv": 300}, None, "1 sample"),
        ({"cv": None}, None, "leave-one-out"),
        ({"alphas": []}, None, "alphas is empty"),
        ({"alphas": [1, -1]}, None, "alphas must be at least 0"),
        ({}, np.where(rows == 222, -1, 1), "row 222"),
    ]:
        with pytest.raises(ValueError, match=message):
            SPCGRidgeCV(**options).fit(X, Y, weights)


@parametrize_with_checks([SPCGRidgeCV()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_names_of_a_frames_columns_make_no_difference():
    X, y = gaussian(300, 3)
    frame = pd.DataFrame(X, columns=["nnz", "tocsr", "num_rows"])
    assert_allclose(SPCGRidgeCV().fit(frame, y).coef_, RidgeCV(cv=5).fit(frame, y).coef_)


@pytest.mark.parametrize("inner", [GroupKFold(3), KFold(3)])
def test_metadata_routing_hands_the_groups_to_the_splitter(inner):
    X, y = gaussian(240, 6)
    options = {"cv": GroupKFold(4), "params": {"groups": np.arange(240) % 12}}
    with sklearn.config_context(enable_metadata_routing=True):
        found, expected = (
            cross_validate(kind([0.1, 30, 1000], cv=inner), X, y, **options)["test_score"]
            for kind in (SPCGRidgeCV, RidgeCV)
        )
    assert_allclose(found, expected)
