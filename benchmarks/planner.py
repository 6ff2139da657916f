"""The default plan against a search over folded and stored plans, where there is a choice."""

import time
from functools import partial
from itertools import product
from unittest import mock

import harness
import numpy as np
from condition import Family, Problem
from harness import at_most, correlated, header, race, require, row

import spcg
from spcg import Plan
from spcg._solver.paper import blind_step

SHAPES = [(2**20, 64), (2**19, 128), (2**16, 256), (2**18, 256), (2**17, 500), (2**17, 1024)]


def candidates(n: int, d: int, tol: float) -> list[Plan]:
    plans = [Plan("fold", (), 1, 4 * d)]
    plans += [Plan("countsketch", preconditioner_size=n // 16)] * (n > 48 * d)
    for fold in (4, 8, 16, 32) if tol else (3, 4, 6, 8, 12):
        for sizes in ((), (n // 4,)) if tol else ((),):
            if n >= 8 * d * fold:
                plans.append(Plan("fold", sizes, 1, 8 * d if sizes else d + 1, fold=fold))
    return plans


def seconds(problem: Problem, tol: float, plan: Plan) -> float:
    start = time.perf_counter()
    spcg.solve(problem.X, problem.y, tol=tol, plan=plan, rng=0)
    return time.perf_counter() - start


def describe(plan: Plan) -> str:
    kind = f"fold={plan.fold}" if plan.sketch == "fold" else f"r={plan.preconditioner_size}"
    return kind + "".join(f", m={m}" for m in plan.sizes)


def compare(problem: Problem, tol: float) -> None:
    X, y = problem.X, problem.y
    # The winner of a noisy search is flattered, so the finalists are timed afresh.
    finalists = sorted(candidates(*X.shape, tol), key=partial(seconds, problem, tol))[:2]
    solve = partial(spcg.solve, X, y, tol=tol, rng=0)
    calls = {plan: partial(solve, plan=plan) for plan in (None, *finalists)}
    limit = tol + 1e-6 + 1e-14 * problem.condition
    t = race(calls, lambda _, fit: require(problem.error(fit.coef) <= limit, "wrong"), rounds=5)
    best = min(finalists, key=t.get)
    shown = describe(solve().plan), describe(best), at_most(t[None] / t[best], 1.15)
    row(harness.shape_name(*X.shape), f"{problem.condition:.0e}", tol, *shown)


def search() -> None:
    """At each tol, for a mild and a severe condition."""
    header("shape", "κ", "tol", "default", "best found", "default / best")
    for shape in SHAPES:
        problems = map(Family(*shape).problem, (1e3, 1e8))
        for problem, tol in product(problems, (0.1, 1e-4, 0)):
            compare(problem, tol)


def weigh_parts(n: int, d: int) -> None:
    X, y = correlated(n, d)
    judge = harness.Judge(X, y, {"": 0.1})
    auto = Plan.auto(n, d, tol=0.1)
    flat = Plan("fold", (), (), auto.preconditioner_size, fold=auto.fold)
    calls = {
        "auto": partial(spcg.solve, X, y, tol=0.1, plan=auto),
        "flat": partial(spcg.solve, X, y, tol=0.1, plan=flat),
    }
    calls["checked"] = mock.patch.object(blind_step, "MOST_RATE", 0.0)(calls["auto"])
    reads = {name: [] for name in calls}

    def check(name: str, fit: spcg.Result) -> None:
        judge("", fit.coef)
        reads[name].append(fit.passes)

    t = race(calls, check, rounds=15)
    cells = (f"{t[name] / t['auto']:.2f}× in {np.mean(reads[name]):.1f} reads" for name in calls)
    row(harness.shape_name(n, d), describe(auto), *cells)


def gains() -> None:
    """A folded plan at tol=0.1 without its nested subsamples, and without its blind step."""
    header("shape", "plan", "as it is", "no subsamples", "no blind step")
    for shape in [(2**20, 128), (2**18, 256), (2**20, 256), (2**17, 1024)]:
        weigh_parts(*shape)


if __name__ == "__main__":
    harness.run_sections(__doc__, [search, gains])
