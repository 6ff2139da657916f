"""Reports each iteration, and knows when no more are wanted."""

import time
from collections.abc import Callable

from .._rows import Centring
from .._types import Array
from .flop_model import FlopCounter
from .system import to_model


class Monitor:
    """``publish`` gets the fields of a `Step`, and may raise `StopIteration`."""

    centring: Centring  # of the iterates; the set-up gives it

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
        self, beta: Array, error: float, *, stage: int, rows: int, new_rows: int = 0
    ) -> None:
        """An iteration on so many ``rows``, which may have read only some ``new_rows`` of them.

        The clock stands still meanwhile.
        """
        paused = time.perf_counter()
        self.iterations += 1
        flops = self.flops.count_iteration(new_rows or rows, beta)
        coef, intercept = to_model(self.centring, beta)
        try:
            self._publish(
                coef=coef,
                intercept=intercept,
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
