"""``X @ coef + intercept`` for every kind of X, block by block."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._data import Csr, LocalRows
from .._data import inputs as _inputs
from .._data import survey as _survey
from .._runtime.threads import Workers
from .._types import Array


def predict(X: Any, coef: Array, intercept: float | Array, names: Sequence[Hashable] | None) -> Any:
    x, given = _inputs.as_matrix("X", X), _inputs.names_of(X)
    if names is not None and given is not None and tuple(names) != given:
        coef = coef[_positions(given, names)]
    if x.shape[1] != len(coef):
        raise ValueError(f"X has {x.shape[1]} columns, but the fit has {len(coef)}")
    if _inputs.is_dask(x):
        return x @ coef + intercept
    out = np.empty((x.shape[0], *coef.shape[1:]))
    if not len(out):
        return out

    rows = LocalRows(x, np.empty((len(out), 0)), None, Workers(1), _inputs.storage_of(x))
    with np.errstate(all="ignore"):
        if isinstance(x, Csr):
            out[...] = X @ coef
        else:
            rows.reduce(lambda block: _fill(out, block, coef), lambda a, b: None)
        if not np.isfinite(out).all():
            raise _survey.non_finite_error(rows, given)
    out += intercept
    return out


def _fill(out: Array, block: Any, coef: Array) -> None:
    out[block.start : block.start + block.height] = block.x @ coef


def _positions(given: Sequence[Hashable], fitted: Sequence[Hashable]) -> list[int]:
    """Where each given column is among the fitted ones."""
    position = {name: index for index, name in enumerate(fitted)}
    present = set(given)
    missing = [name for name in fitted if name not in present]
    unknown = [name for name in given if name not in position]
    if missing or unknown:
        raise ValueError(
            f"the columns of X differ from the fit's: missing {missing}, unexpected {unknown}"
        )
    if not len(position) == len(fitted) == len(given):
        raise ValueError("the columns of X differ from the fit's, and repeated names hide how")
    return [position[name] for name in given]
