"""One mesh of a line: its loads, its indicators, its check, and the next mesh."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import EPSILON, TINY, Array
from paulitrain.elements.line.element_space import ElementSpace
from paulitrain.elements.line.mesh import (
    FIRST_DEPTH,
    INDICATOR_GAIN,
    MAX_ADDED_ELEMENTS,
    Mesh,
    check_memory,
    first_mesh,
    halvings,
)
from paulitrain.elements.line.nodal_space import NodalSpace
from paulitrain.elements.line.operator import LineOperator
from paulitrain.elements.line.space import Space
from paulitrain.equations.adaptivity import first_target
from paulitrain.equations.discretization import (
    Discretization,
    Hints,
    Indicators,
    NearestLevel,
    Solved,
)
from paulitrain.equations.eigen.line.adaptivity import LineSolution
from paulitrain.equations.eigen.line.error_estimates import (
    MISFIT_SHARE,
    misfit_errors,
    subgrid_errors,
)
from paulitrain.equations.equation import Task
from paulitrain.grid.pieces import union
from paulitrain.grid.target import scattered
from paulitrain.linalg.operators import LinearMap, deflate, projected
from paulitrain.problems.fitted import FittedCoefficient, relative_misfit
from paulitrain.problems.scaled import ScaledProblem

# A solve holds about as much memory as this many states.
_STATES = 8
# An equation that smooths goes on to this target while that is cheap.
_CHEAP_TARGET = 1e-13
# Where zero is a level, the stiffness is shifted by this share of the next level. Each iteration
# then gains as many digits.
_SHIFT_SHARE, _SHIFT_ITERATIONS = 1e-5, 4
# A level within so many of its errors of zero is zero.
_ERROR_BARS = 10
# Tuned: an element that resolves an energy spans up to this many radians at it.
_RADIANS = 10
# Under this share of its peak, u0 is not there.
_ABSENT = 1e-10
# The resolvent at this many times a state's highest energy changes only its round-off.
_SMOOTHING = 1000
# Of a result, and of its energy.
_RESULT_ROUND_OFF = 10 * EPSILON
# The precision of a source is read from 2**8 of its values.
_SOURCE_BITS = 8


class LineSetting(NamedTuple):
    """What all the meshes share, in natural units. The task's u0 and source are Coefficients."""

    problem: ScaledProblem
    task: Task
    # Real parts, and any imaginary parts.
    initial: Sequence[FittedCoefficient]
    source: Sequence[FittedCoefficient]
    end_values: tuple[complex, complex]
    inflows: Array  # at the two ends, in the user's units
    interval: tuple[float, float]  # the user's, which may be infinite
    # For the real part of q: the lowest level, or that nearest to the equation's central energy,
    # and the one above it.
    levels: LineSolution
    grid_error: float | None = None  # what the grid adds to the first, unless it was given

    @property
    def is_complex(self) -> bool:
        has_parts = max(len(self.initial), len(self.source)) > 1
        has_parts |= np.iscomplexobj([*self.end_values, *self.inflows])
        has_complex_matrix = self.problem.is_complex or self.problem.discrete.is_bloch
        return has_parts or has_complex_matrix or self.task.equation.is_complex


def _element_space(
    problem: ScaledProblem, mesh: Mesh, coarser: ElementSpace | None
) -> ElementSpace:
    check_memory(len(mesh.starts), _STATES)
    return ElementSpace(problem, mesh, coarser)


def _subgrid(part: FittedCoefficient, h: float, order: int, damping: float = 0.0) -> float:
    """Return the size of an antiderivative of what a fit leaves out, after some diffusion."""
    fit = part.approximation
    wavenumbers = np.pi / (h * fit.polynomial.sizes)
    heights = h * fit.subgrid * wavenumbers ** (1.0 - order) * np.exp(-damping * wavenumbers**2)
    return fit.polynomial.root_mean_square(heights)


def _unsampled_source(setting: LineSetting) -> float:
    """Return the share of a source that is nearer to an open end than the grid or floats get."""
    problem, total = setting.problem, 0.0
    discrete, grid = problem.discrete, problem.discrete.grid
    for side in (side for side in (0, 1) if discrete.boundary[side] != "dirichlet"):
        gap = (grid.offsets[side] - 0.5) * grid.h + EPSILON * abs(grid.interval[side])
        for part in setting.source:
            height = abs(part.sample(np.array([side * (len(grid) - 1)]))[0])
            mean = part.approximation.polynomial.mean_size() + TINY
            total += min(gap / problem.length * height / mean, 1.0)
    return total


class LineDiscretization(Discretization):
    operator: LineOperator
    level_error: float

    def __init__(
        self, setting: LineSetting, space: Space, accuracy: float, is_check: bool = False
    ) -> None:
        self.setting, self.space, self.accuracy, self.is_check = setting, space, accuracy, is_check
        self.operator = LineOperator(space, setting.is_complex)
        self.needed_accuracy = max(accuracy, first_target(setting.task.tol))
        self.cheap_target = _CHEAP_TARGET if setting.task.equation.smooths else math.inf
        self.is_exact, self.is_on_grid = setting.problem.is_nodal, setting.grid_error is None
        self.value_unit = setting.problem.value_unit
        values = setting.levels.pairs.values
        self.bottom, self._next_level = float(values[0]), float(values[:2][-1])
        self.level_error = float(setting.levels.errors.total[0] + (setting.grid_error or 0.0))
        self.imbalance_uncertainty = 0.0 if self.is_exact else relative_misfit(setting.source)

    @classmethod
    def first(cls, setting: LineSetting) -> "LineDiscretization":
        """Return a mesh that follows the data, and has the elements that the levels needed."""
        problem, accuracy = setting.problem, first_target(setting.task.tol)
        if setting.task.equation.smooths:
            accuracy = min(accuracy, _CHEAP_TARGET)
        if problem.is_nodal:
            return cls(setting, NodalSpace(problem, _STATES), accuracy)
        starts = union(first_mesh(problem, FIRST_DEPTH).starts, setting.levels.space.starts)
        mesh = Mesh(problem.num_qubits, starts, np.ones(len(starts), bool))
        return cls(setting, _element_space(problem, mesh, None), accuracy)

    def initial_load(self) -> tuple[Array, float]:
        parts = self.setting.initial
        size = math.hypot(*(part.polynomial(self.is_exact).norm() for part in parts))
        return self.operator.load(parts, is_weighted=True), size

    def source_load(self) -> tuple[Array, float]:
        # The end values act as forces on the outermost nodes. A lifting function would have to
        # cancel wherever u is far from it, as behind a weak Robin end.
        setting, problem = self.setting, self.setting.problem
        inflows = setting.inflows * (problem.length / problem.p_unit)
        forces = np.multiply(problem.ends.stiffnesses, setting.end_values) + inflows
        load = self.operator.load(setting.source, is_weighted=False) + self.operator.at_ends(
            *forces
        )
        if not self.operator.is_conserving:
            return load, 0.0
        parts = [part.polynomial(self.is_exact) for part in setting.source]
        total = inflows.sum() + sum(
            unit * f.mean() for unit, f in zip((1, 1j), parts, strict=False)
        )
        size = np.abs(inflows).sum() + sum(part.mean_size() for part in parts)
        return load, abs(total) / (size + TINY)

    def source_samples(self) -> Array:
        grid = self.setting.problem.discrete.grid
        nodes = scattered(grid.num_qubits, _SOURCE_BITS, 0)
        return np.asarray(self.setting.task.source.on(grid).at_nodes(grid, nodes))

    def inverse(self) -> LinearMap:
        operator, shift = self.operator, _SHIFT_SHARE * self._next_level
        if not operator.is_conserving:
            return operator.solver(0.0)
        solve, constant = operator.solver(-shift), operator.constant()

        def solve_balanced(load: Array) -> Array:
            u = operator.zeros()
            for _ in range(_SHIFT_ITERATIONS):
                u = solve(deflate(operator, constant, load + shift * operator.mass(u))[1])
            return np.asarray(u - operator.function(u).mean() * constant)

        return solve_balanced

    def nearest_level(self, inverse: LinearMap) -> NearestLevel | None:
        if self.operator.is_conserving or not self.operator.is_hermitian:
            return None
        return NearestLevel(self.bottom, self.level_error, _ERROR_BARS * self.level_error)

    @property
    def _has_zero_mode(self) -> bool:
        """What cannot be told from zero is zero, so that a conserved amount stays so."""
        return self.operator.is_conserving or abs(self.bottom) <= self.level_error

    def lowest_level(self, duration: float, hints: Hints) -> Hints:
        return Hints(self._next_level if self._has_zero_mode else self.bottom)

    def zero_mode(self) -> Array | None:
        if self.operator.is_conserving or not self._has_zero_mode:
            return super().zero_mode()
        pencil, is_bloch = self.space.pencil, self.setting.problem.discrete.is_bloch
        find = pencil.complex_eigenvectors if is_bloch else pencil.eigenvectors
        return np.asarray(find(np.zeros(1), 0, 1)[0] + self.operator.zeros())

    def indicators(self, solved: Solved, snapshots: Array) -> Indicators:
        """For each element, take the largest norm of the two highest terms in any snapshot."""
        space = self.space
        if not isinstance(space, ElementSpace):
            return Indicators(0.0, np.zeros(1))
        degrees, elements = space.mesh.degrees, np.arange(len(space.starts))
        squares = np.zeros(len(elements))
        for function in space.functions(snapshots):
            top = (np.abs(function.coefficients[elements, degrees - i]) ** 2 for i in (0, 1))
            squares = np.maximum(squares, sum(top))
        shares = space.sizes * space.problem.h / (2 * degrees) * (degrees < space.sizes)
        tails = np.sqrt(squares * shares)
        return Indicators(float(np.linalg.norm(tails)), tails)

    def _errors_from_coefficients(self, solved: Solved, norms: Array) -> Array:
        """Return the error in each frame's energy, times how long that acts."""
        space, task, places = self.space, self.setting.task, self.setting.task.measured
        units = solved.frames.vectors[places] / (norms[:, None] + TINY)
        if band := solved.hints.band:
            # An energy needs the differences that `for_krylov` leaves out.
            depth = _SMOOTHING * band.width
            solve = self.operator.solver(self.bottom - depth)
            units = np.array([solve(depth * self.operator.mass(u)) for u in units])
        integrals = space.integrals(units, np.zeros(len(units)))
        masses = integrals.mass.sum(axis=1) + TINY
        energies = integrals.energy_size.sum(axis=1) / masses
        energy_errors = _RESULT_ROUND_OFF * energies
        if isinstance(space, ElementSpace):
            misfit = misfit_errors(space, integrals, energies)
            energy_errors += (misfit + subgrid_errors(space, integrals, energies)) / masses
        response_times = 1 / np.maximum(energies, space.pencil.unit)
        errors = energy_errors * task.equation.exposure(task.times[places], response_times)
        from_level = np.broadcast_to(solved.sensitivity, len(task.times))[places]
        return np.asarray(np.maximum(errors, from_level))

    def input_errors(self, solved: Solved, norms: Array) -> Array:
        setting, task, h = self.setting, self.setting.task, self.setting.problem.h
        errors = _RESULT_ROUND_OFF + self._errors_from_coefficients(solved, norms)
        if not isinstance(self.space, ElementSpace):
            return errors
        smooths, summary = task.equation.smooths, self.space.summary
        errors += relative_misfit(setting.initial) * (MISFIT_SHARE if smooths else 1)
        errors += MISFIT_SHARE * relative_misfit(setting.source) + _unsampled_source(setting)
        # u follows a fast force by its second antiderivative, over p.
        softness = summary.largest_inverse_p.max()
        errors += softness * _subgrid(setting.problem.q, h, 2)
        from_source = softness * sum(_subgrid(part, h, 2) for part in setting.source)
        dampings = smooths * summary.least_diffusivity.min() * task.times[task.measured]
        from_initial = [sum(_subgrid(part, h, 0, d) for part in setting.initial) for d in dampings]
        left_out = from_source + np.array(from_initial)
        sizes = norms * np.exp(solved.frames.log_scales[task.measured])
        return np.asarray(errors + left_out / np.maximum(sizes, left_out + TINY))

    def coarsened(self, hints: Hints) -> "LineDiscretization":
        space = self.space
        if isinstance(space, ElementSpace):
            space = ElementSpace(space.problem, space.mesh._replace(lowering=2), space)
        return LineDiscretization(self.setting, space, self.accuracy, is_check=True)

    def distances(self, solved: Solved, coarse: "LineDiscretization", check: Solved) -> list[float]:
        functions = self.space.functions(solved.frames.vectors[self.setting.task.measured])
        pairs = zip(functions, coarse.space.functions(check.frames.vectors), strict=True)
        return [u._replace(coefficients=u.coefficients - v.coefficients).norm() for u, v in pairs]

    def refined(
        self, indicators: Indicators, target: float, hints: Hints, may_repeat: bool
    ) -> "LineDiscretization | None":
        space, tails = self.space, indicators.by_element
        counts = halvings(len(tails) * (tails / target) ** 2, INDICATOR_GAIN)
        if isinstance(space, ElementSpace) and counts.any():
            if len(space.starts) > MAX_ADDED_ELEMENTS:
                return None
            space = _element_space(space.problem, space.mesh.refined(counts), space)
        elif not may_repeat and target >= self.accuracy:
            return None
        return LineDiscretization(self.setting, space, target)

    def resolving(self, energy: float, hints: Hints) -> "LineDiscretization":
        space, h = self.space, self.setting.problem.h
        assert isinstance(space, ElementSpace)
        start, _ = projected(self.operator, self.initial_load()[0])
        heights = np.abs(self.operator.function(start).coefficients).sum(axis=1)
        there = np.flatnonzero(heights >= _ABSENT * heights.max())
        low, high = space.starts[there[0]], (space.starts + space.sizes)[there[-1]]
        while True:
            depths = np.maximum(energy - space.summary.bottom, 0)
            diffusivities = space.summary.least_diffusivity.clip(TINY)
            reach = 2 * np.sqrt(depths * diffusivities).max() * self.setting.task.duration
            gaps = h * np.maximum(low - space.starts - space.sizes, space.starts - high)
            is_long = (h * space.sizes) ** 2 * depths > _RADIANS**2 * diffusivities
            is_marked = is_long & (gaps <= reach) & (space.mesh.degrees < space.sizes)
            if not is_marked.any() or len(space.starts) > MAX_ADDED_ELEMENTS:
                return LineDiscretization(self.setting, space, self.accuracy)
            mesh = space.mesh.halved(is_marked.astype(np.int64))
            space = _element_space(space.problem, mesh, space)
