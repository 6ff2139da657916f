"""The bar of ``progress=True``."""

import threading

from .._exceptions import import_extra


class Progress:
    """Follows the rows read. The total is an expectation, and grows by a read when it is passed."""

    def __init__(self, rows: int, reads: int) -> None:
        tqdm = import_extra("tqdm.auto", "progress", "progress=True").tqdm
        # Without this, tqdm would leave a thread behind.
        bar = type("Bar", (tqdm,), {"monitor_interval": 0})
        self._bar = bar(desc="spcg", total=rows * reads, unit=" rows", unit_scale=True, miniters=1)
        self._rows, self._lock = rows, threading.Lock()

    def advance(self, rows: int) -> None:
        with self._lock:
            if self._bar.n + rows > self._bar.total:
                self._bar.total += self._rows
            self._bar.update(rows)

    def show(self, stage: int, error: float) -> None:
        self._bar.set_description(f"spcg stage {'I' * stage}", refresh=False)
        self._bar.set_postfix(error=f"{error:.2g}")

    def close(self) -> None:
        self._bar.total = -(-self._bar.n // self._rows) * self._rows
        self._bar.close()
