"""spcg side by side with its peers. Prints the tables of docs/performance.md."""

import tracemalloc
from functools import partial

import harness
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import statsmodels.api as sm
from harness import (
    Judge,
    at_least,
    at_most,
    header,
    race,
    race_peers,
    regression,
    require,
    row,
    shape_name,
)
from sklearn.linear_model import LinearRegression

import spcg
from spcg.sklearn import SPCGRegressor

# Each with the speed-up over the normal equations that is the target.
SHAPES = {(2**22, 16): 1.5, (2**20, 64): 2, (2**18, 256): 4.5, (2**17, 1024): 6}
RAGGED = {(4_000_037, 17): 1.5, (1_000_003, 63): 2, (270_001, 250): 4.5, (133_333, 1000): 6}


def coef_of(X: object, y: object, **options: object) -> harness.Call:
    return lambda: spcg.solve(X, y, **options).coef


def normal() -> None:
    """The default solve against the normal equations."""
    header("shape", "order", "spcg (s)", "reads", "normal equations (s)", "speed-up")
    cases = [(*case, "C") for case in (SHAPES | RAGGED).items()] + [((2**20, 64), 1.5, "F")]
    for shape, target, order in cases:
        X, y = regression(*shape)
        X = np.asarray(X, order=order)
        peer = {"normal": partial(harness.normal_equations, X, y)}
        t = race_peers({"spcg": coef_of(X, y)}, peer, Judge(X, y, {"spcg": 0.1}), rounds=9)
        speed_up = at_least(t["normal"] / t["spcg"], target)
        row(shape_name(*shape), order, t["spcg"], spcg.solve(X, y).passes, t["normal"], speed_up)


def lapack() -> None:
    """Full accuracy against LAPACK's drivers. Draws time against shape."""
    header("shape", "tol=0 (s)", "NumPy (s)", "best driver", "tol=0 on it", "on NumPy", "default")
    timings = [race_lapack(*regression(*shape)) for shape in SHAPES]
    for shape, t in zip(SHAPES, timings, strict=True):
        best = min(("numpy", "gelsd", "gelsy", "gelss"), key=t.get)
        ours, numpy = t["spcg, tol=0"], t["numpy"]
        on_numpy = at_least(numpy / ours, 10) if shape == (2**20, 64) else f"{numpy / ours:.3g}×"
        on_best, default = at_least(t[best] / ours, 4), f"{numpy / t['spcg']:.3g}×"
        row(shape_name(*shape), ours, numpy, f"{best}, {t[best]:.3g}", on_best, on_numpy, default)

    figure, ax = plt.subplots(figsize=(7.5, 4), layout="constrained")
    for name in ("numpy", "gelsy", "normal equations", "spcg, tol=0", "spcg", "X @ v"):
        label = {"numpy": "numpy.linalg.lstsq", "gelsy": "SciPy gelsy", "X @ v": "one pass, X @ v"}
        times = [t[name] for t in timings]
        style = "k--" if name == "X @ v" else "o-"
        ax.plot([shape_name(*s) for s in SHAPES], times, style, label=label.get(name, name))
    ax.set(yscale="log", ylabel="seconds", xlabel="N × d")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    harness.RESULTS.mkdir(exist_ok=True)
    figure.savefig(harness.RESULTS / "time_by_shape.png", dpi=100)


def race_lapack(X: np.ndarray, y: np.ndarray) -> dict[str, float]:
    judge = Judge(X, y, {"spcg": 0.1})

    def driver(name: str) -> np.ndarray:
        return scipy.linalg.lstsq(X, y, lapack_driver=name, check_finite=False)[0]

    def check(name: str, answer: np.ndarray) -> None:
        if name != "X @ v":
            judge(name, answer)

    ours = {"spcg": coef_of(X, y), "spcg, tol=0": coef_of(X, y, tol=0)}
    peers = {
        "normal equations": partial(harness.normal_equations, X, y),
        "X @ v": lambda: X @ judge.exact,
        "numpy": lambda: np.linalg.lstsq(X, y, rcond=None)[0],
        **{name: partial(driver, name) for name in ("gelsd", "gelsy", "gelss")},
    }
    if X.shape[1] > 64:  # threads pay here, and a run without them takes minutes
        return race(ours | peers, check, rounds=3)
    return race_peers(ours, peers, check, rounds=3)


def variants() -> None:
    """Other inputs at 2^20 × 64, relative to the plain solve."""
    X, y = regression(2**20, 64)
    single = X.astype(np.float32)
    X[:] = single
    Y = y[:, None] + 1e4 * np.random.default_rng(1).standard_normal((len(y), 8))
    one, eight = Judge(X, y, {"": 0.1}), Judge(X, Y, {"": 0.1})
    calls = {"plain": coef_of(X, y), "float32": coef_of(single, y), "8 targets": coef_of(X, Y)}
    t = race(calls, lambda _, coef: (one if coef.ndim == 1 else eight)("", coef), rounds=15)
    header("what", "measured")
    row("float32, time", at_most(t["float32"] / t["plain"], 0.7))
    row("8 targets, time", at_most(t["8 targets"] / t["plain"], 3))
    for tol in (0.1, 0):
        tracemalloc.start()
        spcg.solve(X, y, tol=tol)
        share = tracemalloc.get_traced_memory()[1] / X.nbytes
        tracemalloc.stop()
        row(f"tol={tol}, peak extra memory in % of X", at_most(100 * share, 15))


def product() -> None:
    """The fused product, relative to X @ v."""
    header("d", "X @ v (s)", "normal_matvec / (X @ v)")
    for d in (8, 16, 17, 63, 64, 128, 256, 512, 1000, 1024):
        row(d, *race_product(np.random.default_rng(0).random((2**26 // d, d))))


def race_product(X: np.ndarray) -> tuple[float, str]:
    v = np.random.default_rng(1).random(X.shape[1])
    expected = {"pass": X @ v, "fused": X.T @ (X @ v)}
    calls = {"pass": lambda: X @ v, "fused": lambda: spcg.kernels.normal_matvec(X, v)[0]}
    t = race(calls, lambda name, a: require(np.allclose(a, expected[name]), name), rounds=15)
    return t["pass"], at_most(t["fused"] / t["pass"], 1.15)


def sketches() -> None:
    """CountSketch and the Walsh–Hadamard transform."""
    import fht_cpu

    X = np.random.default_rng(0).standard_normal((2**20, 64))
    norm = np.linalg.norm(X)
    header("what", "spcg (s)", "peer (s)", "ratio")
    for m in (1024, 16384):
        calls = {
            "spcg": partial(spcg.kernels.countsketch, X, m),
            "scipy": partial(scipy.linalg.clarkson_woodruff_transform, X, m),
        }
        t = race(calls, lambda name, S: require(abs(np.linalg.norm(S) / norm - 1) < 0.02, name))
        speed_up = at_least(t["scipy"] / t["spcg"], 1.8)
        row(f"CountSketch, 2^20 × 64 to {m} rows", t["spcg"], t["scipy"], speed_up)

    arrays = {"rows": X.T.copy(), "columns": X.copy(), "fht-cpu": X.T.copy()}
    H = scipy.linalg.hadamard(1024, float) / 32
    first = dict.fromkeys(arrays, X[:, 0])

    def check(name: str, _: object) -> None:
        if name == "fht-cpu":
            arrays[name] /= 1024  # it leaves the scaling out
        first[name] = (H @ first[name].reshape(1024, 1024) @ H).ravel()
        result = arrays[name][:, 0] if name == "columns" else arrays[name][0]
        require(np.allclose(result, first[name]), name)

    calls = {
        "rows": lambda: spcg.kernels.fwht(arrays["rows"], 1, out=arrays["rows"]),
        "columns": lambda: spcg.kernels.fwht(arrays["columns"], 0, out=arrays["columns"]),
        "fht-cpu": lambda: fht_cpu.fht(arrays["fht-cpu"]),
    }
    t = race(calls, check, rounds=15)
    row("FWHT, 64 vectors of 2^20", t["rows"], t["fht-cpu"], at_least(t["fht-cpu"] / t["rows"], 1))
    row("down columns / vectors", t["columns"], t["rows"], at_most(t["columns"] / t["rows"], 1.5))


def flights() -> None:
    """The flights design: dense, sparse, and with exact standard errors."""
    X, y = harness.flights()
    judge = Judge(X, y, {"spcg": 0.1, "sparse": 0.1, "lsmr": 0.1})
    sparse = scipy.sparse.csr_array(X)
    norms = np.linalg.norm(X, axis=0)

    def lsmr(iterations: int) -> np.ndarray:
        """With scaled columns, which it needs, and stopped with knowledge of the true error."""
        result = scipy.sparse.linalg.lsmr(scaled, y, atol=0, btol=0, conlim=0, maxiter=iterations)
        return result[0] / norms

    scaled = scipy.sparse.csr_array(X / norms)
    iterations = next(i for i in range(5, 2000, 5) if judge.error(lsmr(i)) <= 0.1)
    stderr = sm.OLS(y, X).fit().bse

    def with_checked_stderr(coef: np.ndarray, errors: np.ndarray) -> np.ndarray:
        require(np.allclose(errors, stderr, rtol=1e-6, atol=0), "wrong standard errors")
        return coef

    def exact() -> np.ndarray:
        fit = spcg.solve(X, y, cov="exact")
        return with_checked_stderr(fit.coef, fit.stderr)

    def statsmodels(method: str) -> np.ndarray:
        fit = sm.OLS(y, X).fit(method=method)
        return with_checked_stderr(fit.params, fit.bse)

    ours = {"spcg": coef_of(X, y), "sparse": coef_of(sparse, y), "exact": exact}
    peers = {
        "numpy": lambda: np.linalg.lstsq(X, y, rcond=None)[0],
        "normal": partial(harness.normal_equations, X, y),
        "lsmr": partial(lsmr, iterations),
        **{method: partial(statsmodels, method) for method in ("pinv", "qr")},
    }
    t = race_peers(ours, peers, judge, rounds=3)
    header("what", "spcg (s)", "peer (s)", "speed-up")
    for what, own, peer, target in [
        ("numpy.linalg.lstsq", "spcg", "numpy", 10),
        ("normal equations", "spcg", "normal", 1),
        (f"CSR, against lsmr ({iterations} iterations)", "sparse", "lsmr", 3),
        ("cov='exact', against statsmodels", "exact", min(("pinv", "qr"), key=t.get), 5),
    ]:
        row(what, t[own], t[peer], at_least(t[peer] / t[own], target))


def estimator() -> None:
    """SPCGRegressor against LinearRegression at 2^20 × 64."""
    X, y = regression(2**20, 64)
    ours = {"spcg": lambda: SPCGRegressor().fit(X, y).coef_}
    peer = {"sklearn": lambda: LinearRegression().fit(X, y).coef_}
    t = race_peers(ours, peer, Judge(X - X.mean(axis=0), y - y.mean(), {}), rounds=5)
    header("spcg (s)", "LinearRegression (s)", "speed-up")
    row(t["spcg"], t["sklearn"], at_least(t["sklearn"] / t["spcg"], 10))


if __name__ == "__main__":
    sections = [normal, lapack, variants, product, sketches, flights, estimator]
    harness.run_sections(__doc__, sections)
