"""The data as blocks of rows: all that knows how X is stored.

Each storage is a `Matrix` in a file of its own: `dense`, `disk`, `sparse` and `table`. `local`
walks any of them on threads, and `cluster` does so for Dask. `layout` gives dummies to the levels
of factors. The solver sees only `Rows`.
"""

from .block import Block, Centring, Gram, SparseSign, Survey
from .matrix import Layout, Storage
from .rows import Level, Rows
from .visit.local import LocalRows

__all__ = [
    "Block",
    "Centring",
    "Gram",
    "Layout",
    "Level",
    "LocalRows",
    "Rows",
    "SparseSign",
    "Storage",
    "Survey",
]
