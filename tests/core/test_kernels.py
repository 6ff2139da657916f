import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from layouts import LAYOUTS, SHAPES, both_precisions, close, every_layout, matrix_of
from numpy.testing import assert_allclose, assert_array_equal

import spcg
from spcg._solver import Csr
from spcg._solver.block import Block, Centring, SparseSign
from spcg._solver.local import LocalRows
from spcg._solver.threads import Workers
from spcg.kernels import countsketch, fwht, normal_matvec


@every_layout
@both_precisions
def test_fused_product_matches_numpy(layout, dtype):
    rng = np.random.default_rng(0)
    for (n, d), targets in itertools.product(SHAPES, [(), (3,)]):
        X = rng.standard_normal((n, d)).astype(dtype)
        v, y = rng.standard_normal((d, *targets)), rng.standard_normal((n, *targets))
        for given, t in [(None, X @ v), (y, y - X @ v)]:
            product, squares = normal_matvec(LAYOUTS[layout](X), v, given)
            close(product, X.T @ t)
            close(squares, (t**2).sum(axis=0))


@every_layout
@both_precisions
@pytest.mark.parametrize("nonzeros", [1, 3])
def test_sketch_matches_a_dense_product(layout, dtype, nonzeros):
    rng = np.random.default_rng(0)
    for (n, d), m in itertools.product(SHAPES, [7, 100]):
        X = rng.standard_normal((n, d)).astype(dtype)
        S = countsketch(scipy.sparse.identity(n), m, nonzeros=nonzeros, rng=5)
        assert_array_equal(np.count_nonzero(S, axis=0), nonzeros)
        assert_allclose(np.abs(S[S != 0]), nonzeros**-0.5)
        close(countsketch(LAYOUTS[layout](X), m, nonzeros=nonzeros, rng=5), S @ X)


@every_layout
@both_precisions
def test_kernels_centre_and_weight_as_they_read(layout, dtype):
    rng = np.random.default_rng(1)
    for n, d in SHAPES:
        X, y = rng.standard_normal((n, d)).astype(dtype), rng.standard_normal((n, 2)).astype(dtype)
        w, v = rng.random(n), rng.standard_normal((2, d + 1))
        shift = rng.standard_normal(d) * (np.arange(d) % 3 != 1)
        centring = Centring(np.array([1.0, -2.0]), np.array([0.5, 4.0]), True, shift)
        A = np.column_stack([np.ones(n), X - shift])
        B = (y - centring.y_shift) * centring.y_scale
        x = matrix_of(LAYOUTS[layout](X))

        gradients, squares = Block(x[0:n], y, w).product(centring, v, True)
        close(gradients.T, A.T @ (w[:, None] * (B - A @ v.T)))
        close(squares, w @ (B - A @ v.T) ** 2)

        operator, alone = SparseSign(3, 40, 2), Workers(1)
        identity = LocalRows.of_arrays(np.eye(n), None, alone)
        S = identity.sketch(operator, Centring.identity(0))
        sketch = LocalRows(x, matrix_of(y), matrix_of(w), alone).sketch(operator, centring)
        close(sketch, S @ (np.sqrt(w)[:, None] * np.hstack([A, B])))


@pytest.mark.parametrize("nonzeros", [1, 4])
def test_threads_and_layout_do_not_change_the_result(nonzeros):
    rng = np.random.default_rng(0)
    X, v = rng.integers(-9, 9, (150_001, 13)), rng.integers(-9, 9, 13)
    expected = countsketch(X.astype(float), 5003, nonzeros=nonzeros, rng=1, workers=1)
    for data, workers in [(X.astype(float), 5), (X.astype(float, order="F"), 3), (X, 2)]:
        sketch = countsketch(data, 5003, nonzeros=nonzeros, rng=1, workers=workers)
        assert_array_equal(sketch, expected)
        assert_array_equal(normal_matvec(data, v, workers=workers)[0], X.T @ (X @ v))


@pytest.mark.parametrize("nonzeros", [1, 2])
def test_sketch_has_the_moments_of_a_countsketch(nonzeros):
    m, draws = 16, 1500
    sketches = (countsketch(np.eye(70), m, nonzeros=nonzeros, rng=s) for s in range(draws))
    errors = np.array([S.T @ S - np.eye(70) for S in sketches])
    assert np.abs(errors.mean(axis=0)).max() < 5 / np.sqrt(m * draws)
    assert (errors**2).mean(axis=0).max() < 1.5 / m


def test_gradient_error_does_not_grow_with_the_rows():
    n = 1 << 20
    product, _ = normal_matvec(np.ones((n, 1)), [0.0], np.full(n, 0.1), workers=1)
    assert abs(product[0] / (0.1 * n) - 1) < 4e-15


@both_precisions
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("axis", [0, 1])
def test_fwht_matches_the_hadamard_matrix(dtype, order, axis):
    rng = np.random.default_rng(0)
    for power, other in itertools.product(range(10), [1, 2, 3, 16, 37, 300]):
        n = 1 << power
        a = rng.standard_normal((n, other)).astype(dtype)
        expected = scipy.linalg.hadamard(n) @ a.astype(float) / np.sqrt(n)
        a, expected = np.array(a.T if axis else a, order=order), expected.T if axis else expected
        original, tolerance = a.copy(), 40 * np.finfo(dtype).eps
        result = fwht(a, axis)
        assert result.dtype == dtype
        assert_allclose(result, expected, rtol=0, atol=tolerance)
        assert_array_equal(a, original)
        assert fwht(a, axis, out=a) is a
        assert_array_equal(a, result)


@both_precisions
@pytest.mark.parametrize(
    ("shape", "axis"),
    [
        ((1 << 20,), 0),
        ((13, 1 << 17), 1),
        ((1 << 14, 65), 0),
        ((1 << 17, 3), 0),
        ((3, 2048, 700), 1),
    ],
)
def test_fwht_beyond_the_cache(dtype, shape, axis):
    a = np.random.default_rng(0).standard_normal(shape).astype(dtype)
    n = shape[axis]
    low = 1 << n.bit_length() // 2
    split = np.moveaxis(a, axis, -1).astype(float).reshape(-1, n // low, low)
    expected = scipy.linalg.hadamard(n // low, float) @ split @ scipy.linalg.hadamard(low, float)
    result = np.moveaxis(fwht(a, axis, workers=3), axis, -1).reshape(expected.shape)
    assert_allclose(result, expected / np.sqrt(n), rtol=0, atol=200 * np.finfo(dtype).eps)


def test_fwht_into_awkward_outputs():
    a = np.arange(64.0).reshape(8, 8)
    expected = scipy.linalg.hadamard(8) @ a / np.sqrt(8)
    strided, overlapping = np.zeros((16, 8))[::2], a.copy()
    close(fwht(a, out=strided), expected)
    close(fwht(overlapping, out=overlapping.T), expected)
    close(fwht(a.astype(">i4"), -2), expected)
    assert fwht(np.empty((4, 0))).shape == (4, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fwht(np.ones(12)), "not a power of two"),
        (lambda: fwht(np.ones(0)), "not a power of two"),
        (lambda: fwht(3.0), "axis"),
        (lambda: fwht(np.ones(4), 1), "axis"),
        (lambda: fwht(np.ones(4, complex)), "complex"),
        (lambda: fwht(np.ones(4), out=np.ones(8)), "shape"),
        (lambda: fwht(np.ones(4), out=np.ones(4, np.float32)), "float64"),
        (lambda: fwht(np.ones(4), out=np.broadcast_to(1.0, 4)), "read-only"),
        (lambda: countsketch(np.ones((4, 2)), 0), "m must"),
        (lambda: countsketch(np.ones((4, 2)), 2, nonzeros=3), "nonzeros"),
        (lambda: countsketch(np.ones((0, 2)), 2), "empty"),
        (lambda: countsketch(np.ones((2, 2, 2)), 2), "2-D"),
        (lambda: countsketch(np.ones((4, 2)), 1 << 62), "m=.* is too large"),
        (lambda: countsketch(None, 2), "real numbers"),
        (lambda: normal_matvec(np.ones((4, 2)), np.ones(3)), "v must"),
        (lambda: normal_matvec(np.ones((4, 2)), np.ones((2, 0))), "v must"),
        (lambda: normal_matvec(np.ones((4, 2)), np.ones(2), np.ones(5)), "y must"),
        (lambda: normal_matvec(np.ones((4, 2)), np.ones(2), workers=0), "workers"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("field", ["indices", "indptr"])
@pytest.mark.parametrize("value", [-1, 10**6])
def test_a_corrupt_sparse_matrix_is_refused(field, value):
    X = scipy.sparse.csr_array(np.ones((6, 3)))
    getattr(X, field)[2] = value
    for call in (
        normal_matvec,
        lambda X, _: countsketch(X, 4),
        lambda X, _: spcg.solve(X, [1] * 6),
    ):
        with pytest.raises(ValueError, match="corrupt"):
            call(X, np.ones(3))


def test_show_config_names_the_instruction_set(instruction_set, capsys):
    spcg.show_config()
    assert f"instruction set: {instruction_set}\n" in capsys.readouterr().out


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_column_sums_of_sparse_rows(index):
    rng = np.random.default_rng(0)
    dense = rng.standard_normal((700, 9)) * (rng.random((700, 9)) < 0.3)
    weights, shift = rng.random(700) * (np.arange(700) != 5), np.eye(9)[3]
    X = scipy.sparse.csr_array(dense)
    x = Csr(X.data, X.indices.astype(index), X.indptr.astype(index), 9)
    sums = np.zeros((9, 2))
    centring = Centring.identity(0)._replace(x_shift=shift)
    Block.of(x)._replace(w=weights).bind(centring).add_column_sums(sums)
    assert_allclose(sums.T, [weights @ (dense - shift), weights @ (dense - shift) ** 2])
