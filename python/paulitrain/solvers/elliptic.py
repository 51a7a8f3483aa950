"""`solve` for a problem with several axes: run the elements, judge them, and build the Spectrum."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array, warn
from paulitrain._runtime import serial_blas
from paulitrain._workers import Workers, workers_for
from paulitrain.cubature.gauss import MAX_QUBITS
from paulitrain.cubature.tensors import on_axis
from paulitrain.methods.elements.error_estimates import state_errors
from paulitrain.methods.elements.products.adaptivity import Target, solve_products
from paulitrain.methods.elements.products.estimates import stencil_errors
from paulitrain.methods.elements.products.layout import Layout
from paulitrain.methods.elements.products.levels import Levels
from paulitrain.methods.elements.products.stages import Stages
from paulitrain.methods.elements.selection import Wanted
from paulitrain.methods.levels import Stage
from paulitrain.problems.box import BoxDefinition, BoxGrid
from paulitrain.problems.natural_sides import with_natural_sides
from paulitrain.solvers.spectrum import Spectrum, when_read
from paulitrain.solvers.tucker_states import TuckerAxis, TuckerStates
from paulitrain.solvers.verdict import warn_of_a_miss, warn_of_max_bond
from paulitrain.train import chain
from paulitrain.train.base import approximating
from paulitrain.train.mps import MPS
from paulitrain.train.tucker import Factors, tucker_trains

_DEFAULT_TOL = 1e-8
# With no `tol`, it goes on to these where that takes no more than this share of the limits, which
# is about a second. Rough problems are never so cheap.
_SMOOTH_EXTRAS = (1e-13, 0.01), (1e-11, 0.08)
_OTHER_EXTRAS = (1e-13, 0.005), (1e-11, 0.025), (1e-10, 0.04)
# The equation is solved to this share of a grid's expected distance from it, but no worse than the
# second figure. Past that many levels, the expected distance has to do.
_DISTANCE_SHARE, _LOOSEST_TOL, _MANY_LEVELS = 0.03, 1e-3, 200
# From here on, the stencil's leading term is all of a smooth problem's distance.
_ASYMPTOTIC_QUBITS = 8
# A train's tolerance is this share of its state's own error, within these bounds.
_TRAIN_SHARE, _TRAIN_TOLS = 0.1, (1e-13, 1e-4)
# A state is made positive where it first reaches this share of its largest size.
_FIRST_LOBE = 0.3


class Solution(NamedTuple):
    levels: Levels
    history: list[Stage]

    @property
    def unit(self) -> float:
        return self.levels.system.landscape.value_unit

    def wanted(self, figures: Array) -> Array:
        """Of the wanted levels, in the user's units."""
        return figures[self.levels.wanted] * self.unit


class Runner(NamedTuple):
    seed: int
    workers: Workers
    tick: Callable[[], object]

    def run(self, layout: Layout, wanted: Wanted, target: Target) -> Solution:
        stages = Stages(layout, wanted, *self)
        return Solution(solve_products(stages, target), stages.history)


def _target(layout: Layout, tol: float | None) -> Target:
    if tol is not None:
        return Target(tol)
    fields = layout.grid.definition.fields
    if any(layout.is_rough(field) and field.samples is None for field in fields):
        return Target(_DEFAULT_TOL)
    return Target(_DEFAULT_TOL, _SMOOTH_EXTRAS if layout.is_smooth else _OTHER_EXTRAS)


def _equation_grid(definition: BoxDefinition) -> BoxGrid:
    return BoxGrid(with_natural_sides(definition), [MAX_QUBITS] * len(definition.box))


def _placement_errors(solution: Solution, nodes: Sequence[float]) -> Array:
    """From moving each jump or edge by so many nodes of each axis, at the rate of the energy density."""
    layout, scales = solution.levels.system.layout, solution.levels.scales
    share = sum(own / line.size for own, line in zip(nodes, layout.grid.lines, strict=True))
    return solution.wanted(scales * np.sqrt(scales) * share * (not layout.is_smooth))


def _grid_errors(solution: Solution, errors: Array, tol: float, runner: Runner) -> Array:
    """The equation is solved too, unless the grid alone shows that it need not be, or it cannot be."""
    levels, layout = solution.levels, solution.levels.system.layout
    grid, scales = layout.grid, solution.wanted(levels.scales)
    smooth = stencil_errors(levels.system, levels.states, levels.wanted) * solution.unit
    if grid.definition.sampled_qubits:
        return errors + smooth
    equation, rough = (
        _equation_grid(grid.definition),
        _placement_errors(solution, [1] * len(grid.lines)),
    )
    is_alike = equation.definition.boundary == grid.definition.boundary
    is_plain = layout.is_smooth and not any(
        term.axes for term in grid.terms if term.role == "kinetic"
    )
    is_plain &= all(line.grid.num_qubits >= _ASYMPTOTIC_QUBITS for line in grid.lines)
    is_plain &= all(term.role != "side" for term in grid.terms)
    is_negligible = np.all(smooth + rough <= errors + _DISTANCE_SHARE * tol * scales)
    if (is_alike and (is_plain or is_negligible)) or levels.wanted.stop > _MANY_LEVELS:
        return errors + smooth + rough
    expected = float(np.min((smooth + errors + rough * _DISTANCE_SHARE) / scales))
    target = Target(min(max(_DISTANCE_SHARE * expected, tol), _LOOSEST_TOL))
    try:
        exact = runner.run(
            Layout(equation, layout.features), Wanted(len(errors), levels.wanted.start), target
        )
    except (ArithmeticError, LookupError, MemoryError, ValueError):
        # A coefficient is defined only at the nodes, or is too rough between them.
        return errors + smooth + rough
    distances = np.abs(solution.wanted(levels.values) - exact.wanted(exact.levels.values))
    if not is_alike and np.any(distances > tol * scales):
        warn(
            "p vanishes on a side where u is held, so grids converge slowly: these values are up "
            f"to {distances.max():.1e} from the differential equation's. Solve without a qubit "
            "count, or make that side 'neumann'"
        )
    return np.asarray(distances + exact.wanted(exact.levels.errors))


def _ghosts(levels: Levels, axis: int) -> tuple[float, float]:
    """A Robin side's is that for the mean of its stiffness over p."""
    system, line = levels.system, levels.system.layout.grid.lines[axis]
    ghosts, middle = (
        [float(end != "dirichlet") for end in line.ends],
        [np.array([one.size / 2 - 1]) for one in system.layout.grid.lines],
    )
    for term in (t for t in system.layout.grid.terms if t.role == "side" and t.axis == axis):
        p = system.layout.grid.p_on_side(axis, term.side, middle).item()
        ghosts[term.side] -= (
            p and system.layout.grid.coefficient(term, middle).item() * line.grid.h**2 / p
        )
    return ghosts[0], ghosts[1]


def _tucker_states(levels: Levels) -> TuckerStates:
    system, grid, mass = levels.system, levels.system.layout.grid, levels.system.terms[-1]
    axes, w = [], mass.weights * system.landscape.w_unit
    for axis, (space, basis) in enumerate(zip(system.spaces, levels.states.bases, strict=True)):
        series = space.series() if basis.columns is None else space.series() @ basis.columns
        factors = Factors(space.line.grid.num_qubits, space.node_runs.starts, series)
        axes.append(
            TuckerAxis(
                space.line,
                factors,
                _ghosts(levels, axis),
                space.nodes.counts,
                2 * space.mesh.degrees + 1,
            )
        )
        w = w / on_axis(space.weights("value"), axis, w.ndim) if axis in mass.axes else w
    scale = math.prod(1 / math.sqrt(line.size * line.grid.h) for line in grid.lines)
    cores = levels.states.cores[levels.wanted] * (scale / math.sqrt(system.landscape.w_unit))
    is_rough = system.layout.is_rough(grid.definition.w)
    states = TuckerStates(axes, cores, w, is_rough, grid.definition.points, grid.definition.holes)
    for level, core in enumerate(cores):
        values = states.outline(level)[1].ravel()
        first = values[np.argmax(np.abs(values) >= _FIRST_LOBE * np.abs(values).max())]
        core *= abs(first) / first
    return states


def _build(states: TuckerStates, tols: Array, max_bond: int, threads: int) -> list[MPS]:
    factors = [axis.factors for axis in states.axes]
    with serial_blas(), workers_for(threads) as workers:
        trains = tucker_trains(factors, states.cores, tols, max_bond, workers)
    return [approximating(MPS, cores, error) for cores, error in trains]


def _advice(solution: Solution) -> str:
    levels, layout = solution.levels, solution.levels.system.layout
    worst = levels.wanted.start + int(np.argmax((levels.errors / levels.scales)[levels.wanted]))
    rough = [field.name for field in layout.grid.definition.fields if layout.is_rough(field)]
    if levels.from_residuals[worst] > levels.errors[worst] / 2:
        return "the iteration is too slow, as it is under very high walls or contrasts in p"
    if rough:
        return (
            f"a product mesh only slowly follows the curved jumps or other detail in "
            f"{' and '.join(rough)}; raise tol, or smooth them"
        )
    return (
        "no finer mesh fits, or helps. Name any singular place in points; it may also be too "
        "attractive for the values to have a limit, or tol may be below round-off"
    )


def solve_elliptic(
    definition: BoxDefinition,
    given: BoxGrid | None,
    wanted: Wanted,
    tol: float | None,
    max_bond: int,
    runner: Runner,
) -> Spectrum:
    """`given` is None if the differential equation is wanted."""
    sampled = definition.sampled_qubits
    layout = Layout(
        given or (BoxGrid(definition, sampled) if sampled else _equation_grid(definition))
    )
    target = _target(layout, tol)
    solution = runner.run(layout, wanted, target)
    levels, lines = solution.levels, layout.grid.lines
    # Vertices that were merged, and rounding, move a jump. On a given grid, rounding is its own.
    moved = [
        marks.moved + (1 + line.rounding) * (not (given or sampled))
        for marks, line in zip(layout.marks, lines, strict=True)
    ]
    distances = errors = solution.wanted(levels.errors) + _placement_errors(solution, moved)
    advice = _advice(solution)
    if given or sampled:
        distances = _grid_errors(solution, errors, target.tol, runner)
    if sampled and not given:
        errors, advice = (
            distances,
            "samples fix the grid, whose error counts here; give num_qubits, or a function",
        )
    ratios = errors / solution.wanted(levels.scales)
    if not (converged := bool(ratios.max() <= target.tol)):
        warn_of_a_miss(levels.wanted.start + int(ratios.argmax()), ratios.max(), target.tol, advice)

    steps = np.diff(levels.values, prepend=-np.inf, append=np.inf)
    excess = levels.excess
    doubts = state_errors(levels.errors - excess, excess, np.minimum(steps[:-1], steps[1:]))
    functions, own = _tucker_states(levels), levels.wanted
    tols = np.clip(_TRAIN_SHARE * np.sqrt(excess / levels.scales)[own], *_TRAIN_TOLS)
    build = functools.partial(_build, functions, tols, max_bond, runner.workers.count)
    states, doubts = when_read(build), doubts[own]
    if max_bond < chain.UNBOUNDED:
        states = build()
        cut_off = np.array([state.truncation_error for state in states])
        doubts = doubts + cut_off
        converged &= not warn_of_max_bond(float(cut_off.max()), target.tol)
    history = [
        s._replace(values=s.values[own]) for s in solution.history if len(s.values) >= own.stop
    ]
    found = (
        solution.wanted(levels.values),
        states,
        errors,
        converged,
        history,
        np.arange(own.start, own.stop)[:, None],
    )
    return Spectrum(*found, [], np.ones(len(errors)), distances.copy(), doubts, functions)
