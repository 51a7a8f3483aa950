"""Problems that are a sum of one-dimensional ones."""

import functools
import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from paulitrain._checks import Array, check_int, check_type
from paulitrain._memory import require_memory
from paulitrain._runtime import serial_blas, thread_count
from paulitrain.equations.eigen.separable import AxisValues, levels_used, lowest_sums
from paulitrain.functions.products import ProductFunctions
from paulitrain.problems.sides import check_no_data
from paulitrain.problems.sturm_liouville import SturmLiouville, definition_of
from paulitrain.problems.time_dependent import check_is_static
from paulitrain.results.spectrum import Spectrum, functions_of, spectrum_of
from paulitrain.solvers.options import timed_parts_of
from paulitrain.solvers.solving import solve
from paulitrain.train.base import approximating, cores_of
from paulitrain.train.mps import MPS

# The measured peak, for each level and for each of its axes.
_BYTES_PER_SUM, _BYTES_PER_TERM = 180, 37


def _product_states(spectra: Sequence[Spectrum], indices: Array) -> list[MPS]:
    products = []
    for row in indices:
        factors = [spectrum.states[i] for spectrum, i in zip(spectra, row, strict=True)]
        cores = [core for factor in factors for core in cores_of(factor)]
        error = math.prod(1 + factor.truncation_error for factor in factors) - 1
        products.append(approximating(MPS, cores, error))
    return products


def solve_separable(
    problems: Sequence[SturmLiouville],
    num_qubits: int | Sequence[int | None] | None = None,
    k: int = 1,
    **options: Any,
) -> Spectrum:
    """Find the k lowest eigenpairs of a sum of one-dimensional operators, one for each axis.

    Parameters
    ----------
    problems : sequence of SturmLiouville
        The problem along each axis.
    num_qubits : int, or one for each axis, optional
        Solve the stencil on ``2**num_qubits`` points of each axis. The default, or None for one
        axis, is to solve the differential equation itself.
    k : int, default 1
        How many levels to find, degenerate ones counted.
    **options
        The keyword options of `solve`, but for `first` and `near`. They apply to each axis.

    Returns
    -------
    Spectrum
        Its values are sums over the axes, and `Spectrum.indices` gives the level of each axis. Its
        states are products. The first axis has the first cores, so ``to_dense()`` reshapes to
        (x, y, ...).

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
        check_is_static("solve_separable", timed_parts_of(problem))
        if definition_of(problem).drift:
            raise ValueError("solve_separable cannot take a drift; use solve, on up to three axes")
        check_no_data("solve_separable", definition_of(problem).sides)
    counts: list[Any] = (
        list(num_qubits) if np.iterable(num_qubits) else [num_qubits] * len(problems)
    )
    if len(counts) != len(problems):
        raise ValueError(f"num_qubits has {len(counts)} items for {len(problems)} problems")
    axes = list(zip(problems, counts, strict=True))
    if options.get("first") or options.get("near") is not None:
        raise ValueError("solve_separable finds the lowest sums, and takes neither first nor near")
    axis_values = [AxisValues(*axis, thread_count(options.get("threads"))) for axis in axes]
    k = check_int("k", k, 1, math.prod(axis.capacity for axis in axis_values))
    size = k * (_BYTES_PER_SUM + _BYTES_PER_TERM * len(axes))
    require_memory(size, f"listing {k} levels", "ask for a smaller k")
    with serial_blas():
        used = levels_used(axis_values, k)
    spectra = [solve(*axis, m, **options) for axis, m in zip(axes, used, strict=True)]
    indices = lowest_sums([spectrum.values for spectrum in spectra], k)

    def on_each_axis(name: str) -> Array:
        """Return a field of the axes' spectra, as (axis, level)."""
        pairs = zip(spectra, indices.T, strict=True)
        return np.array([getattr(spectrum, name)[levels] for spectrum, levels in pairs])

    values = on_each_axis("values")
    sums = np.array([math.fsum(column) for column in values.real.T])
    lines = [cast(ProductFunctions, functions_of(spectrum)) for spectrum in spectra]
    scales = np.prod([line.scales[at] for line, at in zip(lines, indices.T, strict=True)], axis=0)
    return spectrum_of(
        ProductFunctions([line.factors[0] for line in lines], indices.copy(), scales),
        values=sums + 1j * values.imag.sum(axis=0) if np.iscomplexobj(values) else sums,
        states=functools.partial(_product_states, spectra, indices),
        errors=on_each_axis("errors").sum(axis=0),
        converged=all(spectrum.converged for spectrum in spectra),
        history=[stage for spectrum in spectra for stage in spectrum.history],
        indices=indices,
        grid_errors=on_each_axis("grid_errors").sum(axis=0),
        state_errors=np.linalg.norm(on_each_axis("state_errors"), axis=0),
    )
