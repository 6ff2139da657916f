"""The work that each kind of ``cov`` needs at the end of a solve."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._data import Block, Centring, Gram
from .._data.centring import scaling_for
from .._linalg.preconditioner import Preconditioner
from .._linalg.triangle import ratio, row_dots, solve_upper
from .._method.iteration.records import Setup, Solution
from .._method.iteration.spectrum import Spectrum
from .._method.iteration.system import Problem
from .._runtime.threads import slices
from .._types import MIB, Array
from .covariance import CovarianceFactors, unit_rows, whitener

# Bounds on the relative error that a Gram matrix's rounding gives a variance: what counts as
# none, and what is not worth another read unless exact standard errors were asked for.
_NEGLIGIBLE, _TOLERABLE = 1e-7, 1e-4

# Over a standard deviation, so that five times the claim covers thousands of coefficients.
_ALLOWANCE = 1.4


class Inference(NamedTuple):
    factors: CovarianceFactors
    kind: str
    error: float | Callable[[], float]  # `Result.stderr_error`, or how to find it


def infer(solution: Solution, kind: str, promised_exact: bool) -> Inference:
    problem, factored = solution.setup.problem, solution.setup.preconditioner
    centring, observations = problem.system.centring, problem.survey.rows
    per_freedom = 1 / (observations - factored.rank) if observations > factored.rank else np.nan
    free = _free_of_charge(
        solution.setup, kind == "sketch", kind == "sketch" and not promised_exact
    )
    is_exact, error, correction = free or (True, 0.0, 1.0)
    gram = None if free else _whitened_grams(problem, factored)[0]
    meats, variance = None, solution.rss * per_freedom * correction
    if kind == "HC1":
        meats = _whitened_grams(problem, factored, solution.beta)
        variance = np.full(len(variance), observations * per_freedom)
    factors: CovarianceFactors = {
        "triangle": factored.triangle,
        "basis": factored.basis,
        "x_shift": centring.x_shift,
        "ridge": problem.model.ridge,
        "core": _core(problem, factored, gram, meats),
        "sigma": np.sqrt(variance) / centring.y_scale,
    }
    return Inference(factors, "exact" if kind == "sketch" and is_exact else kind, error)


def _free_of_charge(
    setup: Setup, is_default: bool, may_be_rough: bool
) -> tuple[bool, float | Callable[[], float], float] | None:
    """If the preconditioner will do: whether it is exact, its error, and a factor for its bias."""
    spectrum, factored = setup.spectrum, setup.preconditioner
    if spectrum is None:
        return True, 0.0, 1.0
    if spectrum.is_exact:
        rounding = spectrum.rounding * factored.condition**2
        if rounding <= _NEGLIGIBLE:
            return True, 0.0, 1.0
        will_do = is_default and (spectrum.single or rounding <= _TOLERABLE)
        return (not spectrum.single, rounding, 1.0) if will_do else None
    if not may_be_rough or (spectrum.parts is None and spectrum.sketch is None):
        return None
    error = functools.partial(
        _sketch_error, spectrum, factored, setup.problem.system.centring.x_shift
    )
    # A stored sketch is too large to keep. Inverting a sketch overstates the inverse by r/(r - d).
    return False, error if spectrum.parts else error(), 1 - factored.rank * spectrum.share


def _core(
    problem: Problem, factored: Preconditioner, gram: Array | None, meats: Array | None
) -> Array | None:
    """``H⁻¹ · meat · H⁻¹`` in whitened coordinates."""
    if gram is not None:
        penalised = (
            whitener(factored.triangle, factored.basis) * np.sqrt(problem.system.penalty)[:, None]
        )
        bread = np.linalg.inv(gram + penalised.T @ penalised)
        return bread @ (gram[None] if meats is None else meats) @ bread
    if meats is not None or not problem.model.ridge:
        return meats
    # From the data's own triangle: the identity less the penalty's part would cancel.
    unpenalised = factored.triangle if factored.unpenalised is None else factored.unpenalised
    root = solve_upper(factored.triangle, unpenalised.T, transposed=True)
    return (root @ root.T)[None]


def _whitened_grams(problem: Problem, factored: Preconditioner, beta: Array | None = None) -> Array:
    """``MᵀAᵀWAM`` in one read; or with ``beta``, the same of each target's scores."""
    system, size = problem.system, problem.system.unknowns
    rows, whiten = system.rows, whitener(factored.triangle, factored.basis)
    if rows.n > size and rows.gram_rounding(False) * factored.condition**2 <= _NEGLIGIBLE:
        lead = int(problem.model.intercept)
        request = scaling_for(rows, factored.scales[lead:], problem.survey.weight)
        request = request._replace(robust=beta is not None)
        task = functools.partial(_halves, centring=system.centring, beta=beta, request=request)
        halves = rows.reduce(task, operator.add, flops=rows.gram_flops, result_bytes=8 * size**2)
        whiten = whiten / (np.append(np.ones(lead), request.scales) * request.weight_scale)[:, None]
        return whiten.T @ (halves + halves.transpose(0, 2, 1)) @ whiten

    def of_piece(piece: Array) -> Array:
        """Whitening each row first keeps the condition number from being squared."""
        whitened = piece[:, :size] @ whiten
        residuals = (
            [1.0] if beta is None else (piece[:, size:].T - beta @ piece[:, :size].T)[:, :, None]
        )
        return np.array([scores.T @ scores for scores in (whitened * r for r in residuals)])

    return system.reduce_augmented(of_piece, operator.add)


def _halves(block: Block, centring: Centring, beta: Array | None, request: Gram) -> Array:
    """The kernel weighs by one target's residuals at a time."""
    if block.omit and block.y.shape[1] > 1:
        complete = ~np.isnan(block.y).any(axis=1)
        block = block._replace(w=np.where(complete, 1.0 if block.w is None else block.w, 0.0))
    vectors = np.zeros((1, centring.intercept + len(request.scales))) if beta is None else beta
    halves = []
    for target, vector in enumerate(vectors):
        one = slice(target, target + 1)
        own = centring._replace(y_shift=centring.y_shift[one], y_scale=centring.y_scale[one])
        alone = block._replace(y=block.y[:, one])
        halves.append(alone.product_and_gram(own, vector[None].copy(), request)[2])
    return np.array(halves)


@np.errstate(all="ignore")
def _sketch_error(spectrum: Spectrum, factored: Preconditioner, shift: Array | None) -> float:
    """The typical relative error of a standard error, or more if the sketch shows cause.

    A variance is ``‖SAu‖²`` for some u. Its error is large if few rows or parts make up that sum.
    """
    whiten = whitener(factored.triangle, factored.basis)
    directions = unit_rows(whiten, shift)[1] @ whiten.T
    if spectrum.parts:
        total, deviations = spectrum.parts.deviations(directions)
        squares = row_dots(total, directions)
        spread = sum(row_dots(deviation, directions) ** 2 for deviation in deviations) / 4
    else:
        assert spectrum.sketch is not None
        squares, spread = np.zeros((2, len(directions)))
        for span in slices(len(spectrum.sketch), MIB // (8 * len(directions))):
            terms = (spectrum.sketch[span] @ directions.T) ** 2
            squares, spread = squares + terms.sum(axis=0), spread + (terms**2).sum(axis=0) * 2 / 3
    measured = ratio(np.sqrt(spread), 2 * squares).max()
    measured *= 1 + (measured / 0.15) ** 2  # heavy rows may also have cancelled, and left no trace
    gaussian = spectrum.rate / (2 * spectrum.size * max(1 - spectrum.rate**2, 0.01)) ** 0.5
    # Rows that cannot collide have none of the bias that was taken off.
    bias = spectrum.size * spectrum.share / 4
    return float(max(_ALLOWANCE * max(measured, gaussian), bias, (spectrum.excess**0.5 - 1) / 2))
