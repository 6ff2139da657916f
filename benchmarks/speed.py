"""spcg side by side with its peers. Prints tables of docs/performance.md."""

import pickle
from functools import partial

import harness
import numpy as np
import scipy.linalg
from harness import (
    Judge,
    at_least,
    at_most,
    coef_of,
    header,
    race,
    race_peers,
    regression,
    require,
    row,
    shape_name,
)
from sklearn.linear_model import LinearRegression, Ridge, RidgeCV
from sklearn.model_selection import KFold

import spcg
from spcg.sklearn import SPCGRegressor, SPCGRidgeCV

# Each with the targets for the default and for tol=0, as speed-ups on the best normal equations.
SHAPES = {
    (2**22, 16): (1.5, 1.5),
    (2**20, 64): (2, 1.2),
    (2**18, 256): (4, 1.4),
    (2**17, 1024): (3.8, 1.2),
}
RAGGED = dict(
    zip(
        [(4_000_037, 17), (1_000_003, 63), (270_001, 250), (133_333, 1000)],
        SHAPES.values(),
        strict=True,
    )
)


def normal() -> None:
    """Against the fastest normal equations, and LAPACK."""
    header(
        "shape", "a read", "default", "tol=0", "reads", "best NE", "default on it", "tol=0 on it"
    )
    timings = {}
    for shape, targets in (SHAPES | RAGGED).items():
        X, y = regression(*shape)
        t = timings[shape] = race_normal(X, y, with_lapack=shape in SHAPES)
        best = min(harness.NORMAL_EQUATIONS, key=t.get)
        ours = t["spcg"], t["spcg, tol=0"]
        reads = f"{spcg.solve(X, y).passes}, {spcg.solve(X, y, tol=0).passes}"
        speed_ups = (
            at_least(t[best] / own, target) for own, target in zip(ours, targets, strict=True)
        )
        row(shape_name(*shape), t["read"], *ours, reads, f"{best}, {t[best]:.3g}", *speed_ups)

    peers = [*harness.NORMAL_EQUATIONS, "numpy.linalg.lstsq", "gelsy"]
    header("shape", *peers)
    for shape in SHAPES:
        row(shape_name(*shape), *(timings[shape][name] for name in peers))


def race_normal(X: np.ndarray, y: np.ndarray, with_lapack: bool) -> dict[str, float]:
    judge = Judge(X, y, {"spcg": 1e-4})
    gradient = X.T @ y

    def check(name: str, answer: np.ndarray) -> None:
        if name == "read":
            require(np.allclose(answer, gradient, rtol=1e-6), "the read gave a wrong answer")
        else:
            judge(name, answer)

    calls = {
        "read": lambda: spcg.kernels.normal_matvec(X, np.zeros(X.shape[1]), y)[0],
        "spcg": coef_of(X, y),
        "spcg, tol=0": coef_of(X, y, tol=0),
        **{name: partial(solver, X, y) for name, solver in harness.NORMAL_EQUATIONS.items()},
    }
    if X.shape[1] > 64:  # threads pay here
        t = race(calls, check, rounds=5 if X.shape[1] > 500 else 11)
    else:
        t = race_peers(calls, {"X.T @ X": calls["X.T @ X"]}, check, rounds=15)
    lapack = {
        "numpy.linalg.lstsq": lambda: np.linalg.lstsq(X, y, rcond=None)[0],
        "gelsy": lambda: scipy.linalg.lstsq(X, y, lapack_driver="gelsy", check_finite=False)[0],
    }
    return t | race(lapack if with_lapack else {}, check, rounds=1)


def variants() -> None:
    """Other inputs and options at 2^20 × 64."""
    X, y = harness.correlated(2**20, 64)
    single = X.astype(np.float32)
    X[:] = single
    Y = y[:, None] + 100 * np.random.default_rng(1).standard_normal((len(y), 8))
    one, eight = Judge(X, y, {"": 1e-4}), Judge(X, Y, {"": 1e-4})
    trap = X.copy()
    trap[:, -1] = X[:, 0]
    without_last = Judge(X[:, :-1], y, {"": 1e-4})

    def check(name: str, coef: np.ndarray) -> None:
        if name == "a repeated column":
            without_last("", np.append(coef[0] + coef[-1], coef[1:-1]))
        else:
            (one if coef.ndim == 1 else eight)("", coef)

    calls = {
        "default": coef_of(X, y),
        "Fortran order": coef_of(np.asfortranarray(X), y),
        "float32": coef_of(single, y),
        "8 targets": coef_of(X, Y),
        "a repeated column": coef_of(trap, y, ridge=1e-300),
        "tol=0": coef_of(X, y, tol=0),
        "cov='exact'": coef_of(X, y, cov="exact"),
        "cov='HC1'": coef_of(X, y, cov="HC1"),
    }
    t = race(calls, check, rounds=15)
    header("what", "seconds", "over the default")
    for name, seconds in t.items():
        row(name, seconds, seconds / t["default"])
    header("what", "measured")
    row("Fortran order over C order", at_most(t["Fortran order"] / t["default"], 1.25))
    row("cov='HC1' over cov='exact'", at_most(t["cov='HC1'"] / t["cov='exact'"], 2.3))
    row("cov='exact' over tol=0", at_most(t["cov='exact'"] / t["tol=0"], 1.3))
    for name in ("default", "tol=0"):
        row(
            f"{name}, extra memory in % of X",
            at_most(100 * harness.peak_bytes(calls[name]) / X.nbytes, 2),
        )


def lstsq() -> None:
    """spcg.lstsq and spcg.solve against NumPy's lstsq, as multiples of its time."""
    header("shape", "targets", "NumPy (ms)", "lstsq", "solve")
    narrow = [(50, 3), (100, 3), (1000, 10), (5000, 3), (200_000, 1), (600_000, 1), (10_000, 30)]
    wide = [(200, 100), (2000, 400), (1100, 1000), (50_000, 20), (200_000, 20)]
    many = [(4000, 3, 5000), (100, 3, 2000), (2000, 50, 2000)]
    for n, d, k in [(*shape, 1) for shape in narrow + wide] + many:
        rng = np.random.default_rng(0)
        a, b = rng.standard_normal((n, d)), rng.standard_normal((n, k) if k > 1 else n)
        expected = np.linalg.lstsq(a, b, rcond=None)[0]
        t = race_peers(
            {"lstsq": partial(spcg.lstsq, a, b), "solve": lambda a=a, b=b: [spcg.solve(a, b).coef]},
            {"numpy": partial(np.linalg.lstsq, a, b, rcond=None)},
            lambda name, found, x=expected: require(np.allclose(found[0], x, atol=1e-4), name),
            rounds=5,
        )
        of_solve = at_most(t["solve"] / t["numpy"], 5 if n < 1000 else 1.4)
        row(shape_name(n, d), k, 1e3 * t["numpy"], at_most(t["lstsq"] / t["numpy"], 1), of_solve)


def estimator() -> None:
    """SPCGRegressor against LinearRegression at 2^20 × 64."""
    X, y = harness.correlated(2**20, 64)
    ours = {"spcg": lambda: SPCGRegressor().fit(X, y).coef_}
    peer = {"sklearn": lambda: LinearRegression().fit(X, y).coef_}
    t = race_peers(ours, peer, Judge(X - X.mean(axis=0), y - y.mean(), {}), rounds=2)
    header("spcg (s)", "LinearRegression (s)", "speed-up")
    row(t["spcg"], t["sklearn"], at_least(t["sklearn"] / t["spcg"], 10))


def targets() -> None:
    """SPCGRegressor on float32 200,000 × 512."""
    X, y = (own.astype(np.float32) for own in harness.correlated(200_000, 512))
    Y = y[:, None] + 100 * np.random.default_rng(1).standard_normal((len(y), 100), np.float32)
    Y[:, 0] = y
    expected = Ridge().fit(X.astype(float), y.astype(float)).coef_
    calls = {
        "1 target": lambda: SPCGRegressor(1.0).fit(X, y),
        "100 targets": lambda: SPCGRegressor(1.0).fit(X, Y),
        "10 targets, an alpha each": lambda: SPCGRegressor(np.arange(1, 11)).fit(X, Y[:, :10]),
    }
    t = race(calls, lambda name, m: require(np.allclose(m.coef_.flat[:512], expected), name), 3)
    header("what", "seconds", "ratio")
    for name, seconds in t.items():
        row(name, seconds, at_most(seconds / t["1 target"], 2.5))
    for name, target in [("1 target", y), ("100 targets", Y)]:
        model, peer = calls[name](), Ridge().fit(X, target)
        first = X[:9] @ model.coef_.T + model.intercept_
        predictions = {"spcg": partial(model.predict, X), "Ridge": partial(peer.predict, X)}
        t = race(predictions, lambda n, p, p0=first: require(np.allclose(p[:9], p0, 0, 1), n))
        row(f"predict, {name}", t["spcg"], at_least(t["Ridge"] / t["spcg"], 0.8))
    row("pickle, in d × d doubles", "", len(pickle.dumps(calls["1 target"]())) / (8 * 512**2))


def many_targets() -> None:
    """SPCGRegressor against Ridge, with 1,000 targets on 100,000 × 768."""
    rng = np.random.default_rng(0)
    designs = {
        "independent": rng.standard_normal((100_000, 768)),
        "correlated": harness.correlated(100_000, 768)[0] / 30,
    }
    header("columns", "dtype", "spcg (s)", "Ridge (s)", "speed-up")
    for name, X in designs.items():
        Y = X @ rng.standard_normal((768, 1000)) / 30 + rng.standard_normal((len(X), 1000))
        first = Ridge().fit(X, Y[:, 0]).coef_

        def check(name: str, model: Ridge, first: np.ndarray = first) -> None:
            require(np.allclose(model.coef_[0], first, 0, 1e-3), name)

        for dtype, target in [("float32", 0.7), ("float64", 1)]:
            given = X.astype(dtype), Y.astype(dtype)
            kinds = {"spcg": SPCGRegressor, "Ridge": Ridge}
            t = race({own: partial(kind(1.0).fit, *given) for own, kind in kinds.items()}, check, 3)
            row(name, dtype, t["spcg"], t["Ridge"], at_least(t["Ridge"] / t["spcg"], target))


def ridge_cv() -> None:
    """SPCGRidgeCV against RidgeCV at 100,000 × 300, with 8 alphas and 5 folds."""
    X, y = harness.correlated(100_000, 300)
    y += 3000 * np.random.default_rng(1).standard_normal(len(y))
    alphas = np.geomspace(10, 1e8, 8)
    header("folds", "alpha_", "spcg (s)", "RidgeCV (s)", "speed-up")
    for name, cv in [("consecutive", 5), ("shuffled", KFold(5, shuffle=True, random_state=0))]:
        expected = RidgeCV(alphas, cv=cv).fit(X, y)

        def check(name: str, model: RidgeCV, expected: RidgeCV = expected) -> None:
            require(model.alpha_ == expected.alpha_, f"{name} picks another alpha")
            require(np.allclose(model.coef_, expected.coef_), f"{name} has other coefficients")

        kinds = {"spcg": SPCGRidgeCV, "RidgeCV": RidgeCV}
        t = race({n: partial(kind(alphas, cv=cv).fit, X, y) for n, kind in kinds.items()}, check, 2)
        speed_up = at_least(t["RidgeCV"] / t["spcg"], 8)
        row(name, float(expected.alpha_), t["spcg"], t["RidgeCV"], speed_up)


if __name__ == "__main__":
    sections = [normal, variants, lstsq, estimator, targets, many_targets, ridge_cv]
    harness.run_sections(__doc__, sections)
