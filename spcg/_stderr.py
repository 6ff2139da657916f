"""The standard errors of an exact fit. Robust and clustered ones read the rows again."""

import functools
from typing import Any

import numpy as np

from ._inputs.columns import Columns
from ._options import Options
from ._part import Part, of_features
from ._qr import rank
from ._qr.absorb import merged_each
from ._qr.compressed import Compressed
from ._qr.estimate import Estimate
from ._qr.preconditioner import Model
from ._report import Errors, Fit, classical_errors, per_freedom
from ._rows.block import Centring
from ._rows.centring import inverse_power
from ._rows.layout import column_widths
from ._rows.rows import Combine, Rows, Work
from ._rows.streamed import Checksum
from ._runtime.threads import Workers
from ._stats import sandwich
from ._stats.clusters import Cells, cells_of
from ._stats.covariance import Covariance
from ._types import Array

_CHECKSUM_ROUNDING = 1e-11  # of its own sums


def errors_of(fit: Fit, options: Options, rows: Rows | None, part: Part, chosen: Array) -> Errors:
    """``chosen`` are the triangle's columns that the fit has."""
    if options.cov not in ("HC1", "cluster"):
        return classical_errors(fit, fit.rows)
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


def _robust(fit: Fit, squares: list[Compressed], residuals: sandwich.Residuals) -> Errors:
    estimate = fit.estimate
    scores = [[sandwich.robust_scores(own, estimate, residuals)] for own in squares]
    correction = fit.rows.rows * per_freedom(fit.rows.rows, estimate.rank)
    sigma = correction**0.5 / residuals.scales
    return Errors(Covariance.to_plain(fit.rows, estimate.model, sigma, scores), estimate, "HC1")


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
    covariance = Covariance.to_plain(fit.rows, estimate.model, sigma, scores, unknown)
    errors = Errors(covariance, estimate, "cluster", clusters=clusters, nested=tuple(nested))
    return errors._replace(ways=len(ways), doubts=cells.doubts())


def _joint_rank(part: Part, factors: list[int]) -> int:
    """Of all their dummies."""
    if len(factors) == 1:
        return len(part.columns.factors[factors[0]].fitted)
    rows = of_features(part, factors).rows.of_targets(slice(0))
    return Estimate(rows, Model(has_reference=False)).rank


def _of_factors(columns: Columns, factors: list[int], intercept: bool) -> Array:
    """Marks their coefficients."""
    widths = column_widths(columns.layout(intercept))
    marks = np.repeat(np.isin(np.arange(len(widths)), factors), widths)
    return np.append(np.zeros(int(intercept), bool), marks)


def checksum_of(columns: Columns, rows: Compressed, is_float32: bool) -> Checksum:
    """For a stream's later passes: the norm of each target less a random mix of the columns."""
    layout = None
    model = Model(has_reference=not columns.factors)
    chosen = np.arange(columns.width)
    if columns.factors:
        layout = tuple(variable._replace(has_reference=False) for variable in columns.layout(False))
        model, chosen = columns.model(layout, model)
        rows = rows.in_columns(chosen)
    weight = rows.weights.sum()
    spreads = np.where(rows.column_norms > 0, rows.column_norms, weight**0.5)
    target_spreads = np.where(rows.total_norms > 0, rows.total_norms, weight**0.5)
    generator = np.random.default_rng(0)
    slopes = generator.standard_normal((len(spreads), 1)) / spreads[:, None] * target_spreads
    effects = generator.standard_normal((len(rows.weights), 1)) / weight**0.5 * target_spreads
    effects *= bool(columns.factors)
    norms = rows.residual_norms_at(slopes, effects, np.zeros(len(target_spreads)))

    # The source may round each entry differently, as a parallel sum does.
    ulps = 4 * rank.rounding_of_entries(None, is_float32)
    sizes = np.hypot(spreads, rows.shift * weight**0.5) @ np.abs(slopes)
    sizes += np.hypot(target_spreads, rows.target_shift * weight**0.5)
    y_scale = inverse_power(target_spreads)
    coef = (
        np.insert(slopes, [model.levels_at] * len(effects), effects, axis=0) if layout else slopes
    )
    shift = np.insert(rows.shift, [model.levels_at] * len(effects), 0.0) if layout else rows.shift
    centring = Centring(rows.target_shift, y_scale, x_shift=shift)
    tolerance = ulps * sizes + _CHECKSUM_ROUNDING * norms
    vectors = np.ascontiguousarray((coef * y_scale).T)
    return Checksum(layout, centring, vectors, norms * y_scale, tolerance * y_scale)
