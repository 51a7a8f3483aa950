"""A user's condition on one side, as the operator's part of it and the data that drive u."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from paulitrain.grid.user_function import probe
from paulitrain.problems.boundaries import Condition, Convection, Dirichlet, End, Flux, Robin
from paulitrain.problems.coefficients import Box, Coefficient, Sign

_SIDE_NAMES = ("left", "right")


class Side(NamedTuple):
    """On one axis, each of its coefficients is a number."""

    stated: Condition
    end: End  # the condition without its data
    # u on the side, or outside it. Where this is None, the call's `boundary_values` apply.
    value: Coefficient | None = None
    inflow: Coefficient | None = None
    # The h of a Convection, if it varies along the side. `end` then has an h of 1.
    transfer: Coefficient | None = None

    @property
    def has_data(self) -> bool:
        return any(data and data.constant != 0 for data in (self.value, self.inflow))


def _pinned(function: Callable[..., Any], axis: int, end: float, *coordinates: Any) -> Any:
    """Call it on the side, whatever the coordinate across that is."""
    moved = list(coordinates)
    moved[axis] = np.full_like(moved[axis], end) if isinstance(moved[axis], np.ndarray) else end
    return function(*moved)


def _on_side(name: str, given: Any, box: Box, axis: int, side: int, sign: Sign) -> Coefficient:
    end = box[axis][side]
    field = functools.partial(
        Coefficient, name, box=box, sign=sign, may_be_complex=sign is Sign.ANY
    )
    if callable(given) and len(box) == 1:
        place = [np.array([end])]
        given = probe(name, given, place)(place).item()
    elif callable(given):
        pinned = field(functools.partial(_pinned, given, axis, end))
        if along := tuple(other for other in pinned.axes if other != axis):
            return pinned.derived(functools.partial(_across, pinned, axis, end), along)
        given = pinned.at([np.array([a / 2 + b / 2]) for a, b in box]).item(0)
    return field(given)


def _across(field: Coefficient, axis: int, end: float, coordinates: Any) -> Any:
    """One coordinate stands for all those across the side."""
    moved = list(coordinates)
    moved[axis] = np.full([1] * moved[axis].ndim, end)
    return field.anywhere(moved)


def side_of(condition: Condition, box: Box, axis: int, side: int) -> Side:
    if not isinstance(condition, Dirichlet | Flux | Convection):
        return Side(condition, condition)
    if math.isinf(box[axis][side]):
        return Side(condition, "dirichlet")
    place = f"on the {_SIDE_NAMES[side]} " + (f"side of axis {axis}" if len(box) > 1 else "end")

    def read(field: str, sign: Sign = Sign.ANY) -> Coefficient:
        name = f"{type(condition).__name__}'s {field} {place}"
        return _on_side(name, getattr(condition, field), box, axis, side, sign)

    if isinstance(condition, Dirichlet):
        return Side(condition, "dirichlet", value=read("value"))
    if isinstance(condition, Flux):
        return Side(condition, "neumann", inflow=read("value"))
    h, outward = read("h", Sign.RATE), 2 * side - 1
    if h.constant == 0:
        return Side(condition, "neumann")
    if h.constant is None:
        return Side(condition, Robin(1, outward), value=read("outside"), transfer=h)
    return Side(condition, Robin(h.constant, outward), value=read("outside"))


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
                "data zero, or use steady_state or diffuse"
            )
