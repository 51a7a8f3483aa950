"""A task on a box: from the user's data to the first mesh, and from the last to the results."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from paulitrain._checks import Array
from paulitrain._workers import Workers
from paulitrain.cubature.gauss import Rule, Runs
from paulitrain.cubature.weights import weights_of
from paulitrain.elements.box.constraints import MeshConstraints
from paulitrain.elements.box.costs import Costs
from paulitrain.elements.box.meshing import first_mesh
from paulitrain.elements.box.sampled_coefficients import SampledCoefficients
from paulitrain.equations.adaptivity import MeshSolution, solve_adaptively
from paulitrain.equations.box_data import box_data, parts_of
from paulitrain.equations.box_discretization import BoxDiscretization, BoxSetting
from paulitrain.equations.discretization import Hints, Solved
from paulitrain.equations.equation import Result, Task
from paulitrain.equations.infinite_line import IntervalResults
from paulitrain.equations.smooth_waves.driver import solve_smooth_wave
from paulitrain.functions.box_axis import TuckerAxis, tucker_axis
from paulitrain.functions.product_fit import fit_on_product, lagrange_factors
from paulitrain.functions.tucker import TuckerFunctions, w_at_points
from paulitrain.grid.pieces import union
from paulitrain.grid.polynomials import TERMS
from paulitrain.linalg.tensors import on_axis
from paulitrain.problems.box import BoxDefinition, BoxGrid
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.elliptic import on_box_grid
from paulitrain.problems.singularities import equation_grid
from paulitrain.problems.time_dependent import split_at_zero
from paulitrain.problems.weak_form import Term

# To fit u0 itself, elements are halved up to so many points. At a curved jump the error falls only
# as the root of their width, so a rough u0 gets the second count and is summed to the third figure.
_MAX_POINTS, _MAX_ROUGH_POINTS, _ROUGH_TOL = 1 << 23, 1 << 18, 1e-4
# At a jump, the terms left out have this many times the norm of the two highest.
_SLOW_DECAY = 3
_FIT_ROUND_OFF = 3e-15


def box_setting(
    definition: BoxDefinition, counts: tuple[int, ...] | None, task: Task, workers: Workers
) -> BoxSetting:
    box, holes, equation = definition.box, definition.holes, task.equation
    initial = parts_of(Coefficient("u0", task.initial, box, holes))
    source_at_zero, _ = split_at_zero("source", task.source, len(box))
    source = parts_of(Coefficient("source", source_at_zero, box, holes))
    q, *imaginary = definition.q.parts()
    imaginary_q = imaginary[0] if imaginary else None
    whole = definition._replace(q=q, imaginary_q=imaginary_q, data=(*initial, *source))
    if definition.drift:
        equation.check_drift()
    counts = counts or whole.sampled_qubits
    grid = on_box_grid(whole, counts) if counts else equation_grid(whole)
    real_part = definition._replace(q=q, drift={}).weak_form
    if not real_part.is_hermitian and equation.has_time:
        raise equation.refusal("an operator that is not Hermitian, but for a drift or a complex q")
    data = box_data(grid, task)
    if imaginary or (data.timed_q and data.timed_q.is_complex):
        equation.check_complex_q()
    whole = grid.definition._replace(data=(*whole.data, *data.fields(whole)))
    grid = BoxGrid(whole, [line.grid.num_qubits for line in grid.lines])
    # An equation that smooths finds the corners of a wall from its indicators. See box_meshes.py.
    constraints = MeshConstraints(grid, marks_walls=not equation.smooths)
    coefficients, costs = SampledCoefficients(constraints), Costs.here(constraints, workers.count)
    if not coefficients.least_w:
        equation.check_zero_w()
    is_solved = (task.times != 0) | (equation.keeps_norm and task.times.any())
    task = task.in_natural_units(task.times[is_solved], coefficients.value_unit)
    task = task._replace(initial=initial, source=source, boundary_values=data.boundary(0.0))
    return BoxSetting(constraints, coefficients, costs, workers, task, data)


def _functions(
    setting: BoxSetting, axes: list[TuckerAxis], cores: Array, w: Array
) -> TuckerFunctions:
    definition = setting.constraints.grid.definition
    is_rough = setting.constraints.is_rough(definition.w)
    return TuckerFunctions(axes, cores, w, is_rough, definition.points, definition.holes)


def _at_time_zero(setting: BoxSetting) -> Result:
    """Fit u0 itself, as polynomials that may jump from one element to the next."""
    constraints, coefficients, task = setting.constraints, setting.coefficients, setting.task
    grid, count = constraints.grid, len(constraints.grid.lines)

    def at_points(part: Coefficient, rules: Sequence[Rule]) -> Array:
        """Return its values, or if it is rough those of the polynomial that has its moments."""
        if not (part.axes and constraints.is_rough(part)):
            places = [on_axis(rule.points, axis, count) for axis, rule in enumerate(rules)]
            return grid.at(part, places, may_step_aside=True)
        integrand = constraints.integrand(Term.of_values(part, count))
        weights = weights_of(integrand, [rules[a] for a in part.axes], _ROUGH_TOL)
        weights = np.expand_dims(weights, [a for a in range(count) if a not in part.axes])
        return np.asarray(
            weights / math.prod(on_axis(rules[a].weights, a, count) for a in part.axes)
        )

    def sample(rules: Sequence[Rule]) -> Array:
        places = [on_axis(rule.points, axis, count) for axis, rule in enumerate(rules)]
        total: Array = np.zeros(list(map(len, rules)))
        for part, unit in zip(task.initial, (1, 1j), strict=False):
            total = total + unit * at_points(part, rules)
        return np.asarray(total * grid.is_outside_holes(places))

    rules = []
    for axis, line in enumerate(grid.lines):
        vertices = first_mesh(coefficients, axis, coefficients.bottom, 1).vertices
        past_holes = np.array([hole[axis][1] + 1 for hole in grid.holes], np.int64)
        edges = union(np.append(vertices, past_holes).clip(0, line.size), [line.size])
        rules.append(Rule(Runs.between(edges), TERMS))
    is_rough = any(constraints.is_rough(part) and part.samples is None for part in task.initial)
    fit_tol = max(task.tol / 2, _FIT_ROUND_OFF)
    fit = fit_on_product(sample, rules, fit_tol, _MAX_ROUGH_POINTS if is_rough else _MAX_POINTS)
    error = fit.misfit * (_SLOW_DECAY if is_rough or fit.misfit > fit_tol else 1) + _FIT_ROUND_OFF
    axes = [
        TuckerAxis(
            line, lagrange_factors(rule), (1.0, 1.0), rule.counts, 2 * rule.counts - 1
        ).extrapolated()
        for line, rule in zip(grid.lines, fit.rules, strict=True)
    ]
    function = _functions(setting, axes, fit.values[None], at_points(grid.definition.w, fit.rules))
    advice = "polynomials on a product mesh cannot hold a curved jump in u0, until it has spread"
    return Result(function, error, error <= task.tol, advice)


def _advice(setting: BoxSetting, solution: MeshSolution[BoxDiscretization]) -> str:
    if setting.coordinate_error > setting.task.tol / 2:
        return "the box is so far from the origin that its coordinates lose digits; move it nearer"
    if moving := setting.data.with_moving_jump:
        return f"no mesh follows the jump that moves in {moving.name}; smooth it, or raise tol"
    fields = setting.constraints.grid.fields
    rough = dict.fromkeys(field.name for field in fields if setting.constraints.is_rough(field))
    if setting.needs_steps and solution.solved.frames.step_error > setting.task.tol:
        return "the steps cannot follow u, as they cannot a wave from a jump or a kink in its data"
    if solution.discretization.is_rough and not solution.estimate.is_from_input:
        return (
            f"a product mesh only slowly follows the curved jumps or other detail in "
            f"{' and '.join(rough)}; raise tol, or smooth them"
        )
    if solution.estimate.is_from_input or solution.least_error > setting.task.tol:
        return "the problem magnifies round-off, over this time or beside a level near zero"
    return setting.task.equation.advice_on_box


def functions_on_mesh(last: BoxDiscretization, solved: Solved, vectors: Array) -> TuckerFunctions:
    """The vectors are in the bases of `solved`."""
    setting, axes = last.setting, []
    task, grid = setting.task, setting.constraints.grid
    for index, basis in enumerate(last.bases_of(solved)):
        axis = tucker_axis(grid, index, basis)
        if task.boundary_values.has_values:
            # At a Dirichlet end, the outermost unknown is u beyond that end.
            beyond = axis.extrapolated().beyond
            assert beyond is not None
            for side in (side for side in (0, 1) if axis.line.ends[side] == "dirichlet"):
                beyond[side] = np.arange(basis.dimension) == side * (basis.dimension - 1)
            axis = axis._replace(beyond=beyond)
        axes.append(axis)
    return _functions(setting, axes, last.cores(solved, vectors), w_at_points(last.operator.system))


def values_at_shares(functions: TuckerFunctions, shares: Array) -> Array:
    """Return a row for each of the functions of one axis."""
    (axis,), ((a, b),) = functions.axes, functions.domain
    return np.asarray(functions.cores @ axis.at(0, (a + shares * (b - a)).clip(a, b)).T)


def _solved(setting: BoxSetting) -> IntervalResults:
    first = BoxDiscretization.first(setting, setting.task.equation.central_energy, Hints())
    solution = solve_adaptively(setting.task, first)
    last, solved, estimate = solution.discretization, solution.solved, solution.estimate
    vectors, advice = solved.frames.vectors, _advice(setting, solution)
    saw_no_data = not (solved.initial_norm or vectors.any())
    snapshots = functions_on_mesh(last, solved, solution.snapshots())
    vectors *= np.exp(solved.frames.log_scales)[:, None]
    frames = zip(last.cores(solved, vectors), estimate.errors, estimate.is_met, strict=True)
    results = [
        Result(dataclasses.replace(snapshots, cores=core[None]), error, is_met, advice, saw_no_data)
        for core, error, is_met in frames
    ]
    return results, functools.partial(values_at_shares, snapshots)


def solve_on_box(
    definition: BoxDefinition, counts: tuple[int, ...] | None, task: Task, workers: Workers
) -> IntervalResults:
    """Return u at each time. Without qubit counts, arrays among the data may still fix a grid."""
    if counts is None and (split := solve_smooth_wave(definition, task, workers)):
        return split
    setting = box_setting(definition, counts, task, workers)
    first = [_at_time_zero(setting)] if len(setting.task.times) < len(task.times) else []
    later, snapshots = _solved(setting) if len(setting.task.times) else ([], None)
    return first + later, snapshots
