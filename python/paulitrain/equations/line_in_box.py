"""A task on a line that the flux form cannot take, solved on a box of one axis."""

import functools
from typing import Any, cast

import numpy as np

from paulitrain._checks import Array, are_zero, as_numbers, check_int, is_scalar
from paulitrain._workers import Workers
from paulitrain.cubature.gauss import MAX_QUBITS
from paulitrain.equations.box_driver import solve_on_box
from paulitrain.equations.equation import Result, Task
from paulitrain.equations.infinite_line import IntervalResults, solve_on_cuts
from paulitrain.equations.smooth_waves.driver import solve_smooth_wave
from paulitrain.functions.line import LineFunction
from paulitrain.functions.products import ProductFunctions
from paulitrain.functions.tucker import TuckerFunctions
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.line_as_box import as_samples_or_function, line_as_box
from paulitrain.problems.sturm_liouville import Definition
from paulitrain.problems.time_dependent import TimeDependent, at_time, split_at_zero

# On an infinite interval, the first cut holds a source as it is at so many times, and its breaks.
_SOURCE_TIMES = 17


def needs_box(definition: Definition, task: Task) -> bool:
    sides, data = definition.sides, (task.source, task.boundary_values)
    if definition.drift or definition.timed_q or any(side.timed for side in sides):
        return True
    ends = task.boundary_values if isinstance(task.boundary_values, tuple | list) else ()
    if any(isinstance(given, TimeDependent) for given in (*data, *ends)):
        return True
    is_driven = not are_zero(*data) or any(side.has_data for side in sides)
    return is_driven and not task.equation.sums_sources


def _on_whole_interval(
    found: IntervalResults, definition: Definition, is_on_grid: bool = False
) -> IntervalResults:
    """Convert the results on a box of one axis, which may be a cut of that problem."""
    results = []
    for result in found[0]:
        function = cast(TuckerFunctions, result.function)
        u = (function if is_on_grid else function.on_finest_line()).as_line(0)
        u = LineFunction(u.axis._replace(interval=definition.interval), u.nodal, u.beyond)
        results.append(result._replace(function=ProductFunctions.of(u)))
    return results, found[1]


def _at_ends(values: Array, middle: float, x: Array) -> Array:
    return np.asarray(np.where(x < middle, values[0], values[1]))


def _boundary_values(given: Any, finite: Definition) -> Any:
    if is_scalar(given) or callable(given) or isinstance(given, TimeDependent):
        return given
    if isinstance(given, tuple | list) and any(isinstance(end, TimeDependent) for end in given):
        raise TypeError(
            "a pair of boundary_values holds numbers; give each end of the problem its own "
            "Dirichlet(TimeDependent(f)) instead"
        )
    pair = as_numbers("boundary_values", given)
    if pair.shape != (2,):
        raise ValueError("boundary_values must be a number, a function of x, or (left, right)")
    return functools.partial(_at_ends, pair, sum(finite.interval) / 2) if pair.any() else 0.0


def solve_in_box(
    definition: Definition, num_qubits: int | None, task: Task, workers: Workers
) -> list[Result]:
    counts = None if num_qubits is None else (check_int("num_qubits", num_qubits, 1, MAX_QUBITS),)
    source_at_zero, timed_source = split_at_zero("source", task.source, 1)
    data = [Coefficient("u0", task.initial), Coefficient("source", source_at_zero)]
    for datum in data:
        datum.check_covers((definition.interval,))

    def on_interval(finite: Definition) -> IntervalResults:
        initial, source = (
            as_samples_or_function(f, finite.grid(num_qubits or MAX_QUBITS)) for f in data[:2]
        )
        on_box = task._replace(
            initial=initial,
            source=timed_source or source,
            boundary_values=_boundary_values(task.boundary_values, finite),
        )
        found = solve_on_box(line_as_box(finite, num_qubits), counts, on_box, workers)
        return _on_whole_interval(found, definition, is_on_grid=counts is not None)

    if not definition.is_infinite:
        return on_interval(definition)[0]
    if num_qubits is not None:
        raise ValueError("no grid covers an infinite interval; give no num_qubits, or cut it")
    task.equation.check_infinite_ends(definition)
    if timed_source:
        first, last = min(task.times[0], 0), max(task.times[-1], 0)
        times = np.append(np.linspace(first, last, _SOURCE_TIMES), timed_source.breaks)
        data += [Coefficient("source", at_time(timed_source, t)) for t in times.clip(first, last)]
    is_closed = bool(definition.drift) and task.equation.has_time
    return solve_on_cuts(definition, data, task.tol, on_interval, is_closed)


def split_steps_on_line(
    finite: Definition, definition: Definition, task: Task, workers: Workers
) -> IntervalResults | None:
    """Try `solve_smooth_wave` on an interval or a cut of it. The task's data are Coefficients."""
    if not task.equation.may_split:
        return None
    initial = as_samples_or_function(task.initial, finite.grid(MAX_QUBITS))
    on_box = task._replace(initial=initial, source=task.source.given)
    found = solve_smooth_wave(line_as_box(finite, None), on_box, workers)
    return found and _on_whole_interval(found, definition)
