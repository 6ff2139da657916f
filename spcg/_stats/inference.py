"""The work that each kind of ``cov`` needs at the end of a solve."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linalg.dependence import Dependence
from .._linalg.preconditioner import Factored, Preconditioner, restricted, with_ridge
from .._linalg.triangle import solve_upper
from .._method.iteration.records import Setup, Solution
from .._method.iteration.system import Problem
from .._method.setup import triangles
from .._types import Array
from .covariance import CovarianceFactors, whitener
from .sketch_error import sketch_error


class Inference(NamedTuple):
    factors: CovarianceFactors
    kind: str
    error: float | Callable[[], float]  # `Result.stderr_error`, or how to find it


class _Hessian(NamedTuple):
    factored: Preconditioner
    is_exact: bool = True
    error: float | Callable[[], float] = 0.0
    correction: float = 1.0  # for the bias of its inverse


def infer(solution: Solution, kind: str) -> Inference:
    problem, solved = solution.setup.problem, solution.setup.preconditioner
    centring, observations = problem.system.centring, problem.survey.rows
    per_freedom = 1 / (observations - solved.rank) if observations > solved.rank else np.nan
    hessian = _hessian(solution.setup, may_be_rough=kind == "sketch")
    factored = hessian.factored
    core: Array | None
    if kind == "HC1":
        core = _robust_core(problem, factored, solution.beta)
        variance = np.full(len(solution.rss), observations * per_freedom)
    else:
        core = _ridge_core(factored)
        variance = solution.rss * per_freedom * hessian.correction
    factors: CovarianceFactors = {
        "triangle": factored.triangle,
        "basis": factored.basis,
        "x_shift": centring.x_shift,
        "ridge": problem.model.ridge,
        "core": core,
        "sigma": np.sqrt(variance) / centring.y_scale,
        "design": factored.source.triangle,
        "aliased": _aliased(problem, solved),
    }
    kind = "exact" if kind == "sketch" and hessian.is_exact else kind
    return Inference(factors, kind, hessian.error)


def _hessian(setup: Setup, may_be_rough: bool) -> _Hessian:
    """The set-up's own if that will do, and else the exact one, at the cost of a read."""
    spectrum, rounding, factored = setup.spectrum, setup.rounding, setup.preconditioner
    problem = setup.problem
    if spectrum is None and not (rounding and rounding.single):
        return _Hessian(factored)
    if may_be_rough and rounding:
        return _Hessian(factored, False, rounding.distortion)
    if may_be_rough and spectrum and (spectrum.parts or spectrum.sketch is not None):
        error = functools.partial(sketch_error, spectrum, factored, problem.system.centring.x_shift)
        # Inverting a sketch overstates the inverse by r/(r - d).
        correction = 1 - factored.rank * spectrum.share
        # A stored sketch is too large to keep.
        return _Hessian(factored, False, error if spectrum.parts else error(), correction)

    triangle = triangles.of_design(problem, factored.source.triangle)
    exact = restricted(Factored.of(triangle, triangle.shape[1]), factored.basis)
    return _Hessian(with_ridge(exact, problem.model.ridge, problem.cutoff.lead))


def _ridge_core(factored: Preconditioner) -> Array | None:
    """``MᵀAᵀAM``, from the data's own triangle: the identity less the penalty would cancel."""
    if factored.unpenalised is None:
        return None
    root = solve_upper(factored.triangle, factored.unpenalised.T, transposed=True)
    return (root @ root.T)[None]


def _robust_core(problem: Problem, factored: Preconditioner, beta: Array) -> Array:
    """The Gram matrix of each target's scores, in whitened coordinates."""
    whiten = whitener(factored.triangle, factored.basis)
    scores = triangles.of_scores(problem, factored.source.triangle, beta)
    return np.array([root.T @ root for root in (triangle @ whiten for triangle in scores)])


def _aliased(problem: Problem, factored: Preconditioner) -> Array:
    """Marks the coefficients that the data do not determine, with the intercept first."""
    cutoff, design = problem.cutoff, factored.source.triangle
    if factored.basis is None:
        return np.zeros(design.shape[1], bool)
    lead = cutoff.lead
    dependence = factored.dependence or Dependence.among_independent_rows(design[lead:, lead:])
    if not lead:
        return dependence.aliased()
    of_intercept = dependence.involves_ones(cutoff.means(design), design[0, 0])
    return np.append(of_intercept, dependence.aliased())
