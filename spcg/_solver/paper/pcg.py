"""Preconditioned conjugate gradients on the normal equations: the one PCG of every method."""

from typing import Any

import numpy as np

from ..._types import Array
from ..qr.lapack import ratio, row_dots, row_norms
from .system import System


class PCG:
    """One run from a freshly computed residual. Each target has its own coefficients.

    The recurrences are in whitened coordinates, where the Hessian is ``MᵀHM ≈ I``, so nothing
    in them scales with the data or its condition number.
    """

    def __init__(
        self,
        system: System,
        preconditioner: Any,
        start: Array,
        residual: tuple[Array, Array] | None = None,
    ) -> None:
        """``residual`` is `System.residual` at the start. Without it, that takes a read.

        The ``preconditioner`` is a `Preconditioner` or a `Diagonal`.
        """
        self.system = system
        self.preconditioner = preconditioner
        self.start = self.beta = start
        gradient, self.start_rss = residual or system.residual(start)
        self.last_read = start, gradient  # an iterate, and its gradient as reads gave it
        self.gradient = preconditioner.whiten(gradient)
        self.direction = self.gradient
        self.gradient_squared = row_dots(self.gradient, self.gradient)
        self.start_gradient_squared = self.gradient_squared
        self.steps = 0

        # Summed apart from the start, so that small steps are not rounded away.
        self.move = np.zeros_like(start)
        self.largest_move = np.zeros(len(start))  # with unit columns
        self.decrease = np.zeros(len(start))  # of the objective

        # What the last step showed of the spectrum.
        self.step_length = np.zeros(len(start))
        self.contraction = np.zeros(len(start))
        self.rayleigh_quotient = np.zeros(len(start))

    @property
    def rss_drop(self) -> Array:
        return self.decrease + row_dots(self.system.penalty * self.move, self.start + self.beta)

    @property
    def rss(self) -> Array:
        return np.maximum(self.start_rss - self.rss_drop, 0.0)

    def step(self) -> None:
        """One iteration, in one read of the system's rows."""
        search = self.preconditioner.unwhiten(self.direction)
        product, curvature = self.system.product(search)
        alpha = ratio(self.gradient_squared, curvature)
        self._advance(alpha, search)
        self.last_read = self.beta, self.last_read[1] - alpha[:, None] * product
        self.rayleigh_quotient = ratio(curvature, row_dots(self.direction, self.direction))

        self.gradient = self.gradient - alpha[:, None] * self.preconditioner.whiten(product)
        gradient_squared = row_dots(self.gradient, self.gradient)
        momentum = ratio(gradient_squared, self.gradient_squared)
        self.direction = self.gradient + momentum[:, None] * self.direction
        self.gradient_squared = gradient_squared
        self.step_length = alpha
        self.contraction = np.sqrt(momentum)

    def step_by(self, length: float) -> None:
        """A step of given length, which reads no rows and so has to be the run's last."""
        search = self.preconditioner.unwhiten(self.direction)
        self._advance(np.full(len(self.start), length), search)

    def hold(self, targets: Array) -> None:
        """Those that are marked stay where they are."""
        if targets.any():
            self.gradient[targets] = self.direction[targets] = 0.0
            self.gradient_squared = np.where(targets, 0.0, self.gradient_squared)

    def _advance(self, alpha: Array, search: Array) -> None:
        self.move = self.move + alpha[:, None] * search
        self.beta = self.start + self.move
        size = row_norms(self.preconditioner.scales * self.move)
        self.largest_move = np.maximum(self.largest_move, size)
        self.decrease = self.decrease + alpha * self.gradient_squared
        self.steps += 1
