"""The set-up of a "fold" plan: the gradient and a Hessian together, in one read.

With ``fold=1`` that Hessian is exact. A folded one that cannot serve gives way to it at once.
"""

import functools

import numpy as np

from ...._qr.whitening import WhitenedFactor
from ...._rows.centring import checked
from ... import planner
from ...blind_step import Parts
from ...iteration.records import Setup, Task
from ...iteration.whitened.folded import FoldedSetup
from ...spectrum import Spectrum, embedding_bound
from ...system import Residual
from ..checks import null_space_is_real
from . import exact, hessian
from .first_read import FirstRead
from .hessian import Sums
from .review import Review

_LARGEST_SHARE = 0.9  # of one part in Ĥ; beyond it, the others cannot show its error
_FEWEST_PARTS = 3  # that give a usable variance


def set_up(task: Task) -> Setup:
    first = FirstRead(task)
    checked(first.sums.moments, task.rows)
    review = Review(task.rows, first.sums, is_start_given=task.model.x0 is not None)
    if first.sums.request.gram.fold == 1:
        return exact.set_up(task, first, review)
    return _folded(task, first, review) or exact.read_again(task, review, hessians=1)


def _folded(task: Task, first: FirstRead, review: Review) -> FoldedSetup | None:
    """None if the folded Hessian cannot serve."""
    sums = first.sums
    factor = review.trusted_factor()
    if factor is None:
        return None
    parts = _parts(sums, factor)
    if parts and not parts.shares.max() <= _LARGEST_SHARE:
        return None
    problem = task.problem(sums.request.centring, sums.moments)
    preconditioner = hessian.preconditioner(sums, factor, problem)
    if not null_space_is_real(problem.system, preconditioner, np.random.default_rng(task.seed)):
        return None

    work = planner.Workload.of(task.rows, problem.system.unknowns, task.tol)
    setup = functools.partial(
        FoldedSetup,
        problem=problem,
        preconditioner=preconditioner,
        hessians=1,
        fall_back=functools.partial(exact.instead_of, sums.request, task, 1),
        spectrum=_spectrum(sums, preconditioner.rank),
        parts=parts,
        read_budget=planner.read_budget(work, task.plan),
    )
    # After a step the gradient is only a prediction, and a null space needs the start put right.
    if not first.has_stepped and preconditioner.basis is None:
        gradient = sums.gradients - problem.system.penalty * first.beta
        return setup(start=first.beta, residual=Residual(gradient, sums.squares))
    if task.monitor.halted:
        return setup(start=first.beta)
    return setup(start=preconditioner.solution, stepped_rows=first.new_rows)


def _parts(sums: Sums, factor: WhitenedFactor) -> Parts | None:
    if len(sums.parts) < _FEWEST_PARTS:
        return None
    return Parts(
        half_grams=[part.half_gram for part in sums.parts],
        scales=sums.request.scales,
        whitening=sums.request.whitening,
        distortion=factor.cholesky.distortion,
    )


def _spectrum(sums: Sums, rank: int) -> Spectrum:
    fold = sums.request.gram.fold
    size = max(rank, 1)
    share = (fold - 1) / sums.rows
    rate = (size * share) ** 0.5
    bound = embedding_bound(rate, fold)
    if fold < 4:  # the bound is then √fold, which can be met, so leave room for rounding
        bound *= 1.1
    return Spectrum(size=size, share=share, rate=rate, embedding_bound=bound)
