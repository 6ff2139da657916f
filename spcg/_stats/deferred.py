"""The covariance of a fit that iterated. It comes from the exact triangle, on first use."""

import os
import threading
from typing import Self

import numpy as np

from .._solver import (
    Compressed,
    Fit,
    Options,
    ReadCounter,
    Rows,
    Run,
    compress,
    fit_compressed,
    quiet_numerics,
)
from .._types import Array
from .covariance import Covariance
from .errors import TOL_FOR_EXACT_COV, classical

_ROUNDING = 1e-11  # of sums over the rows, relative to their terms. It is far more than they have
_RSS_ROUNDING = 1e-4  # that a Gram matrix can leave, far from the solution


class DeferredCovariance:
    """Keeps the rows until it is called, and knows them by a gradient and an RSS of PCG's."""

    def __init__(self, fit: Fit, options: Options) -> None:
        pcg = fit.pcg
        self._rows: Rows | None = pcg.system.rows
        self._options = options._replace(tol=TOL_FOR_EXACT_COV)
        self._centring = pcg.system.centring
        self._observations = fit.rows.rows
        self._start = pcg.start
        self._start_norms = np.sqrt(pcg.start_rss)
        self._beta, gradient = pcg.last_read
        self._gradient = gradient + pcg.system.penalty * self._beta
        self._locks: dict[int, threading.Lock] = {}  # by process, as a fork may find one held

    def __call__(self) -> Covariance:
        with self._locks.setdefault(os.getpid(), threading.Lock()):
            if self._rows is not None:
                with quiet_numerics():
                    self._covariance = self._of_rows(self._rows)
                self._rows = None
        return self._covariance

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def _of_rows(self, rows: Rows) -> Covariance:
        rows.counter = ReadCounter()  # the solve's may still drive its progress bar
        try:
            compressed = compress(rows, self._options)
        except MemoryError:
            raise
        except Exception as error:
            raise _lost(f"they can no longer be read ({error})") from error
        if compressed.rows == self._observations:
            exact = fit_compressed(compressed, self._options, Run(rows.workers))
            if self._are_the_same(compressed, exact.coef):
                return classical(exact, self._options)
        raise _lost("X, y or the weights have changed since the solve")

    def _are_the_same(self, rows: Compressed, coef: Array) -> bool:
        centring = self._centring
        x_shift = np.zeros(len(rows.order)) if centring.x_shift is None else centring.x_shift
        rows = rows.shifted_to(x_shift, centring.y_shift)
        root = rows.weight**0.5
        qr = rows.within.below(
            root * np.append(1.0, rows.means[rows.order]), root * rows.target_means
        ).times(1.0, centring.y_scale)

        ones = int(centring.intercept)
        places = np.append(np.arange(ones), ones + rows.order)
        triangle = qr.triangle[:, 1 - ones :]
        norms = qr.column_norms[1 - ones :]
        start = self._start[:, places]
        beta = self._beta[:, places]
        slopes = coef[rows.order].T * centring.y_scale[:, None]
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
