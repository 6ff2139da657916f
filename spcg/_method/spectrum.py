"""What is known of the eigenvalues of ``Ĥ⁻¹H``, which turn a gradient into an error bound.

If no row has high leverage, a sparse sketch behaves like a Gaussian one: the eigenvalues lie
within ``(1 ± ρ)⁻²``, and a step of known length shrinks the error by about ``ρ = √(d/r)``.
Such a sketch is called regular here. Of any other, little is assumed. In both cases the
Rayleigh quotients that PCG meets can only widen the bounds.
"""

from dataclasses import dataclass

import numpy as np

from .._linalg.preconditioner import Preconditioner
from .._runtime.threads import Workers, slices
from .._types import MIB, Array
from .system import System

# On less data than this a pass is too cheap to be worth a leverage test and an inexact RSS.
LARGE_ELEMENTS = 1 << 23
MAX_REGULAR_RATE = 0.4

_PROBES = 16


def gram_precisions(rows: int, size: int) -> tuple[type, ...]:
    """Single precision halves the cost of a Gram matrix, so it is tried where that is large."""
    return (np.float32, np.float64) if size >= 128 and rows * size**2 >= 4e8 else (np.float64,)


def closing_margin(size: float) -> float:
    """How far one step's contraction may exceed ρ: about five standard deviations."""
    return 1.15 + 4.5 / size**0.5


def error_per_gradient(rate: float, rows: int, regular: bool) -> float:
    """A bound on ``‖SU‖``. Collisions of up to four rows of full leverage stay within it."""
    return 1 + rate + 5 / rows**0.5 if regular else 2 + rate


@dataclass
class Spectrum:
    rows: int  # of the preconditioner's sketch
    size: int
    regular: bool
    step_length: float  # the one that CG would choose for a regular sketch
    lowest: float = np.inf  # of the Rayleigh quotients seen
    highest: float = 0.0

    @property
    def rate(self) -> float:
        return (self.size / self.rows) ** 0.5

    def observe(self, quotients: Array) -> None:
        quotients = quotients[quotients > 0]
        self.lowest = quotients.min(initial=self.lowest)
        self.highest = quotients.max(initial=self.highest)

    @property
    def error_per_gradient(self) -> float:
        """A bound on ``‖A(β - β̂)‖ / ‖Mᵀg‖``."""
        assumed = error_per_gradient(self.rate, self.rows, self.regular)
        return max(assumed, (1.0 if self.regular else 1.5) / self.lowest**0.5)

    @property
    def is_poor(self) -> bool:
        """Whether the sketch has all but lost some direction."""
        return self.highest > 8 / max(1 - self.rate, 0.3) ** 2

    @property
    def is_predictable(self) -> bool:
        return self.regular and self.highest <= (1 - self.rate - 5 / self.rows**0.5) ** -2


def predict(
    system: System,
    sketch: Array,
    factored: Preconditioner,
    generator: np.random.Generator,
    workers: Workers,
) -> Spectrum:
    rows, size = len(sketch), max(factored.rank, 1)
    rate = (size / rows) ** 0.5
    regular = (
        system.rows.n * system.rows.d >= LARGE_ELEMENTS
        and rate <= MAX_REGULAR_RATE
        and rows >= 1024
        and _largest_leverage(sketch, factored, generator, workers) <= rate / 4 + 4 * rate**2
    )
    # Rows that cannot collide make the sketch a little better than one with replacement.
    variance = rate**2 * max(1 - rows / system.rows.n, 0.0)
    return Spectrum(rows, size, regular, (1 - variance) ** 2)


def _largest_leverage(
    sketch: Array, factored: Preconditioner, generator: np.random.Generator, workers: Workers
) -> float:
    """Estimated by random projection. A heavy row of the data makes a heavy row of the sketch."""
    if factored.rank <= _PROBES:
        directions = np.eye(factored.rank)
    else:
        directions = generator.standard_normal((_PROBES, factored.rank)) / _PROBES**0.5
    # Heavy rows are a danger only in numbers near √r, which a sample of the rows finds too.
    sketch = sketch[:: max(int((len(sketch) / 2000) ** 0.5), 1)]
    probes = np.ascontiguousarray(factored.unwhiten(directions))

    def largest(span: slice) -> float:
        rows = sketch[span, : probes.shape[1]]
        projected = (rows if rows.strides[1] == rows.itemsize else rows.copy()) @ probes.T
        return float(np.einsum("ij,ij->i", projected, projected).max())

    return workers.reduce(largest, max, slices(len(sketch), 2 * MIB // (8 * sketch.shape[1])))
