"""The Hessian as a Gram matrix: summed during a read, then factored if it deserves trust.

Rounding hides the difference between a null direction and a weak one. Whatever a Gram matrix
leaves in doubt is therefore tested against X.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._data import Block, Centring, Gram, Level, Rows, Survey
from ..._linalg.cholesky import Dependence, UnitGram, symmetric_sum
from ..._linalg.preconditioner import Preconditioner, with_ridge
from ..._linalg.triangle import ratio, row_dots, row_norms
from ..._types import Array
from ..iteration.system import Problem

_WIDE = 2000  # from here on, BLAS's threads gain more than their spinning costs
_PARTS = 4
_PROBES = 4
_MOST_REFINED = 8  # null vectors; more are tested in random combinations

# Of `UnitGram.distortion`. Above the first a pivot could be rounding error alone.
TRUSTED, _USABLE = 1e-3, 0.1


class Sums(NamedTuple):
    """What a read gives. ``origin`` has the centring, the vectors and the `Gram` of that read."""

    origin: tuple[Centring, Array, Gram]
    gradients: Array
    squares: Array
    survey: Survey
    parts: list[tuple[int, Array]]  # the rows of each, and H for its Gram matrix H + Hᵀ

    @classmethod
    def of(cls, block: Block, origin: tuple[Centring, Array, Gram]) -> "Sums":
        gradients, squares, half, survey = block.product_and_gram(*origin)
        return cls(origin, gradients, squares, survey, [(block.height, half)])

    def merge(self, other: "Sums") -> "Sums":
        """A folded Hessian keeps a few parts apart."""
        parts = self.parts + other.parts
        while len(parts) > (1 if self.origin[2].fold == 1 else _PARTS):
            (m, a), (n, b), *parts = sorted(parts, key=lambda part: part[0])
            parts.append((m + n, a + b))
        sums = self.gradients + other.gradients, self.squares + other.squares
        return Sums(self.origin, *sums, self.survey.merge(other.survey), parts)

    @property
    def rows(self) -> int:
        return sum(rows for rows, _ in self.parts)

    @property
    def scales(self) -> Array:
        """What multiplies each column of A in the parts."""
        centring, _, gram = self.origin
        return np.append(np.ones(int(centring.intercept)), gram.scales) * gram.weight_scale

    def matrix(self) -> Array:
        return symmetric_sum([half for _, half in self.parts])

    def is_in_range(self, single: bool) -> bool:
        """Whether no sum has overflowed, or lost digits to underflow."""
        low, high = (1e-22, 1e34) if single else (1e-185, 1e277)
        diagonal = sum(half.diagonal() for _, half in self.parts)
        fits = (diagonal == 0) | ((diagonal > low) & (diagonal < high))
        return bool(np.all(fits) and np.isfinite(self.gradients.sum() + self.squares.sum()))


def read(
    rows: Rows, centring: Centring, beta: Array, gram: Gram, level: Level | None = None
) -> Sums:
    task = functools.partial(Sums.of, origin=(centring, np.ascontiguousarray(beta), gram))
    return reduce(rows, task, gram.fold * (1 + gram.single), level=level)


def reduce(rows: Rows, task: Callable[..., Sums], saving: int, **options: Any) -> Sums:
    return rows.reduce(
        task, Sums.merge, flops=rows.gram_flops / saving, result_bytes=8 * rows.d**2, **options
    )


def factor(gram: UnitGram, problem: Problem, single: bool) -> Preconditioner | None:
    """None if the Gram matrix cannot tell the rank, or is too rough to precondition with."""
    rows, cutoff = problem.system.rows, problem.cutoff
    trusted = TRUSTED * rows.gram_rounding(single) / rows.gram_rounding(single, worst=True)
    with rows.workers.lent_to_blas(rows.d > _WIDE):
        triangle, condition = gram.factor()
    distortion = gram.distortion(condition)
    if not distortion <= (8 * TRUSTED if single else trusted):
        if single:
            return None
        if factored := _without_null_space(
            Dependence.find(gram, cutoff.lead, gram.rounding / trusted), problem
        ):
            return with_ridge(factored, problem.model.ridge, cutoff.lead)
        if not (distortion <= _USABLE and _weak_directions_are_real(gram, triangle, problem)):
            return None
    factored = gram.preconditioner(triangle, condition, cutoff)
    if problem.model.ridge and factored.basis is None:  # cheaper than the QR of `with_ridge`
        damped, damped_condition = gram.factor(problem.system.penalty / gram.norms / gram.norms)
        if 0 < damped_condition < np.inf:
            damped = np.multiply(damped, gram.norms, order="F")
            return replace(
                factored, triangle=damped, condition=damped_condition, unpenalised=factored.triangle
            )
    return with_ridge(factored, problem.model.ridge, cutoff.lead)


def probe_for_zeros(norms: Array) -> Array:
    """A column that vanished has no known scale. Only an exact zero from this confirms it."""
    return (norms == 0) * np.random.default_rng(0).uniform(1, 2, len(norms)) * 2.0**500


def _without_null_space(found: Dependence, problem: Problem) -> Preconditioner | None:
    """Refines the null vectors like so many targets, and wants nothing left of them."""
    cutoff, norms, distortion = (
        problem.cutoff,
        found.gram.norms,
        found.gram.distortion(found.condition),
    )
    if not len(found.bound) or not distortion <= TRUSTED:
        return None
    vectors = found.null_vectors()
    sizes = row_norms((vectors * cutoff.scales(norms))[:, cutoff.lead :])
    is_few = len(vectors) <= _MOST_REFINED
    if not is_few:
        mix = np.random.default_rng(0).standard_normal((_PROBES, len(vectors)))
        vectors, sizes = ratio(mix, sizes) @ vectors, np.ones(_PROBES)
    negated, squares = problem.system.fused(np.vstack([vectors, probe_for_zeros(norms)]), False)
    explained = found.explained(-negated[:-1])
    left = squares[:-1] * (1 + distortion) - row_dots(explained, explained)
    if not (squares[-1] == 0 and (left <= (cutoff.relative * sizes) ** 2).all()):
        return None
    if is_few:
        return found.refined(explained).preconditioner(cutoff, found.condition)
    return found.preconditioner(cutoff, found.condition**2)


def _weak_directions_are_real(gram: UnitGram, triangle: Array, problem: Problem) -> bool:
    """Inverse iteration finds them. X must give them about the length that Ĥ does."""
    unit = Preconditioner(
        np.asfortranarray(triangle), None, gram.norms, 1.0, np.empty(0), np.empty(0)
    )
    white = unit.whiten(np.random.default_rng(0).standard_normal((_PROBES, len(triangle))))
    squares = problem.system.fused(unit.unwhiten(white) / gram.norms, False)[1]
    return bool((np.abs(squares / row_dots(white, white) - 1) < 0.25).all())
