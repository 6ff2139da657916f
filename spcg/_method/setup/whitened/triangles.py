"""Exact triangles for standard errors, by whitened reads after the solve."""

import functools

import numpy as np

from ...._data import Block
from ...._data.centring import scaling_for
from ...._linalg.preconditioner import Factored, Preconditioner, restricted, with_ridge
from ...._linalg.triangle import column_norms, householder, stack
from ...._linalg.whitening import Whitening
from ...._types import Array
from ...iteration.records import Setup
from ...iteration.system import Problem, System
from . import exact, hessian
from .hessian import Request, Sums


def exact_hessian(setup: Setup) -> Preconditioner:
    """The set-up's own if that is exact. Otherwise it costs a read."""
    problem, rough = setup.problem, setup.preconditioner
    if setup.is_exact:
        return rough
    (triangle,) = _triangles(problem, rough.source.triangle, None)
    factored = restricted(Factored.of(triangle, triangle.shape[1]), rough.basis)
    return with_ridge(factored, problem.model.ridge, problem.cutoff.lead)


def of_scores(problem: Problem, hint: Array, beta: Array) -> list[Array]:
    """Of ``diag(W t) A`` for each target's residuals t, given that of ``√W A``."""
    return _triangles(problem, hint, beta)


def _triangles(problem: Problem, hint: Array, beta: Array | None) -> list[Array]:
    system, rows, size = problem.system, problem.system.rows, problem.system.unknowns
    targets = range(1 if beta is None else len(beta))
    found: list[Array | None] = [None] * len(targets)
    if len(hint) == size < rows.n:
        shared = _request(problem, hint, robust=beta is not None)
        requests = [
            shared._replace(
                centring=system.centring.for_target(target),
                beta=np.zeros((1, size)) if beta is None else beta[target, None],
                target=target,
            )
            for target in targets
        ]
        task = functools.partial(_sums_of_each, requests=requests)
        first = rows.reduce(task, _merge_each, flops=rows.gram_flops, result_bytes=8 * size**2)
        found = [exact.triangle_from(rows, sums) for sums in first]
    return [
        _by_householder(system, beta, target) if triangle is None else triangle
        for target, triangle in enumerate(found)
    ]


def _request(problem: Problem, hint: Array, robust: bool) -> Request:
    rows, centring = problem.system.rows, problem.system.centring
    gram = scaling_for(rows, column_norms(hint)[centring.intercept :], problem.survey.weight)
    request = Request(centring, np.empty(0), gram._replace(robust=robust))
    # With room for correlated columns, and for the scores to be worse than the design.
    limit = hessian.exact_condition(rows.gram_rounding(False), len(hint)) / 4
    whitening = Whitening.for_hint(hint * request.scales, limit)
    return request._replace(whitening=whitening.with_whole_terms(1 / request.scales, 1e-12))


def _sums_of_each(block: Block, requests: list[Request]) -> list[Sums]:
    return [Sums.of(block, request) for request in requests]


def _merge_each(first: list[Sums], second: list[Sums]) -> list[Sums]:
    return list(map(Sums.merge, first, second))


def _by_householder(system: System, beta: Array | None, target: int) -> Array:
    size = system.unknowns

    def of_piece(piece: Array) -> Array:
        design = piece[:, :size]
        if beta is not None:
            design = design * (piece[:, size + target] - design @ beta[target])[:, None]
        return householder(design, size)

    return system.reduce_augmented(of_piece, functools.partial(stack, size=size))
