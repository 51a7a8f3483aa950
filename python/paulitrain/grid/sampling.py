"""Calling a user's function of x."""

from collections.abc import Callable
from typing import Any

import numpy as np

from paulitrain._checks import Array, as_double, as_numbers

# A function that returns one number for an array is asked at this many points whether it means it.
_CONSTANT_CHECKS = 16


def sample(name: str, f: Callable[[Any], Any], x: Array) -> Array:
    """Return f at a flat array of x, whether f takes arrays or only numbers."""

    def one_by_one(points: Array) -> Array:
        results = []
        for point in points.tolist():
            try:
                results.append(f(point))
            except (ArithmeticError, ValueError) as error:
                raise ValueError(f"{name} failed at x = {point}: {error}") from error
        return as_numbers(f"the result of {name}", results)

    # Branches of np.where may overflow harmlessly. What is returned is checked below.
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
    if not (finite := np.isfinite(values)).all():
        at = np.argmin(finite)
        raise ValueError(f"{name} is {values[at]} at x = {x[at]}; it must be finite on the grid")
    return as_double(values)
