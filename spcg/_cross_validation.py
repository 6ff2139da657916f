"""Cross-validation of ridge regression, from the triangle of each fold."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate

import numpy as np

from ._solver import Estimate, Options, quiet_numerics
from ._tables.part import Part, residual_norms
from ._triangle import Triangle
from ._types import Array

Sides = tuple[Array, Array]  # of a split: the rows to train on, and to test on


def triangles_of_splits(
    splits: list[Sides], rows: int, triangle_at: Callable[[Array], Triangle]
) -> tuple[Triangle, Iterable[tuple[Triangle, Triangle]]]:
    """Of all the rows, and of the two sides of each split. A partition takes one read."""
    if not splits:
        raise ValueError("cv gives no splits")
    for number, (train, test) in enumerate(splits):
        if not (len(train) and len(test)):
            raise _empty_fold(number, "rows")
    tests = [triangle_at(test) for _, test in splits]
    if not _is_partition(splits, rows):
        trains: Iterator[Triangle] = (triangle_at(train) for train, _ in splits)
        return triangle_at(np.arange(rows)), zip(trains, tests, strict=True)
    *before, whole = accumulate(tests)
    after = [*accumulate(tests[:0:-1])][::-1]
    sides = zip([None, *before], [*after, None], strict=True)
    trains = (functools.reduce(operator.add, filter(None, both)) for both in sides)
    return whole, zip(trains, tests, strict=True)


def _is_partition(splits: list[Sides], rows: int) -> bool:
    """Whether each row is tested once, and trained on in all the other splits."""

    def has_each_once(*indices: Array) -> bool:
        counts = np.bincount(np.concatenate(indices), minlength=rows)
        return bool((counts == 1).all())

    tests = (test for _, test in splits)
    return has_each_once(*tests) and all(has_each_once(*split) for split in splits)


def mean_scores(
    sides: Iterable[tuple[Triangle, Triangle]], fit_intercept: bool, alphas: list[float]
) -> Array:
    """R² on the test rows, with a row for each alpha and a column for each target.

    `Triangle.solve` and `Triangle.rss` would take twice as long, as each fit would be a `Result`.
    """
    scores = []
    for number, (train, test) in enumerate(sides):
        if not (train.n_obs and test.n_obs):
            raise _empty_fold(number, "rows with weight")
        rows = train._part.to_fit()
        with quiet_numerics():
            fits = (
                Estimate(rows, Options(fit_intercept, own, cuts_tiny=not own)) for own in alphas
            )
            left = np.array([_residual_norms(test._part, fit) for fit in fits])
            total = test._part.rows.total_norms
            # As scikit-learn scores a constant target.
            scores.append(np.where(total > 0, 1 - (left / total) ** 2, left == 0))
    return np.mean(scores, axis=0)


def _residual_norms(part: Part, fit: Estimate) -> Array:
    return residual_norms(part, part.schema, fit.coef, fit.intercept)


def _empty_fold(number: int, what: str) -> ValueError:
    return ValueError(f"cv has an empty fold: split {number} has no {what} on one of its sides")
