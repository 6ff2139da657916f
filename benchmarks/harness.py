"""What the benchmark scripts share: interleaved timing, data, and reporting."""

import argparse
import importlib.util
import os
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
from threadpoolctl import ThreadpoolController

import spcg

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "benchmarks" / "results"

# The references and hard problems of the tests serve here too.
sys.path.append(str(ROOT / "tests"))

Call = Callable[[], Any]
BLAS = ThreadpoolController().select(user_api="blas")


def settle() -> None:
    """BLAS threads spin for a while after a call, and would slow whoever comes next."""
    time.sleep(0.12)


def race(
    contenders: Mapping[str, Call], check: Callable[[str, Any], None], rounds: int = 7
) -> dict[str, float]:
    """Median seconds for each contender, taking turns. Every timed answer goes to ``check``."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, call in contenders.items():
            settle()
            repeats: list[float] = []
            while sum(repeats) < 0.02:
                start = time.perf_counter()
                answer = call()
                repeats.append(time.perf_counter() - start)
            check(name, answer)
            times[name].append(float(np.median(repeats)))
    return {name: float(np.median(values)) for name, values in times.items()}


def race_peers(
    ours: Mapping[str, Call],
    peers: Mapping[str, Call],
    check: Callable[[str, Any], None],
    rounds: int,
) -> dict[str, float]:
    """A race in which each peer gets the better of all BLAS threads and one.

    On narrow matrices OpenBLAS can lose more to its threads than it gains.
    """
    controller, suffix = ThreadpoolController(), ", one thread"
    serial = {name + suffix: controller.wrap(limits=1)(call) for name, call in peers.items()}

    def check_either(name: str, answer: object) -> None:
        check(name.removesuffix(suffix), answer)

    t = race({**ours, **peers, **serial}, check_either, rounds)
    return {name: min(t[name], t.get(name + suffix, np.inf)) for name in (*ours, *peers)}


def coef_of(X: object, y: object, **options: object) -> Call:
    return lambda: spcg.solve(X, y, **options).coef


def regression(n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's X, with noise as large as the signal: the slowest case for ``tol=0``."""
    return spcg.datasets.make_problem(n, d, noise=1e4, rng=0)[:2]


def correlated(n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """With rotated singular vectors, and a condition number of 100."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.standard_normal((d, d)))[0]
    X = rng.standard_normal((n, d)) @ (np.geomspace(1, 100, d)[:, None] * rotation)
    return X, X @ rng.standard_normal(d) + 100 * rng.standard_normal(n)


def normal_equations(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    factor = scipy.linalg.cho_factor(X.T @ X, overwrite_a=True, check_finite=False)
    return scipy.linalg.cho_solve(factor, X.T @ y, check_finite=False)


def blocked_normal_equations(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """In blocks of rows that stay in cache, on a thread for each CPU, with serial BLAS."""
    (n, d), threads = X.shape, os.cpu_count()
    height = max(2**17 // d, 2048)

    def part(first: int) -> tuple[np.ndarray, np.ndarray]:
        gram, moment = np.zeros((d, d)), np.zeros(d)
        for start in range(first * height, n, threads * height):
            block = X[start : start + height]
            gram += block.T @ block
            moment += y[start : start + height] @ block
        return gram, moment

    with BLAS.limit(limits=1), ThreadPoolExecutor(threads) as pool:
        gram, moment = map(sum, zip(*pool.map(part, range(threads)), strict=True))
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), moment)


def intelex(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    import sklearn
    from sklearnex.linear_model import LinearRegression

    with sklearn.config_context(assume_finite=True):
        return LinearRegression(fit_intercept=False, copy_X=False).fit(X, y).coef_


NORMAL_EQUATIONS = {"X.T @ X": normal_equations, "in blocks": blocked_normal_equations}
if importlib.util.find_spec("sklearnex"):
    NORMAL_EQUATIONS["scikit-learn-intelex"] = intelex


class Judge:
    """Checks coefficients against a reference that does not come from spcg.

    That is the normal equations, refined once, so X has to be well conditioned after scaling.
    """

    def __init__(self, X: np.ndarray, y: np.ndarray, limits: Mapping[str, float]) -> None:
        self.gram, self.limits = X.T @ X, limits
        self.exact = normal_equations(X, y)
        residual = y - X @ self.exact
        self.exact += scipy.linalg.cho_solve(scipy.linalg.cho_factor(self.gram), X.T @ residual)
        n, d = X.shape
        self.unit = np.linalg.norm(residual, axis=0) * np.sqrt(d / (n - d))

    def error(self, coef: np.ndarray) -> float:
        gap = coef - self.exact
        return float(np.max(np.sqrt(np.sum(gap * (self.gram @ gap), axis=0)) / self.unit))

    def __call__(self, name: str, coef: np.ndarray) -> None:
        """The limit is 1e-6 in the units of tol, unless ``limits`` has another for ``name``."""
        require(self.error(coef) <= self.limits.get(name, 1e-6), f"{name} gave a wrong answer")


def require(condition: object, message: str) -> None:
    if not condition:
        raise SystemExit(message)


def flights_example() -> Any:
    spec = importlib.util.spec_from_file_location("flights", ROOT / "docs/examples/flights.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def flights() -> tuple[np.ndarray, np.ndarray]:
    example = flights_example()
    return example.as_dummies(*example.load_flights())


def peak_bytes(call: Call) -> int:
    """Of what Python and NumPy allocate. The kernels add their workspaces, of under 1 MB a thread
    for the widths measured here."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def shape_name(n: int, d: int) -> str:
    return f"2^{n.bit_length() - 1} × {d}" if n & (n - 1) == 0 else f"{n:,} × {d}"


def header(*columns: str) -> None:
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    """One line of a Markdown table."""
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def at_least(value: float, target: float) -> str:
    return f"{value:.3g}× (target ≥ {target:g}{'' if value >= target else ', MISSED'})"


def at_most(value: float, target: float) -> str:
    return f"{value:.3g} (target ≤ {target:g}{'' if value <= target else ', MISSED'})"


def run_sections(description: str, sections: Iterable[Call]) -> None:
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(by_name)}; default: all")
    chosen = parser.parse_args().sections or list(by_name)
    if unknown := set(chosen) - set(by_name):
        parser.error(f"no such section: {', '.join(unknown)}")
    spcg.show_config()
    for name in chosen:
        print(f"\n## {name}: {by_name[name].__doc__}")
        by_name[name]()
