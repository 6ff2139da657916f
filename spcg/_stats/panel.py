"""The work that each kind of ``cov`` needs after a factor was eliminated; see `eliminated`."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._paper.panel.fit import Panel, PanelSolution
from .._qr.preconditioner import whitener
from .._rows import Layout
from .._rows.groups import LevelScatter
from .._rows.matrix import MAX_SPARSE_COLUMNS
from .._types import Array
from . import sandwich
from .eliminated import EliminatedFactors, Terms
from .inference import Inference


class _Covariances(NamedTuple):
    """Of the statistics f and of each level's mean of y, for each target or for all of them."""

    core: Array | None  # the covariance of f; None for the identity
    variances: Array  # of the means, with a row for each level
    covariances: Array | None  # of the means with f, likewise
    scale: Array | float  # multiplies all of these
    clusters: int | None = None


def infer(panel: Panel, solution: PanelSolution, kind: str, layout: Layout) -> Inference:
    if kind == "cluster":
        spread = _clustered(panel, solution, layout)
    elif kind == "HC1":
        spread = _robust(panel, solution)
    else:
        spread = _classical(panel, solution)
    y_scale = solution.within.setup.problem.system.centring.y_scale
    sigma = np.sqrt(spread.scale) / y_scale

    means = panel.means
    influence = solution.influence
    loadings = np.hstack([influence.within, influence.between])
    of_columns = _without_levels(panel, loadings, spread)
    of_levels = functools.partial(_of_levels, panel, loadings, spread)
    level_errors = spread.variances  # all NaN for clusters
    if kind != "cluster":
        pieces = means.map(lambda span: of_levels(span).standard_errors(spread.core))
        level_errors = np.vstack(pieces)
    errors = _in_order(panel, of_columns.standard_errors(spread.core), level_errors)

    terms = None
    if len(errors) - means.intercept <= MAX_SPARSE_COLUMNS:
        terms = _all_terms(panel, of_columns, of_levels(slice(None)))
    factors: EliminatedFactors = {
        "x_shift": means.centring.x_shift,
        "ridge": panel.ridge,
        "aliased": solution.null_space.aliased(),
        "stderr": errors * sigma,
        "sigma": sigma,
        "core": spread.core,
        "terms": terms,
    }
    return Inference(factors, "exact" if kind == "sketch" else kind, clusters=spread.clusters)


def _without_levels(panel: Panel, loadings: Array, spread: _Covariances) -> Terms:
    """For the small problem, with the intercept in the place of the eliminated factor."""
    means = panel.means
    if means.intercept:
        of_intercept = means.intercept_loading @ loadings
        loadings = loadings.copy()
        loadings[means.ones] = of_intercept
    variances = np.zeros((len(loadings), spread.variances.shape[1]))
    if spread.covariances is None:
        return Terms(loadings, variances, None)
    return Terms(loadings, variances, np.zeros((len(loadings), *spread.covariances.shape[1:])))


def _of_levels(panel: Panel, loadings: Array, spread: _Covariances, span: slice) -> Terms:
    own = panel.means.contrasts(-loadings, span)
    variances = spread.variances[span]
    covariances = None if spread.covariances is None else spread.covariances[span]
    if not panel.ridge:
        return Terms(own, variances, covariances)
    shrinkage = panel.shrinkage[span, None]
    if covariances is not None:
        covariances = covariances * shrinkage[:, None]
    return Terms(own * shrinkage, variances * shrinkage**2, covariances)


def _in_order(panel: Panel, of_columns: Array, of_levels: Array) -> Array:
    means = panel.means
    of_intercept = of_columns[means.ones : means.ones + means.intercept]
    return np.concatenate([of_intercept, means.spliced(of_columns, of_levels)])


def _all_terms(
    panel: Panel, of_columns: Terms, of_levels: Terms
) -> tuple[Array, Array, Array | None]:
    loadings = _in_order(panel, of_columns.loadings, of_levels.loadings)
    variances = _in_order(panel, of_columns.variances, of_levels.variances)
    if of_columns.covariances is None or of_levels.covariances is None:
        return loadings, variances, None
    return loadings, variances, _in_order(panel, of_columns.covariances, of_levels.covariances)


def _classical(panel: Panel, solution: PanelSolution) -> _Covariances:
    weights = panel.means.weights[:, None]
    scores = solution.influence.level_scores
    noise = solution.within.rss * sandwich.per_freedom(panel.means.moments.rows, solution.rank)
    if not scores.size:
        return _Covariances(None, 1 / weights, None, noise)
    rank = solution.factored.rank
    core = scipy.linalg.block_diag(np.eye(rank), scores.T @ (weights * scores))
    covariances = np.pad(scores, [(0, 0), (rank, 0)])
    return _Covariances(core[None], 1 / weights, covariances[:, None], noise)


def _robust(panel: Panel, solution: PanelSolution) -> _Covariances:
    beta = solution.within.beta
    factored = solution.factored
    problem = panel.with_whole_residuals(solution.within.setup.problem, beta)
    cores_within = sandwich.robust_core(problem, factored, beta)
    new_accumulator = functools.partial(LevelScatter, centring=problem.system.centring, beta=beta)
    scatter = problem.system.rows.accumulate(new_accumulator).sums

    weights = panel.means.weights[:, None]
    scores = solution.influence.level_scores
    to_coefficients = whitener(factored.triangle, factored.basis)
    cores = []
    covariances = []
    for core_within, sums in zip(cores_within, scatter, strict=True):
        with_gradient = sums[:, 1:] @ to_coefficients
        with_penalty = sums[:, :1] * scores
        corner = with_gradient.T @ scores
        cores.append(np.block([[core_within, corner], [corner.T, scores.T @ with_penalty]]))
        covariances.append(np.hstack([with_gradient, with_penalty]) / weights)
    observations = panel.means.moments.rows
    return _Covariances(
        core=np.array(cores),
        variances=scatter[:, :, 0].T / weights / weights,
        covariances=np.stack(covariances, axis=1),
        scale=observations * sandwich.per_freedom(observations, solution.rank),
    )


def _clustered(panel: Panel, solution: PanelSolution, layout: Layout) -> _Covariances:
    """The variance of a level's mean would take a sum for each pair of level and cluster."""
    beta = solution.within.beta
    factored = solution.factored
    problem = panel.with_whole_residuals(solution.within.setup.problem, beta)
    scores = solution.influence.level_scores
    whiten = whitener(factored.triangle, factored.basis)
    whiten = scipy.linalg.block_diag(whiten, np.eye(scores.shape[1]))
    clustered = sandwich.clustered(problem, beta, whiten, layout, scores if scores.size else None)
    return _Covariances(
        core=clustered.core,
        variances=np.full((len(scores), len(beta)), np.nan),
        covariances=None,
        scale=clustered.correction(panel.means.moments.rows, solution.rank),
        clusters=clustered.clusters,
    )
