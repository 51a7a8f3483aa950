"""The wells of a potential. A sweep changes one axis at a time, so it must start in each."""

import numpy as np

from paulitrain._checks import Array
from paulitrain.methods.elements.many_axes.equation import Equation

# The figures here are tuned. A descent needs only to end well within a state's width of the bottom.
_RANDOM_STARTS, _DESCENTS, _MOST_WELLS = 24, 8, 8
# What a step tries along its axis, as shares of the axis: these moves, and these places.
_MOVES = np.outer([-1, 1], 2.0 ** -np.arange(2, 17)).ravel()
_PLACES = np.linspace(0, 1, 17)
# A barrier is looked for at these shares of the way between two wells.
_BETWEEN, _LEAST_BARRIER = np.linspace(0, 1, 9), 1e-3
# A cloud has this many pairs of opposite points, and one of these widths, as a share of each axis.
_CLOUD_PAIRS, _WIDTHS = 4, 2.0 ** np.arange(-30, -1)


def _descended(equation: Equation, points: Array, last: Array) -> Array:
    rows = np.arange(len(points))
    for done in range(_DESCENTS):
        for axis, end in enumerate(last):
            tried = points[:, axis, None] + np.append(0, _MOVES) * end
            # The first descents stay in their own wells.
            if done >= _DESCENTS // 2:
                tried = np.hstack([tried, np.tile(_PLACES * end, (len(points), 1))])
            tried = np.rint(tried.clip(0, end))
            best = equation.lines_through(points, axis, tried).argmin(axis=1)
            points[:, axis] = tried[rows, best]
    return points


def _is_apart(equation: Equation, one: Array, other: Array) -> bool:
    values = equation.potential(list(np.rint(np.outer(other - one, _BETWEEN) + one[:, None])))
    return bool(values[1:-1].max() - values[[0, -1]].max() > _LEAST_BARRIER * (1 + np.ptp(values)))


def _cloud(equation: Equation, well: Array, last: Array, rng: np.random.Generator) -> Array:
    """Points about a well, as far out as the kinetic energy of that width outweighs the potential.

    A state does not feel the very bottom, which may be a pole.
    """
    directions = rng.uniform(-1, 1, (_CLOUD_PAIRS, len(well))) * last
    offsets = np.vstack([directions, -directions]) * _WIDTHS[:, None, None]
    clouds = np.rint(well + offsets).clip(0, last)
    means = equation.potential(list(clouds.T)).mean(axis=0)
    is_felt = np.abs(np.diff(means)) > _WIDTHS[1:] ** -2
    return np.asarray(clouds[np.argmax(np.append(is_felt, True))])


def find_wells(equation: Equation, rng: np.random.Generator) -> Array:
    """A cloud of points in each, as (well, point, axis). Descents also start at named points."""
    lines, named = equation.lines, equation.grid.definition.points
    last = np.array([line.size - 1.0 for line in lines])
    given = np.transpose([line.place(x) for line, x in zip(lines, named.T, strict=True)])
    starts = np.vstack([given, last / 2, last * rng.random((_RANDOM_STARTS, len(lines)))])
    points = _descended(equation, np.rint(starts.clip(0, last)), last)
    depths = equation.potential(list(points.T))
    wells: list[Array] = []
    for point in points[np.lexsort((depths, np.arange(len(points)) >= len(given)))]:
        if len(wells) < len(given) + _MOST_WELLS and all(
            _is_apart(equation, point, w) for w in wells
        ):
            wells.append(point)
    return np.array([_cloud(equation, well, last, rng) for well in wells])
