"""The exact set-up: QR's triangle from whitened reads, each of which checks itself.

Nearly always the first read passes. If not, its sums say how to do better, and Householder QR
is the last resort. Throughout, ``hessians`` counts those that have been formed.
"""

from ...._qr.whitening import WhitenedFactor
from ...._rows.centring import careful_centring, checked
from ...._types import Array
from ...iteration.records import Setup, Task
from ...iteration.whitened.refinement import GramRounding, GramSetup
from .. import direct
from . import hessian
from .first_read import FirstRead
from .hessian import Request, Sums
from .review import MOST_READS, Review


def set_up(task: Task, first: FirstRead, review: Review) -> Setup:
    factor = review.trusted_factor()
    if factor is None:
        return read_again(task, review, hessians=1)
    return _accept(task, review.sums, factor, hessians=1, start=first.beta, new_rows=first.new_rows)


def read_again(task: Task, review: Review, hessians: int) -> Setup:
    """After a read that cannot serve."""
    checked(review.sums.moments, task.rows)
    review.raise_on_bad_entry()
    if hessians >= MOST_READS:
        return _by_householder(task, review.sums, hessians)
    return _read(task, review.next_request(task.model.penalty(task.rows.d)), hessians + 1)


def instead_of(rough: Request, task: Task, hessians: int, beta: Array) -> Setup:
    """Replaces a folded or float32 Hessian that has proved poor, from the iterate ``beta``."""
    task = task._replace(model=task.model._replace(x0=None))
    return _read(task, rough.made_exact()._replace(beta=beta), hessians + 1)


def _read(task: Task, request: Request, hessians: int) -> Setup:
    task.monitor.flops.count_exact_read(task.rows.n, request.beta, request.whitening.count_terms())
    sums = hessian.read(task.rows, request)
    review = Review(task.rows, sums, is_start_given=task.model.x0 is not None)
    factor = review.trusted_factor()
    if factor is None:
        return read_again(task, review, hessians)
    return _accept(task, sums, factor, hessians=hessians, start=request.beta, new_rows=task.rows.n)


def _accept(
    task: Task, sums: Sums, factor: WhitenedFactor, *, hessians: int, start: Array, new_rows: int
) -> Setup:
    request = sums.request

    def fall_back(beta: Array) -> Setup:
        if request.gram.single:
            return instead_of(request, task, hessians, beta)
        return _by_householder(task, sums, hessians)

    problem = task.problem(request.centring, sums.moments)
    return GramSetup(
        problem=problem,
        preconditioner=hessian.preconditioner(sums, factor, problem),
        start=start,
        hessians=hessians,
        fall_back=fall_back,
        rounding=_rounding(request, factor),
        new_rows=new_rows,
    )


def _rounding(request: Request, factor: WhitenedFactor) -> GramRounding:
    return GramRounding(
        origin=request.beta,
        whitening=request.whitening,
        scales=request.scales,
        lengths=factor.cholesky.norms,
        epsilon=factor.cholesky.rounding,
        condition=factor.cholesky.condition,
        growth=factor.growth,
        single=request.gram.single,
    )


def _by_householder(task: Task, sums: Sums, hessians: int) -> Setup:
    centring, moments = careful_centring(task.rows, task.model.intercept, sums.moments)
    return direct.set_up(task.problem(centring, moments), hessians)
