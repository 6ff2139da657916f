"""The fit of a small sample: where the first read takes its gradient, which columns it whitens,
and in what precision.

A poor pilot can cost a read, but never the answer.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...._core import RUN
from ...._qr.whitening import WhitenedFactor, Whitening
from ...._rows import Block, Gram
from ...._rows.centring import CentringRule, inverse_power
from ...._rows.rows import FLOAT32_ROUNDING, FLOAT64_ROUNDING
from ...._runtime.threads import Workers, slices
from ...._types import Array
from ...system import Model
from ..checks import checked_start
from . import hessian
from .hessian import Request, Sums
from .thresholded import thresholded_solution

# A column that the pilot lacks is in rare rows, whose collisions would spoil a folded Hessian.
_EXACT_IF_LACKING = 256
_THREADED_FLOPS = 5e7  # below which a thread takes longer to start than it saves
_TRUSTED = 1e-3  # the distortion within which a factor is a good hint
_FLOAT32_CONDITION = 100.0  # the most that leaves a float32 Hessian a good preconditioner
_ONE_READ_CONDITION = 10.0  # within this, the first read has all of QR's digits


class Pilot(NamedTuple):
    centring_rule: CentringRule
    model: Model
    size: int  # the rows to fit, or 0 to start from zero
    total: int  # of X
    gram: Gram  # the fold, key and precision that the plan asks for
    rounding: float  # `Rows.gram_rounding`, in float64
    terms_per_read: float  # of whitening, for each row, that would cost less than a second read
    float32_terms: float  # of whitening, that would cost less than float32 products save

    def fit(self, block: Block, workers: Workers) -> Request:
        centring, scaling = self.centring_rule.choose(block)
        zeros = np.zeros((block.y.shape[1], centring.intercept + len(scaling.scales)))
        request = Request(centring, zeros, scaling)
        if not self.size:
            return request

        sample = self._sample(block)
        sums, factor = _factor(sample, request, workers)
        if factor is not None:
            request = sums.request._replace(beta=self._solve(sums, factor))
        if self.model.x0 is not None:
            request = request._replace(beta=self._given_start(sample, request, sums.moments.weight))

        is_lacking = factor is None or not factor.norms.all()
        fold = 1 if is_lacking and request.unknowns <= _EXACT_IF_LACKING else self.gram.fold
        request = request.with_gram(fold=fold, key=self.gram.key)
        if factor is None:
            return request
        if self.gram.single and not is_lacking and (single := self._single(request, sums, factor)):
            return single
        return request._replace(whitening=self._whitening(request, factor))

    def _sample(self, block: Block) -> Block:
        """Runs of rows, evenly spaced from the first to the last."""
        available = -(-block.height // RUN)
        count = min(-(-self.size // RUN), available)
        return block._replace(runs=np.arange(count) * (available - 1) // max(count - 1, 1))

    def _single(self, request: Request, sums: Sums, factor: WhitenedFactor) -> Request | None:
        """For float32 products, if those will serve."""
        if _suits_float32(factor):
            # Its range is narrow, so take the scales from all of the sample.
            sizes = factor.norms[request.centring.intercept :] / _typical_norm(sums)
            return request.with_gram(scales=request.gram.scales * inverse_power(sizes), single=True)
        if whitening := self._whitening_for_float32(request, factor):
            return request.with_gram(single=True)._replace(whitening=whitening)
        return None

    def _whitening_for_float32(self, request: Request, factor: WhitenedFactor) -> Whitening | None:
        """None if its further terms would cost more than float32 products save."""
        if self.float32_terms <= 0:
            return None
        for_float64 = Whitening.expected_terms(factor, self._limit(request, factor) / 2)
        most = for_float64 + self.float32_terms
        if Whitening.expected_terms(factor, _FLOAT32_CONDITION / 2) > most:
            return None
        whitening = hessian.improved_whitening(request, factor, _FLOAT32_CONDITION)
        return whitening if whitening.count_terms() <= most else None

    def _limit(self, request: Request, factor: WhitenedFactor) -> float:
        """The largest condition number that a float64 Hessian can bear."""
        rounding = factor.cholesky.rounding * self.rounding / FLOAT64_ROUNDING
        return (request.most_distortion / rounding) ** 0.5

    def _solve(self, sums: Sums, factor: WhitenedFactor) -> Array:
        penalty = self.model.penalty(len(sums.request.gram.scales)) * (sums.rows / self.total)
        return thresholded_solution(sums.factored(factor), sums.rows, penalty)

    def _given_start(self, sample: Block, request: Request, weight: float) -> Array:
        """The user's ``x0``, with the intercept that suits it."""
        centring = request.centring
        given = self.model.x0 * centring.y_scale[:, None]
        start = np.column_stack([request.beta[:, : centring.intercept], given])
        start = np.ascontiguousarray(checked_start(start, request.beta, 1 / request.scales))
        if centring.intercept and weight:
            gradients, _ = sample.product(centring, start, targets=True)
            start[:, 0] += gradients[:, 0] / weight
        return start

    def _whitening(self, request: Request, factor: WhitenedFactor) -> Whitening:
        """As little as the Hessian needs, unless more would save the read that refines."""
        limit = self._limit(request, factor)
        least = hessian.improved_whitening(request, factor, limit)
        if not (request.is_exact and self.terms_per_read):
            return least
        further_terms = request.unknowns**2 / 2 - least.count_terms()
        if further_terms < self.terms_per_read:
            return hessian.improved_whitening(request, factor, _ONE_READ_CONDITION)
        return least


def _factor(
    sample: Block, request: Request, workers: Workers
) -> tuple[Sums, WhitenedFactor | None]:
    """A second, whitened read of the sample resolves what rounding has hidden from the first."""
    sums = _read(sample, request, workers)
    factor = sums.factor(FLOAT64_ROUNDING)
    if factor is None or factor.cholesky.distortion <= _TRUSTED:
        return sums, factor
    limit = hessian.exact_condition(factor.cholesky.rounding, len(factor.norms))
    whitening = hessian.improved_whitening(request, factor, limit)
    sums = _read(sample, request._replace(whitening=whitening), workers)
    return sums, sums.factor(FLOAT64_ROUNDING)


def _suits_float32(factor: WhitenedFactor) -> bool:
    distortion = factor.cholesky.distortion * FLOAT32_ROUNDING / FLOAT64_ROUNDING
    return bool(not len(factor.whitening.weak) and distortion <= _TRUSTED)


def _typical_norm(sums: Sums) -> float:
    """Of a scaled column whose entries are as large as its scale expects."""
    return float(sums.request.gram.weight_scale * sums.moments.weight**0.5)


def _read(sample: Block, request: Request, workers: Workers) -> Sums:
    assert sample.runs is not None
    count = len(sample.runs)
    flops = count * RUN * request.unknowns**2
    threads = workers.count if flops > _THREADED_FLOPS else 1
    spans = slices(count, -(-count // threads))
    shares = [sample._replace(runs=sample.runs[span]) for span in spans]
    return workers.reduce(functools.partial(Sums.of, request=request), Sums.merge, shares)
