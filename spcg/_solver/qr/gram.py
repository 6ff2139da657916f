"""The Gram matrix of some rows: half the arithmetic of QR, for well-conditioned columns only."""

import operator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._core import Absorber
from ..._types import Array
from .householder import QR


class Gram(NamedTuple):
    """``AᵀA``, with ``Aᵀb`` and ``bᵀb`` for each target b."""

    matrix: Array
    products: Array  # a row for each target
    target_squares: Array
    rows: int = 0  # with weight
    omitted: int = 0

    @classmethod
    def read(cls, absorber: Absorber) -> "Gram":
        upper, products, norms, *_, rows, omitted = absorber.read()
        matrix = upper + upper.T
        np.fill_diagonal(matrix, upper.diagonal())
        return cls(matrix, products, norms**2, rows, omitted)

    @classmethod
    def of_qr(cls, qr: QR) -> "Gram":
        return cls(qr.triangle.T @ qr.triangle, qr.projection @ qr.triangle, qr.target_norms**2)

    @property
    def is_finite(self) -> bool:
        sums = self.matrix.diagonal(), self.products, self.target_squares
        return all(np.isfinite(own).all() for own in sums)

    @property
    def column_norms(self) -> Array:
        return np.sqrt(self.matrix.diagonal())

    def hessian_times(self, vectors: Array) -> Array:
        """``AᵀAv`` for each row v."""
        return vectors @ self.matrix

    def stacked(self, other: "Gram") -> "Gram":
        """Of the rows of both."""
        return Gram._make(map(operator.add, self, other))

    def qr(self) -> QR | None:
        """By Cholesky, and so with an error of ε·κ². None if that fails."""
        lower, has_failed = lapack.dpotrf(self.matrix.T, lower=True)
        if has_failed or not self.is_finite:
            return None
        return QR.of_cholesky(lower.T, self.products.T, self.target_squares)

    def centred(self) -> tuple[Array, Array, Array, Array]:
        """With ones as the first column: the others' matrix and products, and both their means."""
        weight = self.matrix[0, 0]
        sums = self.matrix[0, 1:]
        means = sums / weight
        target_means = self.products[:, 0] / weight
        gram = np.multiply.outer(-means, sums)
        gram += self.matrix[1:, 1:]
        return gram, self.products[:, 1:].T - np.outer(sums, target_means), means, target_means
