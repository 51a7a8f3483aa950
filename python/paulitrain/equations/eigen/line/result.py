"""From the levels of one axis to a result: its eigenfunctions, its errors, and what to advise."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from paulitrain._checks import EPSILON, Array
from paulitrain.elements.line.states import STATE_TOL, supports
from paulitrain.equations.eigen.line.adaptivity import LineSolution
from paulitrain.equations.eigen.line.finite_interval import IntervalSolution, grid_errors
from paulitrain.equations.eigen.line.methods import (
    LineRequest,
    by_elements,
    by_imaginary_time,
    by_sweeps,
)
from paulitrain.equations.eigen.line.unit_states import UnitStates, unit_states
from paulitrain.equations.eigen.result import ITE_ADVICE, EigenResult, truncation_errors
from paulitrain.functions.line import Eigenproblem, LevelDiagram, LineAxis, LineFunction, Nodal
from paulitrain.functions.line_calculus import in_gauge
from paulitrain.functions.products import ProductFunctions
from paulitrain.grid.grid import Grid, positions
from paulitrain.grid.pieces import PiecewisePolynomial, combined, union
from paulitrain.problems.gauge import Gauge
from paulitrain.problems.singularities import Singularity
from paulitrain.train.chain import UNBOUNDED
from paulitrain.train.mps import MPS

# The potential is kept for plots, at this many even points and up to as many starts of elements.
_POTENTIAL_POINTS = 1024
# A state has died away at a cut if its square there is under this share of its mean square.
_DIED_AWAY = 1e-12
# A level belongs to the grid if this share of its mass has under four nodes per wavelength. Less is
# usual beside a singular end.
_UNDER_RESOLVED_SHARE = 0.05
# From this condition number on, it is the likely cause of a miss.
_ILL_CONDITIONED = 100


def _exponent(solution: LineSolution, k: int, side: int, is_cut: bool) -> float:
    space, squares = solution.space, solution.pairs.integrals.squares[:k]
    if not is_cut:
        closure = space.problem.discrete.closures[side]
        return float(closure.exponent) if closure else 0.0
    # Beside a Dirichlet end, u is its slope times h, and the interval has the length 1.
    u = np.abs(space.outer_values(solution.pairs.vectors[:k])[side])
    heights = u / space.problem.h if space.problem.ends.stiffnesses[side] else u
    return math.inf if np.all(heights**2 <= _DIED_AWAY * squares.sum(axis=1)) else math.nan


def _diagram(solution: LineSolution, k: int) -> LevelDiagram:
    space, discrete = solution.space, solution.space.problem.discrete
    grid, stretches = discrete.grid, supports(space, solution.pairs.integrals.squares[:k])
    even = np.linspace(stretches.min(), stretches.max(), _POTENTIAL_POINTS).astype(np.int64)
    # The mesh crowds where the potential has features, so it supplies the rest of the points.
    crowded = space.starts[:: 1 + len(space.starts) // _POTENTIAL_POINTS]
    nodes = union(np.minimum(even, len(grid) - 1), crowded)
    with np.errstate(all="ignore"):
        heights = discrete.q_at(nodes).real / discrete.w_at(nodes)
    # Where w is zero, the potential is a wall.
    heights[~np.isfinite(heights)] = np.finfo(np.float32).max
    potential = np.array([positions(grid, nodes), heights])
    return LevelDiagram(solution.pairs.first, potential, positions(grid, stretches))


def _eigenfunctions(
    solution: LineSolution, interval: tuple[float, float], values: Array, states: UnitStates
) -> ProductFunctions:
    """`values` are those of the wanted levels, in scaled units."""
    problem, discrete, k = solution.space.problem, solution.space.problem.discrete, len(values)
    inverse_p, q, w = (
        c.polynomial(problem.is_nodal) for c in (problem.inverse_p, problem.q, problem.w)
    )
    if problem.is_complex:
        q = combined(q, problem.imaginary_q.polynomial(problem.is_nodal))
    left, right = (_exponent(solution, k, side, math.isinf(interval[side])) for side in (0, 1))
    axis = LineAxis(
        discrete.grid,
        interval,
        w.times(problem.w_unit),
        discrete.ghosts(),
        discrete.ends.periodic,
        discrete.ends.phase,
        (left, right),
        Eigenproblem(
            inverse_p.times(1 / problem.p_unit),
            q.times(problem.q_unit),
            values * problem.value_unit,
        ),
        _diagram(solution, k),
    )
    factors = [LineFunction(axis, nodal, level=level) for level, nodal in enumerate(states.nodal)]
    # The methods give states of unit mass on the unit interval.
    scales = states.norms / math.sqrt(problem.length) / math.sqrt(problem.w_unit)
    return ProductFunctions([factors], np.arange(k)[:, None], scales)


def _place(singularity: Singularity, interval: tuple[float, float]) -> str:
    ends = dict(zip(interval, ("the left end, ", "the right end, "), strict=True))
    return f"{singularity.cause} at {ends.get(singularity.x, '')}x = {singularity.x:g}"


def _divergence(singularities: list[Singularity], interval: tuple[float, float]) -> str | None:
    singularity = next((found for found in singularities if not found.has_limit), None)
    if singularity is None:
        return None
    remedy = "soften q there"
    if singularity.better_end:
        remedy = f"make that end {singularity.better_end!r}"
    elif singularity.x not in interval:
        remedy += ", or end the interval there"
    return (
        f"{_place(singularity, interval)}, and so attractive that the lowest eigenvalue has no "
        f"limit as the grid is refined. These values belong to this grid alone; {remedy}"
    )


def _grid_cautions(
    result: EigenResult, solution: LineSolution, singularities: list[Singularity]
) -> list[str]:
    """Say where a given grid is far from the differential equation."""
    cautions, ratios = [], result.grid_errors / result.scales
    if singularities and ratios.max() > result.tol:
        worst, better = int(ratios.argmax()), singularities[0].better_end
        other_remedy = f", or make that end {better!r}" if better else ""
        cautions.append(
            f"{_place(singularities[0], result.functions.domain[0])}, so grids converge slowly: "
            f"level {result.first + worst} is {result.grid_errors[worst]:.1e} from the "
            f"differential equation's. Solve without a qubit count{other_remedy}"
        )
    shares = solution.pairs.integrals.under_resolved[: len(ratios)].sum(axis=1)
    for level in result.first + np.flatnonzero(shares > _UNDER_RESOLVED_SHARE)[:1]:
        cautions.append(
            f"level {level} is too high for {solution.space.problem.num_qubits} qubits: it has "
            "under four nodes per wavelength, so it belongs to the grid and not to the "
            "differential equation; use more qubits"
        )
    return cautions


def _advice(request: LineRequest, found: IntervalSolution, errors: Array, place: int) -> str:
    condition = found.solution.pairs.conditions[place]
    half = errors[place] / found.solution.space.problem.value_unit / 2
    if condition > _ILL_CONDITIONED:
        return f"with this complex q, it magnifies round-off {condition:.0e} times"
    if request.grid and not request.wants_stencil:
        return "samples fix the grid, whose error counts here; give num_qubits, or use a Table"
    if request.plan:
        return ITE_ADVICE
    if found.cut_errors[place] > half:
        return "it dies away too slowly for any cut of the interval"
    if found.singularities:
        singular_place = _place(found.singularities[0], request.definition.interval)
        return f"{singular_place}, and floats cannot get near enough"
    if found.grid_errors[place] > half:
        return "floats cannot place a jump or a singular point of a coefficient more closely"
    return "a coefficient may be noisy or too rough, or tol may be below round-off"


def _phased_states(
    states: list[MPS] | Callable[[], list[MPS]], gauge: Gauge, grid: Grid, max_bond: int
) -> list[MPS]:
    phases = gauge.train(grid)
    products = (state * phases for state in (states() if callable(states) else states))
    return [state.compress(tol=STATE_TOL, max_bond=max_bond) for state in products]


def _in_one_form(factors: Sequence[LineFunction]) -> list[LineFunction]:
    """The states of an axis share their pieces, or else are all trains."""
    forms: list[Nodal] = [u.nodal for u in factors]
    polynomials = [form for form in forms if isinstance(form, PiecewisePolynomial)]
    if len(polynomials) < len(forms) or len({f.is_nodal for f in polynomials}) > 1:
        forms = [u.train() for u in factors]
    elif not polynomials[0].is_nodal:
        starts = union(*(polynomial.starts for polynomial in polynomials))
        forms = [polynomial.subdivided(starts) for polynomial in polynomials]
    return [LineFunction(u.axis, form) for u, form in zip(factors, forms, strict=True)]


def _with_gauge(result: EigenResult, gauge: Gauge, max_bond: int) -> EigenResult:
    """Take the states of v to those of u."""
    functions = cast(ProductFunctions, result.functions)
    factors, misfits = zip(*(in_gauge(v, gauge) for v in functions.factors[0]), strict=True)
    build = functools.partial(_phased_states, result.states, gauge, factors[0].grid, max_bond)
    trains = build() if max_bond < UNBOUNDED else None
    cut_off = truncation_errors(trains) if trains else np.zeros(1)
    return result._replace(
        functions=functions._replace(factors=[_in_one_form(factors)]),
        states=trains or build,
        state_errors=result.state_errors + misfits + cut_off,
        bond_error=max(result.bond_error, cut_off.max()),
    )


def solve_line(request: LineRequest) -> EigenResult:
    definition, wanted, k = request.definition, request.wanted, request.wanted.k
    found = request.elements.solve(definition, request.grid, wanted)
    solution, singularities = found.solution, found.singularities
    problem = solution.space.problem
    if request.plan:
        levels = by_imaginary_time(solution, request, request.plan)
    elif request.always_sweeps or (problem.has_subgrid and not problem.beyond_real_and_definite()):
        levels = by_sweeps(solution, request)
    else:
        levels = by_elements(solution, k)
    states = unit_states(found, levels, request.max_bond)
    values = problem.eigenvalues(levels.values)
    errors = (levels.errors + found.grid_errors[:k] + found.cut_errors[:k]) * problem.value_unit
    distances = errors = errors + EPSILON * abs(problem.constant)
    if request.grid:
        run = request.elements.run
        distances, singularities = grid_errors(definition, solution, values, errors, wanted, run)
    errors = errors if request.wants_stencil else distances
    result = EigenResult(
        values=values,
        errors=errors,
        grid_errors=distances,
        state_errors=states.errors,
        first=solution.pairs.first,
        history=[stage._replace(values=stage.values[:k]) for stage in levels.history],
        functions=_eigenfunctions(solution, definition.interval, levels.values, states),
        states=states.trains,
        tol=request.tol,
        scales=solution.pairs.scales[:k] * problem.value_unit + abs(problem.constant),
        advice=functools.partial(_advice, request, found, errors),
        bond_error=states.bond_error,
        weight_error=states.weight_error,
    )
    if definition.gauge:
        result = _with_gauge(result, definition.gauge, request.max_bond)
    divergence = _divergence(singularities, definition.interval)
    if not request.wants_stencil:
        return result._replace(divergence=divergence)
    cautions = [divergence] if divergence else _grid_cautions(result, solution, singularities)
    return result._replace(cautions=cautions)
