"""What an estimator keeps of its rows, for `partial_fit`."""

from typing import Any, NamedTuple

import numpy as np

from ._call import shaped
from ._result import Result
from ._solver.qr.compressed import Compressed
from ._solver.qr.householder import QR
from ._tables.part import Part, merged, of_target
from ._tables.schema import Columns


class KeptRows(NamedTuple):
    """It is one `Part`, unless it has come from a pickle of format 4.

    That may have one for each target. Without an intercept it also lacks the means of X, and so the
    ``targets`` are kept apart, for their sums of squares about the mean.
    """

    triangles: list[Part]
    targets: list[Compressed] | None = None

    def extended(self, batch: Part) -> "KeptRows":
        count = len(self.triangles)
        parts = [batch] if count == 1 else [of_target(batch, j) for j in range(count)]
        triangles = list(map(_followed_by, self.triangles, parts))
        if self.targets is None:
            return KeptRows(triangles)
        more = (part.rows.in_columns(np.arange(0)) for part in parts)
        return KeptRows(triangles, list(map(Compressed.merged, self.targets, more)))

    def for_each_fit(self, by_target: bool) -> list[Part]:
        if len(self.triangles) > 1 or not by_target:
            return self.triangles
        (part,) = self.triangles
        return [of_target(part, j) for j in range(len(part.rows.target_shift))]

    def with_total_squares(self, fits: list[Result]) -> list[Result]:
        if self.targets:
            squares = np.concatenate([own.total_norms**2 for own in self.targets])
            for fit, own in zip(fits, np.split(squares, len(fits)), strict=True):
                vars(fit)["tss"] = shaped(own, fit.coef.ndim == 1)
        return fits

    def to_plain(self) -> dict[str, Any]:
        targets = [own.to_plain() for own in self.targets] if self.targets else None
        return {"triangles": [own.to_plain() for own in self.triangles], "targets": targets}

    @classmethod
    def from_plain(cls, stored: Any) -> "KeptRows":
        if isinstance(stored, dict):
            targets = stored["targets"] and list(map(Compressed.from_plain, stored["targets"]))
            return cls(list(map(Part.from_plain, stored["triangles"])), targets)
        has_intercept = stored[0]["centring"]["intercept"]
        targets = None if has_intercept else [_targets_of_format4(own) for own in stored]
        return cls(list(map(_of_format4, stored)), targets)


def _followed_by(before: Part, batch: Part) -> Part:
    """Columns go by position, and the batch says what they are called and how y is shaped."""
    columns = batch.columns._replace(is_float32=before.columns.is_float32, missing=None)
    return merged(Part(columns, before.rows), batch)


def _of_format4(stored: dict[str, Any]) -> Part:
    """Its triangle is of ``[1, X - x_shift]`` and ``(y - y_shift)·y_scale``."""
    centring = stored["centring"]
    qr = QR(stored["triangle"], stored["projection"], np.sqrt(stored["residual_squares"]))
    qr = qr.times(1.0, 1 / centring["y_scale"])
    if len(qr.triangle) < qr.size and not centring["intercept"]:  # just the rows
        qr = qr.of_product(qr.triangle)
    rows = Compressed.of_qr(qr, centring["intercept"])
    rows = rows._replace(
        shift=rows.shift if centring["x_shift"] is None else centring["x_shift"],
        target_shift=centring["y_shift"],
        rows=stored["moments"]["rows"],
    )
    return Part(Columns(None, {}, stored["is_float32"], None, False, None, False), rows)


def _targets_of_format4(stored: dict[str, Any]) -> Compressed:
    moments = stored["moments"]
    about_mean = QR.empty(0, len(moments["mean"]))._replace(
        residual_norms=moments["squares"] ** 0.5
    )
    return Compressed.of_qr(about_mean, has_ones=False)._replace(
        weights=np.array([moments["weight"]]), target_shift=moments["mean"], rows=moments["rows"]
    )
