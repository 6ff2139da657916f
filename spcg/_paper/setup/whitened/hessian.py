"""A read that takes the Hessian along: what is asked for, and the sums that come back."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...._qr.cholesky import symmetric_sum
from ...._qr.lapack import row_dots
from ...._qr.preconditioner import Factored, Preconditioner
from ...._qr.whitening import MOST_GROWTH, WhitenedFactor, Whitening
from ...._rows import Block, Centring, Gram, Moments, Rows, Subsample
from ...._types import Array
from ...system import Problem
from .. import direct

WIDE = 2000  # from here on, BLAS's threads gain more than their spinning costs the next read

_PARTS = 4  # of a folded Hessian, whose disagreement shows its error

_ROUGH = 8e-3  # the most for `Cholesky.distortion` in a preconditioner

# Outside these, a sum of squares has overflowed or lost digits.
_FLOAT64_RANGE = 1e-185, 1e300
_FLOAT32_RANGE = 1e-22, 1e34


class Request(NamedTuple):
    centring: Centring
    beta: Array  # where the gradient is taken
    gram: Gram
    whitening: Whitening = Whitening()  # of the scaled columns
    target: int | None = None  # if only this column of y is meant

    @property
    def unknowns(self) -> int:
        return self.beta.shape[1]

    @property
    def scales(self) -> Array:
        """What multiplies each column of A."""
        of_intercept = np.ones(int(self.centring.intercept))
        return np.append(of_intercept, self.gram.scales) * self.gram.weight_scale

    @property
    def is_exact(self) -> bool:
        return self.gram.fold == 1 and not self.gram.single

    @property
    def most_distortion(self) -> float:
        return exact_distortion(self.unknowns) if self.is_exact else _ROUGH

    def with_gram(self, **changes: Any) -> "Request":
        return self._replace(gram=self.gram._replace(**changes))

    def made_exact(self) -> "Request":
        return self.with_gram(fold=1, single=False)

    def whitened_by(self, triangle: Array, limit: float) -> "Request":
        """By an accurate triangle of A, to within that condition number."""
        whitening = Whitening.for_hint(triangle * self.scales, limit)
        return self._replace(whitening=whitening.with_whole_terms(1 / self.scales, 1e-12))


class Part(NamedTuple):
    rows: int
    half_gram: Array  # plus its transpose, it is their Gram matrix


class Sums(NamedTuple):
    request: Request
    gradients: Array  # of the whitened columns, unless the rows are folded
    squares: Array
    moments: Moments
    parts: list[Part]

    @classmethod
    def of(cls, block: Block, request: Request) -> "Sums":
        weak_in_x = request.whitening.weak - request.centring.intercept
        gram = request.gram._replace(weak=weak_in_x, terms=request.whitening.terms)
        if request.target is not None:
            block = block.for_target(request.target)
        beta = np.ascontiguousarray(request.beta)
        read = block.product_and_gram(request.centring, beta, gram)
        return cls(
            request=request,
            gradients=read.gradients,
            squares=read.squares,
            moments=read.moments,
            parts=[Part(block.height, read.half_gram)],
        )

    def merge(self, other: "Sums") -> "Sums":
        """A folded Hessian keeps a few parts apart."""
        parts = self.parts + other.parts
        most_parts = 1 if self.request.gram.fold == 1 else _PARTS
        while len(parts) > most_parts:
            first, second, *parts = sorted(parts, key=lambda part: part.rows)
            parts.append(Part(first.rows + second.rows, first.half_gram + second.half_gram))
        return Sums(
            request=other.request,
            gradients=self.gradients + other.gradients,
            squares=self.squares + other.squares,
            moments=self.moments.merge(other.moments),
            parts=parts,
        )

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts)

    def diagonal(self) -> Array:
        return 2 * np.sum([part.half_gram.diagonal() for part in self.parts], axis=0)

    def factor(self, epsilon: float) -> WhitenedFactor | None:
        """For the scaled columns. None if some sum is out of range."""
        low, high = _FLOAT32_RANGE if self.request.gram.single else _FLOAT64_RANGE
        is_finite = np.isfinite(self.gradients.sum() + self.squares.sum())
        if not (is_finite and (self.diagonal() < high).all()):
            return None
        matrix = symmetric_sum([part.half_gram for part in self.parts])
        factor = WhitenedFactor.of(matrix, self.request.whitening, epsilon)
        squares = factor.norms**2
        is_in_range = (squares == 0) | ((squares > low) & (squares < high))
        return factor if is_in_range.all() else None

    def factored(self, factor: WhitenedFactor) -> Factored:
        """The QR of ``[A B]``; or if the rows are folded, one that gives the same Newton step."""
        request = self.request
        gradients = self.gradients * request.scales
        if request.gram.fold > 1:
            gradients = request.whitening.gradients(gradients)
        explained = factor.project(gradients)
        rest = np.maximum(self.squares - row_dots(explained, explained), 0.0)
        triangle = factor.triangle / request.scales
        return Factored(triangle, explained + request.beta @ triangle.T, rest)


def read(rows: Rows, request: Request, subsample: Subsample | None = None) -> Sums:
    task = functools.partial(Sums.of, request=request)
    return reduce(rows, task, request.gram, subsample=subsample)


def reduce(rows: Rows, task: Callable[..., Sums], gram: Gram, **options: Any) -> Sums:
    flops = rows.gram_flops / (2 * gram.fold if gram.single else gram.fold)
    return rows.reduce(task, Sums.merge, flops=flops, result_bytes=8 * rows.d**2, **options)


def preconditioner(sums: Sums, factor: WhitenedFactor, problem: Problem) -> Preconditioner:
    """The direct method's back end, on this triangle."""
    condition = 0.0 if len(factor.whitening.weak) else factor.cholesky.condition
    with problem.system.rows.workers.lent_to_blas(len(factor.norms) > WIDE):
        return direct.with_rank_and_ridge(sums.factored(factor), problem, condition)


def improved_whitening(request: Request, factor: WhitenedFactor, limit: float) -> Whitening:
    """One that keeps the condition number within ``limit``, with room for a sample to be off."""
    if factor.cholesky.condition <= 0.8 * limit and factor.growth <= MOST_GROWTH / 4:
        return request.whitening
    whitening = Whitening.for_hint(factor.triangle, limit / 2)
    # Once only, in case some term is merely close to an integer.
    is_first = factor.cholesky.condition == np.inf and not len(request.whitening.weak)
    return whitening.with_whole_terms(1 / request.scales, 1e-6) if is_first else whitening


def exact_distortion(size: int) -> float:
    """Leaves six digits or more in a standard error.

    For many columns, the estimates of both the rounding and the condition are far too high.
    """
    return 1e-7 * max(size / 64, 1.0)


def exact_condition(rounding: float, size: int) -> float:
    """The largest with which a Gram matrix of that ``rounding`` is called exact."""
    return (exact_distortion(size) / rounding) ** 0.5
