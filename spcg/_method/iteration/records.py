"""What Algorithm 1 takes, and what it gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..._linalg.preconditioner import Preconditioner
from ..._types import Array
from .spectrum import Spectrum
from .system import Problem, System


@dataclass(frozen=True)
class Setup:
    problem: Problem
    preconditioner: Preconditioner
    start: Array
    spectrum: Spectrum | None  # None: the preconditioner is the data's own QR, and has the answer
    sketches: int = 0  # drawn so far
    levels: Sequence[tuple[System, int]] = ()  # with their iterations
    at_start: tuple[Array, Array] | None = None  # `System.residual`, if a read has given it
    unreported: int = 0  # the rows of a last level, whose step led to the start
    mend: "Callable[[], Setup] | None" = None  # replaces a poor preconditioner


class Solution(NamedTuple):
    setup: Setup
    beta: Array
    rss: Array
    error: float
    converged: bool
    failure: str | None = None  # why it did not converge, unless the caller asked for that
