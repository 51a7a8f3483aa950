"""exp(-i t H) u, by Arnoldi's method on the operator H or on its resolvent.

Each step projects the operator on a Krylov space and takes the exponential there. For a real q
that is unitary, so the norm is kept to round-off. Any time within a step costs one more product.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from paulitrain._checks import EPSILON, TINY, Array
from paulitrain._progress import Bar
from paulitrain.linalg.arnoldi import KrylovSpace, arnoldi, ritz_pairs
from paulitrain.linalg.operators import (
    FADED,
    Frames,
    Operator,
    Tolerances,
    effort_of,
    room_for_frames,
)

# All of these are tuned. A space has this many vectors, or the second count in a check.
_SIZE, _CHECK_SIZE = 48, 42
# Where many steps remain, larger spaces are tried, since one may hold all of the state's levels.
# They have up to so many vectors and numbers.
_MOST_VECTORS, _MOST_NUMBERS = 1536, 1 << 23
# One is tried if the remaining steps would cost this many times as much.
_WORTH_TRYING = 6
# At this size, keeping the vectors orthogonal costs as much as forming them.
_BREAK_EVEN = 100
# A step's error is taken for its distance from that in a space with this share of the vectors.
_SMALLER = 7 / 8
_STEP_RATIO = 1.15
# An error that is tolerable is lowered only by steps that are up to this many times shorter.
_WORTH_SHORTENING = 2
# A step's error may be this share of the tolerance, and need not be under the second figure.
_STEP_SHARE, _LEAST_ERROR = 0.25, 2e-14
# A step advances the fastest phase that it follows by about this many radians for each vector.
_RADIANS_PER_VECTOR = 1 / 3
# A state's typical energy has this share of its weight above it.
_ABOVE_TYPICAL = 0.05
# At first, energies are followed up to this many times that, since Gaussians need 11. If that
# leaves too much noise, the next run follows the second figure times as far.
_FOLLOWED, _MORE_PATIENT = 32, 8
# A shift is kept if it is within this factor of the best, which costs under 20% more steps.
_NEAR_ENOUGH, _MAX_SHIFTS = 3, 8
# A run of more effort than this would take over a week, and is refused.
_MOST_EFFORT = 5000
# The snapshots are random sums of the states at so many times of each step.
_SNAPSHOTS, _SAMPLES = 2, 8


class Generator(NamedTuple):
    """The operator less its origin, or the inverse of that."""

    # Takes a vector and its load.
    apply: Callable[[Array, Array], Array]
    mass: Callable[[Array], Array]
    origin: float
    is_inverse: bool
    is_hermitian: bool
    # Steps are not shortened for energies higher above the origin. What lies there is counted as
    # noise, since rough data have a little at any energy.
    ceiling: float = math.inf


def _resolvent(operator: Operator, origin: float, is_hermitian: bool) -> Generator:
    solve = operator.solver(origin)
    return Generator(lambda _, load: solve(load), operator.mass, origin, True, is_hermitian)


def _energies(generator: Generator, values: Array) -> Array:
    if not generator.is_inverse:
        return values
    return 1 / np.where(np.abs(values) > TINY, values, EPSILON * np.abs(values).max())


def _inverse_without_false_gain(matrix: Array, next_height: float, sign: float) -> Array:
    """Return the operator's projection from its resolvent's, for times of that sign.

    The inverse's imaginary part is that of the operator between vectors which also hold the next
    one, along its last row. Gain counts for their whole length, and so can be hugely overstated.
    What their extra length adds is taken off, which changes a step only by about its own error.
    """
    inverse = np.linalg.inv(matrix)
    row = next_height * inverse[-1]
    extra, size = np.outer(row.conj(), row), math.hypot(1, np.linalg.norm(row))
    normaliser = np.eye(len(row)) - extra / (size * (size + 1))
    gains = sign * (inverse - inverse.conj().T) / 2j
    gain = np.linalg.eigvalsh(normaliser @ gains @ normaliser)[-1]
    return np.asarray(inverse - 1j * sign * max(gain, 0) * extra)


def _propagator(
    generator: Generator, matrix: Array, next_height: float, sign: float
) -> Callable[[Array], Array]:
    """Return the map from times of that sign to the first vector's coefficients then, as rows."""
    if generator.is_hermitian:
        values, vectors = ritz_pairs(matrix)
        energies = _energies(generator, values)
        return lambda times: np.exp(-1j * np.outer(times, energies)) * vectors[0] @ vectors.T
    # Under absorption the eigenvectors can be nearly parallel, so they are of no use.
    if generator.is_inverse:
        matrix = _inverse_without_false_gain(matrix, next_height, sign)

    def at(times: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            rows = [scipy.linalg.expm(-1j * time * matrix)[:, 0] for time in times]
        return np.reshape(rows, (len(times), len(matrix)))

    return at


class _Step:
    """The longest step that the allowed error permits, up to the signed time that remains.

    If far shorter steps would hardly lower it, the error may be up to what is `tolerable`.
    """

    def __init__(
        self,
        generator: Generator,
        space: KrylovSpace,
        remaining: float,
        guess: float,
        allowed: float,
        tolerable: float,
    ) -> None:
        size, sign = len(space.matrix), math.copysign(1, remaining)
        self.space, self.at = space, _propagator(generator, space.matrix, space.next_height, sign)
        self.length, self.error, self.is_noisy = remaining, 0.0, False
        if space.is_invariant:
            return
        kept = math.ceil(_SMALLER * size)
        height = space.matrix[kept, kept - 1].real
        smaller = _propagator(generator, space.matrix[:kept, :kept], height, sign)

        def error(length: float) -> float:
            times = np.array([math.copysign(length, remaining)])
            difference = self.at(times)[0]
            difference[:kept] -= smaller(times)[0]
            return float(np.nan_to_num(np.linalg.norm(difference), nan=math.inf))

        longest = abs(remaining)
        shortest = min(max(_RADIANS_PER_VECTOR * size / generator.ceiling, TINY), longest)
        length = min(max(guess, shortest), longest)
        found = error(length)
        while found <= allowed and length < longest:
            longer = min(length * _STEP_RATIO, longest)
            if (longer_error := error(longer)) > allowed:
                break
            length, found = longer, longer_error

        def shortened(
            length: float, found: float, goal: float, least: float
        ) -> tuple[float, float]:
            while found > goal and length > least:
                length = max(length / _STEP_RATIO, least)
                found = error(length)
            return length, found

        length, found = shortened(length, found, tolerable, shortest)
        better = shortened(length, found, allowed, max(length / _WORTH_SHORTENING, shortest))
        length, self.error = better if better[1] <= allowed else (length, found)
        self.length, self.is_noisy = math.copysign(length, remaining), self.error > tolerable


class _Sizes:
    """Picks the size of the space that covers the most time for its cost."""

    def __init__(self, first: int, dimension: int, may_grow: bool) -> None:
        self.next = self._largest = first
        self._dimension = dimension
        self._most = min(_MOST_VECTORS, _MOST_NUMBERS // dimension) if may_grow else first
        self._lengths: dict[int, float] = {}

    @staticmethod
    def cost(size: int) -> float:
        return size * (1 + size / _BREAK_EVEN)

    def after(self, length: float, remaining: float, is_noisy: bool) -> float:
        """Choose the next size, and return a guess at that step's length."""
        self._lengths[self.next] = length
        self.next = best = max(self._lengths, key=lambda m: self._lengths[m] / self.cost(m))
        rest = remaining / self._lengths[best] * self.cost(best)
        # The whole space takes any time in one step, and leaves no noise.
        worth = rest * (_WORTH_TRYING if is_noisy else 1)
        doubled = 2 * self._largest
        if self._dimension <= self._most and worth > self.cost(self._dimension):
            self.next = self._dimension
        elif doubled <= self._most and rest > _WORTH_TRYING * self.cost(doubled):
            self.next = self._largest = doubled
        elif effort_of(rest, self._dimension) > _MOST_EFFORT:
            raise ValueError(
                f"the last time is about {remaining / self._lengths[best]:.0e} steps away, which "
                "would take weeks or more; ask for an earlier one, or expand u0 in the "
                "eigenfunctions from solve"
            )
        return self._lengths[best] * self.next / best


def propagate(
    generator: Generator,
    start: Array,
    times: Array,
    tols: Tolerances,
    is_check: bool,
    bar: Bar,
    watch: Callable[[Array], None] = lambda _: None,
) -> Frames:
    """Return exp(-i t H) start, for a complex start of norm 1. `watch` sees each step's state."""
    room_for_frames(len(times), len(start), start.itemsize)
    vectors, noise = np.empty((len(times), len(start)), complex), np.zeros(len(times))
    vectors[times == 0] = start
    snapshots, rng = np.zeros((_SNAPSHOTS, len(start)), complex), np.random.default_rng(0)
    span = max(times[-1], 0) - min(times[0], 0)
    covered = steps = first_length = 0.0
    allowed, tolerable = (max(_STEP_SHARE * tol, _LEAST_ERROR) for tol in tols)
    step_error = 0.0
    size = _CHECK_SIZE if is_check else _SIZE
    bar.reset(total=100)
    for end in (end for end, sign in ((times[0], -1), (times[-1], 1)) if end * sign > 0):
        sizes = _Sizes(size, len(start), generator.is_hermitian)
        state, now, guess, worst = start, 0.0, abs(end), 0.0
        while now != end:
            space = arnoldi(generator.apply, generator.mass, state, sizes.next)
            first_length = first_length or space.length
            surviving = space.length / first_length
            slack = max(FADED / surviving, 1)
            step = _Step(generator, space, end - now, guess, allowed * slack, tolerable * slack)
            steps += sizes.cost(len(space.basis)) / sizes.cost(size) * size
            guess = sizes.after(abs(step.length), abs(end - now - step.length), step.is_noisy)
            if step.is_noisy and sizes.next == len(start) > len(space.basis):
                continue
            then = end if step.length == end - now else now + step.length
            is_due = (min(now, then) <= times) & (times <= max(now, then)) & (times != now)
            share, count = abs(step.length) / span, _SAMPLES * math.ceil(len(space.basis) / _SIZE)
            samples = step.at(step.length * (np.arange(count) + rng.random(count)) / count)
            phases = np.exp(2j * np.pi * rng.random((_SNAPSHOTS, count)))
            rows = [
                phases @ samples * math.sqrt(share / count),
                step.at(np.append(times[is_due] - now, step.length)),
            ]
            found = space.length * np.vstack(rows) @ space.basis
            snapshots += found[:_SNAPSHOTS]
            vectors[is_due], state = found[_SNAPSHOTS:-1], found[-1]
            if not np.isfinite(state).all():
                raise OverflowError("u grows past the range of float64 before the last time")
            watch(state)
            noise[is_due] = worst = max(worst, surviving * step.error)
            step_error = max(
                step_error, surviving * (step.error if step.is_noisy else min(step.error, allowed))
            )
            bar.update(int(100 * (covered + share)) - int(100 * covered))
            now, covered = then, covered + share
    vectors *= np.exp(-1j * generator.origin * times)[:, None]
    return Frames(vectors, 0 * times, noise, [start, *snapshots], int(steps), step_error)


class EnergyBand(NamedTuple):
    """The energies of a state, as heights above the bottom of the spectrum."""

    typical: float
    width: float  # up to where its weight is negligible, or is not followed
    # By how much more than at first they are followed.
    patience: float = 1.0

    @property
    def ceiling(self) -> float:
        return _FOLLOWED * self.patience * self.typical

    def more_patient(self) -> "EnergyBand":
        return self._replace(patience=_MORE_PATIENT * self.patience)

    def measured(self, heights: Array, weights: Array, tol: float, duration: float) -> "EnergyBand":
        """Return the band of a state that has these weights in levels of these heights."""
        order = np.argsort(-heights)
        above = np.cumsum(weights[order]) / weights.sum()
        typical, highest = heights[order][np.searchsorted(above, [_ABOVE_TYPICAL, tol**2])]
        # Slower phases than this are all followed in one step.
        band = self._replace(typical=max(typical, 1 / duration))
        return band._replace(width=min(max(highest, band.typical), band.ceiling))


def inverse_generator(
    operator: Operator,
    start: Array,
    bottom: float,
    band: EnergyBand,
    tol: float,
    duration: float,
    is_hermitian: bool,
) -> tuple[Generator, EnergyBand]:
    """Return the resolvent at the best shift, a band's width below the bottom, and that band."""
    for _ in range(_MAX_SHIFTS):
        origin, depth = bottom - band.width, band.width
        while True:
            try:
                generator = _resolvent(operator, origin, is_hermitian)
                break
            except np.linalg.LinAlgError:
                depth *= 4
                origin -= depth
        space = arnoldi(generator.apply, generator.mass, start, _SIZE // 2)
        values, vectors = ritz_pairs(space.matrix)
        heights = np.abs(_energies(generator, values)) + origin - bottom
        tried, band = band.width, band.measured(heights, vectors[0] ** 2, tol, duration)
        if 1 / _NEAR_ENOUGH < band.width / tried < _NEAR_ENOUGH:
            break
    return generator._replace(ceiling=band.ceiling), band
