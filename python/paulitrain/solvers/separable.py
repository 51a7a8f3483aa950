"""Problems that are a sum of one-dimensional ones."""

import functools
import heapq
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from paulitrain._checks import Array, check_int, check_type
from paulitrain._runtime import serial_blas, thread_count
from paulitrain.methods.elements.adaptivity import solve_elements
from paulitrain.problems.scaled import ScaledProblem
from paulitrain.problems.sturm_liouville import SturmLiouville, on_grid
from paulitrain.solvers.solving import solve
from paulitrain.solvers.spectrum import Spectrum, geometry_of, when_read
from paulitrain.train.base import approximating, cores_of
from paulitrain.train.mps import MPS


def _lowest_sums(values: Sequence[Array], k: int) -> Array:
    """The index tuples of the k lowest sums, in order."""

    def entry(index: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        return math.fsum(axis[i] for axis, i in zip(values, index, strict=True)), index

    heap = [entry((0,) * len(values))]
    found: list[tuple[int, ...]] = []
    while heap and len(found) < k:
        found.append(index := heapq.heappop(heap)[1])
        # Raising only the last raised axis, or a later one, reaches each tuple once.
        first = max((axis for axis, i in enumerate(index) if i), default=0)
        for axis in range(first, len(values)):
            if index[axis] + 1 < len(values[axis]):
                heapq.heappush(heap, entry((*index[:axis], index[axis] + 1, *index[axis + 1 :])))
    return np.array(found)


def _levels_used(axes: Sequence[tuple[SturmLiouville, int]], k: int, threads: int) -> list[int]:
    """How many levels of each axis the k lowest sums take. It is usually far fewer than k."""
    problems = [ScaledProblem(on_grid(*axis), threads) for axis in axes]
    most = [min(k, 1 << problem.num_qubits) for problem in problems]
    # Equal axes would each use about the d-th root of k. Try twice that, and double what runs out.
    tried = [min(limit, 2 + math.ceil(2 * k ** (1 / len(axes)))) for limit in most]
    while True:
        with serial_blas():
            values = [
                solve_elements(problem, count, 0).pairs.values[:count] * problem.value_unit
                for problem, count in zip(problems, tried, strict=True)
            ]
        used: list[int] = (_lowest_sums(values, k).max(axis=0) + 1).tolist()
        counts = zip(used, tried, most, strict=True)
        more = [min(2 * count, limit) if own == count else count for own, count, limit in counts]
        if more == tried:
            return used
        tried = more


def _product_states(spectra: Sequence[Spectrum], indices: Array) -> list[MPS]:
    products = []
    for row in indices:
        factors = [spectrum.states[i] for spectrum, i in zip(spectra, row, strict=True)]
        cores = [core for factor in factors for core in cores_of(factor)]
        error = math.prod(1 + factor.truncation_error for factor in factors) - 1
        products.append(approximating(MPS, cores, error))
    return products


def solve_separable(
    problems: Sequence[SturmLiouville], num_qubits: int | Sequence[int], k: int = 1, **options: Any
) -> Spectrum:
    """Find the k lowest eigenpairs of a sum of one-dimensional operators, one for each axis.

    Values are sums over the axes, with degenerate ones all kept. States are products: the first
    axis has the first cores, so ``to_dense()`` reshapes to (x, y, ...). `Spectrum.indices` gives
    the level of each axis.

    Parameters
    ----------
    problems : sequence of SturmLiouville
    num_qubits : int, or one per axis
    k : int
    **options
        Passed to `solve`.

    Examples
    --------
    >>> side = SturmLiouville(interval=(0, np.pi))
    >>> solve_separable([side, side], 30, k=4).values.round(9)
    array([2., 5., 5., 8.])
    """
    if not isinstance(problems, Sequence) or not problems:
        raise TypeError("problems must be a list of SturmLiouville problems, one for each axis")
    for problem in problems:
        check_type("each of problems", problem, SturmLiouville)
    counts: list[Any] = (
        list(num_qubits) if np.iterable(num_qubits) else [num_qubits] * len(problems)
    )
    if len(counts) != len(problems):
        raise ValueError(f"num_qubits has {len(counts)} items for {len(problems)} problems")
    axes = list(zip(problems, counts, strict=True))
    sizes = [len(problem.grid(n)) for problem, n in axes]
    k = check_int("k", k, 1, math.prod(sizes))
    used = _levels_used(axes, k, thread_count(options.get("threads")))
    spectra = [solve(*axis, m, **options) for axis, m in zip(axes, used, strict=True)]
    indices = _lowest_sums([spectrum.values for spectrum in spectra], k)
    levels = list(zip(spectra, indices.T, strict=True))
    values = np.array([spectrum.values[own] for spectrum, own in levels])
    return Spectrum(
        np.array([math.fsum(column) for column in values.T]),
        when_read(functools.partial(_product_states, spectra, indices)),
        np.sum([spectrum.errors[own] for spectrum, own in levels], axis=0),
        all(spectrum.converged for spectrum in spectra),
        [stage for spectrum in spectra for stage in spectrum.history],
        indices,
        [geometry_of(spectrum).axes[0] for spectrum in spectra],
        np.prod([geometry_of(spectrum).scales[own] for spectrum, own in levels], axis=0),
    )
