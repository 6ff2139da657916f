"""The factored Hessian: of a sketch, or of the data itself."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from .dependence import Dependence
from .lapack import (
    column_norms,
    householder,
    inverse_norm,
    right_inverse,
    row_dots,
    solve_upper,
    stack_triangles,
)
from .rank import Cutoff, row_space


class Factored(NamedTuple):
    """``A = QR``, with ``Qᵀb`` for each target. R has fewer rows than columns if A has."""

    triangle: Array  # with no negative pivot, so that QR and Cholesky give the same
    projection: Array  # as rows
    residual_squares: Array  # the squares of b that Q does not span

    @classmethod
    def of(cls, augmented: Array, size: int) -> "Factored":
        """From the augmented factor of ``[A B]``, where A has ``size`` columns."""
        top = augmented[:size]
        signs = np.copysign(1.0, top.diagonal()[:, None])
        triangle = np.multiply(top[:, :size], signs, order="F")
        projection = (top[:, size:] * signs).T
        residual_squares = (augmented[size:, size:] ** 2).sum(axis=0)
        return cls(triangle, projection, residual_squares)

    def augmented(self) -> Array:
        """The inverse of `of`."""
        top = np.hstack([self.triangle, self.projection.T])
        rows, size = self.triangle.shape
        if rows < size:
            return top
        return np.vstack([top, np.append(np.zeros(size), np.sqrt(self.residual_squares))])

    def rss(self, beta: Array) -> Array:
        residuals = self.projection - beta @ self.triangle.T
        return self.residual_squares + row_dots(residuals, residuals)

    def squares_of_targets(self) -> Array:
        return self.residual_squares + row_dots(self.projection, self.projection)

    def norms_of_targets(self) -> Array:
        return np.sqrt(self.squares_of_targets())

    def with_residuals_of(self, source: "Factored") -> "Factored":
        """For a factor of the triangle and the projection of ``source``."""
        return self._replace(residual_squares=self.residual_squares + source.residual_squares)

    def damped(self, damping: Array) -> "Factored":
        """With the rows of ``damping`` below those of A. A vector stands for a diagonal."""
        data, added = self._rows_with(damping)
        return self._of_stacked(data, added, is_triangle=damping.ndim == 1)

    def heavily_damped(self, damping: Array, intercepts: int) -> "Factored":
        """Householder QR keeps the digits of small rows only if the large ones come first."""
        data, added = self._rows_with(damping)
        added[:intercepts] = data[:intercepts]
        data[:intercepts] = 0.0
        return self._of_stacked(added, data, is_triangle=damping.ndim == 1)

    def _rows_with(self, damping: Array) -> tuple[Array, Array]:
        data = np.hstack([self.triangle, self.projection.T])
        added = np.zeros((len(damping), data.shape[1]))
        added[:, : len(self.triangle)] = np.diag(damping) if damping.ndim == 1 else damping
        return data, added

    def _of_stacked(self, top: Array, bottom: Array, *, is_triangle: bool) -> "Factored":
        size = len(self.triangle)
        if is_triangle:
            augmented = stack_triangles(top, bottom, size)
        else:
            augmented = householder(np.vstack([top, bottom]), size)
        return Factored.of(augmented, size).with_residuals_of(self)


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

    def nearest(self, beta: Array, intercepts: int) -> Array:
        """Each row less its part in the null space. An intercept centres its fitted values."""
        basis = self.basis
        if basis is None:
            reduced = beta.copy()
        else:
            reduced = np.linalg.solve(basis.T @ basis, (beta @ basis).T).T
        if intercepts:
            reduced[:, 0] = -(reduced[:, 1:] @ self.triangle[0, 1:]) / self.triangle[0, 0]
        return reduced if basis is None else reduced @ basis.T


def whitener(triangle: Array, basis: Array | None) -> Array:
    """The M of a `Preconditioner`."""
    pivots = triangle.diagonal()
    inverse = right_inverse(triangle / pivots)  # columns of very different size would overflow
    inverse /= pivots[:, None]
    return inverse if basis is None else basis @ inverse


def from_factored(source: Factored, cutoff: Cutoff, condition: float = 0.0) -> Preconditioner:
    """Drop the null space of A. ``condition`` is the `inverse_norm` of unit columns, if known."""
    design = source.triangle
    intercepts = cutoff.intercepts
    norms = column_norms(design)
    if len(design) == len(norms) and norms.all():
        condition = condition or inverse_norm(design / norms)
        if cutoff.clears(condition, design, norms):
            return _assemble(source, source, None, norms, condition)

    space = row_space(design, norms, cutoff)
    basis = _with_intercept(space.basis, intercepts)
    rank = basis.shape[1]
    if rank == len(norms):
        return _assemble(source, source, None, norms, condition)
    if space.restricted is None:
        factored = restricted(source, basis)
    else:
        reduced = np.hstack([np.zeros((rank, rank)), source.projection.T])
        reduced[:intercepts, :rank] = design[:intercepts] @ basis
        reduced[intercepts:, intercepts:rank] = space.restricted
        factored = _assemble(source, Factored.of(reduced, rank), basis, norms)

    null_vectors = np.zeros((len(space.null_vectors), len(norms)))
    null_vectors[:, intercepts:] = space.null_vectors
    if intercepts:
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
    return _assemble(source, reduced.with_residuals_of(source), basis, norms)


def with_ridge(factored: Preconditioner, ridge: float, intercepts: int) -> Preconditioner:
    """The rank stays that of the data, whose row space holds the solution for any ridge."""
    if not ridge or factored.rank == intercepts:
        return factored
    basis = factored.basis
    damping = ridge**0.5 * (np.ones(factored.rank) if basis is None else basis)
    damping[:intercepts] = 0.0
    plain = Factored(factored.triangle, factored.projection, factored.objective)
    if ridge**0.5 > np.median(factored.scales[intercepts:]):
        damped = plain.heavily_damped(damping, intercepts)
    else:
        damped = plain.damped(damping)
    return replace(
        _assemble(factored.source, damped, basis, factored.scales),
        dependence=factored.dependence,
        null_vectors=factored.null_vectors,
        unpenalised=factored.triangle,
    )


def _with_intercept(basis: Array, intercepts: int) -> Array:
    extended = np.zeros((intercepts + basis.shape[0], intercepts + basis.shape[1]))
    extended[:intercepts, :intercepts] = 1.0
    extended[intercepts:, intercepts:] = basis
    return extended


def _assemble(
    source: Factored, reduced: Factored, basis: Array | None, norms: Array, condition: float = 0.0
) -> Preconditioner:
    triangle = reduced.triangle
    condition = condition or inverse_norm(triangle / column_norms(triangle))
    return Preconditioner(
        triangle=triangle,
        basis=basis,
        scales=norms,
        condition=condition,
        projection=reduced.projection,
        objective=reduced.residual_squares,
        source=source,
    )
