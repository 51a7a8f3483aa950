"""The solution of mass u_t = source - stiffness u, as Chebyshev series in the resolvent.

With x = s / (lambda - origin + s), any spectrum above the origin lies in (0, 1], however fine the
mesh. One factorisation and one recurrence then serve all the times of a window.

The series converges in the norm of w. Under a steep weight its terms can still grow in the plain
norm, so that is watched, and a window in which they do is crossed in shorter steps.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from paulitrain._checks import EPSILON, TINY, Array
from paulitrain.linalg.operators import (
    Frames,
    LinearMap,
    Operator,
    Tolerances,
    deflate,
    room_for_frames,
)

# Tuned for the fewest terms: the last time of a window is up to this many times the first, and s
# is the second figure over their geometric mean. That takes 35 to 90 terms.
_WINDOW, _SHIFT_TIMES = 64, 12
_POINTS = 256
# Where terms grow, small coefficients count. So they are found in long double, if there is one.
_X = np.cos(np.arccos(np.longdouble(0)) * (np.arange(_POINTS) + 0.5) / _POINTS) ** 2
# The round-off in a coefficient, and that in a whole series, each over its largest.
_COEFFICIENT_NOISE, _SERIES_NOISE = 4 * float(np.finfo(_X.dtype).eps), 500 * EPSILON
# The size of the terms is looked at this often. Past the second figure, no sum could undo it.
_STRIDE, _MOST_GROWTH = 4, 1e14
# Terms are added to the sums in batches of up to this many numbers.
_BATCH = 1 << 24
# After this many e-folds, anything has underflowed. It is as far as a decay is followed.
_HORIZON = 800
_LARGEST_LOG = 700
# A step that fails is cut to this share, down to the second share of the whole time.
_CUT, _SHORTEST = 1 / 4, 2.0**-13
# The next step begins at this share of the last, so that no time lies just past its start.
_ADVANCE = 0.75
# A step is doubled if its noise was this far under what is allowed, and only halved if that was no
# farther over.
_EASY = 1e-3
# A longer step is also tried after this many good ones, and after twice as many each time it fails.
_PATIENCE = 8
# A series is summed to this share of the tolerance, which costs few more terms.
_TOL_SHARE = 0.01
# A source whose total is under this share of its size has none.
_BALANCED = 1e-14
# So many states between the times are kept as snapshots.
_SNAPSHOTS = 16


def growth(rates: Array, times: Array | float) -> Array:
    """Return (1 - exp(-rate * time)) / rate, which is the time at a rate of zero."""
    divisors = np.where(rates == 0, 1.0, rates)
    return np.where(rates == 0, times, -np.expm1(-rates * times) / divisors)


def lasting(times: Array, level: float, is_driven: bool) -> Array:
    """Return for how long, up to each time, an error in the lowest level keeps changing u."""
    return np.minimum(times, (1 if is_driven else _HORIZON) / level if level > 0 else math.inf)


def check_growth(level: float, time: float) -> None:
    if -level * time > _LARGEST_LOG:
        raise OverflowError("a growing mode passes the range of float64 before the last time")


class _Sums(NamedTuple):
    vectors: Array
    noise: Array
    # The noise over what is allowed. Over 1, the window was too long.
    excess: float
    steps: int


def _chebyshev(values: Array) -> Array:
    """Return each row's coefficients, up to the last that is more than round-off in some row."""
    coefficients: Array = scipy.fft.dct(values, axis=1) / _POINTS
    coefficients[:, 0] /= 2
    is_significant = np.abs(coefficients) > _COEFFICIENT_NOISE * np.abs(values).max(
        axis=1, keepdims=True
    )
    # Noise may pass that here and there, but not for a whole stride.
    is_over = ~is_significant.any(axis=0).reshape(-1, _STRIDE).any(axis=1)
    count = _STRIDE * max(1, int(np.argmax(np.append(is_over, True))))
    return coefficients[:, :count].astype(float)


def _series(
    operator: Operator, resolvent: LinearMap, load: Array, values: Array, tols: Tolerances
) -> _Sums:
    """Apply functions of the operator, given as rows of values at _X, to `resolvent(load)`."""
    coefficients = _chebyshev(values)
    scales = np.abs(coefficients).max(axis=1)
    sizes = np.max(np.abs(coefficients) / scales[:, None], axis=0)
    previous = term = resolvent(load)
    sums, batch = np.zeros((len(values), len(term)), term.dtype), []
    first = height = operator.norm(term) + TINY
    last_sum, total = np.zeros_like(term), 0.0
    for n in range(len(sizes)):
        if n:
            step = 2 * resolvent(operator.mass(term)) - term
            previous, term = term, (2 * step - previous if n > 1 else step)
        batch.append(term)
        last_sum += coefficients[-1, n] / scales[-1] * term
        if (n + 1) % _STRIDE:
            continue
        before, height = height, max(operator.norm(term), height / 2)
        total += height * sizes[n + 1 - _STRIDE : n + 1].sum()
        rise = min(max(height / before, 1.0), _MOST_GROWTH) ** (1 / _STRIDE)
        later = np.append(sizes[n + 1 : n + 1 + 4 * _STRIDE], _COEFFICIENT_NOISE)
        left_out = height * later @ rise ** np.arange(1, len(later) + 1)
        size = operator.norm(last_sum)
        is_done = left_out <= max(_TOL_SHARE * tols.wanted * size, EPSILON * first / 2)
        is_last = is_done or n + 1 == len(sizes) or height > _MOST_GROWTH * first
        if is_last or len(batch) * len(term) > _BATCH:
            sums += coefficients[:, n + 1 - len(batch) : n + 1] @ np.array(batch)
            batch = []
        if is_last:
            break
    noise = left_out + 2 * EPSILON * total
    allowed = max(2 * _TOL_SHARE * tols.needed * size, _SERIES_NOISE * first)
    return _Sums(sums, noise * scales, noise / allowed, n + 1)


class _Stepper:
    """Takes a state's load to later states. All are scaled by exp(origin * time)."""

    def __init__(self, operator: Operator, source: Array, origin: float, tols: Tolerances) -> None:
        self._operator, self._source, self._origin, self._tols = operator, source, origin, tols
        self._solver = functools.lru_cache(1)(operator.solver)
        self.steps = 0

    def __call__(self, load: Array, start: float, offsets: Array) -> _Sums:
        # A power of two lets equal steps share their factors.
        middle = math.sqrt(offsets.min()) * math.sqrt(offsets.max())
        s, times = 2.0 ** round(math.log2(_SHIFT_TIMES / middle)), offsets[:, None]
        solve, above = self._solver(self._origin - s), s * (1 / _X - 1)
        is_driven = self._source.any()
        parts = [(load, np.exp(-times * above))] if load.any() or not is_driven else []
        if is_driven:
            scaling = np.exp(self._origin * (start + times))
            parts.append((self._source, scaling * growth(self._origin + above, times)))
        series = (
            _series(self._operator, lambda b: s * solve(b), part, values / _X, self._tols)
            for part, values in parts
        )
        vectors, noises, excesses, steps = zip(*series, strict=True)
        self.steps += sum(steps)
        total = functools.reduce(np.add, vectors)
        return _Sums(total, np.sum(noises, axis=0), max(excesses), sum(steps))


def _march(operator: Operator, step: _Stepper, load: Array, times: Array) -> Frames:
    """Cross the times in windows, each from time zero if it can. The log scales stay zero."""
    vectors: list[Array] = []
    noise, snapshots = [], []
    start, longest, shortest = 0.0, math.inf, _SHORTEST * times[-1]
    # The relative error of the state at `start`.
    carried, is_hopeless = 0.0, False
    # While a longer step is being tried, `safe_step` is the length to go back to.
    safe_step, good_steps, patience = 0.0, 0, _PATIENCE
    while len(pending := times[sum(map(len, vectors)) :] - start):
        reach = min(longest, _WINDOW * pending[0])
        due = pending[pending <= reach]
        advances = longest < _WINDOW * pending[0] and len(due) < len(pending)
        offsets = np.append(due, _ADVANCE * reach) if advances else due
        try:
            sums = step(load, start, offsets)
        except np.linalg.LinAlgError:
            if is_hopeless:
                raise ValueError(
                    "the last time is too late for round-off to tell whether u grows or decays"
                ) from None
            sums = None
        if not is_hopeless and (sums is None or not sums.excess <= 1):
            is_near = sums is not None and sums.excess < 1 / _EASY
            longest = safe_step or (1 / 2 if is_near else _CUT) * offsets.max()
            if safe_step:  # the longer step failed, so wait longer before the next try
                patience *= 2
            safe_step, good_steps = 0.0, 0
            is_hopeless = longest < min(shortest, _CUT * pending[0])
            longest = math.inf if is_hopeless else longest
            continue
        assert sums is not None
        size = operator.norm(sums.vectors[-1]) + TINY
        vectors.append(sums.vectors[: len(due)])
        noise.append(sums.noise[: len(due)] + carried * size)
        if advances:
            load, start = operator.mass(sums.vectors[-1]), start + offsets[-1]
            carried += sums.noise[-1] / size
            snapshots.append(sums.vectors[-1] / size)
            safe_step, good_steps = 0.0, good_steps + 1
            if sums.excess < _EASY or good_steps >= patience:
                safe_step, good_steps, longest = longest, 0, 2 * longest
    snapshots = snapshots[:: 1 + len(snapshots) // _SNAPSHOTS]
    return Frames(np.vstack(vectors), 0 * times, np.concatenate(noise), snapshots, step.steps)


def decay(
    operator: Operator,
    initial: Array,
    source: Array,
    times: Array,
    level: float,
    tols: Tolerances,
    zero_mode: Array | None = None,
) -> Frames:
    """Return u at positive times, from the loads of w u0 and of the source.

    `zero_mode` is the lowest mode if its level is zero, as for a conserved constant. `level` is the
    lowest of the others. It steers the steps and ends a decay, so a digit will do.
    """
    check_growth(level, times[-1])
    room_for_frames(len(times), len(initial), initial.itemsize)
    amounts = np.zeros(len(times), initial.dtype)
    if zero_mode is not None:
        amount, initial = deflate(operator, zero_mode, initial)
        amounts += amount
        total = abs(np.vdot(zero_mode, source))
        is_balanced = total <= _BALANCED * np.abs(zero_mode) @ np.abs(source)
        rate, source = deflate(operator, zero_mode, source)
        amounts += rate * times * (not is_balanced)
    # Where u dies away, it keeps its digits by being scaled up as it does.
    origin = min(level, 0.0) if source.any() or zero_mode is not None else level
    followed, places = np.unique(lasting(times, level, is_driven=False), return_inverse=True)
    frames = _march(operator, _Stepper(operator, source, origin, tols), initial, followed)
    vectors = frames.vectors if len(followed) == len(times) else frames.vectors[places]
    if zero_mode is not None:
        vectors += np.outer(amounts, zero_mode)
    return frames._replace(vectors=vectors, log_scales=-origin * times, noise=frames.noise[places])
