"""The kernels that work by group, against dense products."""

import math

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from layouts import LAYOUTS, SHAPES, both_precisions, close, every_layout, matrix_of
from numpy.testing import assert_array_equal

from spcg import _core
from spcg._rows import Block, Centring


def sums_by_group(bound, groups, count, width, multipliers=None):
    recent, settled = np.zeros((2, count, width))
    counts = np.zeros(count, np.uint8)
    bound.sum_by_group(groups, multipliers, 1.0, recent, settled, counts)
    return recent + settled, counts


def check_both_kernels(block, centring, dense, rng):
    """``dense`` is [A B]. Some rows are in no group."""
    (n, width), count = dense.shape, 5
    groups = rng.integers(-1, count + 1, n).astype(np.int32)
    members = (groups == np.arange(count)[:, None]) * block.w
    multipliers = rng.standard_normal(n)
    sums, counts = sums_by_group(block.bind(centring), groups, count, width, multipliers)
    close(sums, members * multipliers @ dense)
    assert_array_equal(counts > 0, members.any(axis=1))

    left, weights = np.full((n, width), np.nan), np.empty(n)
    block.bind(centring).subtract_by_group(groups, sums, left, weights)
    close(left, (dense - sums.take(groups, 0, mode="clip")) * members.any(axis=0)[:, None])
    assert_array_equal(weights, block.w)


@every_layout
@both_precisions
@pytest.mark.parametrize("shape", SHAPES)
def test_every_layout(layout, dtype, shape):
    rng, (n, d) = np.random.default_rng(0), shape
    X, y = rng.standard_normal(shape).astype(dtype), rng.standard_normal((n, 2))
    w = rng.integers(3, size=n) / 2
    centring = Centring(np.array([1.0, -2.0]), np.array([1.0, 4.0]), True, rng.random(d))
    dense = np.hstack([np.ones((n, 1)), X - centring.x_shift, (y - [1, -2]) * [1, 4]])
    X[w == 0] = np.nan
    check_both_kernels(Block(matrix_of(LAYOUTS[layout](X))[0:n], y, w), centring, dense, rng)


@pytest.mark.parametrize("numbers", [0, 4, 13])
@pytest.mark.parametrize("sizes", [(3,), (1, 40), (2, 3, 4, 5, 6)])
def test_factors(numbers, sizes):
    rng, n = np.random.default_rng(0), 700
    codes = {size: rng.integers(size, size=n) for size in sizes}
    Z, y = rng.standard_normal((n, numbers)), rng.standard_normal((n, 1))
    factors = {f"f{size}": pd.Categorical(own, range(size)) for size, own in codes.items()}
    x = matrix_of(pd.DataFrame(Z).assign(**factors))
    dense = np.hstack([Z, *(np.eye(size)[own] for size, own in codes.items()), y])
    check_both_kernels(Block(x[0:n], y, rng.random(n)), Centring.identity(1), dense, rng)


@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_long_sum_of_equal_terms_keeps_its_digits(is_sorted):
    n = 300_000
    groups = np.random.default_rng(0).integers(3, size=n).astype(np.int32)
    groups = np.sort(groups) if is_sorted else groups
    bound = Block.of(np.full((n, 1), 0.1)).bind(Centring.identity(0))
    exact = [math.fsum([0.1] * count) for count in np.bincount(groups)]
    assert np.abs(sums_by_group(bound, groups, 3, 1)[0][:, 0] / exact - 1).max() < 5e-15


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
    expected = np.where(is_missing, 6, np.argsort(np.argsort(list(labels)))[codes])
    assert_array_equal(matrix_of(column).codes(0, slice(7, 300)), expected[7:])

    # Only its low bits are those of a valid code.
    codes[~is_missing] += np.array(1 << 4 * codes.itemsize, dtype)
    corrupt = pa.DictionaryArray.from_arrays(codes, list(labels), safe=False)
    with pytest.raises(ValueError, match="corrupt"):
        matrix_of(corrupt).codes(0, slice(0, 300))


def test_the_flags_of_levels_miss_no_row():
    n = 20_000
    for row in (0, 255, 256, 4097, n - 1):
        codes, weights = np.zeros(n, np.int8), np.ones(n)
        codes[[row, 9000]] = 1, 2
        weights[9000] = 0
        x = matrix_of(pd.Series(pd.Categorical(codes, range(4))))
        flags = Block(x[0:n], np.zeros((n, 1)), weights).level_flags()
        assert flags.tolist() == [3, 3, 1, 0, 1]
