"""The true error over many seeds, backward errors, and NIST's digits, for docs/accuracy.md."""

import itertools
import warnings

import harness
import numpy as np
from hard_problems import HARD_PROBLEMS
from harness import at_most, header, row
from sklearn.linear_model import LinearRegression
from support import NIST_DIGITS, ErrorMeter, backward_error, conditioned, digits, lapack, nist

import spcg
from spcg import Plan

COLUMNS = ("problem", "shape", "sketch", "largest error", "error / estimate", "mended", "reads")


def over_seeds(name: str, X: np.ndarray, y: np.ndarray, seeds: int, sketch: str = "auto") -> None:
    meter, plan = ErrorMeter(X, y), Plan.auto(*X.shape, stage1=False)
    if sketch != "auto":
        plan = Plan(sketch, preconditioner_size=plan.preconditioner_size)
    fits = [spcg.solve(X, y, plan=None if sketch == "auto" else plan, rng=s) for s in range(seeds)]
    harness.require(all(fit.converged and fit.n_sketches for fit in fits), f"{name} failed")
    errors = np.array([meter(fit.coef) for fit in fits])
    row(
        name.replace("_", " "),
        harness.shape_name(*X.shape),
        fits[0].plan.sketch,
        at_most(errors.max(), 0.1),
        at_most(max(errors / [fit.error_estimate for fit in fits]), 1),
        sum(fit.n_sketches > 1 for fit in fits),
        float(np.mean([fit.passes for fit in fits])),
    )


def seeds() -> None:
    """100 seeds at the default tol."""
    header(*COLUMNS)
    over_seeds("flights", *harness.flights(), 100)
    for n, d, condition in [
        (2**20, 64, 1e4),
        (2**20, 64, 1e8),
        (2**22, 16, 1e4),
        (2**18, 256, 1e4),
    ]:
        X, y, _ = spcg.datasets.make_problem(n, d, condition=condition, rng=0)
        over_seeds(f"the paper's, κ = {condition:.0e}", X, y, 100)


def hard() -> None:
    """200 seeds of the default plan, on problems large enough to end with a blind step."""
    header(*COLUMNS)
    for make in HARD_PROBLEMS:
        d = make(np.random.default_rng(0), 1000)[0].shape[1]
        n = max(2**17, 1 << (2**23 // d - 1).bit_length())
        over_seeds(make.__name__, *make(np.random.default_rng(0), n), 200)


def small() -> None:
    """200 seeds of each sketch, on the same problems with 30,000 rows."""
    header(*COLUMNS)
    for make, sketch in itertools.product(HARD_PROBLEMS, ("countsketch", "sparse_sign", "srht")):
        over_seeds(make.__name__, *make(np.random.default_rng(0), 30_000), 200, sketch)


def noiseless() -> None:
    """200 seeds where the bound of tol is below rounding level."""
    X, y, beta = spcg.datasets.make_problem(2**18, 32, noise=0, rotate=True, rng=0)
    header("y", "converged", "largest ‖X(coef - β)‖ / ‖Xβ‖", "reads")
    for name, share in [("in the range of X", 1), ("zero", 0)]:
        fits = [spcg.solve(X, share * y, rng=seed) for seed in range(200)]
        error = max(np.linalg.norm(X @ (fit.coef - share * beta)) for fit in fits)
        reads = float(np.mean([fit.passes for fit in fits]))
        row(name, sum(fit.converged for fit in fits), error / np.linalg.norm(y), reads)


def backward() -> None:
    """The largest backward error at tol=0, over 10 seeds and 6 residuals from 0 to ‖y‖."""
    header("condition", "spcg", "Householder QR", "most reads")
    for condition in (1.0, 1e3, 1e6, 1e9, 1e12):
        ours, theirs, reads = [], [], []
        for residual in (0, 1e-12, 1e-8, 1e-4, 0.5, 1):
            X, y = conditioned(2**17, 32, condition, residual, seed=0)
            fits = [spcg.solve(X, y, tol=0, rng=seed) for seed in range(10)]
            ours += [backward_error(X, y, fit.coef) for fit in fits]
            reads += [fit.passes for fit in fits]
            theirs.append(backward_error(X, y, lapack(X, y)))
        row(f"{condition:.0e}", at_most(max(ours), 2e-15), max(theirs), max(reads))


def certified() -> None:
    """Correct digits in the worst coefficient of NIST's problems: as given / repeated."""
    solvers = {
        "spcg, tol=0": lambda X, y: [spcg.solve(X, y, tol=0, rng=s).coef for s in range(20)],
        "numpy.linalg.lstsq": lambda X, y: [np.linalg.lstsq(X, y, rcond=None)[0]],
        "with rcond=1e-30": lambda X, y: [np.linalg.lstsq(X, y, rcond=1e-30)[0]],
        "LinearRegression": lambda X, y: [LinearRegression(fit_intercept=False).fit(X, y).coef_],
        "with tol=0": lambda X, y: [LinearRegression(fit_intercept=False, tol=0).fit(X, y).coef_],
    }
    header("problem", "promised", *solvers)
    for name, promised in sorted(NIST_DIGITS.items()):
        X, y, coef, _ = nist(name)
        copies = 200_000 // len(y)
        versions = [(X, y), (np.tile(X, (copies, 1)), np.tile(y, copies))]
        found = [
            [max(min(digits(c, coef) for c in solver(*version)), 0.0) for version in versions]
            for solver in solvers.values()
        ]
        missed = ", MISSED" if min(found[0]) < promised else ""
        row(name, f"{promised}{missed}", *(f"{given:.1f} / {tall:.1f}" for given, tall in found))


if __name__ == "__main__":
    warnings.simplefilter("error", spcg.RankWarning)
    harness.run_sections(__doc__, [seeds, hard, small, noiseless, backward, certified])
