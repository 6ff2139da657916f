"""Fit a Dask array on two worker processes. Needs the ``dask`` extra."""

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import spcg


def main() -> None:
    rng, beta = da.random.default_rng(0), np.linspace(-1, 1, 32)
    X = rng.standard_normal((1_000_000, 32), chunks=(250_000, 32))
    y = X @ beta + 10 + rng.standard_normal(1_000_000, chunks=250_000)
    # Otherwise each read of X would compute it again.
    X, y = dask.persist(X, y)

    fit = spcg.solve(X, y, fit_intercept=True, rng=0)
    print(f"{fit.passes} reads of X, with {fit.plan}")
    largest = max(abs(fit.coef - beta) / fit.stderr)
    print(f"largest distance from β, in standard errors: {largest:.1f}")


if __name__ == "__main__":
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster):
        main()
