"""The kernels that work by group, against dense products."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
from layouts import LAYOUTS, SHAPES, both_precisions, close, every_layout, matrix_of
from numpy.testing import assert_array_equal

from spcg import _core
from spcg._levels.matrices import product_norms
from spcg._solver.block import Block, Centring
from spcg._solver.qr.sums import Sums, in_eights
from spcg._tables.table import Table, with_levels

GROUPS = 7


def check_both_sweeps(x, numbers, dummies, rng):
    """``dummies`` has a matrix for each factor."""
    n, q = numbers.shape
    E = np.hstack([np.empty((n, 0)), *dummies])
    p = E.shape[1]
    y, w = rng.standard_normal((n, 2)), rng.random(n) * (rng.random(n) < 0.9)
    codes = rng.integers(GROUPS, size=n).astype(np.int32)
    shift = np.append(rng.standard_normal(q), np.zeros(p))
    centring = Centring(np.array([1.0, -2.0]), np.array([0.5, 4.0]), False, shift)
    Z = np.hstack([numbers - shift[:q], (y - centring.y_shift) * centring.y_scale])
    D, padded = np.eye(GROUPS + 1)[codes], in_eights(3 + q)
    rows = (
        np.hstack([np.ones((n, 1)), Z, np.zeros((n, padded - 3 - q)), E, np.zeros((n, -p % 8))])
        * w[:, None]
    )

    bound = Block(x[0:n], y, w).bind(centring)
    by_group, by_dummy = Sums(GROUPS + 1, rows.shape[1]), Sums(p, rows.shape[1])
    of_numbers = _core.Absorber(_core.GRAM, 1 + q, 2)
    counts = bound.sum_by_group(codes, by_group.bound, by_dummy.bound if p else None, of_numbers)
    assert counts == (np.count_nonzero(w), 0)
    upper, products, norms, *_ = of_numbers.read()
    gram = np.c_[np.ones(n), Z].T @ rows[:, : 3 + q]
    close(np.hstack([upper, products.T]), np.triu(gram[: 1 + q]))
    close(norms**2, gram.diagonal()[1 + q :])
    close(by_group.finish(), D.T @ rows)
    if p:
        factor_of = np.repeat(np.arange(len(dummies)), [own.shape[1] for own in dummies])
        expected = E.T @ rows
        expected[:, padded : padded + p] *= factor_of < factor_of[:, None]
        close(by_dummy.finish(), expected)

    # One more column in front of the numbers, and one more target in front of y.
    width = q + 4
    of_groups, of_dummies = (np.zeros((m, in_eights(width))) for m in (GROUPS + 1, p))
    for effects in (of_groups, of_dummies):
        effects[:, :width] = rng.standard_normal((len(effects), width))
    left = np.insert(Z, [0, q], 0.0, axis=1) - (D @ of_groups + E @ of_dummies)[:, :width]
    absorber, products = _core.Absorber(_core.HOUSEHOLDER, q + 1, 3), Sums(*of_dummies.shape)
    absorber.subtract_by_group(bound, codes, of_groups, of_dummies, products.bound)
    R, projections, norms, *_ = absorber.read()
    gram = left.T * w @ left
    close(R.T @ np.hstack([R, projections.T]), gram[: q + 1])
    close((projections**2).sum(axis=1) + norms**2, gram.diagonal()[q + 1 :])
    if p:
        close(products.finish()[:, :width], E.T * w @ left)


@every_layout
@both_precisions
@pytest.mark.parametrize("shape", SHAPES)
def test_every_layout(layout, dtype, shape):
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape).astype(dtype)
    check_both_sweeps(matrix_of(LAYOUTS[layout](X)), X, [], rng)


@pytest.mark.parametrize("numbers", [0, 3, 11])
@pytest.mark.parametrize("sizes", [(1,), (5, 200), (3, 4, 2)])
def test_factors(numbers, sizes):
    rng, n = np.random.default_rng(0), 700
    Z, codes = rng.standard_normal((n, numbers)), [rng.integers(size, size=n) for size in sizes]
    factors = {f"f{s}": pd.Categorical(c, range(s)) for s, c in zip(sizes, codes, strict=True)}
    dummies = [np.eye(size)[own] for size, own in zip(sizes, codes, strict=True)]
    check_both_sweeps(matrix_of(pd.DataFrame(Z).assign(**factors)), Z, dummies, rng)


@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_long_sum_of_equal_terms_keeps_its_digits(is_sorted):
    n = 1 << 20
    codes = (np.arange(n) * 2 // n if is_sorted else np.arange(n) % 2).astype(np.int32)
    sums = Sums(3, 8)
    Block.of(np.full((n, 1), 0.1)).bind().sum_by_group(codes, sums.bound)
    assert np.abs(sums.finish()[:2, 1] / (0.1 * n / 2) - 1).max() < 2e-15


def test_nesting_ignores_rows_without_weight_and_remembers_earlier_rows():
    inner, outer = np.array([[0, 0, 1, 1, 7], [4, 4, 5, 6, 6]], np.int32)
    outer_of = np.full(3, -1, np.int32)
    assert _core.is_nested(inner, outer, np.array([1.0, 1, 1, 0, 1]), outer_of)
    assert outer_of.tolist() == [4, 5, -1]
    assert not _core.is_nested(inner[3:], outer[3:], np.ones(2), outer_of)


@pytest.mark.parametrize("dtype", ["i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"])
@pytest.mark.parametrize("labels", ["abcde", "edcab"], ids=["counted", "looked up"])
def test_codes_of_every_type(dtype, labels):
    rng = np.random.default_rng(0)
    codes, is_missing = rng.integers(5, size=300).astype(dtype), rng.random(300) < 0.1
    column = pa.DictionaryArray.from_arrays(pa.array(codes, mask=is_missing), list(labels))
    places = np.argsort(np.argsort(list(labels)))
    in_order = Table([with_levels(matrix_of(column).columns[0], tuple("abcde"))], 300)
    expected = np.where(is_missing, 6, places[codes])
    assert_array_equal(in_order.codes(slice(7, 300)), expected[7:])

    # Only its low bits are those of a valid code.
    codes[~is_missing] += np.array(1 << 4 * codes.itemsize, dtype)
    corrupt = pa.DictionaryArray.from_arrays(codes, list(labels), safe=False)
    with pytest.raises(ValueError, match="corrupt"):
        matrix_of(corrupt).codes(slice(0, 300))


def test_the_flags_of_levels_miss_no_row():
    n = 20_000
    for row in (0, 255, 256, 4097, n - 1):
        codes, weights = np.zeros(n, np.int8), np.ones(n)
        codes[[row, 9000]] = 1, 2
        weights[9000] = 0
        x = matrix_of(pd.Series(pd.Categorical(codes, range(4))))
        flags = np.zeros(6, np.uint8)
        Block(x[0:n], np.zeros((n, 1)), weights).bind().flag_levels(flags)
        assert flags[:4].tolist() == [3, 3, 1, 0]


@pytest.mark.parametrize("width", [1, 7, 33, 100])
@pytest.mark.parametrize("has_ones", [False, True])
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_row_norms_of_a_product(storage, has_ones, width):
    rng = np.random.default_rng(0)
    a = rng.standard_normal((301, 9)) * (rng.random((301, 9)) < 0.5)
    columns = rng.standard_normal((has_ones + 9, width))
    expected = np.linalg.norm(a @ columns[has_ones:] + has_ones * columns[0], axis=1)
    close(product_norms(storage(a), columns), expected)
