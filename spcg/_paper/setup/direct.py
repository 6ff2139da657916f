"""Householder QR of a system, block by block, so that only a piece of it is ever copied."""

import functools

import numpy as np

from ..._qr.lapack import WIDE, householder, stack
from ..._qr.preconditioner import Factored, Preconditioner, from_factored, with_ridge
from ..._rows import Rows
from ..._rows.faults import find_fault
from ..._types import Array
from .. import flop_model
from ..iteration.records import Setup
from ..system import Problem, System

_THREADED_WIDTH = 256  # from which an SVD of the triangle gains from threads


def set_up(problem: Problem, hessians: int) -> Setup:
    """``hessians`` counts those that were tried before."""
    exact = factor_by_qr(problem.system, problem)
    return Setup(problem=problem, preconditioner=exact, start=exact.solution, hessians=hessians)


def factor_by_qr(system: System, problem: Problem) -> Preconditioner:
    """``system`` is the problem's own, or a sketch of it."""
    size = system.unknowns
    workers = system.rows.workers
    augmented = augmented_factor(system, problem.system.rows)
    with workers.lent_to_blas(size >= _THREADED_WIDTH):
        return with_rank_and_ridge(Factored.of(augmented, size), problem)


def augmented_factor(system: System, data: Rows) -> Array:
    """A bad entry is looked for in ``data``."""
    size = system.unknowns
    system.flops.setup += flop_model.qr(system.rows.n, size)
    with system.rows.workers.lent_to_blas(size >= WIDE):
        augmented = _wide_factor(system, data) if size >= WIDE else _narrow_factor(system)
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
    return with_ridge(factored, problem.model.ridge, problem.cutoff.intercepts)


def _narrow_factor(system: System) -> Array:
    factor_piece = functools.partial(householder, size=system.unknowns)
    return system.reduce_augmented(factor_piece, functools.partial(stack, size=system.unknowns))


def _wide_factor(system: System, data: Rows) -> Array:
    """Pieces go into `stack` unfactored, which saves merging one triangle for each."""
    size = system.unknowns

    def add_piece(so_far: Array, piece: Array) -> Array:
        return stack(_triangular(so_far, size), piece, size)

    rows = system.reduce_augmented(lambda piece: piece, add_piece)
    has_intercept = size > data.d
    if len(rows) < size and not has_intercept:  # the row space is then all that is used
        return rows
    return _triangular(rows, size)


def _triangular(rows: Array, size: int) -> Array:
    # The first column settles it for nearly any rows that are not.
    if len(rows) > size + 1 or rows[1:, 0].any() or np.tril(rows[:, :size], -1).any():
        return householder(rows, size)
    return rows
