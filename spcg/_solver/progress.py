"""The bar of ``progress=True``."""

import threading
from typing import Any

from .._exceptions import import_extra
from .rows import ReadCounter


class Progress:
    """Follows the rows read. The total is an expectation, and grows by a read when it is passed."""

    def __init__(self, is_wanted: bool) -> None:
        self._tqdm = import_extra("tqdm.auto", "progress", "progress=True") if is_wanted else None
        self._bar: Any = None
        self._rows: int | None = None  # of a read, if that is known
        self._lock = threading.Lock()

    @property
    def is_wanted(self) -> bool:
        return self._tqdm is not None

    def follow(self, counter: ReadCounter, rows: int | None) -> None:
        """May be called again, once the number of rows is known."""
        self._rows = rows
        if self._tqdm and self._bar is None:
            counter.listener = self._advance
            # Without this, tqdm would leave a thread behind.
            bar = type("Bar", (self._tqdm.tqdm,), {"monitor_interval": 0})
            self._bar = bar(desc="spcg", total=rows, unit=" rows", unit_scale=True, miniters=1)

    def expect(self, more_reads: int) -> None:
        if self._bar is not None and self._rows:
            self._bar.total = self._bar.n + more_reads * self._rows

    def _advance(self, rows: int) -> None:
        with self._lock:
            if self._rows and self._bar.n + rows > (self._bar.total or 0):
                self._bar.total = self._whole_reads(self._bar.n + rows)
            self._bar.update(rows)

    def _whole_reads(self, rows: int) -> int:
        return -(-rows // self._rows) * self._rows if self._rows else rows

    def show(self, stage: int, error: float) -> None:
        if self._bar is not None:
            self._bar.set_description(f"spcg stage {'I' * stage}", refresh=False)
            self._bar.set_postfix(error=f"{error:.2g}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.total = self._whole_reads(self._bar.n)
            self._bar.close()
