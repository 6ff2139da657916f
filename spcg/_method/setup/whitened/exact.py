"""The exact set-up: QR's triangle from whitened reads, each of which checks itself.

Nearly always the first read passes. If not, its sums say how to do better, and Householder QR
is the last resort.
"""

import functools

import numpy as np

from ...._data import Rows
from ...._data.centring import careful_centring, checked
from ...._data.faults import find_fault
from ...._linalg.whitening import WhitenedFactor
from ...._types import Array
from ...iteration import flop_model as ledger
from ...iteration.monitor import Monitor
from ...iteration.records import Rounding, Setup
from ...iteration.system import Model, Problem
from .. import direct
from . import hessian
from .hessian import Sums
from .review import Review

_MOST_READS = 4


def set_up(rows: Rows, model: Model, monitor: Monitor, review: Review, drawn: int = 1) -> Setup:
    """From a first read. ``drawn`` counts the Hessians so far, with that one."""
    factor = review.trusted_factor(model.x0 is not None)
    if factor is None:
        return read_again(rows, model, monitor, review, drawn)
    sums = review.sums
    request, monitor.centring = sums.request, sums.request.centring
    problem = Problem.of(rows, model, monitor.ledger, request.centring, sums.survey)
    if request.gram.single:
        mend = functools.partial(instead_of, sums.request, problem, monitor, drawn)
    else:
        mend = functools.partial(_by_householder, rows, model, monitor, sums, drawn)
    return Setup(
        problem,
        hessian.preconditioner(sums, factor, problem),
        request.beta,
        drawn,
        rounding=_rounding(sums, factor),
        mend=mend,
    )


def read_again(rows: Rows, model: Model, monitor: Monitor, review: Review, drawn: int) -> Setup:
    """After a read that cannot serve."""
    sums = review.sums
    checked(sums.survey, rows)
    # Overflow gives infinity, so NaN is nearly sure to come from the data.
    if np.isnan(sums.squares).any() and (fault := find_fault(rows)):
        raise fault
    if drawn >= _MOST_READS:
        return _by_householder(rows, model, monitor, sums, drawn)
    request = review.next_request(model.penalty(rows.d), model.x0 is not None)
    return set_up(rows, model, monitor, _read(rows, request, monitor), drawn + 1)


def instead_of(
    rough: hessian.Request, problem: Problem, monitor: Monitor, drawn: int, beta: Array
) -> Setup:
    """Replaces a folded or float32 Hessian that has proved poor, from the iterate ``beta``."""
    rows, model = problem.system.rows, problem.model._replace(x0=None)
    request = rough._replace(gram=rough.gram._replace(fold=1, single=False), beta=beta)
    return set_up(rows, model, monitor, _read(rows, request, monitor), drawn + 1)


def triangle_from(rows: Rows, sums: Sums) -> Array | None:
    """For standard errors, where the centring and the residuals have to stay as they are."""
    for reads in range(1, _MOST_READS + 1):
        review = Review(rows, sums)
        if factor := review.accurate_factor:
            return factor.triangle / sums.request.scales
        if reads < _MOST_READS:
            sums = hessian.read(rows, review.with_better_columns())
    return None


def _read(rows: Rows, request: hessian.Request, monitor: Monitor) -> Review:
    size, terms = request.beta.shape[1], int(request.whitening.weak.sum())
    monitor.ledger.setup += ledger.cholesky(rows.n, size) + ledger.whitening(rows.n, terms)
    monitor.ledger.book_read(rows.n, *request.beta.shape)
    return Review(rows, hessian.read(rows, request))


def _rounding(sums: Sums, factor: WhitenedFactor) -> Rounding:
    request, cholesky = sums.request, factor.cholesky
    return Rounding(
        origin=request.beta,
        whitening=request.whitening,
        scales=request.scales,
        lengths=cholesky.norms,
        epsilon=cholesky.rounding,
        condition=cholesky.condition,
        growth=factor.growth,
        single=request.gram.single,
    )


def _by_householder(
    rows: Rows, model: Model, monitor: Monitor, sums: Sums, drawn: int, beta: Array | None = None
) -> Setup:
    monitor.centring, survey = careful_centring(rows, model.intercept, sums.survey)
    return direct.set_up(Problem.of(rows, model, monitor.ledger, monitor.centring, survey), drawn)
