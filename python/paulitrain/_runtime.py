"""The machine: threads and memory."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

from paulitrain import _core
from paulitrain._checks import check_int

MAX_THREADS = 1024
_UNCHECKED_BYTES = 1 << 26


T = TypeVar("T")


class cached(Generic[T]):
    """A property computed once.

    Before Python 3.12, functools.cached_property holds one lock for all instances. That can
    deadlock two threads, or a forked child.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._compute.__name__] = self._compute(instance)
        return value


def thread_count(threads: int | None = None) -> int:
    if threads is None:
        return min(_core.default_threads(), MAX_THREADS)
    return check_int("threads", threads, 1, MAX_THREADS)


class _SerialBlas:
    """Holds BLAS to one thread while any Python thread is inside.

    Site tensors are too small to share out, and NumPy's pool, SciPy's pool and OpenMP would
    fight for the cores. The setting is global, so entries are counted.
    """

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    @cached
    def _pools(self) -> Any:
        return ThreadpoolController().select(user_api="blas")

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._limit = self._pools.limit(limits=1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limit.restore_original_limits()


serial_blas = _SerialBlas()


def _read_fields(path: str) -> dict[str, int]:
    rows = (line.replace(":", " ").split() for line in Path(path).read_text().splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def _linux_limits() -> Iterator[int]:
    with contextlib.suppress(OSError, KeyError):
        yield 1024 * _read_fields("/proc/meminfo")["MemAvailable"]
    for folder, limit, used in [
        ("/sys/fs/cgroup", "memory.max", "anon"),
        ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
    ]:
        with contextlib.suppress(OSError, KeyError, ValueError):
            yield int(Path(folder, limit).read_text()) - _read_fields(f"{folder}/memory.stat")[used]
    if sys.platform == "linux":
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError, KeyError):
                yield address_space - 1024 * _read_fields("/proc/self/status")["VmSize"]


def available_memory() -> int:
    """Bytes this process may still take. Off Linux, all physical memory, or else 1 TiB."""
    limits = list(_linux_limits())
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


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse at once a request that would otherwise be killed part way."""
    if size > _UNCHECKED_BYTES and size > (available := available_memory()):
        raise MemoryError(
            f"{what} needs {format_bytes(size)} of memory, but {format_bytes(available)} "
            f"is available; {advice}"
        )
