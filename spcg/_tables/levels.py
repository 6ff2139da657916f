"""From a library's codes and labels to the chunks and levels of a factor."""

import importlib
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .._core import CORRUPT, MISSING
from .._types import Array
from .labels import Labels, keys_of, labels_of, sorting_order, taken, widened
from .table import Chunk, renumbered


class Factor(NamedTuple):
    chunks: list[Chunk]  # each with its `level_of_code`
    levels: Labels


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


def of_small_integers(chunks: list[Chunk] | None, kind: type = int) -> Factor | None:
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
    return of_scattered(chunks, codes, tuple(codes.astype(kind).tolist()))


def of_dictionaries(parts: list[tuple[list[Chunk], Labels]]) -> Factor:
    """For chunks with values of their own, which may be missing or repeated."""
    if len(parts) == 1 and len({None, *parts[0][1]}) > len(parts[0][1]):
        return of_listed(*parts[0])
    number: dict[Hashable, int] = {None: MISSING}
    chunks = []
    for own_chunks, labels in parts:
        numbers = [number.setdefault(label, len(number) - 1) for label in labels]
        chunks += _with_lookup(own_chunks, np.array([CORRUPT, *numbers], np.int32))
    return Factor(chunks, tuple(number)[1:])


def with_labels(subject: str, factor: Factor, keeps_text: bool = False) -> Factor:
    """The one step from any library's values to labels. Levels that prove the same become one."""
    (labels,) = widened(subject, labels_of(factor.levels, keeps_text))
    keys = labels if keeps_text else keys_of(labels)
    if keys == factor.levels and None not in labels:
        return factor._replace(levels=labels)
    number: dict[Hashable, int] = {None: MISSING}
    numbers = np.array([number.setdefault(key, len(number) - 1) for key in keys], int)
    distinct, firsts = np.unique(numbers, return_index=True)
    return Factor(renumbered(factor.chunks, numbers), taken(labels, firsts[distinct >= 0]))


def in_sorted_order(factor: Factor) -> Factor:
    order = sorting_order(factor.levels)
    if (np.diff(order) > 0).all():
        return factor
    return Factor(renumbered(factor.chunks, np.argsort(order)), taken(factor.levels, order))


def _largest_code(chunks: list[Chunk]) -> int:
    """Up to here, a table with an entry for each code costs no more than new codes would."""
    rows = sum(chunk.length for chunk in chunks)
    return max(rows, min(16 * rows, 1 << 22), 4096)


def _with_lookup(chunks: list[Chunk], level_of_code: Array) -> list[Chunk]:
    return [chunk._replace(level_of_code=level_of_code) for chunk in chunks]
