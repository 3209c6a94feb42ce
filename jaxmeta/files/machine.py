"""The cores and memory that this process may use, inside a container or a batch job too."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from ..base.errors import InputError

USABLE_MEMORY = 0.7
_ROOT = Path("/")


def cores() -> int:
    """The usable cores: the smaller of the CPU affinity and the cgroup's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(allowed or 1, _cpu_quota(_ROOT))))


def memory() -> int:
    """The usable bytes: the smaller of the machine's memory and the cgroup's limit."""
    import psutil

    return int(min(psutil.virtual_memory().total, _memory_limit(_ROOT)))


def require_memory(needed: int, what: str, limit: int | None = None) -> None:
    """Refuse what cannot fit in `limit` bytes, by default in the host's usable memory."""
    limit = int(memory() * USABLE_MEMORY) if limit is None else limit
    if needed > limit:
        raise InputError(
            f"{what} needs about {needed / 2**30:,.1f} GB of memory, and {limit / 2**30:,.1f} GB "
            "can be used; make it smaller"
        )


@functools.cache
def _memory_limit(root: Path) -> float:
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    limits = (_numbers(group / name) for group in _groups(root, "memory") for name in names)
    return min((limit[0] for limit in limits if limit), default=math.inf)


@functools.cache
def _cpu_quota(root: Path) -> float:
    quotas = [math.inf]
    for group in _groups(root, "cpu"):
        pair = _numbers(group / "cpu.max") or [
            *_numbers(group / "cpu.cfs_quota_us"),
            *_numbers(group / "cpu.cfs_period_us"),
        ]
        quotas += [pair[0] / pair[1]] if len(pair) == 2 and pair[1] else []
    return min(quotas)


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of all above it, in versions 1 and 2."""
    mount = root / "sys/fs/cgroup"
    yield from (mount, mount / controller)
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(path.lstrip("/"))
            yield from (mount / controllers / group for group in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    """A file's numbers; none if it says "max" or -1, which mean no limit."""
    words = _text(path).split()
    return [int(word) for word in words] if all(word.isdigit() for word in words) else []


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, UnicodeError):
        return ""
