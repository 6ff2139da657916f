"""Reads the pickles of old formats, wherever they differ from `_stored` by more than a key."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from . import _stored
from ._solver import QR, Compressed, ratio, right_inverse, row_norms, shaped, singular_values
from ._stats.covariance import too_wide_for_cov
from ._tables.part import Part, by_target, followed_by
from ._tables.schema import Schema
from ._types import MAX_SPARSE_COLUMNS, Array


def plan_fields(state: dict[str, Any]) -> dict[str, Any]:
    """Up to format 5 a plan had two more, which did nothing."""
    return {name: value for name, value in state.items() if name not in ("single", "factorization")}


class LegacyCovariance:
    """Formats 1 to 4 have its parts, and not the triangle.

    Without a large factor, it is ``σ² M · core · Mᵀ``, with ``M = basis · triangle⁻¹``.

    With one, the standard errors are stored, and "terms" has the rest.
    """

    least_distances = 0.0

    def __init__(self, stored: dict[str, Any]) -> None:
        self._stored = stored

    @property
    def unknown(self) -> Array:
        return np.isnan(self.standard_errors()[:, 0])

    def _sandwich(self) -> tuple[Array, Array, Array]:
        """Each coefficient's scale for each target, its unit row of M, and that times the cores."""
        stored = self._stored
        whitener = right_inverse(stored["triangle"])
        if stored["basis"] is not None:
            whitener = stored["basis"] @ whitener
        cores = stored["core"]
        shift = stored["x_shift"]
        if cores is None and stored["ridge"]:  # format 1
            penalised = whitener[shift is not None :] * stored["ridge"] ** 0.5
            cores = (np.eye(whitener.shape[1]) - penalised.T @ penalised)[None]
        if shift is not None:
            whitener[0] -= shift @ whitener[1:]
        norms = row_norms(whitener)
        unit = ratio(whitener, norms[:, None])
        return norms * stored["sigma"][:, None], unit, unit[None] if cores is None else unit @ cores

    def standard_errors(self) -> Array:
        if "stderr" in self._stored:
            return self._stored["stderr"]
        scales, unit, weighted = self._sandwich()
        return (np.sqrt(np.maximum(np.einsum("kij,ij->ki", weighted, unit), 0.0)) * scales).T

    def matrices(self) -> Array:
        if "terms" in self._stored:
            return np.array([self._of_terms(j) for j in range(len(self._stored["sigma"]))])
        scales, unit, weighted = self._sandwich()
        matrices = weighted @ unit.T * scales[:, :, None] * scales[:, None, :]
        return (matrices + matrices.transpose(0, 2, 1)) / 2

    def _of_terms(self, target: int) -> Array:
        """A coefficient is ``u + loadings·f``, where the "core" is the covariance of f."""
        stored = self._stored
        if stored["terms"] is None:
            raise too_wide_for_cov(len(stored["stderr"]) - (stored["x_shift"] is not None))
        loadings, variances, covariances = stored["terms"]
        assert len(loadings) <= MAX_SPARSE_COLUMNS + 1
        core = stored["core"]
        own = target % variances.shape[1]
        half = loadings / 2 if core is None else loadings @ core[target % len(core)] / 2
        if covariances is not None:
            half += covariances[:, own]
        product = half @ loadings.T
        matrix = product + product.T + np.diag(variances[:, own])
        is_unknown = np.isnan(variances[:, own])
        matrix[is_unknown] = matrix[:, is_unknown] = np.nan
        return matrix * stored["sigma"][target] ** 2

    def singular_values(self) -> Array:
        if "design" not in self._stored:
            raise AttributeError("this estimator was stored without singular_; fit it again")
        design = self._stored["design"]
        ones = int(self._stored["x_shift"] is not None)
        values = singular_values(design[ones:, ones:])
        return np.pad(values, (0, min(len(design), design.shape[1] - ones) - len(values)))

    @property
    def aliased(self) -> Array:
        stored = self._stored
        if "aliased" in stored:
            return stored["aliased"]
        if stored["basis"] is None:
            return np.zeros(len(stored["triangle"]), bool)
        return (np.linalg.qr(stored["basis"])[0] ** 2).sum(axis=1) < 1 - 1e-12


class LegacyRows(NamedTuple):
    """What an estimator of format 4 has kept for `partial_fit`, with any later batches.

    It may have a part for each target. Without an intercept those lack the means of X, and so the
    ``targets`` are kept apart, for their sums of squares about the mean.
    """

    parts: list[Part]
    targets: list[Compressed] | None

    @classmethod
    def among(cls, stored: Any) -> "LegacyRows | None":
        """None if it is one triangle, as any later fit keeps."""
        if not isinstance(stored, dict):
            has_intercept = stored[0]["centring"]["intercept"]
            targets = None if has_intercept else list(map(_targets_of_format4, stored))
            return cls(list(map(_part_of_format4, stored)), targets)
        if len(stored["triangles"]) == 1 and not stored["targets"]:
            return None
        targets = [_stored.rows_from_plain(own).first for own in stored["targets"] or ()]
        return cls(list(map(_stored.part_from_plain, stored["triangles"])), targets or None)

    def extended(self, batch: Part) -> "LegacyRows":
        batches = [batch] if len(self.parts) == 1 else by_target(batch)
        more = (own.rows.in_columns(np.arange(0)) for own in batches)
        targets = self.targets and list(map(Compressed.merged, self.targets, more))
        return LegacyRows(list(map(followed_by, self.parts, batches)), targets)

    def set_total_squares(self, fits: list[Any]) -> None:
        if self.targets:
            squares = np.concatenate([own.total_norms**2 for own in self.targets])
            for fit, own in zip(fits, np.split(squares, len(fits)), strict=True):
                vars(fit)["tss"] = shaped(own, fit.coef.ndim == 1)

    def to_plain(self) -> dict[str, Any]:
        targets = list(map(_stored.rows_to_plain, self.targets)) if self.targets else None
        return {"triangles": list(map(_stored.part_to_plain, self.parts)), "targets": targets}


def _part_of_format4(stored: dict[str, Any]) -> Part:
    """Its triangle is of ``[1, X - x_shift]`` and ``(y - y_shift)·y_scale``."""
    centring = stored["centring"]
    qr = QR(stored["triangle"], stored["projection"], np.sqrt(stored["residual_squares"]))
    qr = qr.times(1.0, 1 / centring["y_scale"])
    if len(qr.triangle) < qr.size and not centring["intercept"]:  # just the rows
        qr = qr.of_product(qr.triangle)
    rows = Compressed.of_qr(qr, centring["intercept"])
    rows = replace(
        rows,
        shift=rows.shift if centring["x_shift"] is None else centring["x_shift"],
        target_shift=centring["y_shift"],
        rows=stored["moments"]["rows"],
    )
    return Part(Schema(stored["is_float32"]), rows)


def _targets_of_format4(stored: dict[str, Any]) -> Compressed:
    moments = stored["moments"]
    about_mean = QR.empty(0, len(moments["mean"]))._replace(
        residual_norms=moments["squares"] ** 0.5
    )
    return replace(
        Compressed.of_qr(about_mean, has_ones=False),
        weight=np.float64(moments["weight"]),
        target_shift=moments["mean"],
        rows=moments["rows"],
    )
