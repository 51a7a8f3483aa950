"""Timing, peak memory and reporting for the benchmarks. Memory is read from Linux's /proc."""

import functools
import gc
import sys
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import paulitrain as pt
from paulitrain import _core

GIB = 2**30
# A virtual machine supplies fresh memory slowly to the first few runs. The best of more runs is
# faster by luck, so close rivals get as many as we do.
REPEATS = 7


class Measured(NamedTuple):
    seconds: float  # the best run
    peak: float  # GiB resident, for the whole process
    added: float  # GiB above what was resident before the call
    result: Any


def _resident(field):
    status = Path("/proc/self/status")
    if not status.exists():
        return float("nan")
    line = next(line for line in status.read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) * 1024 / GIB


def measure(call, repeats=3):
    best, result = float("inf"), None
    for _ in range(repeats):
        result = None
        gc.collect()
        if Path("/proc/self/clear_refs").exists():
            Path("/proc/self/clear_refs").write_text("5")
        before = _resident("VmRSS")
        start = time.perf_counter()
        result = call()
        best = min(best, time.perf_counter() - start)
    peak = _resident("VmHWM")
    return Measured(best, peak, peak - before, result)


def measure_short(call, repeats=10):
    """For milliseconds. A collection before each run would empty the caches."""
    return measure(call, 1)._replace(seconds=min(timeit.repeat(call, number=1, repeat=repeats)))


def best_of(call, settings, error_of, aim):
    """Print a peer's fastest setting that meets the aim, or else its best. Returns its seconds."""
    # NumPy's BLAS pool would fight the peers' own threads.
    with threadpool_limits(1, "blas"):
        runs = [
            measure(functools.partial(call, *own), 2 if len(settings) > 1 else 1)
            for own in settings
        ]
    errors = [error_of(run.result) for run in runs]
    i = min(range(len(runs)), key=lambda i: (max(errors[i], aim), runs[i].seconds))
    name = getattr(call, "func", call).__name__
    shown = tuple(getattr(value, "__name__", value) for value in settings[i])
    print(f"    {name}{shown} {runs[i].seconds:.2g} s, error {errors[i]:.0e}", flush=True)
    return runs[i].seconds


def fill_seconds():
    """The unit for work that memory bounds."""
    return measure(lambda: np.full(2**28, 1.0), 4).seconds


def copy_seconds(*arrays):
    """The time that two threads take to copy them into new memory."""

    def copy():
        copies = [np.empty_like(array) for array in arrays]
        with ThreadPoolExecutor(2) as pool:
            for to, source in zip(copies, arrays, strict=True):
                list(pool.map(np.copyto, np.array_split(to, 2), np.array_split(source, 2)))
        return copies

    return measure(copy, REPEATS).seconds


def header(title):
    print(f"{title} ({_core.simd_level}, {_core.default_threads()} threads)", flush=True)


def run_parts(*parts):
    """Run the functions that the command line names, or else all of them."""
    by_name = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or by_name:
        by_name[name]()


def report(work, run, error, comparison):
    print(
        f"{work:<46} {run.seconds:9.3g} s {run.peak:6.2f} GiB  error {error:7.1e}  {comparison}",
        flush=True,
    )


def paulikit_calls(matrix, hermitian, chunk_sizes):
    """Its fastest function at each setting worth trying. The calls drop each chunk as it comes."""
    from paulikit.algorithms.fwht import parallel_decompose_arrays

    def drain(**options):
        fixed = {
            "n_workers": 2,
            "executor": "thread",
            "assume_dense": isinstance(matrix, np.ndarray),
        }
        return sum(
            len(chunk[-1]) for chunk in parallel_decompose_arrays(matrix, **fixed, **options)
        )

    return [
        functools.partial(drain, chunk_size=size, assume_hermitian=assumed)
        for size in chunk_sizes
        for assumed in {False, hermitian}
    ]


def paulikit_seconds(matrix, hermitian, chunk_sizes, repeats=1):
    calls = paulikit_calls(matrix, hermitian, chunk_sizes)
    return min(measure(call, repeats).seconds for call in calls)


def written(operator):
    result = pt.decompose(operator)
    assert len(result.coeffs) == len(result)
    return result


def sampled_error(result, entries, count=6):
    """The largest error of a few written coefficients, against direct sums.

    entries(rows, cols) gives the operator.
    """
    rng = np.random.default_rng(0)
    j = np.arange(2**result.num_qubits)
    worst = 0.0
    for at in rng.integers(len(result), size=count).tolist():
        term = next(chunk for i, chunk in enumerate(result.chunks(max(at, 1))) if i == bool(at))
        term = next(term.chunks(1))
        x, z = int(term.x[0]), int(term.z[0])
        signs = 1.0 - 2.0 * (np.bitwise_count(j & z) & 1)
        exact = (-1j) ** ((x & z).bit_count() % 4) * np.mean(signs * entries(j ^ x, j))
        worst = max(worst, abs(result.coeffs[at] - exact))
    return worst
