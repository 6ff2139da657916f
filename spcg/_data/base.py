"""What the solver asks of any storage."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Literal, TypeAlias, TypeVar

from .._types import Array
from .block import Block, Centring, SparseSign

Value = TypeVar("Value")
Combine: TypeAlias = Callable[[Value, Value], Value]
Storage: TypeAlias = Literal["memory", "disk", "cluster"]


class Rows(ABC):
    """``n`` rows of ``d`` features, ``k`` targets and perhaps a weight, visited in blocks.

    Tasks may run on any thread or process, and never get an empty block. ``combine`` is
    associative, and gets the earlier rows' value first.
    """

    n: int
    d: int
    k: int
    storage: Storage
    nnz: int | None = None  # stored entries, if X is sparse
    chunks: int = 1  # sketches that have to be summed
    reads: int = 0  # of all of X, so far

    @abstractmethod
    def reduce(
        self, task: Callable[[Block], Value], combine: Combine[Value], *, dense: bool = False
    ) -> Value:
        """Read X once. ``dense`` says that the task costs O(d²) a row, even a sparse one."""

    @abstractmethod
    def reduce_targets(
        self, task: Callable[[Array, Array | None, int], Value], combine: Combine[Value]
    ) -> Value:
        """Visit ``(y, w, start)`` of each block, without reading X."""

    @abstractmethod
    def around(self, row: int, task: Callable[[Block], Value]) -> Value:
        """Run ``task`` on the largest block that holds ``row`` and is cheap to get."""

    @abstractmethod
    def sketch(self, operator: SparseSign, centring: Centring) -> Array:
        """``S √W [A B]``, in one read of X."""
