"""The memory that is available to this process."""

import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_ROOT = Path("/")
# A thread's stack and its arena in glibc's malloc: little memory, but `ulimit -v` counts it all.
_THREAD_ADDRESS_BYTES = 72 * 2**20
# cgroup v2 and v1, by name in /proc/self/cgroup: directory, limits, usage, prefix in memory.stat.
_CGROUPS = {
    # Above memory.high the kernel throttles the process instead of killing it.
    "": ("sys/fs/cgroup", ["memory.max", "memory.high"], "memory.current", ""),
    "memory": (
        "sys/fs/cgroup/memory",
        ["memory.limit_in_bytes"],
        "memory.usage_in_bytes",
        "total_",
    ),
}
_RECLAIMABLE = ("active_file", "inactive_file")


def _read_text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape").strip()
    except OSError:
        return ""


def _read_byte_counts(path: Path) -> dict[str, int]:
    """Parse lines such as "MemAvailable: 12 kB" or "inactive_file 4096", in bytes."""
    lines = (line.replace(":", " ").split() for line in _read_text(path).splitlines())
    return {
        words[0]: int(words[1]) * (1024 if words[-1] == "kB" else 1)
        for words in lines
        if len(words) > 1 and words[1].isdecimal()
    }


def _iter_memory_limits() -> Iterator[tuple[int, int]]:
    """Yield (limit, free) in bytes for the machine and each cgroup that contains this process."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    yield physical, _read_byte_counts(_ROOT / "proc/meminfo").get("MemAvailable", physical)
    for line in _read_text(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        for name in _CGROUPS.keys() & controllers.split(","):
            mount, limit_files, usage_file, prefix = _CGROUPS[name]
            # A container sees its cgroup at the mount's root, whatever the path says.
            group_path = PurePosixPath(path.lstrip("/"))
            for group in (_ROOT / mount / parent for parent in (group_path, *group_path.parents)):
                limits = filter(str.isdecimal, (_read_text(group / file) for file in limit_files))
                if (limit := min(map(int, limits), default=physical)) < physical:
                    stat = _read_byte_counts(group / "memory.stat")
                    cache = sum(stat.get(prefix + key, 0) for key in _RECLAIMABLE)
                    yield limit, limit - int(_read_text(group / usage_file) or 0) + cache


def _iter_address_limits() -> Iterator[tuple[int, int]]:
    """Yield (limit, free) in bytes for `ulimit -v` and `ulimit -d`."""
    for kind, usage in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit, limit - _read_byte_counts(_ROOT / "proc/self/status").get(usage, 0)


def _compute_budget(limits: Iterator[tuple[int, int]]) -> float:
    return min((max(min(size / 2, 0.9 * free), 0) for size, free in limits), default=math.inf)


def available_memory() -> float:
    """The bytes that one request may take: half of any limit, and less than is free under it."""
    return min(_compute_budget(_iter_memory_limits()), _compute_budget(_iter_address_limits()))


def limit_task_count(task_bytes: float, max_tasks: int) -> int:
    """The number of one-thread tasks of `task_bytes` that fit in memory, from 1 to `max_tasks`."""
    task_count = _compute_budget(_iter_address_limits()) / (task_bytes + _THREAD_ADDRESS_BYTES)
    if task_bytes:
        task_count = min(task_count, available_memory() / task_bytes)
    return max(1, int(min(task_count, max_tasks)))
