"""How long the split steps are.

Time is crossed in stretches of a few equal steps. The first two steps of each are compared with one
of twice the length, which gives the local error. Most local errors cancel. The distance from the
check shows how far they have so far, and so how large the next ones may be.
"""

import math
from typing import NamedTuple

import numpy as np

from paulitrain._checks import EPSILON, TINY
from paulitrain.equations.smooth_waves.steps import ORDER

# All of these are tuned. A stretch has between these counts of steps.
_LEAST_STEPS, _MOST_STEPS = 4, 16
# The steps are planned to use up this share of the allowed error. Whatever has been used already,
# the remaining ones get the second share.
_PLANNED, _LEAST_PLANNED = 0.5, 0.1
# The error is taken for between these multiples of the sum of the local errors.
_LEAST_ACCUMULATION, _MOST_ACCUMULATION = 0.02, 10.0
# From one stretch to the next, a step grows by no more than this factor.
_MOST_GROWTH = 2
# It stays as it is for a gain under this, since a new length needs new exponentials.
_WORTH_CHANGING = 1.12


class Stretch(NamedTuple):
    start: float
    stop: float
    steps: int

    @property
    def step(self) -> float:
        return (self.stop - self.start) / self.steps


def is_too_long(gain: float) -> bool:
    """`gain` is the factor by which a step could be longer."""
    return gain < 1 / _WORTH_CHANGING


class StepControl:
    """For the way from time 0 to `end`. Errors are root mean squares."""

    def __init__(self, end: float, longest: float) -> None:
        self._end, self.step, self._count = end, longest, _LEAST_STEPS
        self.steps_taken = 0
        self._error = self._sum_of_local_errors = 0.0
        self._redone_at = math.nan

    def next_stretch(self, now: float, edge: float) -> Stretch:
        steps = math.ceil(abs(edge - now) / self.step)
        if steps <= self._count:
            return Stretch(now, edge, max(steps, 2))
        if steps < 2 * self._count:  # the last two share what is left, so neither is very short
            return Stretch(now, now + (edge - now) / steps * (steps // 2), steps // 2)
        return Stretch(now, now + self._count * math.copysign(self.step, edge - now), self._count)

    def gain(self, stretch: Stretch, local_error: float, allowed: float, size: float) -> float:
        """Return the factor by which steps with that error could be longer. `size` is u's."""
        accumulation = _MOST_ACCUMULATION
        if self._sum_of_local_errors:
            seen = self._error / self._sum_of_local_errors
            accumulation = float(np.clip(seen, _LEAST_ACCUMULATION, _MOST_ACCUMULATION))
        unused = max(_PLANNED * allowed - self._error, _LEAST_PLANNED * allowed)
        share_of_the_rest = abs(stretch.step / (self._end - stretch.start))
        for_step = max(unused / accumulation * share_of_the_rest, EPSILON * size)
        gain = (for_step / (local_error + TINY)) ** (1 / ORDER)
        return float(gain) if math.isfinite(local_error) else 0.0

    def redo(self, stretch: Stretch, gain: float = 1.0) -> None:
        self._count = _LEAST_STEPS
        if gain < 1:
            self.step = abs(stretch.step) * max(gain, 1 / _MOST_GROWTH**2)

    def redo_if_misjudged(self, stretch: Stretch, error: float, allowed: float) -> bool:
        """Redo a stretch, once, if the check shows an error that the local one did not foresee."""
        planned = _PLANNED * allowed
        if error - self._error <= planned or self._redone_at == stretch.start:
            return False
        self._redone_at, gain = stretch.start, (planned / error) ** (1 / ORDER) / _WORTH_CHANGING
        self.redo(stretch, max(gain, 1 / _MOST_GROWTH))
        return True

    def accept(
        self, stretch: Stretch, local_error: float, gain: float, error: float, longest: float
    ) -> None:
        """`error` is the whole error at its end, as the check shows it."""
        self.steps_taken += stretch.steps
        self._error = error
        self._sum_of_local_errors += stretch.steps * local_error
        # No stretch has over a quarter of the steps so far, since it may have to be redone.
        affordable = _LEAST_STEPS * max(self.steps_taken // (4 * _LEAST_STEPS), 1)
        self._count = min(affordable, 2 * self._count, _MOST_STEPS)
        if gain > _MOST_GROWTH:  # as it is for a step that an edge cut short
            self.step = max(_MOST_GROWTH * abs(stretch.step), self.step)
        elif not 1 <= gain <= _WORTH_CHANGING:
            self.step = gain * abs(stretch.step)
        self.step = min(self.step, longest)
