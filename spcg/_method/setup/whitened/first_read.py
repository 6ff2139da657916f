"""The first read of a "fold" plan: a pilot, and then nested levels of the rows.

Each level adds its rows to Ĥ, and is followed by a Newton step with the rows so far.
"""

from itertools import pairwise

import numpy as np

from ...._data import Gram, Level, Rows
from ...._data.centring import Centrer
from ...._types import Array
from ... import planner
from ...iteration import flop_model as ledger
from ...iteration.monitor import Monitor
from ...iteration.system import Model
from ...schedule import Schedule
from . import hessian
from .hessian import Sums
from .pilot import Pilot
from .review import Review
from .thresholded import trial_solution


class Walk:
    sums: Sums
    beta: Array  # the last iterate
    last_rows: int  # of the last level

    def __init__(
        self, rows: Rows, model: Model, plan: Schedule, tol: float, seed: int, monitor: Monitor
    ) -> None:
        self._rows, self._model, self._monitor = rows, model, monitor
        gram = rows.possible(Gram(np.empty(0), 1.0, plan.fold, seed % 2**64, plan.single))
        seed = seed if gram.fold > 1 or plan.sizes else 0  # so that an exact plan always repeats
        first, *others = _levels(rows, plan.sizes, gram.fold, seed)
        pilot = _pilot(rows, model, plan, tol, gram)

        self.sums = hessian.reduce(rows, Sums.of, gram, level=first, pilot=pilot.fit)
        request = self.sums.request
        monitor.centring = request.centring
        self.beta = self.start = request.beta
        self._book(self.sums.rows)
        size, fold = self.beta.shape[1], request.gram.fold
        monitor.ledger.setup += ledger.folded(rows.n, size, pilot.size, fold, 1 + len(others))
        monitor.ledger.setup += ledger.whitening(rows.n // fold, int(request.whitening.weak.sum()))

        for level in others:
            if not monitor.halted:
                self._step()
            added = hessian.read(rows, self.sums.request, level)
            self.sums = self.sums.merge(added)
            self._book(added.rows)

    def _book(self, rows: int) -> None:
        self.last_rows = rows
        self._monitor.ledger.book_read(rows, *self.beta.shape)

    def _step(self) -> None:
        sums, total = self.sums, self._rows.n
        factor = Review(self._rows, sums).factor
        if factor is None:
            return
        factored, size = sums.factored(factor), self.beta.shape[1]
        penalty = self._model.penalty(self._rows.d) * (sums.rows / total)
        self.beta = trial_solution(factored, sums.rows, penalty, np.zeros(size, bool))
        # With a folded Hessian, the nearer the next rows are read to the solution the better.
        if sums.request.gram.fold > 1:
            fitted = (self.beta - sums.request.beta) @ factored.triangle.T
            self.sums = sums._replace(
                request=sums.request._replace(beta=self.beta),
                gradients=sums.gradients - fitted @ factored.triangle,
                squares=factored.rss(self.beta),
            )
        typical = ((total - sums.rows) / max(sums.rows - size, 1)) ** 0.5
        self._monitor.record(1, sums.rows, self.beta, typical, read=self.last_rows)


def _levels(rows: Rows, sizes: tuple[int, ...], fold: int, seed: int) -> list[Level | None]:
    if fold == 1 and not sizes:
        return [None]
    edges = [0, *(size for size in sizes if size < rows.n), rows.n]
    return [level for pair in pairwise(edges) if rows.has_rows(level := Level(seed, *pair, fold))]


def _pilot(rows: Rows, model: Model, plan: Schedule, tol: float, gram: Gram) -> Pilot:
    # For wide and sparse X, another read costs less than the pilot's factorisation.
    is_dear = gram.fold == 1 and rows.n * rows.gram_flops < rows.d**3 and model.x0 is None
    return Pilot(
        centrer=Centrer.of(rows, model.intercept),
        model=model,
        size=0 if is_dear else plan.preconditioner_size,
        total=rows.n,
        gram=gram,
        rounding=rows.gram_rounding(False),
        spare_terms=planner.spare_terms(rows.d, tol, rows.nnz, rows.storage),
        float32_terms=planner.float32_terms(rows.n, rows.d, tol, rows.storage, plan),
    )
