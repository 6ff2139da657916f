"""The parameters of Algorithm 1. `Plan` adds their checks, and the ways to choose them."""

from dataclasses import dataclass
from typing import Literal

SketchKind = Literal["fold", "srht", "countsketch", "sparse_sign"]


@dataclass(frozen=True)
class Schedule:
    sketch: SketchKind | None
    sizes: tuple[int, ...] = ()
    iterations: tuple[int, ...] = ()
    preconditioner_size: int = 0
    nonzeros: int = 1
    fold: int = 1

    @property
    def is_exact(self) -> bool:
        """Whether it takes the exact triangle, and so has no use for Algorithm 1."""
        return self.sketch is None or (self.sketch == "fold" and self.fold == 1 and not self.sizes)

    @property
    def smallest_size(self) -> int:
        """The rows of the smallest sketch, counting the preconditioner's."""
        return min((self.preconditioner_size, *self.sizes))

    @property
    def largest_size(self) -> int:
        """The rows of the largest sketch, counting the preconditioner's."""
        return max((self.preconditioner_size, *self.sizes))
