"""Infinite ends: where the bound states lie, and how far they reach.

Each side is scanned on a logarithmic scale, and read by the WKB approximation. That only proposes
where to cut. The solution on the cut interval then shows what the cut cost.
"""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.problems.boundaries import End, Robin
from paulitrain.problems.coefficients import Coefficient

# The scan covers distances from 1e-30 to 1e30, with a point every 0.5% of the distance.
_OCTAVES = 100
_POINTS_PER_OCTAVE = 128
_DISTANCES = 2.0 ** np.linspace(-_OCTAVES, _OCTAVES, 2 * _OCTAVES * _POINTS_PER_OCTAVE + 1)
# Around a named point it looks again, at these shares of that point's distance.
_AROUND = 1 + np.outer([-1, 1], 2.0 ** -np.arange(7, 40, 0.25)).ravel()
# Nearer than this share of the anchor's size, x has too few digits.
_NEAREST = 2.0**-40
# A cut lies where u has fallen by exp(-36), which is round-off. Half a digit less will do.
_DECAY, _ENOUGH_DECAY = 36, 30
# A tail levels off if its change from octave to octave shrinks by at least this factor.
_LEVELLING = 0.9
# Differences under this share of a value are its round-off.
_ROUND_OFF = 1e-12
# Where WKB finds too few levels, the first cut is this many times as far out as the well.
_WELL_SIZES = 32
_MISSED_SWING = 1e-2
# A bend counts in full, where a decay counts twice. This many e-folds more make up for that.
_BEND_MARGIN = 8


class Reach(NamedTuple):
    """Distances from the anchor, for one eigenvalue. They are infinite if it is not bound."""

    turning: float  # beyond which u only decays
    enough: float
    cut: float


class Tail:
    """One infinite side, seen from the finite end or from zero."""

    def __init__(
        self, coefficients: Sequence[Coefficient], anchor: float, direction: int, points: Array
    ) -> None:
        self.anchor, self.direction = anchor, direction
        named = direction * (points - anchor)
        r = _DISTANCES
        if len(named := named[named > 0]):
            r = np.union1d(r, np.outer(named, _AROUND))
        x = anchor + direction * r[r > _NEAREST * abs(anchor)]
        x = x[np.append(True, np.diff(x) != 0)]
        p, q, w = (one.anywhere(x) for one in coefficients)
        # Far out, a formula may overflow or underflow. The scan ends there.
        is_valid = np.isfinite([p, q, w]).all(axis=0) & (np.abs(p) > np.finfo(float).tiny)
        if is_valid.sum() < 4 * _POINTS_PER_OCTAVE:
            at = x[np.argmin(is_valid)]
            raise ValueError(f"p, q and w must be finite, and p positive, but are not at x = {at}")
        x, self._q = x[is_valid], q[is_valid]
        self._p = coefficients[0].checked(p[is_valid], x)
        self._w = coefficients[2].checked(w[is_valid], x)
        self._r = r = np.abs(x - anchor)
        self._steps = np.gradient(r)
        self.farthest = float(r[-1])
        self.is_scanned_whole = bool(is_valid[-1])
        # With u = v sqrt(r / p) and log r as the variable, this joins q / p (Langer's term).
        self._langer = (np.gradient(np.log(self._p)) / self._steps / 2 - 1 / (2 * r)) ** 2
        with np.errstate(all="ignore"):
            heights = (self._q.real + self._p * self._langer) / self._w
        octaves = [(r[-1] / 2 ** (i + 1) < r) & (r <= r[-1] / 2**i) for i in (2, 1, 0)]
        # An imaginary part that grows without bound confines a state as a real one does.
        sizes = [np.abs(self._q.imag[octave]).max(initial=0.0) for octave in octaves]
        self._absorbs = bool(
            sizes[2] - sizes[1] > _LEVELLING * (sizes[1] - sizes[0]) > _ROUND_OFF * sizes[2]
        )
        with np.errstate(all="ignore"):
            heights += self._absorbs * np.abs(self._q.imag) / self._w if self._absorbs else 0.0
        self.heights = np.nan_to_num(heights, nan=np.inf, posinf=np.inf, neginf=-np.inf)
        # The continuous spectrum begins at the threshold.
        self.threshold, self.oscillates = _threshold([self.heights[own] for own in octaves])
        # Where the integral of 1 / p diverges, u may level off, and only "neumann" lets it.
        is_free = (
            self.threshold == math.inf
            and self._p[-1] / r[-1] <= self._p[octaves[0]][0] / r[octaves[0]][0]
        )
        self.boundary = "neumann" if is_free else "dirichlet"

    def _decay_squared(self, value: complex) -> Array:
        with np.errstate(all="ignore"):
            squares: Array = (self._q - value * self._w) / self._p + self._langer
        return np.nan_to_num(squares)

    def phase(self, value: float) -> float:
        """Over pi, about the number of levels below a value."""
        inside = self.heights < value
        with np.errstate(over="ignore"):
            squares = (value - self.heights[inside]) * self._w[inside] / self._p[inside]
            return float(np.sqrt(squares) @ self._steps[inside])

    def reach(self, value: complex) -> Reach:
        inside = np.flatnonzero(self.heights <= value.real)
        if value.real >= self.threshold or (len(inside) and inside[-1] == len(self._r) - 1):
            return Reach(math.inf, math.inf, math.inf)
        start = inside[-1] if len(inside) else 0
        r, squares = self._r[start:], self._decay_squared(value)[start:]
        roots = (
            np.sqrt(squares).real if squares.dtype.kind == "c" else np.sqrt(np.maximum(squares, 0))
        )
        with np.errstate(over="ignore"):
            decays = np.cumsum(np.maximum(roots - 1 / (2 * r), 0) * self._steps[start:])
        if self.boundary == "neumann":
            # A free end costs nothing either, once nothing is left beyond it that would bend u.
            with np.errstate(all="ignore"):
                bends = np.abs(self._q - value * self._w)[start:] / self._p[start:] * r * r
                decays = np.fmax(
                    decays, -np.log(np.maximum.accumulate(bends[::-1])[::-1]) - _BEND_MARGIN
                )
        enough, cut = np.append(r, math.inf)[np.searchsorted(decays, [_ENOUGH_DECAY, _DECAY])]
        return Reach(r[0] if len(inside) else 0.0, enough, cut)

    def well(self) -> tuple[float, float]:
        """The strength, without units, and the distance of the deepest dip under the far value."""
        with np.errstate(all="ignore"):
            far = self._w * (self.threshold if self.oscillates else self._q.real[-1] / self._w[-1])
            depths = np.where(
                far - self._q.real > _ROUND_OFF * np.abs(far), far - self._q.real, 0.0
            )
            strengths = np.nan_to_num(depths * self._r / self._p * self._r, posinf=0.0)
        at = np.argmax(strengths)
        return float(strengths[at]), float(self._r[at])

    def robin_length(self, end: End) -> float | None:
        """The decay length of the state that a Robin end at the anchor may bind."""
        if not isinstance(end, Robin) or not end.alpha or not end.beta:
            return None
        return abs(float(self._p[0]) * end.beta / end.alpha)


def _threshold(octaves: Sequence[Array]) -> tuple[float, bool]:
    """The lower limit of the heights in the last three octaves, and whether they keep swinging."""
    first, middle, last = lows = [float(heights.min()) for heights in octaves]
    if not np.isfinite(lows).all():
        return last, False
    before, now = (float(np.ptp(heights)) for heights in octaves[1:])
    change, noise = last - middle, _ROUND_OFF * abs(last)
    turns_back = np.abs(np.diff(octaves[-1])).sum() / 2 > now
    if turns_back and now > max(noise, _LEVELLING * before, 10 * abs(change)):
        # The scan cannot follow the swings, and may have missed their lowest points by this much.
        return last - _MISSED_SWING * now, True
    if abs(change) > max(noise, _LEVELLING * abs(middle - first)):
        return math.copysign(math.inf, change), False
    # A tail that is still closing in on zero is nearer to it than a few such changes.
    return 0.0 if abs(last) <= abs(change) / (1 - _LEVELLING) else last, False


def first_cuts(tails: Sequence[Tail], levels: int, near: complex | None, end: End) -> list[float]:
    """Distances that should hold the lowest levels, or those near a value. `end` is the finite one."""
    threshold = min(tail.threshold for tail in tails)
    values = np.sort(np.concatenate([tail.heights[tail.heights < threshold] for tail in tails]))

    def phase(value: float) -> float:
        return sum(tail.phase(value) for tail in tails)

    wanted = math.pi * (levels + 0.5)
    if near is not None and near.real < threshold:
        wanted += phase(near.real)
    at = bisect.bisect(values, wanted, key=phase)
    if at < len(values):
        reaches = [tail.reach(values[at]) for tail in tails]
        # A tail that decays only as a power would ask for any length.
        longest = _WELL_SIZES**2 * max(reach.turning for reach in reaches)
        if 0 < longest < math.inf:
            return [
                min(one.cut, longest, tail.farthest)
                for one, tail in zip(reaches, tails, strict=True)
            ]
    strength, size = max(tail.well() for tail in tails)
    size = size if strength > 0 else tails[0].robin_length(end) or 1.0
    return [min(_WELL_SIZES * size, one.reach(threshold).cut, one.farthest) for one in tails]
