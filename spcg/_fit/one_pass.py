"""Fits that see each row once: of a stream, and of the batches given to `partial_fit`."""

from contextlib import closing
from itertools import accumulate

import numpy as np

from .._inputs.first_pass import StreamReader
from .._inputs.load import Data
from .._paper import limits
from .._paper.flop_model import FlopCounter
from .._paper.iteration.records import Setup, Solution
from .._paper.iteration.stage2 import Stage2
from .._paper.monitor import Monitor
from .._paper.setup import direct
from .._paper.setup.whitened import running
from .._paper.setup.whitened.running import RunningTriangle
from .._paper.system import Model, Problem
from .._plan import Plan
from .._qr.lapack import column_norms
from .._rows import LocalRows, Rows
from .._rows.matrix import column_widths
from .._rows.streamed import Checksum, StreamRows
from .._runtime.threads import overlap
from .._types import Array


def takes_one_pass(plan: Plan | None) -> bool:
    if plan is None or plan.sketch is None:
        return True
    return plan.sketch == "fold" and plan.fold == 1 and not plan.single and not plan.sizes


def exact_plan(unknowns: int) -> Plan:
    return Plan("fold", preconditioner_size=64 * unknowns)


def read_stream(
    reader: StreamReader, intercept: bool, plan: Plan | None, flops: FlopCounter
) -> tuple[Data, RunningTriangle]:
    """The first pass."""
    extend = running.extended_by_qr if plan == Plan.direct() else running.extended
    triangle: RunningTriangle | None = None
    widths: list[int] = []  # of the table's columns, in that triangle

    def add(rows: LocalRows) -> None:
        nonlocal triangle, widths
        own_widths = column_widths(rows.layout) if rows.layout else [rows.d]
        if own_widths != widths:
            limits.check_triangle(rows.d + intercept, rows.k)
            if triangle:
                triangle = triangle.with_columns(_places(widths, own_widths), rows.d)
        widths = own_widths
        triangle = extend(triangle, rows, intercept, flops)

    with closing(reader.first_pass()) as chunks:
        overlap(chunks, add)
    assert triangle is not None
    data, columns = reader.data()
    moments = triangle.moments._replace(omitted=triangle.moments.omitted + reader.omitted_at_start)
    triangle = triangle.of_columns(columns)._replace(moments=moments)
    assert isinstance(data.rows, StreamRows)
    data.rows.checksum = _checksum(triangle)
    return data, triangle


def _places(old_widths: list[int], new_widths: list[int]) -> Array:
    """Where the old columns are, once each factor has its new levels after them."""
    firsts = [0, *accumulate(new_widths)]
    return np.concatenate(
        [first + np.arange(n) for first, n in zip(firsts, old_widths, strict=False)]
    )


def _checksum(triangle: RunningTriangle) -> Checksum:
    factored = triangle.factored
    return Checksum(
        centring=triangle.centring,
        products=np.ascontiguousarray(factored.projection @ factored.triangle),
        squares=factored.squares_of_targets(),
        norms=column_norms(factored.triangle),
    )


def solution_of(
    triangle: RunningTriangle, rows: Rows, model: Model, tol: float, monitor: Monitor
) -> Solution:
    """By the back end of every triangle. Of ``rows``, only the description is used."""
    problem = Problem.of(rows, model, monitor.flops, triangle.centring, triangle.moments)
    factored = direct.with_rank_and_ridge(triangle.factored, problem)
    setup = Setup(problem=problem, preconditioner=factored, start=factored.solution, hessians=1)
    return Stage2(setup, setup.start, tol, monitor).solution()
