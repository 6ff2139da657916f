"""The factored Hessian: of a sketch, or of the data itself."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from .dependence import Dependence
from .rank import Cutoff, row_space
from .triangle import (
    column_norms,
    householder,
    inverse_norm,
    invert_upper,
    row_dots,
    solve_upper,
    stack_triangles,
)


class Factored(NamedTuple):
    """``A = QR``, with ``Qᵀb`` for each target. R has fewer rows than columns if A has."""

    triangle: Array  # with no negative pivot, so that QR and Cholesky give the same
    projection: Array  # as rows
    rest: Array  # the squares of b that Q does not span

    @classmethod
    def of(cls, augmented: Array, size: int) -> "Factored":
        """From the augmented factor of ``[A B]``, where A has ``size`` columns."""
        top = augmented[:size]
        signs = np.copysign(1.0, top.diagonal()[:, None])
        triangle = np.multiply(top[:, :size], signs, order="F")
        return cls(triangle, (top[:, size:] * signs).T, (augmented[size:, size:] ** 2).sum(axis=0))

    def rss(self, beta: Array) -> Array:
        residuals = self.projection - beta @ self.triangle.T
        return self.rest + row_dots(residuals, residuals)

    def damped(self, damping: Array, is_heavy: bool, lead: int) -> "Factored":
        """With the rows of ``damping`` below those of A. A vector stands for a diagonal.

        Householder QR keeps the digits of small rows only if the large ones come first.
        """
        size = len(self.triangle)
        data = np.hstack([self.triangle, self.projection.T])
        added = np.zeros((len(damping), data.shape[1]))
        added[:, :size] = np.diag(damping) if damping.ndim == 1 else damping
        if is_heavy:
            added[:lead], data[:lead] = data[:lead], 0.0
            data, added = added, data
        if damping.ndim == 1:
            stacked = Factored.of(stack_triangles(data, added, size), size)
        else:
            stacked = Factored.of(householder(np.vstack([data, added]), size), size)
        return stacked._replace(rest=stacked.rest + self.rest)


@dataclass(frozen=True)
class Preconditioner:
    """``Ĥ⁺ = M Mᵀ`` with ``M = basis · triangle⁻¹``, so that ``A M`` is nearly orthonormal.

    ``basis`` is None at full rank. Otherwise it spans the row space, which keeps every
    iterate the one of minimum norm.
    """

    triangle: Array
    basis: Array | None
    scales: Array  # the norms of the columns of A
    condition: float  # of A, with unit columns and without its null space
    projection: Array  # Mᵀ Aᵀ b for each target, as rows
    objective: Array  # at `solution`
    source: Factored  # before the rank and the ridge
    dependence: Dependence | None = None  # unless the rank is full, or is the number of rows
    null_vectors: Array | None = None  # rows v with ‖Av‖ at most 1, if the factor is right
    unpenalised: Array | None = None  # with a ridge: the triangle without it

    @property
    def rank(self) -> int:
        return len(self.triangle)

    @property
    def solution(self) -> Array:
        """The minimiser of the problem that was factored."""
        return self.unwhiten(self.projection)

    @property
    def rss(self) -> Array:
        """At `solution`. Taking the penalty off the objective could cancel all its digits."""
        return self.objective if self.unpenalised is None else self.source.rss(self.solution)

    def whiten(self, gradients: Array) -> Array:
        """``Mᵀg`` for each row."""
        reduced = gradients if self.basis is None else gradients @ self.basis
        return solve_upper(self.triangle, reduced.T, transposed=True).T

    def unwhiten(self, directions: Array) -> Array:
        """``Mu`` for each row."""
        reduced = solve_upper(self.triangle, directions.T).T
        return reduced if self.basis is None else reduced @ self.basis.T

    def nearest(self, beta: Array, lead: int) -> Array:
        """Each row without its part in the null space, and with the intercept, if ``lead``,
        that leaves the mean of its fitted values at zero."""
        basis = self.basis
        reduced = (
            beta.copy() if basis is None else np.linalg.solve(basis.T @ basis, (beta @ basis).T).T
        )
        if lead:
            reduced[:, 0] = -(reduced[:, 1:] @ self.triangle[0, 1:]) / self.triangle[0, 0]
        return reduced if basis is None else reduced @ basis.T


def whitener(triangle: Array, basis: Array | None) -> Array:
    """The M of a `Preconditioner`."""
    pivots = triangle.diagonal()
    inverse = invert_upper(triangle / pivots)  # columns of very different size would overflow
    inverse /= pivots[:, None]
    return inverse if basis is None else basis @ inverse


def from_factored(source: Factored, cutoff: Cutoff, condition: float = 0.0) -> Preconditioner:
    """Drop the null space of A. ``condition`` is the `inverse_norm` of unit columns, if known."""
    design, lead = source.triangle, cutoff.lead
    norms = column_norms(design)
    if len(design) == len(norms) and norms.all():
        condition = condition or inverse_norm(design / norms)
        if cutoff.clears(condition, design, norms):
            return _assemble(source, source, None, norms, condition)

    space = row_space(design, norms, cutoff)
    basis = _with_intercept(space.basis, lead)
    rank = basis.shape[1]
    if rank == len(norms):
        return _assemble(source, source, None, norms, condition)
    if space.restricted is None:
        factored = restricted(source, basis)
    else:
        reduced = np.hstack([np.zeros((rank, rank)), source.projection.T])
        reduced[:lead, :rank] = design[:lead] @ basis
        reduced[lead:, lead:rank] = space.restricted
        factored = _assemble(source, Factored.of(reduced, rank), basis, norms)

    null_vectors = np.zeros((len(space.null_vectors), len(norms)))
    null_vectors[:, lead:] = space.null_vectors
    if lead:
        null_vectors[:, 0] = -(null_vectors @ design[0]) / design[0, 0]
    return replace(factored, dependence=space.dependence, null_vectors=null_vectors)


def restricted(source: Factored, basis: Array | None) -> Preconditioner:
    """For coefficients in the span of ``basis``."""
    norms = column_norms(source.triangle)
    if basis is None:
        return _assemble(source, source, None, norms)
    rank = basis.shape[1]
    columns = np.hstack([source.triangle @ basis, source.projection.T])
    reduced = Factored.of(householder(columns, rank), rank)
    return _assemble(source, reduced._replace(rest=reduced.rest + source.rest), basis, norms)


def with_ridge(factored: Preconditioner, ridge: float, lead: int) -> Preconditioner:
    """The rank stays that of the data, whose row space holds the solution for any ridge."""
    if not ridge or factored.rank == lead:
        return factored
    basis = factored.basis
    damping = ridge**0.5 * (np.ones(factored.rank) if basis is None else basis)
    damping[:lead] = 0.0
    is_heavy = bool(ridge**0.5 > np.median(factored.scales[lead:]))
    plain = Factored(factored.triangle, factored.projection, factored.objective)
    damped = _assemble(
        factored.source, plain.damped(damping, is_heavy, lead), basis, factored.scales
    )
    return replace(
        damped,
        dependence=factored.dependence,
        null_vectors=factored.null_vectors,
        unpenalised=factored.triangle,
    )


def _with_intercept(basis: Array, lead: int) -> Array:
    extended = np.zeros((lead + basis.shape[0], lead + basis.shape[1]))
    extended[:lead, :lead] = 1.0
    extended[lead:, lead:] = basis
    return extended


def _assemble(
    source: Factored, reduced: Factored, basis: Array | None, norms: Array, condition: float = 0.0
) -> Preconditioner:
    triangle = reduced.triangle
    condition = condition or inverse_norm(triangle / column_norms(triangle))
    return Preconditioner(
        triangle, basis, norms, condition, reduced.projection, reduced.rest, source
    )
