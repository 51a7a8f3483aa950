"""The continuous piecewise polynomials on one axis.

An element runs from one vertex, which is a node, to the next. Its shape functions are two hats and
the integrals of Legendre's polynomials. Unknowns go vertex, bubbles, vertex, and so on.
"""

import functools
import math
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from paulitrain._checks import Array
from paulitrain._runtime import cached
from paulitrain.cubature.gauss import Rule, Runs
from paulitrain.elements.line.mesh import EXACT_SIZE
from paulitrain.grid.polynomials import DERIVATIVE, TERMS, basis_at
from paulitrain.problems.box import Line
from paulitrain.problems.weak_form import SIDES, Derivative

# What a table gives of u: also its mean across each face, for a term that pairs u with a slope.
Quantity: TypeAlias = Derivative | Literal["face_value", "second_derivative"]

MAX_DEGREE = TERMS - 1
# Lower degrees are those of thin layers, in which u has no symmetry.
_LEAST_LOWERED_BY_TWO = 7


def _shapes() -> Array:
    """Return rows of Legendre coefficients: two hats, then bubbles with slopes of unit norm."""
    shapes = np.eye(TERMS) - np.eye(TERMS, k=-2)
    shapes[2:] /= np.sqrt(4 * np.arange(2, TERMS) - 2)[:, None]
    shapes[:2, :2] = [[0.5, -0.5], [0.5, 0.5]]
    return shapes


_SHAPES = _shapes()
# The Taylor terms of the shapes. Between two points at the distance 2 d, the mean is the sum of the
# even ones and the difference quotient that of the odd ones, each times d**(2 k).
_TAYLOR = np.array(
    [_SHAPES @ np.linalg.matrix_power(DERIVATIVE, k) / math.factorial(k) for k in range(TERMS)]
)
_CHEBYSHEV = np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)
_TO_SERIES = np.linalg.inv(basis_at(_CHEBYSHEV))


@functools.cache
def _interpolation(degree: int, is_even: bool = False) -> tuple[Array, Array]:
    """Return points in [-1, 1], and the matrix from values there to amplitudes, both padded."""
    shares = np.arange(degree + 1) / degree
    points = 2 * shares - 1 if is_even else -np.cos(np.pi * shares)
    matrix = np.linalg.inv(basis_at(points) @ _SHAPES[: degree + 1].T)
    # A vertex takes its own value alone, so that zeros stay exact.
    matrix[:2] = np.eye(degree + 1)[[0, -1]]
    return np.pad(points, (0, MAX_DEGREE - degree)), np.pad(matrix, (0, MAX_DEGREE - degree))


class AxisMesh(NamedTuple):
    vertices: Array
    degrees: Array

    @classmethod
    def stable(cls, vertices: Array, degrees: Array) -> "AxisMesh":
        """Return a mesh in which elements with too few nodes for their degree are exact ones."""
        runs = Runs.between(vertices)
        pieces = np.where(2 * degrees > runs.sizes, -(-runs.sizes // EXACT_SIZE), 1)
        runs = runs.split(pieces)
        is_exact = runs.sizes <= EXACT_SIZE
        return cls(runs.edges, np.where(is_exact, runs.sizes, np.repeat(degrees, pieces)))

    def split(self, pieces: Array) -> "AxisMesh":
        """Cut each element into so many, or into single nodes. They keep its degree."""
        pieces = np.minimum(pieces, self.sizes)
        edges = Runs.between(self.vertices).split(pieces).edges
        return self.stable(edges, self.degrees.repeat(pieces))

    def halved(self) -> "AxisMesh":
        return self.split(2 - self.is_exact)

    def enriched(self) -> "AxisMesh":
        """Raise each degree by four, or if that would pass the highest, halve the element."""
        can_rise = self.degrees + 4 <= MAX_DEGREE
        return self._replace(degrees=self.degrees + 4 * can_rise).split(2 - can_rise)

    def lowered(self) -> "AxisMesh":
        """Lower by two degrees, since a symmetric function lacks every other term; if low, by 1."""
        steps = np.where(self.degrees < _LEAST_LOWERED_BY_TWO, 1, 2)
        return self._replace(degrees=self.degrees - steps * ~self.is_exact)

    @property
    def sizes(self) -> Array:
        return np.diff(self.vertices)

    @property
    def is_exact(self) -> Array:
        """Whether each element has an unknown for every node."""
        return np.asarray(self.degrees == self.sizes)


class AxisSpace:
    """The space on one mesh. Lengths are in units of the axis, so weights add up to 1."""

    def __init__(self, line: Line, mesh: AxisMesh, counts: Array, has_ends: bool = False) -> None:
        """`counts` are those of the Gauss points in each element.

        If it `has_ends`, u at a Dirichlet end is an unknown too.
        """
        self.line, self.mesh, self._counts = line, mesh, counts
        self._dtype = np.result_type(line.bloch_factor)
        self._firsts = np.append(0, np.cumsum(mesh.degrees))
        # Each element sums the nodes from its first vertex on, and the last one to the grid's end.
        # One between a Dirichlet end and node 0 takes that node, and so on along any of size 1.
        edges = np.maximum(mesh.vertices[:-1], np.arange(len(mesh.degrees)))
        if edges[-1] == line.size:
            raise ValueError("holes have an edge at every node of an axis; use more qubits")
        self.node_runs = Runs.between(np.append(edges, line.size))
        left, right = (end == "dirichlet" and not has_ends for end in line.ends)
        # The unknowns that no end constrains. On a ring, the last is the first.
        self._kept = slice(int(left), self._firsts[-1] + (not (right or line.is_ring)))
        self.dimension = int(self._kept.stop - self._kept.start)
        self._tables: dict[Quantity, Array] = {}

    def with_ends(self) -> "AxisSpace":
        return AxisSpace(self.line, self.mesh, self._counts, has_ends=True)

    @cached
    def nodes(self) -> Rule:
        return Rule(self.node_runs, self._counts)

    @cached
    def faces(self) -> Rule:
        return Rule(Runs.between(self.mesh.vertices), self._counts)

    def rule(self, kind: Quantity) -> Rule:
        return self.nodes if kind == "value" else self.faces

    def weights(self, kind: Quantity) -> Array:
        weights = np.ones(1) if kind in SIDES else self.rule(kind).weights
        return weights / self.line.size

    def owners(self, kind: Quantity) -> Array:
        """Return the element of each row of a table."""
        if kind in SIDES:
            return np.array([(len(self.mesh.degrees) - 1) * (kind == "right")])
        return self.rule(kind).owners

    def _columns(self, elements: Array) -> tuple[Array, Array]:
        """Return each shape function's unknown in these elements, and whether they have it."""
        shape, degrees = np.arange(TERMS), self.mesh.degrees[elements, None]
        places = np.where(shape == 1, degrees, np.maximum(shape - 1, 0))
        return self._firsts[elements, None] + places, shape <= degrees

    def _spread(self, elements: Array, local: Array) -> Array:
        """Turn rows over the shape functions of these elements into rows over the unknowns."""
        columns, used = self._columns(elements)
        rows = np.zeros((len(elements), self._firsts[-1] + 1), self._dtype)
        rows[np.nonzero(used)[0], columns[used]] = local[used]
        if self.line.is_ring:
            rows[:, 0] += self.line.bloch_factor * rows[:, -1]
        return np.ascontiguousarray(rows[:, self._kept])

    def values_at(self, elements: Array, offsets: Array) -> Array:
        """Return a row for each offset, in nodes, from the first vertex of its element."""
        t = 2 * offsets / self.mesh.sizes[elements] - 1
        return self._spread(elements, basis_at(t) @ _SHAPES.T)

    def _on_faces(self, kind: Quantity) -> Array:
        elements, sizes = self.faces.owners, self.mesh.sizes
        taylor = _TAYLOR[::2] if kind == "face_value" else _TAYLOR[1::2]
        series = np.tensordot(sizes[:, None] ** -(2.0 * np.arange(len(taylor))), taylor, 1)
        per_length = (2 * self.line.size / sizes)[:, None, None]
        if kind == "slope":
            series = series * per_length
        elif kind == "second_derivative":
            series = series @ DERIVATIVE * per_length**2
        basis = basis_at((2 * self.faces.offsets + 1) / sizes[elements] - 1)
        return self._spread(elements, (series[elements] @ basis[:, :, None])[:, :, 0])

    def table(self, kind: Quantity) -> Array:
        """Return the matrix from the unknowns to that quantity at its Gauss points."""
        if kind not in self._tables:
            elements = self.owners(kind)
            if kind == "value":
                lead = (self.node_runs.starts - self.mesh.vertices[:-1])[elements]
                self._tables[kind] = self.values_at(elements, self.nodes.offsets + lead)
            elif kind in SIDES:
                offsets = self.mesh.sizes[elements] * (kind == "right")
                self._tables[kind] = self.values_at(elements, offsets)
            else:
                self._tables[kind] = self._on_faces(kind)
        return self._tables[kind]

    def highest_terms(self, count: int) -> Array:
        """Return rows as (element, term) for the slope's highest Legendre terms, from the top."""
        elements = np.arange(len(self.mesh.degrees)).repeat(count)
        terms = (self.mesh.degrees[:, None] - np.arange(count)).ravel()
        terms[self.mesh.is_exact[elements]] = 0
        amplitudes = np.eye(TERMS)
        amplitudes[:2, :2] = math.sqrt(0.5) * np.array([[0, 0], [-1, 1]])
        return self._spread(elements, amplitudes[terms])

    def unknowns_of(self, first: int, last: int) -> Array:
        """Return a mask of the unknowns between the vertices that are nearest to two nodes."""
        low, high = (self._firsts[np.abs(self.mesh.vertices - at).argmin()] for at in (first, last))
        marked = np.zeros(self._firsts[-1] + 1, bool)
        marked[low : high + 1] = True
        marked[0] |= self.line.is_ring and marked[-1]
        return marked[self._kept]

    def unknowns_in(self, elements: slice) -> Array:
        """Return the indices of the unknowns that these elements use."""
        places = np.arange(self._firsts[elements.start], self._firsts[elements.stop] + 1)
        places = np.unique(places % self._firsts[-1]) if self.line.is_ring else places
        is_kept = (self._kept.start <= places) & (places < self._kept.stop)
        return np.asarray(places[is_kept] - self._kept.start)

    def transfer_from(self, coarser: "AxisSpace") -> Array:
        """Return the matrix that interpolates from a space whose vertices this one has too."""
        starts, sizes = Runs.between(self.mesh.vertices)
        points, matrices = map(np.array, zip(*map(_interpolation, self.mesh.degrees), strict=True))
        parents = np.searchsorted(coarser.mesh.vertices, starts, side="right") - 1
        lead = starts - coarser.mesh.vertices[parents]
        t = (2 * lead[:, None] + (points + 1) * sizes[:, None]) / coarser.mesh.sizes[parents, None]
        local = matrices @ (basis_at(t - 1) @ _SHAPES.T)
        columns, used = self._columns(np.arange(len(starts)))
        rows = np.zeros((self._firsts[-1] + 1, coarser.dimension), self._dtype)
        rows[columns[used]] = coarser._spread(parents[np.nonzero(used)[0]], local[used])
        return rows[self._kept]

    def interpolation(self) -> tuple[Array, Array]:
        """Return a place for each unknown, and the matrix from a function there to the unknowns.

        A vertex's place is its own node, and an exact element's places are its nodes.
        """
        places = np.zeros(self._firsts[-1] + 1)
        matrix = np.zeros((len(places),) * 2, self._dtype)
        columns = *Runs.between(self.mesh.vertices), self.mesh.degrees, self._firsts
        for start, size, degree, first in zip(*columns, strict=False):
            points, local = _interpolation(degree, is_even=degree == size)
            block, order = slice(first, first + degree + 1), [0, *range(2, degree + 1), 1]
            places[block] = start + (points[: degree + 1] + 1) * (size / 2)
            matrix[block, block] = local[order, : degree + 1]
        if self.line.is_ring:
            matrix[:, 0] += self.line.bloch_factor * matrix[:, -1]
        return places[self._kept], matrix[self._kept, self._kept]

    def series(self) -> Array:
        """Return the basis as (node run, Legendre coefficient, unknown). See grid/polynomials."""
        starts, sizes = self.node_runs
        lead = starts - self.mesh.vertices[:-1]
        offsets = (_CHEBYSHEV + 1) * sizes[:, None] / 2 - 0.5 + lead[:, None]
        local = _TO_SERIES @ basis_at(2 * offsets / self.mesh.sizes[:, None] - 1) @ _SHAPES.T
        # Round-off past the degree would grow with each derivative.
        local *= np.arange(TERMS)[:, None] <= np.maximum(np.arange(TERMS), 1)
        rows = self._spread(np.arange(len(starts)).repeat(TERMS), local.reshape(-1, TERMS))
        return rows.reshape(len(starts), TERMS, -1)
