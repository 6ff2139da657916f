"""The kernels on a table's own buffers."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from layouts import close, matrix_of
from numpy.testing import assert_array_equal
from support import every_path

import spcg
from spcg._solver.block import Block, Centring, SparseSign
from spcg._solver.local import LocalRows
from spcg._solver.threads import Workers

TYPES = ["f8", "f4", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "?"]


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("skip", [0, 3, 13])
def test_every_type_with_nulls_at_any_offset(dtype, skip):
    rng = np.random.default_rng(0)
    values = (
        rng.integers(-(2**63), 2**63, 301).astype(dtype) if dtype != "?" else rng.random(301) > 0.5
    )
    missing = rng.random(301) < 0.1
    expected = np.where(missing, np.nan, values.astype(float))
    for column in (pa.array(values, mask=missing), pd.Series(pd.array(values)).mask(missing)):
        assert_array_equal(
            matrix_of(column[skip:]).numbers(slice(5, 280))[:, 0],
            expected[skip + 5 : skip + 280],
        )
    assert_array_equal(
        matrix_of(pd.Series(values)[::-2]).numbers(slice(0, 99))[:, 0],
        values[::-2][:99].astype(float),
    )


@pytest.mark.parametrize("numbers", [0, 1, 11])
@pytest.mark.parametrize("n", [1, 9, 700])
def test_factors_match_their_dummies(numbers, n):
    rng = np.random.default_rng(0)
    codes = {size: rng.integers(size, size=n) for size in (1, 5, 200)}
    Z, y, w = rng.standard_normal((n, numbers)), rng.standard_normal((n, 2)), rng.random(n)
    frame = pd.DataFrame(Z).assign(
        **{f"f{s}": pd.Categorical(c, range(s)) for s, c in codes.items()}
    )
    A = np.column_stack([np.ones(n), Z, *(np.eye(size)[c] for size, c in codes.items())])
    v, d = rng.standard_normal((2, A.shape[1])), A.shape[1] - 1
    centring, x = (
        Centring(np.zeros(2), np.ones(2), True, np.zeros(d)),
        matrix_of(frame),
    )
    gradients, _ = Block(x[0:n], y, w).product(centring, v, True)
    close(gradients.T, A.T * w @ (y - A @ v.T))
    close(Block(x[0:n], y, w).expand()[0], np.hstack([A[:, 1:], y]))

    operator, alone = SparseSign(3, 40, 2), Workers(1)
    S = LocalRows.of_arrays(np.eye(n), None, alone).sketch(operator, Centring.identity(0))
    close(
        LocalRows(x, matrix_of(y), None, alone).sketch(operator, centring),
        S @ np.hstack([A, y]),
    )


@every_path
@pytest.mark.parametrize("code", [-2, 3, 127, -128])
@pytest.mark.parametrize("library", ["pandas", "arrow"])
def test_a_corrupt_code_is_an_error(plan, code, library):
    codes = (np.arange(6000) % 3).astype(np.int8)
    good = spcg.solve(pd.Series(pd.Categorical.from_codes(codes, list("abc"))), codes)
    codes[4321] = code
    if library == "pandas":
        column = pd.Series(pd.Categorical.from_codes(codes, list("abc"), validate=False))
    else:
        column = pa.DictionaryArray.from_arrays(codes, list("abc"), safe=False)
    for call in (good.predict, lambda X: spcg.solve(X, codes, plan=plan, nan_policy="omit")):
        with pytest.raises(ValueError, match="corrupt"):
            call(column)
