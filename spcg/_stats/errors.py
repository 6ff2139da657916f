"""The covariance of an exact fit. A robust or clustered one reads the rows again."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from .._data import Data
from .._levels.estimate import LevelEstimate
from .._levels.grouped import Grouped
from .._solver import GRAM_ROUNDING, Fit, Options, Rows, Run, merged_each
from .._tables.part import Part, of_features
from .._tables.schema import Schema
from .._types import Array
from . import sandwich
from .clusters import Cells, cells_of
from .covariance import Covariance, Scores

TOL_FOR_EXACT_COV = 1e-6  # standard errors rest on the residuals, and have six digits

_HIGHEST_FLOOR = 1e-4  # of the noise. The bounds on rounding are far too high where they pass it


def classical(fit: Fit, options: Options) -> Covariance:
    covariance = Covariance(fit.rows, options, _sigma(fit))
    if fit.estimate:
        covariance.estimate = fit.estimate
    return covariance


def _sigma(fit: Fit) -> Array:
    return fit.residual_norms * _per_freedom(fit.rows.rows, fit.rank) ** 0.5


def _per_freedom(observations: int, parameters: int) -> float:
    return 1 / (observations - parameters) if observations > parameters else np.nan


def sandwiched(
    fit: Fit, rows: Rows, part: Part | None, data: Data, run: Run
) -> tuple[Covariance, dict[str, Any]]:
    """Also returns what else a `Result` says of it. The ``part`` is of rows with factors."""
    assert fit.estimate
    schema = part.schema if part else None
    residuals = sandwich.Residuals.of(fit.estimate, schema)
    work: Any = functools.partial(sandwich.weighted_by_squares, residuals)
    combine: Any = merged_each
    if data.cov == "cluster":
        work = functools.partial(cells_of, residuals, fit.estimate.options.intercept)
        combine = Cells.merged

    if schema and data.weights is not None:
        sums, counts = rows.map_chunks(
            lambda chunk: (work(chunk), sandwich.count_by_level(schema, chunk)),
            lambda first, second: (combine(first[0], second[0]), first[1] + second[1]),
        )
    else:
        sums = rows.map_chunks(work, combine)
        counts = _weights_by_level(part) if part else np.empty(0)

    remarks = {"cov_type": data.cov, "_singletons": int(np.count_nonzero(np.rint(counts) == 1))}
    if data.cov == "cluster":
        covariance, of_clusters = _clustered(fit, sums, residuals, part, run)
        return covariance, remarks | of_clusters
    scores = [[sandwich.robust_scores(own, fit.estimate, residuals)] for own in sums]
    correction = fit.rows.rows * _per_freedom(fit.rows.rows, fit.rank)
    return _of_scores(fit, scores, correction**0.5 / residuals.scales), remarks


def _weights_by_level(part: Part) -> Array:
    rows = part.rows
    return np.append(rows.weight, (rows.weight @ rows.means)[part.schema.numbers :])


def _of_scores(fit: Fit, scores: list[list[Scores]], sigma: Array) -> Covariance:
    assert fit.estimate
    # The noise that rounding could feign: that of the residuals, and that of the triangle.
    of_residuals = fit.error * fit.rank**0.5
    of_triangle = GRAM_ROUNDING * fit.estimate.preconditioner.condition**2
    floor = _sigma(fit) * min(_HIGHEST_FLOOR, of_residuals + of_triangle)
    covariance = Covariance(fit.rows, fit.estimate.options, sigma, scores, floor=floor)
    covariance.estimate = fit.estimate
    return covariance


def _clustered(
    fit: Fit, cells: Cells, residuals: sandwich.Residuals, part: Part | None, run: Run
) -> tuple[Covariance, dict[str, Any]]:
    """The correction is fixest's."""
    ways = cells.ways()
    clusters = min(int(np.count_nonzero(way.is_used)) for way in ways)
    if clusters < 2:
        raise ValueError("clusters has only one label in the fitted rows, but needs at least two")
    for doubt in cells.doubts():
        run.doubt(doubt)
    terms = [(way, 1.0) for way in ways] + [(cells, -1.0)] * (len(ways) - 1)
    targets = range(len(cells.sums))
    scores = [[own.scores(target, sign, run.workers) for own, sign in terms] for target in targets]

    nested = sorted({factor for factor, _ in cells.nests})
    parameters = fit.rank - (_joint_rank(part, nested) - 1 if part and nested else 0)
    of_rows = (fit.rows.rows - 1) * _per_freedom(fit.rows.rows, parameters)
    sigma = (clusters / (clusters - 1) * of_rows) ** 0.5 / residuals.scales
    covariance = _of_scores(fit, scores, sigma)
    if part and nested:
        covariance.nested = _of_factors(part.schema, nested, covariance.options.intercept)
    return covariance, {"n_clusters": clusters, "_ways": len(ways), "_nested": tuple(nested)}


def _joint_rank(part: Part, factors: list[int]) -> int:
    """Of all their dummies."""
    if len(factors) == 1:
        return len(part.schema.factors[factors[0]].fitted)
    rows = Grouped.of(of_features(part, factors).rows.of_targets(slice(0)))
    return LevelEstimate(replace(rows, has_reference=False), Options()).rank


def _of_factors(schema: Schema, factors: list[int], intercept: bool) -> Array:
    """Marks their coefficients, and those that stand for their reference levels."""
    marked = factors if intercept else [*factors, min(schema.factors)]
    marks = np.repeat(np.isin(np.arange(schema.features), marked), schema.widths)
    return np.append(np.ones(int(intercept), bool), marks)
