"""Plan.auto against a grid search over plans, and against numpy.linalg.lstsq."""

import time
import warnings
from functools import partial

import harness
import numpy as np
from harness import at_most, header, race, regression, require, row

import spcg
from spcg import Plan

ROWS = (10**3, 10**4, 10**5, 10**6, 10**7)
COLUMNS = (2, 8, 30, 125, 500, 2000)
MOST_ELEMENTS = 5 * 10**8


def candidates(n: int, d: int) -> list[Plan]:
    plans = [Plan.direct()] if n * d * d < 3e10 or n < 20 * d else []
    sizes = {int(d * 2 ** (step / 2)) for step in range(2, 48)}
    for r in sorted(r for r in sizes if n // 1000 <= r <= n // 2 and r * d * d < 1.5e11):
        plans.append(Plan("countsketch", preconditioner_size=r))
        if 4 * r <= n // 2:
            plans.append(Plan("countsketch", [4 * r], 2, r))
    return plans


def seconds(X: np.ndarray, y: np.ndarray, plan: Plan, tries: int) -> float:
    times = []
    while len(times) < tries or sum(times) < 0.02 * tries:
        start = time.perf_counter()
        spcg.solve(X, y, plan=plan)
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def describe(plan: Plan) -> str:
    if plan.sketch is None:
        return "direct"
    return f"r={plan.preconditioner_size}" + "".join(f", m={m}" for m in plan.sizes)


def compare(n: int, d: int) -> None:
    X, y = regression(n, d)
    # The winner of a noisy search is flattered, so it is timed afresh beside the default.
    finalists = sorted(candidates(n, d), key=lambda plan: seconds(X, y, plan, 1))[:4]
    best = min(finalists, key=lambda plan: seconds(X, y, plan, 3))

    def numpy() -> np.ndarray:
        return np.linalg.lstsq(X, y, rcond=None)[0]

    def solve(plan: Plan | None) -> np.ndarray:
        return spcg.solve(X, y, plan=plan).coef

    if n > d:
        check = harness.Judge(X, y, {"auto": 0.1, "best": 0.1})
    else:
        exact = numpy()

        def check(name: str, coef: np.ndarray) -> None:
            require(np.allclose(coef, exact, atol=1e-6 * np.abs(exact).max()), name)

    calls = {"auto": partial(solve, None), "best": partial(solve, best)}
    t = race(calls, check, rounds=7)
    u = race({"auto": calls["auto"], "numpy": numpy}, check, rounds=5 if n * d < 2e7 else 1)
    row(
        harness.shape_name(n, d),
        describe(Plan.auto(n, d)),
        describe(best),
        at_most(t["auto"] / t["best"], 1.2),
        1e3 * u["auto"],
        f"{1e3 * u['numpy']:.4g}",
        "yes" if u["auto"] <= 1.2 * u["numpy"] + 3e-4 else "MISSED",
    )


def grid() -> None:
    """Every shape of the grid that fits in memory three times over."""
    warnings.simplefilter("ignore", spcg.RankWarning)
    header("shape", "auto", "best", "auto / best", "auto (ms)", "NumPy (ms)", "≤ 1.2× + 0.3 ms")
    for n in ROWS:
        for d in COLUMNS:
            if n * d <= MOST_ELEMENTS:
                compare(n, d)


if __name__ == "__main__":
    harness.run_sections(__doc__, [grid])
