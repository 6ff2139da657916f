"""What a method is given, and what it gives back."""

from dataclasses import dataclass

from .._linalg.preconditioner import Preconditioner
from .._plan import Plan
from .._runtime.threads import Workers
from .._types import Array
from .monitor import Monitor
from .system import System


class NonFiniteDataError(Exception):
    """A sum over X was not finite. The caller knows the column names, and finds the entry."""


@dataclass
class Job:
    system: System
    observations: int  # rows with positive weight
    plan: Plan
    tol: float
    rcond: float
    x0: Array | None  # (targets, d)
    seed: int
    workers: Workers
    monitor: Monitor
    sketches: int = 0  # drawn so far

    @property
    def lead(self) -> int:
        """The number of unknowns before the coefficients: 1 with an intercept, else 0."""
        return int(self.system.centring.intercept)


@dataclass(frozen=True)
class Solution:
    beta: Array
    rss: Array
    error: float
    converged: bool
    preconditioner: Preconditioner
    sketch_rows: int | None  # behind the preconditioner; None if it is the data's own factor
    failure: str | None = None  # why it did not converge, unless the caller asked for that
