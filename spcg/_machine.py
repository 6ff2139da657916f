"""The CPUs and the memory that this process may use."""

import functools
import math
import os
import sys
from pathlib import Path
from typing import Any

from . import _checks

_MAX_WORKERS = 1024  # so that a slip of the finger cannot exhaust the threads
_SURELY_AVAILABLE = 128 << 20  # bytes, for which asking would take longer than it is worth
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def worker_count(workers: Any, name: str = "workers") -> int:
    """None and -1 mean every CPU allowed, -2 all but one, and so on, as in SciPy and joblib."""
    if workers is None:
        return default_workers()
    count = _checks.integer(name, workers, -default_workers())
    if count == 0:
        raise ValueError(f"{name} must not be 0")
    return min(count, _MAX_WORKERS) if count > 0 else default_workers() + 1 + count


def default_workers() -> int:
    cap = _thread_cap().partition(",")[0].strip()
    return min(cpus(), int(cap)) if cap.isdecimal() and int(cap) > 0 else cpus()


def cpus() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(allowed or 1, _cpu_quota()))


def _thread_cap() -> str:
    """``OMP_NUM_THREADS``, unless a Dask cluster has set it for its workers.

    It does so in the process that starts them, together with the trim threshold, and for good.
    """
    global _users_cap
    cap = os.environ.get("OMP_NUM_THREADS", "")
    left_by_dask = (
        cap == "1"
        and "MALLOC_TRIM_THRESHOLD_" in os.environ
        and "distributed.nanny" in sys.modules
        and sys.modules["multiprocessing"].parent_process() is None
    )
    if not left_by_dask:
        _users_cap = cap
    return _users_cap


@functools.cache
def _cpu_quota() -> float:
    """A container's share of the CPUs, rounded up."""
    pairs = [tuple(text.split()) for text in _cgroup_settings("", "cpu.max")]
    older_quotas = _cgroup_settings("cpu", "cpu.cfs_quota_us")
    older_periods = _cgroup_settings("cpu", "cpu.cfs_period_us")
    pairs += zip(older_quotas, older_periods, strict=False)
    shares = (math.ceil(int(quota) / int(period)) for quota, period in pairs if quota.isdecimal())
    return min(shares, default=math.inf)


def physical_memory() -> float:
    """In bytes. Infinite on Windows, whose allocations fail at once when it runs out."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf


def available_memory() -> float:
    """What the system could still give, within any container's limit."""
    free = [line for line in _read(Path("/proc/meminfo")).splitlines() if "MemAvailable" in line]
    rooms = [_room(folder, "memory.max", "memory.current") for folder in _cgroups("")]
    older = "memory.limit_in_bytes", "memory.usage_in_bytes"
    rooms += [_room(folder, *older) for folder in _cgroups("memory")]
    return min([physical_memory(), *rooms, *(1024 * int(line.split()[1]) for line in free)])


def require_memory(needed: float, subject: str, advice: str) -> None:
    """Raises before the allocation, as Linux would rather grant it and then kill the process."""
    if needed > _SURELY_AVAILABLE and needed > (available := available_memory()):
        raise MemoryError(
            f"{subject} needs {needed / 2**30:.1f} GiB of memory, but {available / 2**30:.1f} GiB "
            f"is available. {advice}"
        )


def _room(folder: Path, limit_file: str, usage_file: str) -> float:
    """What a control group has left. Its cache of files would be given up, and so counts too."""
    limit = _read(folder / limit_file)
    usage = _read(folder / usage_file)
    if not limit.isdecimal():
        return math.inf
    statistics = dict(line.split()[:2] for line in _read(folder / "memory.stat").splitlines())
    kinds = "active_file", "inactive_file"
    cached = sum(int(statistics.get(f"total_{k}", statistics.get(k, 0))) for k in kinds)
    return max(int(limit) - max(int(usage or 0) - cached, 0), 0)


def _cgroups(controller: str) -> list[Path]:
    """This process's control group and its parents. Version 2 names no controller."""
    group = Path("/")
    for line in _read(_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if controller in controllers.split(","):
            group = Path(path)
    return [_CGROUPS.joinpath(controller, *path.parts[1:]) for path in (group, *group.parents)]


def _cgroup_settings(controller: str, name: str) -> list[str]:
    return [text for folder in _cgroups(controller) if (text := _read(folder / name))]


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


# A cluster may be older than this import, so begin with what the process was started with.
_users_cap = "1" if "OMP_NUM_THREADS=1" in _read(Path("/proc/self/environ")).split("\0") else ""
_thread_cap()
