"""The residuals that a sandwich needs, and the scores of robust errors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._levels.estimate import LevelEstimate
from .._machine import require_memory
from .._solver import (
    Block,
    Centring,
    Compressed,
    Estimate,
    LocalRows,
    absorb_versions,
    compress_chunk,
    fault_or_overflow,
    inverse_power,
    is_finished,
    may_pay,
    project_versions,
)
from .._tables.factors import compress_grouped
from .._tables.rows import TableRows
from .._tables.schema import Schema
from .._tables.table import Table
from .._types import Array
from .covariance import Scores

_COPIES = 4  # of each target's triangle, as it is summed and turned into scores


class Residuals(NamedTuple):
    """How to get ``w·e`` of any chunk. They are multiplied by ``scales``, to be near 1 in sum."""

    schema: Schema | None  # if there are factors
    chosen: Array  # the fit's among the columns that have every level
    centring: Centring
    vectors: Array
    effects: Array | None  # of the groups
    weight_scale: float
    is_well_conditioned: bool  # and so, most likely, are the scores

    @classmethod
    def of(cls, estimate: Estimate, schema: Schema | None) -> "Residuals":
        rows = estimate.rows
        weight = rows.total_weight
        y_scale = inverse_power(estimate.residual_norms / weight**0.5)
        chosen = schema.fitted_columns()[0] if schema else np.arange(len(rows.order))
        shift = np.zeros(schema.width if schema else len(chosen))
        shift[chosen] = rows.shift
        vectors = np.zeros((len(y_scale), 1 + len(shift)))
        vectors[:, 0] = estimate.unknowns[0] if estimate.options.intercept else 0.0
        vectors[:, 1 + chosen] = estimate.slopes.T
        centring = Centring(rows.target_shift, y_scale, True, shift if shift.any() else None)
        effects = estimate.effects * y_scale if isinstance(estimate, LevelEstimate) else None
        weight_scale = float(inverse_power(weight))
        vectors *= y_scale[:, None]
        is_strong = is_finished(estimate.design.condition or np.inf, len(chosen))
        return cls(schema, chosen, centring, vectors, effects, weight_scale, is_strong)

    @property
    def scales(self) -> Array:
        return self.centring.y_scale * self.weight_scale

    def of_block(self, block: Block, groups: Array | None, targets: slice = slice(None)) -> Array:
        """``groups`` has each row's. A row without weight gets a zero, whatever it holds."""
        centring = self.centring._replace(
            y_shift=self.centring.y_shift[targets], y_scale=self.centring.y_scale[targets]
        )
        own = block._replace(y=block.y[:, targets])
        residuals = own.residuals(centring, np.ascontiguousarray(self.vectors[targets]), True)
        if self.effects is not None and groups is not None:
            residuals -= self.effects[:, targets].take(groups, axis=0, mode="clip")
        if block.w is None:
            return np.multiply(residuals, self.weight_scale, out=residuals)
        residuals *= np.multiply(block.w, self.weight_scale, dtype=float)[:, None]
        residuals[block.w == 0] = 0.0
        return residuals


def screened(rows: LocalRows, block: Block) -> tuple[Block, Array | None]:
    """With no weight for the rows that are left out; and the group of each row."""
    groups = rows.groups_of(block) if isinstance(rows, TableRows) and rows.groups else None
    return block._replace(w=rows.weights_of(block), omit=False) if block.omit else block, groups


def weighted_by_squares(residuals: Residuals, chunk: Any) -> list[Compressed]:
    """For each target, the rows with the weights ``(w·e)²``."""
    rows = chunk.grouped(residuals.schema) if residuals.schema else chunk
    compress = compress_grouped if residuals.schema else compress_chunk

    def reweighted(block: Block, targets: slice = slice(None)) -> list[Block]:
        scores = residuals.of_block(*screened(rows, block), targets)
        return [Block(block.x, block.y[:, :0], own**2, block.start) for own in scores.T]

    def projected(target: int) -> Compressed | None:
        own = slice(target, target + 1)
        return compress(rows.changed(lambda block: reweighted(block, own)[0], targets=0))

    subject = f"cov='HC1' with {rows.k:,} targets and {rows.d:,} columns"
    require_memory(
        _COPIES * 8 * rows.k * min(rows.n, rows.d) * rows.d, subject, "Use fewer targets"
    )
    found: Sequence[Compressed | None] | None = None
    if chunk.nnz is None and residuals.is_well_conditioned and may_pay(rows):
        found = project_versions(rows, reweighted, rows.k, residuals.centring.x_shift)
    if chunk.nnz is None and rows.n > rows.d:
        found = found or absorb_versions(rows, reweighted, rows.k, targets=0)
    found = found or list(map(projected, range(rows.k)))
    if not all(own and own.is_finite for own in found):
        raise fault_or_overflow(chunk)
    return list(filter(None, found))


def robust_scores(squares: Compressed, estimate: Estimate, residuals: Residuals) -> Scores:
    rows = squares.in_columns(residuals.chosen).shifted_to(estimate.rows.shift, np.empty(0))
    return Scores.of_squares(rows, estimate)


def count_by_level(schema: Schema, chunk: TableRows) -> Array:
    """The rows with weight, for the levels of each factor in turn."""
    columns = chunk.columns_with(schema)
    factors = [Table([columns[j]], chunk.n) for j in schema.factors]

    def of_block(block: Block) -> Array:
        has_weight = block.weights() > 0
        span = chunk.span_of(block)
        counts = [np.bincount(own.codes(span)[has_weight], None, own.shape[1]) for own in factors]
        return np.concatenate(counts)

    return chunk.uncounted().reduce(of_block, np.add)
