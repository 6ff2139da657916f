"""The first read of a "fold" plan: a pilot, and then nested subsamples of the rows.

Each subsample adds its new rows to Ĥ, and is followed by a Newton step with the rows so far.
"""

from itertools import pairwise

import numpy as np

from ...._rows import Gram, Rows, Subsample
from ...._rows.centring import CentringRule
from ...._types import Array
from ... import flop_model, planner
from ...iteration.records import Task
from . import hessian
from .hessian import Sums
from .pilot import Pilot
from .review import Review
from .thresholded import thresholded_solution


class FirstRead:
    sums: Sums
    beta: Array  # the last iterate
    new_rows: int  # of the last subsample
    has_stepped = False

    def __init__(self, task: Task) -> None:
        self._task = task
        plan = task.plan
        wanted = Gram(np.empty(0), 1.0, fold=plan.fold, key=task.seed % 2**64, single=plan.single)
        gram = task.rows.possible(wanted)
        first, *others = _subsamples(task.rows, plan.sizes, gram.fold, task.seed)
        pilot = _pilot(task, gram)

        self.sums = hessian.reduce(task.rows, Sums.of, gram, subsample=first, pilot=pilot.fit)
        self.beta = self.sums.request.beta
        task.monitor.centring = self.sums.request.centring
        self._count_read(self.sums.rows)
        self._count_set_up(pilot.size, 1 + len(others))

        for subsample in others:
            if not task.monitor.halted:
                self._step()
            added = hessian.read(task.rows, self.sums.request, subsample)
            self.sums = self.sums.merge(added)
            self._count_read(added.rows)

    def _count_read(self, rows: int) -> None:
        self.new_rows = rows
        self._task.monitor.flops.count_read(rows, self.beta)

    def _count_set_up(self, pilot_rows: int, subsamples: int) -> None:
        n = self._task.rows.n
        request = self.sums.request
        fold = request.gram.fold
        flops = self._task.monitor.flops
        flops.setup += flop_model.folded(n, request.unknowns, pilot_rows, fold, subsamples)
        flops.setup += flop_model.whitening(n // fold, request.whitening.count_terms())

    def _step(self) -> None:
        rows = self._task.rows
        sums = self.sums
        factor = Review(rows, sums).factor
        if factor is None:
            return
        factored = sums.factored(factor)
        penalty = self._task.model.penalty(rows.d) * (sums.rows / rows.n)
        self.beta = thresholded_solution(factored, sums.rows, penalty)
        self.has_stepped = True

        # With a folded Hessian, the nearer the next rows are read to the solution the better.
        if sums.request.gram.fold > 1:
            fitted = (self.beta - sums.request.beta) @ factored.triangle.T
            self.sums = sums._replace(
                request=sums.request._replace(beta=self.beta),
                gradients=sums.gradients - fitted @ factored.triangle,
                squares=factored.rss(self.beta),
            )
        error = ((rows.n - sums.rows) / max(sums.rows - sums.request.unknowns, 1)) ** 0.5
        self._task.monitor.record(self.beta, error, stage=1, rows=sums.rows, new_rows=self.new_rows)


def _subsamples(rows: Rows, sizes: tuple[int, ...], fold: int, seed: int) -> list[Subsample | None]:
    """None stands for all the rows in their own order, so that an exact plan always repeats."""
    if fold == 1 and not sizes:
        return [None]
    edges = [0, *(size for size in sizes if size < rows.n), rows.n]
    subsamples = (Subsample(seed, begin, end, group=fold) for begin, end in pairwise(edges))
    return [subsample for subsample in subsamples if rows.has_rows(subsample)]


def _pilot(task: Task, gram: Gram) -> Pilot:
    rows = task.rows
    size = task.plan.preconditioner_size
    # For wide and sparse X, another read costs less than the pilot's factorisation.
    if gram.fold == 1 and rows.n * rows.gram_flops < rows.d**3 and task.model.x0 is None:
        size = 0
    work = planner.Workload.of(rows, rows.d, task.tol)
    return Pilot(
        centring_rule=CentringRule.of(rows, task.model.intercept),
        model=task.model,
        size=size,
        total=rows.n,
        gram=gram,
        rounding=rows.gram_rounding(),
        terms_per_read=planner.terms_per_read(work),
        float32_terms=planner.float32_terms(work, task.plan),
    )
