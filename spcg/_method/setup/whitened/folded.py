"""The set-up of a "fold" plan: the gradient and a Hessian together, in one read.

With ``fold=1`` that Hessian is exact. A folded one that cannot serve gives way to it at once.
"""

import functools
from dataclasses import replace

import numpy as np

from ...._data import Rows
from ...._data.centring import checked
from ...._linalg.whitening import WhitenedFactor
from ... import planner
from ...iteration.monitor import Monitor
from ...iteration.records import Setup
from ...iteration.spectrum import Parts, Spectrum, stretch
from ...iteration.system import Model, Problem
from ...schedule import Schedule
from ..sketched.subproblems import null_space_is_real
from . import exact, hessian
from .first_read import Walk
from .hessian import Sums
from .review import Review

_LARGEST_SHARE = 0.9  # of one part in Ĥ; beyond it, the others cannot show its error


def set_up(
    rows: Rows, model: Model, plan: Schedule, tol: float, seed: int, monitor: Monitor
) -> Setup:
    walk = Walk(rows, model, plan, tol, seed, monitor)
    sums, request = walk.sums, walk.sums.request
    survey, review = checked(sums.survey, rows), Review(rows, sums)
    if request.gram.fold == 1:
        setup = exact.set_up(rows, model, monitor, review)
        is_first_read = setup.sketches == 1
        return (
            replace(setup, start=walk.beta, unreported=walk.last_rows) if is_first_read else setup
        )

    factor, parts = review.trusted_factor(model.x0 is not None), _parts(sums)
    if factor is None or (parts and not parts.shares.max() <= _LARGEST_SHARE):
        return exact.read_again(rows, model, monitor, review, 1)
    problem = Problem.of(rows, model, monitor.ledger, request.centring, survey)
    factored = hessian.preconditioner(sums, factor, problem)
    if not null_space_is_real(problem.system, factored, np.random.default_rng(seed)):
        return exact.read_again(rows, model, monitor, review, 1)

    # After a level the gradient is only a prediction, and a null space needs the start put right.
    has_gradient = walk.beta is walk.start and factored.basis is None
    steps = not has_gradient and not monitor.halted
    at_start = sums.gradients - problem.system.penalty * walk.beta, sums.squares
    return Setup(
        problem,
        factored,
        factored.solution if steps else walk.beta,
        1,
        spectrum=_spectrum(sums, factor, parts, factored.rank, tried=steps),
        at_start=at_start if has_gradient else None,
        unreported=walk.last_rows if steps else 0,
        patience=planner.patience(rows.n, len(factored.scales), tol, rows.nnz, rows.storage, plan),
        mend=functools.partial(exact.instead_of, request, problem, monitor, 1),
    )


def _parts(sums: Sums) -> Parts | None:
    halves = [half for _, half in sums.parts]
    return Parts(halves, sums.request.scales, sums.request.whitening) if len(halves) > 2 else None


def _spectrum(
    sums: Sums, factor: WhitenedFactor, parts: Parts | None, rank: int, tried: bool
) -> Spectrum:
    fold, size = sums.request.gram.fold, max(rank, 1)
    share = (fold - 1) / sums.rows
    rate = (size * share) ** 0.5
    bound = 1.1 * stretch(rate, fold) if fold < 4 else stretch(rate, fold)
    return Spectrum(size, share, bound, rate, factor.cholesky.distortion, parts=parts, tried=tried)
