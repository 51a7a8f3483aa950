"""Argument checks whose errors name the argument, its value and what is allowed."""

import importlib
import math
import numbers
import operator
import secrets
import sys
import warnings
from collections.abc import Collection
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

EPSILON = sys.float_info.epsilon
# A matrix has a symmetry to round-off if what breaks it is this small beside its largest entry.
# Products of matrices, eigh and expm leave a few ulps; this is what a diagonal's entries are
# promised against their own largest.
SYMMETRY_ROUND_OFF = 100 * EPSILON
# Keeps a divisor or a logarithm finite, and is too small to change anything else.
TINY = 1e-300

_PACKAGE = str(Path(__file__).parent)


def check_int(name: str, value: Any, low: int, high: int | None = None) -> int:
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if number < low or (high is not None and number > high):
        allowed = f"at least {low}" if high is None else f"between {low} and {high}"
        raise ValueError(f"{name} is {number}; it must be {allowed}")
    return number


def check_seed(seed: Any) -> int:
    """None stands for a fresh one."""
    return secrets.randbits(64) if seed is None else check_int("seed", seed, 0)


def check_real(name: str, value: Any) -> float:
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} is {value}; it must be finite")
    return float(value)


def check_nonnegative(name: str, value: Any) -> float:
    number = check_real(name, value)
    if number < 0:
        raise ValueError(f"{name} is {value}; it must not be negative")
    return number


def check_positive(name: str, value: Any) -> float:
    number = check_real(name, value)
    if number <= 0:
        raise ValueError(f"{name} is {value}; it must be positive")
    return number


def is_scalar(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "biufc"
    # SymPy's numbers, such as sqrt(2), are not Python's, but say that they are numbers.
    return (
        isinstance(value, numbers.Number | np.bool_) or getattr(value, "is_number", False) is True
    )


def are_zero(*given: Any) -> bool:
    """Whether each is the number 0, as opposed to another number, a function or an array."""
    return all(is_scalar(value) and value == 0 for value in given)


def check_scalar(name: str, value: Any) -> complex:
    """Return a finite number, as a float if it has no imaginary part."""
    if not is_scalar(value):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = complex(value)
    if not (math.isfinite(number.real) and math.isfinite(number.imag)):
        raise ValueError(f"{name} is {value}; it must be finite")
    return number if number.imag else number.real


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not isinstance(value, str | numbers.Integral) or value not in choices:
        raise ValueError(f"{name} is {value!r}; choose from {', '.join(map(repr, choices))}")


def check_type(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be of type {kind.__name__}, not {type(value).__name__}")


def as_numbers(name: str, value: Any) -> Array:
    """Return an array of some numeric dtype, without copying where possible."""
    if type(value) is not np.ndarray and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; give them values with .filled()")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged: its rows differ in length") from None
    if array.dtype.kind in "biufc":
        return array
    if array.dtype.kind in "US":
        raise TypeError(f"{name} holds strings; it must hold numbers")
    if array.dtype.kind != "O":
        raise TypeError(f"{name} has dtype {array.dtype}; it must hold numbers")
    for item in array.flat:
        if getattr(item, "free_symbols", None):
            raise TypeError(f"{name} has {item}; give its symbols values first")
        if not is_scalar(item):
            raise TypeError(f"{name} must hold numbers, not {type(item).__name__}")
    return real_if_possible(array.astype(np.complex128))


def as_double(array: Array) -> Array:
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)


def real_if_possible(array: Array) -> Array:
    if array.dtype.kind == "c" and not array.imag.any():
        return array.real.copy()
    return array


def check_finite(name: str, array: Array) -> None:
    if array.dtype.kind not in "fc":
        return
    finite = np.isfinite(array)
    if not finite.all():
        where = tuple(int(i) for i in np.unravel_index(np.argmin(finite), array.shape))
        cause = "NaN" if np.isnan(array[where]) else "infinity"
        index = where[0] if len(where) == 1 else where
        raise ValueError(f"{name} contains {cause} at index {index}; it must be finite")


def call_on(name: str, function: Any, *arguments: Array) -> Array:
    """Call a user's vectorised function; a constant answer is broadcast."""
    try:
        result = function(*arguments)
    except (TypeError, ValueError) as error:
        if type(error) not in (TypeError, ValueError):
            raise
        raise type(error)(f"{name}, called on an array of indices: {error}") from error
    values = as_double(as_numbers(f"the result of {name}", result))
    shape = arguments[0].shape
    if values.ndim == 0:
        return np.broadcast_to(values, shape)
    if values.shape != shape:
        raise ValueError(f"{name} returned shape {values.shape} for an argument of shape {shape}")
    return values


def qubits_of(size: int) -> int | None:
    """Return n if size is 2**n with n >= 1."""
    return size.bit_length() - 1 if size >= 2 and size & (size - 1) == 0 else None


def set_bits(mask: int) -> list[int]:
    """The positions of the ones, lowest first."""
    return [i for i in range(mask.bit_length()) if mask >> i & 1]


def import_optional(module: str, requirement: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"this needs {requirement}: pip install {requirement}") from error


def warn(message: str) -> None:
    """Issue a RuntimeWarning that points at the first caller outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
