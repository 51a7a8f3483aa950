"""A wave's way from time 0 in one direction, with a check that has fewer steps and fewer modes.

Until the wave gets to the walls of an axis, that axis may be *joined*: taken for a ring, whose
transform is faster. The check always has the walls, and so shows what that costs.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from paulitrain._checks import EPSILON, TINY, Array
from paulitrain._memory import require_memory
from paulitrain._workers import Workers
from paulitrain.elements.box.trigonometric import TrigonometricGrid
from paulitrain.equations.equation import Task
from paulitrain.equations.infinite_line import CutReachedError
from paulitrain.equations.smooth_waves.grid_control import (
    aliasing_rate,
    at_end,
    bulk_of,
    check_grid,
    grid_needs,
)
from paulitrain.equations.smooth_waves.states import State
from paulitrain.equations.smooth_waves.step_control import StepControl, Stretch, is_too_long
from paulitrain.equations.smooth_waves.steps import ORDER, SmoothWave, Splitting
from paulitrain.linalg.operators import FADED
from paulitrain.linalg.tensors import other_axes, squared

# All of these are tuned. A check takes this share of the steps.
_CHECK_STEPS = 0.75
# An error is taken for this share of the distance from the check. If only steps caused it, the
# share would be 0.75**6 / (1 - 0.75**6) = 0.22.
_ERROR_SHARE = 0.6
# Splitting loses its order where u has a kink, as it does if q slopes at a wall that u reaches. It
# then takes more than so many steps, and so many more for each radian of kinetic energy or edge.
_SPARE_STEPS, _STEPS_PER_RADIAN = 500, 50
_STEP_ROUND_OFF = 20 * EPSILON
# The square of a larger u would not be a float.
LARGEST_SIZE = 1e100
# For each point, a step takes about so many multiplications, and a stretch holds so many bytes.
_STEP_WORK, _BYTES = 1000, 1200
# Where the wave has been is noted at so many places along the first axis.
_PLACES = 1024


class UnsuitedError(Exception):
    """The finite elements will be faster."""


class Plan(NamedTuple):
    accuracy: float  # relative
    may_join_walls: bool
    longest_step: float
    # No step advances the phases within u by more than this. A packet then cannot pass a barrier
    # between two of the times at which q acts.
    most_radians: float
    most_steps: float
    # An axis may have so many modes, and so many times those that hold the bulk of u.
    most_modes: int
    most_excess: float
    cuts: Sequence[int]  # the ends of a line that stand for infinite ones


class _Attempt(NamedTuple):
    values: list[Array]  # at the start of a stretch, and after each step
    local_error: float  # of one step
    gain: float  # the factor by which the steps could be longer


class _Runner:
    """One wave on its way: the one that is wanted, or the check."""

    def __init__(self, wave: SmoothWave, state: State, times: Array, joined: set[int]) -> None:
        self._wave, self._times, self.state, self.frames = wave, times, state, {0.0: state}
        self.move_to(state.grid, joined)

    def move_to(self, grid: TrigonometricGrid, joined: set[int]) -> None:
        require_memory(_BYTES * math.prod(grid.shape), "a wave this short", "use a smaller box")
        self.state, self.splitting = self.state.on(grid), Splitting(self._wave, grid, joined)

    def take_steps(self, stretch: Stretch, values: list[Array], count: int) -> None:
        """Extend the values at its start and after each step so far, until `count` are taken."""
        for index in range(len(values) - 1, count):
            start = stretch.start + index * stretch.step
            values.append(self.splitting.step(values[-1], start, stretch.step))

    def accept(self, stretch: Stretch, values: Sequence[Array]) -> None:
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
    """Steps end at each of the `edges`, which lead from 0 to the last time. Errors are absolute."""

    def __init__(
        self,
        wave: SmoothWave,
        starts: tuple[State, State],
        edges: Array,
        plan: Plan,
        task: Task,
        workers: Workers,
    ) -> None:
        """`starts` are u0 on its own grid and on the check's."""
        self._wave, self._edges, self._plan, self._task, self._workers = (
            wave,
            edges,
            plan,
            task,
            workers,
        )
        initial, check = starts
        walls = {index for index, axis in enumerate(initial.grid.axes) if not axis.line.is_ring}
        self._main = _Runner(wave, initial, task.times, walls if plan.may_join_walls else set())
        self._check = _Runner(wave, check, task.times[task.measured], set())
        self._least_size, self._span = FADED * initial.size, abs(float(edges[-1]))
        self._bulk = bulk_of(initial.tails())  # the most that it has been
        self._radians = self._aliasing = 0.0  # integrals over the time so far
        self._control = StepControl(float(edges[-1]), self._longest_step(0.0))
        self.frames = self._main.frames
        self.density = np.zeros(_PLACES)  # the mean over time of abs(u)**2, along the first axis

    def run(self) -> dict[float, float]:
        """Fill `frames` and `density`, and return the errors at the measured times."""
        control = self._control
        self._task.bar.reset(total=100)
        for passed, (now, edge) in enumerate(itertools.pairwise(self._edges.tolist())):
            while now != edge:
                foreseen = control.steps_taken + (self._span - abs(now)) / (control.step + TINY)
                if_smooth = _SPARE_STEPS + _STEPS_PER_RADIAN * (self._radians + passed)
                if foreseen > self._plan.most_steps or control.steps_taken > if_smooth:
                    raise UnsuitedError
                stretch = control.next_stretch(now, edge)
                now = stretch.stop if self._try(stretch) else now
        errors = {}
        for time, check in self._check.frames.items():
            u = self.frames[time]
            unseen = self._aliasing + _STEP_ROUND_OFF * control.steps_taken * u.size
            errors[time] = _ERROR_SHARE * u.distance(check) + unseen * (time != 0)
        return errors

    def _allowed(self, state: State) -> float:
        return self._plan.accuracy * max(state.size, self._least_size)

    def _longest_step(self, elapsed: float) -> float:
        """Return it for the present state, and count that state's phase over the elapsed time."""
        mean, spread = self._check.splitting.kinetic_energy(self._check.state)
        self._radians += (mean + spread) * elapsed
        return min(self._plan.longest_step, self._plan.most_radians / (spread + TINY))

    def _steps_of_wave(self, stretch: Stretch) -> _Attempt:
        """They stop after two, if those are too long."""
        main, values, local_error = self._main, [self._main.state.values], 0.0
        main.splitting.prepare(stretch.start, stretch.stop)
        main.take_steps(stretch, values, 2)
        if not self._wave.is_free:
            doubled = main.splitting.step(values[0], stretch.start, 2 * stretch.step)
            # By Richardson's rule the two steps have this error together.
            of_both = State(main.state.grid, doubled - values[2]).size / (2**ORDER - 1)
            local_error = of_both / 2
        gain = self._control.gain(stretch, local_error, self._allowed(main.state), main.state.size)
        if not is_too_long(gain):
            main.take_steps(stretch, values, stretch.steps)
        return _Attempt(values, local_error, gain)

    def _steps_of_check(self, stretch: Stretch) -> list[Array]:
        values = [self._check.state.values]
        self._check.splitting.prepare(stretch.start, stretch.stop)
        self._check.take_steps(stretch, values, stretch.steps)
        return values

    def _side_by_side(self, stretch: Stretch, of_check: Stretch) -> Sequence[Any]:
        def call(job: Callable[[], Any]) -> Any:
            with np.errstate(over="ignore", invalid="ignore"):  # as a step that is too long may
                return job()

        jobs = [lambda: self._steps_of_wave(stretch), lambda: self._steps_of_check(of_check)]
        work = _STEP_WORK * stretch.steps * self._main.state.values.size
        # A q that depends on time may be called only on this thread.
        return self._workers.map(call, jobs, 0 if self._wave.timed_q else work)

    def _try(self, stretch: Stretch) -> bool:
        """Return False if it has to be redone, with shorter steps or on another grid."""
        main, check, control = self._main, self._check, self._control
        if stretch.stop == stretch.start:  # the steps have fallen to the rounding of the time
            raise UnsuitedError
        of_check = stretch._replace(steps=int(_CHECK_STEPS * stretch.steps))
        attempt, checked = self._side_by_side(stretch, of_check)
        if is_too_long(attempt.gain):
            control.redo(stretch, attempt.gain)
            return False
        end = State(main.state.grid, attempt.values[-1])
        error = _ERROR_SHARE * end.distance(State(check.state.grid, checked[-1]))
        if not end.size + error < LARGEST_SIZE:
            raise UnsuitedError
        density = np.asarray(sum(map(squared, attempt.values[1:])) / stretch.steps)
        allowed = self._allowed(end)
        needs = grid_needs(main.splitting, end, density, allowed, self._span)
        self._bulk = max(self._bulk, needs.bulk)
        if max(needs.shape) > min(self._plan.most_modes, self._plan.most_excess * self._bulk):
            raise UnsuitedError
        if needs.must_redo:
            control.redo(stretch)
        is_accepted = not (needs.must_redo or control.redo_if_misjudged(stretch, error, allowed))
        if is_accepted:
            for side in self._plan.cuts:
                if at_end(density, 0, side) > allowed:
                    raise CutReachedError(side)
            main.accept(stretch, attempt.values)
            check.accept(of_check, checked)
            longest = self._longest_step(elapsed := abs(stretch.stop - stretch.start))
            control.accept(stretch, attempt.local_error, attempt.gain, error, longest)
            self._aliasing += aliasing_rate(main.splitting, density) * elapsed
            self._note(stretch, density)
        if needs.walls_met or needs.shape != end.grid.shape:
            main.move_to(end.grid.with_shape(needs.shape), main.splitting.joined - needs.walls_met)
            check.move_to(check_grid(main.state.grid), set())
        return is_accepted

    def _note(self, stretch: Stretch, density: Array) -> None:
        before, after = abs(stretch.start) / self._span, abs(stretch.stop) / self._span
        shares, along = self._main.state.grid.axes[0].shares, density.mean(other_axes(density, 0))
        self.density += (after - before) * np.interp(np.linspace(0, 1, _PLACES), shares, along)
        self._task.bar.update(int(100 * after) - int(100 * before))
