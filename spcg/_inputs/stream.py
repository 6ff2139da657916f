"""A source that gives a table in batches."""

import copy
from abc import abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Self

from .._rows.matrix import Matrix
from .source import Reading, Source


class Stream(Source):
    is_stream = True
    can_repeat: bool = False  # whether it can be asked for its batches again
    may_reuse_memory: bool = False  # for the next batch, as the user's own code could

    def __init__(self, argument: str, value: Any) -> None:
        self.argument = argument
        self._value = value
        self._wanted: list[Any] | None = None  # of its columns. None for all

    @abstractmethod
    def batches(self) -> Iterator[Any]:
        """Tables in memory."""

    def column_names(self) -> list[str] | None:
        """If it can leave some of them out."""
        return None

    def projected(self, names: Sequence[Hashable]) -> Self:
        view = copy.copy(self)
        view._wanted = list(names)
        return view

    def count_rows(self) -> int | None:
        """If that can be done without reading them."""
        return None

    @property
    def shape(self) -> tuple[Any, ...]:  # type: ignore[override]
        raise self._out_of_place()

    def matrix(self, reading: Reading) -> Matrix:
        raise self._out_of_place()

    def _out_of_place(self) -> TypeError:
        return TypeError(
            f"{self.argument} is a stream ({type(self._value).__name__}), which only the X of "
            "spcg.solve can be. Load it, or pass one batch at a time"
        )


class IteratorStream(Stream):
    may_reuse_memory = True

    def batches(self) -> Iterator[Any]:
        return self._value


class ListStream(Stream):
    can_repeat = True

    def batches(self) -> Iterator[Any]:
        return iter(self._value)

    def count_rows(self) -> int:
        return sum(map(len, self._value))
