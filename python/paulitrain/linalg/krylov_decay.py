"""The solution of mass u_t = source - stiffness u without symmetry, by Arnoldi on the resolvent.

With x = s / (lambda + s), a step applies exp(-t lambda) / x to the resolvent of u's load, so the
mass is never inverted. The source is one more unknown, which stays constant.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from paulitrain._checks import EPSILON, TINY, Array
from paulitrain.linalg.arnoldi import KrylovSpace, arnoldi
from paulitrain.linalg.operators import FADED, Frames, LinearMap, Operator, norm, room_for_frames

# All of these are tuned. A space has this many vectors, or the second count in a check. A step's
# error is taken for its distance from that in a space with the third count fewer.
_SIZE, _CHECK_SIZE, _FEWER = 64, 56, 6
# s is this many times the inverse of the step that is planned. These shares of that are tried.
_SHIFT_TIMES, _SHARES = 32, 2.0 ** -np.arange(-2, 1.6, 0.125)
# If none will do, or the longest would, the plan changes by this factor.
_REPLANNING = 3
# A step ends no later than this many times as far away as the first frame within it.
_WINDOW = 16
# A step's error may be this share of the tolerance, and need not be under the second figure.
_STEP_SHARE, _LEAST_ERROR = 0.1, 500 * EPSILON
# At a time that is earlier by the first factor, it may be larger by the second.
_EARLIER, _EARLY_ALLOWANCE = 4, 1e3
# After this many plans in a row have failed, the error is noise, and the step is taken.
_MAX_FAILURES = 12
_SNAPSHOTS, _SAMPLES = 2, 8


class _Projection(NamedTuple):
    """The equation in the first vectors of a Krylov space."""

    rates: Array  # the matrix of lambda / s
    start: Array

    @classmethod
    def of(cls, space: KrylovSpace, count: int) -> "_Projection":
        inverse = np.linalg.inv(space.matrix[:count, :count])
        return cls(inverse - np.eye(count), space.length * inverse[:, 0])

    def at(self, scaled_time: float) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(scipy.linalg.expm(-scaled_time * self.rates) @ self.start)


def _space(
    operator: Operator, solve: LinearMap, shift: float, load: Array, source: Array, size: int
) -> KrylovSpace:
    """The last entry of a vector is the source's strength, times the norm of its effect."""
    response = solve(source) if source.any() else source
    unit = operator.norm(response)
    per_unit = response / (unit or 1.0)

    def apply(_: Array, load: Array) -> Array:
        return np.append(shift * solve(load[:-1]) + load[-1] * per_unit, load[-1])

    def mass(vector: Array) -> Array:
        return np.append(operator.mass(vector[:-1]), vector[-1])

    return arnoldi(apply, mass, apply(load, np.append(load, unit)), size)


def _errors(space: KrylovSpace) -> tuple[_Projection, Callable[[float], float]]:
    """Return the projection, and the norm of its error at a time."""
    size = len(space.matrix)
    whole = _Projection.of(space, size)
    if space.is_invariant:
        return whole, lambda _: 0.0
    smaller = _Projection.of(space, size - _FEWER)

    def error(time: float) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            difference = whole.at(time) - np.pad(smaller.at(time), (0, _FEWER))
        return norm(difference) if np.isfinite(difference).all() else math.inf

    return whole, error


def decay_by_krylov(
    operator: Operator, initial: Array, source: Array, times: Array, tol: float, is_check: bool
) -> Frames:
    """Return u at positive, ascending times, from the loads of w u0 and of the source."""
    room_for_frames(len(times), len(initial), initial.itemsize)
    vectors, noise = np.zeros((len(times), len(initial)), initial.dtype), np.zeros(len(times))
    snapshots, rng = np.zeros((_SNAPSHOTS, len(initial)), initial.dtype), np.random.default_rng(0)
    solver, size = functools.lru_cache(1)(operator.solver), _CHECK_SIZE if is_check else _SIZE
    load, now, planned, carried = initial, 0.0, times[-1], 0.0
    peak = last_size = 0.0
    steps = failures = 0
    while now < times[-1] and (load.any() or source.any()):
        first_due = times[times > now][0] - now
        longest = min(times[-1] - now, _WINDOW * first_due)
        if planned > _REPLANNING * longest:
            planned = longest
        shift, steps = _SHIFT_TIMES / planned, steps + size
        space = _space(operator, solver(-shift), shift, load, source, size)
        projection, error_at = _errors(space)
        peak = max(peak, space.length)
        for length in np.unique(np.minimum(planned * _SHARES, longest))[::-1]:
            error = error_at(shift * length)
            state = projection.at(shift * length)
            if length > first_due and math.isfinite(error):
                error = max(error, error_at(shift * first_due))
            # Both projections may have decayed for no reason but their errors, which show earlier.
            error = max(error, error_at(shift * length / _EARLIER) / _EARLY_ALLOWANCE)
            least = max(_LEAST_ERROR * space.length, TINY)
            allowed = max(_STEP_SHARE * tol * max(norm(state), FADED * peak), least)
            if error <= allowed < math.inf:
                break
        else:
            if (failures := failures + 1) < _MAX_FAILURES:
                planned /= _REPLANNING
                continue
        if not np.isfinite(new_size := norm(state)) or new_size > 1 / TINY**0.5:
            raise OverflowError("u grows past the range of float64 before the last time")
        then = times[-1] if length == times[-1] - now else now + length
        basis, is_due = space.basis[:, :-1], (now < times) & (times <= then)
        carried = math.hypot(carried * min(new_size / (last_size + TINY), 1.0), error)
        for place in np.flatnonzero(is_due):
            vectors[place] = projection.at(shift * (times[place] - now)) @ basis
        noise[is_due] = carried
        # Random sums of the states on the way show a mesh what it must follow.
        samples = [projection.at(shift * length * (1 - i / _SAMPLES)) for i in range(_SAMPLES)]
        weight = math.sqrt(length / times[-1] / _SAMPLES) / peak
        snapshots += weight * rng.choice([-1, 1], (_SNAPSHOTS, _SAMPLES)) @ samples @ basis
        was_longest = length >= min(planned * _SHARES[0], longest)
        if was_longest and times[-1] - then > _REPLANNING * planned:
            planned *= _REPLANNING
        load, now, last_size, failures = operator.mass(state @ basis), then, new_size, 0
    return Frames(vectors, 0 * times, noise, list(snapshots), steps)
