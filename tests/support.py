"""Problems and references that do not depend on spcg."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import spcg

ROOT = Path(__file__).resolve().parent.parent
NIST_FILE = ROOT.parent / "shared" / "data" / "nist_strd.json"


def in_the_sweep(*values):
    """Parameters that a plain run of the tests leaves out."""
    return [pytest.param(value, marks=pytest.mark.sweep) for value in values]


def gaussian(n=6000, d=12, seed=0, targets=()):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d))
    return X, X @ rng.standard_normal((d, *targets)) + rng.standard_normal((n, *targets))


def sketched(rows=1024, sketch="countsketch", **options):
    """A plan that forces the iterative path on a small problem."""
    return spcg.Plan(sketch, preconditioner_size=rows, **options)


def folded(fold=1, pilot=512, **options):
    """A plan that forces the Hessian of one read on a small problem."""
    return spcg.Plan("fold", preconditioner_size=pilot, fold=fold, **options)


PATHS = {
    "direct": spcg.Plan.direct(),
    "sketched": sketched(),
    "exact": folded(),
    "folded": folded(2, sizes=(1024,)),
}
# For problems that a sketch need not be able to serve.
may_give_way = pytest.mark.filterwarnings("ignore:the plan has given way")
every_path = pytest.mark.parametrize("plan", PATHS.values(), ids=PATHS)

# Which rows are folded together depends on the storage.
every_repeatable_path = pytest.mark.parametrize(
    "plan", list(PATHS.values())[:3], ids=list(PATHS)[:3]
)


def lapack_solver(X):
    """By Householder QR. Scaling by powers of two changes no rounding."""
    scales = np.ldexp(1.0, -np.frexp(np.abs(X).max(axis=0))[1])
    Q, R = scipy.linalg.qr(X * scales, mode="economic")
    return lambda y: (scipy.linalg.solve_triangular(R, Q.T @ y).T * scales).T


def lapack(X, y):
    return lapack_solver(X)(y)


class ErrorMeter:
    """The true error of coefficients, in the units of tol."""

    def __init__(self, X, y):
        solve = lapack_solver(X)
        self.X, self.exact = X, solve(y)
        # QR's own rounding grows with ‖y‖, and would hide that of a tight solve.
        self.exact += solve(y - X @ self.exact)
        n, d = X.shape
        self.unit = scipy.linalg.norm(y - X @ self.exact) * np.sqrt(d / (n - d))

    def __call__(self, coef):
        return scipy.linalg.norm(self.X @ (coef - self.exact)) / self.unit


def backward_error(X, y, coef):
    """Karlson and Waldén's estimate relative to ‖X‖, from a residual in extended precision."""
    wide = X.astype(np.longdouble)
    residual = y - wide @ coef
    gradient = (wide.T @ residual).astype(float)
    _, singular, right = np.linalg.svd(np.linalg.qr(X, mode="r"))
    mu = float(np.linalg.norm(residual)) / np.linalg.norm(coef)
    damped = right @ gradient / np.hypot(singular, mu)
    return np.linalg.norm(damped) / np.linalg.norm(coef) / singular[0]


def conditioned(n, d, condition, residual, seed):
    """Rotated singular vectors, and a residual that is the given share of ‖y‖."""
    rng = np.random.default_rng(seed)
    U = np.linalg.qr(rng.standard_normal((n, d + 1)))[0]
    V = np.linalg.qr(rng.standard_normal((d, d)))[0]
    X = U[:, :d] * np.geomspace(1, 1 / condition, d) @ V.T
    signal = X @ rng.standard_normal(d)
    return X, signal / np.linalg.norm(signal) * np.sqrt(1 - residual**2) + residual * U[:, d]


def nist(name):
    """The design, y, and the certified coefficients and standard errors."""
    if not NIST_FILE.exists():
        pytest.skip("NIST's data is not at ../shared/data/nist_strd.json")
    problem = json.loads(NIST_FILE.read_text())[name]
    x = np.array(problem["x"])
    powers = [x**power for power in range(1, problem["degree"] + 1)]
    X = np.hstack([np.ones((len(x), int(problem["intercept"]))), *powers])
    return X, np.array(problem["y"]), np.array(problem["coef"]), np.array(problem["stderr"])


def digits(computed, certified):
    return -np.log10(max(np.max(np.abs(computed / certified - 1)), 1e-15))


NIST_DIGITS = {
    **dict.fromkeys(["norris", "pontius", "noint1", "noint2", "longley", "wampler2"], 9),
    **dict.fromkeys(["wampler1", "wampler3", "wampler4"], 6),
    "filip": 7,
    "wampler5": 5,
}
