"""The QR factorisation of some rows, to which more can be added."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._core import HOUSEHOLDER, RUN, Absorber
from ..._types import Array
from ..arrays import for_kernels, readable
from ..block import Block
from ..threads import slices
from .lapack import column_norms, inverse_norm, row_norms, solve_upper

_FLOPS_IN_A_CALL = 1e10  # Ctrl-C is seen between calls


class QR(NamedTuple):
    """``A = QR``, with ``Qᵀb`` for each target b. The targets have no triangle of their own."""

    triangle: Array  # R, which has fewer rows than columns if A has
    projection: Array  # a row for each target
    residual_norms: Array  # of what Q does not span

    @classmethod
    def empty(cls, size: int, targets: int = 0) -> "QR":
        return cls(np.empty((0, size)), np.empty((targets, 0)), np.zeros(targets))

    @classmethod
    def of(cls, a: Any, b: Array | None = None) -> "QR":
        b = np.empty((a.shape[0], 0)) if b is None else b
        return cls.empty(a.shape[1], b.shape[1]).with_rows(a, b)

    @classmethod
    def of_cholesky(cls, triangle: Array, products: Array, target_squares: Array) -> "QR":
        """From the normal equations: the root of ``AᵀA``, and ``Aᵀb`` and ``bᵀb``."""
        projection = solve_upper(triangle, products, transposed=True)
        rss = target_squares - (projection**2).sum(axis=0)
        return cls(triangle, projection.T, np.sqrt(np.maximum(rss, 0.0)))

    @property
    def size(self) -> int:
        return self.triangle.shape[1]

    @property
    def solution(self) -> Array:
        """As rows. The triangle must be square and not singular."""
        return solve_upper(self.triangle, self.projection.T).T

    @property
    def target_norms(self) -> Array:
        return np.hypot(self.residual_norms, row_norms(self.projection))

    @property
    def column_norms(self) -> Array:
        return column_norms(self.triangle)

    @property
    def condition(self) -> float:
        """The `inverse_norm` with unit columns. The triangle must be square."""
        return inverse_norm(self.triangle / self.column_norms)

    def hessian_times(self, vectors: Array) -> Array:
        """``AᵀAv`` for each row v."""
        return vectors @ self.triangle.T @ self.triangle

    def residual_norms_at(self, beta: Array) -> Array:
        return np.hypot(self.residual_norms, row_norms(self.projection - beta @ self.triangle.T))

    def with_rows(self, a: Any, b: Array) -> "QR":
        """``a`` may be a CSR array. Small rows keep their digits only if large ones come first."""
        if len(self.triangle) + a.shape[0] < self.size:
            return self._with_few_rows(a if isinstance(a, np.ndarray) else a.toarray(), b)
        step = max(int(_FLOPS_IN_A_CALL / (2 * self.size**2 + 1)) // RUN, 1) * RUN
        return self.with_pieces((a[span], b[span]) for span in slices(a.shape[0], step))

    def with_pieces(self, pieces: Iterable[tuple[Any, Array]]) -> "QR":
        """Of rows of A and B. The triangle comes out square."""
        absorber = Absorber(HOUSEHOLDER, self.size, len(self.projection))
        if len(self.triangle):
            square = self.square()
            absorber.load(readable(square.triangle), readable(square.projection))
        for a, b in pieces:
            absorber.add(Block(for_kernels(a), readable(b)).bind())
        triangle, projection, left, *_ = absorber.read()
        return QR(triangle, projection, np.hypot(self.residual_norms, left))

    def _with_few_rows(self, a: Array, b: Array) -> "QR":
        if not len(a):
            return self
        rows = np.block([[self.triangle, self.projection.T], [a, b]])
        upper = np.triu(lapack.dgeqrf(rows, lwork=64 * rows.shape[1])[0])
        return self._replace(triangle=upper[:, : self.size], projection=upper[:, self.size :].T)

    def stacked(self, other: "QR") -> "QR":
        """Of the rows of both."""
        both = self._replace(residual_norms=np.hypot(self.residual_norms, other.residual_norms))
        return both.with_rows(other.triangle, other.projection.T)

    def square(self) -> "QR":
        missing = self.size - len(self.triangle)
        if not missing:
            return self
        triangle = np.pad(self.triangle, [(0, missing), (0, 0)])
        projection = np.pad(self.projection, [(0, 0), (0, missing)])
        return QR(triangle, projection, self.residual_norms)

    def in_columns(self, columns: Array) -> "QR":
        """Of those columns of A, in that order."""
        is_ascending = bool((np.diff(columns) > 0).all())
        if is_ascending and len(columns) == self.size:
            return self
        if not is_ascending or len(self.triangle) < self.size:
            return self.of_product(self.triangle[:, columns])
        if not len(columns) or columns[-1] == len(columns) - 1:
            count = len(columns)
            left = np.hypot(self.residual_norms, row_norms(self.projection[:, count:]))
            return QR(self.triangle[:count, :count].copy(), self.projection[:, :count], left)
        # The rows of the columns that stay are a triangle already.
        others = np.setdiff1d(np.arange(self.size), columns, assume_unique=True)
        kept = self._replace(
            triangle=self.triangle[np.ix_(columns, columns)], projection=self.projection[:, columns]
        )
        return kept.with_rows(self.triangle[np.ix_(others, columns)], self.projection[:, others].T)

    def with_last(self, columns: Array) -> "QR":
        """With those columns moved to the end."""
        others = np.setdiff1d(np.arange(self.size), columns)
        order = np.append(others, columns)
        if len(self.triangle) < self.size:
            return self.in_columns(order)
        top = self._replace(
            triangle=self.triangle[np.ix_(others, order)], projection=self.projection[:, others]
        )
        return top.with_rows(self.triangle[np.ix_(columns, order)], self.projection[:, columns].T)

    def of_product(self, product: Array) -> "QR":
        """Of ``A M``, given the product ``R M``."""
        start = QR.empty(product.shape[1], len(self.projection))
        start = start._replace(residual_norms=self.residual_norms)
        return start.with_rows(product, self.projection.T)

    def below(self, first_row: Array, targets: Array) -> "QR":
        """With one more column in front, which is zero but for a new first row."""
        triangle = np.zeros((1 + len(self.triangle), 1 + self.size))
        triangle[0] = first_row
        triangle[1:, 1:] = self.triangle
        return QR(triangle, np.column_stack([targets, self.projection]), self.residual_norms)

    def after(self, columns: int) -> "QR":
        """Of what the first so many columns leave of the others."""
        return self._replace(
            triangle=self.triangle[columns:, columns:], projection=self.projection[:, columns:]
        )

    def of_targets(self, targets: slice | Array) -> "QR":
        return QR(self.triangle, self.projection[targets], self.residual_norms[targets])

    def times(self, multiplier: float, of_targets: Array | float = 1.0) -> "QR":
        """Of all the rows times the first, and the targets times the second as well."""
        of_targets = np.full(len(self.projection), multiplier) * of_targets
        return QR(
            self.triangle if multiplier == 1 else self.triangle * multiplier,
            self.projection * of_targets[:, None],
            self.residual_norms * of_targets,
        )
