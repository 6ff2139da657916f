"""Each kernel by shape, dtype, order and threads."""

import numpy as np
import pandas as pd
import scipy.sparse

import spcg

from . import ELEMENTS, problem


class Dense:
    param_names = ("d", "dtype", "order", "workers")
    params = ([8, 64, 1024], ["float64", "float32"], ["C", "F"], [1, 2])

    def setup(self, d, dtype, order, workers):
        self.X, self.y = problem(d, dtype, order)
        self.v = np.ones(d)

    def time_normal_matvec(self, d, dtype, order, workers):
        spcg.kernels.normal_matvec(self.X, self.v, self.y, workers=workers)

    def time_householder(self, d, dtype, order, workers):
        spcg.solve(self.X, self.y, plan=spcg.Plan.direct(), workers=workers)

    def time_exact_triangle(self, d, dtype, order, workers):
        spcg.solve(self.X, self.y, tol=0, workers=workers)

    def time_folded_sketch(self, d, dtype, order, workers):
        plan = spcg.Plan("fold", preconditioner_size=2 * d, fold=2)
        spcg.solve(self.X, self.y, plan=plan, tol=100, rng=0, workers=workers)

    def time_countsketch(self, d, dtype, order, workers):
        spcg.kernels.countsketch(self.X, 2048, rng=0, workers=workers)

    def time_sparse_sign(self, d, dtype, order, workers):
        spcg.kernels.countsketch(self.X, 2048, nonzeros=4, rng=0, workers=workers)

    def time_srht(self, d, dtype, order, workers):
        plan = spcg.Plan("srht", preconditioner_size=2 * d)
        spcg.baselines.sketch_and_solve(self.X, self.y, plan=plan, rng=0, workers=workers)

    def time_fwht(self, d, dtype, order, workers):
        spcg.kernels.fwht(self.X, out=self.X, workers=workers)


class Sparse:
    param_names = ("d", "workers")
    params = ([64, 1024], [1, 2])

    def setup(self, d, workers):
        n, rng = ELEMENTS // 64, np.random.default_rng(0)
        entries = rng.standard_normal(8 * n), rng.integers(d, size=8 * n), 8 * np.arange(n + 1)
        self.X, self.v = scipy.sparse.csr_array(entries, (n, d)), np.ones(d)

    def time_normal_matvec(self, d, workers):
        spcg.kernels.normal_matvec(self.X, self.v, workers=workers)

    def time_countsketch(self, d, workers):
        spcg.kernels.countsketch(self.X, 2048, rng=0, workers=workers)


class Groups:
    param_names = ("levels", "is_sorted", "workers")
    params = ([1000, 100_000], [False, True], [1, 2])

    def setup(self, levels, is_sorted, workers):
        X, self.y = problem(8)
        codes = np.random.default_rng(0).integers(levels, size=len(X))
        codes = np.sort(codes) if is_sorted else codes
        self.table = pd.DataFrame(X).assign(firm=pd.Categorical(codes))

    def time_projection(self, levels, is_sorted, workers):
        spcg.solve(self.table, self.y, workers=workers)
