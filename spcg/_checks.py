"""Checks of scalar arguments."""

import math
import numbers
import os
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from ._types import SeedLike


def integer(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}")
    return int(value)


def real(name: str, value: Any, minimum: float = 0.0, below: float = math.inf) -> float:
    if type(value) is not float and (
        isinstance(value, bool) or not isinstance(value, numbers.Real)
    ):
        raise TypeError(f"{name} must be a real number; got {value!r}")
    if not minimum <= float(value) < below:
        limit = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(f"{name} must be at least {minimum:g} and {limit}; got {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if isinstance(value, numbers.Real) and not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite; got {value}")
    return real(name, value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> Any:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def seed_from(rng: SeedLike, name: str = "rng") -> int:
    """An integer that replays the run when it is given as ``rng``."""
    if rng is None:
        return int.from_bytes(os.urandom(8)) >> 1
    if isinstance(rng, int | np.integer):
        return integer(name, rng, 0)
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(1 << 63, dtype=np.uint64))
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a seed or a numpy.random.Generator; got {rng!r}"
        ) from error
    # SPEC 7 makes rng=s and rng=default_rng(s) the same, so an unused generator gives back s.
    entropy = getattr(generator.bit_generator.seed_seq, "entropy", None)
    drawn = int(generator.integers(1 << 63))
    if isinstance(entropy, int | np.integer):
        return int(entropy) if np.random.default_rng(entropy).integers(1 << 63) == drawn else drawn
    return drawn


def listed(argument: str, names: Any) -> list[Any]:
    if names is None:
        return []
    if isinstance(names, str):
        return [names]
    if not isinstance(names, Iterable):
        raise TypeError(f"{argument} must be a list of column names; got {names!r}")
    return list(names)
