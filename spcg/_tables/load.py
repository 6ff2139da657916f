"""Turns what users pass as X, y, weights and clusters into checked rows."""

import functools
from collections.abc import Generator
from typing import Any

from .._solver.arrays import Matrix
from .._solver.local import LocalRows
from .._solver.rows import Rows
from .._solver.threads import Workers
from .batches import even_chunks
from .choice import Ways, adapt, adapt_partner
from .reader import Reader
from .roles import Arguments
from .source import Reading, Source, Stream, check_same_index
from .streamed import StreamRows


def load(x: Source, arguments: Arguments, workers: Workers) -> Rows:
    if x.ndim not in (1, 2):
        raise ValueError(f"X must be 1-D or 2-D; its shape is {x.shape}")
    x, arguments = arguments.projection(x, x.names if x.is_lazy and x.is_table else None)
    named = arguments.named(x)
    partners = arguments.partners
    apart = {name: adapt_partner(name, partners[name], x) for name in partners if name not in named}
    if not x.is_lazy and any(source.is_lazy for source in apart.values()):
        from .pairing import in_memory

        apart = in_memory(x, apart)
    reader = Reader(x, named, apart, arguments)
    for name, source in apart.items():
        _check_pairing(name, source, x, by_label=not arguments.as_arrays)
    if x.is_lazy:
        from .partitions import dask_rows

        return dask_rows(x, apart, reader, arguments, workers)  # type: ignore[arg-type]
    return reader.rows(reader.split(x, 0) | apart, workers)


def load_stream(stream: Stream, arguments: Arguments, workers: Workers, errstate: Any) -> Rows:
    """The source runs under the user's ``errstate``."""
    named = arguments.named(stream)
    if apart := [name for name in arguments.partners if name not in named]:
        raise TypeError(f"X is a stream, so {apart[0]} must be the name of one of its columns")
    names = None if arguments.features is None else stream.column_names()
    source: Any
    source, arguments = arguments.projection(stream, names)
    reader = None
    saved_index = functools.cache(lambda: stream.saved_index)

    def chunks() -> Generator[LocalRows, None, None]:
        nonlocal reader
        first_row = 0
        for chunk, is_lent in even_chunks(source, lambda: rows.value_entries, errstate):
            if arguments.features is None:
                chunk.saved_index |= saved_index()
            reader = reader or Reader(chunk, named, {}, arguments)
            own = _rows_of_chunk(reader, chunk, workers, first_row)
            own.is_lent = is_lent
            yield own
            first_row += chunk.shape[0]
        if reader is None:
            spent = "" if stream.can_repeat else ". It can be read only once: is it spent?"
            raise ValueError(f"X is a stream that gave no rows{spent}")

    rows = StreamRows(chunks, workers, stream.can_repeat)
    return rows


def _rows_of_chunk(reader: Reader, chunk: Source, workers: Workers, first_row: int) -> LocalRows:
    sources: dict[str, Any] = reader.split(chunk, first_row)
    reader.learn_types(sources["X"])
    try:
        return reader.rows(sources, workers, first_row)
    except TypeError as error:
        raise type(error)(f"{reader.locate_text(sources, first_row)}, {error}") from None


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


def _check_pairing(name: str, partner: Source, x: Source, by_label: bool) -> None:
    if not (x.is_lazy or partner.shape[0] == x.shape[0]):
        raise ValueError(f"{name} has {partner.shape[0]} rows, but X has {x.shape[0]}")
    if by_label:
        for own in partner.ways if isinstance(partner, Ways) else [partner]:
            check_same_index(name, own.index, x.index)
