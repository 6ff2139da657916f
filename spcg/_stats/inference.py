"""`Result.wald` and `Result.interval`: a few calls on the covariance."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._arrays import as_array
from .._levels import matrices
from .._levels.matrices import AnyMatrix
from .._solver import Block, Csr, Matrix, as_columns, ratio, row_norms
from .._tables.choice import adapt
from .._tables.roles import positions_among
from .._tables.table import Table
from .._types import MAX_SPARSE_COLUMNS, MIB, Array
from .covariance import Covariance
from .estimable import determined_part
from .predict import Predictor

_REDUNDANT = 1e-12  # a unit restriction so near the span of the others adds nothing to them


class WaldTest(NamedTuple):
    statistic: float | Array
    p: float | Array
    df: int
    df_denom: int


def coefficient_names(fit: Any, features: Any) -> list[str]:
    """As `Result.table` has them, for those ``features``."""
    if features is None:
        features = (f"x{j}" for j in range(len(fit.coef)))
    return ["intercept"] * fit.fit_intercept + [str(name) for name in features]


def estimates_of(fit: Any) -> Array:
    """With any intercept first, and a column for each target."""
    coef = as_columns(fit.coef)
    return np.vstack([fit.intercept, coef]) if fit.fit_intercept else coef.copy()


def t_quantile(level: float, freedom: int) -> float:
    from scipy import special  # slow to import

    return special.stdtrit(freedom, (1 + level) / 2)


def wald(fit: Any, covariance: Covariance, restrictions: Any, value: Any) -> WaldTest:
    from scipy import special

    estimates = estimates_of(fit)
    target: int | slice = slice(None) if fit.coef.ndim == 2 else 0
    restrictions = [restrictions] if isinstance(restrictions, str) else restrictions
    has_factor = False
    if _are_names(fit, restrictions):
        matrix, has_factor = _of_names(fit, restrictions)
        values = _values(value, matrix.shape[0])
    else:
        matrix, target = _of_one_target(_checked(restrictions), estimates.shape, target)
        matrix, values = _independent(matrix, _values(value, len(matrix)))
    matrix, values = _testable(matrix, values, covariance, has_factor)
    df = matrix.shape[0]
    df_denom = fit._df_of_tests
    if fit.n_clusters and df > df_denom:
        raise _untestable(
            f"{df_denom + 1} clusters can test at most {df_denom}, and these are {df}"
        )
    gaps = matrix @ estimates - values[:, None]
    statistic = covariance.distances(matrix, gaps)[target] ** 2 / df
    return WaldTest(statistic, special.fdtrc(df, df_denom, statistic), df, df_denom)


def _are_names(fit: Any, restrictions: Any) -> bool:
    """Columns may be named by integers, and a flat list of those could also be a row."""
    if not (isinstance(restrictions, list | tuple) or getattr(restrictions, "ndim", 0) == 1):
        return False
    if any(isinstance(own, str) for own in restrictions):
        return True
    integers = {own for own in restrictions if isinstance(own, int | np.integer)}
    known = fit._schema.names or ()
    if not (0 < len(integers) == len(restrictions) and integers <= set(known)):
        return False
    if len(restrictions) == fit.fit_intercept + len(fit.coef):
        raise ValueError(
            f"restrictions {list(restrictions)} could be the names of columns, or a row of a "
            "matrix. Give names as text, or a row inside another list"
        )
    return True


def _of_names(fit: Any, names: Any) -> tuple[AnyMatrix, bool]:
    """Each name is of a factor, or of a coefficient. Also says whether any is of a factor."""
    schema = fit._schema
    ones = int(fit.fit_intercept)
    edges = np.cumsum([ones, *schema.widths])
    factors = {schema.factor_name(j): j for j in schema.factors}
    known = tuple(coefficient_names(fit, fit.feature_names))
    others = [name for name in map(str, names) if name not in factors]
    place = dict(
        zip(others, positions_among(known, "restrictions", others, "the fit"), strict=True)
    )
    places: list[int] = []
    for name in map(str, names):
        if name in factors:
            places += range(edges[factors[name]], edges[factors[name] + 1])
        else:
            places.append(place[name])
    places = list(dict.fromkeys(places))
    if not places:
        raise ValueError(f"restrictions names only a factor with no coefficient: {list(names)}")
    rows = np.arange(len(places))
    shape = len(places), len(known)
    matrix = matrices.from_entries(np.ones(len(places)), rows, np.array(places), shape)
    return matrix, not factors.keys().isdisjoint(map(str, names))


def _checked(restrictions: Any) -> Array:
    matrix = np.atleast_2d(as_array("restrictions", restrictions)).astype(float)
    if matrix.ndim != 2 or not np.isfinite(matrix).all() or not matrix.any():
        raise ValueError("restrictions must be names, or a finite matrix that is not all zero")
    return matrix


def _of_one_target(
    matrix: Array, shape: tuple[int, ...], target: int | slice
) -> tuple[Array, int | slice]:
    """A matrix may have the columns of each target in turn, as the table has their rows."""
    size, targets = shape
    if matrix.shape[1] == size:
        return matrix, target
    if matrix.shape[1] != size * targets:
        raise ValueError(
            f"restrictions has {matrix.shape[1]} columns, but needs {size}: one for each row of "
            "table(), with any intercept first"
        )
    by_target = matrix.reshape(len(matrix), targets, size)
    first, *others = np.flatnonzero(by_target.any(axis=(0, 2))).tolist()
    if others:
        raise ValueError(
            "restrictions across targets cannot be estimated, as a fit keeps no covariance between "
            "them. Fit their difference as a target"
        )
    return by_target[:, first], first


def _values(value: Any, count: int) -> Array:
    values = as_array("value", value).astype(float)
    if values.shape not in ((), (count,)) or not np.isfinite(values).all():
        raise ValueError(f"value must be a finite number, or one for each of {count} restrictions")
    return np.broadcast_to(values, count)


def _independent(matrix: Array, values: Array) -> tuple[Array, Array]:
    """Without the restrictions that follow from the others."""
    used = matrix[:, matrix.any(axis=0)]
    used = used / np.abs(used).max(axis=0)
    norms = row_norms(used)
    triangle, order = scipy.linalg.qr(ratio(used, norms[:, None]).T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > _REDUNDANT)
    kept, others = order[:rank], order[rank:]
    terms = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    implied = (values[kept] / norms[kept]) @ terms * norms[others]
    if not np.allclose(implied, values[others], 0, 1e-9 * np.abs(values).max()):
        raise ValueError("restrictions contradict each other, with those values")
    return matrix[kept], values[kept]


def _testable(
    matrix: AnyMatrix, values: Array, covariance: Covariance, has_factor: bool
) -> tuple[AnyMatrix, Array]:
    """A factor is tested on what the other columns leave of it."""
    count = matrix.shape[0]
    if count > MAX_SPARSE_COLUMNS:
        raise ValueError(
            f"there are {count:,} restrictions, but the limit is {MAX_SPARSE_COLUMNS:,}. For so "
            "large a factor, compare the rss of the fits with and without it"
        )
    changes = covariance.open_changes(matrix)
    if changes.any():
        kept = determined_part(changes)
        if not (has_factor and kept.shape[0]):
            raise _untestable("the data do not determine them. table() marks what is aliased")
        matrix, values = kept @ matrix, kept @ values
    if (abs(matrix) @ covariance.unknown).any():
        raise _untestable("levels that are nested in the clusters have no standard errors")
    return matrix, values


def _untestable(why: str) -> ValueError:
    return ValueError(f"the restrictions cannot be estimated: {why}")


def predictions_with_errors(
    predictor: Predictor, covariance: Covariance, X: Any
) -> tuple[Array, Array]:
    source = adapt("X", X)
    if source.is_lazy or source.is_stream:
        raise TypeError("interval needs X in memory. Call it on each batch or partition")
    if covariance.unknown.any():
        raise ValueError(
            "the interval cannot be estimated: each row has a level that is nested in the "
            "clusters, and those have no standard errors"
        )
    centres, x, order = predictor.with_matrix(source)
    if not len(centres):
        return centres, centres
    ones = covariance.size - x.shape[1]
    spans = x.cut(max(MIB // covariance.dense_width, 1024))
    errors = covariance.errors_of(lambda: (_with_ones(x, span, order, ones) for span in spans))
    return centres, errors.reshape(centres.shape)


def _with_ones(x: Matrix, span: slice, order: slice | Array, ones: int) -> AnyMatrix:
    """Those rows, with a column for each coefficient."""
    if isinstance(x, Csr):
        values, indices, indptr, width = x[span].operand
        own = slice(indptr[0], indptr[-1])
        parts = values[own].astype(float), indices[own], indptr - indptr[0]
        rows = matrices.sparse(parts, shape=(len(indptr) - 1, width))
    elif isinstance(x, Table) and x.factor_widths:
        rows = _with_dummies(x, span)
    else:
        rows = x.numbers(span)
    if not isinstance(order, slice):
        rows = rows[:, np.argsort(order)]
    return matrices.side_by_side(np.ones((rows.shape[0], ones)), rows)


def _with_dummies(table: Table, span: slice) -> AnyMatrix:
    numbers = [column for column in table.columns if column.levels is None]
    places = np.empty((len(table.columns), span.stop - span.start), np.int32)
    values = np.ones(places.shape)
    firsts = np.cumsum([0, *(column.width for column in table.columns[:-1])])
    if numbers:
        places[: len(numbers)] = firsts[[own.levels is None for own in table.columns], None]
        values[: len(numbers)] = Table(numbers, table.shape[0]).numbers(span).T
    bound = Block.of(table[span]).bind()
    for factor, out in enumerate(places[len(numbers) :]):
        bound.read_codes(factor, out)
    is_stored = places < table.shape[1]  # neither the reference nor missing
    rows = np.nonzero(is_stored)[1]
    shape = places.shape[1], table.shape[1]
    return matrices.from_entries(values[is_stored], rows, places[is_stored], shape)
