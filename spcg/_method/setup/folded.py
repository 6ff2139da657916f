"""The set-up in one read: the gradient and a Hessian together, over nested levels of the rows.

Each level adds its rows to Ĥ, and takes a Newton step with their gradient. With ``fold=1`` Ĥ is
exact, and one level does. What a Gram matrix cannot serve goes on to a stored sketch.
"""

import functools
from itertools import pairwise

import numpy as np

from ..._data import Gram, Level, Rows, Survey
from ..._data.centring import Centrer, checked, is_near_means, suits_targets
from ..._data.faults import find_fault
from ..._linalg.cholesky import UnitGram
from ..._linalg.preconditioner import Preconditioner
from ..._types import Array
from .. import planner
from ..iteration import ledger
from ..iteration.monitor import Monitor
from ..iteration.records import Setup
from ..iteration.spectrum import Parts, Spectrum, stretch
from ..iteration.system import Model, Problem
from ..schedule import Schedule
from . import hessian, sketched
from .hessian import Sums
from .pilot import Pilot


def set_up(rows: Rows, model: Model, plan: Schedule, seed: int, monitor: Monitor) -> Setup:
    """First by a sample's centring, and in float32 if allowed; then with more care."""
    request = rows.possible(Gram(np.empty(0), 1.0, plan.fold, seed % 2**64, plan.single))
    seed = seed if request.fold > 1 or plan.sizes else 0  # so that an exact plan always repeats
    levels, survey = _levels(rows, plan.sizes, request.fold, seed), None
    # For wide and sparse X, another read costs less than the pilot's factorisation.
    is_dear = request.fold == 1 and rows.n * rows.gram_flops < rows.d**3 and model.x0 is None
    size = 0 if is_dear else plan.preconditioner_size
    for attempt in (1, 2):
        centrer = Centrer.of(rows, model.intercept, survey)
        walk = _Walk(rows, Pilot(centrer, model, size, rows.n, request), levels, monitor)
        request, survey = request._replace(single=False), checked(walk.sums.survey, rows)
        centring, _, used = walk.sums.origin
        by_sketch = functools.partial(_by_sketch, rows, model, seed, monitor, survey, attempt)
        if not walk.sums.is_in_range(used.single):
            if attempt == 1 and (fault := find_fault(rows)):
                raise fault
            continue
        gram = walk.gram()
        is_centred = not model.intercept or is_near_means(rows, gram.matrix[0, 1:])
        if attempt == 1 and not (is_centred and suits_targets(centring, survey)):
            continue
        problem = Problem.of(rows, model, monitor.ledger, centring, survey)
        if factored := hessian.factor(gram, problem, used.single):
            start, at_start, unreported = walk.end(problem, gram, factored)
            spectrum = _spectrum(walk.sums, gram, factored.rank, tried=bool(unreported))
            return Setup(
                problem, factored, start, spectrum, attempt, (), at_start, unreported, by_sketch
            )
        if not used.single:
            break
    return by_sketch()


def _levels(rows: Rows, sizes: tuple[int, ...], fold: int, seed: int) -> list[Level | None]:
    if fold == 1 and not sizes:
        return [None]
    edges = [0, *(size for size in sizes if size < rows.n), rows.n]
    return [level for pair in pairwise(edges) if rows.has_rows(level := Level(seed, *pair, fold))]


class _Walk:
    """Reads each level at the solution of those before it."""

    def __init__(
        self, rows: Rows, pilot: Pilot, levels: list[Level | None], monitor: Monitor
    ) -> None:
        self._rows, self._monitor = rows, monitor
        survey, saving = pilot.centrer.survey, pilot.gram.fold * (1 + pilot.gram.single)
        if survey:
            centring, beta, request = rows.around(survey.heaviest, pilot.fit)
            self.sums = hessian.read(rows, centring, beta, request, levels[0])
        else:
            self.sums = hessian.reduce(rows, Sums.of, saving, level=levels[0], pilot=pilot.fit)
        monitor.centring, self.beta, request = self.sums.origin
        size, penalty, self._last = self.beta.shape[1], pilot.model.penalty(rows.d), self.sums.rows
        monitor.ledger.setup += ledger.folded(rows.n, size, pilot.size, request.fold, len(levels))
        monitor.ledger.book_read(self._last, *self.beta.shape)

        for level in levels[1:]:
            if not monitor.halted and self.sums.is_in_range(request.single):
                self._step(penalty * (self.sums.rows / rows.n), rows.n)
            new = hessian.read(rows, monitor.centring, self.beta, request, level)
            self.sums, self._last = self.sums.merge(new), new.rows
            monitor.ledger.book_read(new.rows, *self.beta.shape)

    def gram(self) -> UnitGram:
        epsilon = self._rows.gram_rounding(self.sums.origin[2].single)
        return UnitGram.of(self.sums.matrix(), self.sums.scales, epsilon)

    def _step(self, damping: Array, total: int) -> None:
        """The sums' gradient stays that of the rows so far at ``beta``, as Ĥ predicts it."""
        gram, rows = self.gram(), self.sums.rows
        step = gram.rough_solver(damping)[0](self.sums.gradients - damping * self.beta)
        explained = (step * gram.norms) @ gram.matrix * gram.norms
        self.beta, self.sums = (
            self.beta + step,
            self.sums._replace(gradients=self.sums.gradients - explained),
        )
        typical = ((total - rows) / max(rows - len(damping), 1)) ** 0.5
        self._monitor.record(1, rows, self.beta, typical, read=self._last)

    def end(
        self, problem: Problem, gram: UnitGram, factored: Preconditioner
    ) -> tuple[Array, tuple[Array, Array] | None, int]:
        """The `Setup`'s start, at_start and unreported."""
        beta, lead = self.beta, int(problem.model.intercept)
        gradient, has_moved = (
            self.sums.gradients - problem.system.penalty * beta,
            beta is not self.sums.origin[1],
        )
        if not has_moved and factored.basis is None:
            return beta, (gradient, self.sums.squares), 0
        steps = has_moved and not self._monitor.halted
        beta = beta + factored.unwhiten(factored.whiten(gradient)) if steps else beta
        if factored.basis is not None:
            mean = beta @ (gram.matrix[0] * gram.norms) / gram.norms[0] if lead else 0.0
            beta = factored.nearest(beta, lead)
            beta[:, 0] += mean
        return beta, None, self._last * steps


def _spectrum(sums: Sums, gram: UnitGram, rank: int, tried: bool) -> Spectrum:
    request, size = sums.origin[2], max(rank, 1)
    share = (request.fold - 1) / sums.rows
    rate = (size * share) ** 0.5
    parts = Parts([half for _, half in sums.parts], sums.scales) if len(sums.parts) > 2 else None
    bound = 1.1 * stretch(rate, request.fold) if request.fold < 4 else stretch(rate, request.fold)
    return Spectrum(
        size, share, bound, rate, gram.rounding, request.single, parts=parts, tried=tried
    )


def _by_sketch(
    rows: Rows, model: Model, seed: int, monitor: Monitor, survey: Survey, drawn: int
) -> Setup:
    plan = planner.for_ill_conditioned(rows.n, rows.d + model.intercept, rows.nnz, rows.storage)
    return sketched.set_up(rows, model, plan, seed, monitor, survey, drawn)
