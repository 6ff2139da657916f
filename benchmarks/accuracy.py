"""The true error over many seeds, backward errors, and NIST's digits, for docs/accuracy.md."""

import itertools
import warnings
from unittest import mock

import harness
import numpy as np
from hard_problems import HARD_PROBLEMS, ORDERED_PROBLEMS
from harness import at_most, header, row
from sklearn.linear_model import LinearRegression
from support import NIST_DIGITS, ErrorMeter, backward_error, conditioned, digits, lapack, nist

import spcg
from spcg import Plan
from spcg._solver.paper.pcg import PCG

TOL = 0.1  # where a step is most often blind, and the reference's own rounding does not show
COLUMNS = ("problem", "shape", "plan", "largest error", "error / estimate", "replaced", "reads")


def describe(plan: Plan) -> str:
    if plan.sketch != "fold":
        return plan.sketch
    return f"fold={plan.fold}" + ", subsamples" * bool(plan.sizes)


def over_seeds(name: str, X: np.ndarray, y: np.ndarray, seeds: int, sketch: str = "auto") -> None:
    meter, plan = ErrorMeter(X, y), Plan.auto(*X.shape, tol=TOL)
    if sketch != "auto":
        rows = Plan.auto(*X.shape, stage1=False).preconditioner_size
        plan = Plan(sketch, preconditioner_size=rows)
    count = 1 if plan.is_exact else seeds
    fits = [spcg.solve(X, y, tol=TOL, plan=plan, rng=seed) for seed in range(count)]
    harness.require(all(fit.converged and fit.n_sketches for fit in fits), f"{name} failed")
    errors = np.array([meter(fit.coef) for fit in fits])
    row(
        name.replace("_", " "),
        harness.shape_name(*X.shape),
        describe(fits[0].plan),
        at_most(errors.max(), TOL),
        at_most(max(errors / [max(fit.error_estimate, 1e-9) for fit in fits]), 1),
        sum(fit.n_sketches > 1 for fit in fits),
        float(np.mean([fit.passes for fit in fits])),
    )


def seeds() -> None:
    """100 seeds of the default plan."""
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
    """200 seeds of the default plan, on hard problems of 2^23 elements or more."""
    header(*COLUMNS)
    for make in HARD_PROBLEMS:
        d = make(np.random.default_rng(0), 1000)[0].shape[1]
        n = max(2**17, 1 << (2**23 // d - 1).bit_length())
        over_seeds(make.__name__, *make(np.random.default_rng(0), n), 200)


def small() -> None:
    """50 seeds of each stored sketch, on the same problems with 30,000 rows."""
    header(*COLUMNS)
    for make, sketch in itertools.product(HARD_PROBLEMS, ("countsketch", "sparse_sign", "srht")):
        over_seeds(make.__name__, *make(np.random.default_rng(0), 30_000), 50, sketch)


def ordered() -> None:
    """Over 20,000 solves on rows in time order, with each kind of random plan."""
    header(
        "shape",
        "plan",
        "solves",
        "blind steps",
        "largest error",
        "error / estimate",
    )
    for (n, d), plan, count in [
        ((2**16, 16), Plan("fold", (), (), 2048, fold=8), 700),
        ((2**16, 32), Plan("fold", (8192,), 1, 1024, fold=4), 700),
        ((2**16, 64), Plan("fold", (16384,), 1, 2048, fold=8), 500),
        ((2**16, 16), Plan("countsketch", (), (), 8192), 700),
        ((2**19, 16), Plan("countsketch", (), (), 32768), 120),
        ((2**19, 16), Plan("fold", (2**15, 2**17), 1, 4096, fold=16), 120),
        ((2**16, 300), Plan.auto(2**16, 300, tol=TOL), 30),
    ]:
        found = []
        with mock.patch.object(PCG, "step_by", autospec=True, side_effect=PCG.step_by) as step:
            for make in ORDERED_PROBLEMS:
                X, y = make(np.random.default_rng(0), n, d)
                judge = harness.Judge(X, y, {})
                for seed in range(count):
                    step.reset_mock()
                    fit = spcg.solve(X, y, tol=TOL, plan=plan, rng=seed, workers=1)
                    harness.require(fit.converged, f"{make.__name__} did not converge")
                    error = judge.error(fit.coef)
                    is_blind = step.called and step.call_args.args[1] < 1
                    found.append([is_blind, error, error / max(fit.error_estimate, 1e-9)])
        error, to_estimate = np.max(found, axis=0)[1:]
        blind = int(np.sum(found, axis=0)[0])
        row(
            harness.shape_name(n, d),
            describe(plan),
            len(found),
            blind,
            at_most(error, TOL),
            at_most(to_estimate, 1),
        )


def noiseless() -> None:
    """Where the bound of tol is below rounding level."""
    X, y, beta = spcg.datasets.make_problem(2**18, 32, noise=0, rotate=True, rng=0)
    header("y", "converged", "largest ‖X(coef - β)‖ / ‖Xβ‖", "reads")
    for name, share in [("in the range of X", 1), ("zero", 0)]:
        fits = [spcg.solve(X, share * y, rng=seed) for seed in range(3)]
        error = max(np.linalg.norm(X @ (fit.coef - share * beta)) for fit in fits)
        reads = float(np.mean([fit.passes for fit in fits]))
        row(name, sum(fit.converged for fit in fits), error / np.linalg.norm(y), reads)


def backward() -> None:
    """The largest backward error at tol=0, over 6 residuals from 0 to ‖y‖."""
    header("condition", "spcg", "Householder QR", "most reads")
    for condition in (1.0, 1e3, 1e6, 1e9, 1e12):
        ours, theirs, reads = [], [], []
        for residual in (0, 1e-12, 1e-8, 1e-4, 0.5, 1):
            X, y = conditioned(2**17, 32, condition, residual, seed=0)
            fits = [spcg.solve(X, y, tol=0, rng=seed) for seed in range(2)]
            ours += [backward_error(X, y, fit.coef) for fit in fits]
            reads += [fit.passes for fit in fits]
            theirs.append(backward_error(X, y, lapack(X, y)))
        row(f"{condition:.0e}", at_most(max(ours), 3 * max(theirs)), max(theirs), max(reads))


def certified() -> None:
    """Correct digits in the worst coefficient of NIST's problems: as given / repeated."""
    solvers = {
        "spcg, tol=0": lambda X, y: [spcg.solve(X, y, tol=0, rng=s).coef for s in range(2)],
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
    warnings.filterwarnings("ignore", "the plan has given way")  # the tables count those
    warnings.simplefilter("error", spcg.RankWarning)
    warnings.filterwarnings("ignore", "X column .* is kept")  # of the design with extreme scales
    harness.run_sections(__doc__, [seeds, hard, small, ordered, noiseless, backward, certified])
