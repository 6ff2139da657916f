"""A least-squares problem, as the iterations see it: the full data, or a sketch of it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from .._qr.lapack import row_dots
from .._qr.rank import DEFAULT_RCOND, Between, Cutoff
from .._rows import Block, Centring, LocalRows, Moments, Rows
from .._rows.block import add_each
from .._types import EPS, MIB, Array
from .flop_model import FlopCounter

Value = TypeVar("Value")

# How far rounding may have moved an entry, relatively.
_FLOAT64_ULPS = 16 * EPS  # after some arithmetic
_FLOAT32_ULPS = 2 * float(np.finfo(np.float32).eps)  # on the way to that type


class Model(NamedTuple):
    """What is to be fitted, apart from the data."""

    intercept: bool = False
    ridge: float = 0.0
    rcond: float | None = None
    x0: Array | None = None  # (targets, d)
    between: Between | None = None  # if the rows have lost their levels' means
    allows_for_float32: bool = True  # a ridge damps what is only rounding, and needs no allowance

    def penalty(self, features: int) -> Array:
        return np.concatenate([np.zeros(int(self.intercept)), np.full(features, self.ridge)])


class Residual(NamedTuple):
    gradient: Array  # the direction of steepest descent
    rss: Array


@dataclass(frozen=True)
class System:
    """Minimise ``gain·‖√W (b - Aβ)‖² + Σ penalty·β²`` for each target b.

    Vectors of unknowns are the rows of (targets, unknowns) arrays. The intercept comes first.
    """

    rows: Rows
    centring: Centring
    penalty: Array
    flops: FlopCounter = field(default_factory=FlopCounter)
    gain: float = 1.0

    @property
    def unknowns(self) -> int:
        return len(self.penalty)

    def residual(self, beta: Array) -> Residual:
        """In one read."""
        gradient, rss = self.fused(beta, targets=True)
        return Residual(gradient - self.penalty * beta, rss)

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
        self.flops.count_read(self.rows.n, vectors)
        return self.gain * gradient, self.gain * squares

    def reduce_augmented(
        self, task: Callable[[Array], Value], combine: Callable[[Value, Value], Value]
    ) -> Value:
        """Reduce over dense pieces ``√W [A B]``, each a fresh array, in one read."""
        centring = self.centring
        size = self.unknowns
        width = self.unknowns + self.rows.k
        # A piece stays in cache, unless it has to be taller for QR to be efficient.
        height = max(MIB // (8 * width), min(8 * size, 4096), size, 64)

        def over_pieces(block: Block) -> Value:
            values = (task(piece.augmented(centring)) for piece in block.pieces(height))
            return functools.reduce(combine, values)

        flops = (4 * size + 200) * width  # QR, at the low rate that it has when narrow
        return self.rows.reduce(over_pieces, combine, flops=flops, result_bytes=8 * size * width)

    def on_sketch(self, sketch: Array, gain: float = 1.0) -> "System":
        """The same problem on the rows of ``sketch = S √W [A B]``."""
        design = sketch[:, : self.unknowns]
        targets = sketch[:, self.unknowns :]
        rows = LocalRows.of_arrays(design, targets, self.rows.workers)
        return replace(self, rows=rows, centring=Centring.identity(rows.k), gain=gain)


class Problem(NamedTuple):
    """The system on the full data, with what its first read has shown."""

    system: System
    model: Model
    moments: Moments

    @classmethod
    def of(
        cls,
        rows: Rows,
        model: Model,
        flops: FlopCounter,
        centring: Centring,
        moments: Moments,
    ) -> "Problem":
        return cls(System(rows, centring, model.penalty(rows.d), flops), model, moments)

    @property
    def cutoff(self) -> Cutoff:
        is_float32 = self.system.rows.is_float32 & self.model.allows_for_float32
        return self.cutoff_for(self.model.rcond, is_float32)

    def cutoff_for(self, rcond: float | None, is_float32: bool | Array) -> Cutoff:
        shift = self.system.centring.x_shift
        ulps = np.where(is_float32, _FLOAT32_ULPS, _FLOAT64_ULPS)
        if rcond is None:
            return Cutoff(DEFAULT_RCOND, shift, ulps, self.model.between)
        return Cutoff(rcond, shift, np.minimum(ulps, rcond), self.model.between)


def to_model(centring: Centring, beta: Array) -> tuple[Array, Array]:
    """Undo the centring: coefficients (d, targets), and intercepts (targets,)."""
    unscaled = beta.T / centring.y_scale
    if centring.x_shift is None:
        return unscaled, centring.y_shift
    coef = unscaled[1:]
    return coef, unscaled[0] + (centring.y_shift - centring.x_shift @ coef)


def from_model(centring: Centring, coef: Array, intercept: Array) -> Array:
    """The inverse of `to_model`."""
    if centring.x_shift is not None:
        coef = np.vstack([intercept - (centring.y_shift - centring.x_shift @ coef), coef])
    return (coef * centring.y_scale).T
