"""The fit of a small sample: where the first read takes its gradient, which columns it whitens,
and in what precision.

A poor pilot can cost a read, but never the answer.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...._core import RUN
from ...._data import Block, Gram
from ...._data.centring import Centrer, inverse_power
from ...._data.rows import TILE_ROUNDING
from ...._linalg.preconditioner import Factored
from ...._linalg.triangle import row_dots
from ...._linalg.whitening import WhitenedFactor, Whitening
from ...._runtime.threads import Workers, slices
from ...._types import Array
from ...iteration.system import Model
from ..sketched.subproblems import checked_start
from . import hessian
from .hessian import Request, Sums
from .thresholded import trial_solution

# A column that the pilot lacks is in rare rows, whose collisions would spoil a folded Hessian.
_EXACT_IF_LACKING = 256
_THREADED_FLOPS = 5e7
_TRUSTED = 1e-3  # distortion
_FLOAT32_CONDITION = 100.0  # the most that leaves a float32 Hessian a good preconditioner
_ONE_READ_CONDITION = 10.0  # within this, the first read has all of QR's digits


class Pilot(NamedTuple):
    centrer: Centrer
    model: Model
    size: int  # the rows to fit, or 0 to start from zero
    total: int  # of X
    gram: Gram  # the fold, key and precision that the plan asks for
    rounding: float  # `Rows.gram_rounding`, in float64
    spare_terms: float  # of whitening, for each row, that would cost less than a second read
    float32_terms: float  # of whitening, that would cost less than float32 products save

    def fit(self, block: Block, workers: Workers) -> Request:
        centring, scaling = self.centrer.choose(block)
        beta = np.zeros((block.y.shape[1], centring.intercept + len(scaling.scales)))
        request = Request(centring, beta, scaling)
        if not self.size:
            return request
        available = -(-block.height // RUN)
        count = min(-(-self.size // RUN), available)
        sample = block._replace(runs=np.arange(count) * (available - 1) // max(count - 1, 1))

        sums, factor = _factor(sample, request, workers)
        if factor is not None:
            request = sums.request._replace(beta=self._solve(sample, sums, factor))
        if self.model.x0 is not None:
            request = request._replace(beta=self._given_start(sample, request, sums.survey.weight))
        is_lacking = factor is None or not factor.norms.all()
        fold = 1 if is_lacking and beta.shape[1] <= _EXACT_IF_LACKING else self.gram.fold
        request = request._replace(gram=request.gram._replace(fold=fold, key=self.gram.key))
        if factor is None:
            return request
        if self.gram.single and factor.norms.all():
            if _suits_float32(factor):
                # Its range is narrow, so take the scales from all of the sample.
                sizes = factor.norms[centring.intercept :] / _typical_norm(sums)
                scales = scaling.scales * inverse_power(sizes)
                return request._replace(gram=request.gram._replace(scales=scales, single=True))
            if whitening := self._whitening_for_float32(request, factor):
                gram = request.gram._replace(single=True)
                return request._replace(gram=gram, whitening=whitening)
        return request._replace(whitening=self._whitening(request, factor))

    def _whitening_for_float32(self, request: Request, factor: WhitenedFactor) -> Whitening | None:
        """None if its further terms would cost more than float32 products save."""
        if self.float32_terms <= 0:
            return None
        for_float64 = Whitening.expected_terms(factor, self._limit(request, factor) / 2)
        most = for_float64 + self.float32_terms
        if Whitening.expected_terms(factor, _FLOAT32_CONDITION / 2) > most:
            return None
        whitening = hessian.improved_whitening(request, factor, _FLOAT32_CONDITION)
        return whitening if whitening.weak.sum() <= most else None

    def _limit(self, request: Request, factor: WhitenedFactor) -> float:
        """The largest condition number that a float64 Hessian can bear."""
        rounding = factor.cholesky.rounding * self.rounding / TILE_ROUNDING[False]
        return (request.most_distortion / rounding) ** 0.5

    def _solve(self, sample: Block, sums: Sums, factor: WhitenedFactor) -> Array:
        request = sums.request
        penalty = self.model.penalty(len(request.gram.scales)) * (sums.rows / self.total)
        # The few rows that chose the scales have seen such a column quite differently.
        typical = _typical_norm(sums)
        is_rare = (factor.norms < typical / 32) | (factor.norms > typical * 32)
        factored = sums.factored(factor)
        beta = trial_solution(factored, sums.rows, penalty, is_rare)

        # Rounding in a strong signal can swamp the noise.
        explained = row_dots(factored.projection, factored.projection)
        if (min(factor.cholesky.distortion, 1e-2) * explained <= 0.1 * factored.rest).all():
            return beta
        gradients, squares = sample.product(request.centring, np.ascontiguousarray(beta), True)
        step = factor.project(request.whitening.gradients(gradients * request.scales))
        rest = np.maximum(squares - row_dots(step, step), 0.0)
        refined = Factored(factored.triangle, step + beta @ factored.triangle.T, rest)
        return trial_solution(refined, sums.rows, penalty, is_rare)

    def _given_start(self, sample: Block, request: Request, weight: float) -> Array:
        """The user's ``x0``, with the intercept that suits it."""
        centring, lead = request.centring, int(request.centring.intercept)
        start = np.column_stack([request.beta[:, :lead], self.model.x0 * centring.y_scale[:, None]])
        start = np.ascontiguousarray(checked_start(start, request.beta, 1 / request.scales))
        if lead and weight:
            start[:, 0] += sample.product(centring, start, True)[0][:, 0] / weight
        return start

    def _whitening(self, request: Request, factor: WhitenedFactor) -> Whitening:
        """As little as the Hessian needs, unless more would save the read that refines."""
        limit = self._limit(request, factor)
        least = hessian.improved_whitening(request, factor, limit)
        if not (request.is_exact and self.spare_terms):
            return least
        if len(factor.norms) ** 2 / 2 - least.weak.sum() < self.spare_terms:
            return hessian.improved_whitening(request, factor, _ONE_READ_CONDITION)
        # Better terms for the same columns cost nothing.
        is_rough = least is request.whitening and len(least.weak)
        return Whitening.for_hint(factor.triangle, limit / 2) if is_rough else least


def _factor(
    sample: Block, request: Request, workers: Workers
) -> tuple[Sums, WhitenedFactor | None]:
    """A second, whitened read of the sample resolves what rounding has hidden from the first."""
    sums = _read(sample, request, workers)
    factor = sums.factor(TILE_ROUNDING[False])
    if factor is None or factor.cholesky.distortion <= _TRUSTED:
        return sums, factor
    limit = hessian.exact_condition(factor.cholesky.rounding, len(factor.norms))
    whitening = hessian.improved_whitening(request, factor, limit)
    sums = _read(sample, request._replace(whitening=whitening), workers)
    return sums, sums.factor(TILE_ROUNDING[False])


def _suits_float32(factor: WhitenedFactor) -> bool:
    distortion = factor.cholesky.distortion * TILE_ROUNDING[True] / TILE_ROUNDING[False]
    return bool(not len(factor.whitening.weak) and distortion <= _TRUSTED)


def _typical_norm(sums: Sums) -> float:
    """Of a scaled column whose entries are as large as its scale expects."""
    return float(sums.request.gram.weight_scale * sums.survey.weight**0.5)


def _read(sample: Block, request: Request, workers: Workers) -> Sums:
    assert sample.runs is not None
    count = len(sample.runs)
    threads = workers.count if count * RUN * request.beta.shape[1] ** 2 > _THREADED_FLOPS else 1
    spans = slices(count, -(-count // threads))
    shares = [sample._replace(runs=sample.runs[span]) for span in spans]
    return workers.reduce(functools.partial(Sums.of, request=request), Sums.merge, shares)
