"""The levels of factors. A level's label is the same Python value in every library."""

import datetime
import importlib
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core import CORRUPT, MISSING
from .._rows.layout import Labels
from .._rows.table import Chunk, renumbered
from .._types import Array

_PLAIN_TYPES = {int, str, bool, bytes}


class Factor(NamedTuple):
    chunks: list[Chunk]  # each with its `level_of_code`
    levels: Labels


def labels_of(values: Sequence[Any]) -> Labels:
    """Values that can be hashed, and are equal only if they are the same. None is missing."""
    if _PLAIN_TYPES.issuperset(map(type, values)):
        return tuple(values)
    return tuple(map(_label_of, values))


def _label_of(value: Any) -> Hashable:
    if isinstance(value, datetime.datetime) and value != value:  # pandas' NaT
        return None
    if isinstance(value, datetime.datetime) and (offset := value.utcoffset()) is not None:
        # Within a time zone, Python compares clock times, which repeat when clocks go back.
        return value.astimezone(datetime.timezone(offset))
    if isinstance(value, dict):
        return tuple(map(_label_of, value.values()))
    if isinstance(value, list):
        return tuple(map(_label_of, value))
    return None if isinstance(value, float | np.floating) and value != value else value


def with_nanoseconds(nanoseconds: list[int], kind: str, **options: Any) -> list[Any]:
    """Python's own times end at microseconds, so these are pandas' Timestamp or Timedelta."""
    try:
        make = getattr(importlib.import_module("pandas"), kind)
    except ImportError:
        raise TypeError("levels with nanoseconds need pandas to be installed") from None
    return [make(value, **options) for value in nanoseconds]


def of_listed(chunks: list[Chunk], levels: Labels, minus_one: int = CORRUPT) -> Factor:
    """For codes that count through distinct ``levels``. ``minus_one`` is what that code means."""
    level_of_code = np.arange(-1, len(levels), dtype=np.int32)
    level_of_code[0] = minus_one
    return Factor(_with_lookup(chunks, level_of_code), levels)


def of_scattered(chunks: list[Chunk], codes: Array, levels: Labels) -> Factor:
    """For the ascending ``codes`` that occur, which may be few out of very many."""
    if not len(codes) or codes[-1] > _largest_code(chunks):
        recoded = [
            chunk._replace(values=np.searchsorted(codes, chunk.values).astype(np.int32))  # type: ignore[arg-type]
            for chunk in chunks
        ]
        return of_listed(recoded, levels)
    level_of_code = np.full(int(codes[-1]) + 2, CORRUPT, np.int32)
    level_of_code[1:][codes] = np.arange(len(codes))
    return Factor(_with_lookup(chunks, level_of_code), levels)


def of_small_integers(chunks: list[Chunk] | None) -> Factor | None:
    """Such a column serves as its own codes, with no copy."""
    if not chunks or not all(chunk.is_plain_integer and chunk.length for chunk in chunks):
        return None
    arrays: list[Any] = [chunk.values for chunk in chunks]
    highest = max(int(array.max()) for array in arrays)
    if highest > _largest_code(chunks) or min(array.min() for array in arrays) < 0:
        return None
    occurs = np.zeros(highest + 1, bool)
    for array in arrays:
        occurs[array] = True
    codes = np.flatnonzero(occurs)
    return of_scattered(chunks, codes, tuple(codes.tolist()))


def of_dictionaries(parts: list[tuple[list[Chunk], Labels]]) -> Factor:
    """For chunks with labels of their own, which may be missing or repeated."""
    number: dict[Hashable, int] = {None: MISSING}
    chunks = []
    for own_chunks, labels in parts:
        numbers = [number.setdefault(label, len(number) - 1) for label in labels]
        chunks += _with_lookup(own_chunks, np.array([CORRUPT, *numbers], np.int32))
    return Factor(chunks, tuple(number)[1:])


def in_sorted_order(factor: Factor) -> Factor:
    levels = factor.levels
    order = sorting_order(levels)
    if order == list(range(len(levels))):
        return factor
    chunks = renumbered(factor.chunks, np.argsort(order))
    return Factor(chunks, tuple(map(levels.__getitem__, order)))


def union(first: Labels, second: Labels) -> tuple[Labels, Array]:
    """The first's labels and then the new ones; and where each of the second is among those."""
    if first == second and list(map(type, first[:1])) == list(map(type, second[:1])):
        return first, np.arange(len(first))
    number = dict(zip(first, range(len(first)), strict=True))
    places = np.array([number.setdefault(label, len(number)) for label in second], int)
    labels = tuple(number)
    # As in a column of integers in which some chunk has a NaN.
    if any(isinstance(label, float) for label in (*first[:1], *second[:1])):
        labels = tuple(float(label) if type(label) is int else label for label in labels)
    return labels, places


def sorted_union(lists: Iterable[Labels]) -> Labels:
    levels = tuple(dict.fromkeys(label for labels in lists for label in labels))
    return tuple(map(levels.__getitem__, sorting_order(levels)))


def sorting_order(levels: Sequence[Any]) -> list[int]:
    positions = range(len(levels))
    try:
        return sorted(positions, key=levels.__getitem__)
    except TypeError:  # such as numbers beside text
        return sorted(positions, key=lambda i: (type(levels[i]).__name__, str(levels[i])))


def _largest_code(chunks: list[Chunk]) -> int:
    """Up to here, a table with an entry for each code costs no more than new codes would."""
    return max(sum(chunk.length for chunk in chunks), 4096)


def _with_lookup(chunks: list[Chunk], level_of_code: Array) -> list[Chunk]:
    return [chunk._replace(level_of_code=level_of_code) for chunk in chunks]
