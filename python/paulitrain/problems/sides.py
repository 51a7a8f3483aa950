"""A user's condition on one side, as the operator's part of it and the data that drive u."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.grid.user_function import probe
from paulitrain.linalg.tensors import replaced
from paulitrain.problems.boundaries import Condition, Convection, Dirichlet, End, Flux, Robin
from paulitrain.problems.coefficients import Box, Coefficient, Sign
from paulitrain.problems.time_dependent import TimeDependent, split_at_zero

_SIDE_NAMES = ("left", "right")


class Side(NamedTuple):
    """One end of an interval, or one side of a box. On an interval its coefficients are numbers."""

    stated: Condition
    end: End  # the condition without its data
    # Whether one object was given for both sides of its axis. Its value is then meant for those
    # that can take one, and not for an infinite end or the axis of a cylinder.
    is_shared: bool
    # u on the side, or outside it. Where this is None, the call's `boundary_values` apply.
    value: Coefficient | None = None
    inflow: Coefficient | None = None
    # The h of a Convection, if it varies along the side. `end` then has an h of 1.
    transfer: Coefficient | None = None
    # The value or the inflow, if it depends on time. Those fields then have it at time 0.
    timed: TimeDependent | None = None
    is_cut: bool = False  # whether it stands for an infinite end

    @property
    def data(self) -> Coefficient | None:
        return self.value or self.inflow

    @property
    def has_data(self) -> bool:
        return bool(self.timed or (self.data and self.data.constant != 0))

    @property
    def lets_drift_through(self) -> bool:
        """Whether its condition is on ``p u'`` alone, and not on all that flows."""
        return self.stated == "neumann" or isinstance(self.stated, Robin)


def _called_on_side(function: Callable[..., Any], axis: int, x: float, *coordinates: Any) -> Any:
    """Keep the shapes that the user's function gets, since a probe is finding out what it takes."""
    across = coordinates[axis]
    on_side: Any = np.full_like(across, x) if isinstance(across, np.ndarray) else x
    return function(*replaced(coordinates, axis, on_side))


def _flat_along(field: Coefficient, axis: int, coordinates: Sequence[Array]) -> Array:
    """Return its values with the length 1 along an axis on which they do not depend."""
    return field.anywhere(replaced(coordinates, axis, np.zeros([1] * coordinates[axis].ndim)))


def _on_side(name: str, given: Any, box: Box, axis: int, x: float, sign: Sign) -> Coefficient:
    """Return it where that axis has the coordinate x, as a number unless it varies there."""
    make = functools.partial(Coefficient, name, box=box, sign=sign, may_be_complex=sign is Sign.ANY)
    if not callable(given):
        return make(given)
    if len(box) == 1:
        place = [np.array([x])]
        function = probe(name, given, place)
        return make(function(place).item())
    field = make(functools.partial(_called_on_side, given, axis, x))
    if other_axes := tuple(other for other in field.axes if other != axis):
        return field.derived(functools.partial(_flat_along, field, axis), other_axes)
    return make(field.at([np.array([a / 2 + b / 2]) for a, b in box]).item(0))


def side_of(conditions: tuple[Condition, Condition], box: Box, axis: int, index: int) -> Side:
    """`index` is 0 for the left side of the axis, and 1 for the right."""
    condition, x = conditions[index], box[axis][index]
    side = functools.partial(Side, condition, is_shared=conditions[0] is conditions[1])
    if not isinstance(condition, Dirichlet | Flux | Convection):
        return side(condition)
    if math.isinf(x):
        return side("dirichlet")
    place = f"on the {_SIDE_NAMES[index]} " + (f"side of axis {axis}" if len(box) > 1 else "end")

    def name(argument: str) -> str:
        return f"{type(condition).__name__}'s {argument} {place}"

    argument = "outside" if isinstance(condition, Convection) else "value"
    at_zero, timed = split_at_zero(name(argument), getattr(condition, argument), len(box))
    data = _on_side(name(argument), at_zero, box, axis, x, Sign.ANY)
    if timed:
        timed = dataclasses.replace(timed, f=functools.partial(_called_on_side, timed.f, axis, x))
    if isinstance(condition, Dirichlet):
        return side("dirichlet", value=data, timed=timed)
    if isinstance(condition, Flux):
        return side("neumann", inflow=data, timed=timed)
    h, outward = _on_side(name("h"), condition.h, box, axis, x, Sign.RATE), 2 * index - 1
    if h.constant == 0:
        return side("neumann")
    if h.constant is None:
        return side(Robin(1, outward), value=data, transfer=h, timed=timed)
    return side(Robin(h.constant, outward), value=data, timed=timed)


def check_infinite_ends(conditions: tuple[Condition, Condition], ends: tuple[float, float]) -> None:
    """One condition for both ends is meant for the finite one. Data for the other would be lost."""
    is_shared = conditions[0] is conditions[1] and any(map(math.isfinite, ends))
    for name, condition, end in zip(_SIDE_NAMES, conditions, ends, strict=True):
        data = getattr(condition, "value", getattr(condition, "outside", 0))
        if math.isinf(end) and not is_shared and (callable(data) or data != 0):
            raise ValueError(
                f"the {name} end is infinite, where u dies away, so it cannot take {condition}; "
                "give a finite interval"
            )


def check_no_data(caller: str, sides: Iterable[Side]) -> None:
    for side in sides:
        if side.has_data:
            raise ValueError(
                f"{caller} takes no boundary data, but the problem has {side.stated}; make its "
                "data zero, or use steady_state, diffuse or evolve"
            )
