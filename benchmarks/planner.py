"""Plan.auto against a search over folded and stored plans, where it has a choice to make."""

import time
from functools import partial
from unittest import mock

import harness
import numpy as np
from harness import at_most, correlated, header, race, row

import spcg
from spcg import Plan
from spcg._paper import blind_step

SHAPES = [(2**19, 100), (2**16, 256), (2**18, 256), (2**17, 500), (2**17, 1024)]


def candidates(n: int, d: int) -> list[Plan]:
    plans = [
        Plan("countsketch", preconditioner_size=n // share)
        for share in (8, 32)
        if n > 3 * d * share
    ]
    for fold in (1, 4, 8, 16, 32):
        for sizes in ((), (n // 4,)) if fold > 1 else ((),):
            if n >= 8 * d * fold:
                plans.append(Plan("fold", sizes, 1, max(n // 48, 4 * d), fold=fold))
    return plans


def seconds(X: np.ndarray, y: np.ndarray, plan: Plan) -> float:
    start = time.perf_counter()
    spcg.solve(X, y, plan=plan)
    return time.perf_counter() - start


def describe(plan: Plan) -> str:
    kind = f"fold={plan.fold}" if plan.sketch == "fold" else f"r={plan.preconditioner_size}"
    return kind + "".join(f", m={m}" for m in plan.sizes)


def compare(n: int, d: int) -> None:
    X, y = correlated(n, d)
    judge = harness.Judge(X, y, {"": 0.1})
    # The winner of a noisy search is flattered, so the finalists are timed afresh.
    plans = [Plan.auto(n, d), *sorted(candidates(n, d), key=partial(seconds, X, y))[:2]]
    calls = {str(i): partial(spcg.solve, X, y, plan=plan) for i, plan in enumerate(plans)}
    t = race(calls, lambda _, fit: judge("", fit.coef), rounds=5)
    best = min("12", key=t.get)
    row(
        harness.shape_name(n, d),
        describe(plans[0]),
        describe(plans[int(best)]),
        at_most(t["0"] / t[best], 1.2),
    )


def search() -> None:
    """At the default tol."""
    header("shape", "auto", "best found", "auto / best")
    for shape in SHAPES:
        compare(*shape)


def weigh_parts(n: int, d: int) -> None:
    X, y = correlated(n, d)
    judge = harness.Judge(X, y, {"": 0.1})
    auto = Plan.auto(n, d)
    flat = Plan("fold", (), (), auto.preconditioner_size, fold=auto.fold)
    calls = {
        "auto": partial(spcg.solve, X, y, plan=auto),
        "flat": partial(spcg.solve, X, y, plan=flat),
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
    """The time of a folded plan without its nested subsamples, and without its blind step."""
    header("shape", "plan", "as it is", "no subsamples", "no blind step")
    for shape in [(2**20, 128), (2**18, 256), (2**20, 256), (2**17, 1024)]:
        weigh_parts(*shape)


if __name__ == "__main__":
    harness.run_sections(__doc__, [search, gains])
