"""The paper's experiments. Errors come from each fit's history, after the timed work."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from harness import Judge, settle
from tqdm import tqdm

import spcg
from spcg import Plan
from spcg.baselines import ids, pcg


class Setting(NamedTuple):
    n: int
    condition: float

    @property
    def label(self) -> str:
        return f"2^{self.n.bit_length() - 1}, κ = 1e{np.log10(self.condition):.0f}"


class Scale(NamedTuple):
    d: int
    first_rows: int
    runs: int
    paths: int

    @property
    def settings(self) -> list[Setting]:
        return [Setting(self.first_rows << i, 1e4 if i < 4 else 1e8) for i in range(6)]


FULL = Scale(d=64, first_rows=2**17, runs=10, paths=100)
QUICK = Scale(d=16, first_rows=2**10, runs=2, paths=10)


class Trace(NamedTuple):
    """One run, with an entry for each iteration."""

    errors: np.ndarray  # Δt
    seconds: np.ndarray
    flops: np.ndarray  # in the paper's model, with set-up
    ols_error: float  # Δ

    @property
    def iterations(self) -> np.ndarray:
        return np.arange(1, len(self.errors) + 1)

    @property
    def target_index(self) -> int | None:
        return next(iter(np.flatnonzero(self.errors <= 2 * self.ols_error)), None)


class Outcome(NamedTuple):
    scale: Scale
    traces: dict[Setting, dict[str, list[Trace]]]
    by_iterations: dict[int, list[Trace]]
    paths: dict[str, list[np.ndarray]]  # each (iterations, 2): from β̂, in standard errors


def reached(traces: list[Trace], quantity: str) -> float:
    """The mean of a quantity at the target, over the runs that got there."""
    values = [getattr(t, quantity)[t.target_index] for t in traces if t.target_index is not None]
    return float(np.mean(values)) if values else np.nan


def method(
    solver: Callable[..., spcg.Result],
    plan: Callable[[int, int], Plan] = Plan.paper,
    from_zero: bool = False,
    tol: float = 0.01,  # well past the target, so that the figures show the plateau
) -> Callable[[np.ndarray, np.ndarray, int], spcg.Result]:
    def run(X: np.ndarray, y: np.ndarray, seed: int) -> spcg.Result:
        x0 = np.zeros(X.shape[1]) if from_zero else None
        with warnings.catch_warnings(action="ignore", category=spcg.ConvergenceWarning):
            return solver(X, y, plan=plan(*X.shape), x0=x0, tol=tol, max_iter=100, rng=seed)

    return run


METHODS = {
    "SPCG": method(spcg.solve),
    "SPCG from 0": method(spcg.solve, from_zero=True),
    "IDS": method(ids),
    "IDS from 0": method(ids, from_zero=True),
    "PCG": method(pcg),
    "PCG from 0": method(pcg, from_zero=True),
    "auto": method(spcg.solve, partial(Plan.auto, tol=0.1), tol=0.1),
}
REFINEMENTS = {
    "SPCG tuned": method(spcg.solve, Plan.tuned),
    "SPCG CountSketch": method(spcg.solve, partial(Plan.paper, sketch="countsketch")),
}
BY_ITERATIONS = {a: method(spcg.solve, partial(Plan.paper, iterations=a)) for a in range(1, 7)}


def trace(fit: spcg.Result, judge: Judge, beta: np.ndarray) -> Trace:
    gaps = np.array([step.coef for step in fit.history] + [judge.exact]) - beta
    errors = np.einsum("ij,jk,ik->i", gaps, judge.gram, gaps)
    flops = fit.flops.setup + np.cumsum([float(step.flops) for step in fit.history])
    return Trace(errors[:-1], np.array([step.elapsed for step in fit.history]), flops, errors[-1])


def run_setting(scale: Scale, setting: Setting, methods: dict, bar: tqdm) -> dict:
    """Each run has its own data and sketch, which all the methods share."""
    traces = {name: [] for name in methods}
    for seed in range(scale.runs):
        X, y, beta = spcg.datasets.make_problem(
            setting.n, scale.d, condition=setting.condition, rng=setting.n + seed
        )
        judge = Judge(X, y, {})
        settle()
        for name in np.random.default_rng(seed).permutation(list(methods)).tolist():
            # On a virtual machine, memory that has lain free can take several times as long to
            # map. That would double the SRHT's set-up for some methods and not for others.
            np.ones(2 * X.size)
            traces[name].append(trace(methods[name](X, y, seed), judge, beta))
        bar.update(setting.n // scale.first_rows)
    return traces


def run_paths(scale: Scale) -> dict[str, list[np.ndarray]]:
    X, y, _ = spcg.datasets.make_problem(scale.settings[3].n, 2, rng=0)
    judge = Judge(X, y, {})
    standard_errors = judge.unit / np.sqrt(2 * judge.gram.diagonal())
    return {
        name: [
            (np.array([step.coef for step in METHODS[name](X, y, seed).history]) - judge.exact)
            / standard_errors
            for seed in range(scale.paths)
        ]
        for name in ("SPCG", "IDS")
    }


def run_all(scale: Scale) -> Outcome:
    settings = scale.settings
    work = scale.runs * sum(s.n // scale.first_rows for s in [*settings, settings[3]])
    with tqdm(total=work, desc="runs, weighted by N") as bar:
        paths = run_paths(scale)
        by_iterations = run_setting(scale, settings[3], BY_ITERATIONS, bar)
        traces = {
            s: run_setting(scale, s, METHODS | (REFINEMENTS if s == settings[-1] else {}), bar)
            for s in settings
        }
    return Outcome(scale, traces, by_iterations, paths)
