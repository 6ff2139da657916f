"""The work that each kind of ``cov`` needs at the end of a solve."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._paper import sketch_error
from .._paper.iteration.records import Setup, Solution
from .._paper.iteration.restarted import SketchedSetup
from .._paper.iteration.whitened.folded import FoldedSetup
from .._paper.iteration.whitened.refinement import GramSetup
from .._paper.setup.whitened import triangles
from .._paper.system import Problem
from .._qr.dependence import Dependence
from .._qr.lapack import solve_upper
from .._qr.preconditioner import Preconditioner, whitener
from .._types import Array
from . import sandwich
from .covariance import CovarianceFactors
from .eliminated import EliminatedFactors


class Inference(NamedTuple):
    factors: CovarianceFactors | EliminatedFactors
    kind: str
    error: float | Callable[[], float] = 0.0  # `Result.stderr_error`, or how to find it
    clusters: int | None = None


class _Hessian(NamedTuple):
    factored: Preconditioner
    is_exact: bool = True
    error: float | Callable[[], float] = 0.0
    correction: float = 1.0  # for the bias of its inverse


def infer(solution: Solution, kind: str) -> Inference:
    problem = solution.setup.problem
    solved = solution.setup.preconditioner
    centring = problem.system.centring
    observations = problem.moments.rows
    hessian = _hessian(solution.setup) if kind == "sketch" else _exact_hessian(solution.setup)
    factored = hessian.factored
    clusters = None
    core: Array | None
    if kind == "cluster":
        to_coefficients = whitener(factored.triangle, factored.basis)
        layout = problem.system.rows.layout or ()
        clustered = sandwich.clustered(problem, solution.beta, to_coefficients, layout)
        core = clustered.core
        clusters = clustered.clusters
        variance = np.full(len(solution.rss), clustered.correction(observations, solved.rank))
    elif kind == "HC1":
        core = sandwich.robust_core(problem, factored, solution.beta)
        correction = observations * sandwich.per_freedom(observations, solved.rank)
        variance = np.full(len(solution.rss), correction)
    else:
        core = _ridge_core(factored)
        per_freedom = sandwich.per_freedom(observations, solved.rank)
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
    return Inference(factors, kind, hessian.error, clusters)


def _exact_hessian(setup: Setup) -> _Hessian:
    return _Hessian(triangles.exact_hessian(setup))


def _hessian(setup: Setup) -> _Hessian:
    """The set-up's own, if it can be told how far that is off."""
    factored = setup.preconditioner
    shift = setup.problem.system.centring.x_shift
    error: float | Callable[[], float]
    if isinstance(setup, GramSetup) and setup.rounding.single:
        return _Hessian(factored, is_exact=False, error=setup.rounding.distortion)
    if isinstance(setup, SketchedSetup):  # a sketch is too large to keep until this is asked for
        error = sketch_error.of_sketch(setup.sketch, setup.spectrum, factored, shift)
    elif isinstance(setup, FoldedSetup) and setup.parts:
        error = functools.partial(
            sketch_error.of_parts, setup.parts, setup.spectrum, factored, shift
        )
    else:
        return _exact_hessian(setup)
    correction = 1 - factored.rank * setup.spectrum.share  # its inverse is too large by r/(r - d)
    return _Hessian(factored, is_exact=False, error=error, correction=correction)


def _ridge_core(factored: Preconditioner) -> Array | None:
    """``MᵀAᵀAM``, from the data's own triangle: the identity less the penalty would cancel."""
    if factored.unpenalised is None:
        return None
    root = solve_upper(factored.triangle, factored.unpenalised.T, transposed=True)
    return (root @ root.T)[None]


def _aliased(problem: Problem, factored: Preconditioner) -> Array:
    """Marks the coefficients that the data do not determine, with the intercept first."""
    cutoff = problem.cutoff
    design = factored.source.triangle
    if factored.basis is None:
        return np.zeros(design.shape[1], bool)
    intercepts = cutoff.intercepts
    dependence = factored.dependence or Dependence.among_independent_rows(
        design[intercepts:, intercepts:]
    )
    if not intercepts:
        return dependence.aliased()
    of_intercept = dependence.involves_ones(cutoff.means(design), design[0, 0])
    return np.append(of_intercept, dependence.aliased())
