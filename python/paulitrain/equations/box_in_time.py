"""One mesh of a box, with the terms and loads that it has at each time. See linalg/radau.py."""

import math
from collections.abc import Sequence

import numpy as np

from paulitrain._checks import Array, real_if_possible
from paulitrain._memory import require_memory
from paulitrain.elements.box.dissection import Dissection
from paulitrain.elements.box.forms import Basis, Weighted
from paulitrain.elements.box.lifting import Lifter
from paulitrain.elements.box.operator import BoxOperator, Measure
from paulitrain.equations.box_data import BoxData
from paulitrain.linalg.operators import LinearMap, projected
from paulitrain.linalg.radau import Stages
from paulitrain.linalg.tensors import adjoint, along_each, banded_if_faster
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.time_dependent import TimedField
from paulitrain.problems.time_scan import SAME_TIME
from paulitrain.problems.weak_form import Term

# Shapes that are under this share of the largest are taken for combinations of the others.
_DEPENDENT = 1e-9
# Tuned: on one axis with more unknowns, factors are faster than the dense matrix of its modes.
_FEW_UNKNOWNS = 150


class _Change:
    """A field less what it is at time 0, as quadrature weights.

    Gauss points alone sum a curved jump or a pole badly. So as far as the change is a combination
    of those in the field's snapshots, it gets that combination of their accurate weights.
    """

    def __init__(self, field: TimedField, operator: BoxOperator) -> None:
        system, self._field = operator.system, field
        self._x = np.ix_(*(space.line.x(space.nodes.points) for space in system.spaces))
        self._plain = operator.plain_weights() / system.coefficients.energy_unit
        self._at_zero = field.values(self._x, 0.0)
        self._corrections: Array | None = None
        is_rough = any(system.constraints.is_rough(f) for parts in field.snapshots for f in parts)
        if is_rough or any(required.poles for required in system.constraints.required):
            unit = system.coefficients.energy_unit
            first, *later = (operator.weights_of(parts) / unit for parts in field.snapshots)
            sampled = np.array([self._sampled(time).ravel() for time in field.typical_times[1:]])
            self._to_amounts = np.linalg.pinv(sampled, _DEPENDENT)
            accurate = [np.broadcast_to(w - first, self._plain.shape).ravel() for w in later]
            self._corrections = accurate - sampled

    def _sampled(self, time: float) -> Array:
        change = self._field.values(self._x, time) - self._at_zero
        return np.asarray(real_if_possible(change) * self._plain)

    def __call__(self, time: float) -> Array:
        weights = self._sampled(time)
        if self._corrections is None:
            return weights
        corrections: Array = weights.ravel() @ self._to_amounts @ self._corrections
        return np.asarray(weights + corrections.reshape(weights.shape))


class BoxInTime:
    """A TimedOperator, in natural units."""

    def __init__(
        self,
        operator: BoxOperator,
        data: BoxData,
        source: Sequence[Coefficient],
        source_sign: float,
        times: Array,
    ) -> None:
        """`source` is that at time 0. `times` are those of the frames."""
        self._operator, self._data, system = operator, data, operator.system
        self._source_sign, self._time_unit = source_sign, 1 / system.coefficients.value_unit
        self.edges = data.edges(times * self._time_unit) / self._time_unit
        self.edges[[0, -1]] = min(times[0], 0), max(times[-1], 0)
        self._q = data.timed_q and _Change(data.timed_q, operator)
        self._source = data.timed_source and _Change(data.timed_source, operator)
        self._source_at_zero = operator.weights_of(source) / system.coefficients.energy_unit
        boundary = data.boundary(0.0)
        self._lifter = Lifter(system) if boundary.has_values else None
        self.bases: Sequence[Basis] = self._lifter.bases if self._lifter else system.elements
        self.norm = Measure(system, self.bases)
        self.is_driven = bool(source or self._source or any(boundary.lists))
        rates = (system.coefficients.drift_rates(axis)[1:] for axis in range(len(self.bases)))
        self.drift_rate = math.hypot(*(np.abs(of_axis).max() for of_axis in rates))
        self._tables = [banded_if_faster(basis.table("value")) for basis in system.elements]
        self._lifted_tables = [banded_if_faster(basis.table("value")) for basis in self.bases]
        self._tests = [banded_if_faster(adjoint(b.table("value"))) for b in system.elements]
        self._boundary_at_zero = self._boundary(0.0)

    def _loads(self, weights: Array) -> Array:
        loads = self._operator.system.zero_holes(along_each(self._tests, weights))
        return loads.reshape(len(weights), -1)

    def _boundary(self, time: float) -> tuple[Array, Array, Array]:
        """Return the force and the offset that the boundary data make, and their lifting."""
        data = self._data.boundary(time)
        force, _ = self._operator.inflow_load(data.inflows)
        if self._lifter is None:
            return force, np.zeros(1), np.zeros(1)
        lifting = self._lifter(data)
        return force - lifting.stiffness, lifting.mass, lifting.core

    def mass(self, rows: Array) -> Array:
        pencil = self._operator.pencil
        return pencil.images([pencil.mass], rows)

    def _lifted(self, rows: Array, cores: Array) -> Array:
        if self._lifter is None:
            return rows
        padded = self._lifter.padded(rows.reshape(-1, *self._operator.system.shape))
        return np.reshape(padded + cores, (len(rows), -1))

    def stages(self, times: Array) -> Stages:
        operator, shape = self._operator, self._operator.system.shape
        # The last stage may lie on a jump, and belongs to the time before that.
        margin = SAME_TIME * (self.edges[-1] - self.edges[0])
        step = times[-1] - times[0]
        times = np.append(times[:-1], times[-1] - math.copysign(min(margin, abs(step) / 1e3), step))
        times = times * self._time_unit
        boundaries = [self._boundary_at_zero] * len(times)
        if self._data.timed_boundary:
            boundaries = list(map(self._boundary, times))
        forces, offsets, cores = map(np.array, zip(*boundaries, strict=True))
        if self._source or self._source_at_zero.any():
            changes = np.array(list(map(self._source, times))) if self._source else np.zeros(1)
            weights = np.broadcast_to(self._source_at_zero + changes, (len(times), *self._points))
            forces = forces + self._source_sign * self._loads(weights)
        q = np.array(list(map(self._q, times))) if self._q else None
        if q is not None and self._lifter:
            forces = forces - self._loads(q * along_each(self._lifted_tables, cores))

        def stiffness(rows: Array) -> Array:
            loads = operator.pencil.images(operator.pencil.stiffness, rows)
            if q is None:
                return loads
            return loads + self._loads(q * along_each(self._tables, rows.reshape(-1, *shape)))

        return Stages(stiffness, forces, offsets, lambda rows: self._lifted(rows, cores))

    @property
    def _points(self) -> list[int]:
        return [len(space.nodes) for space in self._operator.system.spaces]

    def at_zero(self, load: Array) -> Array:
        """Return the lifted u at time 0, from the load of w u0."""
        _, offset, core = self._boundary_at_zero
        u = np.zeros(len(load), complex)
        if (load := load - offset).any():
            unit, length = projected(self._operator, load)
            u = unit * length
        return np.asarray(self._lifted(u[None], core)[0])

    def _factors(self, shifts: Array, extra: Sequence[Weighted]) -> LinearMap:
        operator = self._operator
        # Two sets are kept while a third is made, and they are complex.
        size = 6 * len(shifts) * operator.costs.factor_bytes(operator.system.meshes)
        require_memory(size, "factoring the mesh for each stage of a step", "raise tol")
        factors = [Dissection(operator.system, shift, False, extra) for shift in shifts]
        return lambda rows: np.array([f.solve(row) for f, row in zip(factors, rows, strict=True)])

    def rough_solver(self, shifts: Array) -> LinearMap:
        operator = self._operator
        is_hard = operator.wants_factors and not operator.separable.lacks_only_q
        is_long_line = len(self.bases) == 1 and operator.size > _FEW_UNKNOWNS
        if (is_hard or is_long_line) and operator.can_factor:
            return self._factors(shifts, ())
        solve = operator.separable.inverse(shifts[:, None])
        return lambda rows: solve(rows).reshape(rows.shape)

    def factored_solver(self, shifts: Array, time: float) -> LinearMap | None:
        if not self._operator.can_factor:
            return None
        extra = []
        if self._q and self._data.timed_q:
            term = Term.of_values(self._data.timed_q.parts(0.0)[0], len(self.bases))
            extra = [Weighted(term, term.test, term.trial, self._q(time * self._time_unit), 1.0)]
        return self._factors(shifts, extra)
