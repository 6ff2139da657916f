"""From a plan to what Algorithm 1 takes: nested systems, a preconditioner and a start.

A sketch can lose a direction that X has. That is caught here, or by PCG later, and mended by
drawing a denser one.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from .. import _flops
from .._linalg.preconditioner import Preconditioner, from_gram, from_triangle, gram_error
from .._linalg.triangle import gram_matrix, qr_triangle
from .._plan import Plan
from .._types import Array
from . import sketches as _sketches
from . import spectrum as _spectrum
from .job import Job, NonFiniteDataError
from .system import System, row_dots, row_norms

MAX_SKETCHES = 4

# A rank decision may differ between the sketch and the data by the sketch's distortion.
_NULL_SLACK = 4.0


@dataclass
class Setup:
    preconditioner: Preconditioner
    spectrum: _spectrum.Spectrum
    start: Array
    levels: list[tuple[System, int]] = field(default_factory=list)  # with their iterations


def set_up(job: Job) -> Setup:
    """Sketch by the plan. If that sketch is singular, Stage I is dropped along with it."""
    return _attempt(job, job.plan) or mend(job)


def mend(job: Job) -> Setup:
    """Replace a poor sketch by sparse sign sketches of growing size."""
    while job.sketches < MAX_SKETCHES:
        size = max(job.plan.preconditioner_size, 8 * job.system.unknowns, 512)
        size <<= job.sketches - 1
        plan = Plan("sparse_sign", (), (), size, nonzeros=8, factorization=job.plan.factorization)
        if setup := _attempt(job, plan):
            return setup
    raise np.linalg.LinAlgError(
        f"{MAX_SKETCHES} sketches in a row disagree with X about its rank, so rcond="
        f"{job.rcond:g} lies among its singular values. Choose another, or plan=Plan.direct()."
    )


def _attempt(job: Job, plan: Plan) -> Setup | None:
    seeds = np.random.SeedSequence(job.seed, spawn_key=(job.sketches,))
    job.sketches += 1
    sketches = _sketches.draw(job.system, plan, seeds, job.workers)
    job.monitor.setup += _sketches.sketch_flops(plan, job.system.rows.n, job.system.unknowns)
    sketch = sketches.for_preconditioner
    preconditioner = _factor_sketch(job, sketch, plan.factorization)
    generator = np.random.default_rng(seeds)
    if preconditioner is None or not _null_space_is_real(job, preconditioner, generator):
        return None
    levels = [job.system.on_sketch(rows, job.workers, gain) for rows, gain in sketches.levels]
    return Setup(
        preconditioner,
        _spectrum.predict(job.system, sketch, preconditioner, generator, job.workers),
        _start(job, preconditioner),
        list(zip(levels, plan.iterations, strict=True)),
    )


def _factor_sketch(job: Job, sketch: Array, factorization: str) -> Preconditioner | None:
    """By the cheapest method that the sketch's condition allows. None if it lost the intercept."""
    system = job.system.on_sketch(sketch, job.workers)
    rows, size = len(sketch), system.unknowns
    precisions = _spectrum.gram_precisions(rows, size) if factorization == "auto" else ()
    for precision in precisions:
        job.monitor.setup += _flops.cholesky(rows, size)
        gram = gram_matrix(sketch, precision, job.workers)
        if factored := from_gram(gram, system.penalty, precision, job.rcond):
            return _polished(job, system, factored, precision)
    if job.lead and not sketch[:, 0].any():
        return None
    return factor_by_qr(job, system)


def factor_by_qr(job: Job, system: System) -> Preconditioner:
    job.monitor.setup += _flops.qr(system.rows.n, system.unknowns)
    triangle = qr_triangle(system, job.workers)
    if not np.isfinite(triangle).all():
        raise NonFiniteDataError
    if system.unknowns < 256:
        return from_triangle(triangle, system.penalty, job.lead, job.rcond)
    with job.workers.lent_to_blas():
        return from_triangle(triangle, system.penalty, job.lead, job.rcond)


def _polished(
    job: Job, sketch: System, factored: Preconditioner, precision: type
) -> Preconditioner:
    """Refine the sketch's solution until the Gram matrix's rounding is below the sketch's error.

    A step here costs a read of the sketch, and spares iterations on the full data.
    """
    rows, size = sketch.rows.n, sketch.unknowns
    contraction = gram_error(factored.condition, size, precision)
    error = contraction * row_norms(factored.projection)
    # The Gram matrix gives the objective only to within its own rounding.
    objective = factored.objective - error * row_norms(factored.projection)
    for _ in range(3):
        if (error**2 <= 0.1 * objective * size / rows).all():
            break
        job.monitor.count_residual(sketch)
        gradient, objective = sketch.residual(factored.solution)
        step = factored.whiten(gradient)
        objective = np.maximum(objective - row_dots(step, step), 0.0)
        factored = replace(factored, projection=factored.projection + step)
        error = contraction * row_norms(step)
    return factored


def _null_space_is_real(job: Job, factored: Preconditioner, generator: np.random.Generator) -> bool:
    """Test random combinations of the directions that the sketch lacks against the data."""
    if factored.null_vectors is None:
        return True
    mix = generator.standard_normal((3, len(factored.null_vectors)))
    probes = mix / row_norms(mix)[:, None] @ factored.null_vectors
    # A column that vanished has no known scale. Only an exact zero confirms it.
    vanished = (factored.scales == 0) * generator.uniform(1, 2, len(factored.scales)) * 2.0**500
    job.monitor.count_residual(job.system)
    _, squares = job.system.product(np.vstack([probes, vanished]))
    return bool(squares[:-1].max() <= _NULL_SLACK**2 and squares[-1] == 0)


def _start(job: Job, factored: Preconditioner) -> Array:
    """The sketch's solution, or the user's ``x0`` with the intercept that suits it."""
    solution = factored.solution
    if job.x0 is None:
        return solution
    move = np.zeros_like(solution)
    move[:, job.lead :] = job.x0 * job.system.centring.y_scale[:, None] - solution[:, job.lead :]
    if factored.basis is not None:
        move = np.linalg.solve(factored.basis.T @ factored.basis, (move @ factored.basis).T).T
    if job.lead:
        move[:, 0] = -(move @ factored.triangle[0]) / factored.triangle[0, 0]
    start = solution + (move if factored.basis is None else move @ factored.basis.T)
    if not (row_norms(start * factored.scales) < 1e100).all():
        raise ValueError("x0 is too large: X @ x0 exceeds y by a factor of more than 1e100")
    # For y = 0 there is no rounding level to stop at, and the solution is already exact.
    return np.where(solution.any(axis=1, keepdims=True), start, solution)
