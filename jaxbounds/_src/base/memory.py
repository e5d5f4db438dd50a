"""How much memory a computation may take."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

_PROCESS = Path("/proc/self")
_NO_LIMIT = 2**60
"""Version 1 of cgroups spells "no limit" as a number above this."""


class _Files(NamedTuple):
    """What one version of cgroups calls a group's limits, its use, and the cache within that."""

    limits: tuple[str, ...]
    used: str
    cache: tuple[str, ...]


_VERSION_1 = _Files(
    ("memory.limit_in_bytes",),
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
_VERSION_2 = _Files(
    ("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file")
)


def safe_memory() -> int:
    """Half of the bytes that the machine, each enclosing cgroup and a Dask worker all have free."""
    rooms = psutil.virtual_memory().available, *_room_in_cgroups(), *_room_in_dask_worker()
    return max(min(rooms), 0) // 2


def format_bytes(size: float) -> str:
    """Spells a size for a message, such as `1.5 GiB`."""
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} TiB"


def _room_in_cgroups() -> Iterator[int]:
    for folder, files in _cgroups():
        limit = min(_number(folder / name, _NO_LIMIT) for name in files.limits)
        if limit < _NO_LIMIT:
            # Cached files count as used, but the kernel drops them before it kills anything.
            rows = (line.partition(" ") for line in _lines(folder / "memory.stat"))
            cache = sum(int(size) for key, _, size in rows if key in files.cache)
            yield limit - max(_number(folder / files.used, 0) - cache, 0)


def _cgroups() -> Iterator[tuple[Path, _Files]]:
    """The folder of this process's memory cgroup, and of each visible group around it."""
    groups: dict[str, Path] = {}
    for line in _lines(_PROCESS / "cgroup"):
        _, controllers, group = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), Path(group))
    for line in _lines(_PROCESS / "mountinfo"):
        mount, _, system = line.partition(" - ")
        if system.startswith("cgroup2 "):
            controller, files = "", _VERSION_2
        elif system.startswith("cgroup ") and "memory" in system.split()[-1].split(","):
            controller, files = "memory", _VERSION_1
        else:
            continue
        # A container's mount may show only a branch of the hierarchy, which starts at `top`.
        top, folder = mount.split()[3:5]
        own = groups.get(controller, Path(top))
        inner = own.relative_to(top) if own.is_relative_to(top) else Path()
        for level in (inner, *inner.parents):
            yield folder / level, files


def _room_in_dask_worker() -> Iterator[int]:
    """One thread's share of what the worker has left, if this is a task on one."""
    try:
        worker = sys.modules["distributed"].get_worker()
    except (KeyError, AttributeError, ValueError):
        return
    if limit := worker.memory_manager.memory_limit:
        yield (int(limit) - psutil.Process().memory_info().rss) // worker.state.nthreads


def _lines(path: Path) -> list[str]:
    with contextlib.suppress(OSError):
        return path.read_text(errors="surrogateescape").splitlines()
    return []


def _number(path: Path, default: int) -> int:
    text = "".join(_lines(path)).strip()
    return int(text) if text.isdecimal() else default
