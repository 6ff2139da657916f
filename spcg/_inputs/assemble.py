"""Joins X and its partners, once they are in this process, into `LocalRows`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._rows.local import LocalRows
from .._rows.matrix import MAX_SPARSE_COLUMNS, Matrix
from .._rows.rows import Rows
from .._rows.table import Table
from .._runtime.threads import Workers, slices
from .._types import Array
from .roles import Roles
from .source import Reading, Source

ADVICE_ON_MISSING = "nan_policy='omit' leaves such rows out"

_CHECKED_ROWS = 1 << 18  # at a time


class Assembly(NamedTuple):
    """How to do so, for all the rows or for any chunk of them."""

    roles: Roles
    reading: Reading  # of X
    omit: bool
    is_single_target: bool

    def rows(
        self, sources: Mapping[str, Source], workers: Workers, first_row: int = 0
    ) -> LocalRows:
        x = sources["X"].matrix(self.reading)
        _check_width(x)
        as_numbers = Reading(omit=self.reading.omit)
        y = sources["y"].matrix(as_numbers)
        weights = sources["weights"].matrix(as_numbers) if "weights" in sources else None
        clusters = self._clusters(sources["clusters"], x) if "clusters" in sources else None
        if clusters is not None:
            weights = self._without_unlabelled(weights, clusters, first_row)

        rows = LocalRows(x, y, weights, workers, self.omit)
        rows.first_row = first_row
        rows.clusters = () if clusters is None else (clusters,)
        rows.clustered_factors = (self.roles.clustered_feature,)
        self.name(rows, sources)
        return rows

    def name(self, rows: Rows, sources: Mapping[str, Source]) -> None:
        """Tells the rows what the user calls things."""
        rows.names = sources["X"].names
        rows.target_names = sources["y"].names
        rows.is_single_target = self.is_single_target
        rows.spare_names = self.roles.spare_names
        if self.reading.factors:
            rows.advice_on_missing = ADVICE_ON_MISSING

    def _clusters(self, source: Source, x: Matrix) -> Table:
        position = self.roles.clustered_feature
        is_shared = position is not None and isinstance(x, Table)
        column = x.columns[position] if is_shared else source.factor()  # type: ignore[attr-defined]
        # The kernels need a level, even if no row has one.
        return Table([column._replace(levels=column.levels or (None,))], x.shape[0])

    def _without_unlabelled(
        self, weights: Matrix | None, clusters: Table, first_row: int
    ) -> Matrix | None:
        labelled = _LabelledWeights(weights, clusters)
        for span in slices(clusters.shape[0], _CHECKED_ROWS):
            is_unlabelled = labelled.is_unlabelled(span)
            if not is_unlabelled.any():
                continue
            if self.omit:
                return labelled
            row = first_row + span.start + is_unlabelled.argmax()
            raise ValueError(f"clusters has a missing value at row {row}; {ADVICE_ON_MISSING}")
        return weights


class _LabelledWeights(Matrix):
    """The weights, of which those of rows without a cluster are missing."""

    in_place = False

    def __init__(self, weights: Matrix | None, clusters: Table) -> None:
        self._weights = weights
        self._clusters = clusters
        self.shape = clusters.shape[0], 1

    def is_unlabelled(self, span: slice) -> Array:
        lacks_label = self._clusters.codes(span) >= self._clusters.shape[1]
        if self._weights is None or not lacks_label.any():
            return lacks_label
        return lacks_label & (self._weights.numbers(span)[:, 0] > 0)

    def __getitem__(self, span: slice) -> Array:
        given = 1.0 if self._weights is None else self._weights.numbers(span)
        return np.where(self.is_unlabelled(span)[:, None], np.nan, given)


def _check_width(x: Matrix) -> None:
    if x.nnz is not None and not x.layout and x.shape[1] > MAX_SPARSE_COLUMNS:
        raise ValueError(
            f"X is sparse with d={x.shape[1]} columns, but its triangle is a dense d × d "
            f"matrix, which limits d to {MAX_SPARSE_COLUMNS}. Use scipy.sparse.linalg.lsmr"
        )
