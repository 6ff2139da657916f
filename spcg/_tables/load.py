"""Turns what users pass as X, y, weights and clusters into checked rows."""

import functools
from collections.abc import Generator
from typing import Any

from .._data import Data, check_length
from .._solver import Matrix, Run, Workers
from .batches import even_chunks
from .choice import Ways, adapt, adapt_partner
from .reader import Reader
from .roles import named_partners, projection
from .rows import NamedRows, TableRows
from .source import Reading, Source, Stream, check_same_index
from .streamed import StreamRows


def table_rows(data: Data, run: Run) -> NamedRows:
    x = adapt("X", data.X)
    if isinstance(x, Stream) and not data.as_arrays:
        rows = _of_stream(x, data, run.workers, run.users_errstate)
        run.progress.follow(rows.counter, x.count_rows() if run.progress.is_wanted else None)
    else:
        rows = _of_source(x, data, run.workers)
        run.is_single_target = rows.schema.is_single_target
        run.progress.follow(rows.counter, rows.n)
    return rows


def _of_source(x: Source, data: Data, workers: Workers) -> NamedRows:
    if x.ndim not in (1, 2):
        raise ValueError(f"X must be 1-D or 2-D; its shape is {x.shape}")
    x = projection(x, data, x.names if x.is_lazy and x.is_table else None)
    named = named_partners(x, data)
    partners = data.partners
    apart = {name: adapt_partner(name, partners[name], x) for name in partners if name not in named}
    if not x.is_lazy and any(source.is_lazy for source in apart.values()):
        from .pairing import in_memory

        apart = in_memory(x, apart)
    reader = Reader(x, named, apart, data)
    for name, source in apart.items():
        _check_pairing(name, source, x, by_label=not data.as_arrays)
    if x.is_lazy:
        from .partitions import dask_rows

        return dask_rows(x, apart, reader, data, workers)  # type: ignore[arg-type]
    return reader.rows(reader.split(x, 0) | apart, workers)


def _of_stream(stream: Stream, data: Data, workers: Workers, errstate: Any) -> NamedRows:
    """The source runs under the user's ``errstate``."""
    named = named_partners(stream, data)
    if apart := [name for name in data.partners if name not in named]:
        raise TypeError(f"X is a stream, so {apart[0]} must be the name of one of its columns")
    names = None if data.features is None else stream.list_columns()
    source: Any = projection(stream, data, names)
    reader = None
    saved_index = functools.cache(stream.find_saved_index)

    def chunks() -> Generator[TableRows, None, None]:
        nonlocal reader
        first_row = 0
        for chunk, is_lent in even_chunks(source, lambda: rows.value_entries, errstate):
            if data.features is None:
                chunk.saved_index |= saved_index()
            reader = reader or Reader(chunk, named, {}, data)
            own = _rows_of_chunk(reader, chunk, workers, first_row)
            own.is_lent = is_lent
            yield own
            first_row += chunk.shape[0]
        if reader is None:
            spent = "" if stream.can_repeat else ". It can be read only once: is it spent?"
            raise ValueError(f"X is a stream that gave no rows{spent}")

    rows = StreamRows(chunks, workers, stream.can_repeat)
    return rows


def _rows_of_chunk(reader: Reader, chunk: Source, workers: Workers, first_row: int) -> TableRows:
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
    if not x.is_lazy:
        check_length(name, partner.shape[0], x.shape[0])
    if by_label:
        for own in partner.ways if isinstance(partner, Ways) else [partner]:
            check_same_index(name, own.index, x.index)
