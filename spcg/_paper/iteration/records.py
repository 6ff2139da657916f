"""What Algorithm 1 takes, what its set-up hands on, and what it gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..._qr.preconditioner import Preconditioner
from ..._rows import Centring, Moments, Rows
from ..._types import Array
from ..monitor import Monitor
from ..schedule import Schedule
from ..stopping import REPEATED_ROWS, StoppingRule, Verdict, in_units
from ..system import Model, Problem, System


class Task(NamedTuple):
    """What each method is called with."""

    rows: Rows
    model: Model
    plan: Schedule
    tol: float
    seed: int
    monitor: Monitor

    def problem(self, centring: Centring, moments: Moments) -> Problem:
        """The iterates are in this centring from now on."""
        self.monitor.centring = centring
        return Problem.of(self.rows, self.model, self.monitor.flops, centring, moments)


class Subproblem(NamedTuple):
    system: System
    iterations: int


class Iteration(ABC):
    """Stage II with one preconditioner."""

    beta: Array
    rss: Array
    verdict: Verdict

    @abstractmethod
    def iterate(self) -> bool:
        """Returns whether the preconditioner has proved poor."""


@dataclass(frozen=True, kw_only=True)
class Setup:
    """Of the data's own triangle, which has the answer. Other preconditioners have subclasses."""

    problem: Problem
    preconditioner: Preconditioner
    start: Array
    hessians: int  # formed so far
    subproblems: Sequence[Subproblem] = ()
    fall_back: "Callable[[Array], Setup] | None" = None  # a better one, given the iterate

    @property
    def is_exact(self) -> bool:
        """Whether the preconditioner is the Hessian of the data, in float64."""
        return True

    def begin_stage2(self, beta: Array, rule: StoppingRule, monitor: Monitor) -> Iteration:
        return _Solved(self, rule)


class _Solved(Iteration):
    def __init__(self, setup: Setup, rule: StoppingRule) -> None:
        preconditioner = setup.preconditioner
        self.beta = setup.start
        self.rss = preconditioner.rss
        penalty = setup.problem.system.penalty
        rounding = rule.rounding_levels(preconditioner, penalty, self.beta, self.rss)
        unit = rule.unit(preconditioner.rank, self.rss)
        self.verdict = Verdict(in_units(REPEATED_ROWS * rounding.expected, unit), converged=True)

    def iterate(self) -> bool:
        return False


class Solution(NamedTuple):
    setup: Setup
    beta: Array
    rss: Array
    error: float
    converged: bool
    failure: str | None = None  # why it did not converge, unless the caller asked for that
