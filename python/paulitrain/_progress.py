"""Progress bars on standard error."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Protocol

from tqdm import tqdm

_REDRAW_SECONDS = 0.25


class Bar(Protocol):
    def update(self, n: int = 1) -> object: ...
    def reset(self, total: int) -> object: ...


class _Hidden:
    def update(self, n: int = 1) -> None:
        pass

    def reset(self, total: int) -> None:
        pass


@contextlib.contextmanager
def progress_bar(
    title: str, *, total: int | None = None, unit: str | None = None, shown: bool | None = None
) -> Iterator[Bar]:
    """By default it is shown on a terminal. Without a unit, it is only a clock.

    A thread redraws it, so that it moves during a long step too.
    """
    if shown is None:
        shown = bool(getattr(sys.stderr, "isatty", bool)())
    if not shown:
        yield _Hidden()
        return
    layout = None if unit else "{desc} [{elapsed}]"
    with tqdm(desc=title, total=total, unit=f" {unit}", bar_format=layout, leave=False) as bar:
        finished = threading.Event()

        def redraw() -> None:
            while not finished.wait(_REDRAW_SECONDS):
                bar.refresh()

        painter = threading.Thread(target=redraw, daemon=True)
        painter.start()
        try:
            yield bar
        finally:
            finished.set()
            painter.join()
