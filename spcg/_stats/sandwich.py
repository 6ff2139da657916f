"""The middle of the sandwich, in whitened coordinates: for HC1, and for clusters."""

import functools
import operator
from typing import NamedTuple

import numpy as np

from .._paper.setup.whitened import triangles
from .._paper.system import Problem
from .._qr.preconditioner import Preconditioner, whitener
from .._rows import Layout
from .._rows.groups import ClusterScores
from .._runtime.threads import slices
from .._types import MIB, Array


def per_freedom(observations: int, parameters: int) -> float:
    return 1 / (observations - parameters) if observations > parameters else np.nan


def robust_core(problem: Problem, factored: Preconditioner, beta: Array) -> Array:
    """The Gram matrix of each target's scores."""
    to_coefficients = whitener(factored.triangle, factored.basis)
    scores = triangles.of_scores(problem, factored.source.triangle, beta)
    roots = (triangle @ to_coefficients for triangle in scores)
    return np.array([root.T @ root for root in roots])


class Clustered(NamedTuple):
    core: Array  # for each target, the Gram matrix of the clusters' scores
    clusters: int
    nested: int  # levels - 1, summed over the factors that are nested in the clusters

    def correction(self, observations: int, rank: int) -> float:
        """As in fixest."""
        of_rows = (observations - 1) * per_freedom(observations, rank - self.nested)
        return self.clusters / (self.clusters - 1) * of_rows


def clustered(
    problem: Problem, beta: Array, whiten: Array, layout: Layout, by_level: Array | None = None
) -> Clustered:
    """In one read. ``whiten`` has a row for each column of A, and then of ``by_level``."""
    rows = problem.system.rows
    sizes = {position: len(levels) for position, (_, levels, _) in enumerate(layout) if levels}
    new_accumulator = functools.partial(
        ClusterScores, centring=problem.system.centring, beta=beta, sizes=sizes, by_level=by_level
    )
    accumulator = rows.accumulate(new_accumulator)
    if accumulator.count < 2:
        raise ValueError("clusters has only one label in the fitted rows, but needs at least two")

    def gram(span: slice) -> Array:
        roots = (scores[span] @ whiten for scores in accumulator.scores)
        return np.array([root.T @ root for root in roots])

    spans = slices(accumulator.scores.shape[1], max(MIB // (16 * len(whiten)), len(whiten)))
    core = rows.workers.reduce(gram, operator.add, spans)
    nested = sum(sizes[position] - 1 for position in accumulator.nested)
    return Clustered(core, accumulator.count, nested)
