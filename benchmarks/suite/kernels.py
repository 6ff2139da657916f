"""Each kernel by shape, dtype, order and threads."""

import functools

import numpy as np
import pandas as pd
import scipy.sparse

import spcg
from spcg._inputs import adapt
from spcg._inputs.load import Arguments, load
from spcg._paper import sketches
from spcg._paper.setup.whitened import hessian
from spcg._paper.system import System
from spcg._qr.whitening import Whitening
from spcg._rows import Centring, Gram, LocalRows
from spcg._rows.groups import LevelSums
from spcg._runtime import blas
from spcg._runtime.threads import Workers

from . import ELEMENTS, problem


class Dense:
    param_names = ("d", "dtype", "order", "workers")
    params = ([8, 64, 1024], ["float64", "float32"], ["C", "F"], [1, 2])

    def setup(self, d, dtype, order, workers):
        self.X, self.y = problem(d, dtype, order)
        self.v = np.ones(d)

    def time_normal_matvec(self, d, dtype, order, workers):
        spcg.kernels.normal_matvec(self.X, self.v, self.y, workers=workers)

    def time_product_with_gram(self, d, dtype, order, workers):
        self.one_read(workers, fold=1, single=False)

    def time_product_with_folded_gram(self, d, dtype, order, workers):
        self.one_read(workers, fold=8, single=True)

    def time_product_with_whitened_gram(self, d, dtype, order, workers):
        self.one_read(workers, fold=1, single=False, weak=d - 1)

    def time_product_with_two_weak_columns(self, d, dtype, order, workers):
        self.one_read(workers, fold=1, single=False, weak=2)

    def one_read(self, workers, fold, single, weak=0):
        rows, d = LocalRows.of_arrays(self.X, self.y, Workers(workers)), len(self.v)
        whitening = Whitening(np.arange(d - weak, d), np.tri(d, k=-1)[d - weak :] / d)
        gram = Gram(np.ones(d), 1.0, fold, 0, single)
        with blas.limited(1):
            hessian.read(rows, hessian.Request(Centring.identity(1), self.v[None], gram, whitening))

    def time_countsketch(self, d, dtype, order, workers):
        spcg.kernels.countsketch(self.X, 2048, rng=0, workers=workers)

    def time_sparse_sign(self, d, dtype, order, workers):
        spcg.kernels.countsketch(self.X, 2048, nonzeros=4, rng=0, workers=workers)

    def time_srht_set_up(self, d, dtype, order, workers):
        rows = LocalRows.of_arrays(self.X, self.y, Workers(workers))
        plan = spcg.Plan("srht", (rows.n // 4, rows.n // 2), 1, rows.n // 8)
        system = System(rows, Centring.identity(1), np.zeros(d))
        sketches.draw(system, plan, np.random.SeedSequence(0))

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
        X, y = problem(8)
        codes = np.random.default_rng(0).integers(levels, size=len(y))
        table = pd.DataFrame(X).assign(firm=pd.Categorical(np.sort(codes) if is_sorted else codes))
        data = load(adapt("X", table), Arguments(table, y), Workers(workers))
        self.rows = data.rows.arranged(data.layout, eliminated=8)

    def time_sums_by_level(self, levels, is_sorted, workers):
        self.rows.accumulate(functools.partial(LevelSums, centring=Centring.identity(1), scale=1.0))
