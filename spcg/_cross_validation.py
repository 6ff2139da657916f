"""Cross-validation of ridge regression, from the triangle of each fold."""

import functools
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate

import numpy as np

from ._solver.qr.estimate import Estimate
from ._solver.qr.preconditioner import Model
from ._tables.part import Part, merged, residual_norms
from ._types import Array

Sides = tuple[Array, Array]  # of a split: the rows to train on, and to test on


def parts_of_splits(
    splits: list[Sides], rows: int, part_at: Callable[[Array], Part]
) -> tuple[Part, Iterable[tuple[Part, Part]]]:
    """Of all the rows, and of the two sides of each split. A partition takes one read."""
    if not splits:
        raise ValueError("cv gives no splits")
    for number, (train, test) in enumerate(splits):
        if not (len(train) and len(test)):
            raise _empty_fold(number, "rows")
    tests = [part_at(test) for _, test in splits]
    if not _is_partition(splits, rows):
        trains: Iterator[Part] = (part_at(train) for train, _ in splits)
        return part_at(np.arange(rows)), zip(trains, tests, strict=True)
    *before, whole = accumulate(tests, merged)
    after = [*accumulate(tests[:0:-1], merged)][::-1]
    sides = zip([None, *before], [*after, None], strict=True)
    trains = (functools.reduce(merged, filter(None, both)) for both in sides)
    return whole, zip(trains, tests, strict=True)


def _is_partition(splits: list[Sides], rows: int) -> bool:
    """Whether each row is tested once, and trained on in all the other splits."""

    def has_each_once(*indices: Array) -> bool:
        counts = np.bincount(np.concatenate(indices), minlength=rows)
        return bool((counts == 1).all())

    tests = (test for _, test in splits)
    return has_each_once(*tests) and all(has_each_once(*split) for split in splits)


def mean_scores(sides: Iterable[tuple[Part, Part]], model: Model, alphas: list[float]) -> Array:
    """R² on the test rows, with a row for each alpha and a column for each target."""
    scores = []
    for number, (train, test) in enumerate(sides):
        if not (train.n_obs and test.n_obs):
            raise _empty_fold(number, "rows with weight")
        own = model._replace(is_float32=train.columns.is_float32)
        models = (own._replace(ridge=alpha, cuts_tiny=not alpha) for alpha in alphas)
        fits = (Estimate(train.rows, each) for each in models)
        left = np.array([residual_norms(test, (), fit.coef, fit.intercept) for fit in fits])
        total = test.rows.total_norms
        # As scikit-learn scores a constant target.
        scores.append(np.where(total > 0, 1 - (left / total) ** 2, left == 0))
    return np.mean(scores, axis=0)


def _empty_fold(number: int, what: str) -> ValueError:
    return ValueError(f"cv has an empty fold: split {number} has no {what} on one of its sides")
