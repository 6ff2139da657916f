"""A least-squares problem, as the iterations see it: the full data, or a sketch of it."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ..block import Block, Centring, add_each
from ..local import LocalRows
from ..qr.estimate import intercept_rounding
from ..qr.lapack import row_dots
from ..rows import Rows
from ..run import Run
from . import flop_model


@dataclass(frozen=True)
class System:
    """Minimise ``gain·‖√W (b - Aβ)‖² + Σ penalty·β²`` for each target b.

    Vectors of unknowns are the rows of (targets, unknowns) arrays. The intercept comes first.
    """

    rows: Rows
    centring: Centring
    penalty: Array
    run: Run
    gain: float = 1.0

    @property
    def unknowns(self) -> int:
        return len(self.penalty)

    def residual(self, beta: Array) -> tuple[Array, Array]:
        """The direction of steepest descent and the RSS, in one read."""
        gradient, rss = self.fused(beta, targets=True)
        return gradient - self.penalty * beta, rss

    def product(self, direction: Array) -> tuple[Array, Array]:
        """``Hp`` and ``pᵀHp`` for the Hessian H, in one read."""
        negated, squares = self.fused(direction, targets=False)
        damping = self.penalty * direction
        return damping - negated, squares + row_dots(damping, direction)

    def fused(self, vectors: Array, *, targets: bool) -> tuple[Array, Array]:
        """`Block.product` over all rows."""
        task = functools.partial(
            Block.product,
            centring=self.centring,
            vectors=np.ascontiguousarray(vectors),
            targets=targets,
        )
        gradient, squares = self.rows.reduce(task, add_each)
        self.count_read(self.rows.n, vectors)
        return self.gain * gradient, self.gain * squares

    def count_read(self, rows: int, vectors: Array) -> None:
        self.run.residual_flops += len(vectors) * flop_model.residual(rows, self.unknowns)

    def intercept_rounding(self, beta: Array) -> Array:
        """For each target, in its scaled units."""
        centring = self.centring
        if centring.x_shift is None:
            return np.zeros(len(beta))
        y_shift = centring.y_shift * centring.y_scale
        return intercept_rounding(centring.x_shift, y_shift, beta[:, 1:].T)

    def on_sketch(self, sketch: Array, gain: float = 1.0) -> "System":
        """The same problem on the rows of ``sketch = S √W [A B]``."""
        design = sketch[:, : self.unknowns]
        targets = sketch[:, self.unknowns :]
        rows = LocalRows.of_arrays(design, targets, self.rows.workers)
        return replace(self, rows=rows, centring=Centring.identity(rows.k), gain=gain)


def uncentred(centring: Centring, beta: Array) -> tuple[Array, Array]:
    """The coefficients (d, targets), and intercepts (targets,)."""
    unscaled = beta.T / centring.y_scale
    if centring.x_shift is None:
        return unscaled, centring.y_shift
    coef = unscaled[1:]
    return coef, unscaled[0] + (centring.y_shift - centring.x_shift @ coef)
