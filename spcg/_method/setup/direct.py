"""Householder QR of a system, block by block, so that only a piece of it is ever copied."""

import functools

import numpy as np

from ..._data import Rows
from ..._data.faults import find_fault
from ..._linalg.preconditioner import Factored, Preconditioner, from_factored, with_ridge
from ..._linalg.triangle import WIDE, householder, stack
from ..._types import Array
from ..iteration import flop_model as ledger
from ..iteration.records import Setup
from ..iteration.system import Problem, System

_THREADED_WIDTH = 256


def set_up(problem: Problem, sketches: int = 0) -> Setup:
    factored = factor_by_qr(problem.system, problem)
    return Setup(problem, factored, factored.solution, sketches)


def factor_by_qr(system: System, problem: Problem) -> Preconditioner:
    """``system`` is the problem's own, or a sketch of it."""
    size, workers = system.unknowns, system.rows.workers
    augmented = augmented_factor(system, problem.system.rows)
    with workers.lent_to_blas(size >= _THREADED_WIDTH):
        return with_rank_and_ridge(Factored.of(augmented, size), problem)


def augmented_factor(system: System, data: Rows) -> Array:
    """A bad entry is looked for in ``data``."""
    size = system.unknowns
    system.ledger.setup += ledger.qr(system.rows.n, size)
    with system.rows.workers.lent_to_blas(size >= WIDE):
        augmented = _by_pieces(system, data_has_intercept=size > data.d)
    if not np.isfinite(augmented).all():
        overflow = ValueError(
            "X has entries so large that their weighted sums overflow; rescale it"
        )
        raise find_fault(data) or overflow
    return augmented


def with_rank_and_ridge(
    source: Factored, problem: Problem, condition: float = 0.0
) -> Preconditioner:
    """The one back end of every triangle."""
    factored = from_factored(source, problem.cutoff, condition)
    return with_ridge(factored, problem.model.ridge, problem.cutoff.lead)


def _by_pieces(system: System, data_has_intercept: bool) -> Array:
    size = system.unknowns
    if size < WIDE:
        steps = (functools.partial(step, size=size) for step in (householder, stack))
        return system.reduce_augmented(*steps)

    def factored(rows: Array) -> Array:
        is_done = len(rows) <= size + 1 and not (
            rows[1:, 0].any() or np.tril(rows[:, :size], -1).any()
        )
        return rows if is_done else householder(rows, size)

    # Pieces go into `stack` unfactored, which saves merging one triangle for each.
    rows = system.reduce_augmented(lambda piece: piece, lambda a, b: stack(factored(a), b, size))
    # Of a wide A without an intercept, the row space is all that is used.
    return rows if len(rows) < size and not data_has_intercept else factored(rows)
