"""Exact triangles for standard errors, by whitened reads after the solve.

The centring and the residuals have to stay as they are, so only the columns can be improved.
"""

import functools
from collections.abc import Callable

import numpy as np

from ...._qr.lapack import column_norms, householder, stack
from ...._qr.preconditioner import Factored, Preconditioner, restricted, with_ridge
from ...._rows import Block, Rows
from ...._rows.centring import scaling_for
from ...._types import Array
from ...iteration.records import Setup
from ...system import Problem, System
from . import hessian
from .hessian import Request, Sums
from .review import MOST_READS, Review


def exact_hessian(setup: Setup) -> Preconditioner:
    """The set-up's own if that is exact. Otherwise it costs a read."""
    if setup.is_exact:
        return setup.preconditioner
    problem = setup.problem
    rough = setup.preconditioner
    triangle = _of_design(problem, rough.source.triangle)
    exact = restricted(Factored.of(triangle, triangle.shape[1]), rough.basis)
    return with_ridge(exact, problem.model.ridge, problem.cutoff.intercepts)


def _of_design(problem: Problem, hint: Array) -> Array:
    """Of ``√W A``."""
    system = problem.system
    size = system.unknowns
    if _can_whiten(system, hint):
        request = _request(problem, hint, np.zeros((1, size)), target=0)
        triangle = _accurate_triangle(system.rows, hessian.read(system.rows, request))
        if triangle is not None:
            return triangle
    return _by_householder(system, lambda piece: piece[:, :size])


def of_scores(problem: Problem, hint: Array, beta: Array) -> list[Array]:
    """Of ``diag(W t) A`` for each target's residuals t, given that of ``√W A``."""
    system = problem.system
    rows = system.rows
    found: list[Array | None] = [None] * len(beta)
    if _can_whiten(system, hint):
        shared = _request(problem, hint, beta[:1], target=0).with_gram(robust=True)
        requests = [
            shared._replace(centring=system.centring.for_target(k), beta=beta[k, None], target=k)
            for k in range(len(beta))
        ]
        task = functools.partial(_sums_of_each, requests=requests)
        first = rows.reduce(task, _merge_each, flops=rows.gram_flops, result_bytes=hint.nbytes)
        found = [_accurate_triangle(rows, sums) for sums in first]

    triangles = []
    for target, triangle in enumerate(found):
        if triangle is None:
            triangle = _by_householder(system, functools.partial(_scores, beta=beta, target=target))
        triangles.append(triangle)
    return triangles


def _can_whiten(system: System, hint: Array) -> bool:
    return len(hint) == system.unknowns < system.rows.n


def _request(problem: Problem, hint: Array, beta: Array, target: int) -> Request:
    rows = problem.system.rows
    centring = problem.system.centring.for_target(target)
    gram = scaling_for(rows, column_norms(hint)[centring.intercept :], problem.moments.weight)
    # With room for correlated columns, and for the scores to be worse than the design.
    limit = hessian.exact_condition(rows.gram_rounding(), len(hint)) / 4
    return Request(centring, beta, gram, target=target).whitened_by(hint, limit)


def _accurate_triangle(rows: Rows, sums: Sums) -> Array | None:
    """From a first read, and from more if need be."""
    for reads in range(1, MOST_READS + 1):
        review = Review(rows, sums)
        if factor := review.accurate_factor():
            return factor.triangle / sums.request.scales
        if reads < MOST_READS:
            sums = hessian.read(rows, review.with_better_columns())
    return None


def _sums_of_each(block: Block, requests: list[Request]) -> list[Sums]:
    return [Sums.of(block, request) for request in requests]


def _merge_each(first: list[Sums], second: list[Sums]) -> list[Sums]:
    return list(map(Sums.merge, first, second))


def _scores(piece: Array, beta: Array, target: int) -> Array:
    size = beta.shape[1]
    design = piece[:, :size]
    residuals = piece[:, size + target] - design @ beta[target]
    return design * residuals[:, None]


def _by_householder(system: System, columns_of: Callable[[Array], Array]) -> Array:
    """``columns_of`` gets each piece of ``√W [A B]``."""
    size = system.unknowns
    return system.reduce_augmented(
        lambda piece: householder(columns_of(piece), size), functools.partial(stack, size=size)
    )
