"""Diffusion, mass u_t = source - stiffness u: in closed form, in a few modes, or by a series."""

import math

import numpy as np
import scipy.linalg

from paulitrain._checks import EPSILON, Array
from paulitrain._levels import RITZ_ROUND_OFF
from paulitrain._progress import Bar
from paulitrain.elements.box.truncation import AxisModes, Truncated
from paulitrain.equations.discretization import Discretization, Hints, MeshOperator, Solved
from paulitrain.equations.equation import Equation
from paulitrain.equations.stepping import solve_in_steps
from paulitrain.linalg.arnoldi import lowest_level
from paulitrain.linalg.chebyshev import check_growth, decay, growth, lasting
from paulitrain.linalg.krylov_decay import decay_by_krylov
from paulitrain.linalg.operators import FADED, Frames, Tolerances, norm, room_for_frames
from paulitrain.linalg.tensors import along_each, on_axis, outer_sum

# Tuned: a few modes of each axis serve while they are under this share of them all. Those that u0
# leaves out may have the second share of the accuracy, after the third share of the first time.
_FEW_MODES, _LEFT_OUT, _EARLY = 0.7, 0.1, 0.25
# After this many e-folds more than the slowest, a mode is gone.
_GONE = 45
# The round-off of a sum over modes.
_NOISE = 2e-15
# Under a drift, a snapshot is a random sum of the states at so many times.
_SAMPLES = 16


def _closed_form(
    operator: MeshOperator, modes: AxisModes, initial: Array, source: Array, times: Array
) -> Solved:
    """Let each mode of an operator that separates decay at its own rate."""
    values, is_driven = modes.values, source.any()
    if operator.is_conserving:
        values = [np.append(0.0, levels[1:]) for levels in values]
    lowest = sum(levels[0] for levels in values)
    check_growth(lowest, times[-1])
    if not is_driven:
        values = [levels[(levels - levels[0]) * times[0] <= _GONE] for levels in values]
    counts = list(map(len, values))
    amplitudes, forces = modes.amplitudes(initial, counts), modes.amplitudes(source, counts)
    if operator.is_conserving and abs(forces.flat[0]) <= RITZ_ROUND_OFF * np.linalg.norm(forces):
        forces.flat[0] = 0
    room_for_frames(len(times), amplitudes.size, amplitudes.itemsize)
    origin, rates = min(lowest, 0.0) if is_driven else lowest, outer_sum(values)
    vectors = np.empty((len(times), *counts), amplitudes.dtype)
    for vector, time in zip(vectors, times, strict=True):
        decays = (on_axis(np.exp(-time * (v - v[0])), a, len(counts)) for a, v in enumerate(values))
        vector[:] = math.prod(decays, start=math.exp(-time * (lowest - origin))) * amplitudes
        if is_driven:
            vector += forces * (growth(rates, time) * math.exp(origin * time))
    smoothed = modes.separable.inverse(-1 / times[0])(initial)
    noise = _NOISE * operator.norm(smoothed) / times[0] * np.exp((origin - lowest) * times)
    frames = Frames(vectors.reshape(len(times), -1), -origin * times, noise)
    return Solved(frames, Hints(level=lowest), Truncated(modes, counts).bases)


def _in_few_modes(
    discretization: Discretization, modes: AxisModes, initial: Array, times: Array, hints: Hints
) -> Solved | None:
    """Sum the series in the lowest modes of each axis. Return None unless that pays."""
    accuracy, is_check, length = discretization.accuracy, discretization.is_check, norm(initial)
    core, rates = modes.amplitudes(initial / length), outer_sum(v - v[0] for v in modes.values)
    damped = core * np.exp(-_EARLY * times[0] * rates)
    allowed, cuts = _LEFT_OUT * accuracy * norm(damped), hints.cuts if is_check else ()
    kept = modes.truncated(damped, allowed, cuts, is_check)
    while math.prod(kept.shape) <= _FEW_MODES**core.ndim * core.size:
        start, _ = kept.part_of(core)
        load = np.random.default_rng(0).uniform(-1, 1, len(start)).astype(start.dtype)
        level = lowest_level(kept, load, discretization.level_guess(), times[-1])
        frames = decay(kept, start, 0 * start, times, level, Tolerances(accuracy, accuracy))
        grown = (
            kept.grown(u, max(accuracy * norm(u), noise))
            for u, noise in zip(frames.vectors, frames.noise, strict=True)
        )
        if is_check or (more := next(filter(None, grown), None)) is None:
            return Solved(frames.scaled(length), Hints(level, cuts=kept.cuts), kept.bases)
        kept = more
    return None


def _with_separable_drift(
    discretization: Discretization, initial: Array, times: Array
) -> Solved | None:
    """Take the exponential of each axis's matrix. Return None unless that is exact, and pays."""
    modes = discretization.operator.modes
    if not (modes and len(modes.values) > 1 and (matrices := modes.separable.with_drift())):
        return None
    # The round-off of scaling and squaring.
    round_off = EPSILON * times * sum(np.abs(values).max() for values in modes.values)
    if round_off[-1] > _LEFT_OUT * discretization.accuracy:
        return None
    core, rng = modes.amplitudes(initial), np.random.default_rng(0)
    room_for_frames(len(times), core.size, core.itemsize)

    def at(time: float) -> Array:
        return along_each([scipy.linalg.expm(-time * m) for m in matrices], core).ravel()

    vectors = np.array(list(map(at, times)))
    between = sum(
        rng.choice([-1, 1]) * at(times[-1] * (i + 0.5) / _SAMPLES) for i in range(_SAMPLES)
    )
    snapshot = np.asarray(between) / (norm(core) * math.sqrt(_SAMPLES))
    noise = (round_off + _NOISE) * np.maximum(np.linalg.norm(vectors, axis=1), FADED * norm(core))
    frames = Frames(vectors, 0 * times, noise, [snapshot])
    return Solved(frames, Hints(), Truncated(modes, modes.system.shape).bases)


def _with_drift(
    discretization: Discretization, initial: Array, source: Array, times: Array
) -> Frames:
    """A Chebyshev series would need a real spectrum."""
    operator, accuracy = discretization.operator, discretization.accuracy
    frames = decay_by_krylov(operator, initial, source, times, accuracy, discretization.is_check)
    if operator.is_conserving:
        # Each frame gets the constant that makes its integral of w u exact.
        constant = operator.constant()
        dual = operator.mass(constant)
        totals = np.vdot(constant, initial) + times * np.vdot(constant, source)
        missing = (totals - frames.vectors @ dual.conj()) / np.vdot(dual, constant)
        frames.vectors[:] += np.outer(missing, constant)
    return frames


class Diffusion(Equation):
    name = "diffuse"
    advice_on_line = "round-off in u0 or the source has grown, or tol is below round-off"
    advice_on_box = "no finer mesh fits, or round-off has grown, as it may under a steep w"

    def solve(self, discretization: Discretization, times: Array, hints: Hints, bar: Bar) -> Solved:
        operator, zero_mode = discretization.operator, discretization.zero_mode()
        if timed := discretization.in_time():
            stepped = solve_in_steps(discretization, timed, 1.0, times, hints, bar)
            acting = times if operator.is_conserving else np.minimum(times, 1)
            return stepped._replace(sensitivity=RITZ_ROUND_OFF * acting)
        bar.update()
        source, _ = discretization.source_load()
        initial, initial_norm = discretization.initial_load()
        initial = initial.astype(source.dtype, copy=False)
        modes, solved, is_driven = operator.modes, None, bool(source.any())
        only_decays = initial.any() and not is_driven
        if operator.has_drift:
            solved = _with_separable_drift(discretization, initial, times) if only_decays else None
            solved = solved or Solved(_with_drift(discretization, initial, source, times), hints)
            # The lowest level is not known. For the round-off below, it is taken for the unit.
            solved = solved._replace(hints=Hints(level=1.0))
        elif modes and modes.separable.is_exact:
            solved = _closed_form(operator, modes, initial, source, times)
        elif modes and modes.separable.lacks_only_q and len(modes.system.shape) > 2 and only_decays:
            solved = _in_few_modes(discretization, modes, initial, times, hints)
        if solved is None:
            hints = discretization.lowest_level(times[-1], hints)
            tols = Tolerances(discretization.accuracy, discretization.needed_accuracy)
            frames = decay(operator, initial, source, times, hints.level, tols, zero_mode)
            solved = Solved(frames, hints)
        # An error in the lowest level is one in the rate of decay, unless u is conserved.
        level = solved.hints.level if zero_mode is None else 0.0
        rate_error = 0.0 if operator.is_conserving else discretization.level_error
        if rate_error is None:
            rate_error = RITZ_ROUND_OFF * (abs(level) + abs(discretization.bottom) + 1)
        sensitivity = rate_error * lasting(times, level, is_driven)
        solved = solved._replace(initial_norm=initial_norm, sensitivity=sensitivity)
        return discretization.with_boundary_values(solved)

    def check_complex_q(self) -> None:
        raise self.refusal("a complex q")
