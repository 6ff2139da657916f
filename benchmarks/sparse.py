"""Wide sparse ridge problems, beside `Ridge` and SciPy's `lsmr`."""

import time

import harness
import numpy as np
import scipy.sparse
from harness import at_least, header, require, row
from scipy.sparse.linalg import LinearOperator, lsmr
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.linear_model import Ridge

from spcg.sklearn import SPCGRegressor


def text(n: int, d: int, kind: str, words: int = 60) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    """Counts or TF-IDF of Zipf's law. Each document takes half its words from one of 20 topics."""
    rng = np.random.default_rng(0)
    documents = np.repeat(np.arange(n), rng.geometric(1 / words, n))
    frequencies = 1 / np.arange(3, d + 3)
    terms = rng.choice(d, len(documents), p=frequencies / frequencies.sum())
    topics = rng.integers(20, size=n)[documents] * (rng.random(len(terms)) < 0.5)
    entries = np.ones(len(terms)), (documents, (terms + 97 * topics) % d)
    X = scipy.sparse.csr_matrix(entries, (n, d))
    X = TfidfTransformer().fit_transform(X) if kind == "TF-IDF" else X
    return X, X @ rng.standard_normal(d) + rng.standard_normal(n) + 3


def by_lsmr(X: scipy.sparse.csr_matrix, y: np.ndarray, tol: float) -> np.ndarray:
    means = np.ravel(X.mean(axis=0))
    centred = LinearOperator(
        X.shape, lambda v: X @ v - means @ v, lambda r: X.T @ r - means * r.sum(), dtype=float
    )
    return lsmr(centred, y - y.mean(), damp=1.0, atol=tol, btol=tol, maxiter=10_000)[0]


def compare(n: int, d: int, kind: str) -> None:
    X, y = text(n, d, kind)
    started = time.perf_counter()
    exact = by_lsmr(X, y, 1e-16)
    row(f"{kind}, {n:,} × {d:,}", "lsmr, to rounding, once", time.perf_counter() - started, "", "")
    calls = {
        "spcg": lambda: SPCGRegressor(1.0).fit(X, y).coef_,
        "spcg, tol=1e-4": lambda: SPCGRegressor(1.0, tol=1e-4).fit(X, y).coef_,
        "Ridge": lambda: Ridge().fit(X, y).coef_,
        "lsmr": lambda: by_lsmr(X, y, 1e-6),
    }
    limits = {"spcg": 1e-10, "spcg, tol=1e-4": 1e-4}
    errors = {}

    def check(name: str, coef: np.ndarray) -> None:
        errors[name] = np.linalg.norm(coef - exact) / np.linalg.norm(exact)
        require(errors[name] <= limits.get(name, 0.1), f"{name} gave a wrong answer")

    ours = {name: calls.pop(name) for name in limits}
    t = harness.race_peers(ours, calls, check, rounds=3)
    targets = dict(zip(limits, (2, 4) if d < 10_000 else (4, 10), strict=True))
    for name, seconds in t.items():
        speed_up = t["Ridge"] / seconds
        shown = at_least(speed_up, targets[name]) if name in targets else speed_up
        row(f"{kind}, {n:,} × {d:,}", name, seconds, shown, f"{errors[name]:.0e}")


def ridge() -> None:
    """With an intercept and alpha=1."""
    header("shape", "solver", "seconds", "speed-up on Ridge", "relative error")
    for shape in [(200_000, 4000), (200_000, 70_000), (20_000, 70_000), (200_000, 2**20)]:
        compare(*shape, "TF-IDF")
    for shape in [(200_000, 4000), (200_000, 70_000)]:
        compare(*shape, "counts")


if __name__ == "__main__":
    harness.run_sections(__doc__, [ridge])
