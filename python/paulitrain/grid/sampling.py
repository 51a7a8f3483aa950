"""Calling a user's function of x."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from paulitrain._checks import Array, as_double, as_numbers

Function: TypeAlias = Callable[[Any], Any]

# A function that returns one number for an array is asked at this many points whether it means it.
_CONSTANT_CHECKS = 16
# A function is called again on a few points, with each of them first in turn.
_LEADERS = 6
# Vectorised arithmetic may round a value differently in another batch, but by far less than this.
_SAME_VALUE = 1e-9


def _at_number(f: Function, x: float) -> Any:
    try:
        return f(x)
    except (TypeError, AttributeError):
        # It may take only arrays. If it fails on one too, both errors are shown.
        return np.ravel(f(np.array([x])))[0]


def evaluate(name: str, f: Function, x: Array, *, tolerant: bool = False) -> Array:
    """Return f at a flat array of x, whether f takes arrays or only numbers.

    With `tolerant`, a point at which f fails gives NaN.
    """

    def one_by_one(points: Array) -> Array:
        results = []
        for point in points.tolist():
            try:
                results.append(_at_number(f, point))
            except (ArithmeticError, ValueError) as error:
                if not tolerant:
                    raise ValueError(f"{name} failed at x = {point}: {error}") from error
                results.append(np.nan)
        return as_numbers(f"the result of {name}", results)

    # Branches of np.where may overflow harmlessly.
    with np.errstate(all="ignore"):
        try:
            result = f(x.copy()) if len(x) > 1 else None
        except (TypeError, ValueError, AttributeError):
            result = None
        values = one_by_one(x) if result is None else as_numbers(f"the result of {name}", result)
        if values.ndim == 0:
            is_constant = np.all(one_by_one(x[:: 1 + len(x) // _CONSTANT_CHECKS]) == values)
            values = np.full(x.shape, values) if is_constant else one_by_one(x)
    if values.shape != x.shape:
        raise ValueError(f"{name} returned shape {values.shape} for x of shape {x.shape}")
    return as_double(values)


def sample(name: str, f: Function, x: Array) -> Array:
    """The same, but every value must be finite."""
    values = evaluate(name, f, x)
    if not (finite := np.isfinite(values)).all():
        at = np.argmin(finite)
        raise ValueError(f"{name} is {values[at]} at x = {x[at]}; it must be finite on the grid")
    return values


def sample_extended(f: Function, x: Array) -> Array | None:
    """f in the platform's long double, or None if f does not compute in it."""
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(f(x.astype(np.longdouble)))
    except (TypeError, ValueError, AttributeError, ArithmeticError):
        return None
    is_extended = values.dtype.kind in "fc" and values.real.dtype == np.longdouble
    return values if is_extended and values.shape == x.shape and np.isfinite(values).all() else None


def _at_one_number(f: Function, x: Any) -> Any:
    return f(x) if isinstance(x, float) else None


def _led_by(leader: float, f: Function, x: Any) -> Any:
    return f(np.append(leader, x))[1:].reshape(np.shape(x))


def _casts_to_first_result(f: Any) -> bool:
    """np.vectorize gives every result the type of its first one, which may be an integer."""
    return isinstance(f, np.vectorize) and f.otypes is None and f.signature is None


def _names_such_a_function(f: Function) -> bool:
    if not inspect.isfunction(f):
        return False
    named = [f.__globals__.get(name) for name in f.__code__.co_names]
    # A cell is empty while its variable is unset.
    with contextlib.suppress(ValueError):
        named += [cell.cell_contents for cell in f.__closure__ or ()]
    return any(map(_casts_to_first_result, named))


def pointwise(name: str, f: Function, x: Array, *, is_sampled_whole: bool = False) -> Function:
    """Return f in a form whose value at a point owes nothing to the other points passed.

    It is tried at x. A function that is only ever called on the whole grid may depend on it.
    """
    if isinstance(f, np.vectorize) and _casts_to_first_result(f):
        return functools.partial(_at_one_number, f.pyfunc)
    one_at_a_time, is_suspect = functools.partial(_at_one_number, f), _names_such_a_function(f)
    values = evaluate(name, one_at_a_time if is_suspect else f, x, tolerant=True)
    x, values = x[np.isfinite(values)], values[np.isfinite(values)]
    if len(x) < 2:
        return f
    allowed = _SAME_VALUE * np.abs(values).max()
    ranked = np.argsort(values.real)[np.linspace(0, len(x) - 1, _LEADERS).astype(np.int64)]
    orders = [np.concatenate([ranked[i:], ranked[:i]]) for i in range(_LEADERS)]
    # The last leaves out both extremes, which a function may have been scaled by.
    orders.append(ranked[1:-1])

    def at(chosen: Array) -> Array:
        return evaluate(name, f, x[chosen], tolerant=True)

    def agree(a: Array, b: Array) -> bool:
        return bool(np.all(np.abs(a - b) <= allowed))

    batches = [at(order) for order in orders]
    if all(agree(batch, values[order]) for batch, order in zip(batches, orders, strict=True)):
        return f
    # Random noise is not a dependence. The fit reports it.
    if np.isfinite(batches[0]).all() and not agree(at(orders[0]), batches[0]):
        return f
    # With np.vectorize somewhere inside it, a batch is right whenever a float comes first.
    alone = values if is_suspect else np.full(len(x), np.nan, complex)
    # A function of the whole array may not take a number at all.
    with contextlib.suppress(AttributeError, LookupError, TypeError, ValueError):
        alone[ranked] = evaluate(name, one_at_a_time, x[ranked], tolerant=True)
    known = np.flatnonzero(np.isfinite(alone))
    for leader in ranked if len(known) else []:
        if agree(at(np.append(leader, known))[1:], alone[known]):
            return functools.partial(_led_by, x[leader], f)
    if is_suspect:
        return one_at_a_time
    if is_sampled_whole:
        return f
    raise ValueError(
        f"{name} is a function whose value at a point depends on the other points passed, as with "
        "v.min() or np.gradient. It is called on a few points at a time, so work such parts out "
        "beforehand, or give a Table"
    )
