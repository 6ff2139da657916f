"""Time against the condition number, with rotated singular vectors."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import harness
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
from harness import at_least, at_most, header, race, require, row, shape_name

import spcg

CONDITIONS = (1e3, 1e8, 1e12)
TOLS = (1e-4, 0.1, 0)

# Speed-ups on the best normal equations: for each shape and tol, at the first two conditions.
TARGETS = [
    [(3.5, 2), (3.5, 2), (2.3, 2)],
    [(1.5, 1.3), (2.5, 2.5), (1.1, 0.8)],
    [(2.1, 1.9), (3.8, 3.2), (1.1, 1.1)],
    [(3, 2.6), (4.4, 3.6), (1.3, 1.3)],
]
SHAPES = [(2**22, 16), (2**20, 64), (2**18, 256), (2**17, 1024)]
RAGGED = [(4_000_037, 17), (1_000_003, 63), (270_001, 250), (133_333, 1000)]


class Family:
    """``X = G D V`` for one Gaussian G, with noise as large as the signal.

    G is well conditioned, so its own normal equations give a reference at any condition number.
    """

    def __init__(self, n: int, d: int) -> None:
        self.rng = np.random.default_rng(0)
        self.G = self.rng.standard_normal((n, d))
        self.V = np.linalg.qr(self.rng.standard_normal((d, d)))[0]
        self.root = scipy.linalg.cholesky(self.G.T @ self.G)

    def problem(self, condition: float) -> "Problem":
        d = len(self.V)
        mixing = np.geomspace(1, condition, d)[:, None] * self.V
        X = self.G @ mixing
        y = X @ self.rng.standard_normal(d) + condition * self.rng.standard_normal(len(X))
        return Problem(self, X, y, mixing, condition)


class Problem:
    def __init__(self, family: Family, X, y, mixing, condition: float) -> None:
        self.X, self.y, self.condition = X, y, condition
        self._triangle = family.root @ mixing
        self._projection = scipy.linalg.solve_triangular(family.root, family.G.T @ y, trans="T")
        n, d = X.shape
        sigma = np.sqrt((y @ y - self._projection @ self._projection) / (n - d))
        self._unit = sigma * np.sqrt(d)
        inverse = family.V.T / np.geomspace(1, condition, d) @ np.linalg.inv(family.root)
        self.stderr = sigma * np.linalg.norm(inverse, axis=1)

    def error(self, coef: np.ndarray) -> float:
        """In the units of tol."""
        return float(np.linalg.norm(self._triangle @ coef - self._projection) / self._unit)

    def solve(self, tol: float, with_errors: bool) -> tuple[spcg.Result, np.ndarray | None]:
        fit = spcg.solve(self.X, self.y, tol=tol)
        return fit, fit.stderr if with_errors else None

    def check(self, tol: float, fit: spcg.Result, stderr: np.ndarray | None) -> None:
        # Rounding X itself has moved the solution by about this much.
        rounding = 1e-6 + 1e-14 * self.condition
        require(self.error(fit.coef) <= tol + rounding, "spcg gave a wrong answer")
        if stderr is not None:
            require(np.abs(stderr / self.stderr - 1).max() <= rounding, "wrong standard errors")


def race_family(n: int, d: int) -> tuple[dict, dict]:
    """The peers are timed where they work, as their time does not depend on the numbers."""
    family = Family(n, d)
    problems = {condition: family.problem(condition) for condition in CONDITIONS}
    easy = problems[CONDITIONS[0]]
    kinds = [*((tol, False) for tol in TOLS), (TOLS[0], True)]
    calls = {(c, *kind): partial(p.solve, *kind) for c, p in problems.items() for kind in kinds}
    peers = {name: partial(f, easy.X, easy.y) for name, f in harness.NORMAL_EQUATIONS.items()}
    reads = {}

    def check(name: Any, answer: Any) -> None:
        if name in peers:
            require(easy.error(answer) < 1e-6, f"{name} gave a wrong answer")
        else:
            problems[name[0]].check(name[1], *answer)
            reads[name] = answer[0].passes

    return race(calls | peers, check, rounds=3 if d > 500 else 9), reads


def table(shapes: list[tuple[int, int]]) -> None:
    header("shape", "best NE", "tol", *(f"κ = {condition:.0e}" for condition in CONDITIONS))
    for shape, targets in zip(shapes, TARGETS, strict=True):
        t, reads = race_family(*shape)
        best = min(harness.NORMAL_EQUATIONS, key=t.get)
        first = shape_name(*shape), f"{best}, {t[best]:.3g} s"
        for tol, wanted in zip(TOLS, targets, strict=True):
            speed_ups = [t[best] / t[c, tol, False] for c in CONDITIONS]
            shown = [*map(at_least, speed_ups, wanted), f"{speed_ups[-1]:.3g}×"]
            counts = (reads[c, tol, False] for c in CONDITIONS)
            row(*first, tol, *map("{} in {}".format, shown, counts))
        with_errors = (f"{t[best] / t[c, TOLS[0], True]:.3g}×" for c in CONDITIONS)
        row(*first, "default, and stderr", *with_errors)


def powers() -> None:
    """Speed-up on the best normal equations, and the reads."""
    table(SHAPES)


def ragged() -> None:
    """The same at shapes that fill no vector."""
    table(RAGGED)


def dependent() -> None:
    """At tol=0, with a copy, a total and a mix of all the columns before it."""
    header("shape", "without (s)", "with (s)", "ratio")
    for n, d in SHAPES:
        X, y = harness.regression(n, d)
        deficient, bound = X.copy(), [d // 4, d // 2, d - 1]
        deficient[:, bound[0]] = X[:, 0]
        deficient[:, bound[1]] = X[:, bound[1] - 2] + X[:, bound[1] - 1]
        deficient[:, bound[2]] = deficient[:, :-1].mean(axis=1)
        free = np.delete(X, bound, axis=1)
        expected = free @ harness.normal_equations(free, y)
        judge = harness.Judge(X, y, {})

        def check(name: str, coef: np.ndarray, A=deficient, fitted=expected, judge=judge) -> None:
            if name == "without":
                judge(name, coef)
            else:
                require(np.linalg.norm(A @ coef - fitted) < 1e-6 * judge.unit, "a wrong answer")

        calls = {"without": partial(_lstsq, X, y), "with": partial(_lstsq, deficient, y)}
        t = race(calls, check, rounds=3 if d > 500 else 15)
        row(shape_name(n, d), t["without"], t["with"], at_most(t["with"] / t["without"], 1.2))


def _lstsq(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=spcg.RankWarning):
        return spcg.solve(X, y, tol=0).coef


def _fastest_normal_equations(easy: Problem) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """They give NaN once Cholesky's factorisation fails."""
    calls = {name: partial(f, easy.X, easy.y) for name, f in harness.NORMAL_EQUATIONS.items()}
    t = race(calls, lambda name, coef: require(easy.error(coef) < 1e-6, name))
    fastest = harness.NORMAL_EQUATIONS[min(t, key=t.get)]

    def solve(X: np.ndarray, y: np.ndarray) -> np.ndarray:
        try:
            return fastest(X, y)
        except np.linalg.LinAlgError:
            return np.full(X.shape[1], np.nan)

    return solve


def figure() -> None:
    """Time and error at 2^20 × 64, for the README."""
    family, conditions = Family(2**20, 64), 10.0 ** np.arange(0, 13, 2)
    solvers = {
        "LAPACK": lambda X, y: np.linalg.lstsq(X, y, rcond=1e-15)[0],
        "fastest normal equations": _fastest_normal_equations(family.problem(1.0)),
        "spcg, tol=0": lambda X, y: spcg.solve(X, y, tol=0).coef,
        "spcg": lambda X, y: spcg.solve(X, y).coef,
    }
    header("κ", *(f"{name}: s, error" for name in solvers))
    seconds, errors = [], []
    for condition in conditions:
        problem, found = family.problem(condition), {}
        calls = {name: partial(solver, problem.X, problem.y) for name, solver in solvers.items()}
        t = race({"LAPACK": calls.pop("LAPACK")}, found.__setitem__, rounds=1)
        t |= race(calls, found.__setitem__, rounds=9)
        seconds.append([t[name] for name in solvers])
        errors.append([problem.error(found[name]) for name in solvers])
        cells = (f"{s:.3g}, {e:.0e}" for s, e in zip(seconds[-1], errors[-1], strict=True))
        row(f"{condition:.0e}", *cells)

    drawing, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    labels = "seconds", "error, in units of the estimator's noise"
    for ax, values, label in zip(axes, (seconds, errors), labels, strict=True):
        for name, line, style in zip(
            solvers, np.array(values).T, ["s-", "^-", "o-", ".--"], strict=True
        ):
            ax.loglog(conditions, line, style, label=name)
        ax.set(xlabel="condition number", ylabel=label)
        ax.grid(alpha=0.3)
    axes[0].legend(loc="center")
    harness.RESULTS.mkdir(exist_ok=True)
    drawing.savefig(harness.RESULTS / "time_by_condition.png", dpi=100)


if __name__ == "__main__":
    harness.run_sections(__doc__, [powers, ragged, dependent, figure])
