"""The data as blocks of rows: all that knows how X is stored.

The solver sees only `rows`, whose tasks get a `block` each. Every `storage` is a `matrix`, and
there are three ways to `visit` one. `moments` and `centring` keep the sums in range, and `faults`
finds the entry that has spoilt one. For factors, `layout` gives dummies to the levels, `names`
names those, and `groups` sums the rows by level or by cluster.
"""

from .block import Block, Centring, Gram, SparseSign
from .local import LocalRows
from .matrix import Layout, Storage
from .moments import Moments
from .rows import Rows, Subsample

__all__ = [
    "Block",
    "Centring",
    "Gram",
    "Layout",
    "LocalRows",
    "Moments",
    "Rows",
    "SparseSign",
    "Storage",
    "Subsample",
]
