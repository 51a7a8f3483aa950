"""How many modes a wave needs on each axis, and which axes need their walls."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.elements.box.trigonometric import TrigonometricGrid, fast_size
from paulitrain.equations.smooth_waves.states import State
from paulitrain.equations.smooth_waves.steps import Splitting

# All of these are tuned. A check has this share of the modes of each axis.
CHECK_MODES = 0.85
# The modes that it lacks may hold this share of the allowed error, or else the axis grows.
TAIL_SHARE = 0.4
# If they hold this many times that, the steps that led there are redone.
_TAIL_OVERSHOOT = 2
_LEAST_GROWTH, _MOST_GROWTH = 1.1, 1.8
# The bulk of u is all but this share of it. An axis has at least so many modes.
BULK, LEAST_MODES = 1e-2, 24
# What the samples miss of q is bounded with no regard to the wave's motion, so only this share of
# the bound counts as error.
_ALIASING_COUNTED = 0.02
# The grid grows to keep that under this share of the allowed error.
_ALIASING_ALLOWED = 0.2
# For how far it grows, the aliasing is taken to fall as this power of the count of modes.
_ALIASING_ORDER = 8


class GridNeeds(NamedTuple):
    shape: tuple[int, ...]
    walls_met: set[int]  # axes that can no longer be taken for rings
    must_redo: bool  # whether the steps that showed this are spoilt
    bulk: int  # see `bulk_of`


def check_grid(grid: TrigonometricGrid) -> TrigonometricGrid:
    """Return one of fast sizes, with about the check's share of the modes."""
    shape = []
    for size in grid.shape:
        tried = map(fast_size, range(int(CHECK_MODES * size), 0, -2))
        shape.append(next(found for found in tried if found < size))
    return grid.with_shape(shape)


def aliasing_rate(splitting: Splitting, density: Array) -> float:
    """Return the error per unit of time from sampling q, for a wave of that abs(u)**2."""
    return _ALIASING_COUNTED * math.sqrt(np.mean(density * splitting.aliasing**2))


def at_end(density: Array, axis: int, side: int) -> float:
    """Return the root mean square of u in the two outermost cells at one end of an axis."""
    return math.sqrt(density.take([-2, -1] if side else [0, 1], axis).mean())


def bulk_of(tails: Sequence[Array]) -> int:
    """Return the most modes that the bulk of u has on any axis, from its `State.tails`."""
    return max(LEAST_MODES, *(int(np.sum(of_axis > BULK * of_axis[0])) for of_axis in tails))


def _needed_size(tails: Array, aliasing: float) -> int:
    """`tails` are those of `State.tails`. They and the aliasing are divided by their limits."""
    size, growth = len(tails), aliasing ** (1 / _ALIASING_ORDER)
    lower, upper = int(CHECK_MODES**2 * size), int(CHECK_MODES * size)
    if tails[upper] > 1:
        # They are taken to go on falling as a power of the count.
        power = max(math.log(tails[lower] / tails[upper]) / math.log(upper / lower), 1.0)
        growth = max(growth, tails[upper] ** (1 / power))
    return fast_size(size * np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH)) if growth > 1 else size


def grid_needs(
    splitting: Splitting, end: State, density: Array, allowed: float, span: float
) -> GridNeeds:
    """Judge some steps by the state at their `end`, and by their mean of abs(u)**2.

    `allowed` is the root mean square error that u may have after the time `span`.
    """
    met = {
        a for a in splitting.joined if max(at_end(density, a, 0), at_end(density, a, 1)) > allowed
    }
    aliasing = aliasing_rate(splitting, density) * span / (_ALIASING_ALLOWED * allowed)
    tails = [of_axis / (TAIL_SHARE * allowed) for of_axis in end.tails()]
    # The splitting's aliasing has the length 1 along an axis that q ignores.
    aliasings = [aliasing if size > 1 else 0.0 for size in splitting.aliasing.shape]
    largest = max(of_axis[int(CHECK_MODES * len(of_axis))] for of_axis in tails)
    must_redo = bool(met or max(aliasings) > 1 or largest > _TAIL_OVERSHOOT)
    return GridNeeds(tuple(map(_needed_size, tails, aliasings)), met, must_redo, bulk_of(tails))
