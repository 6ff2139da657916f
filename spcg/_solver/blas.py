"""Limits BLAS's threads while a solve runs.

OpenBLAS's threads spin after each call and take cores from the kernels. Its limit belongs to
the process, so overlapping solves share it: the first saves it and the last restores it.
Accelerate has no limit, and is left alone.
"""

import functools
import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
import threadpoolctl

# Between these, BLAS's threads cost more than they save. Below, so does limiting them.
_LEAST_LIMITED_FLOPS = 6e5
_LEAST_THREADED_FLOPS = 2e8

_lock = threading.RLock()
# For each open block, oldest first: its thread, its limit, and whether that may exceed the user's.
_wanted: dict[object, tuple[int, tuple[int, bool]]] = {}
_saved: list[tuple[Any, int]] = []  # each shared library with its own limit, while ours holds


@functools.cache
def blas_controller() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@functools.cache
def _libraries(per_thread: bool) -> list[Any]:
    """From 3.7 on, threadpoolctl limits MKL, and OpenBLAS with OpenMP, for one thread only."""
    is_recent = tuple(map(int, threadpoolctl.__version__.split(".")[:2])) >= (3, 7)

    def is_per_thread(library: Any) -> bool:
        api = library.internal_api
        uses_openmp = getattr(library, "threading_layer", None) == "openmp"
        return is_recent and (api == "mkl" or (api == "openblas" and uses_openmp))

    return [lib for lib in blas_controller().lib_controllers if is_per_thread(lib) == per_thread]


def _set(limits: Iterable[tuple[Any, int]]) -> None:
    # threadpoolctl 3.7 lets one thread own OpenBLAS's limit, until that leaves a limiter, and
    # ignores the other threads. A solve needs the limit on any thread, and restores it.
    if changes := [(lib, threads) for lib, threads in limits if lib.get_num_threads() != threads]:
        with blas_controller().select(user_api=[]).limit():
            for library, threads in changes:
                getattr(library, "_real_set_num_threads", library.set_num_threads)(threads)


def _apply() -> None:
    if not _wanted:
        _set(_saved)
        _saved.clear()
        return
    if not _saved:
        _saved.extend((library, library.get_num_threads()) for library in _libraries(False))
    innermost = dict(_wanted.values())
    threads, may_raise = min(innermost.values())
    _set((library, threads if may_raise else min(threads, own)) for library, own in _saved)


@contextmanager
def limit_blas(threads: int, *, may_raise: bool = False) -> Iterator[None]:
    block = object()
    own = [(library, library.get_num_threads()) for library in _libraries(True)]
    try:
        with _lock:
            _wanted[block] = threading.get_ident(), (threads, may_raise)
            _apply()
        # Such a limit cannot be told from the one that an enclosing block has set.
        limit_this_thread(threads if may_raise else 1)
        yield
    finally:
        with _lock:
            _wanted.pop(block, None)
            _apply()
        if own:
            _set(own)


@contextmanager
def quiet_numerics() -> Iterator[None]:
    """How all the work is done: NumPy does not warn, and BLAS leaves the cores to the kernels."""
    with np.errstate(all="ignore"), limit_blas(1):
        yield


def limit_blas_if_small(flops: float) -> AbstractContextManager[None]:
    """For work outside a solve. The threads meet at each column, and a busy CPU stalls them."""
    return limit_blas(1) if _LEAST_LIMITED_FLOPS < flops < _LEAST_THREADED_FLOPS else nullcontext()


def limit_this_thread(threads: int) -> None:
    for library in _libraries(True):
        library.set_num_threads(threads)


def _after_fork_in_child() -> None:
    # The solves that held the limit ran on threads that the child does not have.
    global _lock
    _lock = threading.RLock()
    _wanted.clear()
    if _saved:
        _apply()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _lock.acquire(),
        after_in_parent=lambda: _lock.release(),
        after_in_child=_after_fork_in_child,
    )
