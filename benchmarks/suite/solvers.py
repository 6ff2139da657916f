"""Each solver and baseline: time, memory, FLOPs and reads of X."""

import tracemalloc

import numpy as np

import spcg
from spcg import Plan, baselines

from . import problem

SOLVERS = {
    "solve": lambda X, y: spcg.solve(X, y, rng=0),
    "solve, tol=0": lambda X, y: spcg.solve(X, y, tol=0, rng=0),
    "solve, Plan.paper": lambda X, y: spcg.solve(X, y, plan=Plan.paper(*X.shape), rng=0),
    "pcg": lambda X, y: baselines.pcg(X, y, rng=0),
    "ids": lambda X, y: baselines.ids(X, y, rng=0),
    "sketch_and_solve": lambda X, y: baselines.sketch_and_solve(X, y, rng=0),
    "direct": baselines.direct,
}


class Solvers:
    param_names = ("solver", "d")
    params = (list(SOLVERS), [16, 256])

    def setup(self, solver, d):
        self.X, self.y = problem(d)

    def time_fit(self, solver, d):
        SOLVERS[solver](self.X, self.y)

    def peakmem_fit(self, solver, d):
        SOLVERS[solver](self.X, self.y)

    def track_extra_memory(self, solver, d):
        tracemalloc.start()
        SOLVERS[solver](self.X, self.y)
        return 100 * tracemalloc.get_traced_memory()[1] / self.X.nbytes

    def track_flops(self, solver, d):
        return SOLVERS[solver](self.X, self.y).flops.total

    def track_passes(self, solver, d):
        return SOLVERS[solver](self.X, self.y).passes

    track_extra_memory.unit = "% of X"
    track_flops.unit = "FLOP"
    track_passes.unit = "reads of X"


class ManyFits:
    param_names = ("d",)
    params = ([4, 16],)

    def setup(self, d):
        X, y = problem(d)
        self.X, self.y = X[: len(X) // 16], y[: len(X) // 16]
        self.groups = np.arange(len(self.y)) // 30
        self.shuffled = np.random.default_rng(0).permutation(self.groups)

    def time_sorted_groups(self, d):
        spcg.solve_by(self.X, self.y, self.groups)

    def time_shuffled_groups(self, d):
        spcg.solve_by(self.X, self.y, self.shuffled)

    def time_rolling(self, d):
        spcg.rolling(self.X, self.y, 250)

    def peakmem_rolling(self, d):
        spcg.rolling(self.X, self.y, 250)
