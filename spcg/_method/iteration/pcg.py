"""Preconditioned conjugate gradients on the normal equations: the one PCG of every method."""

import numpy as np

from ..._linalg.preconditioner import Preconditioner
from ..._linalg.triangle import ratio, row_dots, row_norms
from ..._types import Array
from .system import System


class PCG:
    """One run from a freshly computed residual. Each target has its own coefficients.

    The recurrences are in whitened coordinates, where the Hessian is ``MᵀHM ≈ I``, so nothing
    in them scales with the data or its condition number.
    """

    def __init__(
        self,
        system: System,
        preconditioner: Preconditioner,
        start: Array,
        residual: tuple[Array, Array] | None = None,
    ) -> None:
        self.system, self.preconditioner, self.start = system, preconditioner, start
        gradient, self.start_rss = residual or system.residual(start)
        self.gradient = self.direction = preconditioner.whiten(gradient)
        self.gradient_squared = self.start_gradient_squared = row_dots(self.gradient, self.gradient)
        self.steps = 0
        # Summed apart from the start, so that small steps are not rounded away.
        self.move = np.zeros_like(start)
        self.reach = np.zeros(len(start))  # the largest move so far, with unit columns
        self.decrease = np.zeros(len(start))  # of the objective
        # What the last step showed of the spectrum.
        self.step_length = self.contraction = self.rayleigh_quotient = np.zeros(len(start))

    @property
    def beta(self) -> Array:
        return self.start + self.move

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
        self.rayleigh_quotient = ratio(curvature, row_dots(self.direction, self.direction))

        self.gradient = self.gradient - alpha[:, None] * self.preconditioner.whiten(product)
        gradient_squared = row_dots(self.gradient, self.gradient)
        momentum = ratio(gradient_squared, self.gradient_squared)
        self.direction = self.gradient + momentum[:, None] * self.direction
        self.gradient_squared = gradient_squared
        self.step_length, self.contraction = alpha, np.sqrt(momentum)

    def step_blindly(self, length: float) -> None:
        """A step of given length, which reads no rows and so has to be the run's last."""
        self._advance(
            np.full(len(self.start), length), self.preconditioner.unwhiten(self.direction)
        )

    def _advance(self, alpha: Array, search: Array) -> None:
        self.move = self.move + alpha[:, None] * search
        self.reach = np.maximum(self.reach, row_norms(self.preconditioner.scales * self.move))
        self.decrease = self.decrease + alpha * self.gradient_squared
        self.steps += 1
