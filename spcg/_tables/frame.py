"""What the adapters of pandas, polars and Arrow share.

They give columns as views of the library's own buffers. Narwhals would serve for all three, but
its arrays are copies wherever a column has nulls, booleans or several chunks.
"""

import sys
from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self, TypeAlias

import numpy as np

from .. import _arrow
from .._arrays import are_real
from .._solver import Dense, Matrix, slices
from .._types import Array
from . import levels
from .labels import LabelError, Labels, Names
from .levels import Factor
from .source import Reading, Source
from .table import Chunk, Column, Order, Table

Converter: TypeAlias = Callable[[Any], Callable[[slice], Array]]

_SHORT_CHUNK = 4096  # rows, which are copied in the time that it takes to bind them
_PIECE = 1 << 18  # rows: many blocks, and yet few enough chunks to slice quickly


class Frame(Source):
    """A table in memory, or one of its columns. A column in the library's type is a series."""

    is_table = True

    def __init__(
        self, argument: str, names: Names, series: list[Any], shape: tuple[int, ...], index: Any
    ) -> None:
        self.argument = argument
        self.shape = shape
        self.index = index
        self.names = None if self.ndim == 1 and names[0] in (None, "") else names
        self._names = names
        self._series = series

    @staticmethod
    @abstractmethod
    def takes(value: Any) -> bool:
        """Whether the value is a table or a series of this library."""

    @classmethod
    @abstractmethod
    def of(cls, argument: str, value: Any) -> Self: ...

    @staticmethod
    @abstractmethod
    def schema_of(table: Any) -> Any:
        """Equal for tables whose dtypes `joined` may reconcile."""

    @staticmethod
    @abstractmethod
    def joined(tables: list[Any]) -> Any:
        """A table of all their rows. None if that could round an integer."""

    @staticmethod
    @abstractmethod
    def sliced(table: Any, span: slice) -> Any: ...

    @staticmethod
    @abstractmethod
    def copied(table: Any) -> Any:
        """Into memory of its own."""

    @abstractmethod
    def _order(self, series: Any) -> Order:
        """Of the categories of a series that has them."""

    @abstractmethod
    def _dtype(self, series: Any) -> Any: ...

    @abstractmethod
    def _is_all_missing(self, series: Any) -> bool: ...

    @abstractmethod
    def _numbers(self, series: Any) -> list[Chunk] | None:
        """None unless the series is numeric or boolean."""

    @abstractmethod
    def _converter(self, series: Any) -> Callable[[slice], Array]:
        """Gives some rows as floats, for the types that the kernels cannot read."""

    @abstractmethod
    def _has_categories(self, series: Any) -> bool: ...

    @abstractmethod
    def _categories(self, series: Any) -> Factor:
        """Of a series that has them."""

    @abstractmethod
    def _encoded(self, series: Any) -> Factor:
        """A level for each distinct value."""

    def select(self, argument: str, positions: int | Sequence[int]) -> Self:
        chosen = [positions] if isinstance(positions, int) else positions
        shape = self.shape[:1] if isinstance(positions, int) else (self.shape[0], len(chosen))
        names = tuple(self._names[j] for j in chosen)
        return type(self)(argument, names, [self._series[j] for j in chosen], shape, self.index)

    def matrix(self, reading: Reading) -> Matrix:
        columns = self.columns(reading)
        if not columns:
            return Dense(np.empty((self.shape[0], 0)))
        view = _as_one_array(columns)
        return Table(columns, self.shape[0]) if view is None else Dense(view)

    @property
    def dtype(self) -> Any:
        """NumPy's, for which float32 holds small integers too."""
        chunks = (chunk for column in self.columns(Reading()) for chunk in column.chunks[:1])
        return np.result_type(np.bool_, *(chunk.dtype for chunk in chunks))

    def factors(self) -> list[Column]:
        def column(name: Hashable, series: Any) -> Column:
            order = self._order(series) if self._has_categories(series) else "unsorted"
            return Column(name, *self._as_factor(name, series), order)

        return list(map(column, self._names, self._series))

    def is_categorical(self, position: int) -> bool:
        series = self._series[position]
        if not self._has_categories(series):
            return False
        return not self.is_blank(position) or bool(self._categories(series).levels)

    def is_blank(self, position: int) -> bool:
        """Whether that column has rows, all of them missing. Its dtype then means nothing."""
        return self.shape[0] > 0 and self._is_all_missing(self._series[position])

    def columns(self, reading: Reading) -> list[Column]:
        return [self._column(position, reading) for position in range(self.width)]

    def _column(self, position: int, reading: Reading) -> Column:
        name = self._names[position]
        series = self._series[position]
        if position in reading.categorical:
            is_ordered = self._has_categories(series) and self._order(series) == "ordered"
            factor = self._as_factor(name, series, reading.keeps_text)
            return Column(name, *factor, "ordered" if is_ordered else "unsorted")
        if self.is_categorical(position):
            if reading.factors:
                return Column(name, *self._as_factor(name, series), self._order(series))
            if are_real(self._categories(series).levels):
                return Column(name, self._converted(series))
        elif not self._has_categories(series) and (chunks := self._numbers(series)) is not None:
            return Column(name, chunks)
        if self.is_blank(position):
            return Column(name, [Chunk(self.shape[0], np.full(self.shape[0], np.nan))])
        advice = "Convert it to numbers, or drop it"
        if reading.factors and self.names:
            advice = (
                f"If it holds categories, pass categorical=[{name!r}]. If not, {advice.lower()}"
            )
        raise TypeError(
            f"{self._describe(name)} has dtype {self._dtype(series)}, which is not numeric or "
            f"boolean. {reading.advice_on_text or advice}"
        )

    def _as_factor(self, name: Hashable, series: Any, keeps_text: bool = False) -> Factor:
        try:
            if self._has_categories(series):
                factor = self._categories(series)
            else:
                kind = bool if str(self._dtype(series)) == "bool" else int
                factor = levels.of_small_integers(self._numbers(series), kind) or self._encoded(
                    series
                )
            return levels.with_labels(self._describe(name), factor, keeps_text)
        except LabelError:
            raise
        except (TypeError, NotImplementedError) as error:
            raise TypeError(
                f"{self._describe(name)} has dtype {self._dtype(series)}, and its values cannot "
                f"serve as labels: {error}"
            ) from error

    def _converted(self, series: Any) -> list[Chunk]:
        return [Chunk(self.shape[0], self._converter(series))]

    def _describe(self, name: Hashable) -> str:
        return f"{self.argument} column {name!r}" if self.names else self.argument


def is_fragmented(rows: int, chunks: int) -> bool:
    """Whether the Python around each chunk would cost more than a copy of its rows."""
    return chunks > 1 and rows < _SHORT_CHUNK * (chunks - 1)


def converted_pieces(series: Any, converter: Converter, was_float32: bool) -> list[Chunk]:
    """In pieces, as a slice takes longer the more chunks come before it."""
    pieces = (series[span] for span in slices(len(series), _PIECE))
    return [Chunk(len(piece), converter(piece), was_float32=was_float32) for piece in pieces]


def arrow_chunks(series: Any, library: str, oldest: str) -> list[Chunk]:
    """Through Arrow's C interface. Empty unless they hold plain numbers or booleans."""
    _require_interface(series, library, oldest)
    return [Chunk(*chunk) for chunk in _arrow.chunks(series) or ()]


def arrow_dictionaries(
    series: Any, library: str, oldest: str, labels_at: Callable[[int], Labels] | None = None
) -> list[tuple[list[Chunk], Labels]]:
    """Likewise the codes, with their labels. ``labels_at`` gives a chunk's, if they are no text."""
    _require_interface(series, library, oldest)
    runs = _arrow.dictionaries(series, labels_at)
    return [([Chunk(*chunk) for chunk in chunks], labels) for chunks, labels in runs]


def _require_interface(series: Any, library: str, oldest: str) -> None:
    if not hasattr(series, "__arrow_c_stream__"):
        found = sys.modules[library].__version__
        raise ImportError(f"spcg needs {library} {oldest} or later to read this table, not {found}")


def _as_one_array(columns: list[Column]) -> Array | None:
    """A view, if the columns are those of one array of floats. It may well be in C order."""
    if not columns or not all(len(c.chunks) == 1 and c.chunks[0].is_plain_float for c in columns):
        return None
    arrays: list[Any] = [column.chunks[0].values for column in columns]
    first = arrays[0]
    if len({(id(array.base), array.dtype, array.strides) for array in arrays}) > 1:
        return None
    gaps = set(np.diff([array.ctypes.data for array in arrays]).tolist()) or {first.itemsize}
    if len(gaps) > 1 or (len(arrays) > 1 and first.base is None):
        return None
    # The columns share their owner, so the first one keeps them all alive.
    shape = len(first), len(arrays)
    strides = first.strides[0], gaps.pop()
    return np.lib.stride_tricks.as_strided(first, shape, strides, writeable=False)
