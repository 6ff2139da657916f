"""The means of the columns and the targets in each level of the eliminated factor."""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..._qr.lapack import column_norms, ratio
from ..._qr.rank import Between
from ..._rows import Centring, Moments, Rows
from ..._rows.centring import careful_centring, weight_scale
from ..._rows.faults import find_fault
from ..._rows.groups import LevelSums
from ..._rows.matrix import column_widths
from ..._rows.within import WithinRows
from ..._runtime.threads import slices
from ..._types import MIB, Array

Value = TypeVar("Value")

_CACHED_BYTES = MIB  # of the table, which is worked on a piece at a time


class LevelMeans:
    """In the columns of the rows, where the factor is one column of ones, and then the targets.

    With an intercept, the reference level keeps its ones. That column is then the level's dummy,
    and its coefficient takes the place of the intercept. Otherwise the column ends up as zero.
    """

    centring: Centring  # applies before the means do
    moments: Moments
    table: Array  # what each level's rows lose
    weights: Array  # of each level
    between: Between

    def __init__(self, rows: Rows, intercept: bool) -> None:
        assert rows.layout is not None
        assert rows.eliminated is not None
        self._rows = rows
        self.intercept = intercept
        self.ones = sum(column_widths(rows.layout[: rows.eliminated]))  # the number of that column
        self.has_reference = rows.layout[rows.eliminated].has_reference
        centring, self.moments = careful_centring(rows, intercept)
        self.centring = centring._replace(intercept=False, y_scale=np.ones(rows.k))
        self._read()

        # Each level's coefficient rests on its means less these.
        self.base = np.zeros(rows.d + rows.k)
        if intercept:
            self.table[0, self.ones] = 0.0
            self.base = self.table[0].copy()
        else:
            self.base[self.ones] = 1.0
            if self.has_reference:
                self.table[0] = self.base

    def _read(self) -> None:
        rows = self._rows
        scale = weight_scale(self.moments.largest) ** 2
        sums = rows.accumulate(functools.partial(LevelSums, centring=self.centring, scale=scale))
        self.table = sums.finish()
        self.weights = np.empty(len(self.table))

        def divide(span: slice) -> Array:
            """Returns the norms of the weighted means, and the sums of the columns."""
            own = self.table[span]
            weights = own[:, self.ones].copy()
            own /= np.where(weights > 0, weights, np.inf)[:, None]
            self.weights[span] = weights / scale
            return np.array([_weighted_norms(own, weights), weights @ own])

        pieces = np.array(self.map(divide))
        if sums.has_missing_level or not np.isfinite(pieces).all():
            overflow = ValueError("X has entries so large that their sums overflow; rescale it")
            raise find_fault(rows) or overflow
        norms = column_norms(pieces[:, 0, : rows.d]) / scale**0.5
        totals = pieces[:, 1, : rows.d].sum(axis=0)
        offsets = np.zeros(rows.d)
        if self.centring.x_shift is not None:
            means = self.centring.x_shift + ratio(totals, totals[self.ones])
            offsets = np.abs(means) * self.moments.weight**0.5
        norms[self.ones] = self._norm_of_dummies() if self.intercept else 0.0
        offsets[self.ones] = 0.0
        self.between = Between(norms, offsets)

    def _norm_of_dummies(self) -> float:
        """Of the other levels' centred dummies, whose sum the reference level's stands for.

        Beside them, a reference level of next to no weight is lost, as it is among explicit ones.
        """
        weights = self.weights[1:]
        return float(weights @ (1 - weights / self.weights.sum())) ** 0.5

    def spans(self) -> list[slice]:
        height = max(_CACHED_BYTES // self.table[0].nbytes, 2 * self.table.shape[1])
        return slices(len(self.table), height)

    def map(self, task: Callable[[slice], Value]) -> list[Value]:
        """Over `spans`, on threads."""
        return self._rows.workers.map(task, self.spans())

    def reduce(
        self, task: Callable[[slice], Value], combine: Callable[[Value, Value], Value]
    ) -> Value:
        return self._rows.workers.reduce(task, combine, self.spans())

    def within(self, residuals: Array | None = None) -> Rows:
        """The rows less their means. ``residuals`` are given back to each level's targets."""
        table = self.table
        if residuals is not None:
            table = table.copy()
            table[:, self._rows.d :] -= residuals
        return self._rows.viewed(functools.partial(WithinRows, means=table, centring=self.centring))

    def contrasts(self, combinations: Array, span: slice = slice(None)) -> Array:
        """Of each level's means with the base, for each column of ``combinations``.

        The reference level's are of no use.
        """
        width = len(combinations)
        shifted = combinations.copy()
        shifted[self.ones] -= self.base[:width] @ combinations
        return self.table[span, :width] @ shifted

    @property
    def intercept_loading(self) -> Array:
        """What each coefficient of the small problem adds to the intercept."""
        assert self.centring.x_shift is not None
        loading = -self.base[: self._rows.d] - self.centring.x_shift
        loading[self.ones] = 1.0
        return loading

    def spliced(self, of_columns: Array, of_levels: Array) -> Array:
        """In the order of the coefficients, from an entry for each column and for each level."""
        before = of_columns[: self.ones]
        after = of_columns[self.ones + 1 :]
        return np.concatenate([before, of_levels[self.has_reference :], after])


def _weighted_norms(means: Array, weights: Array) -> Array:
    squares = weights @ np.square(means)
    is_in_range = (squares > 1e-280) & (squares < 1e280)
    norms = np.sqrt(squares)
    if not is_in_range.all():
        norms[~is_in_range] = column_norms(means[:, ~is_in_range] * np.sqrt(weights)[:, None])
    return norms
