from typing import Any, TypeAlias

from ._types import Array

RUN: int
REFERENCE: int
MISSING: int
CORRUPT: int
LEVEL_IS_FITTED: int
HAS_SETTLED: int
HOUSEHOLDER: int
CENTRED: int
GRAM: int
COLUMN_TYPES: tuple[str, ...]

# The triangle, projections, residual norms, shift and means; the weight, rows and omitted rows.
_Read: TypeAlias = tuple[Array, Array, Array, Array, Array, float, int, int]

def instruction_sets() -> list[str]: ...
def instruction_set() -> str: ...
def use_instruction_set(name: str) -> None: ...

class Places:
    def __init__(self, places: Array) -> None: ...

class BoundTable:
    def __init__(self, rows: int, cols: int, numbers: list[Any], factors: list[Any]) -> None: ...

class BoundSums:
    def __init__(self, recent: Array, settled: Array, terms: Array) -> None: ...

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
        gradients: Array | None,
        squares: Array,
        targets: bool,
        residuals: Array | None = ...,
    ) -> None: ...
    def add_row_squares(self, matrix: Array, squares: Array) -> None: ...
    def add_column_sums(self, sums: Array) -> None: ...
    def sparse_gram(self, table: BoundSums) -> tuple[int, int]: ...
    def screen(self, weights: Array) -> None: ...
    def read_codes(self, factor: int, out: Array) -> None: ...
    def flag_levels(self, flags: Array) -> None: ...
    def sum_by_group(
        self,
        of_row: Array,
        of_groups: BoundSums,
        of_dummies: BoundSums | None = ...,
        gram: Absorber | None = ...,
    ) -> tuple[int, int]: ...
    def expand(self, out: Array, weights: Array, picks: Array | None = ...) -> None: ...
    def sketch(
        self, key: int, nonzeros: int, out: Array, part: int, parts: int, clear: bool
    ) -> None: ...
    def gather(self, key: int, out: Array, begin: int, end: int) -> None: ...
    def scatter(self, key: int, out: Array) -> None: ...

class Absorber:
    def __init__(self, method: int, size: int, targets: int) -> None: ...
    def load(self, triangle: Array, projections: Array) -> None: ...
    def add(self, rows: BoundBlock) -> None: ...
    def fold(
        self,
        rows: BoundBlock,
        of_targets: Absorber,
        runs: Array,
        fold: int,
        key: int,
        vectors: Array,
        gradients: Array,
        squares: Array,
    ) -> None: ...
    def subtract_by_group(
        self,
        rows: BoundBlock,
        of_row: Array,
        of_groups: Array,
        of_dummies: Array,
        products: BoundSums,
    ) -> None: ...
    def read(self) -> _Read: ...

def fit_small(
    x: Array, y: Array, is_centred: bool, intercept: bool
) -> tuple[_Read, Array, Array, Array, float, tuple[float, float, float]]: ...
def is_nested(inner: Array, outer: Array, weights: Array, outer_of: Array) -> bool: ...
def choose_rows(key: int, rows: int, count: int, pairs: Array) -> int: ...
def swap_rows(matrix: Array, first: Array, second: Array) -> None: ...
def fwht_stage(
    flat: Array, length: int, width: int, strip: int, scale: float, begin: int, end: int
) -> None: ...
def fwht_at_once(array: Any, axis: Any, most_bytes: int) -> bool: ...
def count_groups(groups: Array, counts: Array) -> bool: ...
def sort_groups(groups: Array, starts: Array, order: Array) -> None: ...

class BoundBlocks:
    def __init__(self, blocks: list[BoundBlock], first_row: int, order: Array | None) -> None: ...
    def take(self, begin: int, end: int) -> Array: ...

class Fitter:
    def __init__(
        self,
        fits: tuple[Array, ...],
        least_rows: int,
        intercept: bool,
        ridge: float,
        rcond: float,
        ulps: Array,
    ) -> None: ...
    def fit_groups(
        self, matrices: tuple[BoundBlocks, ...], edges: Array, omit: bool, begin: int, end: int
    ) -> None: ...
    def fit_triangle(
        self, number: int, arrays: tuple[Array, ...], weight: float, rows: int
    ) -> None: ...
    def windows_bytes(self, length: int) -> int: ...

class Windows:
    position: int
    def __init__(
        self,
        fitter: Fitter,
        matrices: tuple[BoundBlocks, ...],
        edges: Array,
        omit: bool,
        length: int,
        halflife: float,
        begin: int,
        end: int,
    ) -> None: ...
    def move_to(self, until: int) -> None: ...
