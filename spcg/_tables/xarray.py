"""xarray's `DataArray`: the array that it holds, with its labels."""

from collections.abc import Callable
from typing import Any

from .numpy import ArraySource
from .source import Source


def with_labels(argument: str, array: Any, adapt: Callable[[str, Any], Source]) -> Source:
    # Asking for the data of an array that is still in its file would load all of it.
    is_in_file = not (array.chunks or array.variable._in_memory)
    source = ArraySource(argument, array) if is_in_file else adapt(argument, array.data)
    if array.ndim:
        source.index = array.indexes.get(array.dims[0])
    if array.ndim == 2 and array.dims[1] in array.indexes:
        source.names = tuple(array.indexes[array.dims[1]])
    return source
