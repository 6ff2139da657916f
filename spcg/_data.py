"""The data of a call, and the checks of its shapes. Plain arrays become rows here."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ._arrays import dense_matrix, is_sparse, opened, sparse_matrix
from ._solver import LocalRows, Matrix, Run, is_on_disk
from ._types import MAX_SPARSE_COLUMNS

ADVICE_ON_MISSING = "nan_policy='omit' leaves such rows out"
LABELS = "clusters", "by"  # the arguments that have labels. A call takes at most one


class Data(NamedTuple):
    """What the user has given as the rows, and has said of their columns and their noise."""

    X: Any
    y: Any
    weights: Any
    clusters: Any
    features: list[Any] | None
    categorical: list[Any] | None
    cov: str
    omit: bool
    needs_features: bool
    needs_rows: bool = True
    needs_triangle: bool = True  # and so a limit on the columns of a sparse X
    as_arrays: bool = False  # match the rows by position, and read categories as numbers
    by: Any = None  # the groups, each of which has fits of its own
    advice_on_text: str = ""  # for a column of X, if `categorical` is no remedy

    @property
    def partners(self) -> dict[str, Any]:
        """What has an entry for each row of X."""
        optional = {"weights": self.weights, "clusters": self.clusters, "by": self.by}
        return {"y": self.y} | {name: v for name, v in optional.items() if v is not None}

    @property
    def needs_residuals(self) -> bool:
        """For a sandwich, which takes one more read."""
        return self.cov in ("HC1", "cluster")


def is_plain(data: Data) -> bool:
    """Whether it has no use for `_tables`."""
    are_arrays = all(isinstance(partner, np.ndarray) for partner in data.partners.values())
    names_nothing = data.features is None and data.categorical is None and data.clusters is None
    return are_arrays and names_nothing and (isinstance(data.X, np.ndarray) or is_sparse(data.X))


def plain_rows(data: Data, run: Run) -> LocalRows:
    given = {"X": data.X} | data.partners
    check_shapes({name: value.shape for name, value in given.items()}, data)
    for name, partner in data.partners.items():
        check_length(name, len(partner), data.X.shape[0])

    def matrix(name: str) -> Matrix:
        if is_sparse(given[name]):
            return sparse_matrix(name, given[name])
        return dense_matrix(name, opened(name, given[name]), is_on_disk(given[name]), data.omit)

    x = matrix("X")
    if data.needs_triangle:
        check_width(x.shape[1], x.nnz)
    weights = None if data.weights is None else matrix("weights")
    rows = LocalRows(x, matrix("y"), weights, run.workers, data.omit)
    if not data.as_arrays:
        rows.advice_on_missing = ADVICE_ON_MISSING
    run.is_single_target = data.y.ndim == 1
    run.progress.follow(rows.counter, rows.n)
    return rows


def check_shapes(shapes: Mapping[str, tuple[Any, ...]], data: Data) -> None:
    """Of the features, and of their partners."""
    for name, shape in shapes.items():
        if len(shape) not in (1, 2):
            raise ValueError(f"{name} must be 1-D or 2-D; its shape is {shape}")
    widths = {name: shape[1] if shape[1:] else 1 for name, shape in shapes.items()}
    if data.needs_rows and not shapes["X"][0]:
        raise ValueError(f"X is empty: its shape is {(0, widths['X'])}")
    if data.needs_features and not widths["X"]:
        subject = "X" if data.features is None else "features"
        raise ValueError(f"{subject} is empty, and without fit_intercept nothing is left to fit")
    if not widths["y"]:
        raise ValueError("y is empty: it has no columns")
    if (width := widths.get("weights", 1)) != 1:
        raise ValueError(f"weights must be 1-D or one column; it has {width} columns")
    if (width := widths.get("clusters", 1)) not in (1, 2):
        raise ValueError(
            f"clusters must be one column or two, with a row for each of X; it has {width} columns"
        )


def check_length(name: str, rows: int, rows_of_x: int) -> None:
    if rows != rows_of_x:
        raise ValueError(f"{name} has {rows} rows, but X has {rows_of_x}")


def check_width(columns: int, nnz: int | None) -> None:
    if nnz is not None and columns > MAX_SPARSE_COLUMNS:
        raise ValueError(
            f"X is sparse with d={columns} columns, but its triangle is a dense d × d matrix, "
            f"which limits d to {MAX_SPARSE_COLUMNS}. A ridge lifts that limit, in spcg.solve with "
            "its default cov and plan, and as alpha in SPCGRegressor.fit"
        )
