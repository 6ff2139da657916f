"""Which columns of a table are the features, and which have been named for other arguments."""

import difflib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from .._rows.layout import Names
from .source import Source

_SHOWN = 8  # names in a message


class Roles(NamedTuple):
    """In positions among the columns of X."""

    named: dict[str, int | list[int]]  # for the arguments that were given as names
    features: list[int] | None  # None for all
    categorical: frozenset[int]  # among the features
    spare_names: Names  # named, and no features

    @classmethod
    def of(cls, x: Source, partners: Mapping[str, Any], categorical: Any) -> "Roles":
        named: dict[str, int | list[int]] = {}
        for argument, value in partners.items():
            if isinstance(value, str):
                named[argument] = _position(x, argument, value)
            elif argument == "y" and x.is_table and is_list_of_names(value):
                named[argument] = [_position(x, argument, name) for name in value]
        factors = {_position(x, "categorical", name) for name in _as_names(categorical)}
        if not named:
            return cls(named, None, frozenset(factors), ())

        assert x.names is not None
        spare = [j for name in ("y", "weights") for j in _as_list(named.get(name, []))]
        if both := factors.intersection(spare):
            name = x.names[min(both)]
            raise ValueError(
                f"categorical names {name!r}, which is y or the weights, not a feature"
            )
        for j in _as_list(named.get("clusters", [])):
            if j not in factors and not x.is_categorical(j):
                spare.append(j)
        features = [j for j in range(x.width) if j not in spare]
        if not features:
            raise ValueError(f"X has no column left to fit, as {' and '.join(named)} took them all")
        among_features = frozenset(i for i, j in enumerate(features) if j in factors)
        return cls(named, features, among_features, tuple(x.names[j] for j in spare))

    @property
    def clustered_feature(self) -> int | None:
        """Among the features, the factor that was named as the clusters."""
        position = self.named.get("clusters")
        if self.features and isinstance(position, int) and position in self.features:
            return self.features.index(position)
        return None

    def split(self, table: Source) -> dict[str, Source]:
        """X, and the arguments that were named."""
        features = table if self.features is None else table.select("X", self.features)
        return {"X": features} | {name: table.select(name, at) for name, at in self.named.items()}


def positions_by_name(
    wanted: Names, given: Names, subject: str, spare: Iterable[Hashable] = ()
) -> list[int]:
    """Where each wanted column is among the given ones, which may have ``spare`` ones too."""
    ignored = set(spare).difference(wanted)
    kept = [j for j, name in enumerate(given) if name not in ignored]
    if tuple(given[j] for j in kept) == tuple(wanted):
        return kept
    position = {given[j]: j for j in kept}
    missing = [name for name in wanted if name not in position]
    known = set(wanted)
    unexpected = [name for name in position if name not in known]
    if missing or unexpected:
        raise ValueError(f"{subject}: missing {_some(missing)}, unexpected {_some(unexpected)}")
    if not len(position) == len(wanted) == len(kept):
        raise ValueError(f"{subject}, and repeated names hide how")
    return [position[name] for name in wanted]


def _as_list(positions: int | list[int]) -> list[int]:
    return [positions] if isinstance(positions, int) else positions


def is_list_of_names(value: Any) -> bool:
    is_list = isinstance(value, list | tuple) and len(value) > 0
    return is_list and all(isinstance(entry, str) for entry in value)


def _as_names(categorical: Any) -> list[Hashable]:
    if categorical is None:
        return []
    if isinstance(categorical, str):
        return [categorical]
    if not isinstance(categorical, Iterable):
        raise TypeError(f"categorical must be a list of column names; got {categorical!r}")
    return list(categorical)


def _position(x: Source, argument: str, name: Hashable) -> int:
    if not (x.is_table and x.names):
        raise TypeError(
            f"{argument} names the column {name!r}, but X is not a table with named columns, as "
            "of pandas, polars, Arrow or Dask"
        )
    found = [j for j, own in enumerate(x.names) if own == name]
    if len(found) > 1:
        raise ValueError(f"{argument} names the column {name!r}, of which X has {len(found)}")
    if not found:
        similar = difflib.get_close_matches(
            str(name), [n for n in x.names if isinstance(n, str)], 1
        )
        hint = f"Did you mean {similar[0]!r}?" if similar else f"It has {_some(x.names)}"
        raise ValueError(f"{argument} names the column {name!r}, which X lacks. {hint}")
    return found[0]


def _some(names: Sequence[Hashable]) -> str:
    rest = f" and {len(names) - _SHOWN} more" if len(names) > _SHOWN else ""
    return f"{list(names[:_SHOWN])}{rest}"
