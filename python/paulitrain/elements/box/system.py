"""A problem on one product mesh, in natural units."""

import functools
import math
import operator
from collections.abc import Sequence

import numpy as np

from paulitrain._checks import Array
from paulitrain._runtime import cached
from paulitrain._workers import Workers
from paulitrain.cubature.gauss import Rule
from paulitrain.cubature.weights import second_opinion, weights_of
from paulitrain.elements.box.axis_space import AxisMesh, AxisSpace, Quantity
from paulitrain.elements.box.constraints import MeshConstraints, real_values
from paulitrain.elements.box.forms import BATCH_NUMBERS, Basis, Form, Weighted
from paulitrain.elements.box.sampled_coefficients import SampledCoefficients
from paulitrain.linalg.tensors import on_axis
from paulitrain.problems.weak_form import Derivative, Term, TermKind

# For smooth coefficients, an element has this many more Gauss points than its degree. They cost
# little in one or two dimensions. They are tuned.
_MORE_POINTS = {1: 3, 2: 3, 3: 2}


def point_counts(constraints: MeshConstraints, meshes: Sequence[AxisMesh]) -> list[Array]:
    """Return each element's Gauss points. Under a rough coefficient, products are exact."""
    fields = constraints.grid.fields
    rough = {axis for field in fields if constraints.is_rough(field) for axis in field.axes}
    return [
        2 * mesh.degrees + 1 if axis in rough else mesh.degrees + _MORE_POINTS[len(meshes)]
        for axis, mesh in enumerate(meshes)
    ]


def _tables(term: Term, derivatives: Sequence[Derivative]) -> tuple[Quantity, ...]:
    """Return the table that each axis needs for a term's test or trial derivatives."""
    return tuple(
        "face_value" if derivative == "value" and term.count_slopes(axis) else derivative
        for axis, derivative in enumerate(derivatives)
    )


class System:
    """The spaces of one mesh, and the weak form's terms as quadrature weights on them."""

    def __init__(
        self,
        coefficients: SampledCoefficients,
        meshes: Sequence[AxisMesh],
        quadrature_tol: float,
        workers: Workers,
        is_check: bool = False,
    ) -> None:
        """A check sums rough functions on other lines."""
        self.coefficients, self.meshes = coefficients, meshes
        self.constraints = constraints = coefficients.constraints
        self.quadrature_tol, self.workers, self._is_check = quadrature_tol, workers, is_check
        self.grid = grid = constraints.grid
        self.spaces = list(map(AxisSpace, grid.lines, meshes, point_counts(constraints, meshes)))
        self.elements = [Basis(space) for space in self.spaces]
        self.shape = [space.dimension for space in self.spaces]
        terms = grid.form.stiffness
        factors = [term.factor for term in terms] + [line.bloch_factor for line in grid.lines]
        self.dtype = np.result_type(*factors)
        self.stiffness = [self.weighted(term, coefficients.energy_unit) for term in terms]
        self.mass = self.weighted(grid.form.mass, coefficients.w_unit)
        self.varying_terms = [term for term in (*self.stiffness, self.mass) if term.axes]
        # For each hole and axis, a mask of the unknowns that it spans.
        self.holes = [
            [space.unknowns_of(*nodes) for space, nodes in zip(self.spaces, hole, strict=True)]
            for hole in grid.holes
        ]
        self.is_free: Array | None = None
        if self.holes:
            self.is_free = np.ones(self.shape, bool)
            for hole in self.holes:
                self.is_free[np.ix_(*hole)] = False

    def zero_holes(self, cores: Array) -> Array:
        """Set the unknowns in the holes to zero, in place, and return the array."""
        if self.is_free is not None:
            cores *= self.is_free
        return cores

    @cached
    def capacity(self) -> int:
        """How many levels it has. Where w is zero, that is known only on a nodal grid."""
        has_mass = self.mass.weights > 0
        if self.constraints.is_nodal and not has_mass.all():
            is_free = self.grid.is_outside_holes(np.ogrid[tuple(map(slice, self.shape))])
            return int(np.sum(np.broadcast_to(has_mass, self.shape) & is_free))
        return math.prod(self.shape) if self.is_free is None else int(self.is_free.sum())

    def of_kind(self, kind: TermKind, axis: int | None = None) -> list[Weighted]:
        """See WeakForm.of_kind."""
        terms = self.grid.form.of_kind(kind, axis)
        return [weighted for weighted in self.stiffness if weighted.term in terms]

    def rules(self, term: Term) -> list[Rule]:
        """Return the rules of the axes along which a term's coefficient varies."""
        spaces = self.spaces
        return [spaces[a].faces if term.count_slopes(a) else spaces[a].nodes for a in term.axes]

    def weighted(self, term: Term, unit: float = 1.0) -> Weighted:
        """Sum a term's coefficient for the Gauss points, in the given unit."""
        count, sizes = len(self.spaces), [float(space.line.size) for space in self.spaces]
        if term.axes:
            summed = self.constraints.integrand(term), self.rules(term), self.quadrature_tol
            other = second_opinion(*summed) if self._is_check else None
            weights = weights_of(*summed) if other is None else other
            weights = np.expand_dims(weights, [a for a in range(count) if a not in term.axes])
        else:
            constant = self.grid.coefficient(term, [np.zeros([1] * count)] * count)
            weights = real_values(term.coefficient.name, constant) + 0.0
        powers = (term.count_slopes(a) + (a in term.axes) for a in range(count))
        unit *= math.prod(map(pow, sizes, powers))
        weights /= unit
        if term.factor != 1:
            weights = weights * term.factor
        return Weighted(term, _tables(term, term.test), _tables(term, term.trial), weights, unit)

    def at_every_point(self, term: Weighted) -> Array:
        """Return a term's weights, times the rules' along the axes that it ignores."""
        count = len(self.spaces)
        others = (a for a in range(count) if a not in term.axes)
        rules = (on_axis(self.spaces[a].weights(term.test[a]), a, count) for a in others)
        return np.asarray(term.weights * math.prod(rules))

    def on_elements(self, term: Weighted, axis: int) -> Array:
        """Return the like, but summed over each element along one axis."""
        count, weights = len(self.spaces), term.weights
        firsts = self.spaces[axis].rule(term.test[axis]).firsts[:-1]
        if axis in term.axes:
            weights = np.add.reduceat(weights, firsts, axis)
        for other in (a for a in range(count) if a not in term.axes):
            rule = self.spaces[other].weights(term.test[other])
            rule = np.add.reduceat(rule, firsts) if other == axis else rule
            weights = weights * on_axis(rule, other, count)
        return weights


class Pencil:
    """The stiffness and the mass, between two products of bases. Vectors are flat rows."""

    def __init__(
        self, system: System, tests: Sequence[Basis], trials: Sequence[Basis] = ()
    ) -> None:
        self._system, self.workers, trials = system, system.workers, trials or tests
        self.stiffness = [Form(term, tests, trials) for term in system.stiffness]
        self.mass = Form(system.mass, tests, trials)
        self.work = sum(form.work for form in (*self.stiffness, self.mass))
        self._shape = [basis.dimension for basis in trials]
        self.batch_size = max(1, BATCH_NUMBERS // math.prod(basis.dimension for basis in tests))

    def images(self, forms: Sequence[Form], vectors: Array) -> Array:
        """Apply the sum of some of its forms, on the calling thread."""
        cores = vectors.reshape(-1, *self._shape)
        total = functools.reduce(operator.iadd, (form.apply(cores) for form in forms))
        return self._system.zero_holes(total).reshape(len(cores), -1)

    def apply(self, vectors: Array, stiffness: Array, mass: Array) -> None:
        def task(batch: slice) -> None:
            stiffness[batch] = self.images(self.stiffness, vectors[batch])
            mass[batch] = self.images([self.mass], vectors[batch])

        self.workers.over(task, len(vectors), self.work * len(vectors), self.batch_size)
