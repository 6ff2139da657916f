"""The kernels that add rows to a triangle, against NumPy."""

import numpy as np
import pytest
import scipy.sparse
from layouts import LAYOUTS, SHAPES, both_precisions, close, every_layout, matrix_of
from numpy.testing import assert_allclose, assert_array_equal

from spcg._core import CENTRED, GRAM, HOUSEHOLDER, RUN, Absorber
from spcg._solver.block import Block, Centring
from spcg._solver.qr.sums import Sums


def absorbed(method, block, centring=None):
    ones = method == CENTRED or bool(centring and centring.intercept)
    absorber = Absorber(method, ones + block.x.shape[1], block.y.shape[1])
    absorber.add(block.bind(centring))
    return absorber.read()


def check_triangle(found, A, B):
    R, projections, norms = found[:3]
    assert not np.tril(R, -1).any()
    close(R.T @ np.hstack([R, projections.T]), A.T @ np.hstack([A, B]))
    close((projections**2).sum(axis=1) + norms**2, (B**2).sum(axis=0))


def weighted_problem(n, d, targets, dtype, rng):
    X, y = (rng.standard_normal((n, width)).astype(dtype) for width in (d, targets))
    w = rng.random(n) * (np.arange(n) % 7 != 3)
    shift = rng.standard_normal(d) * (np.arange(d) % 3 != 1)
    centring = Centring(rng.random(targets), 2.0 ** rng.integers(-2, 3, targets), True, shift)
    A = np.column_stack([np.ones(n), X - shift])
    return X, y, w, centring, A, (y - centring.y_shift) * centring.y_scale


@every_layout
@both_precisions
@pytest.mark.parametrize("targets", [1, 11])
def test_every_method_on_every_layout(layout, dtype, targets):
    rng = np.random.default_rng(0)
    for n, d in SHAPES:
        X, y, w, centring, A, B = weighted_problem(n, d, targets, dtype, rng)
        block, root = Block(matrix_of(LAYOUTS[layout](X))[0:n], y, w), np.sqrt(w)[:, None]
        check_triangle(absorbed(HOUSEHOLDER, block, centring), A * root, B * root)

        upper, products, *_ = absorbed(GRAM, block, centring)
        close(np.hstack([upper, products.T]), np.hstack([np.triu(A.T * w @ A), A.T * w @ B]))

        found = absorbed(CENTRED, block)
        both = np.hstack([X, y]).astype(float)
        means = w @ both / w.sum()
        check_triangle(found, *np.split((both - means) * root, [d], axis=1))
        close(found[3] + found[4], means)
        assert found[5:] == (pytest.approx(w.sum()), np.count_nonzero(w), 0)


@every_layout
def test_rows_with_nan_are_left_out_or_spoil_the_triangle(layout):
    rng = np.random.default_rng(0)
    X, y, w = rng.standard_normal((700, 9)), rng.standard_normal((700, 2)), np.ones(700)
    X[0, 8] = X[300, 0] = y[511, 1] = w[699] = np.nan
    X[5], w[5] = np.inf, 0
    kept = np.isfinite(np.column_stack([X, y, w])).all(axis=1)
    block = Block(matrix_of(LAYOUTS[layout](X))[0:700], y, w, omit=True)
    found = absorbed(HOUSEHOLDER, block)
    check_triangle(found, X[kept], y[kept])
    assert found[6:] == (695, 4)
    assert np.isnan(absorbed(HOUSEHOLDER, block._replace(omit=False))[2]).all()


@pytest.mark.parametrize("method", [HOUSEHOLDER, CENTRED])
def test_columns_of_any_size_which_change_on_the_way(method):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 5))
    X[:2000, 1] *= 1e-200
    X[:1000, 2] = 0
    scales = np.array([1e300, 1e150, 1e-290, 1, 1e-170])
    expected = np.linalg.qr(X - (method == CENTRED) * X.mean(axis=0), mode="r")
    R = absorbed(method, Block.of(X * scales))[0]
    close(np.abs(R / scales), np.abs(expected))


@pytest.mark.parametrize("method", [HOUSEHOLDER, CENTRED])
def test_a_dependence_stays_at_rounding_level_over_a_million_repeated_rows(method):
    rows = np.random.default_rng(0).random((7, 3)) + 10
    X = np.tile(np.column_stack([rows, rows @ [0.5, -2, 1]]), (150_000, 1))
    R = absorbed(method, Block.of(X))[0]
    assert abs(R[3, 3]) < 4e-15 * np.linalg.norm(X[:, 1])


def test_many_copies_of_a_column_leave_no_nan():
    X = np.repeat(np.random.default_rng(0).standard_normal((600, 1)), 200, axis=1)
    check_triangle(absorbed(HOUSEHOLDER, Block(X, X[:, :1])), X, X[:, :1])


def test_a_constant_is_exactly_zero_and_a_large_mean_costs_no_digits():
    change = np.random.default_rng(0).integers(-1000, 1000, 5000) * 1.0
    R = absorbed(CENTRED, Block.of(np.column_stack([1e15 + change, np.full(5000, 0.1)])))[0]
    assert_allclose(abs(R[0, 0]), np.linalg.norm(change - change.mean()), rtol=1e-14)
    assert not R[:, 1].any()


def test_a_loaded_triangle_goes_on():
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((900, 53)), rng.standard_normal((900, 3))
    first = absorbed(HOUSEHOLDER, Block(A[:400], B[:400]))
    absorber = Absorber(HOUSEHOLDER, 53, 3)
    absorber.load(*first[:2])
    absorber.add(Block(A[400:], B[400:]).bind())
    R, projections, norms, *_ = absorber.read()
    check_triangle((R, projections, np.hypot(norms, first[2])), A, B)


def folded(block, centring, runs, fold, vectors):
    sketch = Absorber(HOUSEHOLDER, vectors.shape[1], len(vectors))
    targets = Absorber(CENTRED, 1, len(vectors))
    gradients, squares = np.empty(vectors.shape), np.empty(len(vectors))
    sketch.fold(block.bind(centring), targets, runs, fold, 7, vectors, gradients, squares)
    return sketch.read(), targets.read(), gradients, squares


@both_precisions
@pytest.mark.parametrize(("d", "targets"), [(3, 1), (37, 1), (37, 2), (20, 9)])
def test_folding_adds_signed_rows_of_different_runs_in_every_layout(dtype, d, targets):
    rng, n, runs = np.random.default_rng(0), 4 * RUN + 30, np.array([4, 0, 3, 1])
    # As targets, the identity shows the operator: Sᵀ S A = Aᵀ Sᵀ · S I, from the projections.
    X, y, w, centring, A, B = weighted_problem(n, d, targets, dtype, rng)
    as_is = Centring(np.zeros(n), np.ones(n), True, centring.x_shift)
    (R, of_identity, *_), *_ = folded(Block(X, np.eye(n), w), as_is, runs, 3, np.zeros((n, d + 1)))
    normal = of_identity @ R

    v = rng.standard_normal((targets, d + 1))
    w_read = w * (np.arange(n) // RUN != 2)
    for layout in LAYOUTS.values():
        block = Block(matrix_of(layout(X))[0:n], y, w)
        (R, projections, *_), moments, gradients, squares = folded(block, centring, runs, 3, v)
        close(R.T @ np.hstack([R, projections.T]), normal.T @ np.hstack([A, B]))
        close(gradients.T, A.T * w_read @ (B - A @ v.T))
        close(squares, w_read @ (B - A @ v.T) ** 2)
        close(moments[2] ** 2, w_read @ (y - w_read @ y / w_read.sum()) ** 2)


def test_the_folding_operator_is_a_countsketch():
    n = 3 * RUN
    (R, *_), *_ = folded(
        Block(np.eye(n), np.zeros((n, 1))), None, np.array([2, 0, 1]), 3, np.zeros((1, n))
    )
    collisions = R.T @ R
    close(collisions, np.rint(collisions))
    assert_array_equal(np.rint(np.abs(collisions)).reshape(n, 3, RUN).sum(axis=2), 1)
    assert abs(np.triu(collisions, 1).sum()) < 4 * n**0.5


@both_precisions
@pytest.mark.parametrize("layout", ["csr32", "csr64"])
def test_the_sparse_gram_matrix(layout, dtype):
    rng = np.random.default_rng(0)
    X, y, w, centring, _, B = weighted_problem(700, 23, 2, dtype, rng)
    X *= rng.random(X.shape) < 0.3
    centring = centring._replace(x_shift=centring.x_shift * (np.arange(23) % 5 == 1))
    A = X - centring.x_shift
    for given in (LAYOUTS[layout](X), scipy.sparse.csr_array(X)):
        sums = Sums(25, 26)
        Block(matrix_of(given)[0:700], y, w).bind(centring).sparse_gram(sums.bound)
        table, with_ones = sums.finish(), np.column_stack([A, np.ones(700)])
        close(table[24, 1:3], w @ B**2)
        close(table[:24, :3], with_ones.T * w @ np.column_stack([np.ones(700), B]))
        close(table[:23, 3:] + table[:23, 3:].T, A.T * w @ A)
