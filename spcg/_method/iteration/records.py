"""What Algorithm 1 takes, and what it gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._linalg.preconditioner import Preconditioner
from ..._linalg.triangle import row_norms
from ..._linalg.whitening import Whitening
from ..._types import Array
from .spectrum import Spectrum
from .system import Problem, System


class Rounding(NamedTuple):
    """Of a triangle that came from the Gram matrix of ``Z = A · diag(scales) · U⁻¹``."""

    origin: Array  # where that read took its residuals
    whitening: Whitening
    scales: Array
    lengths: Array  # of the columns of Z
    epsilon: float  # the error of that matrix, with unit columns
    condition: float  # of Z
    growth: float  # of rounding errors in the whitening
    single: bool

    @property
    def distortion(self) -> float:
        return self.epsilon * self.condition**2

    def error_of(self, move: Array) -> Array:
        """What it adds to ``‖A(β - β̂)‖`` in a Newton step."""
        whitened = self.whitening.coefficients(move / self.scales) * self.lengths
        return self.epsilon * self.condition * row_norms(whitened)


@dataclass(frozen=True)
class Setup:
    """With a ``spectrum`` PCG follows, and with a ``rounding`` refinement. With neither, the
    preconditioner is the data's Householder QR, and has the answer."""

    problem: Problem
    preconditioner: Preconditioner
    start: Array
    sketches: int = 0  # drawn so far
    spectrum: Spectrum | None = None
    rounding: Rounding | None = None
    levels: Sequence[tuple[System, int]] = ()  # with their iterations
    at_start: tuple[Array, Array] | None = None  # `System.residual`, if a read has given it
    unreported: int = 0  # the rows of a last level, whose step is still to be recorded
    patience: float = np.inf  # the reads in Stage II beyond which the preconditioner is poor
    mend: "Callable[[Array], Setup] | None" = None  # replaces a poor one, given the iterate

    @property
    def is_exact(self) -> bool:
        """Whether the preconditioner is the Hessian of the data, in float64."""
        return self.spectrum is None and not (self.rounding and self.rounding.single)


class Solution(NamedTuple):
    setup: Setup
    beta: Array
    rss: Array
    error: float
    converged: bool
    failure: str | None = None  # why it did not converge, unless the caller asked for that
