"""Makes rows of each chunk of a stream, with the columns that its first chunk had."""

from collections.abc import Generator, Hashable
from typing import Any

import numpy as np

from .._rows.layout import Labels
from .._rows.local import LocalRows
from .._rows.streamed import StreamRows
from .._rows.table import Column, Table
from .._runtime.threads import Workers
from .assemble import Assembly
from .batches import even_chunks
from .frame import Frame
from .load import Arguments
from .roles import Roles, is_list_of_names, positions_by_name
from .source import Reading, Source, are_real
from .stream import Stream


def stream_rows(
    stream: Stream, arguments: Arguments, workers: Workers, errstate: Any
) -> StreamRows:
    """The source runs under the user's ``errstate``."""
    for name, value in arguments.partners.items():
        if not (isinstance(value, str) or (name == "y" and is_list_of_names(value))):
            raise TypeError(f"X is a stream, so {name} must be the name of one of its columns")
    reader = None

    def chunks() -> Generator[LocalRows, None, None]:
        nonlocal reader
        first_row = 0
        for chunk in even_chunks(stream, lambda: rows.value_entries, errstate):
            reader = reader or _ChunkReader(chunk, arguments, workers)
            yield reader.rows(chunk, first_row)
            first_row += chunk.shape[0]
        if reader is None:
            spent = "" if stream.can_repeat else ". It can be read only once: is it spent?"
            raise ValueError(f"X is a stream that gave no rows{spent}")

    rows = StreamRows(chunks, workers, stream.can_repeat)
    return rows


class _ChunkReader:
    def __init__(self, first: Frame, arguments: Arguments, workers: Workers) -> None:
        self.roles = Roles.of(first, arguments.partners, arguments.categorical)
        self._omit = arguments.omit
        self._workers = workers
        self.names = first.names or ()
        sources = self.roles.split(first)
        self.feature_names = sources["X"].names or ()
        categorical = filter(sources["X"].is_categorical, range(len(self.feature_names)))
        self.factors = sorted(self.roles.categorical.union(categorical))  # among the features
        self._label_kinds: dict[Hashable, str] = {}

    def rows(self, chunk: Frame, first_row: int) -> LocalRows:
        subject = f"from row {first_row} on, X has other columns than before"
        chunk = chunk.select("X", positions_by_name(self.names, chunk.names or (), subject))
        sources = self.roles.split(chunk)
        x = sources["X"]
        has_dtype = set(filter(x.is_categorical, range(x.width)))
        if new := has_dtype.difference(self.factors):
            name = self.feature_names[min(new)]
            raise TypeError(f"X column {name!r} is categorical from row {first_row} on, not before")

        sorted_factors = self.roles.categorical.union(set(self.factors) - has_dtype)
        reading = Reading(factors=True, categorical=sorted_factors, omit=self._omit)
        assembly = Assembly(self.roles, reading, self._omit, sources["y"].ndim == 1)
        try:
            rows = assembly.rows(sources, self._workers, first_row)
        except TypeError as error:
            raise TypeError(f"{self._locate_text(chunk, first_row)}, {error}") from None
        labelled = [rows.columns[j] for j in self.factors]
        for column in labelled + [way.columns[0] for way in rows.clusters]:
            self._check_labels(column, first_row)
        return rows

    def _check_labels(self, column: Column, first_row: int) -> None:
        """A CSV reader may give 7 in one batch and "7" in the next, which would be two levels."""
        kind = _kind_of(column.levels or ())
        if kind and kind != (before := self._label_kinds.setdefault(column.name, kind)):
            raise TypeError(
                f"X column {column.name!r} has {kind} from row {first_row} on, but had {before} "
                "before. Give the source one dtype for it"
            )

    def _locate_text(self, chunk: Frame, first_row: int) -> str:
        """One stray word makes text of a whole batch, so look for the word."""
        labels = {self.feature_names[j] for j in self.factors}
        for position, name in enumerate(self.names):
            if name in labels or position == self.roles.named.get("clusters"):
                continue
            column = chunk.select("X", position)
            if _holds_numbers(column):
                continue
            found = _first_word(column)
            if found is None:
                break
            return f"with {found[1]!r:.60} at row {first_row + found[0]}"
        return f"from row {first_row} on"


def _kind_of(labels: Labels) -> str | None:
    if labels and set(map(type, labels)) == {str}:
        return "text"
    return "numbers" if labels and are_real(labels) else None


def _holds_numbers(column: Source) -> bool:
    try:
        column.matrix(Reading())
    except TypeError:
        return False
    return True


def _first_word(column: Source) -> tuple[int, Hashable] | None:
    """The row and the value of the first text that is no number."""
    try:
        factor = column.factor()
    except TypeError:
        return None
    labels = factor.levels or ()
    words = [code for code, label in enumerate(labels) if _is_word(label)]
    if not words:
        return None
    codes = Table([factor], column.shape[0]).codes(slice(0, column.shape[0]))
    row = int(np.isin(codes, words).argmax())
    return row, labels[codes[row]]


def _is_word(label: Hashable) -> bool:
    if not isinstance(label, str):
        return False
    try:
        float(label)
    except ValueError:
        return True
    return False
