"""Threads: how many to use, and how to share the process with them."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

from paulitrain import _core
from paulitrain._checks import check_int

MAX_THREADS = 1024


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

    NumPy's pool, SciPy's pool and OpenMP would fight for the cores. So meanwhile the train kernels
    share out their products themselves, over `threads`, or as many as an enclosing block has. The
    setting of BLAS is global, so entries are counted.
    """

    def __init__(self) -> None:
        # The counts to go back to. A child that is forked during a solve inherits them.
        self._counts: list[int] = []
        self._teams = threading.local()
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @cached
    def _pools(self) -> Any:
        return ThreadpoolController().select(user_api="blas")

    def _set(self, counts: list[int]) -> None:
        # From threadpoolctl 3.8 on, a thread that sets a count owns it until one of its `with`
        # blocks ends. Another thread may be the last to leave, so this block, which limits no
        # library, ends at once.
        with self._pools.select(user_api="none").limit():
            for pool, count in zip(self._pools.lib_controllers, counts, strict=True):
                pool.set_num_threads(count)

    @contextlib.contextmanager
    def __call__(self, threads: int | None = None) -> Iterator[None]:
        outer = getattr(self._teams, "size", None)
        size = self._teams.size = threads or outer or thread_count()
        _core.set_team_size(size)
        with self._lock:
            if self._users == 0:
                self._counts = self._counts or [p.num_threads for p in self._pools.lib_controllers]
                self._set([1] * len(self._counts))
            self._users += 1
        try:
            yield
        finally:
            self._teams.size = outer
            _core.set_team_size(outer or 1)
            with self._lock:
                self._users = max(0, self._users - 1)
                if self._users == 0 and self._counts:
                    self._set(self._counts)
                    self._counts = []


serial_blas = _SerialBlas()
