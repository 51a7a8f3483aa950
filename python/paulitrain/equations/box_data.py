"""What drives u on a box: the data on its boundary, and all that depends on time."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from paulitrain._checks import Array, is_scalar
from paulitrain.elements.box.lifting import BoundaryData, face_of, valued_sides
from paulitrain.equations.equation import Task, no_side_for_values, side_takes_no_data
from paulitrain.problems.box import BoxDefinition, BoxGrid
from paulitrain.problems.coefficients import Box, Coefficient
from paulitrain.problems.time_dependent import TimeDependent, TimedField, split_at_zero
from paulitrain.problems.time_scan import SAME_TIME

# An axis and a side of it. None stands for the holes, and all sides without data of their own.
_Place: TypeAlias = tuple[int, int] | None
_Parts: TypeAlias = Mapping[_Place, Sequence[Coefficient]]


def parts_of(field: Coefficient) -> list[Coefficient]:
    """Return the real part and any imaginary part, or nothing for the number zero."""
    return [] if field.constant == 0 else field.parts()


def _insides(definition: BoxDefinition) -> list[Box]:
    """Well inside a hole, the boundary values need not be defined."""
    return [
        tuple((math.nextafter(a, b), math.nextafter(b, a)) for a, b in hole)
        for hole in definition.holes
    ]


def _parts_at_zero(grid: BoxGrid, boundary_values: Any) -> _Parts:
    definition, valued = grid.definition, valued_sides(grid)
    at_zero, is_timed = split_at_zero("boundary_values", boundary_values, len(definition.box))
    if not (is_scalar(at_zero) or callable(at_zero)):
        raise TypeError(
            "boundary_values must be a number, or one function of the coordinates for all sides "
            "and holes; to give a side its own, state it as Dirichlet(value) in the problem"
        )
    common = parts_of(Coefficient("boundary_values", at_zero, definition.box, _insides(definition)))
    has_takers = grid.holes or not all(definition.sides[place].value for place in valued)
    if (common or is_timed) and not has_takers:
        raise no_side_for_values()
    parts: dict[_Place, Sequence[Coefficient]] = {None: common}
    for place, side in definition.sides.items():
        if side.data and (place in valued or side.inflow):
            parts[place] = parts_of(side.data)
        elif side.has_data and not side.is_shared:
            raise side_takes_no_data(side)
    return parts


class BoxData(NamedTuple):
    """Times are in the user's units."""

    valued: Sequence[tuple[int, int]]  # see `valued_sides`
    has_holes: bool
    at_zero: _Parts
    # Those that depend on time.
    timed_boundary: Mapping[_Place, TimedField]
    timed_q: TimedField | None
    timed_source: TimedField | None

    @property
    def timed(self) -> list[TimedField]:
        return [f for f in (*self.timed_boundary.values(), self.timed_q, self.timed_source) if f]

    @property
    def with_moving_jump(self) -> TimedField | None:
        return next((field for field in self.timed if field.has_moving_jump), None)

    def _boundary(self, changed: _Parts) -> BoundaryData:
        parts = {**self.at_zero, **changed}
        on_sides = {place: parts.get(place, parts[None]) for place in self.valued}
        inflows = {place: parts[place] for place in parts if place and place not in on_sides}
        return BoundaryData(on_sides, parts[None] if self.has_holes else [], inflows)

    def boundary(self, time: float) -> BoundaryData:
        return self._boundary({at: f.parts(time) for at, f in self.timed_boundary.items()})

    def fields(self, definition: BoxDefinition) -> list[Coefficient]:
        """Return the real functions that a mesh has to follow."""
        shapes = {at: [*itertools.chain(*f.snapshots)] for at, f in self.timed_boundary.items()}
        inside = (field.snapshots for field in (self.timed_q, self.timed_source) if field)
        return [
            *self._boundary(shapes).fields(definition),
            *itertools.chain(*itertools.chain(*inside)),
        ]

    def edges(self, times: Array) -> Array:
        """Return 0, the first and the last time, and those between at which a step has to end."""
        ends = np.unique([min(times[0], 0), 0, max(times[-1], 0)])
        margin = SAME_TIME * (ends[-1] - ends[0])
        found = np.unique(np.concatenate([ends, *(field.edges for field in self.timed)]))
        is_apart = np.diff(found, prepend=-math.inf) > margin
        is_apart &= np.abs(found[:, None] - ends).min(axis=1) > margin
        return np.union1d(ends, found[is_apart])


def box_data(grid: BoxGrid, task: Task) -> BoxData:
    """Read the task's boundary values, and scan what depends on time."""
    definition, valued = grid.definition, valued_sides(grid)
    box, at_zero = definition.box, _parts_at_zero(grid, task.boundary_values)

    def scanned(name: str, given: Any, holes: Sequence[Box], *regions: Box) -> TimedField | None:
        if not (isinstance(given, TimeDependent) and task.times.any()):
            return None
        return TimedField(name, given, box, holes, regions, definition.points, task.times, task.tol)

    sides = itertools.product(range(len(box)), (0, 1))
    faces = [face_of(hole, *place) for place in sides for hole in definition.holes]
    faces += [face_of(box, *place) for place in valued if place not in at_zero]
    boundary: dict[_Place, TimedField | None] = {
        None: scanned("boundary_values", task.boundary_values, _insides(definition), *faces)
    }
    for place, side in definition.sides.items():
        if side.data and place in at_zero:
            boundary[place] = scanned(side.data.name, side.timed, (), face_of(box, *place))
    return BoxData(
        valued,
        bool(grid.holes),
        at_zero,
        {place: field for place, field in boundary.items() if field},
        scanned("q", definition.timed_q, definition.holes, box),
        scanned("source", task.source, definition.holes, box),
    )
