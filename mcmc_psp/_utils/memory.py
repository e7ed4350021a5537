"""Refusal of work that cannot fit in memory."""

from __future__ import annotations

from pathlib import Path

import psutil

_ALWAYS_FITS = 2**28
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


class TooLargeError(ValueError, MemoryError):
    """The work would need more memory than is free."""


def _free_bytes() -> int:
    process = psutil.Process()
    held = process.memory_info()
    limits = [psutil.virtual_memory().available]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text) - held.rss)
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(limit - held.vms)
    return max(0, int(min(limits)))


def require_memory(needed: int, work: str, remedy: str) -> None:
    """Raise, before anything is allocated, if ``needed`` bytes are not to be had."""
    if needed > _ALWAYS_FITS and needed > (free := _free_bytes()):
        raise TooLargeError(
            f"{work} would need about {needed / 1e9:,.1f} GB of memory, and "
            f"{free / 1e9:,.1f} GB is free. {remedy}"
        )
