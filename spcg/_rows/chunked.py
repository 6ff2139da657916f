"""Rows that come in chunks, each of which is a `LocalRows` while it is held."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from .._runtime.threads import Workers
from .._types import Array
from .block import Block, Centring, SparseSign
from .local import LocalRows
from .rows import Combine, Rows, Value, View


class ChunkedRows(Rows):
    _sample: LocalRows  # has the columns, and no rows

    def _use(self, sample: LocalRows) -> None:
        self._sample = sample
        self._describe(sample.x)
        self.nnz = self.n * len(sample.layout) if sample.layout else None

    @abstractmethod
    def _read(self, work: Callable[[LocalRows], Value], combine: Combine[Value]) -> Value:
        """``work`` gets each chunk."""

    @abstractmethod
    def _at(self, row: int, work: Callable[[LocalRows], Value]) -> Value:
        """``work`` gets the chunk that has the row."""

    @abstractmethod
    def _add_view(self, view: View) -> None:
        """Must not change what a copy of these rows shares with them."""

    def viewed(self, view: View) -> Self:
        viewed = copy.copy(self)
        viewed._add_view(view)
        viewed._use(view(self._sample))
        return viewed

    def around(self, row: int, task: Callable[[Block, Workers], Value]) -> Value:
        return self._at(row, lambda rows: rows.around(row, task))

    def null_at(self, row: int) -> tuple[Any] | None:
        return self._at(row, lambda rows: rows.null_at(row))

    def count_missing(self) -> Array:
        return self._read(LocalRows.count_missing, np.add)

    def sketch(self, operator: SparseSign, centring: Centring) -> Array:
        return self._read(lambda rows: rows.sketch(operator, centring), np.add)
