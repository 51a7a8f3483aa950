"""Uniform grids that are never stored."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from paulitrain import _core
from paulitrain._checks import EPSILON, Array, as_double, as_numbers, check_finite
from paulitrain._memory import require_memory

MAX_QUBITS = 60
# A point this far outside, as a share of the length, is an end that was rounded on its way here.
END_MARGIN = 1e-12
# Nodes that are closer than this share of their axis are at one place.
_SAME_PLACE = 1e-13


@dataclasses.dataclass(frozen=True)
class Grid:
    """The ``2**num_qubits`` evenly spaced nodes on one axis of a problem. They are never stored.

    Get one from `SturmLiouville.grid`, `EllipticProblem.grid` or a solution's ``grid``.
    ``len(grid)`` counts the nodes, ``grid[indices]`` gives the positions for an integer, an array
    of them or a slice, and ``numpy.asarray(grid)`` gives all. Each parameter is also a read-only
    attribute.

    Parameters
    ----------
    interval : (float, float)
        The left and the right end.
    num_qubits : int
        The base-2 logarithm of the number of nodes.
    offsets : (float, float)
        How far each end lies beyond the outermost node, in units of `h`: 1 for a Dirichlet end,
        and 0.5 for any other. A grid that `solve` picks may stop further short of a singular end.

    Examples
    --------
    >>> from paulitrain import SturmLiouville
    >>> grid = SturmLiouville(interval=(0, 5)).grid(2)
    >>> grid.h, np.asarray(grid)
    (1.0, array([1., 2., 3., 4.]))
    """

    interval: tuple[float, float]
    num_qubits: int
    offsets: tuple[float, float]

    @property
    def h(self) -> float:
        """The distance between neighbouring nodes."""
        return (self.interval[1] - self.interval[0]) / (len(self) - 1 + sum(self.offsets))

    def __len__(self) -> int:
        return 1 << self.num_qubits

    def __getitem__(self, indices: Any) -> Any:
        if isinstance(indices, slice):
            chosen = range(len(self))[indices]
            require_memory(40 * len(chosen), "listing these nodes", "index the grid for fewer")
            return positions(
                self, chosen.start + chosen.step * np.arange(len(chosen), dtype=np.int64)
            )
        array = np.asarray(indices)
        # NumPy makes floats of an empty list.
        is_integer = array.dtype.kind in "iu" or not array.size
        if not is_integer or np.any((array < -len(self)) | (array >= len(self))):
            raise IndexError(f"indices must be integers within the 2**{self.num_qubits} nodes")
        return positions(self, array.astype(np.int64) % len(self))[()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)


def _points(grid: Grid, shift: float = 0.0) -> tuple[float, float, float, float, float, int]:
    """UniformPoints of cpp/grid/positions.h."""
    (a, b), (left, right) = grid.interval, grid.offsets
    return a, b, grid.h, left + shift, right - shift, 1 << grid.num_qubits


def positions(grid: Grid, nodes: Array | range, shift: float = 0.0) -> Array:
    """The positions `shift` spacings past these nodes."""
    if isinstance(nodes, range):
        return _core.range_positions(_points(grid, shift), nodes.start, nodes.step, len(nodes))
    return _core.positions(_points(grid, shift), nodes)


def interpolate(
    grid: Grid, at_nodes: Callable[[Array], Array], beyond: Callable[[int], Any], x: Array
) -> Array:
    """A function of the nodes, taken linearly between them, at a flat array of x.

    Its last axis follows the nodes. `beyond` gives its value one spacing past the left (0) or
    right (1) end.
    """
    nodes, weights = _core.interpolation_weights(_points(grid), x)
    values = at_nodes(np.clip(nodes, 0, len(grid) - 1))
    for side, ghost in enumerate((-1, len(grid))):
        if (is_ghost := nodes == ghost).any():
            values = np.where(is_ghost, beyond(side), values)
    terms = weights * values
    result: Array = terms[..., ::2] + terms[..., 1::2]
    return result


def abscissa_rounding(grid: Grid, nodes: Array) -> Array:
    """By how many spacings rounding may move the positions of these nodes."""
    from_end = np.minimum(nodes, len(grid) - nodes)
    spacings: Array = np.abs(positions(grid, nodes)) / grid.h + from_end
    return EPSILON / 2 * spacings


def check_inside(interval: tuple[float, float], name: str, points: ArrayLike) -> Array:
    x = as_double(as_numbers(name, points))
    a, b = interval
    # NaN fails both comparisons.
    if x.dtype.kind != "c" and a < x.min(initial=b) and x.max(initial=a) < b:
        return x
    check_finite(name, x)
    margin = END_MARGIN * (b - a) if math.isfinite(b - a) else 0.0
    if x.dtype.kind == "c" or np.any((x < a - margin) | (x > b + margin)):
        raise ValueError(f"{name} must lie in the interval ({a}, {b})")
    return np.asarray(np.clip(x, a, b))


def nearest_nodes(grid: Grid, points: ArrayLike) -> Array:
    x = check_inside(grid.interval, "points", points).ravel()
    index = np.rint((x - grid.interval[0]) / grid.h - grid.offsets[0])
    return np.clip(index.astype(np.int64), 0, len(grid) - 1)


def first_nodes_from(grid: Grid, x: Array, shift: float = 0.0) -> Array:
    """For each x, the first node whose position, plus `shift` spacings, is not below it."""
    # Bisection, since on a fine grid rounding can move the fractional index by many nodes.
    nodes = np.zeros(len(x), np.int64)
    for bit in reversed(range(grid.num_qubits if len(x) else 0)):
        nodes += (positions(grid, nodes + ((1 << bit) - 1), shift) < x).astype(np.int64) << bit
    return nodes


def have_same_nodes(grid: Grid, other: Grid) -> bool:
    if grid == other:
        return True
    gap = max(abs(grid[end] - other[end]) for end in (0, -1))
    length = grid.interval[1] - grid.interval[0]
    return grid.num_qubits == other.num_qubits and bool(gap <= _SAME_PLACE * length)
