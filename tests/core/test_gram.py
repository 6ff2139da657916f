"""The Gram matrix and the moments that a product takes along."""

import itertools

import numpy as np
import pytest
from layouts import LAYOUTS, SHAPES, both_precisions, close, every_layout, matrix_of
from numpy.testing import assert_allclose, assert_array_equal

from spcg._rows import Block, Centring, Gram


def block_of(X, *others, **options):
    return Block(matrix_of(X)[0 : X.shape[0]], *others, **options)


@every_layout
@both_precisions
@pytest.mark.parametrize("single", [False, True])
def test_the_exact_matrix_matches_numpy(layout, dtype, single):
    rng = np.random.default_rng(0)
    shapes = [*SHAPES, (520, 16), (264, 29), (300, 420)]
    for (n, d), (targets, lead) in zip(
        shapes * 2, itertools.cycle([(1, 1), (2, 0), (1, 0), (2, 1)])
    ):
        X, y = rng.standard_normal((n, d)).astype(dtype), rng.standard_normal((n, targets))
        w, v = rng.random(n) * (np.arange(n) % 5 != 2), rng.standard_normal((targets, lead + d))
        shift, scales = rng.standard_normal(d) * lead, 2.0 ** rng.integers(-2, 3, d)
        A, spoilt = np.column_stack([np.ones((n, lead)), X - shift]), X.copy()
        spoilt[w == 0, -1] = np.inf
        centring = Centring(
            np.zeros(targets), np.ones(targets), bool(lead), shift if lead else None
        )
        block = block_of(LAYOUTS[layout](spoilt), y, w)
        for robust in (False, True):
            request = Gram(scales, 0.5, single=single, robust=robust)
            gradients, squares, half, moments = block.product_and_gram(centring, v, request)
            t = y - A @ v.T
            rows = (
                A
                * np.append(np.ones(lead), scales)
                * 0.5
                * (w * t[:, 0] if robust else w**0.5)[:, None]
            )
            expected = rows.T @ rows
            assert_allclose(
                half + half.T, expected, atol=expected.max() * (1e-5 if single else 1e-13)
            )
            close(gradients.T, A.T @ (w[:, None] * t))
            close(squares, w @ t**2)
        assert (moments.rows, moments.heaviest) == (np.count_nonzero(w), w.argmax())
        close(moments.mean, w @ y / w.sum())
        close(moments.squares, w @ (y - moments.mean) ** 2)


@every_layout
@pytest.mark.parametrize("fold", [2, 3])
def test_folding_adds_signed_rows_of_different_runs(layout, fold):
    """With X = I, the Gram matrix is SᵀS itself."""
    n, runs = 256 * 3 + 24, np.array([2, 0, 1, 3])
    X = np.random.default_rng(0).standard_normal((n, 9))

    def gram(X, lead):
        size = X.shape[1]
        centring = Centring(np.zeros(1), np.ones(1), lead, np.zeros(size) if lead else None)
        block = block_of(X, np.ones((n, 1)), runs=runs, start=512)
        half = block.product_and_gram(
            centring, np.zeros((1, lead + size)), Gram(np.ones(size), 1.0, fold, 7)
        )[2]
        return half + half.T

    StS = gram(np.eye(n), False)
    assert_array_equal(np.diag(StS), 1)
    assert_array_equal(np.abs(StS[:256]).sum(axis=1), fold)
    assert_array_equal(StS[:256, :256], np.eye(256))
    assert abs(StS[:256, 512:768].sum()) < 80
    A = np.column_stack([np.ones(n), X])
    close(gram(LAYOUTS[layout](X), True), A.T @ StS @ A)


@every_layout
@pytest.mark.parametrize("n", [512, 515])
def test_rows_with_nan_are_left_out(layout, n):
    rng = np.random.default_rng(0)
    X, y, w, v = rng.random((n, 19)), rng.random((n, 1)), rng.random(n), rng.random((1, 19))
    X[[0, 77, n - 1], [3, 18, 0]] = y[[77, 300]] = w[400] = np.nan
    kept = np.delete(np.arange(n), [0, 77, 300, 400, n - 1])
    block = block_of(LAYOUTS[layout](X), y, w, omit=True)
    gradients, _, half, moments = block.product_and_gram(
        Centring.identity(1), v, Gram(np.ones(19), 1.0)
    )
    X, y, w = X[kept], y[kept, 0], w[kept]
    close(half + half.T, X.T * w @ X)
    close(gradients[0], X.T * w @ (y - X @ v[0]))
    assert (
        (moments.rows, moments.omitted)
        == (block.moments().rows, block.moments().omitted)
        == (n - 5, 5)
    )
