"""What this process may use of the machine."""

import os
from pathlib import Path


def cores() -> int:
    """The CPU cores that it is allowed to run on, which in a container may be a few of many."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def share_of_mappings_used() -> float:
    """Linux limits the number of a process's memory mappings. Elsewhere this is zero."""
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / most
    except (OSError, ValueError):
        return 0.0
