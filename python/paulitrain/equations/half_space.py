"""A half-space that starts at one temperature. It keeps that far away, and the rest dies away."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from paulitrain._checks import TINY
from paulitrain.equations.equation import Result, Task
from paulitrain.functions.line import LineFunction
from paulitrain.functions.products import ProductFunctions
from paulitrain.problems.boundaries import Convection, Flux
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.sides import Side
from paulitrain.problems.sturm_liouville import Definition
from paulitrain.problems.time_dependent import TimeDependent
from paulitrain.train import chain

# An earlier result is cut nearer than this, and is constant from there on.
_FAR_AWAY = 1e300


def far_value(definition: Definition, task: Task) -> complex:
    """Return the value of u0 towards an infinite end if u keeps it there, and otherwise 0."""
    if not (definition.is_infinite and task.equation.smooths):
        return 0.0
    if definition.coefficients[1].constant != 0 or definition.gauge or definition.timed_q:
        return 0.0
    # What a drift carries of a constant must be the same everywhere, and no side may count it.
    counts_flow = any(isinstance(side.stated, Flux | Convection) for side in definition.sides)
    if definition.drift and (definition.drift.constant is None or counts_flow):
        return 0.0
    u0, side = Coefficient("u0", task.initial), definition.infinite_sides[0]
    if u0.known:
        u0.check_covers((definition.interval,))
        return cast(complex, u0.anywhere([np.array([(2 * side - 1) * _FAR_AWAY])]).item())
    return u0.constant or 0.0


def _difference(f: Callable[..., Any], constant: complex, *arguments: Any) -> Any:
    return f(*arguments) - constant


def _less(given: Any, constant: complex) -> Any:
    if isinstance(given, TimeDependent):
        return dataclasses.replace(given, f=_less(given.f, constant))
    return functools.partial(_difference, given, constant) if callable(given) else given - constant


def _side_less(side: Side, constant: complex) -> Side:
    if side.value is None:
        return side
    value = Coefficient(side.value.name, side.value.constant - constant)
    return side._replace(value=value, timed=side.timed and _less(side.timed, constant))


def less_far_value(definition: Definition, task: Task, far: complex) -> tuple[Definition, Task]:
    """Return the problem and the task whose solution is u less its far value."""
    takes_values = [
        math.isfinite(end) and not side.value and side.end != "neumann"
        for end, side in zip(definition.interval, definition.sides, strict=True)
    ]
    given = task.boundary_values
    if isinstance(given, tuple | list | np.ndarray) and np.shape(given) == (2,):
        given = np.subtract(given, far * np.array(takes_values))
    elif any(takes_values):
        given = _less(given, far)
    sides = [_side_less(side, far) for side in definition.sides]
    return definition._replace(sides=sides), task._replace(
        initial=task.initial - far, boundary_values=given
    )


def with_far_value(result: Result, far: complex) -> Result:
    ((rest,),) = cast(ProductFunctions, result.function).factors
    if isinstance(nodal := rest.nodal, list):
        nodal = chain.add(nodal, chain.constant(rest.grid.num_qubits, far))
    else:
        constant = far * np.eye(1, nodal.coefficients.shape[1])
        nodal = nodal._replace(coefficients=nodal.coefficients + constant)
    beyond = np.array([rest.past_end(0, side) + far for side in (0, 1)])
    u = LineFunction(rest.axis._replace(at_infinity=far), nodal, beyond)
    error = result.error * rest.root_mean_square() / (u.root_mean_square() + TINY)
    return result._replace(function=ProductFunctions.of(u), error=error, saw_no_data=False)
