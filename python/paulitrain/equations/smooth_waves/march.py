"""A wave's way through time, in steps and on a grid that adapt, and a check of it."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import EPSILON, TINY, Array
from paulitrain._progress import Bar
from paulitrain.elements.box.trigonometric import TrigonometricGrid, fast_size
from paulitrain.equations.smooth_waves.steps import ORDER, SmoothWave, Splitting
from paulitrain.linalg.operators import FADED, norm
from paulitrain.linalg.tensors import other_axes, squared

# All of these are tuned. A stretch has up to so many equal steps. Its first two are compared with
# one of twice the length. A check takes one step fewer.
_STEPS = 8
# The errors of all steps, added, may be this many times the accuracy, since most of them cancel.
_STEP_ALLOWANCE = 3
# From one stretch to the next, a step grows by no more than the first factor. It stays as it is
# for a gain under the second, since a new length needs new exponentials.
_MOST_GROWTH, _WORTH_CHANGING = 2, 1.15
# A check has this share of the modes of each axis. Those that it lacks may hold the second share of
# the accuracy, or else the axis grows by the third.
CHECK_MODES, TAIL_SHARE, _GROWTH = 0.85, 0.3, 1.2
# What the samples miss of q may add up to this many times the accuracy. That is an upper bound,
# since it takes no account of the wave's motion.
ALIASING_ALLOWANCE = 10
# The round-off of a step, and that of the two that are compared.
STEP_ROUND_OFF = 20 * EPSILON
# Where the wave has been is noted at so many places along the first axis.
_PLACES = 1024


class UnsuitedError(Exception):
    """The finite elements will be faster."""


class Limits(NamedTuple):
    longest_step: float
    most_steps: float
    largest_shape: Sequence[int]
    most_points: float


class State(NamedTuple):
    grid: TrigonometricGrid
    values: Array

    @property
    def size(self) -> float:
        return norm(self.values) / math.sqrt(self.values.size)

    def amplitudes(self, grid: TrigonometricGrid | None = None) -> Array:
        return self.grid.resized(self.grid.transform(self.values.copy()), grid or self.grid)

    def on(self, grid: TrigonometricGrid) -> "State":
        if grid.shape == self.grid.shape:
            return self
        return State(grid, grid.transform(self.amplitudes(grid), is_inverse=True))

    def tails(self) -> list[Array]:
        """For each axis and count of modes, the root mean square of u in all the others."""
        squares, tails = squared(self.amplitudes()) / self.values.size, []
        for index, axis in enumerate(self.grid.axes):
            ranked = np.bincount(axis.ranks, squares.sum(axis=other_axes(squares, index)))
            tails.append(np.sqrt(np.cumsum(ranked[::-1])[::-1]))
        return tails


class Stretch(NamedTuple):
    start: float
    stop: float
    steps: int
    shape: tuple[int, ...]

    @property
    def step(self) -> float:
        return (self.stop - self.start) / self.steps


def _steps(splitting: Splitting, values: Array, stretch: Stretch) -> Iterator[Array]:
    for index in range(stretch.steps):
        values = splitting.step(values, stretch.start + index * stretch.step, stretch.step)
        yield values


def _frames(
    splitting: Splitting, values: Sequence[Array], stretch: Stretch, times: Array
) -> dict[float, State]:
    """`values` are those before each step, and after the last. A frame takes a step of its own."""
    found, places = {}, (times - stretch.start) / (stretch.stop - stretch.start) * stretch.steps
    low, high = sorted((stretch.start, stretch.stop))
    is_due = (low <= times) & (times <= high) & (times != stretch.start)
    for time, place in zip(times[is_due].tolist(), places[is_due].tolist(), strict=True):
        frame = values[-1]
        if time != stretch.stop:
            index = min(int(place), stretch.steps - 1)
            start = stretch.start + index * stretch.step
            frame = (
                values[index]
                if time == start
                else splitting.step(values[index], start, time - start)
            )
        found[time] = State(splitting.grid, frame)
    return found


class March:
    """Runs from time 0 to each edge in turn, and keeps the frames and the stretches."""

    def __init__(
        self, wave: SmoothWave, times: Array, accuracy: float, limits: Limits, bar: Bar
    ) -> None:
        self._wave, self._times, self._accuracy, self._limits = wave, times, accuracy, limits
        self._span, self._bar = max(times[-1], 0) - min(times[0], 0), bar
        self.frames: dict[float, State] = {}
        self.stretches: list[Stretch] = []
        self.steps = 0
        self.aliasing = 0.0  # the integral over time of what it does to u
        self.density = np.zeros(_PLACES)  # the mean over time of abs(u)**2, along the first axis
        self._covered = 0.0

    def run(self, initial: State, edges: Array) -> None:
        self.frames[0.0] = self._state = initial
        self._splitting, self._first_size = Splitting(self._wave, initial.grid), initial.size
        self._step = self._limits.longest_step
        for now, edge in itertools.pairwise(edges.tolist()):
            while now != edge:
                now = self._advance(self._next_stretch(now, edge))

    def _next_stretch(self, now: float, edge: float) -> Stretch:
        steps, shape = math.ceil(abs(edge - now) / self._step), self._state.grid.shape
        if steps <= _STEPS:
            return Stretch(now, edge, max(steps, 2), shape)
        # The last two stretches share what is left, so that neither is very short.
        length = (
            (edge - now) / steps if steps < 2 * _STEPS else math.copysign(self._step, edge - now)
        )
        count = min(_STEPS, steps // 2)
        return Stretch(now, now + count * length, count, shape)

    def _allowed(self, state: State) -> float:
        return self._accuracy * max(state.size, FADED * self._first_size)

    def _step_gain(self, stretch: Stretch, after_two: Array) -> float:
        """Return the factor by which the steps could be longer."""
        if self._wave.is_free:
            return math.inf
        state, share = self._state, 2 * abs(stretch.step) / self._span
        doubled = self._splitting.step(state.values, stretch.start, 2 * stretch.step)
        error = State(state.grid, doubled - after_two).size / (2**ORDER - 1)
        allowed = max(
            _STEP_ALLOWANCE * share * self._allowed(state), STEP_ROUND_OFF * state.size / ORDER**2
        )
        return float((allowed / (error + TINY)) ** (1 / ORDER)) if math.isfinite(error) else 0.0

    def _needed_shape(self, end: State, aliasing: float) -> list[int]:
        """`aliasing` is what it would add up to over the whole time, at this rate."""
        allowed, shape = self._allowed(end), []
        is_aliased = aliasing > ALIASING_ALLOWANCE * allowed
        for tails, size, of_q in zip(
            end.tails(), end.grid.shape, self._splitting.aliasing.shape, strict=True
        ):
            is_short = tails[int(CHECK_MODES * size)] > TAIL_SHARE * allowed or (
                is_aliased and of_q > 1
            )
            shape.append(fast_size(_GROWTH * size) if is_short else size)
        return shape

    def _advance(self, stretch: Stretch) -> float:
        """Try a stretch. Return its end, or its start if it needs shorter steps or more modes."""
        splitting, limits = self._splitting, self._limits
        if self.steps + self._span * (1 - self._covered) / self._step > limits.most_steps:
            raise UnsuitedError
        with np.errstate(over="ignore", invalid="ignore"):
            steps = _steps(splitting, self._state.values, stretch)
            values = [self._state.values, next(steps), next(steps)]
            gain = self._step_gain(stretch, values[-1])
            if gain < 1 / _WORTH_CHANGING:
                self._step = abs(stretch.step) * max(gain, 1 / _MOST_GROWTH**2)
                return stretch.start
            values += steps
        end = State(splitting.grid, values[-1])
        if not math.isfinite(end.size):
            raise UnsuitedError
        density = sum(map(squared, values[1:])) / stretch.steps
        aliasing = math.sqrt(np.mean(density * splitting.aliasing**2))
        if (shape := self._needed_shape(end, aliasing * self._span)) != list(stretch.shape):
            if math.prod(shape) > limits.most_points or np.any(
                np.greater(shape, limits.largest_shape)
            ):
                raise UnsuitedError
            self._state = self._state.on(splitting.grid.with_shape(shape))
            self._splitting = Splitting(self._wave, self._state.grid)
            return stretch.start
        self.frames |= _frames(splitting, values, stretch, self._times)
        self._note(stretch, np.asarray(density), aliasing)
        self._state = end
        if not 1 <= gain <= _WORTH_CHANGING:
            longer = max(
                abs(stretch.step) * min(gain, _MOST_GROWTH), self._step * (gain > _MOST_GROWTH)
            )
            self._step = min(longer, limits.longest_step)
        return stretch.stop

    def _note(self, stretch: Stretch, density: Array, aliasing: float) -> None:
        share = abs(stretch.stop - stretch.start) / self._span
        self.stretches.append(stretch)
        self.steps += stretch.steps
        self.aliasing += aliasing * share * self._span
        along = density.mean(axis=other_axes(density, 0))
        places = np.linspace(0, 1, _PLACES)
        self.density += share * np.interp(places, self._state.grid.axes[0].shares, along)
        self._bar.update(int(100 * (self._covered + share)) - int(100 * self._covered))
        self._covered += share


def coarser_shape(shape: Sequence[int]) -> list[int]:
    """Return the largest that is fast and has no more than about the check's share of the modes."""
    sizes = []
    for size in shape:
        tried = (fast_size(least) for least in range(int(CHECK_MODES * size), 0, -2))
        sizes.append(next(found for found in tried if found < size))
    return sizes


def repeated(
    wave: SmoothWave, initial: State, stretches: Sequence[Stretch], times: Array
) -> dict[float, State]:
    """Return the frames from the same stretches, with fewer steps and fewer modes."""
    frames, state, splitting = {0.0: initial}, initial, Splitting(wave, initial.grid)
    for stretch in stretches:
        state = initial if stretch.start == 0 else state
        state = state.on(state.grid.with_shape(coarser_shape(stretch.shape)))
        if state.grid.shape != splitting.grid.shape:
            splitting = Splitting(wave, state.grid)
        fewer = stretch._replace(steps=1 if wave.is_free else stretch.steps - 1)
        values = [state.values, *_steps(splitting, state.values, fewer)]
        frames |= _frames(splitting, values, fewer, times)
        state = State(state.grid, values[-1])
    return frames
