"""The asv suite."""

import os

import numpy as np

import spcg

# X has the same number of elements at every d, unless that leaves it too few rows.
ELEMENTS = 2**21 if os.environ.get("SPCG_BENCH_SMALL") else 2**26


def problem(d: int, dtype: str = "float64", order: str = "C") -> tuple[np.ndarray, np.ndarray]:
    n = max(ELEMENTS // d, 4 * d)  # a sketch of 2d rows, folded twice
    X, y, _ = spcg.datasets.make_problem(n, d, noise=1.0, rng=0)
    return np.asarray(X, dtype, order), y
