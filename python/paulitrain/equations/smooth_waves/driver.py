"""Whether a wave suits a trigonometric grid, its run and check there, and its results."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from paulitrain._checks import EPSILON, TINY, Array, is_scalar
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
from paulitrain.equations.smooth_waves.march import (
    ALIASING_ALLOWANCE,
    CHECK_MODES,
    STEP_ROUND_OFF,
    TAIL_SHARE,
    Limits,
    March,
    State,
    UnsuitedError,
    coarser_shape,
    repeated,
)
from paulitrain.equations.smooth_waves.steps import ORDER, SmoothWave, Splitting
from paulitrain.functions.box_axis import TuckerAxis
from paulitrain.functions.tucker import TuckerFunctions
from paulitrain.grid.polynomials import TERMS
from paulitrain.linalg.operators import FADED, norm, room_for_frames
from paulitrain.linalg.tensors import other_axes, outer_sum, squared
from paulitrain.problems.box import BoxDefinition, BoxGrid
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.time_scan import SAME_TIME
from paulitrain.train.tucker import Factors

# By the number of axes. The first lattice sees the narrowest features that the elements promise to.
# The second is tried for a u0 that oscillates too fast for that. No grid is larger.
_LATTICES = {1: (1 << 16, 1 << 21), 2: (384, 1536), 3: (64, 192)}
# The rest are tuned. The bulk of u0 is all but this share of it, and has at least so many modes.
_BULK, _LEAST_MODES = 1e-2, 24
# Past this many times the bulk's modes, u or q is not smooth, and a graded mesh is faster. Where q
# depends on time, the elements are slower by the second factor for each axis.
_MOST_EXCESS, _TIMED_EXCESS = {1: 24, 2: 8, 3: 4}, 2
# A step advances by up to so many radians the phases within u0. A packet then cannot pass a barrier
# between two of the times at which q acts. On one axis, so many steps show where it has been.
_RADIANS, _LEAST_STEPS_ON_A_LINE = 3, 48
# Past so many steps, the elements take all of a wave's levels at once: if q separates by axis, or
# else on one axis with up to the third count of modes. Past the last, they refuse it.
_STEPS_IF_SEPARABLE, _STEPS_ON_A_LINE, _FEW_MODES, _MOST_STEPS = 200, 3000, 600, 1e7
# Round-off in thousands of transforms passes this tolerance.
_LEAST_TOL = 1e-11
_MAX_RUNS = 4
# Polynomials hold the result to this share of the tolerance. They lose the square of that of its
# norm, so it is at most the second figure.
_POLYNOMIAL_SHARE, _POLYNOMIAL_ERRORS = 0.01, (1e-15, 1e-7)


def _is_plain(grid: BoxGrid, task: Task) -> bool:
    """Whether p and w are numbers, the sides have modes, and nothing but q acts on u0."""
    definition = grid.definition
    if definition.holes or len(definition.points) or definition.extra_term:
        return False
    if any(side.has_data for side in definition.sides.values()):
        return False
    are_numbers = all(field.constant for field in (*definition.p, definition.w))
    is_undriven = all(is_scalar(f) and f == 0 for f in (task.source, task.boundary_values))
    is_function = callable(task.initial) or is_scalar(task.initial)
    has_samples = definition.q.samples is not None or not is_function
    return are_numbers and is_undriven and not has_samples and all(map(has_modes, grid.lines))


def _sampled(u0: Coefficient, grid: TrigonometricGrid) -> State:
    values = u0.at(grid.x, may_step_aside=True) if u0.axes else u0.constant
    return State(grid, grid.without_bloch_phases(values))


def _modes_within(tails: Sequence[Array], allowed: float) -> list[int]:
    return [int(np.sum(of_axis > allowed)) for of_axis in tails]


def _tails_of(u0: Coefficient, grid: TrigonometricGrid, tol: float) -> list[Array]:
    """Return the relative `tails` of u0, from a lattice that resolves it."""
    for size in _LATTICES[len(grid.axes)]:
        state = _sampled(u0, grid.with_shape([size] * len(grid.axes)))
        if not 1e-100 < state.size < 1e100:  # its square has to be a float
            break
        tails = [of_axis / state.size for of_axis in state.tails()]
        if max(_modes_within(tails, TAIL_SHARE * tol)) < CHECK_MODES * size:
            return tails
        if max(_modes_within(tails, _BULK)) < size / 4:
            break
    raise UnsuitedError


def _separates(q: Array) -> bool:
    means = [q.mean(axis=other_axes(q, axis)) for axis in range(q.ndim)]
    rest = q - outer_sum(means) + (q.ndim - 1) * q.mean()
    return not np.iscomplexobj(q) and norm(rest) <= 100 * EPSILON * norm(q)


def _limits(wave: SmoothWave, initial: State, tails: Sequence[Array], span: float) -> Limits:
    splitting, count = Splitting(wave, initial.grid), len(tails)
    _, spread = splitting.kinetic_energy(squared(initial.amplitudes()))
    longest = span / _LEAST_STEPS_ON_A_LINE if count == 1 else span
    if not wave.is_free:
        longest = min(longest, _RADIANS / (spread + TINY))
    most_steps, excess = _MOST_STEPS, _MOST_EXCESS[count]
    if wave.timed_q:
        excess *= _TIMED_EXCESS
    elif count > 1 and _separates(splitting.potential):
        most_steps = _STEPS_IF_SEPARABLE
    elif count == 1 and initial.values.size <= _FEW_MODES:
        most_steps = _STEPS_ON_A_LINE
    bulk = max(*_modes_within(tails, _BULK), _LEAST_MODES)
    largest = _LATTICES[count][-1]
    return Limits(longest, most_steps, [min(excess * bulk, largest)] * count, largest**count)


def _axis(axis: TrigonometricAxis, factors: Factors) -> TuckerAxis:
    left, right = (float(end != "dirichlet") for end in axis.line.ends)
    counts = np.full(len(factors.starts), TERMS)
    return TuckerAxis(axis.line, factors, (left, right), counts + 2, 2 * counts - 1)


def _functions(frames: Sequence[State], w: float, tol: float) -> list[TuckerFunctions]:
    """Return the frames as piecewise polynomials."""
    grid = frames[0].grid.with_shape(
        np.max([frame.grid.shape for frame in frames], axis=0).tolist()
    )
    room_for_frames(len(frames), math.prod(grid.shape), 16)
    cores, count = [frame.amplitudes(grid) for frame in frames], len(grid.axes)
    weights = functools.reduce(np.maximum, (squared(core / (norm(core) + TINY)) for core in cores))
    allowed = float(np.clip(_POLYNOMIAL_SHARE * tol, *_POLYNOMIAL_ERRORS)) / math.sqrt(
        weights.sum() + TINY
    )
    pieces = [
        axis.pieces_for(weights.sum(axis=other_axes(weights, index)), allowed)
        for index, axis in enumerate(grid.axes)
    ]

    def function(axes: list[TuckerAxis], core: Array) -> TuckerFunctions:
        return TuckerFunctions(
            axes, core[None], np.full([1] * count, w), False, np.zeros((0, count)), ()
        )

    if count > 1:
        pairs = zip(grid.axes, pieces, strict=True)
        axes = [_axis(axis, axis.polynomials(np.eye(axis.size), n)) for axis, n in pairs]
        return [function(axes, core) for core in cores]
    factors = grid.axes[0].polynomials(np.transpose(cores), pieces[0])
    columns = (factors._replace(series=factors.series[..., [i]]) for i in range(len(cores)))
    return [function([_axis(grid.axes[0], column)], np.ones(1)) for column in columns]


def _distances(march: March, check: dict[float, State], times: Array) -> Array:
    pairs = ((march.frames[time], check[time]) for time in times.tolist())
    return np.array([State(u.grid, u.values - v.on(u.grid).values).size for u, v in pairs])


def _phase_round_off(wave: SmoothWave, initial: State, times: Array) -> Array:
    splitting = Splitting(wave, initial.grid)
    kinetic = sum(splitting.kinetic_energy(squared(initial.amplitudes())))
    densities = squared(initial.values)
    potential = np.sum(np.abs(splitting.potential) * densities) / densities.sum()
    return np.asarray(4 * EPSILON * (kinetic + potential) * np.abs(times))


def _snapshots_at(density: Array, frames: Sequence[State], shares: Array) -> Array:
    """On one axis: the sizes of u over time, and of the frames, each over its mean."""
    rows = [np.interp(shares, np.linspace(0, 1, len(density)), density / density.mean())]
    for frame in frames:
        least = FADED**2 * density.mean()
        rows.append(
            np.interp(
                shares, frame.grid.axes[0].shares, squared(frame.values) / max(frame.size**2, least)
            )
        )
    return np.sqrt(rows)


def _solved(box: BoxGrid, task: Task, threads: int) -> IntervalResults:
    definition, times, tol, count = box.definition, task.times, task.tol, len(box.lines)
    u0 = Coefficient("u0", task.initial, definition.box)
    lattice = TrigonometricGrid(
        [TrigonometricAxis(line, _LATTICES[count][0]) for line in box.lines], threads
    )
    tails, data, w = _tails_of(u0, lattice, tol), box_data(box, task), definition.w.constant
    edges, lengths = data.edges(times), [b - a for a, b in definition.box]
    stiffnesses = [
        p.constant / w / length / length for p, length in zip(definition.p, lengths, strict=True)
    ]
    span = edges[-1] - edges[0]
    wave = SmoothWave(stiffnesses, w, definition.q, data.timed_q, SAME_TIME * span)
    if not wave.is_free:
        if tol < _LEAST_TOL:
            raise UnsuitedError
        wave = wave._replace(q_series=wave.cosine_series(lattice))
    accuracy, measured = tol, times[task.measured]
    for _ in range(_MAX_RUNS):
        needed = _modes_within(tails, TAIL_SHARE * accuracy / 2)
        shape = [fast_size(max(n / CHECK_MODES + 2, _LEAST_MODES)) for n in needed]
        initial = _sampled(u0, lattice.with_shape(shape))
        limits = _limits(wave, initial, tails, span)
        round_off = _phase_round_off(wave, initial, measured)
        if round_off.max() > tol / 2 or np.any(np.greater(shape, limits.largest_shape)):
            break
        room_for_frames(len(times), initial.values.size, 16)
        limits = limits._replace(longest_step=limits.longest_step * (accuracy / tol) ** (1 / ORDER))
        task.bar.reset(total=100)
        march = March(wave, times, accuracy, limits, task.bar)
        march.run(initial, edges[edges <= 0][::-1])
        march.run(initial, edges[edges >= 0])
        coarse = _sampled(u0, lattice.with_shape(coarser_shape(shape)))
        distances = _distances(march, repeated(wave, coarse, march.stretches, measured), measured)
        sizes = np.array([march.frames[time].size for time in measured.tolist()]) + TINY
        errors = (_SAFETY * distances + march.aliasing / ALIASING_ALLOWANCE / 4) / sizes + round_off
        errors += STEP_ROUND_OFF * march.steps + np.clip(
            _POLYNOMIAL_SHARE * tol, *_POLYNOMIAL_ERRORS
        )
        excess = float(np.max(errors / np.maximum(FADED * initial.size / sizes, 1))) / tol
        if _DEBUG:
            print(
                "   run",
                shape,
                march.stretches[-1].shape,
                march.steps,
                len(march.stretches),
                f"{excess:.2g} alias {march.aliasing / sizes[-1] / tol:.2g}",
            )
        if excess <= 1:
            frames = [march.frames[time] for time in times.tolist()]
            pairs = zip(
                _functions(frames, w, tol),
                task.between_measured(of_true_size(errors, sizes < FADED * initial.size)),
                strict=True,
            )
            results = [Result(u, error, True, "") for u, error in pairs]
            return results, functools.partial(
                _snapshots_at, march.density, [march.frames[t] for t in measured.tolist()]
            )
        if not excess < 1 / tol / 10:
            break
        accuracy /= 2 * excess
    raise UnsuitedError


import os

_DEBUG = os.environ.get("DBG")
_SAFETY = 1


def solve_smooth_wave(
    definition: BoxDefinition, task: Task, threads: int
) -> IntervalResults | None:
    """Return the solution of the differential equation, or None if the elements should find it."""
    box = BoxGrid(definition, [MAX_QUBITS] * len(definition.box))
    if not (task.equation.may_split and task.times.any() and _is_plain(box, task)):
        return None
    try:
        return _solved(box, task, threads)
    except UnsuitedError:
        return None
