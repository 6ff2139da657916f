"""Reports each iteration, and knows when no more are wanted."""

import time
from collections.abc import Callable

from ..._data import Centring
from ..._types import Array
from .flop_model import Ledger
from .system import to_model


class Monitor:
    """``publish`` gets the fields of a `Step`, and may raise `StopIteration`."""

    centring: Centring  # of the iterates; the set-up gives it

    def __init__(self, publish: Callable[..., None], max_iter: int, started: float) -> None:
        self._publish, self._started, self.max_iter = publish, started, max_iter
        self.ledger = Ledger()
        self.iterations = 0
        self.stopped_by_callback = False

    @property
    def halted(self) -> bool:
        return self.stopped_by_callback or self.iterations >= self.max_iter

    def record(self, stage: int, rows: int, beta: Array, error: float, read: int = 0) -> None:
        """An iteration on so many ``rows``, or one that has ``read`` only the new among them.

        The clock stands still meanwhile.
        """
        paused = time.perf_counter()
        self.iterations += 1
        flops = self.ledger.claim_read(read or rows, *beta.shape)
        try:
            self._publish(
                *to_model(self.centring, beta),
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
