"""The work that each kind of ``cov`` needs at the end of a solve."""

import operator

import numpy as np

from .._method.job import Job, Solution
from .._types import Array
from .covariance import CovarianceFactors, whitener


def covariance_factors(job: Job, solution: Solution, kind: str) -> CovarianceFactors:
    factored, centring = solution.preconditioner, job.system.centring
    freedom = job.observations - factored.rank
    per_freedom = 1 / freedom if freedom > 0 else np.nan
    variance = solution.rss * per_freedom
    core = None
    if kind == "HC1":
        core = _core_from_data(job, solution, robust=True)
        variance = np.full(len(variance), job.observations * per_freedom)
    elif solution.sketch_rows is not None:
        if kind == "exact":
            core = _core_from_data(job, solution, robust=False)
        else:
            # Inverting a sketched Hessian overstates the inverse by r/(r - d).
            share = max(1 / solution.sketch_rows - 1 / job.system.rows.n, 0.0)
            variance = variance * (1 - factored.rank * share)
    return {
        "triangle": factored.triangle,
        "basis": factored.basis,
        "x_shift": centring.x_shift,
        "ridge": float(job.system.penalty[-1]),
        "core": core,
        "sigma": np.sqrt(variance) / centring.y_scale,
    }


def sketch_error(solution: Solution) -> float:
    """The typical relative error of a standard error that comes from the sketch."""
    if solution.sketch_rows is None:
        return 0.0
    return (2 * (solution.sketch_rows - solution.preconditioner.rank)) ** -0.5


def _core_from_data(job: Job, solution: Solution, robust: bool) -> Array:
    """``H⁻¹ · meat · H⁻¹`` in whitened coordinates, from one more read of the data."""
    system, beta = job.system, solution.beta
    size = system.unknowns
    whiten = whitener(solution.preconditioner.triangle, solution.preconditioner.basis)

    def gram_and_meats(piece: Array) -> Array:
        design = piece[:, :size]
        whitened = design @ whiten
        products = [whitened.T @ whitened]
        for residual in piece[:, size:].T - beta @ design.T if robust else ():
            scores = whitened * residual[:, None]
            products.append(scores.T @ scores)
        return np.array(products)

    products = system.reduce_augmented(gram_and_meats, operator.add)
    penalised = whiten * np.sqrt(system.penalty)[:, None]
    bread = np.linalg.inv(products[0] + penalised.T @ penalised)
    return bread @ (products[1:] if robust else products) @ bread
