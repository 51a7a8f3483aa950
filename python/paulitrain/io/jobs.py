"""Running the shards of a decomposition on an executor, into a function or into files."""

import functools
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from pathlib import Path
from typing import Any, TypeVar

from paulitrain._progress import progress_bar
from paulitrain.decomposition.sharding import DEFAULT_BYTES, Shard, identity, shards
from paulitrain.io import archive
from paulitrain.io.atomic import PathLike
from paulitrain.pauli.pauli_sum import PauliSum

T = TypeVar("T")

_SHARD_FILES = "shard-*-of-*.ptz"


def _call(task: Callable[[Shard], T], shard: Shard, token: str) -> T:
    return task(shard)


def _run(task: Callable[[Shard], T], parts: Sequence[Shard], executor: Executor | None) -> list[T]:
    with progress_bar("shards", total=len(parts), unit="shards") as bar:
        if executor is None:
            results = []
            for shard in parts:
                results.append(task(shard))
                bar.update()
            return results
        # Dask takes equal tasks for one, and would replay an earlier call's result or error.
        futures, token = [], uuid.uuid4().hex
        try:
            for shard in parts:
                futures.append(executor.submit(_call, task, shard, token))
            for future in as_completed(futures):
                future.result()
                bar.update()
        finally:
            for future in futures:
                future.cancel()
    return [future.result() for future in futures]


def _reduce(function: Callable[[PauliSum], T], threads: int | None, shard: Shard) -> T:
    return function(shard(threads=threads))


def map_shards(
    operator: Any,
    function: Callable[[PauliSum], T],
    *,
    executor: Executor | None = None,
    max_bytes: int = DEFAULT_BYTES,
    threads: int | None = None,
) -> list[T]:
    """Return a list of ``function(terms)`` for each of the `shards` of an operator, in order.

    Parameters
    ----------
    operator : Tridiagonal or SciPy sparse matrix
        The operator to decompose, of size ``2**n`` by ``2**n``.
    function : callable
        Takes a shard's `PauliSum`, in the process that computed it. Only its result is sent back.
    executor : concurrent.futures.Executor, optional
        The default runs the shards here, in turn. A process pool needs `function` and the
        operator's callables to pickle. For Dask, pass ``client.get_executor()``.
    max_bytes : int, default 2**30
        The working memory of one shard, beside the operator itself. At least 16384.
    threads : int, optional
        The number of threads for each shard. The default is all cores.

    Examples
    --------
    >>> from paulitrain import PauliSum, laplacian
    >>> sum(map_shards(laplacian(32), PauliSum.one_norm))
    34.0
    """
    if not callable(function):
        raise TypeError(f"function must be callable, not {type(function).__name__}")
    task = functools.partial(_reduce, function, threads)
    return _run(task, shards(operator, max_bytes=max_bytes), executor)


def _path(folder: Path, shard: Shard) -> Path:
    return folder / f"shard-{shard.index:06}-of-{shard.count:06}.ptz"


def _refusal(path: Path) -> ValueError:
    return ValueError(
        f"{path} was made from another operator, or with another max_bytes; use an empty folder"
    )


def _check(folder: Path, shard: Shard) -> None:
    path = _path(folder, shard)
    try:
        header = archive.read_header(path)
    except ValueError as error:
        raise ValueError(f"{error}; delete it, and it will be made again") from error
    if header.get("shard") != identity(shard):
        raise _refusal(path)


def _write(folder: Path, threads: int | None, shard: Shard) -> None:
    if not folder.is_dir():
        raise FileNotFoundError(
            f"a worker has no folder {folder}; give a folder on a disk that all workers share"
        )
    path = _path(folder, shard)
    archive.write(path, shard(threads=threads), {"shard": identity(shard)})


def write_shards(
    operator: Any,
    folder: PathLike,
    *,
    executor: Executor | None = None,
    max_bytes: int = DEFAULT_BYTES,
    threads: int | None = None,
) -> list[Path]:
    """Save each of the `shards` of an operator to a file. A rerun skips the finished files.

    Parameters
    ----------
    operator : Tridiagonal or SciPy sparse matrix
        The operator to decompose, of size ``2**n`` by ``2**n``.
    folder : str or path
        Where the files go. It is made if it is missing, and all workers must see it.
    executor : concurrent.futures.Executor, optional
        As in `map_shards`. The default runs the shards here, in turn.
    max_bytes : int, default 2**30
        The working memory of one shard, beside the operator itself. At least 16384.
    threads : int, optional
        The number of threads for each shard. The default is all cores.

    Returns
    -------
    list of pathlib.Path
        The file of each shard, in order, for `load`.

    Raises
    ------
    ValueError
        If the folder has a shard that is corrupt, or was made from other entries or with another
        `max_bytes`. Nothing is written then.

    Examples
    --------
    >>> from paulitrain import laplacian, load
    >>> sum(len(load(path)) for path in write_shards(laplacian(5), "terms"))
    32
    """
    parts, place = shards(operator, max_bytes=max_bytes), Path(folder).resolve()
    place.mkdir(parents=True, exist_ok=True)
    paths = [_path(place, shard) for shard in parts]
    present = set(place.glob(_SHARD_FILES))
    for stranger in sorted(present - set(paths))[:1]:
        raise _refusal(stranger)
    started = [shard for shard in parts if paths[shard.index] in present]
    _run(functools.partial(_check, place), started, executor)
    rest = [shard for shard in parts if paths[shard.index] not in present]
    _run(functools.partial(_write, place, threads), rest, executor)
    # Listing the folder, rather than asking for each file, refreshes a network disk's cache.
    if missing := sorted(set(paths) - set(place.glob(_SHARD_FILES))):
        raise FileNotFoundError(
            f"the workers wrote {len(missing)} shards, such as {missing[0].name}, that are not in "
            f"{place} here; give a folder on a disk that all workers share"
        )
    # A worker that was killed leaves its partial file behind.
    for partial in place.glob(".shard-*.partial"):
        partial.unlink(missing_ok=True)
    return paths
