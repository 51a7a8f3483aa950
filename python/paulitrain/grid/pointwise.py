"""Finding out whether a function's value at a point depends on the other points passed."""

import contextlib
import functools
import inspect
from typing import Any

import numpy as np

from paulitrain._checks import Array
from paulitrain.grid.sampling import Function, evaluate

# A function is called again on a few points, with each of them first in turn.
_LEADERS = 6
# Vectorised arithmetic may round a value differently in another batch, but by far less than this.
SAME_VALUE = 1e-9


def _at_one_number(f: Function, x: Any) -> Any:
    return f(x) if isinstance(x, float) else None


def _led_by(leader: float, f: Function, x: Any) -> Any:
    return f(np.append(leader, x))[1:].reshape(np.shape(x))


def casts_to_first_result(f: Any) -> bool:
    """np.vectorize gives every result the type of its first one, which may be an integer."""
    return isinstance(f, np.vectorize) and f.otypes is None and f.signature is None


def _names_such_a_function(f: Function) -> bool:
    if not inspect.isfunction(f):
        return False
    named = [f.__globals__.get(name) for name in f.__code__.co_names]
    # A cell is empty while its variable is unset.
    with contextlib.suppress(ValueError):
        named += [cell.cell_contents for cell in f.__closure__ or ()]
    return any(map(casts_to_first_result, named))


def pointwise(name: str, f: Function, x: Array, *, is_sampled_whole: bool = False) -> Function:
    """Return f in a form whose value at a point owes nothing to the other points passed.

    It is tried at x. A function that is only ever called on the whole grid may depend on it.
    """
    if isinstance(f, np.vectorize) and casts_to_first_result(f):
        return functools.partial(_at_one_number, f.pyfunc)
    one_at_a_time, is_suspect = functools.partial(_at_one_number, f), _names_such_a_function(f)
    values = evaluate(name, one_at_a_time if is_suspect else f, x, tolerant=True)
    x, values = x[np.isfinite(values)], values[np.isfinite(values)]
    if len(x) < 2:
        return f
    allowed = SAME_VALUE * np.abs(values).max()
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
