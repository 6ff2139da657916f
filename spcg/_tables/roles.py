"""Which columns of X are the features, and which have been named for other arguments."""

import difflib
import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from .._checks import listed
from .._data import LABELS, Data
from .labels import Names
from .source import Source

_SHOWN = 8  # names in a message
_SAVED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0(\.\d+)?")
# What pandas, polars, pyarrow and DuckDB call a column that has no header.
_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?|_duplicated_\d+|column\d+")


def named_partners(x: Source, data: Data) -> dict[str, Any]:
    """Those that are given as a name, or a list of names."""
    return {
        argument: value
        for argument, value in data.partners.items()
        if isinstance(value, str) or _lists_names(x, argument, value)
    }


def projection(x: Source, data: Data, names: Sequence[Hashable] | None) -> Source:
    """X with only the columns in use, if it has all the ``names`` that are asked for."""
    if data.features is None or not names:
        return x
    others = [name for value in named_partners(x, data).values() for name in listed("y", value)]
    used = [*data.features, *others, *(data.categorical or ())]
    counts = Counter(names)
    is_known = used and all(counts[name] == 1 for name in used)
    return x.projected(list(dict.fromkeys(used))) if is_known else x


def _lists_names(x: Source, argument: str, value: Any) -> bool:
    is_list = isinstance(value, list | tuple) and len(value) > 0
    if not (is_list and all(isinstance(entry, str) for entry in value)):
        return False
    if argument in LABELS:  # or else it has a label for each row
        if x.is_stream or not (x.is_table and len(value) <= _SHOWN):
            return x.is_stream
        return len(value) != x.shape[0] or set(value) <= set(x.names or ())
    return argument == "y" and (x.is_stream or x.is_table)


class Roles(NamedTuple):
    """In positions among the columns of X."""

    named: dict[str, int | list[int]]  # for the arguments that were given as names
    features: Sequence[int]
    are_all: bool  # whether those are X as it is
    categorical: frozenset[int]  # among the features

    @classmethod
    def of(cls, x: Source, data: Data, names: dict[str, Any]) -> "Roles":
        """``names`` are the `named_partners`."""
        named: dict[str, int | list[int]] = {}
        for argument, value in names.items():
            positions = _positions(x, argument, listed(argument, value))
            named[argument] = positions[0] if isinstance(value, str) else positions
        categorical = listed("categorical", data.categorical)
        factors = set(_positions(x, "categorical", categorical))
        taken = {j for argument in ("y", "weights") for j in _as_list(named.get(argument, []))}
        features: Sequence[int]
        if data.features is not None:
            features = positions_of_features(data.features, x.names, x.width)
        else:
            features = _other_columns(x, data, named, factors, taken)
        for argument, chosen in (("categorical", factors), ("features", features)):
            if both := taken and taken.intersection(chosen):
                name = (x.names or ())[min(both)]
                raise ValueError(
                    f"{argument} names {name!r}, which is y or the weights, not a feature"
                )
        if unused := factors and factors - {*features, *_of_labels(named)}:
            name = (x.names or ())[min(unused)]
            why = "which is a saved index" if data.features is None else "but features does not"
            raise ValueError(f"categorical names {name!r}, {why}. To fit it, list it in features")
        among_features = (i for i, j in enumerate(features if factors else ()) if j in factors)
        are_all = isinstance(features, range) or features == list(range(x.width))
        return cls(named, features, are_all, frozenset(among_features))

    @property
    def clustered_features(self) -> list[int | None]:
        """For each column that was named as clusters, its position among the features."""
        labels = _of_labels(self.named)
        return [self.features.index(j) if j in self.features else None for j in labels]

    def in_use(self) -> list[int]:
        named = (j for positions in self.named.values() for j in _as_list(positions))
        return sorted({*self.features, *named})

    def split(self, x: Source) -> dict[str, Source]:
        """The features as X, and the arguments that were named."""
        features = x if self.are_all else x.select("X", self.features)
        return {"X": features} | {name: x.select(name, at) for name, at in self.named.items()}


def _other_columns(
    x: Source, data: Data, named: dict[str, Any], factors: set[int], taken: set[int]
) -> Sequence[int]:
    """The features, unless the user has listed them."""
    if data.as_arrays or not (x.is_table and x.names):
        return range(x.width)  # there may be millions
    spare = taken | saved_index(x) | (set(_of_labels(named)) - factors)
    features = [j for j in range(x.width) if j not in spare]
    if not features:
        takers = " and ".join([*named, *["a saved index"] * bool(saved_index(x))])
        raise ValueError(
            f"X has no column left to fit, as {takers} took them all. List the features, or for "
            "the mean alone pass features=[]"
        )
    return features


def saved_index(x: Source) -> set[int]:
    """Its positions: by the metadata, by name, or as the unnamed columns that start a CSV file."""
    names = [name if isinstance(name, str) else "?" for name in x.names or ()]
    unnamed = len(list(takewhile(_UNNAMED.fullmatch, names)))
    has_header = unnamed < len(names)
    named = (
        j for j, name in enumerate(names) if name in x.saved_index or _SAVED_INDEX.fullmatch(name)
    )
    return {*named, *range(unnamed * has_header)}


def positions_of_features(features: Any, names: Names | None, width: int) -> list[int]:
    """They are positions already, if the columns have no names."""
    wanted = listed("features", features)
    if len(set(wanted)) < len(wanted):
        repeated = Counter(wanted).most_common(1)[0][0]
        raise ValueError(f"features lists {repeated!r} more than once")
    if names:
        return positions_among(names, "features", wanted)
    for entry in wanted:
        if isinstance(entry, bool | np.bool_) or not isinstance(entry, int | np.integer):
            raise TypeError(f"X has no column names, so features must be positions; got {entry!r}")
        if not 0 <= entry < width:
            raise ValueError(f"features has the position {entry}, but X has {width} columns")
    return list(map(int, wanted))


def positions_by_name(
    wanted: Names,
    given: Names,
    subject: str,
    is_spare: Callable[[Hashable], bool] = lambda name: False,
) -> list[int]:
    """Where each wanted column is among the given ones, which may have spare ones too."""
    known = set(wanted)
    kept = [j for j, name in enumerate(given) if name in known or not is_spare(name)]
    if tuple(given[j] for j in kept) == tuple(wanted):
        return kept
    position = {given[j]: j for j in kept}
    missing = [name for name in wanted if name not in position]
    if missing or len(position) > len(known):
        unexpected = [name for name in given if name not in known]
        raise ValueError(f"{subject}: missing {_some(missing)}, unexpected {_some(unexpected)}")
    if not len(position) == len(wanted) == len(kept):
        raise ValueError(f"{subject}, and repeated names hide how")
    return [position[name] for name in wanted]


def _of_labels(named: dict[str, Any]) -> list[int]:
    return [j for argument in LABELS for j in _as_list(named.get(argument, []))]


def _as_list(positions: int | list[int]) -> list[int]:
    return [positions] if isinstance(positions, int) else positions


def _positions(x: Source, argument: str, wanted: list[Any]) -> list[int]:
    if wanted and not (x.is_table and x.names):
        raise TypeError(
            f"{argument} names the column {wanted[0]!r}, but X is not a table with named columns, "
            "as of pandas, polars, Arrow or Dask"
        )
    return positions_among(x.names or (), argument, wanted)


def positions_among(names: Names, argument: str, wanted: list[Any], owner: str = "X") -> list[int]:
    if not wanted:
        return []
    position = {name: j for j, name in enumerate(names)}
    counts = Counter(names) if len(position) < len(names) else {}
    for name in wanted:
        subject = f"{argument} names the column {name!r}"
        if not isinstance(name, Hashable) or name not in position:
            texts = [own for own in names if isinstance(own, str)]
            similar = difflib.get_close_matches(str(name), texts, 1)
            hint = f"Did you mean {similar[0]!r}?" if similar else f"It has {_some(names)}"
            raise ValueError(f"{subject}, which {owner} lacks. {hint}")
        if counts.get(name, 1) > 1:
            raise ValueError(f"{subject}, of which {owner} has {counts[name]}")
    return [position[name] for name in wanted]


def _some(names: Sequence[Hashable]) -> str:
    rest = f" and {len(names) - _SHOWN} more" if len(names) > _SHOWN else ""
    return f"{list(names[:_SHOWN])}{rest}"
