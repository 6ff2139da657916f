"""What Algorithm 1 needs of a sketch."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._types import Array
from ..centring import sample_centring
from ..options import Options
from ..qr.compressed import Compressed
from ..qr.estimate import Estimate
from ..qr.householder import QR
from ..qr.lapack import row_norms
from ..qr.preconditioner import Preconditioner
from ..rows import Rows
from ..run import Fit, Run
from . import flop_model
from .pcg import PCG
from .stopping import Accuracy, Spectrum, StoppingRule
from .system import System, uncentred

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

    def __init__(self, rows: Rows, options: Options, run: Run) -> None:
        self.options = options
        self.run = run
        intercept = options.intercept
        centring, _ = rows.on_a_chunk(lambda chunk: sample_centring(chunk, intercept=intercept))
        self.system = System(rows, centring, options.penalty(rows.d), run)

    @abstractmethod
    def iterates(self, size: int, beta: Array) -> Iterator[tuple[Array, float, int]]:
        """On the sketch of that size, from β. Each has its error, and the rows that it has read."""

    @abstractmethod
    def on_full_data(self, beta: Array) -> PCG: ...

    def is_poor(self, pcg: PCG, accuracy: Accuracy) -> bool:
        return self.spectrum.is_poor

    def blind_error(self, pcg: PCG, accuracy: Accuracy) -> Array | None:
        """What a step without a read would leave, if that is sure to be within ``tol``."""
        return None

    @property
    def rule(self) -> StoppingRule:
        return StoppingRule(self.options.tol, self.targets.rows, self.system.rows.d)

    def record(self, beta: Array, error: float, *, stage: int, rows: int, read: int = 0) -> None:
        """An iteration on so many rows, of which it may have ``read`` only the new ones."""
        targets, unknowns = beta.shape
        self.run.residual_flops -= targets * flop_model.residual(read or rows, unknowns)
        flops = targets * flop_model.iteration(read or rows, unknowns)
        coef, intercept = uncentred(self.system.centring, beta)
        self.run.record(coef, intercept, error, stage=stage, rows=rows, flops=flops)

    def fit(self, pcg: PCG, accuracy: Accuracy) -> Fit:
        centring = self.system.centring
        failure = self.run.failure(accuracy.error, self.options.tol)
        return Fit(
            *uncentred(centring, pcg.beta),
            residual_norms=np.sqrt(pcg.rss) / centring.y_scale,
            error=accuracy.error,
            rank=self.estimate.rank,
            rows=self.targets,
            estimate=self.estimate,
            converged=accuracy.converged,
            failure=None if accuracy.converged else failure,
            pcg=pcg,
        )

    def _precondition_with(self, qr: QR) -> None:
        rows = self.system.rows
        centring = self.system.centring
        hessian = Compressed.of_qr(qr, centring.intercept)
        shift = hessian.shift if centring.x_shift is None else centring.x_shift
        hessian = replace(hessian, shift=shift, rows=rows.n, is_float32=rows.is_float32)
        if not hessian.is_finite:
            raise PoorSketchError
        self.hessian = hessian
        self.estimate = Estimate(hessian, self.options)
        self.preconditioner = self.estimate.preconditioner

    def _check_against_data(self) -> None:
        """The centring came from a sample, and a sketch can lose a direction that X has."""
        hessian = self.hessian
        has_ones = hessian.weight > 0 or not self.system.centring.intercept
        if not (self.targets.rows and self.targets.is_finite and has_ones):
            raise PoorSketchError
        root = hessian.weight**0.5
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
        generator = np.random.default_rng(self.run.seed)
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
        if self.options.x0 is None:
            return None
        beta = np.zeros((len(centring.y_scale), self.system.unknowns))
        beta[:, centring.intercept :] = self.options.x0 * centring.y_scale[:, None]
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
            shortest[:, 0] += (beta - shortest)[:, 1:] @ self.hessian.means
        return shortest
