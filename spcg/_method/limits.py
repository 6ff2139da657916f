"""Refuses, before any work, a plan that the data's storage or the memory cannot carry."""

import os
from pathlib import Path

from .. import _flops
from .._data import Rows
from .._plan import Plan
from .._types import MIB

MAX_SPARSE_COLUMNS = 10_000


def check_sparse_width(rows: Rows) -> None:
    if rows.nnz is not None and rows.d > MAX_SPARSE_COLUMNS:
        raise ValueError(
            f"X is sparse with d={rows.d} columns, but the preconditioner is a dense d × d "
            f"matrix, which limits d to {MAX_SPARSE_COLUMNS}. Use scipy.sparse.linalg.lsmr"
        )


def check_plan(plan: Plan, rows: Rows, unknowns: int) -> None:
    if plan.sketch == "srht" and (rows.storage != "memory" or rows.nnz is not None):
        place = {"memory": "sparse", "disk": "on disk", "cluster": "a Dask array"}[rows.storage]
        raise ValueError(
            f"plan uses the SRHT, which needs all of X dense and in memory, but X is {place}. "
            "Use sketch='sparse_sign' or 'countsketch'"
        )
    plan.check(rows.n, unknowns)

    held = plan.preconditioner_size + 4 * min(rows.n, unknowns)
    if plan.sketch == "srht":
        held += _flops.padded_length(rows.n) + plan.largest_size
    else:
        held += sum(plan.sizes)
    needed = 8 * held * (unknowns + rows.k)
    if needed > 64 * MIB and needed > (available := _available_memory()):
        raise MemoryError(
            f"plan needs {needed / 2**30:.1f} GiB of memory for its sketches and factors, but "
            f"{available / 2**30:.1f} GiB is available. Use smaller sparse sketches, or fewer "
            "columns"
        )


def physical_memory() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _available_memory() -> int:
    """What the kernel could still give, within any container limit."""
    limits = [physical_memory()]
    for line in _read("/proc/meminfo").splitlines():
        if line.startswith("MemAvailable:"):
            limits.append(1024 * int(line.split()[1]))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if (limit := _read(path).strip()).isdecimal():
            limits.append(int(limit))
    return min(limits)


def _read(path: str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""
