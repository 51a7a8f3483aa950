"""Boundary values on a box: a function that has them on the Dirichlet sides and on the holes."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.elements.box.forms import Basis, Form
from paulitrain.elements.box.system import Pencil, System
from paulitrain.linalg.tensors import along_each, banded_if_faster
from paulitrain.problems.box import BoxDefinition, BoxGrid
from paulitrain.problems.coefficients import Box, Coefficient

# A node this near to a hole's edge, as a share of the axis, takes the value on the edge itself,
# where a formula may have a branch cut.
_ON_THE_EDGE = 2.0**-28


def _on_face(field: Coefficient, face: Box, coordinates: Sequence[Array]) -> Array:
    # Across the face, one coordinate stands for them all.
    moved = [
        x.clip(a, b) if a < b else np.full([1] * x.ndim, a)
        for x, (a, b) in zip(coordinates, face, strict=True)
    ]
    return field.at(moved, may_step_aside=True)


def face_of(box: Box, axis: int, side: int) -> Box:
    return (*box[:axis], (box[axis][side],) * 2, *box[axis + 1 :])


def _dirichlet_sides(grid: BoxGrid) -> list[tuple[int, int]]:
    lines = enumerate(grid.lines)
    return [(a, side) for a, line in lines for side in (0, 1) if line.ends[side] == "dirichlet"]


def valued_sides(grid: BoxGrid) -> list[tuple[int, int]]:
    """Return the axis and the side of each side that takes boundary values."""
    return _dirichlet_sides(grid) + [(term.axis, term.side) for term in grid.form.of_kind("robin")]


class BoundaryData(NamedTuple):
    """Each list has a real part and any imaginary one, or none for zero. Keys are (axis, side)."""

    on_sides: Mapping[tuple[int, int], Sequence[Coefficient]]  # for each of `valued_sides`
    on_holes: Sequence[Coefficient]
    inflows: Mapping[tuple[int, int], Sequence[Coefficient]]

    @property
    def has_values(self) -> bool:
        return bool(self.on_holes) or any(self.on_sides.values())

    @property
    def lists(self) -> list[Sequence[Coefficient]]:
        return [*self.on_sides.values(), self.on_holes, *self.inflows.values()]

    def fields(self, definition: BoxDefinition) -> list[Coefficient]:
        """Return the data on each face where they vary, so that their features can be detected."""
        faces = [(parts, definition.box, *place) for place, parts in self.on_sides.items()]
        faces += itertools.product(
            [self.on_holes], definition.holes, range(len(definition.box)), (0, 1)
        )
        found = [part for parts in self.inflows.values() for part in parts if part.axes]
        for parts, box, axis, side in faces:
            face = face_of(box, axis, side)
            for part in parts:
                if axes := tuple(a for a in part.axes if face[a][0] < face[a][1]):
                    found.append(part.derived(functools.partial(_on_face, part, face), axes))
        return found


class Lifting(NamedTuple):
    """u is this function, plus one that is zero on the Dirichlet sides and in the holes."""

    core: Array
    # What the stiffness and the mass make of it. The first is less what Robin sides supply.
    stiffness: Array
    mass: Array


class _Region(NamedTuple):
    spans: list[Array]  # masks of the unknowns that it spans on each axis
    x: list[Array]  # their coordinates


class Lifter:
    """Makes the Lifting of any boundary values on one mesh."""

    def __init__(self, system: System) -> None:
        self._system, grid = system, system.grid
        self._spaces = spaces = [space.with_ends() for space in system.spaces]
        self.bases = list(map(Basis, spaces))  # with unknowns at the Dirichlet ends
        places, matrices = zip(*(space.interpolation() for space in spaces), strict=True)
        self._matrices = list(map(banded_if_faster, matrices))
        pairs = zip((space.line for space in spaces), places, strict=True)
        self._x = [line.x(nodes).clip(*line.grid.interval) for line, nodes in pairs]
        self._sides = {place: self._side(*place) for place in valued_sides(grid)}
        self._holes = list(map(self._hole, grid.holes, grid.definition.holes))
        self._pencil = Pencil(system, system.elements, self.bases)
        self._robins = {
            (robin.term.axis, robin.term.side): Form(robin, system.elements, self.bases)
            for robin in system.of_kind("robin")
        }

    def padded(self, cores: Array) -> Array:
        """Give cores zeros for the unknowns at the Dirichlet ends."""
        ends = [[int(end == "dirichlet") for end in space.line.ends] for space in self._spaces]
        return np.pad(cores, [[0, 0], *ends])

    def _side(self, axis: int, side: int) -> _Region:
        spans, x = [np.ones(len(x), bool) for x in self._x], list(self._x)
        spans[axis] = np.arange(len(x[axis])) == side * (len(x[axis]) - 1)
        x[axis] = np.array([self._spaces[axis].line.grid.interval[side]])
        return _Region(spans, x)

    def _hole(self, nodes: Sequence[tuple[int, int]], box: Box) -> _Region:
        spans, coordinates = [], []
        for space, ends, all_x, (low, high) in zip(self._spaces, nodes, self._x, box, strict=True):
            spans.append(space.unknowns_of(*ends))
            x, (a, b) = all_x[spans[-1]], space.line.grid.interval
            if space.line.is_ring and ends[0] > 0 and spans[-1][0]:
                x[0] = b
            for edge in (low, high):
                x[np.abs(x - edge) <= _ON_THE_EDGE * (b - a)] = edge
            # On a coarse grid, the nodes of a thin hole can lie beside it.
            coordinates.append(x.clip(low, high))
        return _Region(spans, coordinates)

    def _core(
        self, given: Sequence[tuple[_Region, Sequence[Coefficient]]], dtype: np.dtype
    ) -> Array:
        """Interpolate in those regions, of which a later one wins. Other unknowns are zero."""
        shape = [len(x) for x in self._x]
        values, is_given = np.zeros(shape, dtype), np.zeros(shape, bool)
        for (spans, x), parts in given:
            values[np.ix_(*spans)] = sum(
                unit * (part.at(np.ix_(*x), may_step_aside=True) if part.axes else part.constant)
                for unit, part in zip((1, 1j), parts, strict=False)
            )
            is_given[np.ix_(*spans)] = True
        return np.asarray(along_each(self._matrices, values) * is_given)

    def __call__(self, data: BoundaryData) -> Lifting:
        system, pencil = self._system, self._pencil
        dtype = np.dtype(complex) if any(len(parts) > 1 for parts in data.lists) else system.dtype
        sides = {place: (region, data.on_sides[place]) for place, region in self._sides.items()}
        held = [sides[place] for place in _dirichlet_sides(system.grid)]
        core = self._core([*held, *((hole, data.on_holes) for hole in self._holes)], dtype)
        (stiffness,) = pencil.images(pencil.stiffness, core)
        for place, robin in self._robins.items():
            supply = robin.apply(self._core([sides[place]], dtype)[None])
            stiffness -= system.zero_holes(supply).ravel()
        return Lifting(core, stiffness, pencil.images([pencil.mass], core)[0])
