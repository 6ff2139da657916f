"""What Algorithm 1 takes and gives, and what it needs of a sketch."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ..centring import sample_centring
from ..qr.compressed import Compressed
from ..qr.estimate import Estimate
from ..qr.householder import QR
from ..qr.lapack import row_norms
from ..qr.preconditioner import Model, Preconditioner
from ..rows import Rows
from .monitor import Monitor
from .pcg import PCG
from .schedule import Schedule
from .stopping import Accuracy, Spectrum, StoppingRule
from .system import System, to_model

_PROBES = 3  # of a null space, so that no direction is missed by chance
_RANK_MARGIN = 4.0  # on a condition, for the sketch's distortion of singular values and of norms
_SURELY_NULL = 0.1  # of the rank's cut-off, for the probes of a null space
_HUGE = 2.0**500  # lifts the square of any entry clear of underflow
_FARTHEST_SHIFT = 1e4  # from a column's mean, in its standard deviations; it costs as many ulps
_FARTHEST_SCALE = 1e100  # of a scaled target or a start's fitted values, which are squared
_NEAR = 2.0  # times the sketch's least residuals. Such a start may already be the solution


class PoorSketchError(Exception):
    """The sketch cannot serve. The message says why, as a clause."""

    def __init__(self, reason: str = "its sketch does not represent X well enough") -> None:
        super().__init__(reason)


class Problem(NamedTuple):
    rows: Rows
    model: Model
    plan: Schedule
    tol: float
    x0: Array | None  # a row for each target
    seed: int
    monitor: Monitor


class Solution(NamedTuple):
    sketch: "Sketch"
    run: PCG
    error: float
    converged: bool
    failure: str | None  # to warn of


def check_start(sizes: Array) -> None:
    """Of its fitted values, in the units of y."""
    if not (sizes < _FARTHEST_SCALE).all():
        raise ValueError("x0 is too large: X @ x0 exceeds y by a factor of more than 1e100")


class Sketch(ABC):
    """``S √W [A B]`` in nested sizes, with the preconditioner Ĥ and the start β₀."""

    hessian: Compressed  # the rows of Ĥ
    estimate: Estimate  # of those
    preconditioner: Preconditioner
    spectrum: Spectrum
    targets: Compressed  # all the rows of y
    start: Array
    has_stage1: bool = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        rows = problem.rows
        intercept = problem.model.intercept
        centring, _ = rows.on_a_chunk(lambda chunk: sample_centring(chunk, intercept=intercept))
        penalty = problem.model.penalty(rows.d)
        self.system = System(rows, centring, penalty, problem.monitor.flops)

    @abstractmethod
    def iterates(self, size: int, beta: Array) -> Iterator[tuple[Array, float, int]]:
        """On the sketch of that size, from β. Each has its error, and the rows that it has read."""

    @abstractmethod
    def on_full_data(self, beta: Array) -> PCG: ...

    def is_poor(self, run: PCG, accuracy: Accuracy) -> bool:
        return self.spectrum.is_poor

    def blind_error(self, run: PCG, accuracy: Accuracy) -> Array | None:
        """What a step without a read would leave, if that is sure to be within ``tol``."""
        return None

    @property
    def rule(self) -> StoppingRule:
        return StoppingRule(self.problem.tol, self.targets.rows, self.problem.rows.d)

    def record(self, beta: Array, error: float, *, stage: int, rows: int, read: int = 0) -> None:
        """An iteration on so many rows, of which it may have ``read`` only the new ones."""
        flops = self.system.flops.count_iteration(read or rows, beta)
        iterate = to_model(self.system.centring, beta)
        self.problem.monitor.record(iterate, error, stage=stage, rows=rows, flops=flops)

    def solution(self, run: PCG, accuracy: Accuracy) -> Solution:
        failure = self.problem.monitor.failure(accuracy.error, self.problem.tol)
        converged = accuracy.converged
        return Solution(self, run, accuracy.error, converged, None if converged else failure)

    def _precondition_with(self, qr: QR) -> None:
        centring = self.system.centring
        hessian = Compressed.of_qr(qr, centring.intercept)
        if centring.x_shift is not None:
            hessian = hessian._replace(shift=centring.x_shift)
        hessian = hessian._replace(rows=self.system.rows.n)
        if not hessian.is_finite:
            raise PoorSketchError
        self.hessian = hessian
        self.estimate = Estimate(hessian, self.problem.model)
        self.preconditioner = self.estimate.preconditioner

    def _check_against_data(self) -> None:
        """The centring came from a sample, and a sketch can lose a direction that X has."""
        hessian = self.hessian
        has_ones = hessian.weights[0] > 0 or not self.system.centring.intercept
        if not (self.targets.rows and self.targets.is_finite and has_ones):
            raise PoorSketchError
        root = hessian.weights[0] ** 0.5
        offsets = root * np.abs(np.append(hessian.means, hessian.target_means))
        spreads = np.append(self.estimate.design.cutoff.scales(), hessian.within.target_norms)
        sizes = np.hypot(offsets, spreads)[hessian.within.size :]
        is_in_range = (sizes == 0) | ((sizes > 1 / _FARTHEST_SCALE) & (sizes < _FARTHEST_SCALE))
        is_centred = (offsets <= _FARTHEST_SHIFT * spreads).all()
        if not (is_centred and is_in_range.all()):
            raise PoorSketchError
        if not (self.estimate.design.is_clear_by(_RANK_MARGIN) and self._is_null_space_real()):
            raise PoorSketchError("its sketch leaves the rank of X in doubt")

    def _is_null_space_real(self) -> bool:
        """Tests random combinations of the directions that the sketch lacks, in one read."""
        preconditioner = self.preconditioner
        if preconditioner.null_vectors is None:
            return preconditioner.basis is None
        generator = np.random.default_rng(self.problem.seed)
        mix = generator.standard_normal((_PROBES, len(preconditioner.null_vectors)))
        probes = mix @ preconditioner.null_vectors
        # A column that vanished has no known scale. Only an exact zero from this confirms it.
        has_vanished = preconditioner.scales == 0
        for_zeros = has_vanished * generator.uniform(1, 2, len(has_vanished)) * _HUGE
        _, squares = self.system.fused(np.vstack([probes, for_zeros]), targets=False)
        return bool(squares[:-1].max() <= _SURELY_NULL**2 and squares[-1] == 0)

    def _given_start(self) -> Array | None:
        """``x0``, with the intercept that suits it. That takes a read."""
        centring = self.system.centring
        if self.problem.x0 is None:
            return None
        beta = np.zeros((len(centring.y_scale), self.system.unknowns))
        beta[:, centring.intercept :] = self.problem.x0 * centring.y_scale[:, None]
        if centring.intercept:
            sums, _ = self.system.fused(np.vstack([np.eye(1, beta.shape[1]), beta]), targets=True)
            beta[:, 0] = sums[1:, 0] / -sums[0, 0]
        return beta

    def _choose_start(self, given: Array | None) -> None:
        """By default the solution of the first sketch."""
        self.start = solution = self.preconditioner.solution
        if given is None:
            return
        check_start(row_norms(given * self.preconditioner.scales))
        # For y = 0 there is no rounding floor to stop at, and the solution is already exact.
        self.start = np.where(solution.any(axis=1, keepdims=True), given, solution)
        slopes = self.start[:, self.system.centring.intercept :]
        least = self.preconditioner.qr.residual_norms
        self.has_stage1 = not (self.hessian.within.residual_norms_at(slopes) <= _NEAR * least).all()

    def _in_row_space(self, beta: Array) -> Array:
        """With the same fitted values."""
        if self.preconditioner.basis is None:
            return beta
        shortest = self.preconditioner.without_null_part(beta)
        if self.system.centring.intercept:
            shortest[:, 0] += (beta - shortest)[:, 1:] @ self.hessian.means[0]
        return shortest
