"""Keeps BLAS on one thread while our own threads work.

OpenBLAS threads spin after each call and take cores from the kernels. The limit is
process-wide, so overlapping solves share it: the first sets it and the last restores it.
"""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_lock = threading.RLock()
_holders: set[object] = set()
_saved: list[tuple[Any, int]] = []  # each library with its own limit, while ours holds


@functools.cache
def controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _apply() -> None:
    # The controller's own limit() would cost more than a small solve does.
    if _holders and not _saved:
        _saved.extend((lib, lib.get_num_threads()) for lib in controller().lib_controllers)
        for library, _ in _saved:
            library.set_num_threads(1)
    elif not _holders:
        for library, threads in _saved:
            library.set_num_threads(threads)
        _saved.clear()


def hold(holder: object) -> None:
    with _lock:
        _holders.add(holder)
        _apply()


def release(holder: object) -> None:
    with _lock:
        _holders.discard(holder)
        _apply()


@contextmanager
def single_threaded() -> Iterator[None]:
    holder = object()
    try:
        hold(holder)
        yield
    finally:
        release(holder)


def _after_fork_in_child() -> None:
    # The solves that held the limit ran on threads that the child does not have.
    global _lock
    _lock = threading.RLock()
    _holders.clear()
    _apply()


os.register_at_fork(
    before=lambda: _lock.acquire(),
    after_in_parent=lambda: _lock.release(),
    after_in_child=_after_fork_in_child,
)
