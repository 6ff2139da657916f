"""The rows of a table less the means of their level in its eliminated factor."""

from collections.abc import Callable

import numpy as np

from .._types import Array
from .block import Block, Centring
from .local import LocalRows
from .matrix import Matrix
from .rows import Combine, Value
from .table import Table


class _DenseCopy(Matrix):
    """Says how `WithinRows` are cut into blocks."""

    in_place = False

    def __init__(self, table: Table) -> None:
        self.table = table
        self.shape = table.shape
        self.is_float32 = table.is_float32
        self.dummies = table.dummies

    def segments(self) -> list[slice]:
        return self.table.segments()

    def __getitem__(self, span: slice) -> Array:
        raise NotImplementedError("X and y lose their means together")


class WithinRows(LocalRows):
    """A view. ``means`` has a row of the centred ``[x y]`` for each level.

    Each block is a dense copy, in which a row that is left out is zero.
    """

    def __init__(self, given: LocalRows, means: Array, centring: Centring) -> None:
        vars(self).update(vars(given))
        self._given = given
        self._means = np.require(means, None, ["C", "A"])  # a Dask message may misalign it
        self._centring = centring
        self._describe(_DenseCopy(given.table))
        self.omit = False

    @property
    def table(self) -> Table:
        return self._given.table

    def block(self, span: slice) -> Block:
        given = self._given.block(span)
        rows = np.empty((given.height, self.d + self.k))
        weights = np.empty(given.height)
        levels = self.level_codes(span)
        given.bind(self._centring).subtract_by_group(levels, self._means, rows, weights)
        is_weighted = given.w is not None or (given.omit and not weights.all())
        x = rows[:, : self.d]
        y = rows[:, self.d :]
        return Block(x, y, weights if is_weighted else None, given.start)

    def reduce_targets(self, task: Callable[[Block], Value], combine: Combine[Value]) -> Value:
        return self.reduce(task, combine)
