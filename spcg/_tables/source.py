"""What the adapter of each library offers."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._solver import Matrix
from .labels import Names
from .table import Column


class Reading(NamedTuple):
    """How to read an argument."""

    factors: bool = False  # if not, a categorical column is the numbers that label its levels
    categorical: frozenset[int] = frozenset()  # columns that are factors, whatever their dtype
    omit: bool = False  # masked entries are missing values, and no error
    keeps_text: bool = False  # as it is, for a stored fit in which "a" and "a " are two levels
    advice_on_text: str = ""  # in place of the usual one


class Source(ABC):
    """One argument of a call, such as X."""

    argument: str  # its name, for messages
    shape: tuple[Any, ...]  # a lazy length is NaN
    names: Names | None = None  # of the columns
    index: Any = None  # the labels of the rows, as a pandas index
    saved_index: frozenset[Hashable] = frozenset()  # the columns that its metadata call so
    is_table: bool = False  # each column has a name and a dtype of its own
    is_sparse: bool = False
    is_complex: bool = False  # and dense, and in memory
    is_lazy: bool = False
    is_stream: bool = False

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def width(self) -> int:
        return int(self.shape[1]) if self.ndim > 1 else 1

    @property
    def dtype(self) -> Any:
        """As one array."""
        return np.dtype(np.float32 if np.all(self.matrix(Reading()).is_float32) else float)

    @abstractmethod
    def matrix(self, reading: Reading) -> Matrix:
        """Its numbers. For a lazy source, a matrix of the same columns and no rows."""

    def factors(self) -> list[Column]:
        """Its columns as labels, of any type and in any order."""
        raise TypeError(f"{self.argument} must be a column's name, or have a label for each row")

    def is_categorical(self, position: int) -> bool:
        """Whether that column has such a dtype."""
        return False

    def select(self, argument: str, positions: int | Sequence[int]) -> "Source":
        """Some of its columns, as the argument of that name. In a table, one position gives 1-D."""
        raise NotImplementedError

    def labelled_like(self, whole: "Source", positions: Sequence[int]) -> Self:
        """For those columns of an array. Without names, they are called by their positions."""
        self.index = whole.index
        self.names = tuple(whole.names[j] if whole.names else j for j in positions)
        return self

    def projected(self, names: Sequence[Hashable]) -> "Source":
        """Such that no other columns are decoded, if the library can be told so."""
        return self


def is_a(value: object, module: str, *classes: str) -> bool:
    """Never imports: an object from a library that is not loaded cannot exist."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, c) for c in classes))


def check_same_index(name: str, index: Any, index_of_x: Any) -> None:
    if index is not None and index_of_x is not None and not index.equals(index_of_x):
        raise ValueError(
            f"the index of {name} differs from the index of X. Align them, as with "
            f"{name}.loc[X.index], or pass {name}.values to match the rows by position"
        )


@dataclass(eq=False)
class Stream(Source):
    """A source that gives a table in batches."""

    argument: str
    value: Any
    read: Callable[
        [Any, list[Any] | None], Iterable[Any]
    ]  # its tables, with at least those columns
    can_repeat: bool = True  # whether it can be read again
    may_reuse_memory: bool = False  # for the next batch, as the user's own code could
    list_columns: Callable[[], list[str] | None] = lambda: None  # if it can leave some of them out
    count_rows: Callable[[], int | None] = lambda: None  # if that takes no read
    find_saved_index: Callable[[], frozenset[Hashable]] = frozenset
    wanted: list[Any] | None = None  # of its columns. None for all

    is_stream = True

    def batches(self) -> Iterator[Any]:
        return iter(self.read(self.value, self.wanted))

    def projected(self, names: Sequence[Hashable]) -> Self:
        return replace(self, wanted=list(names))

    @property
    def shape(self) -> tuple[Any, ...]:  # type: ignore[override]
        raise self._out_of_place()

    def matrix(self, reading: Reading) -> Matrix:
        raise self._out_of_place()

    def _out_of_place(self) -> TypeError:
        return TypeError(
            f"{self.argument} is a stream ({type(self.value).__name__}), which only the X of "
            "spcg.solve can be. Load it, or pass one batch at a time"
        )
