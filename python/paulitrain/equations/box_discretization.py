"""One mesh of a box: its loads, its indicators, its check, and the next mesh."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import EPSILON, TINY, Array
from paulitrain._levels import RITZ_ROUND_OFF
from paulitrain._memory import require_memory
from paulitrain._runtime import cached
from paulitrain._workers import Workers
from paulitrain.cubature.gauss import MAX_QUBITS
from paulitrain.elements.box.axis_space import AxisMesh
from paulitrain.elements.box.constraints import MeshConstraints
from paulitrain.elements.box.costs import Costs, affordable_meshes, are_same, unknowns_of
from paulitrain.elements.box.forms import Basis
from paulitrain.elements.box.lifting import Lifter, Lifting
from paulitrain.elements.box.operator import BoxOperator, Measure
from paulitrain.elements.box.sampled_coefficients import SampledCoefficients
from paulitrain.elements.box.system import System, point_counts
from paulitrain.equations.adaptivity import first_target
from paulitrain.equations.box_data import BoxData
from paulitrain.equations.box_in_time import BoxInTime
from paulitrain.equations.box_meshes import AxisIndicators, axis_indicators, first_meshes, plan
from paulitrain.equations.discretization import (
    Discretization,
    Hints,
    Indicators,
    NearestLevel,
    Solved,
)
from paulitrain.equations.equation import Task
from paulitrain.linalg.arnoldi import lowest_level
from paulitrain.linalg.operators import Frames, LinearMap, norm
from paulitrain.linalg.tensors import along_each, banded_if_faster

# All of these are tuned. A solve holds so many arrays of values at the points. It holds the second
# count of vectors if it works in the modes, and otherwise the third.
_POINT_ARRAYS, _MODAL_VECTORS, _VECTORS = 5, 12, 70
# A step in time holds all that for each of about so many stages.
_STAGES = 10
# An iteration takes as long as this many states of an eigenproblem.
_ITERATED_STATES = 4
# A plan goes this far below the target, since another mesh would cost more.
_MARGIN = 0.5
# At a high wall the indicators understate the check, and another mesh has to be factored too.
_MARGIN_AT_WALLS = 0.2
# Sums, iterations and steps in time go to this share of what the mesh should reach. The same mesh
# is worth another solve if they then gain the second factor.
_ACCURACY_SHARE, _WORTH_REPEATING = 0.3, 1.5
# What the first mesh is taken to reach.
_FIRST_ACCURACY = 3e-3
# At a curved jump in p, the error falls only as the degree, so a lower one shows little of it.
_SLOW_SAFETY = 3
# So many steps of inverse iteration show whether a level lies at zero.
_INVERSE_STEPS = 5
# A level under this share of its energies is zero. Under the second, the mesh has to follow its
# mode to tell.
_ZERO, _NEARLY_ZERO = 1e-11, 1e-2
# The precision of a source is read from its values at so many places on each axis.
_SOURCE_SAMPLES = 8
# Over a binade, the root mean square of a rounding error is about this share of epsilon times x.
_TYPICAL_ROUNDING = 0.2
_RESULT_ROUND_OFF = 50 * EPSILON


class BoxSetting(NamedTuple):
    """What all the meshes share, in natural units.

    The task's data are lists of Coefficients: a real part and any imaginary one, or none for zero.
    Its boundary values are a BoundaryData. All are those at time 0.
    """

    constraints: MeshConstraints
    coefficients: SampledCoefficients
    costs: Costs
    workers: Workers
    task: Task
    data: BoxData

    @property
    def needs_steps(self) -> bool:
        """Whether u has to be followed in steps, since no series gives it."""
        is_driven = bool(self.task.source) or any(self.task.boundary_values.lists)
        return bool(self.data.timed) or (is_driven and not self.task.equation.sums_sources)

    @property
    def is_complex(self) -> bool:
        grid, task = self.constraints.grid, self.task
        has_parts = max(map(len, (task.initial, task.source, *task.boundary_values.lists))) > 1
        has_parts |= any(field.is_complex for field in self.data.timed)
        has_bloch_phase = any(isinstance(line.bloch_factor, complex) for line in grid.lines)
        has_complex_term = any(isinstance(term.factor, complex) for term in grid.form.stiffness)
        return has_parts or has_bloch_phase or has_complex_term or task.equation.is_complex

    @property
    def coordinate_error(self) -> float:
        """The typical rounding of a function's arguments, as a share of the box."""
        grid = self.constraints.grid
        fields = [*grid.fields, *itertools.chain(*self.task.boundary_values.lists)]
        lines = [grid.lines[axis] for field in fields if field.function for axis in field.axes]
        return _TYPICAL_ROUNDING * max((line.rounding / line.size for line in lines), default=0.0)

    def bytes(self, meshes: Sequence[AxisMesh], in_modes: bool) -> float:
        points = math.prod(int(counts.sum()) for counts in point_counts(self.constraints, meshes))
        vectors = _MODAL_VECTORS if in_modes else _VECTORS
        numbers = _POINT_ARRAYS * points + vectors * unknowns_of(meshes)
        if self.needs_steps:
            numbers *= _STAGES
        return self.costs.bytes(meshes, 0, is_reduced=False) + 8 * (1 + self.is_complex) * numbers


class BoxDiscretization(Discretization):
    may_stop_for_memory = True

    def __init__(
        self,
        setting: BoxSetting,
        meshes: Sequence[AxisMesh],
        hints: Hints,
        target: float,
        expected: float = 0.0,
        is_check: bool = False,
    ) -> None:
        """`expected` is the indicator that these meshes should reach."""
        self.setting, self._meshes, self._hints, self.is_check = setting, meshes, hints, is_check
        self.accuracy = self.needed_accuracy = max(target, _ACCURACY_SHARE * expected)
        if not setting.task.equation.smooths:
            self.needed_accuracy = max(self.accuracy, first_target(setting.task.tol))
        self.least_indicator = self.accuracy if expected > target else 0.0
        constraints, grid = setting.constraints, setting.constraints.grid
        self.is_exact = all(mesh.is_exact.all() for mesh in meshes)
        self.is_on_grid = min(line.grid.num_qubits for line in grid.lines) < MAX_QUBITS
        self.value_unit, self.bottom = setting.coefficients.value_unit, setting.coefficients.bottom
        self.imbalance_uncertainty = setting.coordinate_error
        # On one axis, the mesh can be graded towards any kink.
        is_line = len(meshes) == 1
        self.is_smooth = constraints.is_smooth or is_line
        self.is_rough = any(map(constraints.is_rough, grid.fields)) and not is_line
        self.check_safety = _SLOW_SAFETY if any(map(constraints.is_rough, grid.definition.p)) else 1

    @classmethod
    def first(cls, setting: BoxSetting, energy: float | None, hints: Hints) -> "BoxDiscretization":
        """Return a mesh that follows the data, and oscillations of that energy or of the lowest."""
        energy = setting.coefficients.bottom if energy is None else energy
        meshes = first_meshes(setting.constraints, setting.coefficients, energy)
        size = setting.bytes(meshes, in_modes=True)
        require_memory(size, f"a first mesh of {unknowns_of(meshes)} unknowns", "use a smaller box")
        expected = 0.0 if all(mesh.is_exact.all() for mesh in meshes) else _FIRST_ACCURACY
        return cls(setting, meshes, hints, first_target(setting.task.tol), expected)

    @cached
    def operator(self) -> BoxOperator:  # type: ignore[override]
        setting, band = self.setting, self._hints.band
        coefficients, task = setting.coefficients, setting.task
        system = System(coefficients, self._meshes, self.accuracy, setting.workers, self.is_check)
        return BoxOperator(
            system,
            setting.costs,
            np.dtype(complex if setting.is_complex else float),
            self.accuracy,
            temperature=band.typical if band else coefficients.height_of(1),
            duration=task.duration,
            expects_many_solves=task.equation.has_time and not setting.needs_steps,
        )

    @cached
    def _lifter(self) -> Lifter:
        return Lifter(self.operator.system)

    @cached
    def _lifting(self) -> Lifting | None:
        data = self.setting.task.boundary_values
        return self._lifter(data) if data.has_values and not self.setting.needs_steps else None

    def in_time(self) -> BoxInTime | None:
        setting, task = self.setting, self.setting.task
        if not setting.needs_steps:
            return None
        sign = task.equation.source_sign
        return BoxInTime(self.operator, setting.data, task.source, sign, task.times)

    def bases_of(self, solved: Solved) -> Sequence[Basis]:
        return solved.bases or self.operator.system.elements

    def cores(self, solved: Solved, vectors: Array) -> Array:
        """Give vectors in the bases of `solved` an index for each axis."""
        return vectors.reshape(len(vectors), *(basis.dimension for basis in self.bases_of(solved)))

    def initial_load(self) -> tuple[Array, float]:
        operator = self.operator
        weights, plain = operator.weights_of(self.setting.task.initial), operator.plain_weights()
        w = operator.system.at_every_point(operator.system.mass) / plain
        load = operator.load(weights * w)
        return (load - self._lifting.mass if self._lifting else load), norm(
            weights / np.sqrt(plain)
        )

    def source_load(self) -> tuple[Array, float]:
        operator, unit = self.operator, self.setting.coefficients.energy_unit
        weights = operator.weights_of(self.setting.task.source) / unit
        inflow, inflow_size = operator.inflow_load(self.setting.task.boundary_values.inflows)
        load = (operator.load(weights) + inflow).astype(operator.dtype)
        size = np.abs(weights).sum() + inflow_size
        if self._lifting:
            load = load - self._lifting.stiffness
        if not operator.is_conserving:
            return load, 0.0
        return load, abs(np.vdot(operator.constant(), load)) / (size + TINY)

    def source_samples(self) -> Array:
        box = self.setting.constraints.grid.definition.box
        x = np.ix_(*(np.random.default_rng(0).uniform(a, b, _SOURCE_SAMPLES) for a, b in box))
        parts = [part for part in self.setting.task.source if part.axes]
        samples = [part.at(x) if part.samples is None else part.samples for part in parts]
        return np.concatenate([np.zeros(0), *map(np.ravel, samples)])

    def with_boundary_values(self, solved: Solved) -> Solved:
        if not (lift := self._lifting):
            return solved
        frames, columns = solved.frames, [basis.columns for basis in self.bases_of(solved)]

        def padded(vectors: Array) -> Array:
            cores = along_each(columns, self.cores(solved, vectors))
            return self._lifter.padded(cores).reshape(len(vectors), -1)

        vectors = padded(frames.vectors) + np.outer(np.exp(-frames.log_scales), lift.core)
        snapshots = [padded(snapshot[None])[0] for snapshot in frames.snapshots]
        frames = frames._replace(vectors=vectors, snapshots=snapshots)
        return solved._replace(frames=frames, bases=self._lifter.bases)

    def inverse(self) -> LinearMap:
        return self.operator.inverse()

    def nearest_level(self, inverse: LinearMap) -> NearestLevel | None:
        """Find it by inverse iteration."""
        operator = self.operator
        only_absorbs = not (operator.is_hermitian or operator.has_drift)
        if operator.is_conserving or operator.is_definite or only_absorbs:
            return None
        load = operator.random_load()
        for _ in range(_INVERSE_STEPS):
            mode = inverse(load)
            mode /= operator.norm(mode)
            load = operator.mass(mode)
        operator.shortfall = 0.0  # those solves need not have converged
        energies = operator.term_energies(mode)
        level, scale = sum(energies), sum(map(abs, energies)) + operator.has_drift
        needed_mode = mode if abs(level) < _NEARLY_ZERO * scale else None
        return NearestLevel(level, RITZ_ROUND_OFF * scale, _ZERO * scale, needed_mode)

    def level_guess(self) -> float:
        return 0.0 if self.operator.is_definite else self.bottom

    def lowest_level(self, duration: float, hints: Hints) -> Hints:
        # An error in it matters only at late times.
        if duration * hints.level_uncertainty <= 1:
            return hints
        guess, load = self.level_guess(), self.operator.random_load()
        level = lowest_level(
            self.operator, load, min(hints.level, guess), duration, self.zero_mode()
        )
        return Hints(level, min(abs(level - hints.level), abs(level - guess) + 1))

    def norm_for(self, solved: Solved) -> Callable[[Array], float]:
        return Measure(self.operator.system, self.bases_of(solved))

    def indicators(self, solved: Solved, snapshots: Array) -> Indicators:
        operator, bases, task = self.operator, self.bases_of(solved), self.setting.task

        def response_times() -> Array:
            slopes = [Measure(operator.system, bases, axis) for axis in range(len(bases))]
            return np.array([1 / (1 + sum(slope(u) ** 2 for slope in slopes)) for u in snapshots])

        weights = task.equation.indicator_weights(task.duration, response_times)
        cores = self.cores(solved, snapshots)
        axes = [axis_indicators(operator, bases, cores, weights, a) for a in range(len(bases))]
        return Indicators(norm(np.concatenate([axis.local for axis in axes])), axes)

    def input_errors(self, solved: Solved, norms: Array) -> Array:
        task = self.setting.task
        from_levels = np.broadcast_to(solved.sensitivity, len(task.times))[task.measured]
        return np.asarray(_RESULT_ROUND_OFF + self.setting.coordinate_error + from_levels)

    def least_error(self, solved: Solved, norms: Array) -> float:
        if self.setting.data.with_moving_jump:
            return _FIRST_ACCURACY / 10
        return min(float(self.input_errors(solved, norms).min()), _FIRST_ACCURACY)

    @property
    def _in_modes(self) -> bool:
        setting = self.setting
        return not setting.needs_steps and setting.task.equation.works_in_modes(
            self.operator.separable
        )

    def _share_of_limits(self, meshes: Sequence[AxisMesh]) -> float:
        """Return the largest share of any limit, for a solve like this one on those meshes."""
        costs = self.setting.costs
        shares = [
            costs.cost(meshes, 1 if self._in_modes else _ITERATED_STATES, is_reduced=False),
            self.setting.bytes(meshes, self._in_modes) / costs.memory,
        ]
        if len(meshes) == 2 and self.operator.wants_factors:
            shares.append(costs.factored_cost(meshes, 1))
        return max(shares)

    def effort(self, frames: Frames) -> float:
        of_steps = super().effort(
            frames._replace(steps=max(frames.steps, self.operator.iterations))
        )
        return max(self._share_of_limits(self._meshes), of_steps)

    def coarsened(self, hints: Hints) -> "BoxDiscretization":
        meshes = [mesh.lowered() for mesh in self._meshes]
        return BoxDiscretization(self.setting, meshes, hints, self.accuracy, is_check=True)

    def distances(self, solved: Solved, coarse: "BoxDiscretization", check: Solved) -> list[float]:
        # These matrices take each solution to this mesh's unknowns.
        bases = self.bases_of(solved)
        from_fine = [basis.columns for basis in bases]
        from_coarse = [
            banded_if_faster(coarse_basis.of(basis.space.transfer_from(coarse_basis.space)))
            for basis, coarse_basis in zip(bases, coarse.bases_of(check), strict=True)
        ]
        measure = Measure(self.operator.system, [Basis(basis.space) for basis in bases])
        cores = self.cores(solved, solved.frames.vectors)
        checks = zip(
            self.setting.task.measured, coarse.cores(check, check.frames.vectors), strict=True
        )
        return [
            measure(along_each(from_fine, cores[place]) - along_each(from_coarse, core))
            for place, core in checks
        ]

    def refined(
        self, indicators: Indicators, target: float, hints: Hints, may_repeat: bool
    ) -> "BoxDiscretization | None":
        old, has_corners = self._meshes, self.setting.task.equation.smooths
        axes: list[AxisIndicators] = indicators.by_element
        plan_for = functools.partial(plan, self.operator.system, axes, has_corners)
        margin = _MARGIN_AT_WALLS if any(self.setting.constraints.walls) else _MARGIN
        allowed = margin * target / math.sqrt(sum(len(mesh.degrees) for mesh in old))
        meshes, expected = affordable_meshes(old, plan_for, allowed, self._share_of_limits)
        finer = BoxDiscretization(self.setting, meshes, hints, target, expected)
        is_no_better = are_same(meshes, old) and finer.accuracy > self.accuracy / _WORTH_REPEATING
        if is_no_better and not may_repeat:
            return None
        require_memory(self.setting.bytes(meshes, self._in_modes), "the next mesh", "free some")
        return finer

    def enriched(self) -> "BoxDiscretization | None":
        """Return this mesh with every element refined, if that is within the limits."""
        meshes = [mesh.enriched() for mesh in self._meshes]
        if self._share_of_limits(meshes) > 1:
            return None
        return BoxDiscretization(self.setting, meshes, self._hints, self.accuracy)

    def for_probing(self) -> "BoxDiscretization":
        return BoxDiscretization(self.setting, self._meshes, self._hints, _FIRST_ACCURACY)

    def resolving(self, energy: float, hints: Hints) -> "BoxDiscretization":
        return self.first(self.setting, energy, hints)
