"""A wave's way through time, with a check beside it that has fewer steps and fewer modes.

Time is crossed in stretches of a few equal steps. The first two steps of each are compared with one
of twice the length, which gives the local error. Most local errors cancel, and the distance from
the check shows how far they have, so it sets how large the next ones may be.

Until the wave gets to the walls of an axis, that axis is taken for a ring. The check always has the
walls, so it would show what that costs.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from paulitrain._checks import EPSILON, TINY, Array
from paulitrain._workers import Workers
from paulitrain.elements.box.trigonometric import TrigonometricGrid, fast_size
from paulitrain.equations.equation import Task
from paulitrain.equations.smooth_waves.states import State
from paulitrain.equations.smooth_waves.steps import ORDER, SmoothWave, Splitting
from paulitrain.linalg.operators import FADED
from paulitrain.linalg.tensors import other_axes, squared

# All of these are tuned. A stretch has the first count of steps at the start, and after one that
# had to be redone. That grows to the second. A check has this share of them.
_LEAST_STEPS, _MOST_STEPS, _CHECK_STEPS = 4, 16, 0.75
# An error is taken for this share of the distance from the check. If only steps caused it, the
# share would be 0.75**6 / (1 - 0.75**6) = 0.22.
_ERROR_SHARE = 0.6
# The steps are planned to use this share of the accuracy. They always get the second.
_PLANNED, _LEAST_PLANNED = 0.5, 0.1
# The error is taken for between these multiples of the sum of the local errors.
_ACCUMULATION = 0.02, 10.0
# From one stretch to the next, a step grows by no more than the first factor. It stays as it is
# for a gain under the second, since a new length needs new exponentials.
_MOST_GROWTH, _WORTH_CHANGING = 2, 1.12
# A check has this share of the modes of each axis. Those that it lacks may hold the second share of
# the accuracy, or else the axis grows. If they hold the third figure times more, steps are redone.
CHECK_MODES, TAIL_SHARE, _TAIL_OVERSHOOT = 0.85, 0.4, 2
_GROWTHS = 1.1, 1.8  # the least and the most
# What the samples miss of q is bounded with no regard to the wave's motion. So only the first share
# of that bound counts as error, and the grid grows to keep it under the second share.
_ALIASING_COUNTED, _ALIASING_ALLOWED = 0.02, 0.2
# Splitting loses its order where u has a kink, as it does if q slopes at a wall that u reaches. It
# then takes more than so many steps, and so many more for each radian of kinetic energy or edge.
_FREE_STEPS, _STEPS_PER_RADIAN = 500, 50
# The round-off of a step. A local error cannot be measured under the second figure.
_STEP_ROUND_OFF, _LEAST_LOCAL_ERROR = 20 * EPSILON, EPSILON
# A step takes about so many multiplications for each point.
_STEP_WORK = 1000
# Where the wave has been is noted at so many places along the first axis.
_PLACES = 1024


class UnsuitedError(Exception):
    """The finite elements will be faster."""


class Limits(NamedTuple):
    longest_step: float
    most_steps: float
    most_modes: int  # on any axis


def check_grid(grid: TrigonometricGrid) -> TrigonometricGrid:
    """Return one of fast sizes, with about the check's share of the modes."""
    shape = []
    for size in grid.shape:
        tried = map(fast_size, range(int(CHECK_MODES * size), 0, -2))
        shape.append(next(found for found in tried if found < size))
    return grid.with_shape(shape)


def _density(values: Sequence[Array]) -> Array:
    return np.asarray(sum(map(squared, values)) / len(values))


def _at_ends(density: Array, axis: int) -> float:
    """Return the root mean square of u in the outermost cells of an axis."""
    return math.sqrt(density.take([0, 1, -2, -1], axis).mean())


def _needed_size(tails: Array, must_grow: bool) -> int:
    """Return the modes that an axis needs. Its `State.tails` are over what the check may lack."""
    size = len(tails)
    lower, upper = int(CHECK_MODES**2 * size), int(CHECK_MODES * size)
    if tails[upper] <= 1:
        return fast_size(_GROWTHS[0] * size) if must_grow else size
    # They are taken to go on falling as a power of the count.
    power = max(math.log(tails[lower] / tails[upper]) / math.log(upper / lower), 1.0)
    return fast_size(size * np.clip(tails[upper] ** (1 / power), *_GROWTHS))


class _Stretch(NamedTuple):
    start: float
    stop: float
    steps: int

    @property
    def step(self) -> float:
        return (self.stop - self.start) / self.steps


class _Attempt(NamedTuple):
    values: list[Array]  # at the start of a stretch, and after each step
    local_error: float  # of one step
    gain: float  # the factor by which the steps could be longer

    @property
    def is_rejected(self) -> bool:
        return self.gain < 1 / _WORTH_CHANGING


class _Runner:
    """One wave on its way: the one that is wanted, or the check."""

    def __init__(self, wave: SmoothWave, state: State, times: Array, joined: set[int]) -> None:
        self.state, self._times, self.joined = state, times, joined
        self.splitting = Splitting(wave, state.grid, joined)
        self.frames = {0.0: state}

    def move_to(self, grid: TrigonometricGrid) -> None:
        self.state = self.state.on(grid)
        self.splitting = Splitting(self.splitting.wave, grid, self.joined)

    def steps(self, stretch: _Stretch, values: list[Array], count: int) -> list[Array]:
        """Add to the values at its start, and after each step so far, until `count` are taken."""
        for index in range(len(values) - 1, count):
            start = stretch.start + index * stretch.step
            values.append(self.splitting.step(values[-1], start, stretch.step))
        return values

    def accept(self, stretch: _Stretch, values: Sequence[Array]) -> None:
        """A frame within a step takes a step of its own."""
        grid, (low, high) = self.state.grid, sorted((stretch.start, stretch.stop))
        self.state = State(grid, values[-1])
        for time in self._times[(low < self._times) & (self._times < high)].tolist():
            index = min(int((time - stretch.start) / stretch.step), stretch.steps - 1)
            start = stretch.start + index * stretch.step
            self.frames[time] = State(grid, self.splitting.step(values[index], start, time - start))
        if stretch.stop in self._times:
            self.frames[stretch.stop] = self.state


class March:
    def __init__(
        self, wave: SmoothWave, task: Task, accuracy: float, limits: Limits, workers: Workers
    ) -> None:
        self._wave, self._task, self._accuracy, self._limits = wave, task, accuracy, limits
        self._workers, self._span = workers, max(task.times[-1], 0) - min(task.times[0], 0)
        self.frames: dict[float, State] = {}
        self.errors: dict[float, float] = {}  # root mean squares, at the measured times
        self.density = np.zeros(_PLACES)  # the mean over time of abs(u)**2, along the first axis
        self._covered, self._steps, self._radians = 0.0, 0, 0.0
        task.bar.reset(total=100)

    def run(self, initial: State, check: State, edges: Array) -> None:
        """Go from time 0 through each edge in turn, in one direction."""
        times, lines = self._task.times, [axis.line for axis in initial.grid.axes]
        joined = {index for index, line in enumerate(lines) if not line.is_ring}
        is_first_run = self._accuracy == self._task.tol
        self._main = _Runner(
            self._wave, initial, times, joined if is_first_run and not self._wave.is_free else set()
        )
        self._check = _Runner(self._wave, check, times[self._task.measured], set())
        self._first_size, self._step = initial.size, self._limits.longest_step
        # So far: the error that the check shows, the sum of the local errors, and the aliasing.
        self._error = self._local_errors = self._aliasing = 0.0
        self._redone_at = math.nan
        self._end, self._count = float(edges[-1]), _LEAST_STEPS
        for passed, (now, edge) in enumerate(itertools.pairwise(edges.tolist())):
            while now != edge:
                self._check_progress(now, passed)
                stretch = self._next_stretch(now, edge)
                if self._advance(stretch):
                    # While there are few steps in all, one stretch that is redone would count.
                    now, longer = stretch.stop, max(self._steps // 16 * 4, _LEAST_STEPS)
                    self._count = min(longer, 2 * self._count, _MOST_STEPS)
                else:
                    self._count = _LEAST_STEPS
        self.frames |= self._main.frames
        for time, frame in self._check.frames.items():
            u = self.frames[time]
            unseen = self._aliasing + _STEP_ROUND_OFF * self._steps * u.size
            self.errors[time] = _ERROR_SHARE * u.distance(frame) + unseen * bool(time)

    def _check_progress(self, now: float, edges_passed: int) -> None:
        """Give up if the steps are too many in all, or far more than a smooth wave would need."""
        foreseen = self._steps + abs(self._end - now) / self._step
        smooth = _FREE_STEPS + _STEPS_PER_RADIAN * (self._radians + edges_passed)
        if foreseen > self._limits.most_steps or self._steps > smooth or not self._step:
            raise UnsuitedError

    def _next_stretch(self, now: float, edge: float) -> _Stretch:
        steps = math.ceil(abs(edge - now) / self._step)
        count = self._count
        if steps <= count:
            return _Stretch(now, edge, max(steps, 2))
        if steps < 2 * count:  # the last two share what is left, so that neither is very short
            return _Stretch(now, now + (edge - now) / steps * (steps // 2), steps // 2)
        return _Stretch(now, now + count * math.copysign(self._step, edge - now), count)

    def _allowed(self, state: State) -> float:
        return float(self._accuracy * max(state.size, FADED * self._first_size))

    def _local_error(self, stretch: _Stretch, after_two: Array) -> float:
        """Return that of one step."""
        if self._wave.is_free:
            return 0.0
        state = self._main.state
        doubled = self._main.splitting.step(state.values, stretch.start, 2 * stretch.step)
        return State(state.grid, doubled - after_two).size / (2.0**ORDER - 1) / 2

    def _step_gain(self, stretch: _Stretch, local_error: float) -> float:
        """Return the factor by which the steps could be longer."""
        state, accumulation = self._main.state, _ACCUMULATION[1]
        if self._local_errors:
            accumulation = float(np.clip(self._error / self._local_errors, *_ACCUMULATION))
        allowed = self._allowed(state)
        left = max(_PLANNED * allowed - self._error, _LEAST_PLANNED * allowed)
        share = abs(stretch.step / (self._end - stretch.start))
        for_step = max(left / accumulation * share, _LEAST_LOCAL_ERROR * state.size)
        gain = (for_step / (local_error + TINY)) ** (1 / ORDER)
        return float(gain) if math.isfinite(local_error) else 0.0

    def _needed_grid(self, end: State, density: Array) -> tuple[tuple[int, ...], bool]:
        """Return the shape that a stretch's end calls for, and whether it has to be redone on that.

        An axis whose walls it has met is no longer joined.
        """
        if not math.isfinite(end.size):
            raise UnsuitedError
        main, allowed = self._main, self._allowed(end)
        met = {axis for axis in main.joined if _at_ends(density, axis) > allowed}
        main.joined -= met
        is_aliased = self._aliasing_rate(density) * self._span > _ALIASING_ALLOWED * allowed
        tails = [of_axis / (TAIL_SHARE * allowed) for of_axis in end.tails()]
        # The aliasing has the length 1 along an axis that q ignores.
        must_grow = [is_aliased and size > 1 for size in main.splitting.aliasing.shape]
        shape = tuple(map(_needed_size, tails, must_grow))
        if max(shape) > self._limits.most_modes:
            raise UnsuitedError
        largest = max(of_axis[int(CHECK_MODES * len(of_axis))] for of_axis in tails)
        return shape, bool(met or is_aliased or largest > _TAIL_OVERSHOOT)

    def _aliasing_rate(self, density: Array) -> float:
        return _ALIASING_COUNTED * math.sqrt(np.mean(density * self._main.splitting.aliasing**2))

    def _run_both(self, stretch: _Stretch, fewer: _Stretch) -> tuple[_Attempt, list[Array]]:
        """Return the steps of the wave, which stop early if they are too long, and the check's."""
        main, check = self._main, self._check

        def of_wave() -> _Attempt:
            main.splitting.prepare(stretch.start, stretch.stop)
            values = main.steps(stretch, [main.state.values], 2)
            local_error = self._local_error(stretch, values[-1])
            attempt = _Attempt(values, local_error, self._step_gain(stretch, local_error))
            if not attempt.is_rejected:
                main.steps(stretch, values, stretch.steps)
            return attempt

        def of_check() -> list[Array]:
            check.splitting.prepare(stretch.start, stretch.stop)
            return check.steps(fewer, [check.state.values], fewer.steps)

        # A q that depends on time may be called only on this thread.
        work = 0 if self._wave.timed_q else _STEP_WORK * stretch.steps * main.state.values.size
        jobs: list[Callable[[], Any]] = [of_wave, of_check]
        attempt, checked = self._workers.map(lambda job: job(), jobs, work)
        return attempt, checked

    def _is_misjudged(self, stretch: _Stretch, end: State, error: float) -> bool:
        """If the check shows a sudden error, shorten the steps. Each stretch gets that once."""
        planned = _PLANNED * self._allowed(end)
        if error - self._error <= planned or self._redone_at == stretch.start or self._wave.is_free:
            return False
        shortening = min(_WORTH_CHANGING * (error / planned) ** (1 / ORDER), _MOST_GROWTH)
        self._step, self._redone_at = abs(stretch.step) / shortening, stretch.start
        return True

    def _advance(self, stretch: _Stretch) -> bool:
        """Try a stretch. Return False if it needs shorter steps or another grid."""
        main, check, limits, step = self._main, self._check, self._limits, abs(stretch.step)
        fewer = stretch._replace(steps=int(_CHECK_STEPS * stretch.steps))
        attempt, checked = self._run_both(stretch, fewer)
        if attempt.is_rejected:
            self._step = step * max(attempt.gain, 1 / _MOST_GROWTH**2)
            return False
        end, density = State(main.state.grid, attempt.values[-1]), _density(attempt.values[1:])
        shape, needs_redoing = self._needed_grid(end, density)
        error = _ERROR_SHARE * end.distance(State(check.state.grid, checked[-1]))
        is_accepted = not (needs_redoing or self._is_misjudged(stretch, end, error))
        if is_accepted:
            main.accept(stretch, attempt.values)
            check.accept(fewer, checked)
            self._error = error
            self._local_errors += stretch.steps * attempt.local_error
            self._note(stretch, density)
            if attempt.gain > _MOST_GROWTH:  # as it is for a step that an edge cut short
                self._step = min(max(_MOST_GROWTH * step, self._step), limits.longest_step)
            elif not 1 <= attempt.gain <= _WORTH_CHANGING:
                self._step = min(attempt.gain * step, limits.longest_step)
        if needs_redoing or shape != end.grid.shape:
            main.move_to(end.grid.with_shape(shape))
            check.move_to(check_grid(main.state.grid))
        return is_accepted

    def _note(self, stretch: _Stretch, density: Array) -> None:
        share, axis = abs(stretch.stop - stretch.start) / self._span, self._main.state.grid.axes[0]
        self._aliasing += self._aliasing_rate(density) * share * self._span
        kinetic = self._check.splitting.kinetic_energy(self._check.state)
        self._radians += sum(kinetic) * share * self._span
        along = density.mean(axis=other_axes(density, 0))
        self.density += share * np.interp(np.linspace(0, 1, _PLACES), axis.shares, along)
        self._task.bar.update(int(100 * (self._covered + share)) - int(100 * self._covered))
        self._covered, self._steps = self._covered + share, self._steps + stretch.steps
