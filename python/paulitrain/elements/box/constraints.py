"""What a problem's coefficients, points and holes demand of the meshes and the quadrature."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.cubature.features import DETECTION_NODES, Features, OnBox, detect_features
from paulitrain.cubature.gauss import MAX_QUBITS
from paulitrain.cubature.weights import Integrand
from paulitrain.grid.pieces import union
from paulitrain.linalg.tensors import other_axes, replaced
from paulitrain.problems.box import BoxDefinition, BoxGrid, Line
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.weak_form import Term

# A grid of up to this many nodes gets an unknown for each. The tables of an axis are dense, so a
# single one has the second limit.
_MAX_NODAL, _MAX_NODAL_LINE = 1 << 14, 1 << 11
# No element is narrower than 2**-40 of its axis, since a factorisation rounds at the size of its
# stiffness. On finer grids than that, vertices within 2**-36 are one.
FINEST_BITS, _MERGED_BITS = 40, 36
# A jump this many roundings from a node may lie on either side of it.
_AMBIGUOUS = 8
# An earlier result has faint kinks between its elements, and a source or an initial state often is
# one. Detail under this share of it, or under its own error, is left to the error indicators.
# Detail over the second share is followed whatever the error is, since Gauss points could miss it.
_FAINT_KINKS, _PLAIN_KINKS = 1e-5, 1e-3
# Tuned: a jump of q is a wall if u gets under 1e-3 of the axis into it. That is looked for at so
# many places on each other axis, and at 2**-30 of the axis on both sides of it.
_HIGH_WALL, _WALL_PLACES, _WALL_BITS = 1e6, 128, 30


def _restricted(function: OnBox, axes: Sequence[int], lines: Sequence[Line]) -> OnBox:
    """Return a function of all axes as a function of those on which it depends."""

    def at(places: Sequence[Array]) -> Array:
        every = [np.full([1] * places[0].ndim, line.size // 2 - 1.0) for line in lines]
        for axis, given in zip(axes, places, strict=True):
            every[axis] = given
        return function(every)

    return at


def real_values(name: str, values: Array) -> Array:
    if values.dtype.kind == "c":
        raise ValueError(
            f"{name} is complex, which solve takes only on one axis, or in solve_separable"
        )
    return values


def _probe_lines(box: Sequence[tuple[float, float]]) -> list[Line]:
    return [Line.of(interval, MAX_QUBITS, ("neumann", "neumann")) for interval in box]


def _features_of(field: Coefficient, definition: BoxDefinition) -> Features | None:
    """Detect the jumps and peaks of a field that is a function. Lists follow the field's axes."""
    if field.function is None or not field.axes:
        return None
    lines, axes = _probe_lines(definition.box), list(field.axes)

    def at(places: Sequence[Array]) -> Array:
        values = field.at(list(map(Line.x, lines, places)), may_step_aside=True)
        return real_values(field.name, values)

    named = np.column_stack([lines[axis].place(definition.points[:, axis]) for axis in axes])
    roundings = [lines[axis].rounding for axis in axes]
    named = np.rint(named).clip(0, DETECTION_NODES - 1)
    negligible = _FAINT_KINKS * (field in definition.data)
    if field.known:
        negligible = max(_FAINT_KINKS, min(field.known.error, _PLAIN_KINKS))
    return detect_features(_restricted(at, axes, lines), named, roundings, negligible)


def _nodes_past(line: Line, probes: Array, shift: float) -> Array:
    """Map the first probe nodes past some jumps to the first places of this grid past them."""
    (probe_line,) = _probe_lines([line.grid.interval])
    places = line.place(probe_line.x(probes - 0.5)) - shift
    uncertainty = _AMBIGUOUS * line.rounding
    sides = [-uncertainty, uncertainty] if uncertainty < 0.5 else [0.0]
    return union(*(np.ceil(places + side).astype(np.int64) for side in sides))


def _nearest_nodes(line: Line, x: Array) -> Array:
    return np.asarray(np.rint(line.place(x)).clip(0, line.size - 1), np.int64)


class RequiredVertices(NamedTuple):
    """The vertices that one axis must have."""

    vertices: Array
    # For those at which u is surely singular, the factor by which its energy falls over a layer.
    gains: dict[int, float]
    poles: list[int]  # those that are named points or peaks
    moved: int  # the farthest that any had to move, in nodes


class MeshConstraints:
    """The features of a grid's coefficients and data, and the vertices that they call for."""

    def __init__(
        self,
        grid: BoxGrid,
        features: dict[Coefficient, Features | None] | None = None,
        *,
        marks_walls: bool = False,
    ) -> None:
        """Another grid's `features` for the same problem spare their detection.

        If it `marks_walls`, a high jump of q is taken for the edge of a hole.
        """
        self.grid, self._marks_walls = grid, marks_walls
        most = _MAX_NODAL if len(grid.lines) > 1 else _MAX_NODAL_LINE
        self.is_nodal = math.prod(line.size for line in grid.lines) <= most
        self.features = features or {}  # a nodal grid needs none
        for field in grid.fields:
            if field not in self.features and not self.is_nodal:
                self.features[field] = _features_of(field, grid.definition)
        self.walls = [self._walls(axis) for axis in range(len(grid.lines))]
        self.required = [self._required(axis) for axis in range(len(grid.lines))]

    def _points(self, field: Coefficient) -> Array:
        """Return the named points and the field's peaks, as rows of nodes on the field's axes."""
        found, box, columns = self.features.get(field), self.grid.definition.box, []
        for i, axis in enumerate(field.axes):
            peaks = _probe_lines(box)[axis].x(found.peaks[:, i]) if found else np.zeros(0)
            x = np.append(self.grid.definition.points[:, axis], peaks)
            columns.append(_nearest_nodes(self.grid.lines[axis], x))
        return np.column_stack(columns)

    def _breaks(self, term: Term, axis: int) -> Array:
        found, line = self.features.get(term.coefficient), self.grid.lines[axis]
        if found is None or axis not in term.axes:
            return np.zeros(0, np.int64)
        on_faces = term.count_slopes(axis) > 0
        nodes = _nodes_past(line, found.breaks[term.coefficient.axes.index(axis)], 0.5 * on_faces)
        # On a ring, p may differ at the two ends, and the face between them has its own.
        return np.append(nodes, line.size - 1) if on_faces and line.is_ring else nodes

    def _knots(self, term: Term, axis: int) -> Array:
        known, line = term.coefficient.known, self.grid.lines[axis]
        assert known is not None
        places = line.place(known.knots[axis]) - 0.5 * (term.count_slopes(axis) > 0)
        return np.asarray(np.ceil(places.clip(-1, line.size)), np.int64)

    def _poles(self, axis: int) -> list[int]:
        definition = self.grid.definition
        nodes = [_nearest_nodes(self.grid.lines[axis], definition.points[:, axis])]
        for field in (field for field in self.grid.fields if axis in field.axes):
            nodes.append(self._points(field)[:, field.axes.index(axis)])
        return [int(node) for node in np.concatenate(nodes)]

    def _walls(self, axis: int) -> set[int]:
        """Return the breaks at which q jumps so high that u hardly gets in."""
        grid, line, count = self.grid, self.grid.lines[axis], len(self.grid.lines)
        if not self._marks_walls or count == 1:
            return set()
        nodes = self._breaks(Term.of_values(grid.definition.q, count), axis).clip(*line.span)
        if not len(nodes):
            return set()
        shares = (np.arange(_WALL_PLACES) + 0.45) / _WALL_PLACES
        places = [np.floor(shares * other.size) for other in grid.lines]
        aside = max(line.size >> _WALL_BITS, 1)
        before, after = (
            np.ix_(*replaced(places, axis, (nodes + step).clip(0, line.size - 1) + 0.0))
            for step in (-aside, aside)
        )
        p, length = grid.definition.p[axis], line.size * line.grid.h
        kinetic = grid.at(p, after, may_step_aside=True) / length**2
        jumps = np.abs(grid.potential(after) - grid.potential(before)) / kinetic
        return set(nodes[jumps.max(axis=other_axes(jumps, axis)) > _HIGH_WALL].tolist())

    def _required(self, axis: int) -> RequiredVertices:
        grid, line, poles = self.grid, self.grid.lines[axis], self._poles(axis)
        spans = [hole[axis] for hole in grid.holes]
        # A hole from node 0 on may as well begin at a Dirichlet end, which spares an element.
        firsts = {line.span[0] if first == 0 < last else first for first, last in spans}
        edges = firsts | {last for _, last in spans}
        data = (Term.of_values(field, len(grid.lines)) for field in grid.definition.data)
        breaks = union(*(self._breaks(term, axis) for term in [*grid.form.terms, *data]))
        least_gap = max(1, line.size >> _MERGED_BITS) if line.grid.num_qubits > FINEST_BITS else 1
        vertices, vertex_of, moved = list(line.span), {}, 0
        for node in [*sorted(edges), *poles, *breaks.clip(*line.span).tolist()]:
            nearest = min(vertices, key=lambda vertex: abs(vertex - node))
            if abs(nearest - node) >= least_gap:
                vertices.append(nearest := node)
            moved, vertex_of[node] = max(moved, abs(nearest - node)), nearest
        # A hole that reaches a side has no corner there that points inwards.
        corners = edges if line.is_ring else edges - {-1, 0, line.size - 1}
        corners = corners | self.walls[axis]
        # At a Coulomb pole u goes as r, and at such a corner as r**(2/3).
        gains = dict.fromkeys(poles, 4.0 ** len(grid.lines)) | dict.fromkeys(corners, 4 ** (4 / 3))
        gains = {vertex_of[node]: gain for node, gain in gains.items()}
        # On a ring the two ends are one place.
        at_seam = [gain for vertex, gain in gains.items() if vertex == 0 or vertex >= line.size - 1]
        if line.is_ring and at_seam:
            gains = dict.fromkeys(line.span, min(at_seam)) | gains
        return RequiredVertices(np.sort(vertices), gains, poles, moved)

    def widths(self, axis: int) -> Array:
        """Return a row of places, and one of the widest element at each, in units of the axis."""
        rows = [np.zeros((2, 0))]
        for field in self.grid.fields:
            if axis in field.axes and (found := self.features.get(field)):
                rows.append(found.widths[field.axes.index(axis)] / DETECTION_NODES)
        return np.hstack(rows)

    def is_rough(self, field: Coefficient) -> bool:
        found = self.features.get(field)
        return field.samples is not None or bool(found and found.is_rough)

    @property
    def is_noisy(self) -> bool:
        return any(found and found.is_noisy for found in self.features.values())

    @property
    def is_smooth(self) -> bool:
        """Whether nothing in the box is known to be singular."""
        is_rough = any(map(self.is_rough, self.grid.fields))
        is_singular = any(found and found.is_singular for found in self.features.values())
        is_marked = any(len(axis.vertices) > 2 or axis.gains for axis in self.required)
        return not (self.is_nodal or is_rough or is_singular or is_marked)

    def integrand(self, term: Term) -> Integrand:
        grid, field, axes = self.grid, term.coefficient, term.axes

        def at(places: Sequence[Array]) -> Array:
            return real_values(field.name, grid.coefficient(term, places))

        return Integrand(
            _restricted(at, axes, grid.lines),
            has_samples=self.is_nodal or field.samples is not None,
            is_rough=self.is_rough(field),
            is_noisy=bool((found := self.features.get(field)) and found.is_noisy),
            breaks=[self._breaks(term, axis) for axis in axes],
            knots=[self._knots(term, axis) for axis in axes if field.known and field.known.knots],
            points=self._points(field)[:, [field.axes.index(axis) for axis in axes]],
            roundings=[grid.lines[axis].rounding for axis in axes],
        )
