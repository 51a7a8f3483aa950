"""A task on a box: from the user's data to the first mesh, and from the last to the results."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from paulitrain._checks import Array, is_scalar
from paulitrain._workers import Workers
from paulitrain.cubature.gauss import Rule, Runs
from paulitrain.cubature.weights import weights_of
from paulitrain.elements.box.constraints import MeshConstraints
from paulitrain.elements.box.costs import Costs
from paulitrain.elements.box.lifting import BoundaryData, valued_sides
from paulitrain.elements.box.meshing import first_mesh
from paulitrain.elements.box.sampled_coefficients import SampledCoefficients
from paulitrain.equations.adaptivity import MeshSolution, solve_adaptively
from paulitrain.equations.box_discretization import BoxDiscretization, BoxSetting
from paulitrain.equations.discretization import Hints
from paulitrain.equations.equation import Result, Task, no_side_for_values, side_takes_no_data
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
from paulitrain.problems.weak_form import Term

# To fit u0 itself, elements are halved up to so many points. At a curved jump the error falls only
# as the root of their width, so a rough u0 gets the second count and is summed to the third figure.
_MAX_POINTS, _MAX_ROUGH_POINTS, _ROUGH_TOL = 1 << 23, 1 << 18, 1e-4
# At a jump, the terms left out have this many times the norm of the two highest.
_SLOW_DECAY = 3
_FIT_ROUND_OFF = 3e-15


def _parts(field: Coefficient) -> list[Coefficient]:
    """Return the real part and any imaginary part, or nothing for the number zero."""
    return [] if field.constant == 0 else field.parts()


def _boundary_data(grid: BoxGrid, boundary_values: Any) -> BoundaryData:
    """The call's values apply to the holes, and to each side that has none of its own."""
    definition, valued = grid.definition, valued_sides(grid)
    if not (is_scalar(boundary_values) or callable(boundary_values)):
        raise TypeError(
            "boundary_values must be a number, or one function of the coordinates for all sides "
            "and holes; to give a side its own, state it as Dirichlet(value) in the problem"
        )
    # Well inside a hole, the boundary values need not be defined.
    insides = [
        tuple((math.nextafter(a, b), math.nextafter(b, a)) for a, b in hole)
        for hole in definition.holes
    ]
    common = _parts(Coefficient("boundary_values", boundary_values, definition.box, insides))
    if common and not grid.holes and all(definition.sides[place].value for place in valued):
        raise no_side_for_values()
    on_sides, inflows = {}, {}
    for place, side in definition.sides.items():
        if place in valued:
            on_sides[place] = _parts(side.value) if side.value else common
        elif side.inflow:
            inflows[place] = _parts(side.inflow)
        elif side.has_data and not side.is_shared:
            raise side_takes_no_data(side)
    return BoundaryData(on_sides, common if grid.holes else [], inflows)


def _setting(
    definition: BoxDefinition, counts: tuple[int, ...] | None, task: Task, workers: Workers
) -> BoxSetting:
    box, holes, equation = definition.box, definition.holes, task.equation
    initial = _parts(Coefficient("u0", task.initial, box, holes))
    source = _parts(Coefficient("source", task.source, box, holes))
    q, *imaginary = definition.q.parts()
    imaginary_q = imaginary[0] if imaginary else None
    whole = definition._replace(q=q, imaginary_q=imaginary_q, data=(*initial, *source))
    if not whole.weak_form.is_hermitian:
        equation.check_not_hermitian(
            "a complex q" if imaginary else "an operator that is not Hermitian"
        )
    counts = counts or whole.sampled_qubits
    grid = on_box_grid(whole, counts) if counts else equation_grid(whole)
    on_boundary = _boundary_data(grid, task.boundary_values)
    whole = grid.definition._replace(data=(*whole.data, *on_boundary.fields(whole)))
    constraints = MeshConstraints(BoxGrid(whole, [line.grid.num_qubits for line in grid.lines]))
    coefficients, costs = SampledCoefficients(constraints), Costs.here(constraints, workers.count)
    if not coefficients.least_w:
        equation.check_zero_w()
    is_solved = (task.times != 0) | (equation.keeps_norm and task.times.any())
    task = task.in_natural_units(task.times[is_solved], coefficients.value_unit)
    task = task._replace(initial=initial, source=source, boundary_values=on_boundary)
    return BoxSetting(constraints, coefficients, costs, workers, task)


def _function(
    setting: BoxSetting, axes: list[TuckerAxis], core: Array, w: Array
) -> TuckerFunctions:
    definition = setting.constraints.grid.definition
    is_rough = setting.constraints.is_rough(definition.w)
    return TuckerFunctions(axes, core[None], w, is_rough, definition.points, definition.holes)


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
    function = _function(setting, axes, fit.values, at_points(grid.definition.w, fit.rules))
    advice = "polynomials on a product mesh cannot hold a curved jump in u0, until it has spread"
    return Result(function, error, error <= task.tol, advice)


def _advice(setting: BoxSetting, solution: MeshSolution[BoxDiscretization]) -> str:
    if setting.coordinate_error > setting.task.tol / 2:
        return "the box is so far from the origin that its coordinates lose digits; move it nearer"
    fields = setting.constraints.grid.fields
    rough = dict.fromkeys(field.name for field in fields if setting.constraints.is_rough(field))
    if rough and not solution.estimate.is_from_input:
        return (
            f"a product mesh only slowly follows the curved jumps or other detail in "
            f"{' and '.join(rough)}; raise tol, or smooth them"
        )
    if solution.estimate.is_from_input or solution.least_error > setting.task.tol:
        return "the problem magnifies round-off, over this time or beside a level near zero"
    return setting.task.equation.advice_on_box


def _solved(setting: BoxSetting) -> list[Result]:
    task, grid = setting.task, setting.constraints.grid
    first = BoxDiscretization.first(setting, task.equation.central_energy, Hints())
    solution = solve_adaptively(task, first)
    last, solved, estimate = solution.discretization, solution.solved, solution.estimate
    axes = []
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
    vectors, advice = solved.frames.vectors, _advice(setting, solution)
    saw_no_data = not (solved.initial_norm or vectors.any())
    vectors *= np.exp(solved.frames.log_scales)[:, None]
    w = w_at_points(last.operator.system)
    frames = zip(last.cores(solved, vectors), estimate.errors, estimate.is_met, strict=True)
    return [
        Result(_function(setting, axes, core, w), error, is_met, advice, saw_no_data)
        for core, error, is_met in frames
    ]


def solve_on_box(
    definition: BoxDefinition, counts: tuple[int, ...] | None, task: Task, workers: Workers
) -> list[Result]:
    """Return u at each time. Without qubit counts, arrays among the data may still fix a grid."""
    setting = _setting(definition, counts, task, workers)
    first = [_at_time_zero(setting)] if len(setting.task.times) < len(task.times) else []
    return first + (_solved(setting) if len(setting.task.times) else [])
