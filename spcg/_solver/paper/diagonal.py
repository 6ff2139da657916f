"""A ridge problem with sparse X, by PCG with the diagonal of H. It needs no triangle.

As ``H ⪰ ridge·I`` once the columns are centred, a gradient g leaves an error of at most
``‖g‖/√ridge`` in the fitted values, and ``‖g‖/ridge`` in the coefficients.
"""

import operator
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._types import EPS, MAX_SPARSE_COLUMNS, Array
from ..block import Block, Centring
from ..centring import inverse_power
from ..faults import OVERFLOW, NoRowsError, find_fault
from ..local import LocalRows
from ..options import Options
from ..qr.absorb import absorb_targets
from ..qr.compressed import Compressed
from ..qr.lapack import ratio, row_norms
from ..rows import Rows
from ..run import Fit, Run
from . import flop_model, planner
from .pcg import PCG
from .sketch import PoorSketchError, check_start
from .stopping import RIDGE_RSS_ACCURACY, in_units
from .system import System, uncentred

_MOST_STEPS = 3000  # by default
_LEAST_BUDGET = 300  # of steps, before it gives way
_FAR_MEAN = (
    0.99  # of a column's squares. It is then dense anyway, and is shifted to keep its digits
)
_STALE = 16.0  # residuals that have shrunk by this ratio are computed afresh
_COEF_ACCURACY = 1e-7  # relative. If that is in doubt at rounding level, a triangle does better


class Diagonal(NamedTuple):
    """``M Mᵀ`` inverts the diagonal of the centred H. The centring is a term of rank one."""

    scales: Array  # the roots of that diagonal, for each unknown
    norms: Array  # of the centred columns, without the ridge
    means: Array | None  # of the shifted columns, if there is an intercept

    def whiten(self, gradients: Array) -> Array:
        """``Mᵀg`` for each row."""
        whitened = gradients / self.scales
        if self.means is not None:
            whitened[:, 1:] -= gradients[:, :1] * (self.means / self.scales[1:])
        return whitened

    def unwhiten(self, directions: Array) -> Array:
        """``Mu`` for each row."""
        moves = directions / self.scales
        if self.means is not None:
            moves[:, 0] -= moves[:, 1:] @ self.means
        return moves


def ridge_pcg(rows: Rows, options: Options, run: Run) -> Fit:
    """Raises `PoorSketchError` if the exact triangle has to take over."""
    assert isinstance(rows, LocalRows) and rows.nnz is not None
    has_triangle = rows.d <= MAX_SPARSE_COLUMNS
    targets = absorb_targets(rows)
    centring, diagonal, used = _describe(rows, targets, options)
    if targets.is_finite and not targets.rows:
        raise NoRowsError
    if not (targets.is_finite and np.isfinite(diagonal.scales).all()):
        raise find_fault(rows) or (PoorSketchError() if has_triangle else ValueError(OVERFLOW))

    system = System(rows, centring, options.penalty(rows.d), run)
    budget = planner.step_budget(planner.Workload.of(rows, rows.d, options.tol))
    run.stage2_iterations = _MOST_STEPS
    run.keeps_iterates = rows.d * rows.k <= MAX_SPARSE_COLUMNS
    flops = rows.k * flop_model.sparse_iteration(rows.nnz, system.unknowns)
    run.setup_flops += flop_model.sparse_product(rows.nnz) * rows.passes

    pcg = PCG(system, diagonal, _start(options, centring, diagonal, targets))
    accuracy = _Accuracy(options, diagonal, used, targets.rows, pcg)
    residuals = 1
    while accuracy.needs_residual or not (accuracy.converged or run.halted):
        if accuracy.needs_residual:
            pcg = PCG(system, diagonal, pcg.beta)
            residuals += 1
            accuracy.judge(pcg)
            continue
        if has_triangle and len(run.history) >= min(max(budget, _LEAST_BUDGET), _MOST_STEPS - 1):
            raise PoorSketchError("it converges too slowly on the diagonal")
        pcg.step()
        accuracy.judge(pcg)
        run.record(
            *uncentred(centring, pcg.beta), accuracy.error, stage=2, rows=rows.n, flops=flops
        )
    if has_triangle and not (accuracy.is_sure_of_coef or run.halted):
        raise PoorSketchError("its ridge is too small to bound the coefficients")

    run.residual_flops = residuals * rows.k * flop_model.sparse_product(rows.nnz)
    return Fit(
        *uncentred(centring, pcg.beta),
        residual_norms=np.sqrt(pcg.rss) / centring.y_scale,
        error=accuracy.error,
        rank=None,
        rows=targets,
        estimate=None,
        converged=accuracy.converged,
        failure=None if accuracy.converged else run.failure(accuracy.error, options.tol),
        pcg=pcg,
    )


def _describe(
    rows: LocalRows, targets: Compressed, options: Options
) -> tuple[Centring, Diagonal, int]:
    """In a read, or in two if some column has a large mean. Also counts the columns in use."""
    sums, squares = _column_sums(rows, None)
    used = int(np.count_nonzero(squares))
    y_means = targets.target_shift + targets.target_means
    if not options.intercept:
        y_scale = inverse_power(np.hypot(targets.total_norms, y_means * targets.weight**0.5))
        centring = Centring(np.zeros(rows.k), y_scale)
        return centring, Diagonal(np.sqrt(squares + options.ridge), np.sqrt(squares), None), used

    means = sums / targets.weight
    shift = np.where(means * sums > _FAR_MEAN * squares, means, 0.0)
    if shift.any():
        sums, squares = _column_sums(rows, shift)
        means = sums / targets.weight
    centred = np.maximum(squares - means * sums, 0.0)
    scales = np.sqrt(np.append(targets.weight, centred + options.ridge))
    centring = Centring(y_means, inverse_power(targets.total_norms), True, shift)
    return centring, Diagonal(scales, np.sqrt(centred), means), used


def _column_sums(rows: LocalRows, shift: Array | None) -> Array:
    """A row for the entries, and one for their squares."""
    centring = Centring.identity(rows.k)._replace(x_shift=shift)

    def of_blocks(blocks: Iterator[Block]) -> Array:
        sums = np.zeros((rows.d, 2))
        for block in blocks:
            block.bind(centring).add_column_sums(sums)
        return sums

    return rows.accumulate(of_blocks, operator.iadd).T


def _start(options: Options, centring: Centring, diagonal: Diagonal, targets: Compressed) -> Array:
    """Zero or ``x0``, with the intercept that suits it."""
    beta = np.zeros((len(centring.y_scale), len(diagonal.scales)))
    if options.x0 is not None:
        # Towards a solution of zero, there would be no rounding level to stop at.
        has_signal = (targets.total_norms > 0) | (centring.y_shift != targets.target_shift)
        beta[:, centring.intercept :] = options.x0 * (centring.y_scale * has_signal)[:, None]
        check_start(row_norms(beta * diagonal.scales))
    if diagonal.means is not None:
        beta[:, 0] = -(beta[:, 1:] @ diagonal.means)
    return beta


class _Accuracy:
    """What PCG shows of its iterate. The attributes are those of `Accuracy`."""

    def __init__(
        self, options: Options, diagonal: Diagonal, columns: int, observations: int, pcg: PCG
    ) -> None:
        self._ones = int(options.intercept)
        self._root = options.ridge**0.5
        self._scales = diagonal.scales
        self._gains = diagonal.scales / self._root  # from a whitened gradient to the bound
        self._gains[: self._ones] = 1.0
        self._of_data = np.linalg.norm(diagonal.norms / diagonal.scales[self._ones :])
        self._tol = options.tol if columns + self._ones < observations else 0.0
        self._share = min(max(columns, 1) / observations, 1.0) ** 0.5  # as the rank is unknown
        self._bound = np.zeros(len(pcg.start))
        self.judge(pcg)

    def judge(self, pcg: PCG) -> None:
        """A target that is at rounding level takes no more steps, as they would fit the noise."""
        beta = pcg.beta
        rss = pcg.rss
        residuals = np.sqrt(rss)
        start_residuals = np.sqrt(pcg.start_rss)
        penalties = self._root * row_norms(beta[:, self._ones :])
        sizes = row_norms(self._scales * beta)
        floor = EPS * (sizes + residuals)
        is_moving = (pcg.gradient_squared > 0) | (pcg.steps == 0)
        bound = np.where(is_moving, row_norms(pcg.gradient * self._gains), self._bound)
        unit = self._share * np.sqrt(np.maximum(rss - bound**2 - 2 * bound * penalties, 0.0))
        of_rss = ratio(RIDGE_RSS_ACCURACY * rss, 2 * penalties)
        allowed = np.minimum(self._tol * np.minimum(unit, penalties), of_rss)

        is_stale = start_residuals > _STALE * (residuals + floor)
        is_stale |= pcg.largest_move > _STALE * (sizes + residuals)

        # With unit columns, such a gradient is that of a problem within rounding of this one. A
        # stale one ends well before the rounding of its start.
        noise = self._of_data * np.where(is_stale, _STALE * start_residuals, residuals) + penalties
        is_rounding = pcg.gradient_squared <= (EPS * noise) ** 2
        is_rounding |= np.minimum(bound, np.hypot(residuals, penalties)) <= EPS * sizes
        pcg.hold(is_rounding)
        is_done = bool((is_rounding | (bound <= allowed)).all())

        self._bound = bound
        self.needs_residual = is_done and bool(is_stale.any())
        self.converged = is_done and not self.needs_residual
        self.is_sure_of_coef = (bound <= max(self._tol, _COEF_ACCURACY) * penalties).all()
        of_intercept = pcg.system.intercept_rounding(beta) * self._scales[0]
        self.error = in_units(bound + floor + of_intercept, self._share * residuals)
