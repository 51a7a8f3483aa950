"""From the levels under a drift to a result, on a box or on a line."""

import dataclasses
import functools
import math
from typing import cast

import numpy as np

from paulitrain._checks import Array
from paulitrain._progress import Bar
from paulitrain.equations.box_driver import functions_on_mesh, values_at_shares
from paulitrain.equations.discretization import Hints, Solved
from paulitrain.equations.eigen.box.eigenproblem import Runner
from paulitrain.equations.eigen.box.result import unit_trains
from paulitrain.equations.eigen.drift.adaptivity import DriftLevels, solve_levels, unit_vectors
from paulitrain.equations.eigen.line.error_estimates import state_errors
from paulitrain.equations.eigen.line.selection import Wanted
from paulitrain.equations.eigen.result import EigenResult, train_tols, truncation_errors
from paulitrain.equations.equation import Result
from paulitrain.equations.infinite_line import IntervalResults, solve_on_cuts
from paulitrain.functions.line import LevelDiagram, LineFunction
from paulitrain.functions.products import ProductFunctions
from paulitrain.functions.tucker import TuckerFunctions
from paulitrain.linalg.operators import Frames
from paulitrain.problems.boundaries import Bloch
from paulitrain.problems.box import BoxDefinition
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.line_as_box import line_as_box
from paulitrain.problems.sturm_liouville import Definition
from paulitrain.train.base import from_cores
from paulitrain.train.chain import UNBOUNDED
from paulitrain.train.mps import MPS

# The terms that a mesh leaves out are taken for this share of a state's error.
_INDICATED = 1 / 3
# The potential is kept for plots at this many points.
_POTENTIAL_POINTS = 1024


def _as_real(levels: DriftLevels) -> DriftLevels:
    """A real operator's levels are real if their imaginary parts are within their errors."""
    if levels.discretization.setting.is_complex or np.any(
        np.abs(levels.values.imag) > levels.errors
    ):
        return levels
    # A double level may come as a conjugate pair, and then the two parts of a vector are its modes.
    vectors = levels.vectors
    peaks = vectors[np.arange(len(vectors)), np.abs(vectors).argmax(axis=1)]
    vectors = vectors * (np.abs(peaks) / peaks)[:, None]
    is_second = np.append(
        False, (levels.values[1:] == levels.values[:-1].conj()) & (levels.values[1:].imag > 0)
    )
    vectors = np.where(is_second[:, None], vectors.imag, vectors.real)
    history = [stage._replace(values=stage.values.real) for stage in levels.history]
    return levels._replace(
        values=levels.values.real,
        vectors=unit_vectors(levels.discretization, vectors),
        history=history,
    )


def _eigenfunctions(levels: DriftLevels) -> TuckerFunctions:
    mesh, solved = levels.discretization, Solved(Frames.exact(levels.vectors), Hints())
    volume = math.prod(b - a for a, b in mesh.setting.constraints.grid.definition.box)
    scale = 1 / math.sqrt(volume) / math.sqrt(mesh.setting.coefficients.w_unit)
    functions = functions_on_mesh(mesh, solved, levels.vectors * scale)
    for level, core in enumerate(functions.cores):
        core *= functions.first_lobe_factor(level)
    return functions


def _line_trains(functions: TuckerFunctions, max_bond: int) -> list[MPS]:
    lines = map(functions.as_line, range(len(functions.cores)))
    states = [from_cores(MPS, u.train()).compress(max_bond=max_bond) for u in lines]
    return [state / state.norm() for state in states]


def _advice(_: int) -> str:
    return (
        "no finer mesh fits, or helps. Under a strong drift, or where two of them meet, levels "
        "may be too sensitive to round-off"
    )


def solve_box_with_drift(
    definition: BoxDefinition, wanted: Wanted, tol: float, max_bond: int, runner: Runner, bar: Bar
) -> EigenResult:
    levels = _as_real(solve_levels(definition, wanted, tol, runner, bar))
    functions, unit = _eigenfunctions(levels), levels.discretization.value_unit
    of_states = state_errors(levels.errors, 0 * levels.errors, levels.gaps)
    tols = train_tols(np.full(wanted.k, levels.indicator))
    build = functools.partial(unit_trains, functions, tols, max_bond, runner.workers.count)
    if len(functions.axes) == 1:
        build = functools.partial(_line_trains, functions.on_finest_line(), max_bond)
    trains = build() if max_bond < UNBOUNDED else None
    cut_off = truncation_errors(trains) if trains else np.zeros(1)
    doubt = "a lower level with a large imaginary part may be missing; look for it with near"
    return EigenResult(
        values=levels.values * unit,
        errors=levels.errors * unit,
        grid_errors=levels.errors * unit,
        state_errors=of_states + levels.indicator / _INDICATED + cut_off,
        first=wanted.first,
        history=levels.history,
        functions=functions,
        states=trains or build,
        tol=tol,
        scales=levels.scales * unit,
        advice=_advice,
        bond_error=cut_off.max(),
        divergence=None if levels.is_complete else doubt,
    )


def _on_line(functions: TuckerFunctions, definition: Definition, first: int) -> ProductFunctions:
    (axis,), count = functions.axes, len(functions.cores)
    x = axis.line.x((np.arange(_POTENTIAL_POINTS) + 0.5) / _POTENTIAL_POINTS * axis.line.size)
    _, q, w = (field.anywhere([x]).real for field in definition.coefficients)
    heights = np.divide(q, w, out=np.zeros(len(x)), where=w > 0)
    outlines, finest, end = functions.outlines(), functions.on_finest_line(), axis.line.ends[0]
    supports = np.array([outlines.extent(level)[0][0] for level in range(count)])
    lines = [finest.as_line(level) for level in range(count)]
    shared = lines[0].axis._replace(
        interval=definition.interval,
        ghosts=axis.ghosts,
        periodic=axis.line.is_ring,
        phase=end.phase if isinstance(end, Bloch) else 0.0,
        diagram=LevelDiagram(first, np.array([x, heights]), supports),
    )
    factors = [LineFunction(shared, line.nodal) for line in lines]
    return ProductFunctions([factors], np.arange(count)[:, None], np.ones(count))


def _unit_sizes(functions: TuckerFunctions) -> Array:
    return np.array([functions.as_line(i).root_mean_square() for i in range(len(functions.cores))])


def solve_line_with_drift(
    definition: Definition, wanted: Wanted, tol: float, max_bond: int, runner: Runner, bar: Bar
) -> EigenResult:
    found: list[EigenResult] = []

    def on_interval(finite: Definition) -> IntervalResults:
        found.append(
            solve_box_with_drift(line_as_box(finite, None), wanted, tol, max_bond, runner, bar)
        )
        functions, error = (
            cast(TuckerFunctions, found[-1].functions),
            found[-1].errors / found[-1].scales,
        )
        units = dataclasses.replace(
            functions, cores=functions.cores / _unit_sizes(functions)[:, None]
        )
        return [Result(functions, error.max(), True, "")], functools.partial(
            values_at_shares, units
        )

    if definition.is_infinite:
        (cut,) = solve_on_cuts(definition, [Coefficient("u0", 0.0)], tol, on_interval)
        errors = np.maximum(found[-1].errors, cut.error * found[-1].scales)
        found[-1] = found[-1]._replace(errors=errors, grid_errors=errors)
    else:
        on_interval(definition)
    functions = _on_line(cast(TuckerFunctions, found[-1].functions), definition, wanted.first)
    return found[-1]._replace(functions=functions)
