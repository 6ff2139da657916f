"""What an estimator keeps of its rows for `partial_fit`, as a plain dict for the sake of pickles.

Its keys stay. "whitened" only spares rounding errors, so a later release may drop it.
"""

from typing import Any, NamedTuple

import numpy as np

from .._paper.setup.whitened.hessian import Part, Request, Sums
from .._paper.setup.whitened.running import RunningTriangle
from .._qr.preconditioner import Factored
from .._qr.whitening import Whitening
from .._rows import Centring, Gram, Moments
from .._types import Array
from .report import Outcome

_CENTRING = ("y_shift", "y_scale", "intercept", "x_shift")
_MOMENTS = ("rows", "omitted", "weight", "largest", "heaviest", "mean", "squares", "low", "high")


class StoredRows(NamedTuple):
    triangle: RunningTriangle
    is_float32: Array  # for each column, in all the batches

    @classmethod
    def after(cls, outcome: Outcome) -> "StoredRows | None":
        """None unless that fit had the exact Hessian."""
        setup = outcome.estimates.solution.setup
        rows = outcome.data.rows
        if not setup.is_exact:
            return None
        problem = setup.problem
        source = setup.preconditioner.source
        triangle = RunningTriangle(source, problem.system.centring, problem.moments)
        return cls(triangle, np.full(rows.d, rows.is_float32))

    def as_dict(self) -> dict[str, Any]:
        triangle = self.triangle
        return {
            "triangle": triangle.factored.triangle,
            "projection": triangle.factored.projection,
            "residual_squares": triangle.factored.residual_squares,
            "centring": {name: getattr(triangle.centring, name) for name in _CENTRING},
            "moments": {name: getattr(triangle.moments, name) for name in _MOMENTS},
            "is_float32": self.is_float32,
            "whitened": triangle.sums and _sums_as_dict(triangle.sums),
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "StoredRows":
        factored = Factored(stored["triangle"], stored["projection"], stored["residual_squares"])
        centring = Centring(**stored["centring"])
        moments = Moments(valid=True, **stored["moments"])
        sums = stored["whitened"] and _sums_from_dict(stored["whitened"], centring, moments)
        return cls(RunningTriangle(factored, centring, moments, sums), stored["is_float32"])


def _sums_as_dict(sums: Sums) -> dict[str, Any]:
    request = sums.request
    (part,) = sums.parts
    return {
        "beta": request.beta,
        "scales": request.gram.scales,
        "weight_scale": request.gram.weight_scale,
        "weak": request.whitening.weak,
        "terms": request.whitening.terms,
        "gradients": sums.gradients,
        "squares": sums.squares,
        "half_gram": part.half_gram,
    }


def _sums_from_dict(stored: dict[str, Any], centring: Centring, moments: Moments) -> Sums:
    gram = Gram(stored["scales"], stored["weight_scale"])
    request = Request(centring, stored["beta"], gram, Whitening(stored["weak"], stored["terms"]))
    parts = [Part(moments.rows, stored["half_gram"])]
    return Sums(request, stored["gradients"], stored["squares"], moments, parts)
