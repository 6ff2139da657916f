"""What users pass, turned into rows.

`adapt` finds an argument's library, once, and wraps it in a `Source`. Each library has a file:
`numpy`, `scipy`, `xarray`, `pandas`, `polars`, `arrow` and `dask`. The three libraries of tables
share `frame` and `levels`. `load` joins X, y and the weights into `Rows`, by the `roles` of their
columns. For Dask it hands over to `dask_rows`, which keeps them paired by `dask_pairing`.
"""

from .libraries.choice import adapt
from .libraries.numpy import as_array
from .source import Reading, Source

__all__ = ["Reading", "Source", "adapt", "as_array"]
