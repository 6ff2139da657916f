"""What a stream's first pass says that its later ones must give."""

import numpy as np

from .._levels.grouped import Grouped
from .._solver import Centring, inverse_power, rounding_of_entries
from .._types import Array
from .part import Part
from .rows import TableRows

_CHECKSUM_ROUNDING = 1e-11  # of its own sums


class Checksum:
    """The norm of each target less a random mix of the columns, whatever the order of the rows."""

    def __init__(self, part: Part, is_float32: bool) -> None:
        """Each level of the ``part`` must have a dummy."""
        self._schema = part.schema
        rows = Grouped.of(part.to_fit(keeps_groups=True))
        root = rows.total_weight**0.5
        spreads = np.where(rows.column_norms > 0, rows.column_norms, root)
        target_spreads = np.where(rows.total_norms > 0, rows.total_norms, root)
        generator = np.random.default_rng(0)
        slopes = generator.standard_normal((len(spreads), 1)) / spreads[:, None] * target_spreads
        effects = generator.standard_normal((rows.levels, 1)) / root * target_spreads
        norms = rows.residual_norms_at(slopes, effects if rows.levels else np.zeros(1))

        # The source may round each entry differently, as a parallel sum does.
        ulps = 4 * rounding_of_entries(None, is_float32)
        sizes = np.hypot(spreads, rows.shift * root) @ np.abs(slopes)
        sizes += np.hypot(target_spreads, rows.target_shift * root)
        y_scale = inverse_power(target_spreads)
        places = np.full(rows.levels, rows.levels_at)
        coef = np.insert(slopes, places, effects, axis=0)
        self._vectors = np.ascontiguousarray((coef * y_scale).T)
        self._centring = Centring(
            rows.target_shift, y_scale, False, np.insert(rows.shift, places, 0)
        )
        self._norms = norms * y_scale
        self._tolerance = (ulps * sizes + _CHECKSUM_ROUNDING * norms) * y_scale

    def squares_of(self, rows: TableRows) -> Array:
        rows = rows.arranged(self._schema) if self._schema.factors else rows
        return rows.reduce(
            lambda block: block.product(self._centring, self._vectors, True)[1], np.add
        )

    def is_met_by(self, squares: Array) -> bool:
        return not (abs(squares**0.5 - self._norms) > self._tolerance).any()
