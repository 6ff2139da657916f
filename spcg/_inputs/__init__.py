"""What users pass, turned into rows.

`adapt` finds an argument's library among the `libraries`, once, and wraps it in a `source`. `load`
gives the columns their `roles`, and has `assemble` join X, y and the weights into `Rows`. The rows
of `dask` and of a `stream` are assembled chunk by chunk. `levels` are the labels of a factor, and
`fitted` matches a new X to those of a fit.
"""

from .choice import adapt, frame_type
from .numpy import as_array, missing_as_nan
from .source import Reading, Source
from .stream import Stream

__all__ = ["Reading", "Source", "Stream", "adapt", "as_array", "frame_type", "missing_as_nan"]
