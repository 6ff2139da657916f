"""What pickles hold: dicts, tuples and NumPy's arrays, under keys that stay for good.

The classes may change freely, as no key is taken from them. A new key needs a default for the
pickles that lack it. `_upgrade` reads those of the formats that differ by more than that.
"""

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ._levels import matrices
from ._levels.grouped import Grouped
from ._levels.matrices import AnyMatrix
from ._solver import QR, Compressed, Options
from ._stats.covariance import Covariance, Scores
from ._tables.labels import labels_of
from ._tables.part import Part
from ._tables.schema import Levels, Schema

Plain: TypeAlias = dict[str, Any]


def _matrix_to_plain(matrix: AnyMatrix) -> Any:
    if matrix is None or not matrices.is_sparse(matrix):
        return matrix
    return matrix.data, matrix.indices, matrix.indptr, matrix.shape


def _matrix_from_plain(stored: Any) -> AnyMatrix:
    return matrices.sparse(stored[:3], shape=stored[3]) if isinstance(stored, tuple) else stored


def rows_to_plain(rows: Compressed) -> Plain:
    """With a weight, and a row of means, for each group. Most rows have one."""
    is_one = not isinstance(rows, Grouped)
    return {
        "triangle": rows.within.triangle,
        "projection": rows.within.projection,
        "residual_norms": rows.within.residual_norms,
        "order": rows.order,
        "weights": np.array([rows.weight]) if is_one else rows.weight,
        "means": rows.means[None] if is_one else _matrix_to_plain(rows.means),
        "target_means": rows.target_means[None] if is_one else rows.target_means,
        "shift": rows.shift,
        "target_shift": rows.target_shift,
        "rows": rows.rows,
        "omitted": rows.omitted,
    }


def rows_from_plain(stored: Plain) -> Grouped:
    return Grouped(
        within=QR(stored["triangle"], stored["projection"], stored["residual_norms"]),
        order=stored["order"],
        weight=stored["weights"],
        means=_matrix_from_plain(stored["means"]),
        target_means=stored["target_means"],
        shift=stored["shift"],
        target_shift=stored["target_shift"],
        rows=stored["rows"],
        omitted=stored["omitted"],
    )


def part_to_plain(part: Part) -> Plain:
    """The state of a `Triangle`."""
    schema = part.schema
    factors = {
        position: {
            "fitted": levels.fitted,
            "left_out": levels.left_out,
            "declared": levels.declared,
            "is_ordered": levels.is_ordered,
        }
        for position, levels in schema.factors.items()
    }
    columns = {
        "names": schema.names,
        "factors": factors,
        "is_float32": schema.is_float32,
        "target_names": schema.target_names,
        "is_single_target": schema.is_single_target,
        "array_width": schema.array_width,
        "omit": schema.omit,
        "missing": schema.missing,
    }
    return {"columns": columns, "rows": rows_to_plain(part.rows)}


def part_from_plain(stored: Plain) -> Part:
    columns = stored["columns"]
    factors = {
        position: Levels(own["fitted"], own["left_out"], own["declared"], own["is_ordered"])
        for position, own in columns["factors"].items()
    }
    schema = Schema(
        names=columns["names"],
        factors=factors,
        is_float32=columns["is_float32"],
        target_names=columns["target_names"],
        is_single_target=columns["is_single_target"],
        array_width=columns["array_width"],
        omit=columns["omit"],
        missing=columns["missing"],
    )
    rows = rows_from_plain(stored["rows"])
    return Part(schema, rows if factors and rows.rows else rows.first)


def covariance_to_plain(covariance: Covariance) -> Plain:
    """A `Result`'s ``_factors``."""
    rows = covariance.rows
    options = covariance.options
    model = {
        "intercept": options.intercept,
        "ridge": options.ridge,
        "rcond": options.rcond_for(rows.is_float32),
        "cuts_tiny": options.cuts_tiny,
        "asks_y": options.asks_y,
        "is_float32": rows.is_float32,
        "has_reference": rows.has_reference if isinstance(rows, Grouped) else True,
        "levels_at": rows.levels_at if isinstance(rows, Grouped) else 0,
    }
    scores = [list(map(_scores_to_plain, own)) for own in covariance.scores or ()]
    return {
        "x_shift": rows.shift if options.intercept else None,
        "ridge": options.ridge,
        "rows": rows_to_plain(rows),
        "model": model,
        "sigma": covariance.sigma,
        "scores": scores or None,
        "unknown": covariance.nested,
        "floor": covariance.floor,
    }


def without_covariance(options: Options, why_not: str | None) -> Plain:
    """The ``_factors`` of a fit that iterated. With no reason, the covariance is yet to come."""
    known = {"x_shift": np.empty(0) if options.intercept else None, "ridge": options.ridge}
    return known | {"unavailable": why_not} if why_not else known


def covariance_from_plain(stored: Plain) -> Covariance:
    model = stored["model"]
    rows = replace(
        rows_from_plain(stored["rows"]),
        is_float32=model["is_float32"],
        has_reference=model["has_reference"],
        levels_at=model["levels_at"],
    )
    options = Options(
        intercept=model["intercept"],
        ridge=model["ridge"],
        rcond=model["rcond"],
        cuts_tiny=model.get("cuts_tiny", False),
        asks_y=model.get("asks_y", False),
    )
    scores = stored["scores"] and [list(map(_scores_from_plain, own)) for own in stored["scores"]]
    return Covariance(
        rows, options, stored["sigma"], scores, stored["unknown"], stored.get("floor")
    )


def _scores_to_plain(scores: Scores) -> tuple[Any, ...]:
    sums, by_level = map(_matrix_to_plain, (scores.sums, scores.by_level))
    return scores.within, sums, by_level, scores.multiplier


def _scores_from_plain(stored: tuple[Any, ...]) -> Scores:
    within, sums, by_level, multiplier = map(_matrix_from_plain, stored)
    return Scores(within=within, sums=sums, by_level=by_level, multiplier=multiplier)


def fields_of_schema(schema: Schema) -> Plain:
    """In a `Result`. With factors, ``_layout`` has each feature's name, levels and reference."""
    fields: Plain = {
        "_target_name" if schema.is_single_target else "target_names": schema.target_names,
        "_omits": schema.omit,
        "_array_width": schema.array_width,
    }
    if not schema.factors:
        return fields | {"feature_names": schema.names}
    factors = [schema.factors.get(j) for j in range(schema.features)]
    fields["_layout"] = tuple(
        (schema.name_of(j), own.fitted, own.has_reference)
        if own
        else (schema.name_of(j), None, False)
        for j, own in enumerate(factors)
    )
    if any(own.left_out for own in schema.factors.values()):
        fields["_left_out"] = tuple(own.left_out if own else () for own in factors)
    return fields


def schema_of_fields(result: Any) -> Schema:
    """Enough of it to match a new X."""
    layout = result._layout or ()
    factors = {
        # Older pickles have the labels as their library gave them.
        j: Levels(
            fitted=labels_of(levels, keeps_text=True),
            left_out=result._left_out[j] if result._left_out else (),
            declared=None,
            is_ordered=False,
            has_reference=has_reference,
        )
        for j, (_, levels, has_reference) in enumerate(layout)
        if levels is not None
    }
    return Schema(
        is_float32=np.zeros(len(layout or result.coef), bool),
        names=tuple(name for name, _, _ in layout) or result.feature_names,
        factors=factors,
        target_names=result.target_names or result._target_name,
        array_width=result._array_width,
        omit=result._omits,
    )


def kept_to_plain(part: Part) -> Plain:
    """An estimator's ``_stored_rows``. `_upgrade.LegacyRows` explains the lists."""
    return {"triangles": [part_to_plain(part)], "targets": None}


def kept_from_plain(stored: Plain) -> Part:
    return part_from_plain(stored["triangles"][0])
