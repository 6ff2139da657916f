"""`partial_fit`: adds a batch to the triangles that an estimator keeps, and fits those."""

from typing import Any, NamedTuple

import numpy as np

from .._inputs.load import Data
from .._paper import limits
from .._paper.flop_model import FlopCounter
from .._paper.setup.whitened import running
from .options import Caller, Options
from .report import Outcome
from .run import Run
from .stored_rows import StoredRows


class Increment(NamedTuple):
    data: Data  # of the batch
    stored: StoredRows  # of all the rows
    flops: FlopCounter

    @classmethod
    def of(
        cls, X: Any, y: Any, before: StoredRows | None, options: Options, caller: Caller
    ) -> "Increment":
        run = Run(options, caller)
        flops = FlopCounter()
        with run.under_way():
            data = run.load(X, y)
            rows = data.rows
            limits.check_triangle(rows.d + options.fit_intercept, rows.k)
            past = before.triangle if before else None
            triangle = running.extended(past, rows, options.fit_intercept, flops)
        rows.is_float32 = np.full(rows.d, rows.is_float32) & (before.is_float32 if before else True)
        return cls(data, StoredRows(triangle, rows.is_float32), flops)

    def of_target(self, target: int) -> "Increment":
        stored = self.stored._replace(triangle=self.stored.triangle.of_target(target))
        return self._replace(data=self.data._replace(single_target=True), stored=stored)

    def outcome(self, run: Run) -> Outcome:
        return run.from_triangle(self.data, self.stored.triangle, self.flops)
