"""The factored Hessian of a sketch, or of the data itself in the direct method."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .._types import Array
from .rank import is_clearly_full_rank, row_space, with_intercept
from .triangle import column_norms, householder, inverse_norm, solve_upper, stack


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


def from_gram(gram: Array, penalty: Array, precision: type, rcond: float) -> Preconditioner | None:
    """Factor the Gram matrix of ``[A B]``, unless its ``precision`` is too low for the job."""
    size, limits = len(penalty), np.finfo(precision)
    diagonal = gram.diagonal()[:size] + penalty
    if not (diagonal.min() > limits.tiny**0.7 and diagonal.max() < limits.max**0.7):
        return None
    scales = np.sqrt(diagonal)
    hessian = gram[:size, :size].copy().T
    np.fill_diagonal(hessian, diagonal)
    # OpenBLAS finds the lower factor faster than the upper.
    lower, failed = lapack.dpotrf(hessian, lower=True, overwrite_a=True)
    if failed:
        return None
    triangle = np.divide(lower.T, scales, order="F")
    condition = inverse_norm(triangle)
    if gram_error(condition, size, precision) > 0.02:
        return None
    if not is_clearly_full_rank(condition, size, rcond):
        return None
    triangle *= scales
    projection = solve_upper(triangle, gram[:size, size:], transposed=True).T
    objective = np.maximum(gram.diagonal()[size:] - (projection**2).sum(axis=1), 0.0)
    return Preconditioner(triangle, None, scales, condition, projection, objective)


def gram_error(condition: float, size: int, precision: type) -> float:
    """How much rounding in the Gram matrix can change its eigenvalues, relatively."""
    return float(np.finfo(precision).eps) * condition**2 * size**0.5


def from_triangle(augmented: Array, penalty: Array, lead: int, rcond: float) -> Preconditioner:
    """Finish the QR of ``[A B]``: add the ridge, and drop the null space."""
    size = len(penalty)
    if penalty[-1]:
        if len(augmented) < size:
            return _wide_ridge(augmented, penalty, lead, rcond)
        augmented = _with_ridge(augmented, penalty)
    design = augmented[:size, :size]
    scales = column_norms(design)
    if len(design) == size and scales.all():
        condition = inverse_norm(design / scales)
        if is_clearly_full_rank(condition, size, rcond):
            return _assemble(augmented, size, None, scales, condition)

    space = row_space(design, scales, lead, rcond)
    rank = space.basis.shape[1]
    if space.restricted is None:
        reduced = augmented if rank == size else _restrict(augmented, space.basis)
    else:
        reduced = np.hstack([np.zeros((rank, rank)), augmented[:, size:]])
        reduced[:lead, :rank] = design[:lead] @ space.basis
        reduced[lead:, lead:rank] = space.restricted
    kept = reduced[:rank, :rank]
    condition = inverse_norm(kept / column_norms(kept)) if rank else 1.0
    if rank == size:
        return _assemble(reduced, rank, None, scales, condition)

    null_vectors = np.zeros((len(space.discarded), size))
    null_vectors[:, lead:] = space.discarded / np.where(scales > 0, scales, np.inf)[lead:]
    if lead:
        null_vectors[:, 0] = -(null_vectors @ design[0]) / design[0, 0]
    factored = _assemble(reduced, rank, space.basis, scales, condition)
    return replace(factored, null_vectors=null_vectors / (space.cutoff or 1.0))


def _assemble(
    augmented: Array, rank: int, basis: Array | None, scales: Array, condition: float
) -> Preconditioner:
    # With a positive diagonal, QR and Cholesky give the same triangle.
    signed = augmented[:rank] * np.copysign(1.0, augmented.diagonal()[:rank, None])
    objective = (augmented[rank:, rank:] ** 2).sum(axis=0)
    triangle = np.asfortranarray(signed[:, :rank])
    return Preconditioner(triangle, basis, scales, condition, signed[:, rank:].T, objective)


def _with_ridge(augmented: Array, penalty: Array) -> Array:
    rows = np.zeros((len(penalty), augmented.shape[1]), order="F")
    np.fill_diagonal(rows, np.sqrt(penalty))
    return stack(augmented, rows)


def _restrict(augmented: Array, basis: Array) -> Array:
    size = len(basis)
    return householder(np.hstack([augmented[:, :size] @ basis, augmented[:, size:]]))


def _wide_ridge(augmented: Array, penalty: Array, lead: int, rcond: float) -> Preconditioner:
    """The solution lies in the row space, so solving there needs no d × d matrix."""
    size = len(penalty)
    centred = augmented[lead:, lead:size]
    span = scipy.linalg.qr(centred.T, mode="economic")[0] if len(centred) else centred.T
    basis = with_intercept(span, lead)
    inner = from_triangle(_restrict(augmented, basis), penalty[: basis.shape[1]], lead, rcond)
    return replace(
        inner,
        basis=basis if inner.basis is None else basis @ inner.basis,
        scales=np.hypot(column_norms(augmented[:, :size]), np.sqrt(penalty)),
        null_vectors=None,
    )
