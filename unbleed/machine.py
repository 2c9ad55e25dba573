"""The cores and memory that this process may use. A container is told of its host's."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# In versions 2 and 1 of control groups: a limit, the use, and the prefix of the statistics.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),  # past it, the group is throttled
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def _groups(controller: str) -> Iterator[Path]:
    """This process's control group and all above it, since each may set a limit."""
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own, root = Path(place.lstrip("/")), _GROUPS / (controllers and controller)
                yield from (root / each for each in (own, *own.parents))


@cache
def usable_cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError, ZeroDivisionError):
                quota, period = " ".join((group / name).read_text() for name in names).split()
                limits.append(math.ceil(int(quota) / int(period)))
    return min((limit for limit in limits if limit and limit > 0), default=1)


def free_memory() -> int:
    """In bytes."""
    import psutil

    free = [psutil.virtual_memory().available]
    for group in _groups("memory"):
        for limit, use, prefix in _MEMORY_FILES:
            with suppress(OSError, ValueError):
                free.append(int((group / limit).read_text()))
                figures = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                cached = (figures.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))
                free[-1] -= int((group / use).read_text()) - sum(map(int, cached))
    return max(int(min(free)), 0)
