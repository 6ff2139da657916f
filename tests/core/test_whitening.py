"""The whitened Gram matrix of each storage, against a triangular solve of the dense rows."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from layouts import LAYOUTS, both_precisions, close, every_layout, matrix_of
from numpy.testing import assert_array_equal

from spcg._rows import Block, Centring, Gram

WEAK = {
    "all": lambda d: np.arange(d),
    "last": lambda d: np.array([d - 1]),
    "scattered": lambda d: np.arange(d)[1::11],
    "second half": lambda d: np.arange(d // 2, d),
}
every_choice = pytest.mark.parametrize("choice", WEAK)


def check_whitened_read(X, dense, choice, lead, targets, is_scaled=True):
    rng, (n, d) = np.random.default_rng(0), dense.shape
    y, v = rng.standard_normal((n, targets)), rng.standard_normal((targets, lead + d))
    w = rng.random(n) * (np.arange(n) % 5 != 2)
    scales = 2.0 ** (rng.integers(-2, 3, d) * is_scaled)
    weak = WEAK[choice](d)
    U = np.eye(lead + d)
    drawn = rng.standard_normal(U.shape) * (rng.random((lead + d, 1)) < 0.8) / d**0.5
    U[:, lead + weak] += np.triu(drawn, 1)[:, lead + weak]
    terms = (U - np.eye(lead + d))[:, lead + weak].T

    shift = np.zeros(d) if lead else None
    centring = Centring(np.zeros(targets), np.ones(targets), bool(lead), shift)
    block = Block(matrix_of(X)[0:n], y, w)
    request = Gram(scales, 0.5, weak=weak, terms=terms)
    gradients, _, half, _ = block.product_and_gram(centring, v, request)

    A, all_scales = np.column_stack([np.ones((n, lead)), dense]), np.append(np.ones(lead), scales)
    Z = scipy.linalg.solve_triangular(U, (A * all_scales).T, trans="T").T
    close(half + half.T, Z.T * w @ Z / 4)
    close(gradients, (y - A @ v.T).T * w @ Z / all_scales)


@every_layout
@both_precisions
@every_choice
def test_dense_rows(layout, dtype, choice):
    shapes = [(3, 2), (261, 9), (520, 16), (300, 29), (515, 70), (140, 260)]
    for case, shape in enumerate(shapes):
        X = np.random.default_rng(0).standard_normal(shape).astype(dtype)
        check_whitened_read(LAYOUTS[layout](X), X, choice, case % 2, 1 + case // 2 % 2)


@every_choice
@pytest.mark.parametrize("lead", [0, 1])
def test_short_sparse_rows(choice, lead):
    rng, (n, d) = np.random.default_rng(0), (2300, 50)
    entries = rng.standard_normal(4 * n), rng.integers(d, size=4 * n), 4 * np.arange(n + 1)
    X = scipy.sparse.csr_array(entries, (n, d))
    check_whitened_read(X, X.toarray(), choice, lead, 2)


@every_choice
@pytest.mark.parametrize("numbers", [0, 3, 140])
def test_factors(choice, numbers):
    rng, n = np.random.default_rng(0), 1300
    table = pd.DataFrame(rng.standard_normal((n, numbers))).add_prefix("x")
    table.insert(0, "first", pd.Categorical(rng.integers(5, size=n)))
    table["last"] = pd.Categorical(rng.integers(30, size=n))
    parts = [pd.get_dummies(table["first"]), table.iloc[:, 1:-1], pd.get_dummies(table["last"])]
    check_whitened_read(table, np.hstack(parts).astype(float), choice, 1, 2, is_scaled=False)


@every_layout
@pytest.mark.parametrize("d", [3, 17, 40, 131])
def test_float32_products_keep_a_column_that_whitening_has_all_but_cancelled(layout, d):
    rng = np.random.default_rng(0)
    Z, y = rng.standard_normal((777, d)), rng.standard_normal((777, 1))
    X = Z.copy()
    X[:, -1] = X[:, 0] + 2.0**-48 * Z[:, -1]
    Z[:, -1] = X[:, -1] - X[:, 0]
    request = Gram(np.ones(d), 1.0, single=True, weak=np.array([d - 1]), terms=np.eye(1, d))
    block = Block(matrix_of(LAYOUTS[layout](X))[0:777], y)
    half = block.product_and_gram(Centring.identity(1), np.zeros((1, d)), request).half_gram
    norms = np.linalg.norm(Z, axis=0)
    assert np.abs((half + half.T - Z.T @ Z) / np.outer(norms, norms)).max() < 1e-6


@every_layout
def test_a_folded_tile_is_whitened_but_its_gradient_is_not(layout):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((1100, 19)), rng.standard_normal((1100, 1))
    U = np.eye(19) + np.triu(rng.standard_normal((19, 19)), 1) / 4
    block = Block(matrix_of(LAYOUTS[layout](X))[0:1100], y)
    plain = Gram(np.ones(19), 1.0, 3, 7)
    whitened = plain._replace(weak=np.arange(19), terms=(U - np.eye(19)).T)
    (gradient, _, first, _), (same, _, second, _) = (
        block.product_and_gram(Centring.identity(1), np.ones((1, 19)), request)
        for request in (plain, whitened)
    )
    close(U.T @ (second + second.T) @ U, first + first.T)
    assert_array_equal(gradient, same)


@pytest.mark.parametrize("storage", ["dense", "csr", "table"])
def test_sums_of_equal_terms_do_not_drift(storage):
    n = 1 << 19
    if storage == "table":
        level = pd.Categorical.from_codes(np.zeros(n, "i1"), ["a"])
        X, row = pd.DataFrame({"f": level, "x": np.full(n, 0.7), "g": level}), [1, 0.7, 1]
    else:
        row = [0.3, 0.7, *[0] * 14]
        X = np.tile(row, (n, 1))
        X = scipy.sparse.csr_array(X) if storage == "csr" else X
    d = len(row)
    block = Block(matrix_of(X)[0:n], np.zeros((n, 1)), np.full(n, 0.1))
    centring = Centring(np.zeros(1), np.ones(1), True, np.zeros(d))
    half = block.product_and_gram(centring, np.zeros((1, d + 1)), Gram(np.ones(d), 1.0)).half_gram
    np.testing.assert_allclose(half + half.T, 0.1 * n * np.outer([1, *row], [1, *row]), rtol=4e-14)


@pytest.mark.parametrize("weak", [[2, 1], [1, 1], [-1], [3]])
def test_bad_weak_columns_are_refused(weak):
    request = Gram(np.ones(3), 1.0, weak=np.array(weak), terms=np.zeros((len(weak), 3)))
    with pytest.raises(ValueError, match="weak"):
        Block(np.ones((9, 3)), np.ones((9, 1))).product_and_gram(
            Centring.identity(1), np.zeros((1, 3)), request
        )
