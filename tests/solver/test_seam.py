"""The solver stands alone, and falls back where LAPACK's first routine fails."""

import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from support import folded, gaussian, lapack, sketched

import spcg

CALLS = {
    "small": lambda X, y: spcg.solve(X[:50], y[:50]).stderr,
    "exact": lambda X, y: spcg.solve(X, y, weights=y * y, nan_policy="omit", ridge=1.0).stderr,
    "robust": lambda X, y: spcg.solve(X, y, cov="HC1", fit_intercept=True).stderr,
    "folded": lambda X, y: spcg.solve(X, y, plan=folded(), x0=np.ones(12), rng=0).stderr,
    "sparse": lambda X, y: spcg.solve(scipy.sparse.csr_array(X), y).stderr,
    "baseline": lambda X, y: spcg.baselines.ids(X, y, plan=sketched(), rng=0),
    "lstsq": lambda X, y: spcg.lstsq(np.hstack([X, X]), y, rcond=1e-9),
}


@pytest.mark.parametrize("call", CALLS)
def test_plain_arrays_never_enter_the_layer_of_tables(call):
    X, y = gaussian(20_000)
    files = set()
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        CALLS[call](X, y)
    finally:
        sys.setprofile(None)
    folders = {Path(file).parent.name for file in files}
    assert "_solver" in folders
    assert "_tables" not in folders


@pytest.mark.parametrize("routine", ["dpotrf", "dgesdd"])
def test_a_routine_that_reports_failure_is_not_believed(routine, monkeypatch):
    real = getattr(scipy.linalg.lapack, routine)
    calls = []

    def failing(matrix, *arguments, **options):
        calls.append(routine)
        *values, _ = real(matrix.copy(), *arguments, **options)
        return (*(np.full_like(own, 7.0) for own in values), 1)

    monkeypatch.setattr(scipy.linalg.lapack, routine, failing)
    X, y = gaussian(20_000, 64)
    x, _, _, singular_values = spcg.lstsq(X, y)
    assert calls
    assert_allclose(x, lapack(X, y), rtol=1e-11)
    assert_allclose(singular_values, np.linalg.svd(X, compute_uv=False), rtol=1e-11)
