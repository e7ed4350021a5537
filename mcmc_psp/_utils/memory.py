"""Refusal of work that cannot fit in memory."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_ALWAYS_FITS = 2**28  # Bytes. Less than this is never checked.
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class TooLargeError(ValueError, MemoryError):
    """The work would need more memory than is free."""


def require_memory(needed: int, work: str, remedy: str) -> None:
    """Raise, before anything is allocated, if ``needed`` bytes are not to be had."""
    if needed > _ALWAYS_FITS and needed > (free := _free_bytes()):
        raise TooLargeError(
            f"{work} would need about {needed / 1e9:,.1f} GB of memory, and "
            f"{free / 1e9:,.1f} GB is free. {remedy}"
        )


def _free_bytes() -> int:
    process = psutil.Process()
    held = process.memory_info()
    limits = [psutil.virtual_memory().available]
    for path in _cgroup_limit_files():
        if (limit := _read(path).strip()).isdigit():
            # Other processes of the job count too. Cached files do not, as they can be dropped.
            used = re.search(r"^(?:anon|total_rss) (\d+)", _read(path.parent / "memory.stat"), re.M)
            limits.append(int(limit) - (int(used[1]) if used else held.rss))
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(cap - held.vms)
    return max(0, int(min(limits)))


def _cgroup_limit_files() -> Iterator[Path]:
    """Where Linux keeps the limits of this process's control group, and of those above it.

    Slurm and systemd set one on the job's own group, and a container's is at the root.
    """
    cgroups = dict(line.split(":", 2)[1:] for line in _read(_OWN_CGROUPS).splitlines())
    # Version 2 has one hierarchy, without a name. Version 1 has one for each controller.
    for controller, file in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        group = next((at for names, at in cgroups.items() if controller in names.split(",")), "/")
        relative = PurePosixPath(group.lstrip("/"))
        yield from (_CGROUP_ROOT / controller / at / file for at in (relative, *relative.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
