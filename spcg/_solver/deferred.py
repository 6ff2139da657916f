"""The covariance of a fit that iterated. It comes from the exact triangle, on first use."""

import os
import threading
from typing import Any, Self

import numpy as np

from .._options import TOL_FOR_EXACT_COV
from .._stats.errors import classical_errors
from .._tables.part import part_of
from . import blas
from .local import LocalRows
from .paper.sketch import Solution
from .qr.compressed import Compressed
from .qr.estimate import Estimate
from .qr.sweeps import Aim
from .rows import ReadCounter, Rows

_ROUNDING = 1e-11  # of sums over the rows, relative to their terms. It is far more than they have
_RSS_ROUNDING = 1e-4  # that a Gram matrix can leave, far from the solution


class DeferredCovariance:
    """Keeps the rows until it is called, and knows them by a gradient and an RSS of PCG's."""

    def __init__(self, solution: Solution) -> None:
        run = solution.run
        self._rows: Rows | None = run.system.rows
        self._model = solution.sketch.problem.model
        self._centring = run.system.centring
        self._observations = solution.sketch.targets.rows
        self._start = run.start
        self._start_norms = np.sqrt(run.start_rss)
        self._beta, gradient = run.last_read
        self._gradient = gradient + run.system.penalty * self._beta
        self._locks: dict[int, threading.Lock] = {}  # by process, as a fork may find one held

    def __call__(self) -> dict[str, Any]:
        with self._locks.setdefault(os.getpid(), threading.Lock()):
            if self._rows is not None:
                with np.errstate(all="ignore"), blas.limited(1):
                    self._covariance = self._of_rows(self._rows)
                self._rows = None
        return self._covariance

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def _of_rows(self, rows: Rows) -> dict[str, Any]:
        rows.counter = ReadCounter()  # the solve's may still drive its progress bar
        aim = Aim(self._model, TOL_FOR_EXACT_COV) if isinstance(rows, LocalRows) else None
        try:
            compressed = part_of(rows, aim).rows
        except MemoryError:
            raise
        except Exception as error:
            raise _lost(f"they can no longer be read ({error})") from error
        if compressed.rows == self._observations:
            with rows.workers.lent_to_blas(rows.d):
                estimate = Estimate(compressed, self._model)
            if self._are_the_same(compressed, estimate):
                return classical_errors(estimate, compressed).covariance
        raise _lost("X, y or the weights have changed since the solve")

    def _are_the_same(self, rows: Compressed, estimate: Estimate) -> bool:
        centring = self._centring
        x_shift = np.zeros(len(rows.order)) if centring.x_shift is None else centring.x_shift
        rows = rows.shifted_to(x_shift, centring.y_shift)
        root = rows.weights[0] ** 0.5
        qr = rows.within.below(
            root * np.append(1.0, rows.means[0, rows.order]), root * rows.target_means[0]
        ).times(1.0, centring.y_scale)

        ones = int(centring.intercept)
        places = np.append(np.arange(ones), ones + rows.order)
        triangle = qr.triangle[:, 1 - ones :]
        norms = qr.column_norms[1 - ones :]
        start = self._start[:, places]
        beta = self._beta[:, places]
        slopes = estimate.slopes[rows.order].T * centring.y_scale[:, None]
        sizes = (np.abs(start) + np.abs(beta)) @ norms + np.abs(slopes) @ norms[ones:]
        rounding = _ROUNDING * (sizes + qr.target_norms)

        gradient = (qr.projection - beta @ triangle.T) @ triangle
        start_norms = qr._replace(triangle=triangle).residual_norms_at(start)
        gradient_gaps = np.abs(gradient - self._gradient[:, places])
        has_same_gradient = (gradient_gaps <= np.outer(rounding, norms)).all()
        has_same_rss = np.isclose(start_norms, self._start_norms, _RSS_ROUNDING, rounding).all()
        return bool(has_same_gradient and has_same_rss)


def _lost(cause: str) -> ValueError:
    return ValueError(
        f"this fit iterated, so its standard errors, tests and pickle need its rows, but {cause}. "
        "Ask for fit.stderr before that, or solve with cov='exact'"
    )
