from typing import Any, TypeAlias

from ._types import Array

RUN: int
REFERENCE: int
MISSING: int
CORRUPT: int
LEVEL_IS_FITTED: int
HAS_SETTLED: int
COLUMN_TYPES: tuple[str, ...]

_Counts: TypeAlias = dict[str, Any]  # the fields of `Moments` that describe the weights

def syrk_address(name: str) -> int: ...
def instruction_sets() -> list[str]: ...
def instruction_set() -> str: ...
def use_instruction_set(name: str) -> None: ...

class BoundTable:
    def __init__(self, rows: int, cols: int, numbers: list[Any], factors: list[Any]) -> None: ...

class BoundBlock:
    def __init__(
        self,
        x: Any,
        y: Array,
        w: Array | None,
        first_row: int,
        omit: bool,
        centring: tuple[Array, Array, bool, Array | None],
    ) -> None: ...
    def product(
        self,
        vectors: Array,
        gradients: Array,
        squares: Array,
        targets: bool,
        runs: Array | None = ...,
        residuals: Array | None = ...,
        gram: tuple[Array, float, int, int, bool, bool, Array, Array] | None = ...,
        half_gram: Array | None = ...,
        of_targets: Array | None = ...,
    ) -> _Counts: ...
    def moments(self, of_targets: Array) -> _Counts: ...
    def screen(self, weights: Array) -> None: ...
    def read_codes(self, factor: int, out: Array) -> None: ...
    def flag_levels(self, flags: Array) -> bool: ...
    def sum_by_group(
        self,
        of_row: Array,
        multipliers: Array | None,
        scale: float,
        recent: Array,
        settled: Array | None,
        counts: Array,
    ) -> None: ...
    def subtract_by_group(
        self, of_row: Array, means: Array, out: Array, weights: Array
    ) -> None: ...
    def expand(self, out: Array, weights: Array, picks: Array | None = ...) -> None: ...
    def sketch(
        self, key: int, nonzeros: int, out: Array, part: int, parts: int, clear: bool
    ) -> None: ...
    def gather(self, key: int, out: Array, begin: int, end: int) -> None: ...
    def scatter(self, key: int, out: Array) -> None: ...

def is_nested(inner: Array, outer: Array, weights: Array, outer_of: Array) -> bool: ...
def choose_rows(key: int, rows: int, count: int, pairs: Array) -> int: ...
def swap_rows(matrix: Array, first: Array, second: Array) -> None: ...
def fwht_stage(
    flat: Array, length: int, width: int, strip: int, scale: float, begin: int, end: int
) -> None: ...
