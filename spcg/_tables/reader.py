"""The one reader: it makes rows of each chunk of a table, a stream or a Dask collection."""

from collections.abc import Hashable, Mapping

import numpy as np

from .._data import ADVICE_ON_MISSING, LABELS, Data, check_shapes, check_width
from .._solver import Dense, Matrix, Workers, slices
from .._types import Array
from .frame import Frame
from .labels import as_number
from .roles import Roles, positions_by_name, saved_index
from .rows import TableRows
from .schema import Schema
from .source import Reading, Source
from .table import Column, Table, factor_widths

_CHECKED_ROWS = 1 << 18  # at a time, whose codes stay in cache


class Reader:
    """The first chunk says what the columns are. Data in memory is that chunk alone.

    It holds no data, and so can go to Dask's workers.
    """

    def __init__(
        self, first: Source, named: dict[str, object], apart: Mapping[str, Source], data: Data
    ) -> None:
        """``named`` has the partners that are columns of X, and ``apart`` the others."""
        self._roles = Roles.of(first, data, named)
        self._omit = data.omit
        self._needs_triangle = data.needs_triangle
        self._advice_on_text = data.advice_on_text
        self._takes_factors = not data.as_arrays
        self._lists_features = data.features is not None
        self._names = first.names if first.is_table and first.ndim == 2 else None
        sources = self._roles.split(first) | dict(apart)
        check_shapes({name: source.shape for name, source in sources.items()}, data)
        if sparse := [name for name, own in sources.items() if own.is_sparse and name != "X"]:
            raise TypeError(f"{sparse[0]} is sparse, but must be dense; use {sparse[0]}.toarray()")
        x, y = sources["X"], sources["y"]
        self.schema = Schema(
            is_float32=np.zeros(x.width, bool),
            names=x.names,
            target_names=y.names,
            is_single_target=y.ndim == 1,
            array_width=None if first.names or self._roles.are_all else first.width,
            omit=data.omit,
        )
        self._by_dtype = set(filter(x.is_categorical, range(x.width))) if x.is_table else set()
        self._blank: set[int] | None = None  # the features that have had no value so far

    def split(self, chunk: Source, first_row: int) -> dict[str, Source]:
        """Its columns are matched by name."""
        if self._names and chunk.names != self._names:
            subject = f"from row {first_row} on, X has other columns than before"
            chunk = chunk.select("X", self._positions_in(chunk, subject))
        return self._roles.split(chunk)

    def _positions_in(self, chunk: Source, subject: str) -> list[int]:
        """For each column of the first chunk. One that is not in use may be anywhere."""
        assert self._names
        used = self._roles.in_use()
        names = chunk.names or ()
        spare = names if self._lists_features else [names[j] for j in saved_index(chunk)]
        is_spare = set(spare).__contains__
        found = positions_by_name(tuple(self._names[j] for j in used), names, subject, is_spare)
        position = dict(zip(used, found, strict=True))
        return [position.get(j, 0) for j in range(len(self._names))]

    def learn_types(self, x: Frame) -> None:
        """From the features of a stream's next chunk, where all earlier ones were missing."""
        blank = range(x.width) if self._blank is None else self._blank
        self._by_dtype.update(filter(x.is_categorical, blank))
        self._blank = set(filter(x.is_blank, blank))

    def reading(self, x: Source, first_row: int = 0) -> Reading:
        """A factor stays one, whatever dtype a later chunk gives it."""
        has_dtype = set(filter(x.is_categorical, range(x.width))) if x.is_table else set()
        if new := has_dtype - self._by_dtype - self._roles.categorical:
            raise TypeError(
                f"X column {(self.schema.names or ())[min(new)]!r} is categorical from row "
                f"{first_row} on, but not before, or not as Dask declares it. Give it one dtype, "
                "or name it in categorical"
            )
        as_labels = self._roles.categorical.union(self._by_dtype - has_dtype)
        return Reading(
            self._takes_factors, as_labels, self._omit, advice_on_text=self._advice_on_text
        )

    def rows(
        self, sources: Mapping[str, Source], workers: Workers, first_row: int = 0
    ) -> TableRows:
        """``sources`` has a chunk of X that has been `split`, and of its other partners."""
        if not sources["X"].shape[0]:  # and so its dtypes say nothing
            no_x, no_y = (Dense(np.empty((0, sources[name].width))) for name in ("X", "y"))
            return TableRows(no_x, no_y, None, workers, self.schema)
        x = sources["X"].matrix(self.reading(sources["X"], first_row))
        if self._needs_triangle and not factor_widths(x):
            check_width(x.shape[1], x.nnz)
        as_numbers = Reading(omit=self._omit)
        y = sources["y"].matrix(as_numbers)
        weights = sources["weights"].matrix(as_numbers) if "weights" in sources else None
        argument = next((name for name in LABELS if name in sources), "")
        ways = self._clusters(sources[argument], x) if argument else []
        clusters = tuple(_one_factor(column, x.shape[0]) for _, column in ways)
        for way in clusters:
            weights = self._labelled(weights, argument, way, first_row)

        rows = TableRows(x, y, weights, workers, self.schema)
        rows.first_row = first_row
        rows.clusters = clusters
        rows.clustered_factors = tuple(position for position, _ in ways)
        if self._takes_factors:
            rows.advice_on_missing = ADVICE_ON_MISSING
        return rows

    def _clusters(self, source: Source, x: Matrix) -> list[tuple[int | None, Column]]:
        """Each way, with its position among the features if it is a factor of theirs."""
        positions = self._roles.clustered_features
        if not (positions and isinstance(x, Table)):
            return [(None, column) for column in source.factors()]
        return [
            (j, x.columns[j])
            if j is not None and x.columns[j].levels is not None
            else (None, source.select(source.argument, way).factors()[0])
            for way, j in enumerate(positions)
        ]

    def _labelled(
        self, weights: Matrix | None, argument: str, clusters: Table, first_row: int
    ) -> Matrix | None:
        if not clusters.columns[0].may_lack_a_level:
            return weights
        labelled = _LabelledWeights(weights, clusters)
        for span in slices(clusters.shape[0], _CHECKED_ROWS):
            is_unlabelled = labelled.is_unlabelled(span)
            if not is_unlabelled.any():
                continue
            if self._omit:
                return labelled
            row = first_row + span.start + is_unlabelled.argmax()
            raise ValueError(f"{argument} has a missing value at row {row}; {ADVICE_ON_MISSING}")
        return weights

    def locate_text(self, sources: Mapping[str, Source], first_row: int) -> str:
        """One stray word makes text of a whole batch, so look for the word."""
        labels = self._by_dtype | self._roles.categorical
        for argument, source in sources.items():
            for position in range(source.width) if argument not in LABELS else ():
                column = source.select(argument, position)
                is_labels = argument == "X" and position in labels
                if not (is_labels or _holds_numbers(column)) and (found := _first_word(column)):
                    return f"with {found[1]!r:.60} at row {first_row + found[0]}"
        return f"from row {first_row} on"


def _one_factor(column: Column, rows: int) -> Table:
    """The kernels need a level, even if no row has one."""
    return Table([column._replace(levels=column.levels or (None,))], rows)


class _LabelledWeights(Matrix):
    """The weights, of which those of rows without a cluster are missing."""

    in_place = False

    def __init__(self, weights: Matrix | None, clusters: Table) -> None:
        self._weights = weights
        self._clusters = clusters
        self.shape = clusters.shape[0], 1

    def is_unlabelled(self, span: slice) -> Array:
        lacks_label = self._clusters.codes(span) >= self._clusters.shape[1]
        if self._weights is None or not lacks_label.any():
            return lacks_label
        return lacks_label & (self._weights.numbers(span)[:, 0] > 0)

    def __getitem__(self, span: slice) -> Array:
        given = 1.0 if self._weights is None else self._weights.numbers(span)
        return np.where(self.is_unlabelled(span)[:, None], np.nan, given)


def _holds_numbers(column: Source) -> bool:
    try:
        column.matrix(Reading())
    except TypeError:
        return False
    return True


def _first_word(column: Source) -> tuple[int, Hashable] | None:
    """The row and the value of the first text that is no number."""
    try:
        (factor,) = column.factors()
    except TypeError:
        return None
    labels = factor.levels or ()
    texts = ((code, label) for code, label in enumerate(labels) if isinstance(label, str))
    words = [code for code, text in texts if as_number(text) is None]
    if not words:
        return None
    codes = Table([factor], column.shape[0]).codes(slice(0, column.shape[0]))
    row = int(np.isin(codes, words).argmax())
    return row, labels[codes[row]]
