"""Goes through a stream for the first time, and learns its length and its levels on the way."""

from collections.abc import Generator
from itertools import accumulate
from typing import Any

import numpy as np

from .._rows import Block, LocalRows, Moments
from .._rows.dense import Dense
from .._rows.faults import explain_no_rows, find_fault
from .._rows.layout import fitted_layout, level_flags
from .._rows.matrix import MAX_SPARSE_COLUMNS, Layout, Variable, column_widths
from .._rows.rows import ReadCounter
from .._rows.streamed import StreamRows
from .._rows.table import Chunk, Column, Table
from .._runtime.threads import Workers
from .._types import Array
from .assemble import ADVICE_ON_MISSING
from .batches import even_chunks
from .chunks import ChunkReader
from .load import Arguments, Data
from .roles import is_list_of_names
from .stream import Stream
from .stream_levels import StreamLevels


class StreamReader:
    """During the first pass, every level has a dummy, and new ones follow the old."""

    _chunk_reader: ChunkReader | None = None

    def __init__(self, stream: Stream, arguments: Arguments, workers: int, errstate: Any) -> None:
        """The source runs under the user's ``errstate``."""
        for name, value in arguments.partners.items():
            if not (isinstance(value, str) or (name == "y" and is_list_of_names(value))):
                raise TypeError(f"X is a stream, so {name} must be the name of one of its columns")
        self._stream = stream
        self._arguments = arguments
        self._workers = workers
        self._errstate = errstate
        self._levels: dict[int, StreamLevels] = {}  # by the factor's position
        self._is_float32: Array | bool = True  # for each column, in all chunks so far
        self._width = 0
        self.counter = ReadCounter()
        self.omitted_at_start = 0  # in the chunks before the first that is handed out

    @property
    def _reader(self) -> ChunkReader:
        assert self._chunk_reader is not None
        return self._chunk_reader

    def _chunks(self) -> Generator[tuple[LocalRows, set[int]], None, None]:
        first_row = 0
        for chunk in even_chunks(self._stream, lambda: self._width, self._errstate):
            if self._chunk_reader is None:
                self._chunk_reader = ChunkReader(chunk, self._arguments, self._workers)
                self._levels = {position: StreamLevels() for position in self._reader.factors}
            rows, ordered = self._reader.rows(chunk, first_row)
            if not rows.d:  # only factors, none with a level, which the kernels cannot take
                rows = rows.arranged(tuple(Variable(name, (None,)) for name in rows.names or ()))
            yield rows, ordered
            first_row += rows.n

    def first_pass(self) -> Generator[LocalRows, None, None]:
        """From the first chunk on that has a row with weight."""
        rows = None
        has_weight = False
        missing = np.zeros(1, int)
        for rows, ordered in self._chunks():
            self._note_columns(rows, ordered)
            if not has_weight:
                moments = rows.reduce(Block.moments, Moments.merge)
                has_weight = moments.rows > 0 or not moments.valid
            if has_weight:
                yield self._with_levels_so_far(rows)
            elif rows.omit:
                self.omitted_at_start += moments.omitted
                missing = missing + rows.count_missing()
            self.counter.add(rows.n)
        if rows is None:
            spent = "" if self._stream.can_repeat else ". It can be read only once: is it spent?"
            raise ValueError(f"X is a stream that gave no rows{spent}")
        if not has_weight:
            raise explain_no_rows(rows, missing, self.counter.rows)

    def _note_columns(self, rows: LocalRows, ordered: set[int]) -> None:
        is_float32 = rows.is_float32
        if isinstance(rows.x, Table):
            is_float32 = np.array([column.is_float32 for column in rows.table.columns])
        self._is_float32 = self._is_float32 & is_float32
        if rows.layout:
            flags = level_flags(rows)
            firsts = [0, *accumulate(column_widths(rows.layout))]
            for j, levels in self._levels.items():
                labels = rows.layout[j].levels or ()
                levels.add(labels, flags[firsts[j] : firsts[j + 1]], j in ordered)

        layout = self._layout_so_far()
        self._width = sum(column_widths(layout))
        references = max(len(self._levels) - (not self._arguments.intercept), 0)
        if self._width - references > MAX_SPARSE_COLUMNS:
            raise _too_wide(layout, rows.first_row + rows.n)

    def _layout_so_far(self) -> Layout:
        return tuple(
            Variable(name, self._levels[j].so_far if j in self._levels else None)
            for j, name in enumerate(self._reader.feature_names)
        )

    def _with_levels_so_far(self, rows: LocalRows) -> LocalRows:
        if not self._width and (fault := find_fault(rows)):
            raise fault
        return rows.arranged(self._layout_so_far()) if rows.layout else rows

    def data(self) -> tuple[Data, list[int]]:
        """After the first pass. Also says which column of that pass each column to be fitted is."""
        reader = self._reader
        so_far = self._layout_so_far()
        in_use = [self._levels[j].fitted if j in self._levels else None for j in range(len(so_far))]
        layout = fitted_layout(so_far, in_use, self._arguments.intercept)
        left_out = tuple(
            self._levels[j].left_out if j in self._levels else () for j in range(len(layout))
        )

        def later_pass() -> Generator[LocalRows, None, None]:
            for rows, _ in self._chunks():
                yield rows.arranged(layout) if rows.layout else rows

        rows = StreamRows(later_pass, self._sample(layout), self.counter)
        rows.names = reader.feature_names
        rows.target_names = reader.y_names
        rows.advice_on_missing = ADVICE_ON_MISSING
        data = Data(
            rows=rows,
            single_target=reader.is_single_target,
            target_names=None if reader.is_single_target else reader.y_names,
            spare_columns=tuple(reader.names[j] for j in reader.roles.spare),
            layout=rows.layout,
            left_out=left_out if any(left_out) else (),
        )
        return data, _columns_among(layout, so_far)

    def _sample(self, layout: Layout) -> LocalRows:
        columns = []
        marks = np.broadcast_to(self._is_float32, len(layout))
        for variable, is_float32 in zip(layout, marks, strict=True):
            no_values = Chunk(0, np.empty(0, np.float32 if is_float32 else np.float64))
            columns.append(Column(variable.name, [no_values], variable.levels))
        y = Dense(np.empty((0, len(self._reader.y_names or "y"))))
        workers = Workers(self._workers)
        return LocalRows(Table(columns, 0, layout), y, None, workers, self._arguments.omit)


def _columns_among(layout: Layout, so_far: Layout) -> list[int]:
    columns = []
    first = 0
    for (_, levels, has_reference), (_, as_they_came, _) in zip(layout, so_far, strict=True):
        if levels is None or as_they_came is None:
            columns.append(first)
            first += 1
        else:
            column_of = {label: first + i for i, label in enumerate(as_they_came)}
            columns += [column_of[label] for label in levels[has_reference:]]
            first += len(as_they_came)
    return columns


def _too_wide(layout: Layout, rows: int) -> ValueError:
    message = (
        f"X has passed {MAX_SPARSE_COLUMNS:,} columns, the limit for a stream, by row {rows:,}"
    )
    name, levels, _ = max(layout, key=lambda variable: len(variable.levels or ()))
    if levels:
        message += (
            f". Its column {name!r} has {len(levels):,} levels so far. In memory or in Dask, one "
            "factor can have any number"
        )
    return ValueError(message)
