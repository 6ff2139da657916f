import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from support import conditioned, gaussian

import spcg


def assert_like_numpy(a, b, rcond=None, tolerance=1e-10):
    ours, theirs = spcg.lstsq(a, b, rcond), np.linalg.lstsq(a, b, rcond)
    for mine, numpys in zip(ours, theirs, strict=True):
        assert (mine.shape, mine.dtype) == (numpys.shape, numpys.dtype)
        assert_allclose(mine, numpys, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("shape", [(9, 3), (4, 4), (3, 9), (0, 3), (3, 0), (0, 0), (140_000, 5)])
@pytest.mark.parametrize("targets", [(), (0,), (1,), (3,)])
def test_shapes_and_values(shape, targets):
    assert_like_numpy(*gaussian(*shape, targets=targets))


@pytest.mark.parametrize("left", ["f4", "f8", "i2", "?"])
@pytest.mark.parametrize("right", ["f4", "f8", "u1"])
def test_dtypes(left, right):
    rng = np.random.default_rng(0)
    a, b = rng.integers(3, size=(30, 3)).astype(left), rng.integers(9, size=30).astype(right)
    assert_like_numpy(a, b, tolerance=1e-5)


def test_rank_deficiency_and_rcond():
    a, b = gaussian(200, 4)
    assert_like_numpy(np.hstack([a, a]), b)
    a[:, 3] = a[:, 0] + 1e-6 * a[:, 3]
    for rcond in (-1, 0, 1e-3):
        assert_like_numpy(a, b, rcond, tolerance=1e-5)


@pytest.mark.parametrize("shapes", [(3, 3), ((3, 2), 4), ((3, 2), (3, 1, 1))])
def test_bad_shapes_raise_as_in_numpy(shapes):
    with pytest.raises(np.linalg.LinAlgError):
        spcg.lstsq(*map(np.ones, shapes))


@pytest.mark.parametrize("shape", [(40, 3, 700), (3000, 3, 200), (900, 400, 450), (30, 400, 900)])
def test_many_targets(shape):
    assert_like_numpy(*gaussian(*shape[:2], targets=shape[2:]), tolerance=1e-9)


def test_labels_are_ignored_as_in_numpy():
    a, b = gaussian(9, 2)
    assert_like_numpy(pd.DataFrame(a), pd.Series(b, index=np.arange(9)[::-1]))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_small_problems_of_extreme_scale(scale):
    a, b = gaussian(30, 3)
    assert_allclose(spcg.lstsq(a * scale, b)[0] * scale, np.linalg.lstsq(a, b, rcond=None)[0])
    a[4, 1] = np.nan
    with pytest.raises(ValueError, match="row 4, column 1"):
        spcg.lstsq(a, b)


@pytest.mark.parametrize("condition", [1, 1e5, 1e11])
def test_singular_values_of_tall_data(condition):
    a, b = conditioned(40_000, 20, condition, 0.5, seed=0)
    assert_allclose(spcg.lstsq(a, b)[3], np.geomspace(1, 1 / condition, 20), rtol=1e-7, atol=1e-15)


@pytest.mark.parametrize("n", [60, 200_000])
def test_singular_values_in_mixed_units(n):
    a, b = gaussian(n, 6)
    a *= [1e-3, 1e17, 1, 1e8, 1, 1e-6]
    with mpmath.workdps(60):
        gram = mpmath.matrix(np.linalg.qr(a, mode="r"))
        expected = [float(value) for value in mpmath.svd_r(gram, compute_uv=False)]
    assert_allclose(spcg.lstsq(a, b)[3], expected, rtol=1e-11)


@pytest.mark.parametrize("shape", [(50, 6), (3000, 6), (200_000, 12), (5, 9)])
@pytest.mark.parametrize("rcond", [1e-6, np.array(1e-12), 0.5, 0, -1, np.inf])
def test_a_given_rcond_is_numpys(shape, rcond):
    rng = np.random.default_rng(0)
    a = rng.standard_normal(shape) @ np.triu(np.ones((shape[1],) * 2))
    a[:, 2] *= 1e-9
    b = rng.standard_normal((shape[0], 2))
    for found, expected in zip(spcg.lstsq(a, b, rcond), np.linalg.lstsq(a, b, rcond), strict=True):
        assert np.shape(found) == np.shape(expected)
        assert_allclose(found, expected, 1e-5, 1e-12)


@pytest.mark.parametrize("other", ["i2", "i4", "?", "f2", "f8"])
def test_a_mixed_frame_has_numpys_dtype(other):
    a = pd.DataFrame(
        {"u": np.linspace(1, 2, 50, dtype="f4"), "v": (np.arange(50) % 3).astype(other)}
    )
    expected = np.float32 if np.can_cast(other, "f4") else np.float64
    assert spcg.lstsq(a, a.u.to_numpy())[0].dtype == expected


@pytest.mark.parametrize("dtypes", [(np.float16, complex), (np.clongdouble, int)])
def test_complex_input_in_dtypes_that_lapack_lacks(dtypes):
    a, b = np.array([[1], [2]], dtypes[0]), np.array([3, 6], dtypes[1])
    assert np.allclose(spcg.lstsq(a, b)[0], 3)


def test_complex_input_beside_a_sparse_matrix():
    with pytest.raises(TypeError, match="a is a csr_array, but complex input must be dense"):
        spcg.lstsq(scipy.sparse.csr_array(np.eye(2)), [1j, 2])


@pytest.mark.parametrize("dtypes", [(complex, complex), (float, complex), (np.complex64, "f4")])
def test_complex_input(dtypes):
    parts = np.random.default_rng(0).standard_normal((2, 50, 4))
    both = parts[0] + 1j * parts[1]
    a, b = (
        (own if np.dtype(dtype).kind == "c" else own.real).astype(dtype)
        for own, dtype in zip((both[:, :3], both[:, 3]), dtypes, strict=True)
    )
    x, residuals, rank, _ = spcg.lstsq(a, b)
    assert (x.dtype, rank) == (np.result_type(a, b), 3)
    assert np.abs(a.conj().T @ (b - a @ x)).max() < 1e-4
    assert np.isclose(residuals[0], np.linalg.norm(b - a @ x) ** 2)
    with pytest.raises(ValueError, match="b contains NaN"):
        spcg.lstsq(a.tolist(), b * np.nan)
