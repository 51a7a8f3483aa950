"""A packed sum acting on arrays. `train/pauli_states.py` adds the same for an MPS."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from paulitrain import _core
from paulitrain._checks import EPSILON, Array, as_double, as_numbers, check_finite, warn
from paulitrain._memory import require_memory
from paulitrain.pauli.algebra import one_norm
from paulitrain.pauli.segment import Segment, X

_ADVICE = "hold the state as an MPS"
# A result has lost its digits if its round-off is over this share of it.
LOST_SHARE = 1e-5
# A step along an axis can flip all its bits, as from 0111 to 1000. A stencil that loses digits has
# terms that flip at least this many qubits, and a spin model or a molecule has none.
STENCIL_FLIPS = 8


def _checked(state: Any, num_qubits: int, most_axes: int) -> Array:
    array = as_numbers("state", state)
    if not 1 <= array.ndim <= most_axes or len(array) != 1 << num_qubits:
        kind = "a vector" if most_axes == 1 else "a vector, or a matrix of columns,"
        raise ValueError(
            f"state has shape {array.shape}; it must be {kind} of length 2**{num_qubits}"
        )
    return array


def as_rows(state: Any, num_qubits: int) -> Array:
    """What stands left of ``@``, checked before it is transposed so that errors describe it."""
    array = as_numbers("state", state)
    if not 1 <= array.ndim <= 2 or array.shape[-1] != 1 << num_qubits:
        raise ValueError(
            f"state has shape {array.shape}; it must be a vector, or a matrix of rows, of length "
            f"2**{num_qubits}"
        )
    if array.ndim == 2:
        check_finite("state", array)
    return array


def _contiguous(vector: Array, dtype: np.dtype[Any]) -> Array:
    if vector.dtype != dtype or not vector.flags.c_contiguous:
        require_memory(dtype.itemsize * len(vector), f"a {dtype} copy of the state", _ADVICE)
    return np.require(vector, dtype, ["C", "A"])


def _not_finite(state: Array) -> OverflowError:
    check_finite("state", state)
    return OverflowError("the result is past the range of float64; scale the state down first")


def _dtype(segments: Sequence[Segment], state: Array, num_qubits: int) -> np.dtype[Any]:
    is_complex = state.dtype.kind == "c" or _core.has_complex_entries(segments, num_qubits)
    return np.dtype(np.complex128 if is_complex else np.float64)


def is_array(value: Any) -> bool:
    return isinstance(value, list | tuple) or hasattr(value, "__array__")


@functools.singledispatch
def apply(state: Any, segments: Sequence[Segment], num_qubits: int, threads: int) -> Any:
    """The sum times a vector, or times each column of a matrix."""
    if not is_array(state):
        return NotImplemented
    array = _checked(state, num_qubits, 2)
    dtype = _dtype(segments, array, num_qubits)
    require_memory(dtype.itemsize * array.size, "the result", _ADVICE)
    out = np.empty(array.shape[::-1], dtype)
    for column, row in zip(np.atleast_2d(array.T), np.atleast_2d(out), strict=True):
        if not _core.apply_sum(segments, _contiguous(column, dtype), row, threads):
            raise _not_finite(array)
    return out.T


@functools.singledispatch
def expectation(state: Any, segments: Sequence[Segment], num_qubits: int, threads: int) -> complex:
    """``conj(state) @ sum @ state``."""
    vector = _checked(state, num_qubits, 1)
    # In a real vector, a Hermitian sum's imaginary entries cancel against their transposes.
    is_real = vector.dtype.kind != "c" and all(s.values.dtype.kind != "c" for s in segments)
    dtype = np.dtype(np.float64) if is_real else _dtype(segments, vector, num_qubits)
    value = _core.vector_expectation(segments, _contiguous(vector, dtype), threads)
    if not np.isfinite(value):
        raise _not_finite(vector)
    return value


@functools.singledispatch
def norm(state: Any) -> float:
    vector = as_double(as_numbers("state", state))
    return math.sqrt(np.vdot(vector, vector).real)


@functools.singledispatch
def unit_state(state: Any, num_qubits: int) -> Any:
    """The state over its norm, in the form that it came in."""
    if not is_array(state):
        raise TypeError(f"state must be an MPS or a vector, not {type(state).__name__}")
    vector = as_double(_checked(state, num_qubits, 1))
    check_finite("state", vector)
    if not (largest := np.abs(vector).max()):
        raise ValueError("state is zero")
    return vector / largest / norm(vector / largest)


@functools.singledispatch
def image_norm(state: Any, segments: Sequence[Segment], num_qubits: int, threads: int) -> float:
    """Of the sum times the state."""
    return float(scipy.linalg.norm(apply(state, segments, num_qubits, threads)))


def _has_wide_spectrum(segments: Sequence[Segment]) -> bool:
    """Whether its levels may be so finely spaced that round-off is more than LOST_SHARE of that."""
    if any(_core.count_ones(s.shapes[:, X]).max(initial=0) >= STENCIL_FLIPS for s in segments):
        return True
    sizes = [np.abs(segment.values) for segment in segments]
    least, most = min(map(np.min, sizes)), max(map(np.max, sizes))
    # The finest spacing is about least**2 / most, as in perturbation theory.
    return bool(LOST_SHARE * (least / most) ** 2 <= EPSILON)


def check_round_off(
    value: complex, state: Any, segments: Sequence[Segment], num_qubits: int, threads: int
) -> None:
    """Warn if an expectation value is lost at the low end of a wide spectrum, as of a stencil.

    One that vanishes by symmetry, or on a scale that the terms have in common, is simply zero.
    """
    if not (segments and _has_wide_spectrum(segments) and 0 < (length := norm(state)) < math.inf):
        return
    width, mean = sum(map(one_norm, segments)), abs(value) / length / length
    if LOST_SHARE * mean > EPSILON * width:
        return
    # This holds for a semidefinite sum, and fails where large parts of either sign cancel.
    spread = image_norm(state, segments, num_qubits, threads) / length
    if (spread / width) ** 2 <= mean / width + EPSILON:
        warn(
            f"round-off has taken the digits of this expectation value: it is {abs(value):.3g} in "
            f"size, and may be off by up to {EPSILON * width * length * length:.1g}. For a "
            "differential operator on a fine grid, use fewer qubits, or the values of solve"
        )
