"""How much memory this process may still take."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

# A smaller request is not worth reading half a dozen files for.
_UNCHECKED_BYTES = 1 << 26
# By controller: where it is mounted, its limits, and the use that cannot be reclaimed.
_CGROUPS = {
    "": ("sys/fs/cgroup", "memory.max", ("anon", "shmem")),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")),
}


def _read_fields(path: Path) -> dict[str, int]:
    rows = (line.replace(":", " ").split() for line in path.read_text().splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def cgroup_headroom(root: Path = Path("/")) -> Iterator[int]:
    """What is left under each limit: of this process's control groups, and of their ancestors."""
    groups = dict.fromkeys(_CGROUPS, "")
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= {
                name: group.strip("/") for name in controllers.split(",") if name in _CGROUPS
            }
    for name, (mount, limit, counters) in _CGROUPS.items():
        for ancestor in (Path(groups[name]), *Path(groups[name]).parents):
            folder = root / mount / ancestor
            # A group with no limit has the word "max" there, or no such file.
            with contextlib.suppress(OSError, ValueError):
                most, used = int((folder / limit).read_text()), _read_fields(folder / "memory.stat")
                yield most - sum(used.get(counter, 0) for counter in counters)


def _linux_headroom() -> Iterator[int]:
    with contextlib.suppress(OSError, KeyError):
        yield 1024 * _read_fields(Path("/proc/meminfo"))["MemAvailable"]
    yield from cgroup_headroom()
    if sys.platform == "linux":
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError, KeyError):
                yield address_space - 1024 * _read_fields(Path("/proc/self/status"))["VmSize"]


def available_memory() -> int:
    """Bytes this process may still take. Off Linux, all physical memory, or else 1 TiB."""
    limits = list(_linux_headroom())
    if limits:
        return max(0, min(limits))
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return 1 << 40


def format_bytes(size: float) -> str:
    for power, unit in enumerate(["bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"]):
        if size < 1000 * 1024**power:
            return f"{size / 1024**power:.3g} {unit}"
    return f"2**{int(size).bit_length() - 1} bytes"


def memory_budget(most_needed: float) -> float:
    """The bytes to allow a kernel that finds out its own need, which is at most this."""
    return available_memory() if most_needed > _UNCHECKED_BYTES else math.inf


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse at once a request that would otherwise be killed part way."""
    if size > _UNCHECKED_BYTES and size > (available := available_memory()):
        raise MemoryError(
            f"{what} needs {format_bytes(size)} of memory, but {format_bytes(available)} "
            f"is available; {advice}"
        )
