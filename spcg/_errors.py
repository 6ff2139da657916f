"""The standard errors of an exact fit. Robust and clustered ones read the rows again."""

import numpy as np

from ._inputs.columns import Columns
from ._qr import rank
from ._qr.compressed import Compressed
from ._qr.estimate import Estimate
from ._qr.preconditioner import Model
from ._report import Errors, Fit, classical_errors, per_freedom
from ._rows.block import Centring
from ._rows.centring import inverse_power
from ._rows.layout import column_widths
from ._rows.rows import Rows
from ._rows.streamed import Checksum
from ._stats import sandwich
from ._stats.covariance import Covariance
from ._triangle import Triangle, of_features
from ._types import Array

_CHECKSUM_ROUNDING = 1e-11  # of its own sums


def errors_of(fit: Fit, kind: str, rows: Rows | None, triangle: Triangle, chosen: Array) -> Errors:
    """``chosen`` are the triangle's columns that the fit has."""
    if kind not in ("HC1", "cluster"):
        return classical_errors(fit, fit.rows)
    assert rows is not None
    estimate = fit.estimate
    observations = fit.rows.rows
    residuals = sandwich.Residuals.of(estimate, triangle._columns, chosen)
    if kind == "HC1":
        scores = sandwich.robust(rows, estimate, residuals)
        sigma = (observations * per_freedom(observations, estimate.rank)) ** 0.5 / residuals.scales
        return Errors(Covariance.to_plain(fit.rows, estimate.model, sigma, scores), estimate, kind)

    scores, clusters, nested = sandwich.clustered(rows, estimate, residuals)
    parameters = estimate.rank - (_joint_rank(triangle, nested) - 1 if nested else 0)
    of_rows = (observations - 1) * per_freedom(observations, parameters)
    sigma = (clusters / (clusters - 1) * of_rows) ** 0.5 / residuals.scales
    unknown = _of_factors(triangle._columns, nested, estimate.model.intercept) if nested else None
    covariance = Covariance.to_plain(fit.rows, estimate.model, sigma, scores, unknown)
    return Errors(covariance, estimate, kind, clusters=clusters, nested=tuple(nested))


def _joint_rank(triangle: Triangle, factors: list[int]) -> int:
    """Of all their dummies."""
    if len(factors) == 1:
        return len(triangle._columns.factors[factors[0]].fitted)
    rows = of_features(triangle, factors)._rows.of_targets(slice(0))
    return Estimate(rows, Model(has_reference=False)).rank


def _of_factors(columns: Columns, factors: list[int], intercept: bool) -> Array:
    """Marks their coefficients."""
    widths = column_widths(columns.layout(intercept))
    marks = np.repeat(np.isin(np.arange(len(widths)), factors), widths)
    return np.append(np.zeros(int(intercept), bool), marks)


def checksum_of(columns: Columns, rows: Compressed) -> Checksum:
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
    is_float32 = bool(columns.is_float32.any())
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
