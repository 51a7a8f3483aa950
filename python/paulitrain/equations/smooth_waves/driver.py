"""Whether a wave suits a trigonometric grid, its run and check there, and its results."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from paulitrain._checks import EPSILON, TINY, Array, are_zero, is_scalar
from paulitrain._workers import Workers
from paulitrain.cubature.gauss import MAX_QUBITS
from paulitrain.elements.box.trigonometric import (
    TrigonometricAxis,
    TrigonometricGrid,
    fast_size,
    has_modes,
)
from paulitrain.equations.adaptivity import of_true_size
from paulitrain.equations.box_data import box_data
from paulitrain.equations.equation import Result, Task
from paulitrain.equations.infinite_line import IntervalResults
from paulitrain.equations.smooth_waves.grid_control import (
    BULK,
    CHECK_MODES,
    LEAST_MODES,
    TAIL_SHARE,
    bulk_of,
    check_grid,
)
from paulitrain.equations.smooth_waves.march import LARGEST_SIZE, March, Plan, UnsuitedError
from paulitrain.equations.smooth_waves.polynomials import as_polynomials, polynomial_error
from paulitrain.equations.smooth_waves.states import State
from paulitrain.equations.smooth_waves.steps import ORDER, SmoothWave, Splitting
from paulitrain.linalg.operators import FADED, norm, room_for_frames
from paulitrain.linalg.tensors import other_axes, outer_sum, squared
from paulitrain.problems.box import BoxDefinition, BoxGrid
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.time_scan import SAME_TIME

# By the number of axes. The first lattice sees the narrowest features that the elements promise to.
# The second is tried for a u0 that oscillates too fast for that. No grid is larger.
_LATTICES = {1: (1 << 16, 1 << 21), 2: (384, 1536), 3: (64, 192)}
# The rest are tuned. Past this many times the modes of its bulk, u or q is not smooth, and a graded
# mesh is faster. Where q depends on time, the elements are slower, so the limit is higher by the
# second factor.
_MOST_EXCESS, _TIMED_EXCESS = {1: 24, 2: 8, 3: 4}, 2
# See Plan.most_radians. On one axis, so many steps show where a wave has been.
_RADIANS, _LEAST_STEPS_ON_A_LINE = 3, 48
# Past so many steps, the elements take all of a wave's levels at once: if q separates by axis, or
# else on one axis with up to the third count of modes. Past the last, they refuse it.
_STEPS_IF_SEPARABLE, _STEPS_ON_A_LINE, _FEW_MODES, _MOST_STEPS = 200, 3000, 600, 1e7
# Round-off in thousands of transforms passes this tolerance.
_LEAST_TOL = 1e-11
# A run is repeated more finely up to so many times, unless its error is over the second figure.
_MAX_RUNS, _UNRELATED = 4, 0.3


def _is_plain(grid: BoxGrid, task: Task) -> bool:
    """Whether p and w are numbers, the sides have modes, and nothing but q acts on u0."""
    definition = grid.definition
    if definition.holes or len(definition.points) or definition.extra_term:
        return False
    if any(side.has_data for side in definition.sides.values()):
        return False
    are_numbers = all(field.constant for field in (*definition.p, definition.w))
    is_undriven = are_zero(task.source, task.boundary_values)
    is_function = callable(task.initial) or is_scalar(task.initial)
    has_samples = definition.q.samples is not None or not is_function
    return are_numbers and is_undriven and not has_samples and all(map(has_modes, grid.lines))


def _modes_within(tails: Sequence[Array], allowed: float) -> list[int]:
    return [int(np.sum(of_axis > allowed)) for of_axis in tails]


def _grid_for(grid: TrigonometricGrid, modes: Sequence[int]) -> TrigonometricGrid:
    """Return one whose check has so many modes."""
    return grid.with_shape([fast_size(max(n / CHECK_MODES + 2, LEAST_MODES)) for n in modes])


def _tails_of(u0: Coefficient, grid: TrigonometricGrid, tol: float) -> list[Array]:
    """Return the relative `tails` of u0, from a lattice that resolves it."""
    for size in _LATTICES[len(grid.axes)]:
        state = State.sampled(u0, grid.with_shape([size] * len(grid.axes)))
        if not 1 / LARGEST_SIZE < state.size < LARGEST_SIZE:
            break
        tails = [of_axis / state.size for of_axis in state.tails()]
        bulk, needed = (_modes_within(tails, share) for share in (BULK, TAIL_SHARE * tol))
        if max(needed) < CHECK_MODES * size:
            # A wave that is too short for the lattice passes for a long one, but not on two grids.
            other = State.sampled(u0, _grid_for(grid, needed))
            if other.distance(state) < (BULK + tol) * state.size:
                return tails
        elif max(bulk) < size / 4:
            break  # it is not fast, but rough
    raise UnsuitedError


def _separates(q: Array) -> bool:
    means = [q.mean(axis=other_axes(q, axis)) for axis in range(q.ndim)]
    rest = q - outer_sum(means) + (q.ndim - 1) * q.mean()
    return norm(rest) <= 100 * EPSILON * norm(q)


def _plan(wave: SmoothWave, initial: State, box: BoxGrid, task: Task, accuracy: float) -> Plan:
    potential, count = Splitting(wave, initial.grid).potential, len(box.lines)
    most_steps, excess = _MOST_STEPS, _MOST_EXCESS[count]
    if wave.timed_q:
        excess *= _TIMED_EXCESS
    elif not np.iscomplexobj(potential) and count > 1 and _separates(potential):
        most_steps = _STEPS_IF_SEPARABLE
    elif not np.iscomplexobj(potential) and count == 1 and initial.values.size <= _FEW_MODES:
        most_steps = _STEPS_ON_A_LINE
    # A repeated run has to be finer in every way.
    shortening = (accuracy / task.tol) ** (1 / ORDER)
    return Plan(
        accuracy,
        may_join_walls=accuracy == task.tol and not wave.is_free,
        longest_step=shortening * task.duration / (_LEAST_STEPS_ON_A_LINE if count == 1 else 1),
        most_radians=math.inf if wave.is_free else shortening * _RADIANS,
        most_steps=math.inf if wave.timed_q else most_steps,
        most_modes=_LATTICES[count][-1],
        most_excess=excess,
        cuts=[side for (_, side), stated in box.definition.sides.items() if stated.is_cut],
    )


def _phase_round_off(wave: SmoothWave, initial: State, times: Array) -> Array:
    splitting = Splitting(wave, initial.grid)
    kinetic = sum(splitting.kinetic_energy(initial))
    densities = squared(initial.values)
    potential = np.sum(np.abs(splitting.potential) * densities) / densities.sum()
    return np.asarray(4 * EPSILON * (kinetic + potential) * np.abs(times))


def _snapshots_at(density: Array, frames: Sequence[State], shares: Array) -> Array:
    """On one axis: the sizes of u over time, and of the frames, each over its mean."""
    rows = [np.interp(shares, np.linspace(0, 1, len(density)), density / density.mean())]
    for frame in frames:
        squares = squared(frame.values) / max(frame.size**2, FADED**2 * density.mean())
        rows.append(np.interp(shares, frame.grid.axes[0].shares, squares))
    return np.sqrt(rows)


def _wave(box: BoxGrid, task: Task, lattice: TrigonometricGrid) -> tuple[SmoothWave, Array]:
    """Return the equation, and the times at which steps have to end."""
    definition, data = box.definition, box_data(box, task)
    if data.with_moving_jump:
        raise UnsuitedError
    edges, w = data.edges(task.times), definition.w.constant
    pairs = zip(definition.p, definition.box, strict=True)
    stiffnesses = [p.constant / w / (b - a) / (b - a) for p, (a, b) in pairs]
    wave = SmoothWave(stiffnesses, w, definition.q, data.timed_q, SAME_TIME * np.ptp(edges))
    return wave if wave.is_free else wave._replace(q_series=wave.cosine_series(lattice)), edges


def _solved(box: BoxGrid, task: Task, workers: Workers) -> IntervalResults:
    u0, tol = Coefficient("u0", task.initial, box.definition.box), task.tol
    size, measured = _LATTICES[len(box.lines)][0], task.times[task.measured]
    lattice = TrigonometricGrid([TrigonometricAxis(line, size) for line in box.lines])
    tails, (wave, edges) = _tails_of(u0, lattice, tol), _wave(box, task, lattice)
    accuracy = tol
    for _ in range(_MAX_RUNS):
        grid = _grid_for(lattice, _modes_within(tails, TAIL_SHARE * accuracy))
        initial, check = State.sampled(u0, grid), State.sampled(u0, check_grid(grid))
        plan = _plan(wave, initial, box, task, accuracy)
        unmendable = _phase_round_off(wave, initial, measured) + polynomial_error(tol)
        is_too_exact = unmendable.max() > tol / 2 or (tol < _LEAST_TOL and not wave.is_free)
        if is_too_exact or max(grid.shape) > plan.most_excess * bulk_of(tails):
            break
        room_for_frames(len(task.times), initial.values.size, initial.values.itemsize)
        ways = (way for way in (edges[edges <= 0][::-1], edges[edges >= 0]) if len(way) > 1)
        marches = [March(wave, (initial, check), way, plan, task, workers) for way in ways]
        found = {time: error for march in marches for time, error in march.run().items()}
        frames = {time: u for march in marches for time, u in march.frames.items()}
        shown = [frames[time] for time in measured.tolist()]
        sizes, least = np.array([u.size for u in shown]) + TINY, FADED * initial.size
        errors = np.array([found[time] for time in measured.tolist()]) / sizes + unmendable
        excess = float(np.max(errors / np.maximum(least / sizes, 1))) / tol
        if excess <= 1:
            functions = as_polynomials([frames[t] for t in task.times.tolist()], wave.w, tol)
            errors = task.between_measured(of_true_size(errors, is_faded=sizes < least))
            results = [
                Result(u, error, True, "") for u, error in zip(functions, errors, strict=True)
            ]
            density = np.mean([march.density for march in marches], axis=0)
            return results, functools.partial(_snapshots_at, density, shown)
        if not excess * tol < _UNRELATED:
            break
        accuracy /= 2 * excess
    raise UnsuitedError


def solve_smooth_wave(
    definition: BoxDefinition, task: Task, workers: Workers
) -> IntervalResults | None:
    """Return the solution of the differential equation, or None if the elements should find it."""
    box = BoxGrid(definition, [MAX_QUBITS] * len(definition.box))
    if not (task.equation.may_split and task.times.any() and _is_plain(box, task)):
        return None
    try:
        return _solved(box, task, workers)
    except UnsuitedError:
        return None
