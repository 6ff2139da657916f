"""Many exact fits in one call: one for each group of rows, or for each window."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .. import _core
from .._machine import require_memory
from .._types import MIB, Array
from .faults import fault_or_overflow
from .grouping import Grouping
from .local import LocalRows
from .options import Options
from .qr.rank import DEFAULT_RCOND, rounding_of_entries
from .qr.route import compress_chunk
from .threads import cuts

# Costs are in bytes, as for `Workers`.
_STEP_COST = 32 * MIB  # Ctrl-C is seen between steps. A larger group is shared among the threads
_FIT_COST = 8000  # beside the arithmetic


class ManyFits(NamedTuple):
    """By fit, then by column, and then by target; see ``spcg_fits``."""

    coef: Array
    errors: Array
    intercept: Array
    intercept_errors: Array
    rss: Array
    tss: Array
    rows: Array
    rank: Array


def _fitter_for(
    rows: LocalRows, options: Options, count: int, least_rows: int
) -> tuple[_core.Fitter, ManyFits]:
    """Only a ridge can make up for fewer rows than unknowns."""
    needed = 8 * count * ((2 * rows.d + 4) * rows.k + 2) + _threads_bytes(rows)
    subject = f"a result of {count:,} fits, with {rows.d:,} columns and {rows.k:,} targets,"
    require_memory(needed, subject, "Fit a part of the rows, or fewer targets, at a time")
    fits = ManyFits(
        *(np.empty((count, rows.d, rows.k)) for _ in range(2)),
        *(np.empty((count, rows.k)) for _ in range(4)),
        *(np.empty(count, np.int64) for _ in range(2)),
    )
    least_rows = max(least_rows, 1 if options.ridge else rows.d + options.intercept)
    ulps = rounding_of_entries(None, np.full(rows.d, rows.is_float32 & (not options.ridge)))
    fitter = _core.Fitter(fits, least_rows, options.intercept, options.ridge, DEFAULT_RCOND, ulps)
    return fitter, fits


def _threads_bytes(rows: LocalRows) -> int:
    """Each holds a few triangles, and a few runs of rows."""
    return rows.workers.count * 8 * (rows.d + rows.k) * (4 * rows.d + 3 * _core.RUN)


def _cost_of_a_fit(rows: LocalRows) -> float:
    return _FIT_COST + rows.d * (rows.d + 32) * (rows.d + rows.k)


@contextmanager
def _naming_faults(rows: LocalRows) -> Iterator[None]:
    """A fit knows only that it is not finite. One more read finds the row."""
    try:
        yield
    except ValueError:
        raise fault_or_overflow(rows) from None


def fit_groups(rows: LocalRows, grouping: Grouping, options: Options) -> ManyFits:
    """Each group must have a row."""
    edges = grouping.edges
    count = len(edges) - 1
    fitter, fits = _fitter_for(rows, options, count, least_rows=1)
    whole = () if grouping.order is None else grouping.bind(rows)

    def fit_small(groups: range) -> None:
        span = slice(int(edges[groups.start]), int(edges[groups.stop]))
        bound = whole or grouping.bind(rows, span)
        fitter.fit_groups(bound, edges, rows.omit, groups.start, groups.stop)
        rows.counter.add(span.stop - span.start)

    def fit_large(group: int) -> None:
        own = grouping.rows_of(group, rows, whole)
        found = compress_chunk(own, aim=options._replace(tol=0.0))
        if found is None:
            raise ValueError
        qr = found.within.in_columns(np.argsort(found.order)).square()
        shift = np.append(found.shift, found.target_shift)
        means = np.append(found.means, found.target_means)
        fitter.fit_triangle(group, (*qr, shift, means), found.weight, found.rows)
        rows.counter.add(own.n)

    of_rows = np.diff(edges) * ((rows.d + rows.k + 1) * (16 + 0.4 * rows.d))
    is_large = of_rows > _STEP_COST
    with _naming_faults(rows):
        rows.workers.run(fit_small, _tasks(of_rows + _cost_of_a_fit(rows), is_large, rows))
        for group in np.flatnonzero(is_large).tolist():
            fit_large(group)
    return fits


def _tasks(costs: Array, is_large: Array, rows: LocalRows) -> list[range]:
    """Ranges of the other groups, of about equal cost."""
    totals = np.cumsum(np.where(is_large, 0.0, costs))
    total = int(totals.max(initial=0.0))
    shares = [share.stop for share in rows.workers.split(total, 1, _STEP_COST)]
    large = np.flatnonzero(is_large)
    ends = np.concatenate([[0, len(costs)], np.searchsorted(totals, shares), large, large + 1])
    return [range(*pair) for pair in pairwise(np.unique(ends).tolist()) if not is_large[pair[0]]]


def fit_windows(
    rows: LocalRows,
    grouping: Grouping,
    options: Options,
    window: int | None,
    halflife: float | None,
    least_rows: int,
) -> ManyFits:
    """Each row gets the fit of so many rows of its group, which end with it."""
    fitter, fits = _fitter_for(rows, options, rows.n, min(least_rows, rows.n + 1))
    longest = int(np.diff(grouping.edges).max())
    length = window if window and window < longest else 0
    workers = rows.workers
    cost = _cost_of_a_fit(rows)
    # A task first goes through the rows of its first window, at a fraction of their cost.
    tasks = cuts(rows.n, workers.count_tasks(rows.n * cost, (length or longest) * cost / 8))
    needed = min(len(tasks), workers.count) * fitter.windows_bytes(length) + fits.coef.nbytes * 2
    require_memory(needed, f"a window of {rows.d:,} columns", "Use fewer columns or workers")
    bound = grouping.bind(rows)
    has_failed = threading.Event()

    def fit_span(span: slice) -> None:
        windows = _core.Windows(
            fitter, bound, grouping.edges, rows.omit, length, halflife or 0.0, span.start, span.stop
        )
        try:
            while (position := windows.position) < span.stop and not has_failed.is_set():
                windows.move_to(min(position + int(_STEP_COST // cost) + 1, span.stop))
                rows.counter.add(
                    max(min(windows.position, span.stop) - max(position, span.start), 0)
                )
        except BaseException:  # such as Ctrl-C, which the other threads must heed too
            has_failed.set()
            raise

    with _naming_faults(rows):
        workers.run(fit_span, tasks)
    return fits
