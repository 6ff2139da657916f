"""The set-up from stored sketches: nested subproblems, a preconditioner and a start.

A sketch can lose a direction that X has. That is caught here, or by PCG later, and a denser sketch
is then drawn.
"""

import numpy as np

from ...._qr.preconditioner import Preconditioner
from ...._rows.centring import careful_centring
from ...._types import Array
from ... import sketches
from ...iteration.records import Setup, Subproblem, Task
from ...iteration.restarted import SketchedSetup
from ...pcg import PCG
from ...schedule import Schedule
from ...spectrum import Spectrum, embedding_bound
from ...stopping import in_units
from ...system import Problem, System
from .. import direct
from ..checks import checked_start, null_space_is_real
from . import cholesky

_MOST_SKETCHES = 4  # before Householder QR of the data, which by then costs no more


def set_up(task: Task) -> Setup:
    centring, moments = careful_centring(task.rows, task.model.intercept)
    return _draw(task.problem(centring, moments), task.plan, task.seed, drawn=0)


def _draw(problem: Problem, plan: Schedule, seed: int, drawn: int) -> Setup:
    """A singular sketch is dropped, and Stage I along with it."""
    if plan.sketch is None or drawn >= _MOST_SKETCHES:
        return direct.set_up(problem, drawn)
    system = problem.system

    def draw_denser() -> Setup:
        return _draw(problem, _denser(plan, system.unknowns, drawn), seed, drawn + 1)

    seeds = np.random.SeedSequence(seed, spawn_key=(drawn,))
    nested, sketch = sketches.draw(system, plan, seeds)
    system.flops.setup += sketches.sketch_flops(plan, system.rows.n, system.unknowns)
    if problem.model.intercept and not sketch[:, 0].any():
        return draw_denser()
    preconditioner = _factor(system.on_sketch(sketch), problem, plan)
    if not null_space_is_real(system, preconditioner, np.random.default_rng(seeds)):
        return draw_denser()

    subproblems = [
        Subproblem(system.on_sketch(rows, gain), iterations)
        for (rows, gain), iterations in zip(nested, plan.iterations, strict=True)
    ]
    return SketchedSetup(
        problem=problem,
        preconditioner=preconditioner,
        start=_start(problem, preconditioner),
        hessians=drawn + 1,
        subproblems=subproblems,
        fall_back=lambda beta: draw_denser(),
        sketch=sketch[:, : system.unknowns],
        spectrum=_spectrum(preconditioner.rank, len(sketch), system.rows.n),
    )


def _denser(plan: Schedule, unknowns: int, drawn: int) -> Schedule:
    """With eight entries in a column, rare rows hardly ever cancel. If they have, it doubles."""
    size = 2 * plan.preconditioner_size if drawn else plan.preconditioner_size
    return Schedule(
        sketch="sparse_sign",
        preconditioner_size=max(size, 8 * unknowns, 512),
        nonzeros=8,
        factorization=plan.factorization,
    )


def _factor(sketch: System, problem: Problem, plan: Schedule) -> Preconditioner:
    if plan.factorization == "auto" and (found := cholesky.factor(sketch, problem)):
        return found
    return direct.factor_by_qr(sketch, problem)


def _spectrum(rank: int, sketch_rows: int, data_rows: int) -> Spectrum:
    size = max(rank, 1)
    rate = (size / sketch_rows) ** 0.5
    share = max(1 / sketch_rows - 1 / data_rows, 0.0)
    return Spectrum(size=size, share=share, rate=rate, embedding_bound=embedding_bound(rate))


def _start(problem: Problem, preconditioner: Preconditioner) -> Array:
    """The sketch's solution, or the user's ``x0`` with the intercept that suits it."""
    solution = preconditioner.solution
    if problem.model.x0 is None:
        return solution
    intercepts = int(problem.model.intercept)
    given = problem.model.x0 * problem.system.centring.y_scale[:, None]
    move = np.zeros_like(solution)
    move[:, intercepts:] = given - solution[:, intercepts:]
    start = solution + preconditioner.nearest(move, intercepts)
    return checked_start(start, solution, preconditioner.scales)


def stage1_error(run: PCG, setup: Setup) -> float:
    """The distance to the sketch's solution, and that solution's typical distance to β̂."""
    n = setup.problem.system.rows.n
    m = run.system.rows.n
    d = run.system.unknowns
    unit = np.sqrt(run.rss * d / n * m / (m - d))
    to_sketch = in_units(np.sqrt(run.gradient_squared), unit)
    from_sketch = (abs(n - m) / (m - d)) ** 0.5
    return float(np.hypot(to_sketch, from_sketch))
