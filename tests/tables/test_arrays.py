import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import every_path, every_repeatable_path, folded, gaussian, sketched

import spcg


def unaligned(a):
    out = np.empty(a.nbytes + 1, np.uint8)[1:].view(a.dtype).reshape(a.shape)
    out[...] = a
    return out


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


def record_field(a):
    records = np.zeros(a.shape, [("value", "f8"), ("flag", "i1")])
    records["value"] = a
    return records["value"]


DTYPES = ["f2", "f4", "g", "?", "u1", "i8", ">f8", ">f4", "O"]
FORMS = {
    **{code: lambda a, code=code: a.astype(code) for code in DTYPES},
    "explicit native order": lambda a: a.astype(np.dtype("f8").newbyteorder("<")),
    "list": np.ndarray.tolist,
    "fortran": np.asfortranarray,
    "sliced": lambda a: a.repeat(2, axis=0)[::2],
    "reversed": lambda a: np.flip(np.flip(a).copy()),
    "unaligned": unaligned,
    "read-only": read_only,
    "record field": record_field,
    "nothing masked": np.ma.masked_invalid,
}


@every_repeatable_path
@pytest.mark.parametrize("form", FORMS)
def test_any_array_gives_the_result_of_clean_float64(form, plan):
    rng = np.random.default_rng(0)
    X, y, w = (rng.integers(2, size=shape).astype(float) for shape in [(3000, 9), 3000, 3000])
    options = {"fit_intercept": True, "plan": plan, "rng": 0}
    expected = spcg.solve(X, y, weights=w, **options)
    given = [FORMS[form](a) for a in (X, y, w)]
    fit = spcg.solve(given[0], given[1], weights=given[2], **options)
    assert_allclose(fit.coef, expected.coef, atol=1e-13)
    assert_allclose(fit.predict(given[0]), X @ fit.coef + fit.intercept, atol=1e-13)
    for after, before in zip(given, (X, y, w), strict=True):
        assert_array_equal(after, before)


@every_path
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_matrices_and_a_column_shaped_y(plan):
    X, y = gaussian()
    fit = spcg.solve(np.matrix(X), np.matrix(y).T, plan=plan, rng=0)
    assert type(fit.coef) is np.ndarray
    assert_allclose(fit.coef, spcg.solve(X, y, plan=plan, rng=0).coef[:, None])


@pytest.mark.parametrize(
    "plan",
    [
        spcg.Plan.direct(),
        sketched(),
        spcg.Plan.paper(6000, 12),
        folded(),
        folded(4, sizes=(2048,)),
    ],
)
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_the_first_non_finite_entry_is_named(plan, value, word, fit_intercept):
    X, y = gaussian()
    bad = X.copy()
    bad[4321, 7] = bad[4321, 9] = bad[5000, 0] = value
    weights = (np.arange(6000) > 4000) * 1.0
    bad[17, 3] = value  # a row without weight
    with pytest.raises(ValueError, match=f"X contains {word}.* row 4321, column 7"):
        spcg.solve(bad, y, plan=plan, weights=weights, fit_intercept=fit_intercept)
    y[77] = value
    with pytest.raises(ValueError, match=f"y contains {word}.* row 77"):
        spcg.solve(X, y, plan=plan, fit_intercept=fit_intercept)


X, Y = gaussian(40, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": X + 0j}, "X must hold real numbers, not complex"),
        ({"y": Y.astype(str)}, "y must hold real numbers, not text"),
        ({"X": X.astype(str).astype(object)}, "X must hold real numbers, not text"),
        ({"X": None}, "X must hold real numbers"),
        ({"X": [[1, 2], [3]]}, "X is not a rectangular"),
        ({"X": np.ma.masked_equal(X, X[5, 2])}, "X has masked entries.* row 5, column 2"),
        ({"X": X[:, :, None]}, "X must be 1-D or 2-D"),
        ({"X": X[:0], "y": Y[:0]}, "X is empty"),
        ({"X": X[:, :0]}, "X is empty"),
        ({"X": np.full((40, 3), 1e308)}, "X has entries so large"),
        ({"y": Y[1:]}, "y has 39 rows, but X has 40"),
        ({"y": 3.0}, "y must be 1-D or 2-D"),
        ({"y": np.empty((40, 0))}, "y is empty"),
        ({"weights": np.ones(39)}, "weights has 39 rows"),
        ({"weights": np.ones((40, 2))}, "weights must be 1-D"),
        ({"weights": np.arange(40) - 1}, "weights must be .* not negative; row 0"),
        ({"weights": np.r_[np.ones(39), np.nan]}, "weights must be finite.* row 39"),
        ({"weights": np.zeros(40)}, "weights are all zero"),
        ({"tol": -1}, "tol must"),
        ({"tol": np.nan}, "tol must"),
        ({"tol": "tight"}, "tol must"),
        ({"ridge": np.inf}, "ridge must"),
        ({"rcond": 2}, "rcond must"),
        ({"cov": "HC9"}, "cov must"),
        ({"nan_policy": "propagate"}, "nan_policy must"),
        ({"x0": [1e300] * 3, "plan": folded(pilot=20)}, "x0 is too large"),
        ({"fit_intercept": "no"}, "fit_intercept must"),
        ({"plan": "paper"}, "plan must"),
        ({"plan": sketched(41)}, "plan has a sketch of 41 rows, but X has only 40"),
        ({"plan": sketched(4), "fit_intercept": True}, "must exceed the 4 unknowns"),
        ({"x0": np.ones(4)}, "x0 must"),
        ({"x0": [1, np.nan, 1]}, "x0 contains NaN"),
        ({"x0": [1e300] * 3, "plan": sketched(20)}, "x0 is too large"),
        ({"max_iter": -1}, "max_iter must"),
        ({"max_iter": 2.5}, "max_iter must"),
        ({"rng": "seed"}, "rng must"),
        ({"rng": -1}, "rng must"),
        ({"workers": 0}, "workers must"),
        ({"callback": 3}, "callback must"),
        ({"progress": "yes"}, "progress must"),
    ],
)
def test_bad_input_names_the_argument_and_the_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        spcg.solve(**{"X": X, "y": Y, **arguments})


def test_a_plan_too_large_for_memory_is_refused_before_any_read():
    n = 1 << 40
    with pytest.raises(MemoryError, match="plan needs"):
        spcg.solve(
            np.broadcast_to(1.0, (n, 64)), np.broadcast_to(1.0, n), plan=spcg.Plan.paper(n, 64)
        )


def test_predict_checks_its_input():
    fit = spcg.solve(X, Y)
    with pytest.raises(ValueError, match="X has 2 columns, but the fit has 3"):
        fit.predict(X[:, :2])
    with pytest.raises(ValueError, match=r"NaN.* row 0, column 1"):
        fit.predict([[1, np.nan, 2]])
