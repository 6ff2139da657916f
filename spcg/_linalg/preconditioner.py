"""The factored Hessian: of a sketch, or of the data itself."""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from .rank import Cutoff, row_space
from .triangle import column_norms, householder, inverse_norm, solve_upper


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
    null_vectors: Array | None = None  # rows v with ‖Av‖ at most 1, if the factor is right
    unpenalised: Array | None = None  # with a ridge: the triangle without it

    @property
    def rank(self) -> int:
        return len(self.triangle)

    @property
    def solution(self) -> Array:
        """The minimiser of the problem that was factored."""
        return self.unwhiten(self.projection)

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


def from_triangle(augmented: Array, size: int, cutoff: Cutoff) -> Preconditioner:
    """Finish the QR of ``[A B]``: drop the null space of A, which has ``size`` columns."""
    design, lead = augmented[:size, :size], cutoff.lead
    norms = column_norms(design)
    if len(design) == size and norms.all():
        condition = inverse_norm(design / norms)
        if cutoff.clears(condition, norms):
            return _assemble(augmented, size, None, norms, condition)

    space = row_space(design, norms, cutoff)
    rank = space.basis.shape[1]
    if rank == size:
        return _assemble(augmented, rank, None, norms)
    if space.restricted is None:
        factored = restricted(augmented, space.basis, norms)
    else:
        reduced = np.hstack([np.zeros((rank, rank)), augmented[:, size:]])
        reduced[:lead, :rank] = design[:lead] @ space.basis
        reduced[lead:, lead:rank] = space.restricted
        factored = _assemble(reduced, rank, space.basis, norms)

    null_vectors = np.zeros((len(space.discarded), size))
    scales = cutoff.scales(norms)
    null_vectors[:, lead:] = space.discarded / np.where(scales > 0, scales, np.inf)[lead:]
    if lead:
        null_vectors[:, 0] = -(null_vectors @ design[0]) / design[0, 0]
    return replace(factored, null_vectors=null_vectors / (space.cutoff or 1.0))


def restricted(root: Array, basis: Array, norms: Array) -> Preconditioner:
    """For coefficients in the span of ``basis``. ``root`` has the Gram matrix of ``[A B]``."""
    size, rank = basis.shape
    reduced = householder(np.hstack([root[:, :size] @ basis, root[:, size:]]), rank)
    return _assemble(reduced, rank, basis, norms)


def with_ridge(factored: Preconditioner, ridge: float, lead: int) -> Preconditioner:
    """The rank stays that of the data, whose row space holds the solution for any ridge."""
    rank, size = factored.rank, len(factored.scales)
    if not ridge or rank == lead:
        return factored
    data = np.hstack([factored.triangle, factored.projection.T])
    damping = np.zeros((size - lead, data.shape[1]))
    damping[:, :rank] = (np.eye(size) if factored.basis is None else factored.basis)[lead:]
    damping *= ridge**0.5
    # Householder QR keeps the digits of small rows only if the large ones come first.
    is_heavy = ridge**0.5 > np.median(factored.scales[lead:])
    rows = np.vstack([data[:lead], damping, data[lead:]] if is_heavy else [data, damping])
    damped = _assemble(householder(rows, rank), rank, factored.basis, factored.scales)
    return replace(
        damped,
        objective=damped.objective + factored.objective,
        null_vectors=factored.null_vectors,
        unpenalised=factored.triangle,
    )


def _assemble(
    augmented: Array, rank: int, basis: Array | None, norms: Array, condition: float = 0.0
) -> Preconditioner:
    # With a positive diagonal, QR and Cholesky give the same triangle.
    signed = augmented[:rank] * np.copysign(1.0, augmented.diagonal()[:rank, None])
    objective = (augmented[rank:, rank:] ** 2).sum(axis=0)
    triangle = np.asfortranarray(signed[:, :rank])
    condition = condition or inverse_norm(triangle / column_norms(triangle))
    return Preconditioner(triangle, basis, norms, condition, signed[:, rank:].T, objective)
