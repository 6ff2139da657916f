"""Turns what users pass as X, y, weights and clusters into checked rows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .._rows.matrix import Matrix
from .._rows.rows import Rows
from .._runtime.threads import Workers
from .assemble import Assembly
from .choice import adapt
from .roles import Roles
from .source import Reading, Source, check_same_index


class Arguments(NamedTuple):
    X: Any
    y: Any
    weights: Any = None
    clusters: Any = None
    categorical: Any = None
    omit: bool = False
    as_arrays: bool = False  # match the rows by position, and read categories as numbers

    @property
    def partners(self) -> dict[str, Any]:
        """What has an entry for each row of X."""
        optional = {"weights": self.weights, "clusters": self.clusters}
        return {"y": self.y} | {name: v for name, v in optional.items() if v is not None}


def load(x: Source, arguments: Arguments, workers: Workers) -> Rows:
    """``x`` is the adapter of ``arguments.X``."""
    partners = arguments.partners
    roles = Roles.of(x, partners, arguments.categorical)
    apart = {name: adapt(name, partners[name]) for name in partners if name not in roles.named}
    if not x.is_lazy and any(source.is_lazy for source in apart.values()):
        from .pairing import in_memory

        apart = in_memory(x, apart)
    sources = roles.split(x) | apart
    _check_shapes(sources)
    for name, source in apart.items():
        _check_pairing(name, source, x, by_label=not arguments.as_arrays)

    reading = Reading(not arguments.as_arrays, roles.categorical, arguments.omit)
    assembly = Assembly(roles, reading, arguments.omit, sources["y"].ndim == 1)
    if x.is_lazy:
        from .partitions import dask_rows

        return dask_rows(x, apart, assembly, workers, not arguments.as_arrays)  # type: ignore[arg-type]
    return assembly.rows(sources, workers)


def local_matrix(argument: str, value: Any) -> Matrix:
    """For the kernels, which take plain numbers in this process."""
    source = adapt(argument, value)
    if source.is_lazy:
        if source.ndim != 1:
            raise TypeError(f"{argument} is a Dask array; spcg.kernels takes local data only")
        source = adapt(argument, value.compute())
    matrix = source.matrix(Reading())
    if 0 in matrix.shape:
        raise ValueError(f"{argument} is empty: its shape is {matrix.shape}")
    return matrix


def _check_shapes(sources: Mapping[str, Source]) -> None:
    for name, source in sources.items():
        if source.ndim not in (1, 2):
            raise ValueError(f"{name} must be 1-D or 2-D; its shape is {source.shape}")
        if source.is_sparse and name != "X":
            raise TypeError(f"{name} is sparse, but must be dense; use {name}.toarray()")
    x = sources["X"]
    if not (x.shape[0] and x.width):
        raise ValueError(f"X is empty: its shape is {(x.shape[0], x.width)}")
    if not sources["y"].width:
        raise ValueError("y is empty: it has no columns")
    for name in ("weights", "clusters"):
        if name in sources and (width := sources[name].width) != 1:
            raise ValueError(f"{name} must be 1-D or one column; it has {width} columns")


def _check_pairing(name: str, partner: Source, x: Source, by_label: bool) -> None:
    if not (x.is_lazy or partner.shape[0] == x.shape[0]):
        raise ValueError(f"{name} has {partner.shape[0]} rows, but X has {x.shape[0]}")
    if by_label:
        check_same_index(name, partner.index, x.index)
