"""The standard errors of a fit. Robust and clustered ones read the rows again."""

import functools
from typing import Any

import numpy as np

from .._options import Options
from .._report import Errors, Fit, per_freedom
from .._solver.qr.absorb import merged_each
from .._solver.qr.compressed import Compressed
from .._solver.qr.estimate import Estimate
from .._solver.qr.preconditioner import Model
from .._solver.qr.project import GRAM_ROUNDING
from .._solver.rows import Combine, Rows, Work
from .._solver.threads import Workers
from .._tables.layout import column_widths
from .._tables.part import Part, of_features
from .._tables.schema import Columns
from .._types import Array
from . import sandwich
from .clusters import Cells, cells_of
from .covariance import Covariance

_HIGHEST_FLOOR = 1e-4  # of the noise. The bounds on rounding are far too high where they pass it


def classical_errors(estimate: Estimate, rows: Compressed) -> Errors:
    """``rows`` are the estimate's, as it was given them."""
    sigma = estimate.residual_norms * per_freedom(rows.rows, estimate.rank) ** 0.5
    return Errors(Covariance.to_plain(rows, estimate.model, sigma), estimate)


def errors_of(fit: Fit, options: Options, rows: Rows | None, part: Part, chosen: Array) -> Errors:
    """Of an exact fit. ``chosen`` are the triangle's columns that it has."""
    if not options.needs_residuals:
        return classical_errors(fit.estimate, fit.rows)
    assert rows is not None
    columns = part.columns
    residuals = sandwich.Residuals.of(fit.estimate, columns, chosen)
    work: Work[Any] = functools.partial(sandwich.weighted_by_squares, residuals)
    combine: Combine[Any] = merged_each
    if options.cov == "cluster":
        work = functools.partial(cells_of, residuals, options.fit_intercept)
        combine = Cells.merged

    if options.weights is None or not columns.factors:
        sums = rows.map_chunks(work, combine)
        counts = _weights_by_level(part)
    else:
        sums, counts = rows.map_chunks(
            lambda chunk: (work(chunk), sandwich.count_by_level(columns, chunk)),
            lambda first, second: (combine(first[0], second[0]), first[1] + second[1]),
        )
    if options.cov == "cluster":
        errors = _clustered(fit, sums, residuals, part, rows.workers)
    else:
        errors = _robust(fit, sums, residuals)
    return errors._replace(singletons=int(np.count_nonzero(np.rint(counts) == 1)))


def _weights_by_level(part: Part) -> Array:
    rows = part.rows
    if not part.columns.factors:
        return np.empty(0)
    return np.append(rows.weights, (rows.weights @ rows.means)[part.columns.numbers :])


def _floor(fit: Fit) -> Array:
    """The noise that rounding could feign: that of the residuals, and that of the triangle."""
    estimate = fit.estimate
    of_residuals = fit.error * estimate.rank**0.5
    of_triangle = GRAM_ROUNDING * estimate.preconditioner.condition**2
    sigma = fit.residual_norms * per_freedom(fit.rows.rows, estimate.rank) ** 0.5
    return sigma * min(_HIGHEST_FLOOR, of_residuals + of_triangle)


def _robust(fit: Fit, squares: list[Compressed], residuals: sandwich.Residuals) -> Errors:
    estimate = fit.estimate
    scores = [[sandwich.robust_scores(own, estimate, residuals)] for own in squares]
    correction = fit.rows.rows * per_freedom(fit.rows.rows, estimate.rank)
    sigma = correction**0.5 / residuals.scales
    covariance = Covariance.to_plain(fit.rows, estimate.model, sigma, scores, floor=_floor(fit))
    return Errors(covariance, estimate, "HC1")


def _clustered(
    fit: Fit, cells: Cells, residuals: sandwich.Residuals, part: Part, workers: Workers
) -> Errors:
    """The correction is fixest's."""
    estimate = fit.estimate
    ways = cells.ways()
    clusters = min(int(np.count_nonzero(way.is_used)) for way in ways)
    if clusters < 2:
        raise ValueError("clusters has only one label in the fitted rows, but needs at least two")
    terms = [(way, 1.0) for way in ways] + [(cells, -1.0)] * (len(ways) - 1)
    targets = range(len(cells.sums))
    scores = [[own.scores(target, sign, workers) for own, sign in terms] for target in targets]

    nested = sorted({factor for factor, _ in cells.nests})
    parameters = estimate.rank - (_joint_rank(part, nested) - 1 if nested else 0)
    of_rows = (fit.rows.rows - 1) * per_freedom(fit.rows.rows, parameters)
    sigma = (clusters / (clusters - 1) * of_rows) ** 0.5 / residuals.scales
    unknown = _of_factors(part.columns, nested, estimate.model.intercept) if nested else None
    covariance = Covariance.to_plain(fit.rows, estimate.model, sigma, scores, unknown, _floor(fit))
    errors = Errors(covariance, estimate, "cluster", clusters=clusters, nested=tuple(nested))
    return errors._replace(ways=len(ways), doubts=cells.doubts())


def _joint_rank(part: Part, factors: list[int]) -> int:
    """Of all their dummies."""
    if len(factors) == 1:
        return len(part.columns.factors[factors[0]].fitted)
    rows = of_features(part, factors).rows.of_targets(slice(0))
    return Estimate(rows, Model(has_reference=False)).rank


def _of_factors(columns: Columns, factors: list[int], intercept: bool) -> Array:
    """Marks their coefficients, and those that stand for their reference levels."""
    widths = column_widths(columns.layout(intercept))
    marked = factors if intercept else [*factors, min(columns.factors)]
    marks = np.repeat(np.isin(np.arange(len(widths)), marked), widths)
    return np.append(np.ones(int(intercept), bool), marks)
