"""Files that appear whole or not at all."""

import contextlib
import os
import re
import shutil
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

STANDARD_STREAM = "-"


def descriptor_of(path: PathLike) -> int | None:
    """The open descriptor that a name such as /dev/stdout stands for."""
    name = os.fspath(path)
    if name == STANDARD_STREAM:
        return 1
    if name in ("/dev/stdout", "/dev/stderr"):
        return 1 if name.endswith("out") else 2
    numbered = re.fullmatch(rf"/(?:dev|proc/self|proc/{os.getpid()})/fd/(\d+)", name)
    return int(numbered[1]) if numbered else None


def check_writable(path: PathLike, *inputs: PathLike) -> None:
    if any(
        os.path.isfile(given) and Path(given).resolve() == Path(path).resolve() for given in inputs
    ):
        raise ValueError(f"writing {path} would overwrite the input")
    if Path(path).is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if not Path(path).parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {Path(path).parent}")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Write beside the target, and move into place only on success."""
    check_writable(path)
    if (descriptor := descriptor_of(path)) is not None:
        # Opening it by name would empty a file that the shell has opened for appending.
        sys.stdout.flush()
        with open(descriptor, "wb", closefd=False) as stream:
            yield stream
        return
    given = Path(path)
    if given.exists() and not given.is_file():
        # A pipe or a device is written to, never replaced.
        with given.open("wb") as stream:
            yield stream
        return
    target = given.resolve()
    partial = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:12]}.partial")
    try:
        with partial.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
