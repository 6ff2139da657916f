"""``X @ coef + intercept`` for any X that `solve` takes."""

from typing import Any, NamedTuple

import numpy as np

from .._solver import Block, Centring, LocalRows, Matrix, Workers, as_columns, find_fault
from .._tables.choice import adapt
from .._tables.match import (
    fitted_features,
    order_in,
    refuse_labels_as_numbers,
    refuse_unknown_levels,
    tables_of,
)
from .._tables.rows import TableRows
from .._tables.schema import Schema
from .._tables.source import Reading, Source
from .._types import Array


class Predictor(NamedTuple):
    coef: Array
    intercept: float | Array
    schema: Schema
    workers: int | None  # as the user gave them
    advice_on_missing: str = "drop or fill such rows"

    def predict(self, X: Any) -> Any:
        source: Any = adapt("X", X)
        if source.is_stream:
            raise TypeError(
                "X is a stream, whose predictions might not fit in memory. Call predict on each of "
                "its batches, or on the collected table"
            )
        if not source.is_lazy:
            return self._in_memory(source)
        self._in_memory(source.sample)  # so that wrong columns are refused at once
        return source.map_rows(self._in_memory, self.coef.shape[1:])

    def _in_memory(self, source: Source) -> Array:
        return self.with_matrix(source)[0]

    def with_matrix(self, source: Source) -> tuple[Array, Matrix, slice | Array]:
        """Also returns the features, and which coefficient each of their columns has."""
        schema = self.schema
        order: slice | Array = slice(None)
        source = fitted_features(schema, source)
        x: Matrix
        as_given: Matrix
        if schema.factors and source.is_table:
            as_given, x = tables_of(schema, source)
        else:
            order = order_in(schema, source)
            as_given = x = source.matrix(Reading(omit=schema.omit))
            if not source.names:
                refuse_labels_as_numbers(schema, x)

        coef = self.coef[order]
        fits = _fits(x, as_columns(coef), Workers.of(self.workers))
        if not np.isfinite(fits).all():
            self._explain(as_given, source)
        fits += self.intercept
        return fits if coef.ndim == 2 else fits[:, 0], x, order

    def _explain(self, x: Matrix, source: Source) -> None:
        """Raises, unless each NaN is for a row of a kind that the fit left out."""
        if not x.shape[1]:
            if self.schema.omit:
                return
            raise ValueError(f"X has only missing values; {self.advice_on_missing}")
        given = Schema(np.empty(0), source.names, omit=self.schema.omit)
        rows = TableRows(x, None, None, Workers.of(self.workers), given)
        rows.advice_on_missing = self.advice_on_missing
        refuse_unknown_levels(self.schema, rows)
        if fault := find_fault(rows):
            raise fault


def _fits(x: Matrix, coef: Array, workers: Workers) -> Array:
    fits = np.empty((x.shape[0], coef.shape[1]))
    negated = np.ascontiguousarray(-coef.T)

    def fill(block: Block) -> None:
        out = fits[block.start : block.start + block.height]
        block.residuals(Centring.identity(0), negated, targets=False, out=out)

    if len(fits):
        rows = LocalRows(x, None, None, workers)
        rows.reduce(fill, lambda a, b: None)
    return fits
