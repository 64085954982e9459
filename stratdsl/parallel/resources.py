"""The cores and memory that this process may use."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import numpy as np
import psutil

from stratdsl.errors import StratError

# The controller's name, the files of the limit and the usage, and the prefix of the totals in memory.stat.
_CGROUP_VERSIONS = (
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ("", "memory.max", "memory.current", ""),
)
_RESERVED = 250_000_000  # bytes of address space that a solve's threads and BLAS map, and barely touch


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available_memory() -> float:
    """Return the bytes left to this process, within the machine's memory, its cgroups' limits and its own."""
    return max(0.0, float(min(psutil.virtual_memory().available, *_room_in_cgroups(), *_room_in_ulimits(), math.inf)))


def require_memory(needed: float, purpose: str, cure: str) -> None:
    """Refuse to hold more bytes than this process can still take."""
    if needed > (available := available_memory()):
        raise StratError(
            f"{purpose} would need about {needed / 1e9:.2g} GB of memory or more, where {available / 1e9:.2g} GB is "
            f"available; {cure}"
        )


def _room_in_cgroups() -> Iterator[int]:
    """Yield, for each limited cgroup around this process, the limit less what is in use and not reclaimable."""
    try:
        groups = [line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        groups = []
    for controller, limit, usage, prefix in _CGROUP_VERSIONS:
        root = Path(f"/sys/fs/cgroup/{controller}")
        # A container sees its own group at the root, whatever path it is told.
        paths = [PurePosixPath(path.lstrip("/")) for names, path in groups if controller in names.split(",")]
        folders = [root / part for path in paths for part in (path, *path.parents)]
        # If the kernel does not say which group is ours, any may be.
        for folder in folders if groups else [file.parent for file in root.rglob(limit)]:
            try:
                room = int((folder / limit).read_text())
            except (OSError, ValueError):  # no such group, or "max"
                continue
            with contextlib.suppress(OSError, ValueError):
                room -= int((folder / usage).read_text())
                counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                room += sum(int(counts.get(prefix + cache, 0)) for cache in ("active_file", "inactive_file"))
            yield room


def _room_in_ulimits() -> Iterator[int]:
    """Yield what is left of `ulimit -v` and `ulimit -d`, on the systems that enforce them."""
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        used = process.memory_info()
        for resource, taken in ((psutil.RLIMIT_AS, used.vms + _RESERVED), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken


@functools.cache
def reuse_freed_memory() -> None:
    """Once it has freed a large allocation, glibc reuses smaller ones, and does not map new pages for each array."""
    with contextlib.suppress(MemoryError):
        np.empty(30 << 20, np.uint8)
