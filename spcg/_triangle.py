"""`compress` and `Triangle`. Users pickle it, so this module and the class keep their names."""

from collections.abc import Hashable, Iterable
from typing import Any, Literal

import numpy as np

from ._call import Call, shaped
from ._fit import fit_part, rows_of, with_rows
from ._options import Caller, Options
from ._result import Result
from ._solver import blas
from ._solver.qr.lapack import as_columns
from ._tables.part import Part, merged, of_features, part_of, residual_norms
from ._tables.roles import positions_by_name, positions_of_features
from ._types import Array


class Triangle:
    """All that least squares needs of some rows, with the accuracy of QR. `compress` makes one.

    ``a + b``, or `sum`, gives the triangle of the rows of both, and changes neither. Columns are
    matched by name if they have names, and levels by label. There is no subtraction, which would
    lose digits. Its size does not depend on the number of rows, and its pickle opens in every
    later release.
    """

    __array_ufunc__ = None  # so that NumPy leaves ``+`` to it

    def __init__(self, part: Part) -> None:
        if not isinstance(part, Part):
            raise TypeError("a Triangle is made by spcg.compress(X, y)")
        self._part = part

    @property
    def n_obs(self) -> int:
        """The rows with positive weight and no missing value."""
        return self._part.n_obs

    @property
    def n_omitted(self) -> int:
        """The rows that ``nan_policy="omit"`` left out."""
        return self._part.rows.omitted

    def __add__(self, other: "Triangle") -> "Triangle":
        if not isinstance(other, Triangle):
            return NotImplemented
        with np.errstate(all="ignore"), blas.limited(1):
            return Triangle(merged(self._part, other._part))

    def __radd__(self, other: Literal[0]) -> "Triangle":
        """`sum` starts from zero."""
        return self if type(other) is int and other == 0 else NotImplemented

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
        call = Call(Options.among(locals() | {"tol": 0.0, "rng": 0}), Caller())
        part = self._part
        with call.under_way():
            if call.options.features is not None:
                names, width = part.columns.names, len(part.columns.is_float32)
                positions = positions_of_features(call.options.features, names, width)
                part = of_features(part, positions)
            if not (len(part.columns.is_float32) or fit_intercept):
                raise ValueError(
                    "features is empty, and without fit_intercept nothing is left to fit"
                )
            result = fit_part(with_rows(part), call)
        call.warn(stacklevel=2)
        return result

    def rss(self, fit: Result) -> float | Array:
        """The weighted sum of the squared residuals of a fit on these rows, for each target.

        The fit may be of other rows, and of only some of these features.
        """
        if not isinstance(fit, Result):
            raise TypeError(f"fit must be a spcg.Result; got {type(fit).__name__}")
        coef = as_columns(fit.coef)
        targets = self._positions_of_targets(fit)
        with np.errstate(all="ignore"), blas.limited(1):
            part = of_features(self._part, fit._columns.positions_in(self._part.columns))
            part = part._replace(rows=part.rows.of_targets(np.array(targets)))
            norms = residual_norms(part, fit._variables, coef, np.atleast_1d(fit.intercept))
            return shaped(norms**2, fit.coef.ndim == 1)

    def _positions_of_targets(self, fit: Result) -> list[int]:
        own = self._part.columns.target_names
        fitted = fit.target_names or fit._target_name
        if own and fitted:
            subject = "the targets of these rows differ from the fit's"
            return positions_by_name(fitted, own, subject, is_spare=lambda name: True)
        count = len(self._part.rows.target_shift)
        if count != np.size(fit.rss):
            raise ValueError(f"these rows have {count} targets, but the fit has {np.size(fit.rss)}")
        return list(range(count))

    def __getstate__(self) -> dict[str, Any]:
        return self._part.to_plain()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._part = Part.from_plain(state)

    def __repr__(self) -> str:
        features = len(self._part.columns.is_float32)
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
    call = Call(Options.among(locals()), Caller(only_compresses=True))
    with call.under_way():
        rows = rows_of(X, y, call)
        call.progress.expect(1)
        part = part_of(rows)
    for doubt in part.columns.doubts():
        call.doubt(doubt)
    call.warn(stacklevel=2)
    return Triangle(part)
