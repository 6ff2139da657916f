"""`compress` and `Triangle`. Users pickle it, so this module and the class keep their names."""

import numbers
from collections.abc import Hashable, Iterable
from typing import Any, Literal

import numpy as np

from . import _checks, _stored
from ._data import Data
from ._fit import fit_part
from ._options import checked
from ._result import Result
from ._solver import Options, Run, as_columns, quiet_numerics, shaped
from ._tables.load import table_rows
from ._tables.match import positions_in
from ._tables.part import Part, of_features, part_of, residual_norms
from ._tables.roles import positions_by_name, positions_of_features
from ._tables.sums import Sum
from ._types import Array

_LEAST_TOTAL = 1e-280  # of the weights, which leaves lighter levels their digits


class Triangle:
    """All that least squares needs of some rows, with the accuracy of QR. `compress` makes one.

    ``a + b``, or `sum`, gives the triangle of the rows of both, and changes neither. Columns are
    matched by name if they have names, and levels by label. There is no subtraction, which would
    lose digits, but ``c * triangle`` multiplies the weights by c > 0, and so forgets. Its size does
    not depend on the number of rows, and its pickle opens in every later release.
    """

    __array_ufunc__ = None  # so that NumPy leaves ``+`` and ``*`` to it

    def __init__(self, part: Part) -> None:
        if not isinstance(part, Part):
            raise TypeError("a Triangle is made by spcg.compress(X, y)")
        self._sum = Sum.of(part)

    @property
    def _part(self) -> Part:
        with quiet_numerics():
            self._sum = whole = self._sum.settled()
        return whole.parts[0]

    @property
    def n_obs(self) -> int:
        """The rows with positive weight and no missing value."""
        return sum(part.n_obs for part in self._sum.parts)

    @property
    def n_omitted(self) -> int:
        """The rows that ``nan_policy="omit"`` left out."""
        return sum(part.rows.omitted for part in self._sum.parts)

    def __add__(self, other: "Triangle") -> "Triangle":
        if not isinstance(other, Triangle):
            return NotImplemented
        both = object.__new__(Triangle)
        with quiet_numerics():
            both._sum = self._sum.plus(other._sum)
        return both

    def __radd__(self, other: Literal[0]) -> "Triangle":
        """`sum` starts from zero."""
        return self if type(other) is int and other == 0 else NotImplemented

    def __mul__(self, multiplier: float) -> "Triangle":
        """Of the same rows, with their weights multiplied."""
        if not isinstance(multiplier, numbers.Real):
            return NotImplemented
        part = self._part
        with quiet_numerics():
            rows = part.rows.weighted(_checks.positive("a triangle's multiplier", multiplier))
            if rows.rows and not (rows.is_finite and rows.total_weight > _LEAST_TOTAL):
                raise ValueError(f"times {multiplier}, the triangle's weights are out of range")
        return Triangle(part._replace(rows=rows))

    __rmul__ = __mul__

    def solve(
        self,
        *,
        fit_intercept: bool = False,
        ridge: float = 0.0,
        rcond: float | None = None,
        features: Iterable[Hashable] | None = None,
    ) -> Result:
        """As `spcg.solve` on the rows at ``tol=0``, with exact standard errors. It reads no rows.

        A row that was left out for a missing value stays out, whichever ``features`` are chosen.
        """
        data, options, run = checked(
            tol=0.0, fit_intercept=fit_intercept, ridge=ridge, rcond=rcond, features=features
        )
        result = self._solve(data, options, run)
        run.warn(stacklevel=2)
        return result

    def _solve(self, data: Data, options: Options, run: Run, passes: int = 0) -> Result:
        part = self._part
        with run.under_way():
            if data.features is not None:
                schema = part.schema
                positions = positions_of_features(data.features, schema.names, schema.features)
                part = of_features(part, positions)
            if data.needs_features and not part.schema.features:
                raise ValueError(
                    "features is empty, and without fit_intercept nothing is left to fit"
                )
            return fit_part(part, data, options, run, passes)

    def rss(self, fit: Result) -> float | Array:
        """The weighted sum of the squared residuals of a fit on these rows, for each target.

        The fit may be of other rows, and of only some of these features.
        """
        if not isinstance(fit, Result):
            raise TypeError(f"fit must be a spcg.Result; got {type(fit).__name__}")
        coef = as_columns(fit.coef)
        targets = self._positions_of_targets(fit)
        with quiet_numerics():
            part = of_features(self._part, positions_in(fit._schema, self._part.schema))
            part = part._replace(rows=part.rows.of_targets(np.array(targets)))
            norms = residual_norms(part, fit._schema, coef, np.atleast_1d(fit.intercept))
            return shaped(norms**2, fit.coef.ndim == 1)

    def _positions_of_targets(self, fit: Result) -> list[int]:
        own = self._part.schema.target_names
        fitted = fit._schema.target_names
        if own and fitted:
            subject = "the targets of these rows differ from the fit's"
            return positions_by_name(fitted, own, subject, is_spare=lambda name: True)
        count = len(self._part.rows.target_shift)
        if count != np.size(fit.rss):
            raise ValueError(f"these rows have {count} targets, but the fit has {np.size(fit.rss)}")
        return list(range(count))

    def __getstate__(self) -> dict[str, Any]:
        return _stored.part_to_plain(self._part)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._sum = Sum.of(_stored.part_from_plain(state))

    def __repr__(self) -> str:
        features = self._part.schema.features
        targets = len(self._part.rows.target_shift)
        return f"<spcg.Triangle: n_obs={self.n_obs}, features={features}, targets={targets}>"


def compress(
    X: Any,
    y: Any,
    *,
    weights: Any = None,
    features: Iterable[Hashable] | None = None,
    categorical: Iterable[Hashable] | None = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    workers: int | None = None,
    progress: bool = False,
) -> Triangle:
    """Reduce some rows to a `Triangle`, which can be added to others and solved many times.

    The arguments are those of `solve`, and take the same inputs. There may be no rows.

    Examples
    --------
    >>> monday = spcg.compress([[0], [1], [2]], [1, 3, 5])
    >>> tuesday = spcg.compress([[3], [4]], [7, 9])
    >>> fit = (monday + tuesday).solve(fit_intercept=True)
    >>> fit.coef.round(12), round(tuesday.rss(fit), 12)
    (array([2.]), 0.0)
    """
    data, _, run = checked(**locals())
    triangle, _ = triangle_of(data._replace(needs_rows=False, needs_features=False), run)
    run.warn(stacklevel=2)
    return triangle


def triangle_of(data: Data, run: Run) -> tuple[Triangle, int]:
    """Also returns the reads of X."""
    with run.under_way():
        rows = table_rows(data, run)
        run.progress.expect(1)
        part = part_of(rows)
    for doubt in part.schema.doubts():
        run.doubt(doubt)
    return Triangle(part), rows.passes
