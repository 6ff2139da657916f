"""`solve_by` and `rolling`."""

from collections.abc import Hashable, Iterable
from typing import Any, Literal

import numpy as np

from . import _checks
from ._fits import Fits
from ._options import checked
from ._solver import Grouping, ManyFits, Options, Run, fit_groups, fit_windows
from ._tables.by import Groups, groups_of, rows_in_memory
from ._tables.choice import adapt
from ._tables.labels import look_alikes
from ._tables.roles import named_partners
from ._tables.rows import TableRows
from ._types import Array


def solve_by(
    X: Any,
    y: Any,
    by: Any,
    *,
    features: Iterable[Hashable] | None = None,
    fit_intercept: bool = False,
    weights: Any = None,
    ridge: float = 0.0,
    nan_policy: Literal["raise", "omit"] = "raise",
    workers: int | None = None,
    progress: bool = False,
) -> Fits:
    """Fit each group of rows on its own, with the accuracy of QR.

    Parameters
    ----------
    X : array or table of numbers, in memory
    by : str, list of str, or array_like of shape (N,)
        The names of columns of ``X``, or a label of any type for each row. The rows may be in any
        order. The groups are in that of a factor's levels.
    y, features, fit_intercept, weights, ridge, nan_policy, workers, progress
        As in `solve`.

    Examples
    --------
    >>> fits = spcg.solve_by([1, 1, 2, 2], [3, 2, 6, 4], ["b", "a", "b", "a"])
    >>> fits.keys.tolist(), fits.coef.round(12).tolist()
    (['a', 'b'], [[2.0], [3.0]])
    """
    data, options, run = checked(**locals())
    if by is None:
        raise TypeError("by must be a column's name, or have a label for each row; got None")
    with run.under_way():
        rows = rows_in_memory(data, run, "solve_by")
        groups, of_row, grouping = groups_of(rows)
        # `predict` needs each row's group only if X does not say.
        kept = None if "by" in named_partners(adapt("X", X), data) else _compact(of_row, groups)
        del of_row
        found = fit_groups(rows, grouping._replace(edges=grouping.edges[:-1]), options)
    return _fits_of(found, rows, options, run, groups, kept, is_rolling=False)


def rolling(
    X: Any,
    y: Any,
    window: int | None = None,
    *,
    halflife: float | None = None,
    min_rows: int | None = None,
    by: Any = None,
    features: Iterable[Hashable] | None = None,
    fit_intercept: bool = False,
    weights: Any = None,
    ridge: float = 0.0,
    nan_policy: Literal["raise", "omit"] = "raise",
    workers: int | None = None,
    progress: bool = False,
) -> Fits:
    """Give each row the fit of the rows that end with it, with the accuracy of QR.

    Parameters
    ----------
    X : array or table of numbers, in memory
        In the order of time.
    window : int, optional
        The rows in each fit. The default is all so far. An omitted row keeps its place.
    halflife : float, optional
        After so many rows, a row's weight has halved.
    min_rows : int, optional
        With fewer rows that have weight and no missing value, a fit is NaN. The default is the
        window, or else the number of unknowns.
    by : optional
        As in `solve_by`. Each group has its own windows.
    y, features, fit_intercept, weights, ridge, nan_policy, workers, progress
        As in `solve`.

    Examples
    --------
    >>> spcg.rolling([0, 1, 2, 3], [0, 1, 4, 9], 2, fit_intercept=True).coef.ravel().round(12)
    array([nan,  1.,  3.,  5.])
    """
    arguments = dict(locals())
    window, halflife, min_rows = _checked_window(*map(arguments.pop, _OF_WINDOWS))
    data, options, run = checked(**arguments)
    with run.under_way():
        rows = rows_in_memory(data, run, "rolling")
        unknowns = rows.d + options.intercept
        if window and window < unknowns and not options.ridge:
            raise ValueError(f"window is {window}, but {unknowns} unknowns need as many rows")
        groups = of_row = None
        grouping = Grouping(np.array([0, rows.n], np.int64))
        if by is not None:
            groups, of_row, grouping = groups_of(rows)
            of_row = _compact(of_row, groups)
        least_rows = min_rows or window or unknowns
        found = fit_windows(rows, grouping, options, window, halflife, least_rows)
    return _fits_of(found, rows, options, run, groups, of_row, is_rolling=True)


_OF_WINDOWS = "window", "halflife", "min_rows"


def _checked_window(
    window: Any, halflife: Any, min_rows: Any
) -> tuple[int | None, float | None, int | None]:
    window = None if window is None else _checks.integer("window", window, 1)
    min_rows = None if min_rows is None else _checks.integer("min_rows", min_rows, 1)
    halflife = None if halflife is None else _checks.positive("halflife", halflife)
    if window and min_rows and min_rows > window:
        raise ValueError(f"min_rows is {min_rows}, but a window has only {window} rows")
    return window, halflife, min_rows


def _compact(of_row: Array, groups: Groups) -> Array:
    return of_row.astype(np.min_scalar_type(groups.keys.shape[1]))


def _fits_of(
    found: ManyFits,
    rows: TableRows,
    options: Options,
    run: Run,
    groups: Groups | None,
    of_row: Array | None,
    is_rolling: bool,
) -> Fits:
    """Must be called straight from the public function, for the warnings' stack level."""
    schema = rows.schema
    if not found.rows.any():
        raise schema._replace(missing=np.append(rows.count_missing(), rows.n)).no_rows_error()
    for levels in groups.levels if groups else ():
        if doubt := look_alikes("by", levels):
            run.doubt(doubt)
    run.warn(stacklevel=3)
    targets = 0 if schema.is_single_target else slice(None)
    return Fits(
        coef=found.coef[..., targets],
        intercept=found.intercept[:, targets],
        stderr=found.errors[..., targets],
        intercept_stderr=found.intercept_errors[:, targets],
        rss=found.rss[:, targets],
        tss=found.tss[:, targets],
        n_obs=found.rows,
        rank=found.rank,
        fit_intercept=options.intercept,
        feature_names=schema.names,
        target_names=None if schema.is_single_target else schema.target_names,
        _is_rolling=is_rolling,
        _groups=groups and (groups.names, groups.levels, groups.keys),
        _group_of_row=of_row,
        _array_width=schema.array_width,
        _omits=schema.omit,
        _workers=run.workers.asked_for,
    )
