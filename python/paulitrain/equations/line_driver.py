"""A task on a line: from the user's data to the first mesh, and from the last to the results."""

import cmath
import functools
import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from paulitrain._checks import TINY, Array, as_numbers, check_finite, is_scalar
from paulitrain._workers import Workers
from paulitrain.equations.adaptivity import MeshSolution, solve_adaptively
from paulitrain.equations.eigen.line.adaptivity import LineSolution, solve_elements
from paulitrain.equations.eigen.line.finite_interval import solve_finite
from paulitrain.equations.eigen.line.selection import Wanted
from paulitrain.equations.equation import Result, Task, no_side_for_values, side_takes_no_data
from paulitrain.equations.half_space import far_value, less_far_value, with_far_value
from paulitrain.equations.infinite_line import IntervalResults, solve_on_cuts
from paulitrain.equations.line_discretization import LineDiscretization, LineSetting
from paulitrain.equations.line_in_box import needs_box, solve_in_box, split_steps_on_line
from paulitrain.functions.line import LineAxis, LineFunction
from paulitrain.functions.line_calculus import in_gauge
from paulitrain.functions.products import ProductFunctions
from paulitrain.grid import stencils
from paulitrain.grid.pieces import PiecewisePolynomial, combined
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.discrete import Discrete
from paulitrain.problems.fitted import relative_misfit
from paulitrain.problems.scaled import ScaledProblem, fitted_parts
from paulitrain.problems.sturm_liouville import Definition, discrete_of
from paulitrain.train import chain
from paulitrain.train.base import cores_of
from paulitrain.train.chain import Cores

# A train that is summed from a flux is cut at this share of the tolerance, within these bounds.
_TRAIN_SHARE, _TRAIN_TOLS = 1e-3, (1e-14, 1e-12)
# Where q is this large beside p / h**2 at an end, only the grid could hold u away from zero there.
_REPELLING = 1e-9
# Under this share of its value in the middle, p at an end is the rounding of a zero.
_VANISHING = 1e-14

_FROM_INPUT = (
    "a coefficient, the source or u0 is too rough or noisy to fit more closely, or the problem "
    "magnifies their round-off"
)


def _end_values(given: Any, discrete: Discrete, definition: Definition) -> Array:
    """Return the boundary value at each end, which is zero at an end that takes none."""
    sides = discrete.ends.stiffnesses, definition.interval, definition.boundary, discrete.boundary
    takes = [
        bool(stiffness) and math.isfinite(end) and "neumann" not in (stated, mended)
        for stiffness, end, stated, mended in zip(*sides, strict=True)
    ]
    of_sides = [0.0, 0.0]
    for index, side in enumerate(definition.sides):
        if side.value and takes[index]:
            of_sides[index], takes[index] = side.value.constant, False
        elif side.value and side.has_data and not side.is_shared:
            raise side_takes_no_data(side)
    if callable(given):
        ends = zip(definition.interval, takes, strict=True)
        function = Coefficient("boundary_values", given)
        probed = function.on(discrete.grid)
        # An earlier result on this grid would become its train, which lacks the ends.
        function = function if function.known else probed
        given = [
            function.anywhere([np.array([x])]).item() if is_taken else 0.0 for x, is_taken in ends
        ]
    values = as_numbers("boundary_values", [given] * 2 if is_scalar(given) else given)
    if values.shape != (2,):
        raise ValueError("boundary_values must be a number, a function of x, or (left, right)")
    check_finite("boundary_values", values)
    if values.any() and not any(takes):
        raise no_side_for_values()
    if not is_scalar(given) and values[np.logical_not(takes)].any():
        raise ValueError(
            f"boundary_values is not zero at the {('left', 'right')[takes.index(False)]} end, "
            "which takes no value: only a finite Dirichlet or Robin end does, unless it has its own"
        )
    return np.asarray(values * takes + of_sides)


def _inflows(discrete: Discrete, definition: Definition) -> Array:
    (inner_p,) = discrete.p_after(np.array([len(discrete.grid) // 2]))
    for index, side in enumerate(definition.sides):
        if side.inflow and side.has_data:
            vanishes = discrete.p.at_end(discrete.grid, index) < _VANISHING * inner_p
            if vanishes or discrete.closures[index] or discrete.boundary[index] != "neumann":
                raise side_takes_no_data(side)
    return np.array([side.inflow.constant if side.inflow else 0.0 for side in definition.sides])


def _check_attainable(values: Sequence[complex], problem: ScaledProblem) -> None:
    grid = problem.discrete.grid
    for side in (side for side in (0, 1) if values[side]):
        node, gap = np.array([side * (len(grid) - 1)]), grid.offsets[side] * problem.h
        if abs(problem.q.sample(node) * problem.inverse_p.sample(node))[0] * gap**2 > _REPELLING:
            raise ValueError(
                f"q is so singular at x = {grid.interval[side]:g} that u is zero there, whatever "
                "boundary_values says"
            )


def _nodal_values(
    discretization: LineDiscretization, vector: Array, scale: float
) -> PiecewisePolynomial | Cores:
    """Return u times `scale`. If p varies faster than the mesh, that is a sum of flux / p."""
    space, problem = discretization.space, discretization.setting.problem
    if not (problem.has_subgrid and problem.inverse_p.approximation.subgrid.any()):
        return discretization.operator.function(vector).times(scale)
    tol = float(np.clip(_TRAIN_SHARE * discretization.setting.task.tol, *_TRAIN_TOLS))
    slope = space.derivative(vector.real.copy(), tol)
    if np.iscomplexobj(vector):
        slope = chain.add(slope, chain.scale(space.derivative(vector.imag.copy(), tol), 1j))
    rise = chain.multiply(stencils.running_sum(problem.num_qubits, inclusive=False), slope)
    u = chain.add(chain.constant(problem.num_qubits, vector[0]), chain.scale(rise, problem.h))
    return chain.scale(chain.compress(u, tol), scale)


def _fitted(task: Task, definition: Definition, threads: int, discrete: Discrete) -> LineSetting:
    """Fit everything on a grid, and find the levels. The times are left in the user's units."""
    bare, gauge, factors = ScaledProblem(discrete, threads), definition.gauge, np.ones(2)
    if gauge:
        u0, force = (gauge.removed(f, discrete.grid) for f in (task.initial, task.source))
        task = task._replace(initial=u0, source=force)
        factors = gauge.factor(discrete.grid.interval).conj()
    initial = fitted_parts(bare, task.initial, is_source=False)
    source = fitted_parts(bare, task.source, is_source=True)
    left, right = (_end_values(task.boundary_values, discrete, definition) * factors).tolist()
    problem = bare.with_data([*initial, *source])
    if problem.has_zero_w:
        task.equation.check_zero_w()
    if problem.is_complex:
        task.equation.check_complex_q()
    wanted = Wanted(1, near=task.equation.central_energy)
    levels = solve_elements(bare.real_part(), wanted, 0, may_shift=False)
    inflows = _inflows(discrete, definition) * factors
    return LineSetting(
        problem, task, initial, source, (left, right), inflows, definition.interval, levels
    )


def _values(setting: LineSetting, nodal: PiecewisePolynomial | Cores) -> LineFunction:
    problem, discrete, ends = setting.problem, setting.problem.discrete, setting.problem.ends
    w = problem.w.polynomial(problem.is_nodal).times(problem.w_unit)
    axis = LineAxis(discrete.grid, setting.interval, w)
    outer = LineFunction(axis, nodal).at_nodes(np.array([0, len(discrete.grid) - 1]))
    if ends.periodic:
        bloch_factor = cmath.exp(1j * ends.phase) if ends.phase else 1.0
        return LineFunction(axis, nodal, outer[::-1] * [1 / bloch_factor, bloch_factor])
    # Where the grid stops short of an end, u goes to zero across the gap or stays level.
    pairs = zip(discrete.outside_shares(), discrete.closures, strict=True)
    shares = np.array([float(end.exponent > 0) if end else share for share, end in pairs])
    beyond = (1 - shares) * outer + shares * setting.end_values
    if setting.inflows.any():
        p = np.array([discrete.p.at_end(discrete.grid, side) for side in (0, 1)])
        beyond = beyond + setting.inflows * discrete.grid.h / (p + TINY)
    return LineFunction(axis, nodal, beyond)


def _initial_nodal(setting: LineSetting) -> PiecewisePolynomial | Cores:
    problem, parts = setting.problem, setting.initial
    given = setting.task.initial.on(problem.discrete.grid)
    if given.train is not None:
        return cores_of(given.train)
    if not parts:
        return chain.constant(problem.num_qubits, 0.0)
    if not problem.is_nodal and any(part.approximation.subgrid.any() for part in parts):
        trains = (chain.scale(p.train(False), i) for p, i in zip(parts, (1, 1j), strict=False))
        return chain.add(*trains) if len(parts) > 1 else next(trains)
    functions = [part.polynomial(problem.is_nodal) for part in parts]
    return combined(*functions) if len(parts) > 1 else functions[0]


def _snapshots_at(solution: MeshSolution[LineDiscretization], shares: Array) -> Array:
    space = solution.discretization.space
    last = (1 << space.problem.num_qubits) - 1
    nodes = np.minimum((shares * last).astype(np.int64), last)
    return np.array([u.at(nodes) for u in space.functions(solution.snapshots())])


def _results(setting: LineSetting) -> IntervalResults:
    problem, task, parts = setting.problem, setting.task, [*setting.initial, *setting.source]
    is_seen = any(part.polynomial(problem.is_nodal).coefficients.any() for part in parts)
    saw_no_data = not (is_seen or any(setting.end_values) or setting.inflows.any())
    is_solved = (task.times != 0) & (not (saw_no_data and task.equation.keeps_norm))
    results = []
    if not is_solved.all():
        values = ProductFunctions.of(_values(setting, _initial_nodal(setting)).extrapolated())
        is_exact = problem.is_nodal or task.initial.on(problem.discrete.grid).train is not None
        error = 0.0 if is_exact else relative_misfit(setting.initial)
        results = [Result(values, error, error <= task.tol, _FROM_INPUT, saw_no_data)]
    if not is_solved.any():
        return results * len(task.times), None
    setting = setting._replace(
        task=task.in_natural_units(task.times[is_solved], problem.value_unit)
    )
    if setting.grid_error is not None:
        _check_attainable(setting.end_values, problem)
    solution = solve_adaptively(setting.task, LineDiscretization.first(setting))
    frames, estimate = solution.solved.frames, solution.estimate
    advice = _FROM_INPUT if estimate.is_from_input else task.equation.advice_on_line
    for i, place in enumerate(np.flatnonzero(is_solved)):
        scale = math.exp(frames.log_scales[i])
        nodal = _nodal_values(solution.discretization, frames.vectors[i], scale)
        values = ProductFunctions.of(_values(setting, nodal))
        result = Result(values, estimate.errors[i], estimate.is_met[i], advice, saw_no_data)
        results.insert(place, result)
    return results, functools.partial(_snapshots_at, solution)


def _without_gauge(
    definition: Definition, num_qubits: int | None, task: Task, workers: Workers
) -> list[Result]:
    task = task._replace(
        initial=Coefficient("u0", task.initial),
        source=Coefficient("source", task.source),
    )
    for datum in (task.initial, task.source):
        datum.check_covers((definition.interval,))
    if num_qubits is not None:
        stencil = discrete_of(definition, num_qubits)
        return _results(_fitted(task, definition, workers.count, stencil))[0]

    def on_interval(finite: Definition) -> IntervalResults:
        split = None if definition.gauge else split_steps_on_line(finite, definition, task, workers)
        if split:
            return split
        settings = []

        def levels(discrete: Discrete) -> LineSolution:
            settings.append(_fitted(task, definition, workers.count, discrete))
            return settings[-1].levels

        found = solve_finite(finite, levels, is_cut=list(map(math.isinf, definition.interval)))
        for singularity in found.singularities:
            if not singularity.has_limit:
                raise ValueError(
                    f"{singularity.cause} at x = {singularity.x:g}, and so attractive that the "
                    "solution has no limit as the grid is refined; soften q there, or give "
                    "num_qubits"
                )
        return _results(settings[-1]._replace(grid_error=float(found.grid_errors[0])))

    if not definition.is_infinite:
        return on_interval(definition)[0]
    task.equation.check_infinite_ends(definition)
    return solve_on_cuts(definition, (task.initial, task.source), task.tol, on_interval)


def solve_on_line(
    definition: Definition, num_qubits: int | None, task: Task, workers: Workers
) -> list[Result]:
    """Return u at each time, for the stencil on that grid or for the differential equation."""
    if far := far_value(definition, task):
        definition, task = less_far_value(definition, task, far)
        changes = solve_on_line(definition, num_qubits, task, workers)
        return [with_far_value(change, far) for change in changes]
    if needs_box(definition, task):
        return solve_in_box(definition, num_qubits, task, workers)
    results = _without_gauge(definition, num_qubits, task, workers)
    if gauge := definition.gauge:
        for place, result in enumerate(results):
            u, misfit = in_gauge(cast(ProductFunctions, result.function).factors[0][0], gauge)
            is_met = result.is_met and misfit <= task.tol
            function, error = ProductFunctions.of(u), result.error + misfit
            results[place] = result._replace(function=function, error=error, is_met=is_met)
    return results
