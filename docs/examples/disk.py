"""Fit a file on disk without loading it. An h5py or Zarr array is passed the same way."""

import tempfile
from pathlib import Path

import numpy as np

import spcg

ROWS, COLUMNS, BLOCK = 1_000_000, 32, 100_000

rng = np.random.default_rng(0)
beta = rng.standard_normal(COLUMNS)

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "X.npy")
    stored, y = np.lib.format.open_memmap(path, "w+", np.float32, (ROWS, COLUMNS)), np.empty(ROWS)
    for start in range(0, ROWS, BLOCK):
        rows = slice(start, start + BLOCK)
        stored[rows] = rng.standard_normal((BLOCK, COLUMNS))
        y[rows] = stored[rows] @ beta + 10 + rng.standard_normal(BLOCK)
    stored.flush()

    fit = spcg.solve(np.load(path, mmap_mode="r"), y, fit_intercept=True, rng=0)

print(f"{fit.passes} reads of the file, with {fit.plan}")
print(f"largest distance from β, in standard errors: {max(abs(fit.coef - beta) / fit.stderr):.1f}")
