"""What a stream's first pass says that its later ones must give."""

import numpy as np

from .._solver.block import Centring
from .._solver.centring import inverse_power
from .._solver.qr import rank
from .._solver.qr.compressed import Compressed
from .._solver.qr.preconditioner import Model
from .schema import Columns
from .streamed import Checksum

_CHECKSUM_ROUNDING = 1e-11  # of its own sums


def checksum_of(columns: Columns, rows: Compressed, is_float32: bool) -> Checksum:
    """The norm of each target less a random mix of the columns."""
    layout = None
    model = Model(has_reference=not columns.factors)
    chosen = np.arange(columns.width)
    if columns.factors:
        layout = tuple(variable._replace(has_reference=False) for variable in columns.layout(False))
        model, chosen = columns.model(layout, model)
        rows = rows.in_columns(chosen)
    weight = rows.weights.sum()
    spreads = np.where(rows.column_norms > 0, rows.column_norms, weight**0.5)
    target_spreads = np.where(rows.total_norms > 0, rows.total_norms, weight**0.5)
    generator = np.random.default_rng(0)
    slopes = generator.standard_normal((len(spreads), 1)) / spreads[:, None] * target_spreads
    effects = generator.standard_normal((len(rows.weights), 1)) / weight**0.5 * target_spreads
    effects *= bool(columns.factors)
    norms = rows.residual_norms_at(slopes, effects, np.zeros(len(target_spreads)))

    # The source may round each entry differently, as a parallel sum does.
    ulps = 4 * rank.rounding_of_entries(None, is_float32)
    sizes = np.hypot(spreads, rows.shift * weight**0.5) @ np.abs(slopes)
    sizes += np.hypot(target_spreads, rows.target_shift * weight**0.5)
    y_scale = inverse_power(target_spreads)
    coef = (
        np.insert(slopes, [model.levels_at] * len(effects), effects, axis=0) if layout else slopes
    )
    shift = np.insert(rows.shift, [model.levels_at] * len(effects), 0.0) if layout else rows.shift
    centring = Centring(rows.target_shift, y_scale, x_shift=shift)
    tolerance = ulps * sizes + _CHECKSUM_ROUNDING * norms
    vectors = np.ascontiguousarray((coef * y_scale).T)
    return Checksum(layout, centring, vectors, norms * y_scale, tolerance * y_scale)
