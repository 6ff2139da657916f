"""The one rule by which two labels are the same level, different levels, or an error.

Readers give one column different types from chunk to chunk. So the labels are first widened to a
common type, and then compared with ``==``. Where widening would hide a difference or invent one,
they are refused.
"""

import datetime
import numbers
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from itertools import chain, combinations
from typing import Any, TypeAlias

import numpy as np

from .._types import Array

Labels: TypeAlias = tuple[Hashable, ...]  # of levels
Names: TypeAlias = tuple[Hashable, ...]  # of columns

EXACT_INTEGERS = 2**53  # up to here, a float holds each of them

_PLAIN_TYPES = {int, str, bool, bytes}
_MANY = 1000  # labels, from which NumPy matches integers faster and no look-alikes are sought
_WITH_MEANING = "<super>", "<sub>", "<fraction>", "<circle>", "<font>"  # of Unicode's variants
_NEVER_MIXED = [
    ("dates", "text"),
    ("times with a zone", "text"),
    ("dates", "times with a zone"),
]


class LabelError(TypeError, ValueError):
    """A fit refuses the type of such a column, and ``predict`` its value."""


def labels_of(values: Sequence[Any], keeps_text: bool = False) -> Labels:
    """Values that can be hashed, and are the same in every library. None is missing.

    Text loses its outer spaces and takes Unicode's composed form, unless it is to be kept.
    """
    types = set(map(type, values))
    if types == {str} and not keeps_text and "".join(values).isascii():
        return tuple(map(str.strip, values))
    if types <= _PLAIN_TYPES and (keeps_text or str not in types):
        return tuple(values)
    return tuple(_label_of(value, keeps_text) for value in values)


def _label_of(value: Any, keeps_text: bool) -> Hashable:
    if isinstance(value, str):
        return value if keeps_text else unicodedata.normalize("NFC", value).strip()
    if isinstance(value, datetime.datetime | float | np.floating) and value != value:
        return None
    if isinstance(value, float | np.floating):
        return value + 0  # which makes 0.0 of -0.0
    if isinstance(value, Decimal) and value.is_nan():
        return None
    if isinstance(value, datetime.datetime) and (offset := value.utcoffset()) is not None:
        # Within a time zone, Python compares clock times, which repeat when clocks go back.
        return value.astimezone(datetime.timezone(offset))
    if isinstance(value, dict | list) or type(value) is tuple:
        parts = value.values() if isinstance(value, dict) else value
        return tuple(_label_of(part, keeps_text) for part in parts)
    return value


def keys_of(labels: Labels) -> Labels:
    """Labels with one key are one level, which keeps the spelling that came first."""
    types = set(map(type, labels))
    if str not in types:
        return labels
    if types == {str} and "".join(labels).isascii():  # type: ignore[arg-type]
        return tuple(map(str.strip, labels))  # type: ignore[arg-type]
    return tuple(_plain_form(own) if isinstance(own, str) else own for own in labels)


def _plain_form(text: str) -> str:
    """Full-width letters and ligatures become the usual ones, but m² does not become m2."""
    if not unicodedata.is_normalized("NFKC", text):
        pieces = (
            c
            if unicodedata.decomposition(c).startswith(_WITH_MEANING)
            else unicodedata.normalize("NFKC", c)
            for c in text
        )
        text = unicodedata.normalize("NFC", "".join(pieces))
    return text.strip()


def widened(subject: str, *parts: Labels) -> tuple[Labels, ...]:
    """The labels of each part of a column, in a common type. ``subject`` names the column."""
    types = set(map(type, chain(*parts))) - {type(None)}
    if len(types) <= 1 and types <= _PLAIN_TYPES | {float}:
        return parts
    kinds = [_by_kind(part) for part in parts]
    every = _by_kind(chain(*parts))
    pairs = [pair for pair in _NEVER_MIXED if every.keys() >= set(pair)]
    for first, second in combinations(filter(None, kinds), 2):
        if first.keys().isdisjoint(second):  # the source has changed its way of writing them
            pairs.append((next(iter(first)), next(iter(second))))
    _check_names(subject, chain(*parts))
    _check_text(subject, every.get("numbers", []), every.get("text", []))
    if pairs:
        one, other = pairs[0]
        raise _clash(subject, every[one][0], every[other][0], f"{one} do not mix with {other}")

    new: dict[Any, Any] = _wider_numbers(subject, every.get("numbers", []))
    dates = every.get("dates", [])
    if any(isinstance(date, datetime.datetime) for date in dates):
        days = (date for date in dates if not isinstance(date, datetime.datetime))
        new |= {day: datetime.datetime.combine(day, datetime.time()) for day in days}
    return tuple(tuple(new.get(label, label) for label in part) for part in parts)


def _by_kind(labels: Iterable[Any]) -> dict[str, list[Any]]:
    kinds: dict[str, list[Any]] = {}
    for label in labels:
        if label is not None:
            kinds.setdefault(_kind_of(label), []).append(label)
    return kinds


def _kind_of(label: Any) -> str:
    if isinstance(label, str):
        return "text"
    if isinstance(label, datetime.date):
        return "times with a zone" if getattr(label, "tzinfo", None) else "dates"
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return "durations"
    return "numbers" if isinstance(label, numbers.Real | Decimal | np.bool_) else "other values"


def _check_names(subject: str, labels: Iterable[Any]) -> None:
    """Numbers with one name are made equal."""
    named: dict[str, Any] = {}
    for label in labels:
        other = named.setdefault(str(label), label)
        if label is None or other is None or other == label:
            continue
        if not _kind_of(label) == _kind_of(other) == "numbers":
            raise _clash(subject, other, label, "they would be two levels with one name")


def _check_text(subject: str, values: list[Any], texts: list[str]) -> None:
    """A word such as "other" may stand beside numbers."""
    for text in texts if values else ():
        read = {"false": 0.0, "true": 1.0}.get(text.strip().lower(), as_number(text))
        if read is not None:
            nearest = min(values, key=lambda value: abs(float(value) - read))
            raise _clash(subject, nearest, text, "some of its numbers have been read as text")


def as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _wider_numbers(subject: str, values: list[Any]) -> dict[Any, Any]:
    """What each of them becomes."""
    flags = [value for value in values if isinstance(value, bool | np.bool_)]
    floats = [value for value in values if isinstance(value, float | np.floating)]
    if flags and all(value in (0, 1) for value in values):
        return {0: False, 1: True}
    if not floats:
        return {flag: int(flag) for flag in flags}
    for value in values:
        is_long = isinstance(value, numbers.Integral) and abs(int(value)) > EXACT_INTEGERS
        if is_long or (isinstance(value, Decimal) and Decimal(repr(float(value))) != value):
            nearest = min(floats, key=lambda own: abs(float(own) - float(value)))
            raise _clash(subject, value, nearest, "a float has too few digits to tell them apart")
    return {value: float(value) for value in values}


def _clash(subject: str, first: Any, second: Any, reason: str) -> LabelError:
    return LabelError(
        f"{subject} has both {first!r} and {second!r} as labels: {reason}. Give it one dtype"
    )


def union(subject: str, first: Labels, second: Labels) -> tuple[Labels, Array]:
    """The first's labels and then the new ones; and where each of the second is among those."""
    if first == second and list(map(type, first[:1])) == list(map(type, second[:1])):
        return first, np.arange(len(first))
    if (known := _as_integers(first)) is not None and (more := _as_integers(second)) is not None:
        order = np.argsort(known, kind="stable")
        places = order.take(np.searchsorted(known, more, sorter=order), mode="clip")
        new = np.flatnonzero(known[places] != more)
        places[new] = len(first) + np.arange(len(new))
        return first + tuple(more[new].tolist()), places
    first, second = widened(subject, first, second)
    keys = keys_of(second)
    if keys != second and len(set(keys)) < len(keys):  # stored when they were told apart
        keys = second
    number = dict(zip(keys_of(first), range(len(first)), strict=True))
    number.update(zip(first, range(len(first)), strict=True))
    pairs = zip(second, keys, strict=True)
    places = np.array([number.get(label, number.get(key, -1)) for label, key in pairs], int)
    new = np.flatnonzero(places < 0)
    places[new] = len(first) + np.arange(len(new))
    return first + taken(second, new), places


def sorting_order(labels: Labels) -> Array:
    if (integers := _as_integers(labels)) is not None:
        return np.argsort(integers, kind="stable")
    values: Sequence[Any] = labels
    positions = range(len(values))
    try:
        order = sorted(positions, key=values.__getitem__)
    except TypeError:  # such as numbers beside text
        order = sorted(positions, key=lambda i: (type(values[i]).__name__, str(values[i])))
    return np.array(order, int)


def is_sorted(labels: Labels) -> bool:
    return bool((np.diff(sorting_order(labels)) > 0).all())


def taken(labels: Labels, positions: Array) -> Labels:
    return tuple(map(labels.__getitem__, positions.tolist()))


def _as_integers(labels: Labels) -> Array | None:
    if len(labels) < _MANY or type(labels[0]) is not int or set(map(type, labels)) != {int}:
        return None
    try:
        return np.fromiter(labels, np.int64, len(labels))
    except OverflowError:
        return None


def look_alikes(subject: str, labels: Labels) -> str | None:
    """A warning of text that differs only in case, or as m² does from m2."""
    first_with: dict[str, str] = {}
    for label in labels if len(labels) <= _MANY else ():
        if isinstance(label, str):
            plain = unicodedata.normalize("NFKC", label).strip().casefold()
            if (other := first_with.setdefault(plain, label)) != label:
                return (
                    f"{subject} has the labels {other!a} and {label!a}, which differ only in case "
                    "or in typesetting. They count as two; if they are one, clean them"
                )
    return None


def column_subject(name: Hashable) -> str:
    """For messages."""
    return "X" if name in (None, "") else f"X column {name!r}"
