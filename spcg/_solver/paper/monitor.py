"""Reports each iteration, and knows when no more are wanted."""

import time
from collections.abc import Callable

from ..._types import Array
from .flop_model import FlopCounter


class Monitor:
    """``publish`` gets the fields of a `Step`, and may raise `StopIteration`."""

    def __init__(self, publish: Callable[..., None], max_iter: int, started: float) -> None:
        self._publish = publish
        self._started = started
        self.max_iter = max_iter
        self.flops = FlopCounter()
        self.iterations = 0
        self.stopped_by_callback = False

    @property
    def halted(self) -> bool:
        return self.stopped_by_callback or self.iterations >= self.max_iter

    def record(
        self, iterate: tuple[Array, Array], error: float, *, stage: int, rows: int, flops: int
    ) -> None:
        """An iteration on so many ``rows``. The clock stands still meanwhile."""
        paused = time.perf_counter()
        self.iterations += 1
        try:
            self._publish(
                *iterate,
                stage=stage,
                iteration=self.iterations,
                rows=rows,
                flops=flops,
                elapsed=paused - self._started,
                error_estimate=error,
            )
        except StopIteration:
            self.stopped_by_callback = True
        self._started += time.perf_counter() - paused

    def failure(self, error: float, tol: float) -> str | None:
        """Why a solve has not converged, unless the caller asked for that."""
        if self.stopped_by_callback:
            return None
        return (
            f"max_iter={self.max_iter} was reached with an estimated error of {error:.3g}, above "
            f"tol={tol:g}"
        )
