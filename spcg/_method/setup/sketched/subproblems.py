"""The set-up from stored sketches: nested systems, a preconditioner and a start.

A sketch can lose a direction that X has. That is caught here, or by PCG later, and mended by
drawing a denser one.
"""

from dataclasses import replace

import numpy as np

from ...._data import Gram, Rows
from ...._data.centring import careful_centring
from ...._linalg.preconditioner import Preconditioner
from ...._linalg.triangle import row_dots, row_norms
from ...._types import Array
from ...iteration import flop_model as ledger
from ...iteration.monitor import Monitor
from ...iteration.pcg import PCG
from ...iteration.records import Setup
from ...iteration.spectrum import Spectrum, stretch
from ...iteration.stopping import in_units
from ...iteration.system import Model, Problem, System
from ...schedule import Schedule
from .. import direct
from ..whitened import hessian
from . import sketches

_MAX_SKETCHES = 4

# A rank decision may differ between the sketch and the data by the sketch's distortion.
_NULL_SLACK = 4.0


def set_up(
    rows: Rows, model: Model, plan: Schedule, tol: float, seed: int, monitor: Monitor
) -> Setup:
    monitor.centring, survey = careful_centring(rows, model.intercept)
    return _draw(Problem.of(rows, model, monitor.ledger, monitor.centring, survey), plan, seed, 0)


def _draw(problem: Problem, plan: Schedule, seed: int, drawn: int) -> Setup:
    """Sketch by the plan. A singular sketch is dropped, and Stage I along with it."""
    if plan.sketch is None or drawn >= _MAX_SKETCHES:
        return direct.set_up(problem, drawn)
    system, seeds = problem.system, np.random.SeedSequence(seed, spawn_key=(drawn,))
    size = 2 * plan.preconditioner_size if drawn else plan.preconditioner_size
    denser = Schedule(
        "sparse_sign", (), (), max(size, 8 * system.unknowns, 512), 8, plan.factorization
    )

    def mend(beta: Array | None = None) -> Setup:
        return _draw(problem, denser, seed, drawn + 1)

    levels, sketch = sketches.draw(system, plan, seeds)
    system.ledger.setup += sketches.sketch_flops(plan, system.rows.n, system.unknowns)
    if problem.model.intercept and not sketch[:, 0].any():
        return mend()
    small = system.on_sketch(sketch)
    factored = _by_cholesky(small, problem) if plan.factorization == "auto" else None
    factored = factored or direct.factor_by_qr(small, problem)
    if not null_space_is_real(system, factored, np.random.default_rng(seeds)):
        return mend()

    rank = max(factored.rank, 1)
    rate, share = (rank / len(sketch)) ** 0.5, max(1 / len(sketch) - 1 / system.rows.n, 0.0)
    spectrum = Spectrum(rank, share, stretch(rate), rate, sketch=sketch[:, : system.unknowns])
    nested = [
        (system.on_sketch(*level), a) for level, a in zip(levels, plan.iterations, strict=True)
    ]
    start = _start(problem, factored)
    return Setup(problem, factored, start, drawn + 1, spectrum, levels=nested, mend=mend)


def stage1_error(run: PCG, setup: Setup) -> float:
    """The distance to the sketch's solution, and that solution's typical distance to β̂."""
    n, m, d = setup.problem.system.rows.n, run.system.rows.n, run.system.unknowns
    to_sketch = in_units(np.sqrt(run.gradient_squared), np.sqrt(run.rss * d / n * m / (m - d)))
    return float(np.hypot(to_sketch, (abs(n - m) / (m - d)) ** 0.5))


def _by_cholesky(sketch: System, problem: Problem) -> Preconditioner | None:
    """Cheaper than QR, if the sketch is clearly of full rank."""
    rows, size, cutoff = sketch.rows, sketch.unknowns, problem.cutoff
    sketch.ledger.setup += ledger.cholesky(rows.n, size)
    origin = np.zeros((rows.k, size))
    sums = hessian.read(rows, hessian.Request(sketch.centring, origin, Gram(np.ones(size), 1.0)))
    factor = sums.factor(rows.gram_rounding(single=False))
    if factor is None or not factor.norms.all():
        return None
    distortion, condition = factor.cholesky.distortion, factor.cholesky.condition
    if not (distortion <= 1e-3 and cutoff.clears(condition, factor.triangle, factor.norms)):
        return None
    factored = hessian.preconditioner(sums, factor, problem)

    # Refine until the Gram matrix's rounding is below the sketch's own error. A step here costs
    # a read of the sketch, and spares iterations on the full data.
    projection, gradient, objective = origin, sums.gradients, sums.squares
    for steps_left in (3, 2, 1, 0):
        step = factored.whiten(gradient)
        projection, decrease = projection + step, row_dots(step, step)
        least = objective - decrease * (1 + distortion)
        if not steps_left or (distortion**2 * decrease <= 0.1 * least * size / rows.n).all():
            break
        gradient, objective = sketch.residual(factored.unwhiten(projection))
    return replace(factored, projection=projection)


def null_space_is_real(
    system: System, factored: Preconditioner, generator: np.random.Generator
) -> bool:
    """Test random combinations of the directions that the sketch lacks against the data."""
    if factored.null_vectors is None:
        return True
    mix = generator.standard_normal((3, len(factored.null_vectors)))
    probes = mix / row_norms(mix)[:, None] @ factored.null_vectors
    # A column that vanished has no known scale. Only an exact zero from this confirms it.
    for_zeros = (factored.scales == 0) * generator.uniform(1, 2, len(factored.scales)) * 2.0**500
    _, squares = system.fused(np.vstack([probes, for_zeros]), False)
    return bool(squares[:-1].max() <= _NULL_SLACK**2 and squares[-1] == 0)


def _start(problem: Problem, factored: Preconditioner) -> Array:
    """The sketch's solution, or the user's ``x0`` with the intercept that suits it."""
    solution, x0, lead = factored.solution, problem.model.x0, int(problem.model.intercept)
    if x0 is None:
        return solution
    move = np.zeros_like(solution)
    move[:, lead:] = x0 * problem.system.centring.y_scale[:, None] - solution[:, lead:]
    return checked_start(solution + factored.nearest(move, lead), solution, factored.scales)


def checked_start(start: Array, solution: Array, scales: Array) -> Array:
    if not (row_norms(start * scales) < 1e100).all():
        raise ValueError("x0 is too large: X @ x0 exceeds y by a factor of more than 1e100")
    # For y = 0 there is no rounding level to stop at, and the solution is already exact.
    return np.where(solution.any(axis=1, keepdims=True), start, solution)
