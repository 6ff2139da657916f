"""What an estimator keeps of its rows for `partial_fit`, as a plain dict for the sake of pickles.

Its keys stay. "whitened" only spares rounding errors, so a later release may drop it.
"""

from typing import Any, NamedTuple

import numpy as np

from .._data import Centring, Gram, Survey
from .._linalg.preconditioner import Factored
from .._linalg.whitening import Whitening
from .._method.setup.whitened.hessian import Request, Sums
from .._method.setup.whitened.running import RunningTriangle
from .._types import Array
from .report import Outcome

_CENTRING = ("y_shift", "y_scale", "intercept", "x_shift")
_SURVEY = ("rows", "omitted", "weight", "largest", "heaviest", "mean", "squares", "low", "high")


class StoredRows(NamedTuple):
    triangle: RunningTriangle
    is_float32: Array  # for each column, in all the batches

    @classmethod
    def after(cls, outcome: Outcome) -> "StoredRows | None":
        """None unless that fit had the exact Hessian."""
        setup, rows = outcome.estimates.solution.setup, outcome.data.rows
        if not setup.is_exact:
            return None
        problem = setup.problem
        source = setup.preconditioner.source
        triangle = RunningTriangle(source, problem.system.centring, problem.survey)
        return cls(triangle, np.full(rows.d, rows.coarse))

    def as_dict(self) -> dict[str, Any]:
        triangle = self.triangle
        return {
            "triangle": triangle.factored.triangle,
            "projection": triangle.factored.projection,
            "rest": triangle.factored.rest,
            "centring": {name: getattr(triangle.centring, name) for name in _CENTRING},
            "moments": {name: getattr(triangle.survey, name) for name in _SURVEY},
            "is_float32": self.is_float32,
            "whitened": triangle.sums and _sums_as_dict(triangle.sums),
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "StoredRows":
        factored = Factored(stored["triangle"], stored["projection"], stored["rest"])
        centring = Centring(**stored["centring"])
        survey = Survey(valid=True, **stored["moments"])
        sums = stored["whitened"] and _sums_from_dict(stored["whitened"], centring, survey)
        return cls(RunningTriangle(factored, centring, survey, sums), stored["is_float32"])


def _sums_as_dict(sums: Sums) -> dict[str, Any]:
    request = sums.request
    ((_, half),) = sums.parts
    return {
        "beta": request.beta,
        "scales": request.gram.scales,
        "weight_scale": request.gram.weight_scale,
        "weak": request.whitening.weak,
        "terms": request.whitening.terms,
        "gradients": sums.gradients,
        "squares": sums.squares,
        "half_gram": half,
    }


def _sums_from_dict(stored: dict[str, Any], centring: Centring, survey: Survey) -> Sums:
    gram = Gram(stored["scales"], stored["weight_scale"])
    request = Request(centring, stored["beta"], gram, Whitening(stored["weak"], stored["terms"]))
    parts = [(survey.rows, stored["half_gram"])]
    return Sums(request, stored["gradients"], stored["squares"], survey, parts)
