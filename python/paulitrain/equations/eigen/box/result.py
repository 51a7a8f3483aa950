"""The result on two or three axes: eigenfunctions, errors, advice, and the error of a grid."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from paulitrain._checks import Array, warn
from paulitrain._levels import nearest_gaps
from paulitrain._runtime import serial_blas
from paulitrain._workers import workers_for
from paulitrain.elements.box.constraints import MeshConstraints
from paulitrain.equations.eigen.box.adaptivity import Tolerances, solve_adaptively
from paulitrain.equations.eigen.box.eigenproblem import BoxEigenproblem, Runner
from paulitrain.equations.eigen.box.estimates import stencil_errors
from paulitrain.equations.eigen.box.levels import BoxLevels
from paulitrain.equations.eigen.line.error_estimates import state_errors
from paulitrain.equations.eigen.line.selection import Wanted
from paulitrain.equations.eigen.result import EigenResult, train_tols, truncation_errors
from paulitrain.functions.box_axis import tucker_axis
from paulitrain.functions.tucker import TuckerFunctions, w_at_points
from paulitrain.problems.box import BoxDefinition, BoxGrid
from paulitrain.problems.singularities import equation_grid
from paulitrain.train import chain
from paulitrain.train.base import approximating
from paulitrain.train.mps import MPS
from paulitrain.train.tucker import tucker_trains

DEFAULT_TOL = 1e-8
# With no `tol`, it goes on to these where that takes no more than this share of the limits, which
# is about a second. Rough problems are never so cheap.
_SMOOTH_EXTRAS = (1e-13, 0.01), (1e-11, 0.08)
_OTHER_EXTRAS = (1e-13, 0.005), (1e-11, 0.025), (1e-10, 0.04)
# The equation is solved to this share of a grid's expected distance from it, but no worse than the
# second figure. Past that many levels, the expected distance has to do.
_DISTANCE_SHARE, _LOOSEST_TOL, _MANY_LEVELS = 0.03, 1e-2, 200
# That may cost as much as the grid did, or this share of the limits, which is under a second.
_LEAST_COST = 0.003
# A distance that is expected to be under this share is not worth a second solve.
_NEGLIGIBLE = 1e-8
# From here on, the stencil's leading term is all of a smooth problem's distance.
_ASYMPTOTIC_QUBITS = 8


def _tolerances(constraints: MeshConstraints, tol: float | None) -> Tolerances:
    if tol is not None:
        return Tolerances(tol)
    if any(constraints.is_rough(f) and f.samples is None for f in constraints.grid.fields):
        return Tolerances(DEFAULT_TOL)
    return Tolerances(DEFAULT_TOL, _SMOOTH_EXTRAS if constraints.is_smooth else _OTHER_EXTRAS)


def placement_errors(levels: BoxLevels, nodes: Sequence[float]) -> Array:
    """Return the errors from moving each jump or edge by so many nodes on each axis."""
    system, scales = levels.system, levels.scales
    share = sum(moved / line.size for moved, line in zip(nodes, system.grid.lines, strict=True))
    # A level changes at the rate of its energy density.
    return levels.reported(scales * np.sqrt(scales) * share * (not system.constraints.is_smooth))


def _has_leading_term_alone(constraints: MeshConstraints) -> bool:
    form, lines = constraints.grid.form, constraints.grid.lines
    is_plain = form.has_only("diffusion", "potential")
    is_plain &= not any(term.axes for term in form.of_kind("diffusion"))
    is_fine = all(line.grid.num_qubits >= _ASYMPTOTIC_QUBITS for line in lines)
    return constraints.is_smooth and is_plain and is_fine


def box_grid_errors(levels: BoxLevels, errors: Array, tol: float, runner: Runner) -> Array:
    """Return the distances, by solving the equation too if that is needed and possible."""
    grid, constraints = levels.system.grid, levels.system.constraints
    scales = levels.reported(levels.scales)
    from_stencil = levels.reported(stencil_errors(levels.system, levels.states))
    if grid.definition.sampled_qubits:
        return errors + from_stencil
    equation = equation_grid(grid.definition)
    from_placement = placement_errors(levels, [1] * len(grid.lines))
    estimated: Array = errors + from_stencil + from_placement
    is_alike = equation.definition.boundary == grid.definition.boundary
    allowed = errors + max(tol, _NEGLIGIBLE) * scales
    is_negligible = np.all(from_stencil + from_placement <= allowed)
    is_known = is_alike and (is_negligible or _has_leading_term_alone(constraints))
    if is_known or levels.wanted.stop > _MANY_LEVELS:
        return estimated
    # The error of placement is an upper estimate, and usually far over.
    expected = float(np.min((from_stencil + errors + from_placement * _DISTANCE_SHARE) / scales))
    equation_tol = min(max(_DISTANCE_SHARE * expected, tol), _LOOSEST_TOL)
    target = Tolerances(equation_tol, max_cost=max(levels.cost, _LEAST_COST))
    wanted = Wanted(len(errors), levels.wanted.start)
    try:
        problem = BoxEigenproblem(MeshConstraints(equation, constraints.features), wanted, runner)
        exact = solve_adaptively(problem, target)
    except (ArithmeticError, LookupError, MemoryError, ValueError):
        # A coefficient is defined only at the nodes, or is too rough between them.
        return estimated
    distances = np.abs(levels.reported(levels.values) - exact.reported(exact.values))
    if not is_alike and np.any(distances > tol * scales):
        warn(
            "p vanishes on a side where u is held, so grids converge slowly: these values are up "
            f"to {distances.max():.1e} from the differential equation's. Solve without a qubit "
            "count, or make that side 'neumann'"
        )
    return np.asarray(distances + exact.reported(exact.errors))


def _advice(levels: BoxLevels, is_grid_imposed: bool, place: int) -> str:
    constraints, level = levels.system.constraints, levels.wanted.start + place
    rough = [field.name for field in constraints.grid.fields if constraints.is_rough(field)]
    if is_grid_imposed:
        return "samples fix the grid, whose error counts here; give num_qubits, or a function"
    if levels.from_residuals[level] > levels.errors[level] / 2:
        advice = "the iteration is too slow, as it is under very high walls or contrasts in p"
    elif rough:
        advice = (
            f"a product mesh only slowly follows the curved jumps or other detail in "
            f"{' and '.join(rough)}; raise tol, or smooth them"
        )
    else:
        advice = (
            "no finer mesh fits, or helps. Name any singular place in points; it may also be too "
            "attractive for the values to have a limit, or tol may be below round-off"
        )
    if levels.lacks_memory:
        return f"the next mesh does not fit in the free memory. Otherwise, {advice}"
    return advice


def _eigenfunctions(levels: BoxLevels) -> TuckerFunctions:
    system, grid = levels.system, levels.system.grid
    axes = [tucker_axis(grid, axis, basis) for axis, basis in enumerate(levels.states.bases)]
    scale = math.prod(1 / math.sqrt(line.size * line.grid.h) for line in grid.lines)
    cores = levels.states.cores[levels.wanted] * (scale / math.sqrt(system.coefficients.w_unit))
    definition, is_rough = grid.definition, system.constraints.is_rough(grid.definition.w)
    functions = TuckerFunctions(
        axes, cores, w_at_points(system), is_rough, definition.points, definition.holes
    )
    for level, core in enumerate(cores):
        core *= functions.first_lobe_factor(level)
    return functions


def unit_trains(functions: TuckerFunctions, tols: Array, max_bond: int, threads: int) -> list[MPS]:
    factors = [axis.factors for axis in functions.axes]
    with serial_blas(threads), workers_for(threads) as workers:
        trains = tucker_trains(factors, functions.cores, tols, max_bond, workers)
    return [approximating(MPS, cores, error) for cores, error in trains]


def solve_box(
    definition: BoxDefinition,
    given: BoxGrid | None,
    wanted: Wanted,
    tol: float | None,
    max_bond: int,
    runner: Runner,
) -> EigenResult:
    """`given` is None if the differential equation is wanted."""
    sampled = definition.sampled_qubits
    grid = given or (BoxGrid(definition, sampled) if sampled else equation_grid(definition))
    constraints = MeshConstraints(grid)
    tolerances = _tolerances(constraints, tol)
    levels = solve_adaptively(BoxEigenproblem(constraints, wanted, runner), tolerances)
    chosen = levels.wanted
    # Merged vertices and rounding move a jump. On a given grid, rounding is part of the problem.
    moved = [
        required.moved + (1 + line.rounding) * (not (given or sampled))
        for required, line in zip(constraints.required, grid.lines, strict=True)
    ]
    distances = errors = levels.reported(levels.errors) + placement_errors(levels, moved)
    if given or sampled:
        distances = box_grid_errors(levels, errors, tolerances.tol, runner)

    functions, excess = _eigenfunctions(levels), levels.excess
    of_states = state_errors(levels.errors - excess, excess, nearest_gaps(levels.values))
    tols = train_tols(np.sqrt(excess / levels.scales)[chosen])
    build = functools.partial(unit_trains, functions, tols, max_bond, runner.workers.count)
    trains = build() if max_bond < chain.UNBOUNDED else None
    cut_off = truncation_errors(trains) if trains else np.zeros(1)
    history = [stage for stage in levels.history if len(stage.values) >= chosen.stop]
    return EigenResult(
        values=levels.reported(levels.values),
        errors=errors if given else distances,
        grid_errors=distances,
        state_errors=of_states[chosen] + cut_off,
        first=chosen.start,
        history=[stage._replace(values=stage.values[chosen]) for stage in history],
        functions=functions,
        states=trains or build,
        tol=tolerances.tol,
        scales=levels.reported(levels.scales),
        advice=functools.partial(_advice, levels, bool(sampled and not given)),
        bond_error=cut_off.max(),
    )
