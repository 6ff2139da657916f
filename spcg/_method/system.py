"""A least-squares problem, as the iterations see it: the full data, or a sketch of it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._data import Block, Centring, LocalRows, Rows
from .._runtime.threads import Workers
from .._types import MIB, Array

Value = TypeVar("Value")


@dataclass(frozen=True)
class System:
    """Minimise ``gain·‖√W (b - Aβ)‖² + Σ penalty·β²`` for each target b.

    Vectors of unknowns are the rows of (targets, unknowns) arrays. The intercept comes first.
    """

    rows: Rows
    centring: Centring
    penalty: Array
    gain: float = 1.0
    precise: bool = False  # whether `residual` sums in more than double precision

    @property
    def unknowns(self) -> int:
        return len(self.penalty)

    def residual(self, beta: Array) -> tuple[Array, Array]:
        """The direction of steepest descent at ``beta``, and the RSS, in one read."""
        gradient, rss = self._fused(beta, targets=True)
        return gradient - self.penalty * beta, rss

    def product(self, direction: Array) -> tuple[Array, Array]:
        """``Hp`` and ``pᵀHp`` for the Hessian H, in one read."""
        negated, squares = self._fused(direction, targets=False)
        damping = self.penalty * direction
        return damping - negated, squares + row_dots(damping, direction)

    def _fused(self, vectors: Array, targets: bool) -> tuple[Array, Array]:
        task = functools.partial(
            Block.product,
            centring=self.centring,
            vectors=np.ascontiguousarray(vectors),
            targets=targets,
            precise=self.precise and targets,
        )
        gradient, squares = self.rows.reduce(task, add_pairs)
        return self.gain * gradient, self.gain * squares

    def reduce_augmented(
        self, task: Callable[[Array], Value], combine: Callable[[Value, Value], Value]
    ) -> Value:
        """Reduce over dense pieces ``√W [A B]``, each a fresh array, in one read."""
        centring, width = self.centring, self.unknowns + self.rows.k
        height = max(MIB // (8 * width), min(8 * width, 4096), width)

        def over_pieces(block: Block) -> Value:
            values = (task(piece.augmented(centring)) for piece in block.pieces(height))
            return functools.reduce(combine, values)

        return self.rows.reduce(over_pieces, combine, dense=True)

    def on_sketch(self, sketch: Array, workers: Workers, gain: float = 1.0) -> "System":
        """The same problem on the rows of ``sketch = S √W [A B]``."""
        rows = LocalRows(sketch[:, : self.unknowns], sketch[:, self.unknowns :], None, workers)
        return System(rows, Centring.identity(rows.k), self.penalty, gain)

    def to_model(self, beta: Array) -> tuple[Array, Array]:
        """Undo the centring: coefficients (d, targets), and intercepts (targets,)."""
        centring = self.centring
        unscaled = beta.T / centring.y_scale
        if centring.x_shift is None:
            return unscaled, centring.y_shift
        coef = unscaled[1:]
        return coef, unscaled[0] + (centring.y_shift - centring.x_shift @ coef)


def add_pairs(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    return a[0] + b[0], a[1] + b[1]


def row_dots(a: Array, b: Array) -> Array:
    return np.add.reduce(a * b, axis=1)


def row_norms(a: Array) -> Array:
    return np.sqrt(row_dots(a, a))


def ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient, but zero where the denominator is: CG meets 0/0 at an exact solution."""
    return numerator / np.where(denominator > 0, denominator, np.inf)
