"""A problem with several axes, on a grid: the five- or seven-point stencil as a sum of terms.

The eigenvalues are the stationary values of

    (sum of p (difference of u / h)**2 + sum of q u**2 + the sides' terms) / (sum of w u**2)

over the u that are zero in the holes. Each axis is that of `discrete.py`, with its own spacing.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from paulitrain._checks import EPSILON, TINY, Array
from paulitrain.grid.grid import Grid
from paulitrain.linalg.tensors import replaced
from paulitrain.problems.boundaries import Bloch, End, Robin, joins_ends, offset
from paulitrain.problems.box_terms import CrossTerms, drift_terms
from paulitrain.problems.coefficients import Box, Coefficient
from paulitrain.problems.sides import Side
from paulitrain.problems.time_dependent import TimeDependent
from paulitrain.problems.weak_form import SIDES, Term, WeakForm, along_axis

# A node this many roundings of x outside a hole was meant to lie on its edge.
_ON_THE_EDGE = 4
# Where x is rounded by this share of a spacing, a place may land on a pole that lies between nodes.
_ROUNDS_TO_A_POINT = 1e-6


class BoxDefinition(NamedTuple):
    """The private fields of an EllipticProblem."""

    p: tuple[Coefficient, ...]  # for each axis
    q: Coefficient
    w: Coefficient
    box: Box
    boundary: tuple[tuple[End, End], ...]
    points: Array  # rows
    holes: tuple[Box, ...]
    # For an equation with a source or with time: the imaginary part of q, which q then lacks; and
    # the real functions, such as that source, that a mesh has to follow too.
    imaginary_q: Coefficient | None = None
    data: tuple[Coefficient, ...] = ()
    # The conditions as they were stated, with their data, by axis and side.
    sides: Mapping[tuple[int, int], Side] = {}
    cross: CrossTerms = CrossTerms({}, {}, (), ())
    drift: Mapping[int, Coefficient] = {}  # its components that are not zero
    timed_q: TimeDependent | None = None  # if there is one, `q` is this at time 0

    @property
    def extra_term(self) -> str | None:
        """For messages, a term that only the elements of up to three axes take, if it has one."""
        return "a drift" if self.drift else self.cross.name

    @property
    def weak_form(self) -> WeakForm:
        count, diffusion, robin = len(self.box), [], []
        for axis, (p, ends) in enumerate(zip(self.p, self.boundary, strict=True)):
            slope = along_axis("slope", axis, count)
            diffusion.append(Term(p, slope, slope))
            for side, end in enumerate(ends):
                if isinstance(end, Robin) and end.alpha:
                    trace, stated = (
                        along_axis(SIDES[side], axis, count),
                        self.sides.get((axis, side)),
                    )
                    robin.append(Term((stated and stated.transfer) or p, trace, trace))
        terms = [*diffusion, *robin, *self.cross.with_slopes, *self.cross.diamagnetic]
        terms += drift_terms(self.drift, self.sides, count)
        if self.imaginary_q:
            terms.append(Term.of_values(self.imaginary_q, count, 1j))
        if self.q.constant != 0:
            terms.append(Term.of_values(self.q, count))
        return WeakForm(tuple(terms), Term.of_values(self.w, count))

    @property
    def fields(self) -> list[Coefficient]:
        """The distinct coefficients and data."""
        coefficients = [term.coefficient for term in self.weak_form.terms]
        return list(dict.fromkeys([*coefficients, *self.data]))

    @property
    def sampled_qubits(self) -> tuple[int, ...] | None:
        counts = next((field.num_qubits for field in self.fields if field.num_qubits), None)
        return (counts,) if isinstance(counts, int) else counts


class Line(NamedTuple):
    """One axis of the grid. Face i lies between nodes i and i + 1."""

    grid: Grid
    ends: tuple[End, End]

    @classmethod
    def of(cls, interval: tuple[float, float], num_qubits: int, ends: tuple[End, End]) -> "Line":
        return cls(Grid(interval, num_qubits, (offset(ends[0]), offset(ends[1]))), ends)

    @property
    def size(self) -> int:
        return 1 << self.grid.num_qubits

    @property
    def is_ring(self) -> bool:
        return joins_ends(self.ends[0])

    @property
    def bloch_factor(self) -> Any:
        """On a ring, u at the node past the last is this times u at node 0."""
        return np.exp(1j * self.ends[0].phase) if isinstance(self.ends[0], Bloch) else 1.0

    @property
    def span(self) -> tuple[int, int]:
        """The outermost nodes that faces reach. At a Dirichlet end it is one outside the grid."""
        is_dirichlet = [end == "dirichlet" for end in self.ends]
        return -is_dirichlet[0], self.size - 1 + (is_dirichlet[1] or self.is_ring)

    @property
    def rounding(self) -> float:
        """By how many nodes the rounding of x may move a place."""
        a, b = self.grid.interval
        return EPSILON * max(-a, b, b - a) / self.grid.h

    def x(self, places: Array) -> Array:
        """Return coordinates. They are measured from the nearer end, to keep their digits there."""
        (a, b), (left, right), h = self.grid.interval, self.grid.offsets, self.grid.h
        from_left, from_right = (places + left) * h, (self.size - 1 - places + right) * h
        return np.where(places < self.size / 2, a + from_left, b - from_right)

    def place(self, x: Any) -> Any:
        return (x - self.grid.interval[0]) / self.grid.h - self.grid.offsets[0]

    def nearest_nodes(self, places: Array) -> Array:
        return np.asarray(np.rint(places).astype(np.int64).clip(0, self.size - 1))

    def nodes_within(self, low: float, high: float) -> tuple[int, int]:
        """Return the first and last node in an interval, or the nearest if it has none."""
        margin = min(_ON_THE_EDGE * self.rounding, 0.25)
        first, last = math.ceil(self.place(low) - margin), math.floor(self.place(high) + margin)
        if first > last:
            first = last = round(self.place(low / 2 + high / 2))
        return min(max(first, 0), self.size - 1), min(max(last, 0), self.size - 1)


class BoxGrid:
    def __init__(self, definition: BoxDefinition, num_qubits: Sequence[int]) -> None:
        self.definition = definition
        self.form, self.fields = definition.weak_form, definition.fields
        self.lines = list(map(Line.of, definition.box, num_qubits, definition.boundary))
        # For each hole and axis, the first and last node in it.
        self.holes = [
            [line.nodes_within(*span) for line, span in zip(self.lines, hole, strict=True)]
            for hole in definition.holes
        ]
        self._is_finer_than_floats = any(line.rounding > _ROUNDS_TO_A_POINT for line in self.lines)

    def is_outside_holes(self, places: Sequence[Array]) -> Array:
        outside = np.ones([1] * len(places), bool)
        for hole in self.holes:
            beside = ((at < a) | (at > b) for at, (a, b) in zip(places, hole, strict=True))
            outside = outside & functools.reduce(np.logical_or, beside)
        return outside

    def at(
        self, field: Coefficient, places: Sequence[Array], *, may_step_aside: bool = False
    ) -> Array:
        """Evaluate a field at places that broadcast together. Samples take the nearest node."""
        if field.constant is not None:
            return np.full([1] * places[0].ndim, field.constant)
        if field.samples is not None:
            return np.asarray(field.samples[tuple(map(Line.nearest_nodes, self.lines, places))])
        coordinates = list(map(Line.x, self.lines, places))
        return field.at(coordinates, may_step_aside=may_step_aside or self._is_finer_than_floats)

    def potential(self, places: Sequence[Array]) -> Array:
        """Return the sum of the potentials that confine. A place on a pole is moved beside it."""
        diamagnetic = self.definition.cross.diamagnetic
        terms = [term for term in self.form.of_kind("potential") if term not in diamagnetic]
        parts = [self.at(term.coefficient, places, may_step_aside=True) for term in terms]
        return functools.reduce(np.add, parts) if parts else np.zeros([1] * places[0].ndim)

    def p_on_side(self, field: Coefficient, axis: int, side: int, places: Sequence[Array]) -> Array:
        """Return p just inside a side of the box, which is zero where p vanishes there."""
        line = self.lines[axis]
        moved = replaced(places, axis, np.full([1] * places[0].ndim, side * (line.size - 1.0)))
        outermost = self.at(field, moved)
        if field.function is None:
            return outermost
        coordinates, ends = list(map(Line.x, self.lines, moved)), line.grid.interval
        coordinates[axis] = np.full_like(moved[axis], math.nextafter(ends[side], ends[1 - side]))
        values = field.anywhere(coordinates).real
        return np.where(np.isfinite(values), np.maximum(values, 0), outermost)

    def p_on_faces(self, field: Coefficient, axis: int, places: Sequence[Array]) -> Array:
        """Return p where the places on `axis` number faces. Samples give their harmonic mean."""
        line, faces = self.lines[axis], places[axis]
        if axis not in field.axes:
            return self.at(field, places)

        def at(moved: Array) -> Array:
            return self.at(field, replaced(places, axis, moved))

        wraps = line.is_ring & (faces == line.size - 1)
        if field.function:
            values = at(faces - wraps + 0.5)
        else:
            values = _harmonic_mean(at(faces), at(faces + 1))
        if wraps.any():
            across = _harmonic_mean(*(self.p_on_side(field, axis, side, places) for side in (0, 1)))
            values = np.where(wraps, across, values)
        return values

    def coefficient(self, term: Term, places: Sequence[Array]) -> Array:
        """Return what multiplies the term's products, in which a slope is a plain difference."""
        if term.kind == "robin":
            return self._robin_coefficient(term, places)
        if term.kind == "drift" and term.test == term.trial:
            line = self.lines[term.axis]
            outermost = np.full([1] * places[0].ndim, term.side * (line.size - 1.0))
            b = self.at(term.coefficient, replaced(places, term.axis, outermost))
            return np.asarray(b / line.grid.h)
        slopes = [term.count_slopes(axis) for axis in range(len(places))]
        if term.kind == "diffusion":
            values = self.p_on_faces(term.coefficient, term.axis, places)
        else:
            moved = [at + 0.5 if count else at for at, count in zip(places, slopes, strict=True)]
            values = self.at(term.coefficient, moved)
        for line, count in zip(self.lines, slopes, strict=True):
            for _ in range(count):
                values = values / line.grid.h
        return values

    def _robin_coefficient(self, term: Term, places: Sequence[Array]) -> Array:
        """The term's coefficient is p, or else a Convection's h that varies."""
        line, diffusivity = self.lines[term.axis], self.definition.p[term.axis]
        p = self.p_on_side(diffusivity, term.axis, term.side, places)
        if term.coefficient is not diffusivity:
            h = self.at(term.coefficient, places, may_step_aside=True)
            return np.asarray(p * h / (h * line.grid.h / 2 + p + TINY) / line.grid.h)
        end = line.ends[term.side]
        assert isinstance(end, Robin)
        length = line.grid.h / 2 + (2 * term.side - 1) * end.beta / end.alpha * p
        if not length.all():
            raise ValueError(f"boundary {end} is singular on this grid; use another qubit count")
        return np.asarray(p / length / line.grid.h)


def _harmonic_mean(a: Array, b: Array) -> Array:
    total = a + b
    return np.asarray(a * (2 * b / np.where(total > 0, total, 1)))
